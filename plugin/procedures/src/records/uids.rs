//! Which user a UID stands for (TS 33.180, F.2.1). An upload that hides its sender gives nothing else.
//!
//! A UID changes with each key period. The table is filled ahead of time, a step at a time, so that no event of a large
//! site takes long.

use mcx_protection::kms::{Certificate, Uid};
use serde::{Deserialize, Serialize};

use crate::event::{Context, SECOND};
use crate::site::protection::USER_BUCKETS;

/// The key of the table's progress, and of its timer.
pub(crate) const KIND: &str = "uids";
const USERS_AT_ONCE: usize = 1000;
const DAY_SECONDS: u64 = 86_400;
/// For each KMS: the last key period, this one and the next.
const MAX_PERIODS: usize = 3;

#[derive(Default, Serialize, Deserialize)]
struct Progress {
    /// Each a KMS, and the number of a key period.
    periods: Vec<(String, u64)>,
    next_bucket: u8,
}

/// The table does not yet have everyone.
pub(crate) struct Unfinished;

fn key(uid: &Uid) -> String {
    format!("uid {:032x}", uid.iter().take(16).fold(0_u128, |number, octet| number << 8 | u128::from(*octet)))
}

/// The periods that we have keys for, and in which an upload may be made before the day after tomorrow.
fn wanted(cx: &Context) -> Vec<(String, u64)> {
    let now = cx.now / SECOND;
    let skew = cx.site.protection().policy.skew_seconds;
    let mut periods: Vec<_> = cx.site.own_keys().map(|(kms, own)| (kms, own.keys.period)).collect();
    periods.retain(|(kms, period)| {
        let span = kms.span(*period, now);
        span.end.saturating_add(skew) > now && span.start < now + 2 * DAY_SECONDS
    });
    let mut periods: Vec<_> = periods.into_iter().map(|(kms, period)| (kms.uri.clone(), period)).collect();
    periods.sort();
    periods.dedup();
    periods
        .chunk_by(|one, other| one.0 == other.0)
        .flat_map(|of_kms| of_kms.iter().take(MAX_PERIODS))
        .cloned()
        .collect()
}

/// The users or the keys may be others.
pub(crate) fn restart(cx: &Context) {
    if cx.site.own_keys().next().is_some() {
        step(cx, Progress { periods: wanted(cx), next_bucket: 0 });
    } else if cx.host.get(KIND).is_some() {
        cx.delete(KIND);
        cx.set_timer(KIND, None);
    }
}

/// Gives whether a day has passed, and a new round begun.
pub(crate) fn on_timer(cx: &Context) -> bool {
    let unfinished = cx.get::<Progress>(KIND).filter(|progress| progress.next_bucket < USER_BUCKETS);
    let Some(progress) = unfinished else {
        restart(cx);
        return true;
    };
    step(cx, progress);
    false
}

/// Whether the table is now whole.
fn step(cx: &Context, mut progress: Progress) -> bool {
    let protection = cx.site.protection();
    let mut users = Vec::new();
    while progress.next_bucket < USER_BUCKETS && users.len() < USERS_AT_ONCE {
        users.extend(cx.site.users_in(progress.next_bucket));
        progress.next_bucket += 1;
    }
    for (uri, period) in &progress.periods {
        let Some(kms) = protection.certificates.iter().find(|kms| kms.uri == *uri) else { continue };
        let end = kms.span(*period, cx.now / SECOND).end.saturating_add(protection.policy.skew_seconds + DAY_SECONDS);
        let expires = end.min(cx.now / SECOND + u64::from(u32::MAX)) * SECOND;
        let keys: Vec<_> = users.iter().map(|user| key(&kms.uid(user, *period))).collect();
        for ((key, user), _) in keys.iter().zip(&users).zip(cx.host.get_many(&keys)).filter(|(_, kept)| kept.is_none())
        {
            cx.put_until(key, user, Some(expires));
        }
    }
    let is_whole = progress.next_bucket == USER_BUCKETS;
    cx.set_timer(KIND, Some(if is_whole { cx.after_seconds(DAY_SECONDS) } else { cx.now }));
    cx.put(KIND, &progress);
    is_whole
}

/// The user's ID, as their profile spells it.
pub(crate) fn user(cx: &Context, kms: &Certificate, period: u64, uid: &Uid) -> Result<Option<String>, Unfinished> {
    let find = || cx.get::<String>(&key(uid)).filter(|user| kms.uid(user, period) == *uid);
    if let Some(user) = find() {
        return Ok(Some(user));
    }
    let own = (kms.uri.clone(), period);
    let is_whole = match cx.get::<Progress>(KIND).filter(|progress| progress.periods.contains(&own)) {
        Some(progress) => progress.next_bucket == USER_BUCKETS || step(cx, progress),
        None => {
            let others = wanted(cx).into_iter().filter(|other| *other != own);
            step(cx, Progress { periods: others.chain([own.clone()]).collect(), next_bucket: 0 })
        }
    };
    match find() {
        None if !is_whole => Err(Unfinished),
        found => Ok(found),
    }
}
