//! The audit trail: who raised each alert, who was told, what operators did, and who was refused. It is written with
//! what it records.

use mcx_contract::operator::AuditEntry;
use mcx_syntax::Uri;
use mcx_wire::Service;
use serde::{Deserialize, Serialize};

use crate::event::subject::SubjectId;
use crate::event::{Context, Instant, SECOND};
use crate::stored::{Appended, decode};

/// Enough for any time that a clock will show, so that keys sort by time.
pub(super) const TIME_DIGITS: u32 = 15;
/// The history is read backwards in spans of at most about a day.
const LONGEST_SPAN_DIGITS: u32 = 8;
const DAY_SECONDS: u64 = 86_400;

/// Its number is in each record's key.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Event {
    Raised,
    Told,
    Cancelled,
    ToldCancelled,
    Acknowledged,
    Refused,
    EmergencyEnded,
    PerilEnded,
    Modified,
    ToldWithdrawn,
}

impl Event {
    /// A device has been told of an alert's start, or of its end. The end of an ad hoc alert that still stands is a
    /// withdrawal.
    pub(crate) fn of_telling(id: &SubjectId, is_start: bool, still_stands: impl FnOnce() -> bool) -> Self {
        if is_start {
            Self::Told
        } else if id.is_ad_hoc() && still_stands() {
            Self::ToldWithdrawn
        } else {
            Self::ToldCancelled
        }
    }

    fn name(self) -> &'static str {
        [
            "raised",
            "told",
            "cancelled",
            "told-cancelled",
            "acknowledged",
            "refused",
            "emergency-ended",
            "peril-ended",
            "modified",
            "told-withdrawn",
        ][self as usize]
    }
}

/// An operator's name, and why they act.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Operator {
    pub(crate) name: String,
    pub(crate) reason: Option<String>,
}

#[derive(Default, Serialize, Deserialize)]
struct Remarks {
    operator: Option<Operator>,
    cause: Option<String>,
    /// An ad hoc alert's. They hold no position.
    criteria: Appended<Option<String>>,
}

/// A service, a target and an originator. A URI is stored as its text.
pub(crate) type About<'a> = (Service, &'a str, &'a str);
type Stored = (Instant, Event, (Service, String, String), Vec<String>, Appended<Remarks>);

fn time_prefix(time: Instant) -> String {
    format!("audit {time:0width$}", width = TIME_DIGITS as usize)
}

pub(super) fn milliseconds(days: u64) -> u64 {
    days.saturating_mul(DAY_SECONDS * SECOND)
}

/// When the record with this key expires, under the present retention. None if it is not to be kept even now.
pub(super) fn expiry(cx: &Context, key: &str) -> Option<Instant> {
    let time: Instant = key.split(' ').nth(1)?.parse().ok()?;
    let days = cx.site.settings.policy.audit_days;
    Some(time.saturating_add(milliseconds(days))).filter(|expiry| days > 0 && *expiry > cx.now)
}

/// The records of the 10^`digits` milliseconds from `start`, which is a multiple of that. The store scans by prefix.
pub(super) fn scan_span(cx: &Context, start: Instant, digits: u32) -> Vec<(String, Vec<u8>)> {
    let prefix = time_prefix(start);
    cx.host.scan(&prefix[..prefix.len() - digits as usize])
}

fn write(cx: &Context, time: Instant, event: Event, about: About, users: Vec<&str>, remarks: Remarks) {
    let days = cx.site.settings.policy.audit_days;
    if days > 0 && !users.is_empty() {
        let key = format!("{} {} {}", time_prefix(time), event as u8, cx.unique());
        let expires = Some(time.saturating_add(milliseconds(days)));
        cx.put_until(&key, &(time, event, about, users, Appended(remarks)), expires);
    }
}

/// One record holds all the users of one event. Of what users do and hear, only alerts are audited.
pub(crate) fn record(cx: &Context, event: Event, id: &SubjectId, users: Vec<&Uri>) {
    if let Some(originator) = id.originator() {
        let about = (id.service, id.target.as_str(), originator.as_str());
        write(cx, cx.now, event, about, users.into_iter().map(Uri::as_str).collect(), Remarks::default());
    }
}

pub(crate) fn record_action(cx: &Context, event: Event, about: About, operator: &Operator) {
    write(
        cx,
        cx.now,
        event,
        about,
        vec![&operator.name],
        Remarks { operator: Some(operator.clone()), ..Remarks::default() },
    );
}

/// What an ad hoc alert's originator has done, or this operator.
pub(crate) fn record_criteria(cx: &Context, event: Event, id: &SubjectId, operator: Option<&Operator>, criteria: &str) {
    let about = (id.service, id.target.as_str(), id.kind.name());
    let remarks = Remarks { operator: operator.cloned(), cause: None, criteria: Appended(Some(criteria.to_owned())) };
    write(cx, cx.now, event, about, vec![operator.map_or(about.2, |operator| &operator.name)], remarks);
}

pub(crate) fn record_refusal(cx: &Context, time: Instant, about: About, cause: String) {
    write(cx, time, Event::Refused, about, vec![about.2], Remarks { cause: Some(cause), ..Remarks::default() });
}

/// The entries of such a span. After the retention has been shortened, the store holds older ones for a little while.
fn in_span(cx: &Context, start: Instant, digits: u32, is_wanted: impl Fn(&str) -> bool) -> Vec<AuditEntry> {
    let mut records = scan_span(cx, start, digits);
    records.retain(|(key, _)| is_wanted(key) && expiry(cx, key).is_some());
    records.iter().filter_map(|(key, bytes)| decode(cx.host, key, bytes)).flat_map(entries).collect()
}

fn entries((time, event, (service, target, originator), users, Appended(remarks)): Stored) -> Vec<AuditEntry> {
    let entry = |user| AuditEntry {
        time,
        event: event.name().into(),
        service: service.to_string(),
        target: target.clone(),
        originator: originator.clone(),
        user,
        operator: remarks.operator.as_ref().map(|operator| operator.name.clone()),
        reason: remarks.operator.as_ref().and_then(|operator| operator.reason.clone()),
        cause: remarks.cause.clone(),
        criteria: remarks.criteria.0.clone(),
    };
    users.into_iter().map(entry).collect()
}

pub(crate) fn between(cx: &Context, mut start: Instant, end: Instant) -> Vec<AuditEntry> {
    let end = end.min(10_u64.pow(TIME_DIGITS));
    let mut entries = Vec::new();
    while start < end {
        let fits = |digits: &u32| start.is_multiple_of(10_u64.pow(*digits)) && start + 10_u64.pow(*digits) <= end;
        let digits = (0..=TIME_DIGITS).rfind(fits).unwrap_or(0);
        entries.extend(in_span(cx, start, digits, |_| true));
        start += 10_u64.pow(digits);
    }
    entries
}

/// The latest entries before `end`, newest first, without who was told.
pub(crate) fn latest(cx: &Context, end: Instant, limit: usize) -> Vec<AuditEntry> {
    let told = [Event::Told, Event::ToldCancelled, Event::ToldWithdrawn].map(|event| (event as u8).to_string());
    let is_wanted = |key: &str| key.split(' ').nth(2).is_some_and(|event| !told.iter().any(|it| it == event));
    // Ten years bound the walk under a retention that is meant as for ever.
    let kept = milliseconds(cx.site.settings.policy.audit_days.min(3660));
    // Another node's clock may be a little ahead.
    let (mut end, mut entries) = (end.min(cx.now + 2 * SECOND), Vec::<AuditEntry>::new());
    // Spans grow slowly, so that a busy minute is not read with all of its day.
    let mut longest = 3;
    while entries.len() < limit && end > cx.now.saturating_sub(kept) {
        let digits = (0..=longest).rfind(|digits| end.is_multiple_of(10_u64.pow(*digits))).unwrap_or(0);
        end -= 10_u64.pow(digits);
        entries.extend(in_span(cx, end, digits, is_wanted).into_iter().rev());
        longest = longest.max(digits + 1).min(LONGEST_SPAN_DIGITS);
    }
    let oldest = entries.get(limit.saturating_sub(1)).map_or(0, |last| last.time);
    entries.retain(|entry| entry.time >= oldest);
    entries
}
