//! When a client is sent its location configuration: 17.2.2, and TS 24.379 13.2.2.

use std::collections::BTreeSet;

use mcx_syntax::Uri;
use mcx_wire::Service;

use crate::event::change::Returning;
use crate::event::{Context, SECOND};
use crate::records::bindings;
use crate::records::device_id::DeviceId;
use crate::records::device_notifications::{DeviceNotifications, Topic};
use crate::records::devices::Directory;
use crate::records::positions::{self, Positions, Reload};
use crate::records::recipient::Progress;

/// Of the records, and their timers, that list users whom a change of `[location]` has yet to reach.
pub(crate) const KIND: &str = "reconfiguration";
/// Each of them reports at once, so a large site is told at this pace.
const USERS_A_SECOND: usize = 500;

/// After service authorisation. A client that `is_new` knows of no area, so its next position inside one is an entry.
pub(crate) fn send(cx: &Context, service: Service, user: &Uri, (client, identity): (&str, &Uri), is_new: bool) {
    if cx.site.tracking().is_none()
        || cx.site.phones().contains_key(identity) && bindings::of(cx, service, user).is_empty()
    {
        return;
    }
    let mut notifications = DeviceNotifications::load(cx, service, user);
    let device = DeviceId::of(cx, service, user, client, identity);
    let present = Directory::of(cx, service, user).all();
    notifications.all.retain(|it| it.topic.is_area() || present.iter().any(|device| it.device.covers(device)));
    for earlier in notifications.all.iter_mut().filter(|it| is_new && it.device.is_same(&device)) {
        earlier.areas.clear();
    }
    notifications.of(&device, Topic::Configuration).mark_pending(true);
    cx.note("17.2.2", format_args!("the client is to be sent the location configuration"));
    notifications.save_and_send(cx);
}

/// A device that is back is sent it if it lacks the present one, and at once whatever else it has missed.
pub(crate) fn returned(cx: &Context, service: Service, user: &Uri, returning: &Returning) {
    if cx.site.tracking().is_some() {
        bring_up_to_date(cx, service, user, Some(returning));
    }
}

/// With no device returning, it is for those that have been authorised or configured before.
fn bring_up_to_date(cx: &Context, service: Service, user: &Uri, returning: Option<&Returning>) {
    let mut notifications = DeviceNotifications::load(cx, service, user);
    let wanted = cx.site.tracking().map(|it| it.triggers);
    let authorised = bindings::of(cx, service, user);
    let mut has_changed = wanted.is_none();
    notifications.all.retain(|it| wanted.is_some() || !it.topic.is_area());
    for device in Directory::of(cx, service, user).all().iter().filter(|it| !it.is_phone()) {
        let Some(address) = device.address().filter(|_| returning.is_none_or(|it| device.is(it))) else { continue };
        let id = DeviceId::of(cx, service, user, &device.client, address);
        let is_asked = returning.is_some() || authorised.iter().any(|binding| binding.covers(address));
        let configuration = notifications.of(&id, Topic::Configuration);
        let is_underway = configuration.recipient.due().is_some() && configuration.recipient.attempts == 0;
        if configuration.triggers != wanted && (is_asked || configuration.triggers.is_some()) && !is_underway {
            configuration.mark_pending(true);
            has_changed = true;
        }
        for missed in notifications.all.iter_mut().filter(|it| returning.is_some() && it.device.is_same(&id)) {
            let is_given_up =
                missed.recipient.progress == Progress::AwaitingReturn && !missed.recipient.has_stored_copy();
            let is_stale = missed.topic.is_area() && is_given_up;
            missed.recipient.note_return(cx.now);
            if missed.recipient.lags() && !is_stale {
                missed.recipient.mark_pending();
                has_changed = true;
            }
        }
    }
    if has_changed {
        notifications.save_and_send(cx);
    }
}

/// 7.3.5: nothing of where the client was is kept.
pub(crate) fn forget(cx: &Context, service: Service, user: &Uri, is_meant: impl Fn(&DeviceId) -> bool) {
    if cx.site.tracking().is_some() {
        Positions::load(cx, service, user).forget(cx, &is_meant);
        let mut notifications = DeviceNotifications::load(cx, service, user);
        notifications.all.retain(|notification| !is_meant(&notification.device));
        notifications.save(cx);
    }
}

/// After a change of the site. When the table has gone, so do all positions, and the clients are told to stop.
pub(crate) fn review(cx: &Context) {
    let before = Reload::load(cx).map(|it| (it.triggers, it.keep));
    let after = cx.site.tracking().map(|it| (it.triggers, it.keep()));
    match after {
        Some((triggers, keep)) => Reload { time: cx.now, triggers, keep }.save(cx),
        None if before.is_some() => positions::forget_all(cx),
        None => {}
    }
    if before != after {
        let mut users = BTreeSet::from_iter(bindings::all_users(cx));
        users.extend(DeviceNotifications::all_users(cx));
        users.extend(positions::all_users(cx));
        for (second, some) in (0..).zip(Vec::from_iter(users).chunks(USERS_A_SECOND)) {
            let key = format!("{KIND} {second}");
            cx.put(&key, &some);
            cx.set_timer(&key, Some(cx.now + second * SECOND));
        }
    }
}

pub(crate) fn on_timer(cx: &Context, key: &str) {
    let users: Vec<(Service, Uri)> = cx.get(key).unwrap_or_default();
    cx.delete(key);
    for (service, user) in &users {
        positions::apply_retention(cx, *service, user);
        bring_up_to_date(cx, *service, user, None);
    }
}
