//! Subscriptions to affiliation and alias status (RFC 6665): their state, and the order of their NOTIFYs.

pub(crate) mod accept;
mod subject;

use std::collections::VecDeque;

use mcx_contract::types::Outcome;
use mcx_syntax::header;
use mcx_wire::{Body, Part, pidf};
use serde::{Deserialize, Serialize};

use crate::context::{Context, Instant, SECOND, TRANSACTION_LIFETIME};
use crate::dialog::Dialog;
use crate::outgoing;
pub(crate) use subject::Change;
use subject::Subject;

pub(crate) const KIND: &str = "subscription";

/// Each NOTIFY has the whole state, so beyond this many the oldest can go.
const MAX_QUEUED: usize = 16;
/// How long an unanswered NOTIFY holds back the next.
const PATIENCE: u64 = 4 * SECOND;

#[derive(Serialize, Deserialize)]
struct Subscription {
    dialog: Dialog,
    subject: Subject,
    /// Our identity.
    notifier: mcx_syntax::Uri,
    /// The Event header, with any `id`.
    event: String,
    expires: Instant,
    /// The bodies of NOTIFYs that wait their turn. One is out at a time, so that they arrive in order.
    queue: VecDeque<String>,
    /// When the NOTIFY that is out was sent.
    sent: Option<Instant>,
}

impl Subscription {
    fn key(&self) -> String {
        format!("{KIND} {}", self.dialog.local_tag)
    }

    fn index_key(&self) -> String {
        self.subject.index_prefix() + &self.dialog.local_tag
    }

    fn enqueue(&mut self, cx: &Context, change: Option<&Change>) {
        if self.queue.len() >= MAX_QUEUED {
            self.queue.pop_front();
        }
        self.queue.push_back(self.subject.presence(cx, change).to_xml(self.subject.service));
    }

    /// Sends the next NOTIFY if its turn has come, and stores what remains.
    fn run(mut self, cx: &Context) {
        let has_expired = self.expires <= cx.now;
        if has_expired && self.queue.is_empty() {
            self.enqueue(cx, None);
        }
        if self.sent.is_none_or(|sent| sent + PATIENCE <= cx.now)
            && let Some(body) = self.queue.pop_front()
        {
            let is_last = has_expired && self.queue.is_empty();
            self.send(cx, &body, is_last);
            if is_last {
                return self.remove(cx);
            }
        }
        let wait = if self.queue.is_empty() { TRANSACTION_LIFETIME } else { PATIENCE };
        let due = self.sent.map(|sent| sent + wait).into_iter().chain((!has_expired).then_some(self.expires)).min();
        cx.set_timer(&self.key(), due);
        cx.put(&self.key(), &self);
    }

    fn send(&mut self, cx: &Context, body: &str, is_last: bool) {
        let seconds = self.expires.saturating_sub(cx.now).div_ceil(SECOND);
        let state = if is_last { "terminated;reason=timeout".into() } else { format!("active;expires={seconds}") };
        let mut headers = outgoing::asserting(&self.notifier, self.subject.service);
        headers.extend([header("Event", &self.event), header("Subscription-State", state)]);
        let key = self.key();
        cx.send(self.dialog.request(cx, &key, "NOTIFY", headers, &Body(vec![Part::new(pidf::MEDIA_TYPE, body)])));
        self.sent = Some(cx.now);
    }

    fn remove(self, cx: &Context) {
        self.dialog.unregister(cx);
        cx.delete(&self.index_key());
        cx.delete(&self.key());
        cx.set_timer(&self.key(), None);
    }
}

/// 8.3.2.5 and 8.3.3.5.
pub(crate) fn notify(cx: &Context, change: &Change) {
    for key in change.index_prefixes().iter().flat_map(|prefix| cx.scan::<String>(prefix)) {
        let Some(mut subscription) = cx.get::<Subscription>(&key) else { continue };
        if subscription.subject.is_affected_by(change) {
            subscription.enqueue(cx, Some(change));
            subscription.run(cx);
        }
    }
}

/// RFC 6665, 4.2.2.
pub(crate) fn on_outcome(cx: &Context, key: &str, outcome: &Outcome) {
    let Some(mut subscription) = cx.get::<Subscription>(key) else { return };
    if matches!(outcome.response.status, 404 | 405 | 408 | 410 | 416 | 480..=485 | 489 | 501 | 604) {
        subscription.remove(cx);
    } else if outcome.number == u64::from(subscription.dialog.local_sequence) {
        subscription.sent = None;
        subscription.run(cx);
    }
}

pub(crate) fn on_timer(cx: &Context, key: &str) {
    let Some(mut subscription) = cx.get::<Subscription>(key) else { return };
    // The outcome died with a host, and perhaps the NOTIFY did too.
    if subscription.queue.is_empty() && subscription.sent.is_some_and(|sent| sent + TRANSACTION_LIFETIME <= cx.now) {
        subscription.enqueue(cx, None);
    }
    subscription.run(cx);
}
