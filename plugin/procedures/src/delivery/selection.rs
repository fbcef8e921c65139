//! An alert with criteria: whoever comes to match is owed it. Whoever stops matching an ad hoc alert is owed its end;
//! a bystander of a group's alert is not, since the end would read as a cancellation.

use std::collections::BTreeMap;

use mcx_geography::Closeness;
use mcx_syntax::Uri;

use super::Delivery;
use super::interest::take_truth;
use super::ledger::{Ledger, is_at};
use super::matching::{Matcher, Matches, are_one};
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
struct Turnover {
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
        let Some(ledger) = self.ledger(id) else { return };
        let Some(mut matcher) = Matcher::of(cx, &ledger.subject) else { return };
        let mut sweep = ledger.subject.selection.as_ref().map(|selection| selection.sweep).unwrap_or_default();
        ask(&mut sweep);
        matcher.is_narrowed = sweep.scope() == Some(Scope::Narrowed);
        let mut turnover = Turnover::default();
        for (user, sighted) in candidates(cx, ledger, &matcher, &mut sweep) {
            let matches = match sighted {
                Some(devices) => Matches {
                    wanted: devices.into_iter().map(|it| (it, Interest::Nearby)).collect(),
                    ..Matches::default()
                },
                None => matcher.of_user(&user, ledger.of_user(cx, &user)),
            };
            settle(cx, ledger, &matcher, (&user, matches), None, &mut turnover);
        }
        let count = ledger
            .loaded()
            .filter(|it| id.is_ad_hoc() && it.is_in_audience() || it.interest == Interest::Nearby)
            .count();
        cx.note("criteria", format_args!("devices that match now: {count}"));
        watch(cx, ledger, &matcher, sweep);
        turnover.report(cx, id);
    }

    /// The same for one user.
    pub(super) fn select_user(&mut self, id: &SubjectId, user: &Uri, returning: Option<&Returning>) {
        let cx = self.cx;
        let Some(ledger) = self.ledger(id).filter(|_| id.originator() != Some(user)) else { return };
        let Some(matcher) = Matcher::of(cx, &ledger.subject) else { return };
        let (matches, mut turnover) = (matcher.of_user(user, ledger.of_user(cx, user)), Turnover::default());
        settle(cx, ledger, &matcher, (user, matches), returning, &mut turnover);
        turnover.report(cx, id);
    }

    pub(crate) fn on_selection_timer(&mut self, key: &str) {
        let Some(id) = SubjectId::parse(&mut key.split(' ').skip(1)) else { return };
        self.sweep(&id, |sweep| _ = sweep.scope().is_none().then(|| sweep.ask(Scope::Places)));
    }
}

/// The alert has ended, and nobody is matched any more.
pub(super) fn unwatch(cx: &Context, ledger: &mut Ledger) {
    let id = &ledger.subject.id;
    if let Some(selection) = &mut ledger.subject.selection {
        watches::remove(cx, id, &std::mem::take(&mut selection.watched));
        cx.set_timer(&format!("{KIND} {id}"), None);
        (selection.sweep, ledger.has_changed) = (Sweep::default(), true);
    }
}

fn watch(cx: &Context, ledger: &mut Ledger, matcher: &Matcher, sweep: Sweep) {
    let (id, centre) = (ledger.subject.id.clone(), ledger.subject.newest_position());
    let Some(selection) = &mut ledger.subject.selection else { return };
    let review = review_interval(cx).filter(|_| !matcher.zones.is_empty()).map(|interval| cx.now + interval);
    cx.set_timer(&format!("{KIND} {id}"), sweep.scope().map(|_| cx.now).or(review));
    let watched =
        Watch { id, criteria: selection.criteria.clone(), centre }.enter(cx, &matcher.zones, &selection.watched);
    ledger.has_changed |= (&watched, sweep) != (&selection.watched, selection.sweep);
    (selection.watched, selection.sweep) = (watched, sweep);
}

/// The users to look at in this step. For one with a list of devices, the index by place has said all there is to know.
fn candidates(
    cx: &Context,
    ledger: &mut Ledger,
    matcher: &Matcher,
    sweep: &mut Sweep,
) -> BTreeMap<Uri, Option<Vec<Device>>> {
    let (service, is_ad_hoc) = (ledger.subject.id.service, ledger.subject.id.is_ad_hoc());
    let mut users = BTreeMap::<Uri, Option<Vec<Device>>>::new();
    let reloaded = cx.site.tracking().and_then(|_| Reload::load(cx)).map_or(0, |reload| reload.time);
    let is_inside = |position| matcher.zones.closeness(position) == Closeness::Inside;
    let boxes = matcher.zones.bounds().filter(|_| cx.site.tracking().is_some());
    let glimpses: Vec<_> = boxes.flat_map(|bounds| positions::within(cx, service, bounds, is_inside)).collect();
    let is_for_places = sweep.scope() == Some(Scope::Places);
    let named = if is_for_places { Default::default() } else { matcher.named_users() };
    let count = glimpses.len() + named.len();
    // To spread them anew reads every page, so a few more do not count.
    if count > ledger.subject.pages as usize * page::SIZE * 3 / 2 {
        ledger.make_room(cx, count);
    }
    let buckets = sweep.step(count.max(ledger.subject.pages as usize * page::SIZE));
    for sighting in glimpses.iter().filter(|it| buckets.contains(&it.bucket)).filter_map(|it| it.read(cx)) {
        let is_sure = sighting.written > reloaded && outlasts_review(cx, positions::expiry(cx, sighting.time));
        match users.entry(sighting.devices[0].user.clone()).or_insert(Some(Vec::new())) {
            Some(devices) if is_sure => devices.extend(sighting.devices),
            unsure => *unsure = None,
        }
    }
    users.extend(named.into_iter().filter(|user| buckets.contains(&bucket(user))).map(|user| (user, None)));
    let is_selected = |it: &&mut Recipient| !it.is_for_receipt() && (is_ad_hoc || it.interest == Interest::Nearby);
    for recipient in ledger.in_buckets(cx, buckets).filter(is_selected) {
        let is_near = recipient.interest == Interest::Nearby;
        match users.get_mut(&recipient.device.user) {
            Some(Some(devices)) if is_near && devices.iter().any(|device| is_at(recipient, device)) => {}
            Some(sighted) => *sighted = None,
            None if is_near || !is_for_places => _ = users.insert(recipient.device.user.clone(), None),
            None => {}
        }
    }
    ledger.subject.id.originator().map(|originator| users.remove(originator));
    users
}

fn settle(
    cx: &Context,
    ledger: &mut Ledger,
    matcher: &Matcher,
    (user, Matches { mut wanted, away, placed_until }): (&Uri, Matches),
    returning: Option<&Returning>,
    turnover: &mut Turnover,
) {
    let is_ad_hoc = ledger.subject.id.is_ad_hoc();
    if placed_until.is_some_and(|expiry| !outlasts_review(cx, expiry)) {
        watches::mark(cx, &ledger.subject.id, user, review_interval(cx).map(|interval| cx.now + 3 * interval));
    }
    let recipients = ledger.of_user(cx, user);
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
            (recipient.interest == Interest::Nearby).then(|| recipient.leave());
        } else if wanted.iter().any(|(device, _)| are_one(device, &recipient.device)) {
            // An end would reach the device that matches.
            take_truth(recipient, true);
        } else if recipient.interest != Interest::Ended && !matcher.is_in_doubt() {
            turnover.left.extend(recipient.is_in_audience().then(|| client_of(&recipient.device)));
            take_truth(recipient, false);
            has_withdrawn = true;
        }
    }
    has_withdrawn.then(|| ledger.renew_deadline(cx));
    for (device, interest) in wanted {
        let recipient = ledger.place(cx, &device, false);
        let is_new = !recipient.is_in_audience();
        recipient.interest = interest;
        if is_new || returning.is_some_and(|returning| device.is(returning)) {
            recipient.note_state(true);
            recipient.mark_pending();
        }
        turnover.joined.extend((is_new && is_ad_hoc).then(|| client_of(&device)));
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

impl Turnover {
    fn report(self, cx: &Context, id: &SubjectId) {
        if !self.joined.is_empty() || !self.left.is_empty() {
            cx.changed(Change::Participants { id: id.clone(), joined: self.joined, left: self.left });
        }
    }
}
