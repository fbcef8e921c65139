//! The audit trail: who raised each alert, who was told, and who cancelled it. It is written with what it records.

use mcx_contract::inspect::AuditEntry;
use mcx_syntax::Uri;
use mcx_wire::Service;
use serde::{Deserialize, Serialize};

use crate::event::subject::SubjectId;
use crate::event::{Context, Instant};

/// Enough for any time that a clock will show, so that keys sort by time.
const TIME_DIGITS: u32 = 15;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Event {
    Raised,
    Told,
    Cancelled,
    ToldCancelled,
}

/// An alert's service, target and originator.
type Alert = (Service, Uri, Uri);

fn time_prefix(time: Instant) -> String {
    format!("audit {time:0width$}", width = TIME_DIGITS as usize)
}

/// One record holds all the users of one event. Only alerts are audited.
pub(crate) fn record(cx: &Context, event: Event, id: &SubjectId, users: Vec<&Uri>) {
    let days = cx.site.settings.policy.audit_days;
    if let Some(originator) = id.originator().filter(|_| days > 0 && !users.is_empty()) {
        let subject = (id.service, &id.target, originator);
        let key = format!("{} {} {}", time_prefix(cx.now), event as u8, cx.unique());
        cx.put_until(&key, &(cx.now, event, subject, users), Some(cx.after_seconds(days.saturating_mul(86_400))));
    }
}

pub(crate) fn between(cx: &Context, mut start: Instant, end: Instant) -> Vec<AuditEntry> {
    let end = end.min(10_u64.pow(TIME_DIGITS));
    let mut entries = Vec::new();
    // The store scans by prefix, so the range is taken in the largest aligned powers of ten that fit.
    while start < end {
        let fits = |digits: &u32| start.is_multiple_of(10_u64.pow(*digits)) && start + 10_u64.pow(*digits) <= end;
        let digits = (0..=TIME_DIGITS).rfind(fits).unwrap_or(0);
        let prefix = time_prefix(start);
        for (time, event, (service, target, originator), users) in
            cx.scan::<(_, Event, Alert, Vec<Uri>)>(&prefix[..prefix.len() - digits as usize])
        {
            entries.extend(users.iter().map(|user| AuditEntry {
                time,
                event: ["raised", "told", "cancelled", "told-cancelled"][event as usize].into(),
                service: service.to_string(),
                target: target.to_string(),
                originator: originator.to_string(),
                user: user.to_string(),
            }));
        }
        start += 10_u64.pow(digits);
    }
    entries
}
