//! Alerts, refusals and notices as a control room sees them.

use std::rc::Rc;

use mcx_contract::control_room::{self, Acknowledgement, Alert, AlertId, Cancellation};
use mcx_contract::types::Position;

use super::inspect;
use crate::event::Context;
use crate::event::subject::SubjectId;
use crate::records::notices::{Canceller, Notice};
use crate::records::refusals::{Refusal, Standing};
use crate::records::subject::Subject;
use crate::records::subjects;
use crate::sip::location::Location;
use crate::stored::decode;

/// For a group's state, the user is who set it.
pub(super) fn alert_id(Subject { id, begun_by, .. }: &Subject) -> AlertId {
    let user = id.originator().or(begun_by.as_ref()).map(ToString::to_string).unwrap_or_default();
    AlertId { service: id.service.to_string(), target: id.target.to_string(), user }
}

fn alert(cx: &Context, subject: &Subject) -> Option<Alert> {
    let start = subject.start.as_ref().filter(|_| subject.id.originator().is_some())?;
    let acknowledged = subject.acknowledged.0.clone();
    Some(Alert {
        id: alert_id(subject),
        is_for_group: subject.is_for_group,
        raised: subject.since,
        organisation: start.organisation.clone(),
        alias: start.alias.clone(),
        position: start.location.as_ref().and_then(|location| position(cx, &subject.id, location)),
        acknowledged: acknowledged.map(|(operator, time)| Acknowledgement {
            by: operator.name,
            time,
            reason: operator.reason,
        }),
    })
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
        position: position.map(|it| Position { latitude: it.latitude, longitude: it.longitude }),
    }
}

pub(crate) fn notice(cx: &Context, value: &[u8]) -> Option<control_room::Notice> {
    Some(match decode(cx.host, "notice", value)? {
        Notice::Raised { alert: subject, is_repeat } => control_room::Notice::Raised((alert(cx, &subject)?, is_repeat)),
        Notice::Acknowledged(subject) => control_room::Notice::Acknowledged(alert(cx, &subject)?),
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
