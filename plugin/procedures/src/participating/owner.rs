//! Keeping a group's owner up to date: our PUBLISH (8.3.2.6), and our subscription to it (8.3.2.7).

use anyhow::Context as _;
use mcx_contract::system::Level;
use mcx_contract::types::Outcome;
use mcx_syntax::Uri;
use mcx_syntax::header::{Header, Headers, bare, header};
use mcx_wire::headers::{self, FOREVER};
use mcx_wire::parts::{FILTER_TYPE, filter_xml};
use mcx_wire::pidf::{self, Item, Presence, Topic, Tuple};
use mcx_wire::{Body, Field, Info, Part, Service, xml};
use serde::{Deserialize, Serialize};

use crate::controlling::affiliation;
use crate::event::change::Change;
use crate::event::{Context, Instant, TRANSACTION_LIFETIME};
use crate::records::affiliations::{Affiliations, Status};
use crate::sip::dialog::Dialog;
use crate::sip::incoming::Parsed;
use crate::sip::outgoing;
use crate::sip::response::{Refusable, Response};
use crate::site::settings::{Home, Partner};
use crate::trust::protection::Hop;
use crate::trust::{Peer, Speaker};

pub(crate) const KIND: &str = "link";

/// A PUBLISH's copy has a number from here up, and a SUBSCRIBE's has its CSeq.
const PUBLISH_NUMBERS: u64 = 1 << 32;

/// One user's tie to one of a partner's groups. One PUBLISH is out at a time, so that the last one sent wins.
#[derive(Serialize, Deserialize)]
struct Link {
    service: Service,
    user: Uri,
    group: Uri,
    /// The number of the PUBLISH that is out, and when to give up on its outcome.
    publishing: Option<(u64, Instant)>,
    /// The clients that the latest PUBLISH listed.
    published: Vec<String>,
    p_id: String,
    subscription: Option<Dialog>,
    /// When to subscribe again.
    renewal: Option<Instant>,
}

/// Tells a group's owner which of a user's clients are affiliated now.
pub(crate) fn tell(cx: &Context, service: Service, user: &Uri, group: &Uri) {
    let mut record = Affiliations::load(cx, service, user);
    tell_from(cx, &mut record, group);
    record.save(cx);
}

/// As [`tell`]. The caller saves the record.
pub(super) fn tell_from(cx: &Context, record: &mut Affiliations, group: &Uri) {
    let service = record.service;
    let user = record.user.clone();
    if cx.site.settings.partner_controls(service, group) {
        let mut link = cx.get(&key(service, &user, group)).unwrap_or_else(|| Link::new(service, &user, group));
        if let Some(Err(refusal)) = link.hop(cx).map(|hop| hop.require_key(cx)) {
            return drop_group(cx, record, group, &refusal);
        } else if link.publishing.is_none() {
            link.publish(cx, record);
        }
        return link.save(cx);
    }
    match affiliation::publish(cx, service, group, &user, record.clients_in(group)) {
        Ok(()) => accept(record, group),
        Err(refusal) => drop_group(cx, record, group, &refusal),
    }
}

/// Whether a partner has been told of the user's clients in its group.
pub(super) fn is_linked(cx: &Context, service: Service, user: &Uri, group: &Uri) -> bool {
    cx.host.get(&key(service, user, group)).is_some()
}

/// Before a client joins. A de-affiliation that still waits behind another PUBLISH will now never be sent.
pub(super) fn note_joining(cx: &Context, record: &Affiliations, group: &Uri) {
    if record.is_leaving(group)
        && let Some(link) = cx.get::<Link>(&key(record.service, &record.user, group))
        && link.publishing.is_some()
        && !link.published.is_empty()
    {
        link.doubt_leaving(cx);
    }
}

fn accept(record: &mut Affiliations, group: &Uri) {
    record.settle(group, |_, status| (status != Status::Deaffiliating).then_some(Status::Affiliated));
}

/// Whether a failure says only that the owner was out of reach.
fn is_undecided(status: u16) -> bool {
    matches!(status, 408 | 480 | 500..600)
}

fn drop_group(cx: &Context, record: &mut Affiliations, group: &Uri, refusal: &Response) {
    let user = &record.user;
    let status = refusal.status;
    cx.log(Level::Info, format_args!("{user} is not affiliated to {group}: {status} {}", refusal.cause()));
    if is_undecided(status) && record.includes(group) {
        cx.changed(Change::AffiliationInDoubt { service: record.service, group: group.clone(), user: user.clone() });
    }
    record.settle(group, |_, _| None);
}

fn key(service: Service, user: &Uri, group: &Uri) -> String {
    format!("{KIND} {service} {user} {group}")
}

impl Link {
    fn new(service: Service, user: &Uri, group: &Uri) -> Self {
        Self {
            service,
            user: user.clone(),
            group: group.clone(),
            publishing: None,
            published: Vec::new(),
            p_id: String::new(),
            subscription: None,
            renewal: None,
        }
    }

    fn key(&self) -> String {
        key(self.service, &self.user, &self.group)
    }

    /// Our identity, the owner's, and its partner. None if the configuration has changed since.
    fn ends<'a>(&self, cx: &Context<'a>) -> Option<(&'a Uri, &'a Uri, &'a Partner)> {
        let settings = cx.site.settings;
        let Home::Partner(owner, partner) = settings.group_home(self.service, &self.group)? else { return None };
        Some((settings.user_home(self.service, &self.user)?.identity(), owner, partner))
    }

    fn hop(&self, cx: &Context) -> Option<Hop> {
        self.ends(cx).map(|(own, owner, _)| Hop::server(self.service, owner, own))
    }

    /// The owner needs an ID for a client that has not named itself, and gets the user's.
    fn wire_id<'a>(&'a self, client: &'a str) -> &'a str {
        if client.is_empty() { self.user.as_str() } else { client }
    }

    fn headers(&self, own: &Uri, expires: u64) -> Vec<Header> {
        let mut headers = outgoing::asserting(own, self.service);
        headers.extend([header("Event", "presence"), header("Expires", expires.to_string())]);
        headers
    }

    fn info(&self) -> String {
        Info::new(self.service).with(Field::RequestUri, &self.group).with(Field::CallingUser, &self.user).to_xml()
    }

    /// 8.3.2.6.
    fn publish(&mut self, cx: &Context, record: &Affiliations) {
        self.publishing = None;
        let Some((own, owner, partner)) = self.ends(cx) else { return };
        self.published = record.clients_in(&self.group);
        self.p_id = cx.unique();
        let items = self.published.iter().map(|client| Item::new(self.wire_id(client))).collect();
        let presence = Presence {
            tuples: vec![Tuple { id: self.user.to_string(), items, aliases: Vec::new() }],
            p_id: Some(self.p_id.clone()),
            ..Presence::new(Topic::GroupAffiliations, self.group.clone())
        };
        let info = self.info();
        let presence = presence.to_xml(self.service);
        let body = Body(vec![Part::new(self.service.names().info_type, &info), Part::new(pidf::MEDIA_TYPE, &presence)]);
        let headers = self.headers(own, if self.published.is_empty() { 0 } else { FOREVER });
        let copy = outgoing::copy(cx.host.random() >> 1 | PUBLISH_NUMBERS, owner.to_string(), partner.next_hop.clone());
        self.publishing = Some((copy.number, cx.now + TRANSACTION_LIFETIME));
        let sealing = Hop::server(self.service, owner, own).sealing(cx);
        sealing.send(cx, outgoing::single(&self.key(), "PUBLISH", own.as_str(), headers, &body, copy));
    }

    /// 8.3.2.7. With 0 it ends the subscription.
    fn subscribe(&mut self, cx: &Context, expires: u64) {
        let Some((own, owner, partner)) = self.ends(cx) else { return };
        let key = self.key();
        let info = self.info();
        let filter = filter_xml(&self.user);
        let mut headers = self.headers(own, expires);
        headers.push(header("Accept", pidf::MEDIA_TYPE));
        let body = Body(vec![Part::new(self.service.names().info_type, &info), Part::new(FILTER_TYPE, &filter)]);
        let dialog = self.subscription.get_or_insert_with(|| Dialog::start(cx, own, owner, partner.next_hop.clone()));
        dialog.register(cx, &key);
        Hop::server(self.service, owner, own)
            .sealing(cx)
            .send(cx, dialog.request(cx, &key, "SUBSCRIBE", headers, &body));
        self.renewal = Some(cx.now + TRANSACTION_LIFETIME);
    }

    fn forget_subscription(&mut self, cx: &Context) {
        if let Some(dialog) = self.subscription.take() {
            dialog.unregister(cx);
        }
        self.renewal = None;
    }

    fn doubt_leaving(&self, cx: &Context) {
        cx.changed(Change::LeavingInDoubt {
            service: self.service,
            group: self.group.clone(),
            user: self.user.clone(),
        });
    }

    fn published(&mut self, cx: &Context, record: &mut Affiliations, response: &Response) {
        self.publishing = None;
        if self.published.is_empty() && !response.is_success() {
            self.doubt_leaving(cx);
        }
        if record.clients_in(&self.group) != self.published {
            return self.publish(cx, record);
        }
        if !response.is_success() || self.published.is_empty() {
            if !response.is_success() {
                drop_group(cx, record, &self.group, response);
            }
            accept(record, &self.group);
            if self.subscription.as_ref().is_some_and(|dialog| dialog.remote_tag.is_some()) {
                self.subscribe(cx, 0);
            }
            self.forget_subscription(cx);
        } else if self.subscription.is_none() {
            self.subscribe(cx, FOREVER);
        }
    }

    fn subscribed(&mut self, cx: &Context, record: &mut Affiliations, outcome: &Outcome) {
        let Some(dialog) =
            self.subscription.as_mut().filter(|dialog| u64::from(dialog.local_sequence) == outcome.number)
        else {
            return;
        };
        if (200..300).contains(&outcome.response.status) {
            dialog.confirm(&outcome.response.headers);
            let granted = headers::expires(&outcome.response.headers).ok().flatten().unwrap_or(FOREVER);
            self.renewal = Some(cx.after_seconds((granted / 2).max(30)));
        } else {
            // No NOTIFY will come, so the 200 to the PUBLISH must do.
            self.forget_subscription(cx);
            if self.publishing.is_none() {
                accept(record, &self.group);
            }
        }
    }

    /// 8.3.2.7: a listed client is affiliated. One that is not listed has left, unless its PUBLISH is still to come.
    fn take_status(&mut self, cx: &Context, record: &mut Affiliations, presence: &Presence, is_first: bool) {
        let tuples = presence.tuples.iter().filter(|tuple| xml::identity(&tuple.id).is_ok_and(|id| id == self.user));
        let listed: Vec<_> = tuples.flat_map(|tuple| &tuple.items).map(|item| item.id.as_str()).collect();
        let answers_latest =
            presence.p_id.as_ref().map_or(is_first && self.publishing.is_none(), |p_id| *p_id == self.p_id);
        let was_published = |client: &str| self.published.iter().any(|id| id == client);
        // An implicit affiliation may have overtaken a PUBLISH, whose NOTIFY then says nothing of it.
        let speaks_of = |client: &str| match presence.p_id {
            Some(_) => answers_latest && was_published(client),
            None => self.publishing.is_none(),
        };
        record.settle(&self.group, |client, status| match (status, listed.contains(&self.wire_id(client))) {
            (Status::Affiliating, true) => Some(Status::Affiliated),
            (Status::Affiliating, false) if answers_latest && was_published(client) => None,
            (Status::Affiliated, false) if speaks_of(client) => None,
            (Status::Deaffiliating, false) => None,
            _ => Some(status),
        });
        // A NOTIFY that was overtaken has made us drop what the owner still holds.
        if !listed.is_empty() && !record.includes(&self.group) && self.publishing.is_none() {
            self.publish(cx, record);
        }
    }

    fn save(&self, cx: &Context) {
        let key = self.key();
        cx.set_timer(&key, self.publishing.map(|(_, until)| until).into_iter().chain(self.renewal).min());
        if self.publishing.is_some() || self.subscription.is_some() { cx.put(&key, self) } else { cx.delete(&key) }
    }
}

/// Runs one event of a link, and tells the user's subscribers if it changed a status.
fn with_link<T>(cx: &Context, key: &str, event: impl FnOnce(&mut Link, &mut Affiliations) -> T) -> Option<T> {
    let mut link: Link = cx.get(key)?;
    let mut record = Affiliations::load(cx, link.service, &link.user);
    let before = record.clients.clone();
    let result = event(&mut link, &mut record);
    link.save(cx);
    if record.clients != before {
        record.save(cx);
    }
    Some(result)
}

pub(crate) fn on_outcome(cx: &Context, key: &str, outcome: &Outcome) {
    with_link(cx, key, |link, record| match link.publishing {
        Some((number, _)) if number == outcome.number => {
            link.published(cx, record, &Response::relayed(&outcome.response))
        }
        _ => link.subscribed(cx, record, outcome),
    });
}

pub(crate) fn on_timer(cx: &Context, key: &str) {
    with_link(cx, key, |link, record| {
        if link.publishing.is_some_and(|(_, until)| until <= cx.now) {
            // The de-affiliation may have died with its node, and is not sent again for a user who is back.
            if link.published.is_empty() && record.includes(&link.group) {
                link.doubt_leaving(cx);
            }
            link.publish(cx, record);
        }
        if link.renewal.is_some_and(|due| due <= cx.now) {
            link.renewal = None;
            link.subscribe(cx, FOREVER);
        }
    });
}

/// The owner's server, for the link with this key.
pub(crate) fn hop(cx: &Context, key: &str) -> Option<Hop> {
    cx.get::<Link>(key)?.hop(cx)
}

/// The owner's NOTIFY.
pub(crate) fn notified(cx: &Context, key: &str, speaker: &Speaker, request: &Parsed) -> Refusable {
    let owner = cx.get::<Link>(key).and_then(|link| link.subscription).ok_or(Response::new(481))?.remote_uri;
    speaker.require_peer(cx, &Peer::Server(Uri::parse(&owner)?), request.method)?;
    let body = request.body()?;
    let presence =
        body.part(pidf::MEDIA_TYPE).map(|part| Presence::parse(&part.bytes, Topic::GroupAffiliations)).transpose()?;
    let state = request.headers.value("Subscription-State").context("Subscription-State is missing")?;
    let taken = with_link(cx, key, |link, record| {
        let dialog = link.subscription.as_mut().ok_or(Response::new(481))?;
        let is_first = dialog.remote_sequence.is_none();
        dialog.admit(cx, request.headers)?;
        if let Some(presence) = presence.filter(|presence| presence.entity == link.group) {
            link.take_status(cx, record, &presence, is_first);
        }
        if bare(&state).eq_ignore_ascii_case("terminated") {
            link.forget_subscription(cx);
        }
        Ok(Response::ok())
    });
    taken.unwrap_or(Err(Response::new(481)))
}
