//! What radios must be told, as a gateway reads and acknowledges it.

use mcx_contract::lmr::{RadioEvent, RadioEventKind};
use mcx_wire::{Extension, Field, Service};

use crate::delivery::{Delivery, Notification};
use crate::event::Context;
use crate::records::radio_queue::{self, Content, Entry, Withdrawn};
use crate::records::{audit, subjects};
use crate::sip::location::Location;

pub(crate) fn pending(cx: &Context, limit: u32) -> Vec<RadioEvent> {
    let mut delivery = Delivery::new(cx);
    radio_queue::entries(cx).filter_map(|entry| event(&mut delivery, &entry)).take(limit as usize).collect()
}

pub(crate) fn acknowledge(cx: &Context, delivery: &mut Delivery, ids: &[u64]) {
    for &id in ids {
        if let Some(Entry { content: Content::Subject(subject), user, .. }) = radio_queue::entry(cx, id) {
            delivery.acknowledged(&subject, &user, id);
        } else if let Some(Withdrawn { user, subject, stands }) = radio_queue::take_withdrawn(cx, id) {
            let event = audit::Event::of_telling(&subject, stands, || subjects::ours(cx, &subject).is_some());
            audit::record(cx, event, &subject, vec![&user]);
        }
        radio_queue::remove(cx, id);
    }
}

fn event(delivery: &mut Delivery, entry: &Entry) -> Option<RadioEvent> {
    let blank = |kind, service: Service| RadioEvent {
        id: entry.id,
        queued: entry.queued,
        kind,
        service: service.to_string(),
        user: entry.user.to_string(),
        group: None,
        originator: None,
        organisation: None,
        alias: None,
        position: None,
        emergency: None,
        imminent_peril: None,
        cause: None,
    };
    let Notification { info, location, .. } = match &entry.content {
        Content::Subject(subject) => delivery.queued_notification(subject, &entry.user, entry.id)?,
        Content::Refusal { service, group, cause } => {
            let group = Some(group.to_string());
            let cause = Some(cause.clone());
            return Some(RadioEvent { group, cause, ..blank(RadioEventKind::Refusal, *service) });
        }
    };
    let text = |field| info.text(field).map(str::to_owned);
    let stands = info.flag(Field::Alert).or(info.extension_flag(Extension::AdHocAlert).unwrap_or_default());
    let kind = match (stands, info.flag(Field::AlertReceived).is_some()) {
        (Some(true), false) => RadioEventKind::Alert,
        (Some(false), false) => RadioEventKind::Cancellation,
        (Some(true), true) => RadioEventKind::AlertReceipt,
        (Some(false), true) => RadioEventKind::CancellationReceipt,
        (None, _) => RadioEventKind::GroupState,
    };
    Some(RadioEvent {
        group: text(Field::CallingGroup),
        originator: text(Field::OriginatedBy).or_else(|| text(Field::CallingUser)),
        organisation: text(Field::Organisation),
        alias: text(Field::FunctionalAlias),
        position: location.as_ref().and_then(Location::position),
        emergency: info.flag(Field::Emergency),
        imminent_peril: info.flag(Field::ImminentPeril),
        ..blank(kind, info.service)
    })
}
