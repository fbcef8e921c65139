//! What operators see and do.

mod orders;
mod phones;
mod refusals;
mod users;

use mcx_host::wit::{Objection, Order, Verb};

use crate::prelude::*;

pub(crate) fn order(verb: Verb, user: &str) -> Order {
    let (user, target) = if verb == Verb::EndEmergency { (None, Some(user.into())) } else { (Some(user.into()), None) };
    Order { verb, user, target, service: None, raised: None, by: "Dana Ortiz".into(), reason: None }
}

pub(crate) fn give(lab: &mut Lab, order: &Order) -> Result<(), Objection> {
    lab.host.order(order).unwrap().map(|(_, actions)| lab.carry_out(actions))
}

/// Each refusal in the audit trail, as its user, its target and its cause.
pub(crate) fn refused(lab: &mut Lab) -> Vec<[String; 3]> {
    let entries = lab.host.audit(0, u64::MAX).unwrap().into_iter().filter(|entry| entry.event == "refused");
    entries.map(|entry| [entry.user, entry.target, entry.cause.unwrap()]).collect()
}

/// The only refusal so far is of this user's alert for this target, and its cause begins so.
#[track_caller]
pub(crate) fn has_refused(lab: &mut Lab, user: &str, target: &str, cause: &str) {
    let found = refused(lab);
    let is_it = |[who, aim, why]: &[String; 3]| (who, aim) == (&id(user), &id(target)) && why.starts_with(cause);
    assert!(matches!(&found[..], [only] if is_it(only)), "{found:?}");
}
