//! Sends a device what it alone is told: TS 24.379 13.2.2, 6.3.2.4.1 and 6.3.2.4.2, and the news of an ad hoc alert.
//! Each MESSAGE is written at the moment of sending, and sent again until a 200 comes.

use mcx_contract::types::Outgoing;
use mcx_syntax::Uri;
use mcx_wire::headers::accept_contact;
use mcx_wire::location::Triggers;
use mcx_wire::{Body, Extension, Field, Info, Part, Service};

use super::message::copy;
use super::{Delivery, lists, next_number};
use crate::event::subject::SubjectId;
use crate::event::{Context, TRANSACTION_LIFETIME};
use crate::records::device_notifications::{DeviceNotification, DeviceNotifications, Topic};
use crate::records::devices::{Device, Directory, Route};
use crate::records::positions::Positions;
use crate::records::recipient::{Progress, Relevance};
use crate::records::subject::Subject;
use crate::records::{self, participants, subjects};
use crate::sip::outgoing;
use crate::trust::protection::Sealing;

/// About five minutes. A whole fleet that knows no location configuration must not be asked each minute for ever.
const MOST_ATTEMPTS: u32 = 8;

impl Delivery<'_> {
    pub(super) fn notifications_of(&mut self, service: Service, user: &Uri) -> &mut DeviceNotifications {
        self.notifications
            .entry((service, user.clone()))
            .or_insert_with(|| DeviceNotifications::load(self.cx, service, user))
    }

    pub(crate) fn on_device_notification_timer(&mut self, key: &str) {
        if let Some((service, user)) = records::named_in(key) {
            self.notifications_of(service, &user).timer = None;
        }
    }

    pub(crate) fn on_device_notification_outcomes(&mut self, token: &str, outcomes: impl Iterator<Item = (u64, u16)>) {
        let Some((service, user)) = records::named_in(token) else { return };
        let now = self.cx.now;
        let notifications = self.notifications_of(service, &user);
        for (number, status) in outcomes {
            for DeviceNotification { recipient, .. } in &mut notifications.all {
                if recipient.ended(number as u32, status, now).is_some_and(|it| it.relevance == Relevance::Stale) {
                    recipient.mark_pending();
                }
            }
        }
    }
}

/// Sends what is due, and stores the rest.
pub(super) fn finish(cx: &Context, mut notifications: DeviceNotifications, latest: &mut Option<u32>) {
    let key = notifications.key();
    let DeviceNotifications { service, user, all, .. } = &mut notifications;
    for notification in all {
        if notification.recipient.expire(cx.now) {
            notification.recipient.mark_pending();
        }
        if notification.due().is_none_or(|due| due > cx.now) {
            continue;
        }
        if is_worth_sending(cx, *service, user, notification)
            && let Some(device) = locate(cx, *service, user, notification)
            && send(cx, (&key, *service), notification, device, latest).is_some()
        {
            continue;
        }
        notification.recipient.progress = Progress::AwaitingReturn;
    }
    notifications.save(cx);
}

/// Entering an alert area makes a client raise an alert, so that is not sent once its position has expired.
fn is_worth_sending(cx: &Context, service: Service, user: &Uri, notification: &DeviceNotification) -> bool {
    let has_attempts_left = notification.recipient.attempts < MOST_ATTEMPTS;
    if !notification.topic.is_area() {
        return has_attempts_left;
    }
    Positions::load(cx, service, user).of(&notification.device).is_some()
        || (notification.recipient.wants() == Some(false) && has_attempts_left)
}

fn locate(cx: &Context, service: Service, user: &Uri, notification: &DeviceNotification) -> Option<Device> {
    let mut devices = Directory::of(cx, service, user).all();
    devices.retain(|device| notification.device.covers(device) && matches!(device.route, Some(Route::Sip { .. })));
    devices.into_iter().max_by_key(|device| notification.device.is_client(&device.client))
}

/// None if there is no longer anything to say.
fn send(
    cx: &Context,
    (token, service): (&str, Service),
    notification: &mut DeviceNotification,
    device: Device,
    latest: &mut Option<u32>,
) -> Option<()> {
    let own = cx.site.settings.participating(service)?;
    let said = notification.recipient.wants()?;
    let info =
        content(cx, &notification.topic, Info::new(service).with(Field::RequestUri, &device.user), said, &device)?;
    let sealing = Sealing::of_device(cx, service, &device, own);
    notification.recipient.attempted(cx.now, cx.host.random() as u8);
    if sealing.is_withheld() {
        return Some(());
    }
    let number = next_number(cx, latest);
    let names = service.names();
    let info = info.to_xml();
    let mut configuration = None;
    if notification.topic == Topic::Configuration {
        notification.triggers = cx.site.tracking().map(|tracking| tracking.triggers);
        configuration = Some(Triggers::to_xml(notification.triggers, service));
    }
    let location = configuration.iter().map(|xml| Part::new(names.location_type, xml));
    let body = Body([Part::new(names.info_type, &info)].into_iter().chain(location).collect());
    let headers = outgoing::asserting(own, service).into_iter().chain(accept_contact(service)).collect();
    let mut copy = copy(&device, number)?;
    copy.insert.clear();
    let message = outgoing::single(token, "MESSAGE", own.as_str(), headers, &body, copy);
    sealing.send(cx, Outgoing { report_by: Some(cx.now), ..message });
    notification.recipient.device = device;
    notification.recipient.sent(number, said, cx.now + TRANSACTION_LIFETIME);
    Some(())
}

/// What is said of an ad hoc alert has no indicator, so it cannot be taken for the alert if it arrives after the end.
fn content(cx: &Context, topic: &Topic, info: Info, said: bool, device: &Device) -> Option<Info> {
    let standing =
        |id: &SubjectId| subjects::ours(cx, id).filter(|alert| participants::includes(cx, alert, &device.user));
    let about = |alert: &Subject, info: Info| {
        info.with(Field::CallingGroup, &alert.id.target).with_optional(Field::CallingUser, alert.id.originator())
    };
    Some(match topic {
        Topic::Configuration => info,
        Topic::AlertArea => info.with_extension(Extension::AlertArea, Some(said)),
        Topic::GroupArea(group) => {
            info.with_extension(Extension::GroupArea, Some(said)).with_extension(Extension::AreaGroup, Some(group))
        }
        Topic::Participants(id) => standing(id).map(|alert| lists::write(cx, &alert, about(&alert, info)))?,
        Topic::Criteria(id) => standing(id).map(|alert| {
            about(&alert, info)
                .with_extension(Extension::Criteria, alert.criteria().map(|criteria| &criteria.text))
                .with_extension(Extension::Answers, Some(Extension::MODIFICATION))
        })?,
    })
}
