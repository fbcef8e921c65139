//! Subscriptions to affiliation and alias status (RFC 6665): their state, and the order of their NOTIFYs.

pub(crate) mod accept;
mod resource;

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};

use mcx_contract::types::Outcome;
use mcx_syntax::{Uri, header};
use mcx_wire::pidf::Topic;
use mcx_wire::{Body, Part, pidf};
use serde::{Deserialize, Serialize};

use crate::controlling::affiliation;
use crate::event::change::StatusChange;
use crate::event::{Context, Instant, SECOND, TRANSACTION_LIFETIME};
use crate::records::users;
use crate::sip::dialog::Dialog;
use crate::sip::outgoing;
use crate::site::settings::Home;
use crate::trust::protection::{Hop, Sealing};
use resource::Resource;

pub(crate) const KIND: &str = "subscription";

/// Each NOTIFY has the whole state, so beyond this many the oldest can go.
const MAX_QUEUED: usize = 16;
/// How long an unanswered NOTIFY holds back the next.
const NOTIFY_TIMEOUT: u64 = 4 * SECOND;

#[derive(Serialize, Deserialize)]
struct Subscription {
    dialog: Dialog,
    resource: Resource,
    /// Our identity.
    notifier: Uri,
    /// The Event header, with any `id`.
    event: String,
    expires: Instant,
    /// The bodies of NOTIFYs that are waiting. One is out at a time, so that they arrive in order.
    queue: VecDeque<String>,
    /// When the NOTIFY that is out was sent.
    sent: Option<Instant>,
    /// The partner's user for whom a group is watched.
    on_behalf_of: Option<Uri>,
    /// None for a partner's, and for one that an earlier release stored.
    client: Option<Hop>,
    /// Its client had a key when it subscribed, and so is never notified in clear.
    is_protected: bool,
}

impl Subscription {
    fn load(cx: &Context, key: &str) -> Option<Self> {
        cx.get(key)
    }

    fn hop(&self, cx: &Context) -> Hop {
        self.client.clone().unwrap_or_else(|| {
            let service = self.resource.service;
            let user = self.subscriber(cx).unwrap_or(self.resource.entity.clone());
            match cx.site.settings.user_home(service, &user) {
                Some(Home::Partner(server, _)) => Hop::server(service, server, &self.notifier),
                _ => {
                    Hop::Client { service, user, client: String::new(), identity: self.dialog.remote_uri.parse().ok() }
                }
            }
        })
    }

    fn sealing(&self, cx: &Context) -> Sealing {
        let hop = self.hop(cx);
        if self.is_protected { hop.continued_sealing(cx) } else { hop.sealing(cx) }
    }

    /// Whose rights the subscription rests on. If a whole group's names nobody, any member of that partner will do.
    fn subscriber(&self, cx: &Context) -> Option<Uri> {
        let Resource { service, topic, entity, member } = &self.resource;
        if *topic != Topic::GroupAffiliations {
            return Some(entity.clone());
        }
        let notified = Uri::parse(&self.dialog.remote_uri).ok();
        let is_of_partner = |user: &&Uri| match cx.site.settings.user_home(*service, user) {
            Some(Home::Partner(_, partner)) => notified.as_ref().is_some_and(|it| partner.is_reached_at(it)),
            _ => false,
        };
        let any = || cx.site.group(entity)?.members(*service).iter().find(is_of_partner).cloned();
        self.on_behalf_of.clone().or(member.clone()).or_else(any)
    }

    /// The documents may have changed since the SUBSCRIBE was taken.
    fn is_allowed(&self, cx: &Context) -> bool {
        let Resource { service, topic, entity, .. } = &self.resource;
        self.subscriber(cx).is_some_and(|user| match topic {
            Topic::GroupAffiliations => {
                matches!(cx.site.settings.user_home(*service, &user), Some(Home::Partner(..)))
                    && affiliation::admit(cx, *service, entity, &user).is_ok()
            }
            _ => !users::is_barred(cx, *service, &user),
        })
    }

    /// The last NOTIFY tells only of the subscriber.
    fn reject(mut self, cx: &Context) {
        let subscriber = self.subscriber(cx).unwrap_or(self.resource.entity.clone());
        let own = Resource { member: Some(subscriber), entity: self.resource.entity.clone(), ..self.resource };
        self.send(cx, &self.sealing(cx), &own.presence(cx, None).to_xml(own.service), Some("rejected"));
        self.remove(cx);
    }

    fn key(&self) -> String {
        format!("{KIND} {}", self.dialog.local_tag)
    }

    fn index_key(&self) -> String {
        self.resource.index_prefix() + &self.dialog.local_tag
    }

    fn enqueue(&mut self, cx: &Context, change: Option<&StatusChange>) {
        if self.queue.len() >= MAX_QUEUED {
            self.queue.pop_front();
        }
        self.queue.push_back(self.resource.presence(cx, change).to_xml(self.resource.service));
    }

    /// Sends the next NOTIFY if it may go, and stores what remains.
    fn send_and_save(mut self, cx: &Context) {
        if !self.is_allowed(cx) {
            return self.reject(cx);
        }
        let has_expired = self.expires <= cx.now;
        if has_expired && self.queue.is_empty() {
            self.enqueue(cx, None);
        }
        if self.sent.is_none_or(|sent| sent + NOTIFY_TIMEOUT <= cx.now)
            && let Some(body) = self.queue.pop_front()
        {
            let sealing = self.sealing(cx);
            let ending = (has_expired && self.queue.is_empty()).then_some("timeout");
            // The subscriber may start again once it has a key. With "deactivated" it would do so at once, and in vain.
            let ending = ending.or(sealing.is_withheld().then_some("probation;retry-after=60"));
            self.send(cx, &sealing, &body, ending);
            if ending.is_some() {
                return self.remove(cx);
            }
        }
        let wait = if self.queue.is_empty() { TRANSACTION_LIFETIME } else { NOTIFY_TIMEOUT };
        let due = self.sent.map(|sent| sent + wait).into_iter().chain((!has_expired).then_some(self.expires)).min();
        cx.set_timer(&self.key(), due);
        cx.put(&self.key(), &self);
    }

    fn send(&mut self, cx: &Context, sealing: &Sealing, body: &str, ending: Option<&str>) {
        let seconds = self.expires.saturating_sub(cx.now).div_ceil(SECOND);
        let state = ending.map_or(format!("active;expires={seconds}"), |reason| format!("terminated;reason={reason}"));
        let mut headers = outgoing::asserting(&self.notifier, self.resource.service);
        headers.extend([header("Event", &self.event), header("Subscription-State", state)]);
        let key = self.key();
        let body = Body(vec![Part::new(pidf::MEDIA_TYPE, body)]);
        sealing.send(cx, self.dialog.request(cx, &key, "NOTIFY", headers, &body));
        self.sent = Some(cx.now);
    }

    fn remove(self, cx: &Context) {
        self.dialog.unregister(cx);
        cx.delete(&self.index_key());
        cx.delete(&self.key());
        cx.set_timer(&self.key(), None);
    }
}

/// The subscriber, for the subscription with this key.
pub(crate) fn hop(cx: &Context, key: &str) -> Option<Hop> {
    Subscription::load(cx, key).map(|subscription| subscription.hop(cx))
}

/// Subscribers see an event's result, and not its steps.
pub(crate) fn follow(cx: &Context, changes: Vec<StatusChange>) {
    let mut merged = BTreeMap::<_, StatusChange>::new();
    for change in changes {
        match merged.entry((change.service, change.user.clone(), change.group.clone())) {
            Entry::Vacant(place) => {
                place.insert(change);
            }
            Entry::Occupied(earlier) => {
                let earlier = earlier.into_mut();
                earlier.has_aliases |= change.has_aliases;
                earlier.p_id = change.p_id.or(earlier.p_id.take());
                earlier.alias_p_id = change.alias_p_id.or(earlier.alias_p_id.take());
            }
        }
    }
    for change in merged.values() {
        notify(cx, change);
    }
}

/// 8.3.2.5 and 8.3.3.5.
fn notify(cx: &Context, change: &StatusChange) {
    for key in resource::index_prefixes(change).iter().flat_map(|prefix| cx.scan::<String>(prefix)) {
        let Some(mut subscription) = Subscription::load(cx, &key) else { continue };
        if subscription.resource.is_affected_by(change) {
            subscription.enqueue(cx, Some(change));
            subscription.send_and_save(cx);
        }
    }
}

/// RFC 6665, 4.2.2.
pub(crate) fn on_outcome(cx: &Context, key: &str, outcome: &Outcome) {
    let Some(mut subscription) = Subscription::load(cx, key) else { return };
    if matches!(outcome.response.status, 404 | 405 | 408 | 410 | 416 | 480..=485 | 489 | 501 | 604) {
        subscription.remove(cx);
    } else if outcome.number == u64::from(subscription.dialog.local_sequence) {
        subscription.sent = None;
        subscription.send_and_save(cx);
    }
}

pub(crate) fn on_timer(cx: &Context, key: &str) {
    let Some(mut subscription) = Subscription::load(cx, key) else { return };
    // The outcome died with a host, and perhaps the NOTIFY did too.
    if subscription.queue.is_empty() && subscription.sent.is_some_and(|sent| sent + TRANSACTION_LIFETIME <= cx.now) {
        subscription.enqueue(cx, None);
    }
    subscription.send_and_save(cx);
}
