//! `mcx audit`.

use std::io::Write;
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use clap::Args;
use mcx_host::control_room::AuditEntry;
use serde_json::Value;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use crate::site;

const COLUMNS: [&str; 10] =
    ["time", "event", "service", "target", "originator", "user", "operator", "reason", "cause", "criteria"];

/// Scripts that were written for the first release read these, and no more.
const PLAIN_COLUMNS: usize = 6;

fn cells(entry: AuditEntry) -> [Option<String>; COLUMNS.len()] {
    let AuditEntry { time, event, service, target, originator, user, operator, reason, cause, criteria } = entry;
    let time = mcx_host::json::time(time);
    [
        Some(time),
        Some(event),
        Some(service),
        Some(target),
        Some(originator),
        Some(user),
        operator,
        reason,
        cause,
        criteria,
    ]
}

pub(crate) fn entry_json(entry: AuditEntry) -> Value {
    COLUMNS.into_iter().zip(cells(entry)).collect()
}

#[derive(Args)]
pub(crate) struct Arguments {
    /// Print a JSON array
    #[arg(long, conflicts_with = "csv")]
    json: bool,
    /// Print CSV, which is the default
    #[arg(long)]
    csv: bool,
    /// Add the columns operator, reason, cause and criteria to the CSV; JSON always has them
    #[arg(long)]
    details: bool,
    /// From this date or time (2026-01-31, 2026-01-31T14:00:00+01:00; with no offset, UTC), or this long ago (2h, 7d)
    #[arg(long, value_name = "TIME", value_parser = instant)]
    since: Option<u64>,
    /// Until before this date or time
    #[arg(long, value_name = "TIME", value_parser = instant)]
    until: Option<u64>,
}

/// Milliseconds since the Unix epoch. A time with no offset, or a date alone, is in UTC.
pub(crate) fn instant(text: &str) -> Result<u64> {
    let text = text.trim();
    let stated =
        ["", "Z", "T00:00:00Z"].iter().find_map(|rest| OffsetDateTime::parse(&format!("{text}{rest}"), &Rfc3339).ok());
    let ago = || SystemTime::now().checked_sub(humantime::parse_duration(text).ok()?);
    let time = stated.map(SystemTime::from).or_else(ago);
    let time = time.context("it is not a date, a time such as 2026-01-31T14:00:00+01:00, or a duration such as 2h")?;
    Ok(time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis().try_into()?)
}

/// A spreadsheet would run a cell that begins like a formula. One that splits at another separator than ours does not
/// see our quotes, so a cell may begin after any separator or line end, and after any quotes that follow it.
fn as_text(cell: &str) -> String {
    const SEPARATORS: [char; 10] = [',', ';', '\t', '\n', '\r', '\u{b}', '\u{c}', '\u{85}', '\u{2028}', '\u{2029}'];
    const FORMULA_STARTS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];
    let is_skipped = |c: char| c.is_whitespace() || c.is_control() || c == '"' || c == '\u{feff}';
    let mut text = String::with_capacity(cell.len());
    for piece in cell.split_inclusive(SEPARATORS) {
        if piece.trim_start_matches(is_skipped).starts_with(FORMULA_STARTS) || piece.starts_with(['\t', '\r']) {
            text.push('\'');
        }
        text.push_str(piece);
    }
    text
}

pub(crate) fn run(config: &Path, arguments: &Arguments) -> Result<()> {
    let entries = site::open(config)?.audit(arguments.since.unwrap_or(0), arguments.until.unwrap_or(u64::MAX));
    let entries =
        entries.context("cannot read the audit trail; if it is long, ask for a part with --since and --until")?;
    let mut out = std::io::BufWriter::new(std::io::stdout());
    if arguments.json {
        write!(out, "[")?;
        for (index, object) in entries.into_iter().map(entry_json).enumerate() {
            write!(out, "{}\n  {object}", if index == 0 { "" } else { "," })?;
        }
        writeln!(out, "\n]")?;
        return Ok(out.flush()?);
    }
    let mut writer = csv::Writer::from_writer(out);
    let width = if arguments.details { COLUMNS.len() } else { PLAIN_COLUMNS };
    writer.write_record(&COLUMNS[..width])?;
    for row in entries.into_iter().map(cells) {
        writer.write_record(&row.map(|cell| as_text(&cell.unwrap_or_default()))[..width])?;
    }
    Ok(writer.flush()?)
}

#[cfg(test)]
mod tests {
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
            assert_eq!(super::instant(text).unwrap(), milliseconds, "{text}");
        }
    }

    #[test]
    fn no_cell_is_a_formula() {
        for (cell, text) in
            [("=1+1", "'=1+1"), (" @x", "' @x"), ("sip:a;=1+1;-2@h", "sip:a;'=1+1;'-2@h"), ("tel:+1", "tel:+1")]
        {
            assert_eq!(super::as_text(cell), text);
        }
    }
}
