//! An alert with criteria: whoever comes to match is sent it. Whoever stops matching an ad hoc alert is sent its end;
//! a bystander of a group's alert is not, since the end would read as a cancellation.

use std::collections::BTreeMap;

use mcx_geography::Closeness;
use mcx_syntax::Uri;

use super::Delivery;
use super::matching::{Matcher, Matches, are_one};
use super::subject_delivery::{SubjectDelivery, apply_state, is_at};
use crate::event::change::{Change, ClientRef, Returning, Scope};
use crate::event::subject::SubjectId;
use crate::event::{Context, Instant, SECOND};
use crate::records::devices::{Device, bucket};
use crate::records::page;
use crate::records::positions::{self, Reload};
use crate::records::recipient::{Interest, Recipient};
use crate::records::sweep::Sweep;
use crate::records::watches::{self, Watch};

/// Of the timer that looks over an alert's audience.
pub(crate) const KIND: &str = "selection";

/// The clients that have come to match an ad hoc alert, and those that have stopped.
#[derive(Default)]
struct ParticipantChanges {
    joined: Vec<ClientRef>,
    left: Vec<ClientRef>,
}

/// A report finds an alert through the device's last position. Each review marks those whose position could expire
/// before the next, so a fan-out need not mark them all.
fn review_interval(cx: &Context) -> Option<u64> {
    cx.site.tracking().map(|tracking| (tracking.keep() / 3).max(SECOND))
}

fn outlasts_review(cx: &Context, expiry: Instant) -> bool {
    review_interval(cx).is_none_or(|interval| expiry > cx.now + interval * 3 / 2)
}

impl Delivery<'_> {
    /// Works out the alert's whole audience again, and where it is to be watched for.
    pub(super) fn select(&mut self, id: &SubjectId, scope: Scope) {
        self.sweep(id, |sweep| sweep.ask(scope));
    }

    /// Takes one step. If more are needed, the timer goes on at once.
    fn sweep(&mut self, id: &SubjectId, ask: impl FnOnce(&mut Sweep)) {
        let cx = self.cx;
        let Some(delivery) = self.of_subject(id) else { return };
        let Some(mut matcher) = Matcher::of(cx, &delivery.subject) else { return };
        let mut sweep = delivery.subject.selection.as_ref().map(|selection| selection.sweep).unwrap_or_default();
        ask(&mut sweep);
        matcher.is_narrowed = sweep.scope() == Some(Scope::Narrowed);
        let mut changes = ParticipantChanges::default();
        for (user, indexed) in candidates(cx, delivery, &matcher, &mut sweep) {
            let matches = match indexed {
                Some(devices) => Matches {
                    wanted: devices.into_iter().map(|it| (it, Interest::Nearby)).collect(),
                    ..Matches::default()
                },
                None => matcher.of_user(&user, delivery.of_user(cx, &user)),
            };
            settle(cx, delivery, &matcher, (&user, matches), None, &mut changes);
        }
        let count = delivery
            .loaded()
            .filter(|it| id.is_ad_hoc() && it.is_in_audience() || it.interest == Interest::Nearby)
            .count();
        cx.note("criteria", format_args!("devices that match now: {count}"));
        watch(cx, delivery, &matcher, sweep);
        changes.report(cx, id);
    }

    /// The same for one user.
    pub(super) fn select_user(&mut self, id: &SubjectId, user: &Uri, returning: Option<&Returning>) {
        let cx = self.cx;
        let Some(delivery) = self.of_subject(id).filter(|_| id.originator() != Some(user)) else { return };
        let Some(matcher) = Matcher::of(cx, &delivery.subject) else { return };
        let matches = matcher.of_user(user, delivery.of_user(cx, user));
        let mut changes = ParticipantChanges::default();
        settle(cx, delivery, &matcher, (user, matches), returning, &mut changes);
        changes.report(cx, id);
    }

    pub(crate) fn on_selection_timer(&mut self, key: &str) {
        let Some(id) = SubjectId::parse(&mut key.split(' ').skip(1)) else { return };
        self.sweep(&id, |sweep| {
            if sweep.scope().is_none() {
                sweep.ask(Scope::Places);
            }
        });
    }
}

/// The alert has ended, and nobody is matched any more.
pub(super) fn unwatch(cx: &Context, delivery: &mut SubjectDelivery) {
    let id = &delivery.subject.id;
    if let Some(selection) = &mut delivery.subject.selection {
        watches::remove(cx, id, &std::mem::take(&mut selection.watched));
        cx.set_timer(&format!("{KIND} {id}"), None);
        selection.sweep = Sweep::default();
        delivery.has_changed = true;
    }
}

fn watch(cx: &Context, delivery: &mut SubjectDelivery, matcher: &Matcher, sweep: Sweep) {
    let id = delivery.subject.id.clone();
    let centre = delivery.subject.newest_position();
    let Some(selection) = &mut delivery.subject.selection else { return };
    let review = review_interval(cx).filter(|_| !matcher.zones.is_empty()).map(|interval| cx.now + interval);
    cx.set_timer(&format!("{KIND} {id}"), sweep.scope().map(|_| cx.now).or(review));
    let watched =
        Watch { id, criteria: selection.criteria.clone(), centre }.enter(cx, &matcher.zones, &selection.watched);
    delivery.has_changed |= (&watched, sweep) != (&selection.watched, selection.sweep);
    selection.watched = watched;
    selection.sweep = sweep;
}

/// The users to look at in this step. For one with a list of devices, the index by place has said all there is to know.
fn candidates(
    cx: &Context,
    delivery: &mut SubjectDelivery,
    matcher: &Matcher,
    sweep: &mut Sweep,
) -> BTreeMap<Uri, Option<Vec<Device>>> {
    let service = delivery.subject.id.service;
    let is_ad_hoc = delivery.subject.id.is_ad_hoc();
    let mut users = BTreeMap::<Uri, Option<Vec<Device>>>::new();
    let reloaded = cx.site.tracking().and_then(|_| Reload::load(cx)).map_or(0, |reload| reload.time);
    let is_inside = |position| matcher.zones.closeness(position) == Closeness::Inside;
    let boxes = matcher.zones.bounds().filter(|_| cx.site.tracking().is_some());
    let entries: Vec<_> = boxes.flat_map(|bounds| positions::within(cx, service, bounds, is_inside)).collect();
    let is_for_places = sweep.scope() == Some(Scope::Places);
    let named = if is_for_places { Default::default() } else { matcher.named_users() };
    let count = entries.len() + named.len();
    // To spread them anew reads every page, so a few more do not count.
    if count > delivery.subject.pages as usize * page::SIZE * 3 / 2 {
        delivery.make_room(cx, count);
    }
    let buckets = sweep.step(count.max(delivery.subject.pages as usize * page::SIZE));
    for entry in entries.iter().filter(|it| buckets.contains(&it.bucket)).filter_map(|it| it.read(cx)) {
        let is_sure = entry.written > reloaded && outlasts_review(cx, positions::expiry(cx, entry.time));
        match users.entry(entry.devices[0].user.clone()).or_insert(Some(Vec::new())) {
            Some(devices) if is_sure => devices.extend(entry.devices),
            unsure => *unsure = None,
        }
    }
    users.extend(named.into_iter().filter(|user| buckets.contains(&bucket(user))).map(|user| (user, None)));
    let is_selected = |it: &&mut Recipient| !it.is_for_receipt() && (is_ad_hoc || it.interest == Interest::Nearby);
    for recipient in delivery.in_buckets(cx, buckets).filter(is_selected) {
        let is_near = recipient.interest == Interest::Nearby;
        match users.get_mut(&recipient.device.user) {
            Some(Some(devices)) if is_near && devices.iter().any(|device| is_at(recipient, device)) => {}
            Some(indexed) => *indexed = None,
            None if is_near || !is_for_places => {
                users.insert(recipient.device.user.clone(), None);
            }
            None => {}
        }
    }
    if let Some(originator) = delivery.subject.id.originator() {
        users.remove(originator);
    }
    users
}

fn settle(
    cx: &Context,
    delivery: &mut SubjectDelivery,
    matcher: &Matcher,
    (user, Matches { mut wanted, away, placed_until }): (&Uri, Matches),
    returning: Option<&Returning>,
    changes: &mut ParticipantChanges,
) {
    let is_ad_hoc = delivery.subject.id.is_ad_hoc();
    if placed_until.is_some_and(|expiry| !outlasts_review(cx, expiry)) {
        watches::mark(cx, &delivery.subject.id, user, review_interval(cx).map(|interval| cx.now + 3 * interval));
    }
    let recipients = delivery.of_user(cx, user);
    follow_renamed_clients(recipients, &wanted, is_ad_hoc);
    if !is_ad_hoc {
        let members = || recipients.iter().filter(|it| it.interest == Interest::Member);
        wanted.retain(|(device, _)| members().all(|member| !are_one(&member.device, device)));
    }
    let is_unwanted = |it: &&mut Recipient| {
        !it.is_for_receipt() && !away.contains(&it.device) && wanted.iter().all(|(device, _)| !is_at(it, device))
    };
    let mut has_withdrawn = false;
    for recipient in recipients.iter_mut().filter(is_unwanted) {
        if !is_ad_hoc {
            if recipient.interest == Interest::Nearby {
                recipient.leave();
            }
        } else if wanted.iter().any(|(device, _)| are_one(device, &recipient.device)) {
            // An end would reach the device that matches.
            apply_state(recipient, true);
        } else if recipient.interest != Interest::Ended && !matcher.is_in_doubt() {
            if recipient.is_in_audience() {
                changes.left.push(client_of(&recipient.device));
            }
            apply_state(recipient, false);
            has_withdrawn = true;
        }
    }
    if has_withdrawn {
        delivery.renew_deadline(cx);
    }
    for (device, interest) in wanted {
        let recipient = delivery.place(cx, &device, false);
        let is_new = !recipient.is_in_audience();
        recipient.interest = interest;
        if is_new || returning.is_some_and(|returning| device.is(returning)) {
            recipient.note_state(true);
            recipient.mark_pending();
        }
        if is_new && is_ad_hoc {
            changes.joined.push(client_of(&device));
        }
    }
}

/// At a `[[binding]]` a client's ID is known only once it has spoken. It has been told all the same.
fn follow_renamed_clients(recipients: &mut [Recipient], wanted: &[(Device, Interest)], is_ad_hoc: bool) {
    for (device, _) in wanted {
        let is_renamed = |it: &Recipient| {
            (it.interest == Interest::Nearby || is_ad_hoc && it.is_in_audience())
                && it.device.route == device.route
                && wanted.iter().all(|(other, _)| !is_at(it, other))
        };
        if recipients.iter().all(|it| it.is_for_receipt() || !is_at(it, device))
            && let Some(recipient) = recipients.iter_mut().find(|it| is_renamed(it))
        {
            recipient.device.client.clone_from(&device.client);
        }
    }
}

fn client_of(device: &Device) -> ClientRef {
    ClientRef { user: device.user.clone(), client: device.client.clone(), identity: device.address().cloned() }
}

impl ParticipantChanges {
    fn report(self, cx: &Context, id: &SubjectId) {
        if !self.joined.is_empty() || !self.left.is_empty() {
            cx.changed(Change::Participants { id: id.clone(), joined: self.joined, left: self.left });
        }
    }
}
