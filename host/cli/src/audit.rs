//! `mcx audit`.

use std::io::Write;
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use clap::Args;
use mcx_host::control_room::AuditEntry;
use serde_json::Value;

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
    /// From this date or time in UTC (2026-01-31, 2026-01-31T14:00:00Z), or this long ago (2h, 7d)
    #[arg(long, value_name = "TIME", value_parser = instant)]
    since: Option<u64>,
    /// Until before this date or time
    #[arg(long, value_name = "TIME", value_parser = instant)]
    until: Option<u64>,
}

pub(crate) fn instant(text: &str) -> Result<u64> {
    let time =
        humantime::parse_rfc3339_weak(text).or_else(|_| humantime::parse_rfc3339_weak(&format!("{text} 00:00:00")));
    let time = time.ok().or_else(|| SystemTime::now().checked_sub(humantime::parse_duration(text).ok()?));
    let since_epoch = time.context("it is not a date, a time or a duration")?.duration_since(UNIX_EPOCH);
    Ok(since_epoch.unwrap_or_default().as_millis().try_into()?)
}

/// A spreadsheet would run a cell that begins like a formula. Where it splits at semicolons, one may begin after each.
fn as_text(cell: &str) -> String {
    let guard = |piece: &str| {
        let is_formula = piece.trim_start().starts_with(['=', '+', '-', '@']) || piece.starts_with(['\t', '\r']);
        format!("{}{piece}", if is_formula { "'" } else { "" })
    };
    cell.split(';').map(guard).collect::<Vec<_>>().join(";")
}

pub(crate) fn run(config: &Path, arguments: &Arguments) -> Result<()> {
    let entries = site::open(config)?.full_audit(arguments.since.unwrap_or(0), arguments.until.unwrap_or(u64::MAX));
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
    #[test]
    fn no_cell_is_a_formula() {
        for (cell, text) in
            [("=1+1", "'=1+1"), (" @x", "' @x"), ("sip:a;=1+1;-2@h", "sip:a;'=1+1;'-2@h"), ("tel:+1", "tel:+1")]
        {
            assert_eq!(super::as_text(cell), text);
        }
    }
}
