//! Alerts and refusals in the contract's form, as operators and other systems see them.

use std::rc::Rc;

use mcx_contract::alerts::{self, Acknowledgement, AdHoc, Alert, AlertId};
use mcx_contract::units::Position;
use mcx_wire::location;

use super::criteria::Criteria;
use super::refusals::{Refusal, SenderKind};
use super::subject::Subject;
use crate::event::Context;
use crate::event::subject::SubjectId;
use crate::sip::location::Location;

/// For a group's state, the user is who set it.
pub(crate) fn alert_id(Subject { id, begun_by, .. }: &Subject) -> AlertId {
    let user = id.originator().or(begun_by.as_ref()).map(ToString::to_string).unwrap_or_default();
    AlertId { service: id.service.to_string(), target: id.target.to_string(), user }
}

pub(crate) fn alert(cx: &Context, subject: &Subject) -> Option<Alert> {
    let start = subject.start.as_ref().filter(|_| subject.id.originator().is_some())?;
    let acknowledged = subject.acknowledged.clone();
    let latest = subject.newest_fix();
    let own = || start.location.as_ref().and_then(|location| position(cx, &subject.id, location));
    let selection = subject.selection.as_ref();
    Some(Alert {
        id: alert_id(subject),
        is_for_group: subject.is_for_group,
        raised: subject.since,
        organisation: start.organisation.clone(),
        alias: start.alias.clone(),
        position: latest.map(|(position, _)| degrees(position)).or_else(own),
        located: latest.map(|(_, time)| time),
        radius: subject.criteria().and_then(Criteria::radius),
        ad_hoc: selection.filter(|_| subject.id.is_ad_hoc()).map(|selection| AdHoc {
            criteria: selection.criteria.text.clone(),
            areas: selection.criteria.areas().cloned().collect(),
            reason: selection.reason.clone(),
            operator: selection.operator.clone(),
        }),
        acknowledged: acknowledged.map(|(operator, time)| Acknowledgement {
            by: operator.name,
            time,
            reason: operator.reason,
        }),
    })
}

pub(crate) fn degrees(location::Position { latitude, longitude }: location::Position) -> Position {
    Position { latitude, longitude }
}

/// A console asks several times a second, and parsing each location again would be most of the cost.
fn position(cx: &Context, id: &SubjectId, location: &Location) -> Option<Position> {
    let (key, memo) = (format!("position {id}"), cx.site.derived());
    let kept = memo.get(&key).and_then(|kept| kept.downcast::<(Location, Option<Position>)>().ok());
    if let Some(kept) = kept.filter(|kept| kept.0 == *location) {
        return kept.1;
    }
    let position = location.position();
    memo.insert(&key, Rc::new((location.clone(), position)), 2 + location.bytes.len() / 100);
    position
}

pub(crate) fn refusal(refusal: Refusal) -> alerts::Refusal {
    let Refusal { service, sender, sender_kind, target, status, cause, time, position, count } = refusal;
    alerts::Refusal {
        service: service.to_string(),
        user: sender,
        known: sender_kind == SenderKind::User,
        verified: sender_kind != SenderKind::Unverified,
        target,
        status,
        cause,
        time,
        count,
        position: position.filter(location::Position::is_fix).map(degrees),
    }
}
