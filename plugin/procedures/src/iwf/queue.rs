//! What radios must be told. An entry stays until a gateway acknowledges it, or a later word replaces it.

use std::collections::BTreeMap;

use mcx_contract::lmr::{RadioEvent, RadioEventKind};
use mcx_syntax::Uri;
use mcx_wire::{Field, Service};
use serde::{Deserialize, Serialize};

use crate::answer::Answer;
use crate::context::{Context, Instant};
use crate::delivery;
use crate::notice::Notice;

const LAST_ID_KEY: &str = "radio-last";

#[derive(Serialize, Deserialize)]
struct Entry {
    id: u64,
    queued: Instant,
    user: Uri,
    content: Content,
}

#[derive(Serialize, Deserialize)]
enum Content {
    /// The copy with this number of this delivery.
    Notice {
        notice: Notice,
        delivery: String,
        number: u64,
    },
    Refusal {
        service: Service,
        group: Uri,
        cause: String,
    },
}

fn key(id: u64) -> String {
    format!("radio {id:020}")
}

fn push(cx: &Context, user: &Uri, content: Content, expires: Option<Instant>) -> u64 {
    let id = cx.get(LAST_ID_KEY).unwrap_or(0_u64) + 1;
    cx.put(LAST_ID_KEY, &id);
    cx.put_until(&key(id), &Entry { id, queued: cx.now, user: user.clone(), content }, expires);
    id
}

pub(crate) fn notice(cx: &Context, user: &Uri, notice: &Notice, delivery: &str, number: u64) -> u64 {
    push(cx, user, Content::Notice { notice: notice.clone(), delivery: delivery.to_owned(), number }, None)
}

pub(crate) fn refusal(cx: &Context, service: Service, user: &Uri, group: &Uri, answer: &Answer) {
    let content =
        Content::Refusal { service, group: group.clone(), cause: format!("{} {}", answer.status, answer.cause()) };
    push(cx, user, content, Some(cx.after_seconds(cx.site.settings.policy.cancellation_retry_seconds)));
}

pub(crate) fn withdraw(cx: &Context, id: u64) {
    cx.delete(&key(id));
}

pub(crate) fn pending(cx: &Context, limit: u32) -> Vec<RadioEvent> {
    cx.scan::<Entry>("radio ").into_iter().take(limit as usize).map(event).collect()
}

/// To the delivery, an acknowledgement is a 200.
pub(crate) fn acknowledge(cx: &Context, ids: &[u64]) {
    let mut confirmed = BTreeMap::<String, Vec<u64>>::new();
    for &id in ids {
        if let Some(Entry { content: Content::Notice { delivery, number, .. }, .. }) = cx.get(&key(id)) {
            confirmed.entry(delivery).or_default().push(number);
        }
        withdraw(cx, id);
    }
    for (key, numbers) in confirmed {
        delivery::on_outcomes(cx, &key, numbers.into_iter().map(|number| (number, 200)));
    }
}

fn event(entry: Entry) -> RadioEvent {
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
    let notice = match &entry.content {
        Content::Notice { notice, .. } => notice,
        Content::Refusal { service, group, cause } => {
            let (group, cause) = (Some(group.to_string()), Some(cause.clone()));
            return RadioEvent { group, cause, ..blank(RadioEventKind::Refusal, *service) };
        }
    };
    let info = notice.info();
    let text = |field| info.text(field).map(str::to_owned);
    let kind = match (info.flag(Field::Alert), info.flag(Field::AlertReceived).is_some()) {
        (Some(true), false) => RadioEventKind::Alert,
        (Some(false), false) => RadioEventKind::Cancellation,
        (Some(true), true) => RadioEventKind::AlertReceipt,
        (Some(false), true) => RadioEventKind::CancellationReceipt,
        (None, _) => RadioEventKind::GroupState,
    };
    RadioEvent {
        group: text(Field::CallingGroup),
        originator: text(Field::OriginatedBy).or_else(|| text(Field::CallingUser)),
        organisation: text(Field::Organisation),
        alias: text(Field::FunctionalAlias),
        position: notice.position(),
        emergency: info.flag(Field::Emergency),
        imminent_peril: info.flag(Field::ImminentPeril),
        ..blank(kind, info.service)
    }
}
