//! A call that rings several clients at once (RFC 3261, 16.7). The first to answer has it.

use serde::{Deserialize, Serialize};

use super::transaction::RINGING_LIFETIME;
use crate::event::Context;

#[derive(Default, Serialize, Deserialize)]
struct Ringing {
    /// The keys of the sessions that may still answer.
    callees: Vec<String>,
    /// Of the refusals so far, the one that says most.
    best: Option<u16>,
}

/// What is left when a callee has dropped out.
pub(crate) enum Rest {
    /// The session with this key is one of those that still ring.
    Rings(String),
    /// The caller gets this status.
    Refused(u16),
}

fn key(caller: &str) -> String {
    format!("ringing {caller}")
}

fn save(cx: &Context, caller: &str, ringing: &Ringing) {
    cx.put_until(&key(caller), ringing, Some(cx.now + 2 * RINGING_LIFETIME));
}

/// Notes that these ring too for the session with the key `caller`.
pub(crate) fn add(cx: &Context, caller: &str, callees: Vec<String>) {
    let mut ringing: Ringing = cx.get(&key(caller)).unwrap_or_default();
    ringing.callees.retain(|known| !callees.contains(known));
    ringing.callees.extend(callees);
    save(cx, caller, &ringing);
}

pub(crate) fn is_forked(cx: &Context, caller: &str) -> bool {
    cx.host.get(&key(caller)).is_some()
}

/// A 6xx speaks for all of the user's clients. A client that is there says more than one that is not.
pub(crate) fn drop_out(cx: &Context, caller: &str, callee: &str, status: u16) -> Rest {
    let Some(mut ringing) = cx.get::<Ringing>(&key(caller)).filter(|_| status < 600) else {
        return Rest::Refused(status);
    };
    let rank = |status: &u16| (status / 100, [404, 408, 410, 480, 481].contains(status));
    let best = ringing.best.into_iter().chain([status]).min_by_key(rank).unwrap_or(status);
    ringing.callees.retain(|known| known != callee);
    ringing.best = Some(best);
    save(cx, caller, &ringing);
    ringing.callees.pop().map_or(Rest::Refused(best), Rest::Rings)
}

/// Ends the ringing, and gives those that have not dropped out.
pub(crate) fn end(cx: &Context, caller: &str) -> Vec<String> {
    let Some(ringing) = cx.get::<Ringing>(&key(caller)) else { return Vec::new() };
    cx.delete(&key(caller));
    ringing.callees
}
