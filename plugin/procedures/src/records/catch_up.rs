//! The subjects on which a user has yet to be brought up to date, where they are too many for one event.
//!
//! Users wait in a few queues, and each queue has one timer. So however many come back, no other timer waits long.

use std::collections::BTreeSet;

use mcx_syntax::Uri;
use mcx_wire::Service;
use serde::{Deserialize, Serialize};

use super::devices::bucket;
use crate::event::Context;
use crate::event::change::Returning;
use crate::event::subject::SubjectId;
use crate::stored::decode;

pub(crate) const KIND: &str = "arrears";
const QUEUES: u16 = 64;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct CatchUpJob {
    /// They stood when the user joined their group, left it or came back.
    pub(crate) standing: BTreeSet<SubjectId>,
    /// The user lagged on these, and has come back.
    pub(crate) missed: BTreeSet<SubjectId>,
    /// The devices that are to hear again what they may have heard before.
    pub(crate) returning: BTreeSet<Returning>,
}

fn queue(user: &Uri) -> String {
    format!("{KIND} {}", bucket(user) % QUEUES)
}

fn key(service: Service, user: &Uri) -> String {
    format!("{} {service} {user}", queue(user))
}

impl CatchUpJob {
    pub(crate) fn find(cx: &Context, service: Service, user: &Uri) -> Option<Self> {
        cx.get(&key(service, user))
    }

    /// The first in the queue of a timer that has fired. The timer is set again while others are waiting.
    pub(crate) fn take_first(cx: &Context, queue: &str) -> Option<(Service, Uri, Self)> {
        let waiting = cx.host.scan(&format!("{queue} "));
        let (key, bytes) = waiting.first()?;
        if waiting.len() > 1 {
            cx.set_timer(queue, Some(cx.now));
        }
        cx.delete(key);
        let (service, user) = super::named_in(key.strip_prefix(KIND)?.trim_start())?;
        Some((service, user, decode(cx.host, key, bytes)?))
    }

    pub(crate) fn save(&self, cx: &Context, service: Service, user: &Uri) {
        if !(self.standing.is_empty() && self.missed.is_empty()) {
            cx.put(&key(service, user), self);
            cx.set_timer(&queue(user), Some(cx.now));
        }
    }
}
