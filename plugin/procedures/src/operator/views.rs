//! Alerts, refusals and notices as a control room sees them.

use std::collections::BTreeMap;
use std::rc::Rc;

use mcx_contract::control_room::{self, Acknowledgement, AdHoc, Alert, AlertId, Area, Cancellation};
use mcx_contract::types::Position;
use mcx_wire::location;

use super::inspect;
use crate::event::Context;
use crate::event::subject::SubjectId;
use crate::records::criteria::Criteria;
use crate::records::notices::{Canceller, Notice};
use crate::records::refusals::{Refusal, Standing};
use crate::records::subject::Subject;
use crate::records::subjects;
use crate::sip::location::Location;
use crate::site::areas;
use crate::stored::decode;

/// For a group's state, the user is who set it.
pub(super) fn alert_id(Subject { id, begun_by, .. }: &Subject) -> AlertId {
    let user = id.originator().or(begun_by.as_ref()).map(ToString::to_string).unwrap_or_default();
    AlertId { service: id.service.to_string(), target: id.target.to_string(), user }
}

fn alert(cx: &Context, subject: &Subject) -> Option<Alert> {
    let start = subject.start.as_ref().filter(|_| subject.id.originator().is_some())?;
    let acknowledged = subject.acknowledged.0.clone();
    let latest = subject.newest_fix();
    let own = || start.location.as_ref().and_then(|location| position(cx, &subject.id, location));
    let selection = subject.selection.0.as_ref();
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

pub(super) fn degrees(location::Position { latitude, longitude }: location::Position) -> Position {
    Position { latitude, longitude }
}

pub(crate) fn areas(cx: &Context) -> Vec<Area> {
    let borders: BTreeMap<_, _> = cx.site.borders().iter().map(|border| (&border.area, border)).collect();
    let ring = |corners: Vec<[f64; 2]>| {
        corners.into_iter().map(|[longitude, latitude]| Position { latitude, longitude }).collect()
    };
    let view = |areas::Area { name, shape }| Area {
        is_for_alert: borders.get(&name).is_some_and(|border| border.is_for_alert),
        groups: borders.get(&name).map(|border| border.groups.clone()).unwrap_or_default(),
        polygons: shape.polygons().into_iter().map(|rings| rings.into_iter().map(ring).collect()).collect(),
        circles: shape.circles().iter().map(|(centre, radius)| (degrees(*centre), *radius)).collect(),
        name,
    };
    cx.site.all_areas().into_iter().map(view).collect()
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

pub(crate) fn standing(cx: &Context) -> Vec<Alert> {
    inspect::ours(cx).filter_map(|subject| alert(cx, &subject)).collect()
}

pub(crate) fn recipients(cx: &Context, id: &AlertId) -> Vec<control_room::Recipient> {
    let id = SubjectId::parse(&mut [&id.service, &id.target, &id.user].map(String::as_str).into_iter());
    let recipients = id.and_then(|id| subjects::ours(cx, &id)).map(|alert| inspect::recipients(cx, &alert));
    let view = |mcx_contract::inspect::Recipient { user, address, attempts, waiting }| control_room::Recipient {
        user,
        address,
        attempts,
        waiting,
    };
    recipients.into_iter().flatten().map(view).collect()
}

pub(crate) fn refusal(refusal: Refusal) -> control_room::Refusal {
    let Refusal { service, sender, standing, target, status, cause, time, position, count } = refusal;
    control_room::Refusal {
        service: service.to_string(),
        user: sender,
        known: standing == Standing::User,
        verified: standing != Standing::Unverified,
        target,
        status,
        cause,
        time,
        count,
        position: position.filter(location::Position::is_fix).map(degrees),
    }
}

pub(crate) fn notice(cx: &Context, value: &[u8]) -> Option<control_room::Notice> {
    Some(match decode(cx.host, "notice", value)? {
        Notice::Raised { alert: subject, is_repeat } => control_room::Notice::Raised((alert(cx, &subject)?, is_repeat)),
        Notice::Acknowledged(subject) => control_room::Notice::Acknowledged(alert(cx, &subject)?),
        Notice::Modified(subject) => control_room::Notice::Modified(alert(cx, &subject)?),
        Notice::Cancelled(subject, canceller) => {
            let (by, is_by_operator, reason) = match canceller {
                Canceller::User(user) => (user.to_string(), false, None),
                Canceller::Operator(operator) => (operator.name, true, operator.reason),
            };
            control_room::Notice::Cancelled(Cancellation { alert: alert(cx, &subject)?, by, is_by_operator, reason })
        }
        Notice::Refused(refused) => control_room::Notice::Refused(refusal(refused)),
    })
}
