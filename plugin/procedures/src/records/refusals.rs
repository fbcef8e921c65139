//! Refused alerts. Each is a person in trouble whom nobody has heard, so it leaves their name behind.
//!
//! A sender has one record, of their latest refusal. A refusal is also *reported*: in the log, the audit trail and a
//! notice. Reports are rate-limited for each sender, and for each kind of sender, so that a flood stores little and
//! strangers cannot crowd out a user.

use mcx_contract::system::Level;
use mcx_syntax::Uri;
use mcx_wire::Service;
use mcx_wire::location::Position;
use serde::{Deserialize, Serialize};

use super::audit;
use super::notices::{self, Notice};
use crate::counter::Counter;
use crate::event::{Context, Instant, SECOND};
use crate::sip::location::Location;
use crate::sip::response::Response;

const PREFIX: &str = "refusal ";
const HOUR: u64 = 3600 * SECOND;
const KEPT: u64 = 24 * HOUR;
/// A refusal like the sender's last is reported again only after this long.
const QUIET: u64 = 60 * SECOND;
const SENDERS_REPORTS_AN_HOUR: u32 = 10;
/// Of an identity or a target, which a stranger chooses.
const MAX_URI_BYTES: usize = 256;
/// A partner chooses the text of its own refusals.
const MAX_CAUSE_CHARACTERS: usize = 300;

/// How much is known of who sent an alert.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum SenderKind {
    /// One of our users, a radio of the IWF, or a user for whom their own system speaks.
    User,
    /// The network vouches for the identity, and no user is bound to it.
    Stranger,
    /// Nobody vouches for the identity.
    Unverified,
}

impl SenderKind {
    fn reports_an_hour(self) -> u32 {
        match self {
            Self::User => 2000,
            Self::Stranger => 100,
            Self::Unverified => 20,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::User => "users",
            Self::Stranger => "unknown identities",
            Self::Unverified => "untrusted senders",
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Refusal {
    pub(crate) service: Service,
    pub(crate) sender: String,
    pub(crate) sender_kind: SenderKind,
    pub(crate) target: Option<String>,
    pub(crate) status: u16,
    pub(crate) cause: String,
    pub(crate) time: Instant,
    pub(crate) position: Option<Position>,
    pub(crate) count: u64,
}

#[derive(Serialize, Deserialize)]
struct Record {
    latest: Refusal,
    /// The time, target and cause of the last report.
    reported: (Instant, Option<String>, String),
    quota: Quota,
}

/// The reports in the hour that began with the first of them.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Quota {
    since: Instant,
    used: u32,
}

impl Quota {
    fn at(self, now: Instant) -> Self {
        if now < self.since + HOUR { self } else { Self { since: now, used: 0 } }
    }

    fn and_one(self) -> Self {
        Self { used: self.used + 1, ..self }
    }
}

fn bounded(text: &str) -> String {
    text[..text.floor_char_boundary(MAX_URI_BYTES)].to_owned()
}

impl Refusal {
    /// Of a user's alert, now.
    pub(crate) fn new(cx: &Context, service: Service, sender: &str, target: Option<&Uri>, response: &Response) -> Self {
        Self {
            service,
            sender: bounded(sender),
            sender_kind: SenderKind::User,
            target: target.map(|target| bounded(target.as_str())),
            status: response.status,
            cause: response.cause().chars().take(MAX_CAUSE_CHARACTERS).collect(),
            time: cx.now,
            position: None,
            count: 1,
        }
    }

    pub(crate) fn by_partner(self) -> Self {
        Self { cause: format!("{}, from the partner that controls it", self.cause), ..self }
    }

    pub(crate) fn at(self, location: Option<&Location>) -> Self {
        Self { position: location.and_then(|location| Position::from_xml(&location.bytes)), ..self }
    }

    pub(crate) fn record(mut self, cx: &Context) {
        cx.count(Counter::AlertsRefused, 1);
        let key = format!("{PREFIX}{} {} {}", self.sender_kind as u8, self.service, self.sender);
        let earlier = cx.get::<Record>(&key);
        self.count += earlier.as_ref().map_or(0, |earlier| earlier.latest.count);
        let quota = earlier.as_ref().map(|earlier| earlier.quota).unwrap_or_default().at(cx.now);
        let is_news = earlier.as_ref().is_none_or(|Record { reported: (time, target, cause), .. }| {
            cx.now >= time + QUIET || (target, cause) != (&self.target, &self.cause)
        });
        let record = if is_news && quota.used < SENDERS_REPORTS_AN_HOUR && self.take_common_quota(cx) {
            self.report(cx);
            Record { reported: (cx.now, self.target.clone(), self.cause.clone()), quota: quota.and_one(), latest: self }
        } else if let Some(earlier) = earlier {
            Record { latest: self, ..earlier }
        } else {
            return;
        };
        cx.put_until(&key, &record, Some(cx.now + KEPT));
    }

    /// The first refusal beyond the quota leaves one entry that says so.
    fn take_common_quota(&self, cx: &Context) -> bool {
        let key = format!("refusal-ration {}", self.sender_kind as u8);
        let limit = self.sender_kind.reports_an_hour();
        let quota = cx.get::<Quota>(&key).unwrap_or_default().at(cx.now);
        if quota.used <= limit {
            cx.put_until(&key, &quota.and_one(), Some(quota.since + HOUR));
        }
        if quota.used == limit {
            let kind = self.sender_kind.name();
            let cause = format!("more than {limit} alerts of {kind} are refused in an hour; the rest are only counted");
            cx.log(Level::Warning, format_args!("{cause}"));
            audit::record_refusal(cx, cx.now, (self.service, "", &self.sender), cause);
        }
        quota.used < limit
    }

    fn report(&self, cx: &Context) {
        let Self { service, sender, status, cause, .. } = self;
        let target = self.target.as_deref().unwrap_or("an unread target");
        cx.log(Level::Warning, format_args!("{service} alert by {sender} for {target} refused with {status}: {cause}"));
        let about = (*service, self.target.as_deref().unwrap_or_default(), sender.as_str());
        audit::record_refusal(cx, self.time, about, format!("{status}: {cause}"));
        notices::give(cx, &Notice::Refused(self.clone()));
    }
}

/// Newest first. Where there are too many, users' are the last to be left out.
pub(crate) fn latest(cx: &Context, limit: usize) -> Vec<Refusal> {
    let mut all: Vec<_> = cx.scan::<Record>(PREFIX).into_iter().map(|record| record.latest).collect();
    all.sort_by_key(|refusal| (refusal.sender_kind as u8, u64::MAX - refusal.time));
    all.truncate(limit);
    all.sort_by_key(|refusal| u64::MAX - refusal.time);
    all
}
