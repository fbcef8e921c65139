//! Limits the pairings that one instance does, each of which costs as much as some hundred other requests.
//!
//! The count guards this instance's own time, and so is kept with it. To lose it only forgives.

use std::rc::Rc;

use mcx_syntax::Uri;

use crate::counter::Counter;
use crate::event::{Context, SECOND};
use crate::sip::response::{Refusable, Response};

/// The site's rate may be drawn on this far ahead, as when a shift signs in.
const BURST_SECONDS: u64 = 10;
/// One user may upload for each of their clients at once, and then this often. Others keep their share.
const USERS_BURST: u64 = crate::records::bindings::MAX_CLIENTS as u64;
const USERS_INTERVAL_SECONDS: u64 = 2;
const MICROSECONDS: u64 = 1_000_000;

/// Each allowance is the time at which all that it has granted is paid off.
pub(super) fn admit(cx: &Context, user: &Uri) -> Refusable<()> {
    let memo = cx.site.derived();
    let now = cx.now * (MICROSECONDS / SECOND);
    let rate = cx.site.protection().policy.uploads_per_second;
    let allowances = [
        ("uploads".to_owned(), MICROSECONDS / rate, BURST_SECONDS),
        (format!("uploads {user}"), USERS_INTERVAL_SECONDS * MICROSECONDS, USERS_BURST * USERS_INTERVAL_SECONDS),
    ];
    let mut granted = Vec::new();
    for (key, cost, credit_seconds) in allowances {
        let credit = credit_seconds * MICROSECONDS;
        // The clock may have been set back.
        let paid_off =
            memo.get(&key).and_then(|kept| kept.downcast::<u64>().ok()).map_or(now, |it| *it).clamp(now, now + credit);
        if paid_off + cost > now + credit {
            cx.count(Counter::RequestsShed, 1);
            // Spread out, so that those who were refused together do not come back together.
            let seconds = USERS_INTERVAL_SECONDS + cx.host.random() % BURST_SECONDS;
            return Err(
                Response::refusal(500, "too many keys are being uploaded").header("Retry-After", seconds.to_string())
            );
        }
        granted.push((key, paid_off + cost));
    }
    for (key, paid_off) in granted {
        memo.take(&key);
        memo.insert(&key, Rc::new(paid_off), 1);
    }
    Ok(())
}
