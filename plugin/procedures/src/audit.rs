//! The audit trail: who raised each alert, who was told, and who cancelled it. It is written with what it records.

use mcx_contract::inspect::AuditEntry;
use mcx_syntax::Uri;
use mcx_wire::Service;
use serde::{Deserialize, Serialize};

use crate::context::{Context, Instant};

/// Enough for any time that a clock will show, so that keys sort by time.
const TIME_DIGITS: u32 = 15;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Event {
    Raised,
    Told,
    Cancelled,
    ToldCancelled,
}

/// Which alert an entry is about.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Subject {
    service: Service,
    target: Uri,
    originator: Uri,
}

impl Subject {
    pub(crate) fn new(service: Service, target: &Uri, originator: &Uri) -> Self {
        Self { service, target: target.clone(), originator: originator.clone() }
    }
}

fn time_prefix(time: Instant) -> String {
    format!("audit {time:0width$}", width = TIME_DIGITS as usize)
}

/// One record holds all the users of one event.
pub(crate) fn record(cx: &Context, event: Event, subject: &Subject, users: Vec<&Uri>) {
    let days = cx.site.settings.policy.audit_days;
    if days > 0 && !users.is_empty() {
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
        for (time, event, subject, users) in
            cx.scan::<(_, Event, Subject, Vec<Uri>)>(&prefix[..prefix.len() - digits as usize])
        {
            entries.extend(users.iter().map(|user| AuditEntry {
                time,
                event: ["raised", "told", "cancelled", "told-cancelled"][event as usize].into(),
                service: subject.service.to_string(),
                target: subject.target.to_string(),
                originator: subject.originator.to_string(),
                user: user.to_string(),
            }));
        }
        start += 10_u64.pow(digits);
    }
    entries
}
