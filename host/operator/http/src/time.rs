//! Reads the times in flags, queries and bodies.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

/// Milliseconds since the Unix epoch. A time with no offset, or a date alone, is in UTC. A duration is that long ago.
pub fn parse_time(text: &str) -> Result<u64> {
    let text = text.trim();
    let stated =
        ["", "Z", "T00:00:00Z"].iter().find_map(|rest| OffsetDateTime::parse(&format!("{text}{rest}"), &Rfc3339).ok());
    let ago = || SystemTime::now().checked_sub(humantime::parse_duration(text).ok()?);
    let time = stated.map(SystemTime::from).or_else(ago);
    let time = time.context("it is not a date, a time such as 2026-01-31T14:00:00+01:00, or a duration such as 2h")?;
    Ok(time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis().try_into()?)
}

/// The examples of RFC 3339, 5.8, and the shorter forms.
#[test]
fn a_time_is_read_with_its_offset() {
    for (text, milliseconds) in [
        ("1985-04-12T23:20:50.52Z", 482_196_050_520),
        ("1996-12-19T16:39:57-08:00", 851_042_397_000),
        ("1990-12-31T15:59:60-08:00", 662_687_999_999),
        ("1937-01-01T12:00:27.87+00:20", 0),
        ("1996-12-20 01:39:57+01:00", 851_042_397_000),
        ("1996-12-20 00:39:57", 851_042_397_000),
        ("1996-12-20", 851_040_000_000),
    ] {
        assert_eq!(parse_time(text).unwrap(), milliseconds, "{text}");
    }
}
