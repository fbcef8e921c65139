//! The audit trail: who raised each alert, who was told, what operators did, and who was refused. It is written with
//! what it records.

use mcx_contract::operator::AuditEntry;
use mcx_syntax::Uri;
use mcx_wire::Service;
use serde::{Deserialize, Serialize};

use crate::event::subject::SubjectId;
use crate::event::{Context, Instant, SECOND};
use crate::stored::decode;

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
        match self {
            Self::Raised => "raised",
            Self::Told => "told",
            Self::Cancelled => "cancelled",
            Self::ToldCancelled => "told-cancelled",
            Self::Acknowledged => "acknowledged",
            Self::Refused => "refused",
            Self::EmergencyEnded => "emergency-ended",
            Self::PerilEnded => "peril-ended",
            Self::Modified => "modified",
            Self::ToldWithdrawn => "told-withdrawn",
        }
    }
}

/// An operator's name, and why they act.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Operator {
    pub(crate) name: String,
    pub(crate) reason: Option<String>,
}

/// Written from `&str` and read into `String`. A URI is stored as its text.
#[derive(Serialize, Deserialize)]
struct Record<Text> {
    time: Instant,
    event: Event,
    service: Service,
    target: Text,
    originator: Text,
    users: Vec<Text>,
    remarks: Option<Remarks>,
}

#[derive(Default, Serialize, Deserialize)]
struct Remarks {
    operator: Option<Operator>,
    cause: Option<String>,
    ad_hoc: Option<AdHoc>,
}

#[derive(Serialize, Deserialize)]
struct AdHoc {
    /// They hold no position.
    criteria: Option<String>,
}

/// A service, a target and an originator.
pub(crate) type About<'a> = (Service, &'a str, &'a str);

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

fn write(cx: &Context, time: Instant, event: Event, about: About, users: Vec<&str>, remarks: Option<Remarks>) {
    let days = cx.site.settings.policy.audit_days;
    if days > 0 && !users.is_empty() {
        let key = format!("{} {} {}", time_prefix(time), event as u8, cx.unique());
        let expires = Some(time.saturating_add(milliseconds(days)));
        let (service, target, originator) = about;
        cx.put_until(&key, &Record { time, event, service, target, originator, users, remarks }, expires);
    }
}

/// One record holds all the users of one event. Of what users do and hear, only alerts are audited.
pub(crate) fn record(cx: &Context, event: Event, id: &SubjectId, users: Vec<&Uri>) {
    if let Some(originator) = id.originator() {
        let about = (id.service, id.target.as_str(), originator.as_str());
        write(cx, cx.now, event, about, users.into_iter().map(Uri::as_str).collect(), None);
    }
}

pub(crate) fn record_action(cx: &Context, event: Event, about: About, operator: &Operator) {
    let remarks = Remarks { operator: Some(operator.clone()), ..Remarks::default() };
    write(cx, cx.now, event, about, vec![&operator.name], Some(remarks));
}

/// What an ad hoc alert's originator has done, or this operator.
pub(crate) fn record_criteria(cx: &Context, event: Event, id: &SubjectId, operator: Option<&Operator>, criteria: &str) {
    let about = (id.service, id.target.as_str(), id.kind.name());
    let ad_hoc = Some(AdHoc { criteria: Some(criteria.to_owned()) });
    let remarks = Remarks { operator: operator.cloned(), cause: None, ad_hoc };
    write(cx, cx.now, event, about, vec![operator.map_or(about.2, |operator| &operator.name)], Some(remarks));
}

pub(crate) fn record_refusal(cx: &Context, time: Instant, about: About, cause: String) {
    write(cx, time, Event::Refused, about, vec![about.2], Some(Remarks { cause: Some(cause), ..Remarks::default() }));
}

/// The entries of such a span. After the retention has been shortened, the store holds older ones for a little while.
fn in_span(cx: &Context, start: Instant, digits: u32, is_wanted: impl Fn(&str) -> bool) -> Vec<AuditEntry> {
    let mut found = Vec::new();
    for (key, mut bytes) in scan_span(cx, start, digits) {
        if is_wanted(&key) && expiry(cx, &key).is_some() {
            // The trail is too long to rewrite when its record grows, so a record may end where its last field is None.
            bytes.push(0);
            found.extend(decode(cx.host, &key, &bytes).into_iter().flat_map(entries));
        }
    }
    found
}

fn entries(Record { time, event, service, target, originator, users, remarks }: Record<String>) -> Vec<AuditEntry> {
    let remarks = remarks.unwrap_or_default();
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
        criteria: remarks.ad_hoc.as_ref().and_then(|ad_hoc| ad_hoc.criteria.clone()),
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
    let mut end = end.min(cx.now + 2 * SECOND);
    let mut entries = Vec::<AuditEntry>::new();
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
