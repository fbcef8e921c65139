//! The lists of an ad hoc alert's participants (TS 24.379 6.3.3.1.24). They follow each change, at most once a second.

use std::hash::{DefaultHasher, Hash, Hasher};

use mcx_wire::documents::AdHocPermission;
use mcx_wire::{Extension, Info};

use super::subject_delivery::SubjectDelivery;
use crate::event::subject::SubjectId;
use crate::event::{Context, SECOND};
use crate::records::device_id::DeviceId;
use crate::records::device_notifications::{DeviceNotifications, Topic};
use crate::records::recipient::Recipient;
use crate::records::subject::Subject;
use crate::records::{participants, subjects};
use crate::trust::Caller;

/// Of the record and the timer.
pub(crate) const KIND: &str = "lists";
/// In each list. Two full ones make a MESSAGE of some 60 kB, which is as much as a SIP core can be expected to take.
const MOST_LISTED: usize = 500;

/// Whether the timer is set, and a digest of the lists that were last queued. Another component's digest costs one more MESSAGE.
type Stored = (bool, u64);

/// The subject's recipients are about to be stored.
pub(super) fn note_change(cx: &Context, delivery: &SubjectDelivery) {
    let id = &delivery.subject.id;
    if delivery.pages.is_empty() || !id.is_ad_hoc() || !cx.site.has_list_readers(id.service) {
        return;
    }
    let key = format!("{KIND} {id}");
    if let (false, digest) = cx.get::<Stored>(&key).unwrap_or_default()
        && delivery.subject.stands()
    {
        cx.put(&key, &(true, digest));
        cx.set_timer(&key, Some(cx.now + SECOND));
    }
}

pub(super) fn end(cx: &Context, id: &SubjectId) {
    let key = format!("{KIND} {id}");
    cx.delete(&key);
    cx.set_timer(&key, None);
}

/// Queues them for each participant who may have them, if they have changed.
pub(crate) fn on_timer(cx: &Context, key: &str) {
    let alert = SubjectId::parse(&mut key.split(' ').skip(1)).and_then(|id| subjects::ours(cx, &id));
    let Some(alert) = alert else { return cx.delete(key) };
    let recipients = participants::listed(cx, &alert);
    let mut hasher = DefaultHasher::new();
    (participants::acknowledgements(&recipients), recipients.len()).hash(&mut hasher);
    let (_, earlier) = cx.get::<Stored>(key).unwrap_or_default();
    cx.put(key, &(false, hasher.finish()));
    if hasher.finish() != earlier {
        let may_read = cx.site.may_read_lists(alert.id.service, recipients.iter().map(|it| &it.device.user));
        for (reader, may_read) in recipients.iter().zip(may_read) {
            if may_read {
                mark_pending(cx, &alert.id, reader);
            }
        }
    }
}

fn mark_pending(cx: &Context, id: &SubjectId, Recipient { device, .. }: &Recipient) {
    let Some(address) = device.address().filter(|_| !device.is_phone()) else { return };
    let caller = Caller::at(cx, id.service, address, Some(&device.client)).filter(|it| it.user == device.user);
    let profile = caller.and_then(|caller| caller.profile);
    if profile.is_some_and(|profile| cx.site.allows_ad_hoc(&profile, AdHocPermission::SeeParticipants)) {
        let mut notifications = DeviceNotifications::load(cx, id.service, &device.user);
        let reader = DeviceId::of(cx, id.service, &device.user, &device.client, address);
        notifications.of(&reader, Topic::Participants(id.clone())).mark_pending(true);
        notifications.save(cx);
    }
}

/// Adds both lists, as they are now.
pub(super) fn write(cx: &Context, alert: &Subject, info: Info) -> Info {
    let recipients = participants::listed(cx, alert);
    let users = participants::acknowledgements(&recipients);
    let unheard = users.iter().filter(|(_, has_heard)| !**has_heard).map(|(user, _)| *user);
    info.with_list(Extension::Participants, users.keys().copied().take(MOST_LISTED))
        .with_list(Extension::Unacknowledged, unheard.take(MOST_LISTED))
}
