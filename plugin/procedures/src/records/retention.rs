//! Applies a shorter `policy.audit-retention-days` to the entries that are stored already.
//!
//! Each record expires by the retention under which it was written. So a timer walks back through the trail, a few
//! spans of time at a step, and deletes each record or writes it again with its new expiry.

use serde::{Deserialize, Serialize};

use super::audit::{self, TIME_DIGITS};
use crate::event::{Context, Instant};
use crate::site::settings::Policy;

/// The key of the record, and of its timer.
pub(crate) const KIND: &str = "retention";
/// A scan cannot be cut short, so where records are to be expected a span is at most 10^6 ms, or 17 minutes.
const LONGEST_SPAN_DIGITS: u32 = 6;
const SCANS_AT_ONCE: usize = 64;
const RECORDS_AT_ONCE: usize = 500;

/// There is none while the retention is the default, and all records have it.
#[derive(Serialize, Deserialize)]
struct Retention {
    /// What the latest change of the site found.
    days: u64,
    walk: Option<Walk>,
}

#[derive(Serialize, Deserialize)]
struct Walk {
    /// The records before this time have yet to be seen. It is a multiple of 10^`digits`.
    end: Instant,
    /// The next span is the 10^`digits` milliseconds before `end`.
    digits: u32,
    /// The earlier retention kept nothing from before this time.
    oldest: Instant,
}

impl Retention {
    fn save(&self, cx: &Context) {
        if self.walk.is_none() && self.days == Policy::default().audit_days {
            cx.delete(KIND);
        } else {
            cx.put(KIND, self);
        }
        if self.walk.is_some() {
            cx.set_timer(KIND, Some(cx.now));
        }
    }
}

/// After a change of the site.
pub(crate) fn review(cx: &Context) {
    let days = cx.site.settings.policy.audit_days;
    let stored = cx.get::<Retention>(KIND);
    // Without the record, nothing says under which retention the trail was written.
    let may_be_shorter = stored.as_ref().is_none_or(|stored| days < stored.days);
    let Retention { days: earlier, mut walk } =
        stored.unwrap_or(Retention { days: Policy::default().audit_days, walk: None });
    if days == earlier {
        return;
    }
    if may_be_shorter {
        let oldest = cx.now.saturating_sub(audit::milliseconds(earlier));
        let oldest = walk.map_or(oldest, |unfinished| unfinished.oldest.min(oldest));
        // It starts a span ahead, since another node's clock may be.
        let span = 10_u64.pow(LONGEST_SPAN_DIGITS);
        walk = Some(Walk { end: (cx.now + span).next_multiple_of(span), digits: LONGEST_SPAN_DIGITS, oldest });
    }
    Retention { days, walk }.save(cx);
}

pub(crate) fn on_timer(cx: &Context) {
    let Some(mut retention) = cx.get::<Retention>(KIND) else { return };
    if let Some(walk) = &mut retention.walk {
        walk.step(cx);
    }
    retention.walk = retention.walk.filter(|walk| walk.end > 0);
    retention.save(cx);
}

impl Walk {
    fn step(&mut self, cx: &Context) {
        let mut count = 0;
        for _ in 0..SCANS_AT_ONCE {
            let start = self.end - 10_u64.pow(self.digits);
            let records = audit::scan_span(cx, start, self.digits);
            if records.len() > RECORDS_AT_ONCE && self.digits > 0 {
                self.digits -= 1;
                return;
            }
            for (key, bytes) in &records {
                match audit::expiry(cx, key) {
                    Some(expiry) => cx.host.put(key, bytes, Some(expiry)),
                    None => cx.delete(key),
                }
            }
            self.end = start;
            count += records.len();
            let longest = if self.end > self.oldest { LONGEST_SPAN_DIGITS } else { TIME_DIGITS };
            if self.digits < longest && self.end.is_multiple_of(10_u64.pow(self.digits + 1)) {
                self.digits += 1;
            }
            if self.end == 0 || count >= RECORDS_AT_ONCE {
                return;
            }
        }
    }
}
