//! An operator raises an ad hoc alert, as a rule for an area.

use mcx_contract::alerts::AlertId;
use mcx_contract::operator::{AreaOrder, Objection};
use mcx_contract::system::Level;
use mcx_wire::Service;
use mcx_wire::location::Position;

use super::actions;
use crate::controlling::ad_hoc;
use crate::counter::Counter;
use crate::event::Context;
use crate::event::change::Change;
use crate::event::subject::SubjectId;
use crate::records::criteria::{Criteria, Criterion};
use crate::records::notices::{self, Notice};
use crate::records::subject::{Statement, Trail};
use crate::records::{audit, subjects};
use crate::sip::location::Location;

/// An operator has no user ID, so the controlling function stands as the originator. They have it in hand already.
pub(crate) fn raise(cx: &Context, order: &AreaOrder) -> Result<AlertId, Objection> {
    let operator = actions::operator(&order.by, order.reason.as_deref())?;
    let (service, criteria, position) = read(cx, order).map_err(|error| Objection::Invalid(format!("{error:#}")))?;
    let identity = cx.site.settings.controlling(service);
    let identity = identity.ok_or_else(|| Objection::Invalid(format!("{service} has no controlling function here")))?;
    let id = SubjectId::alert(service, &ad_hoc::new_group(cx, identity), identity);
    audit::record_criteria(cx, audit::Event::Raised, &id, Some(&operator), &criteria.text);
    cx.count(Counter::AlertsRaised, 1);
    cx.log(Level::Info, format_args!("{service} ad hoc alert raised by operator {} for {}", operator.name, id.target));
    cx.changed(Change::Subject { id: id.clone(), requester: None });
    Ok(subjects::update(cx, &id, true, |alert| {
        let location = position.map(|position| Location::of(service, position));
        alert.raise(cx, Statement { location, ..Statement::new(cx, identity, Some(identity)) });
        ad_hoc::describe(alert, criteria, operator.reason.as_deref());
        if let Some(selection) = &mut alert.selection {
            selection.operator = Some(operator.name.clone());
        }
        alert.trail = Some(Trail { device: None, latest: position.map(|position| (position, cx.now)) });
        alert.acknowledged = Some((audit::Operator { reason: None, ..operator }, cx.now));
        notices::give(cx, &Notice::Raised { alert, is_repeat: false });
        crate::records::views::alert_id(alert)
    }))
}

/// Unlike a responder, an operator can be told that an alert could never reach anyone.
fn read(cx: &Context, order: &AreaOrder) -> anyhow::Result<(Service, Criteria, Option<Position>)> {
    let is_on = |service: &Service| cx.site.settings.controlling(*service).is_some();
    let named = order.service.as_deref().map(str::parse).transpose()?;
    let service = named.or(Service::ALL.into_iter().find(is_on)).unwrap_or(Service::Mcptt);
    let position = order.position.map(|it| Position::new(it.latitude, it.longitude)).transpose()?;
    anyhow::ensure!(
        position.is_none_or(|it| it.is_fix()),
        "0, 0 is no position: a receiver gives it when it has no fix"
    );
    let criteria = Criteria::read(cx.site, service, &order.criteria)?;
    anyhow::ensure!(position.is_some() || criteria.radius().is_none(), "near: needs a position");
    anyhow::ensure!(
        cx.site.tracking().is_some() || !criteria.items.iter().any(Criterion::is_place),
        "no device's position is known, since the configuration has no [location]"
    );
    Ok((service, criteria, position))
}
