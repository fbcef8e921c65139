//! `mcx audit`.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};
use clap::Args;
use mcx_operator::{json, parse_time};

use crate::site;

const COLUMNS: [&str; 10] =
    ["time", "event", "service", "target", "originator", "user", "operator", "reason", "cause", "criteria"];

/// Without `--details`.
const PLAIN_COLUMNS: usize = 6;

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
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<u64>,
    /// Until before this date or time
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    until: Option<u64>,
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
        for (index, object) in entries.iter().map(json::audit_entry).enumerate() {
            write!(out, "{}\n  {object}", if index == 0 { "" } else { "," })?;
        }
        writeln!(out, "\n]")?;
        return Ok(out.flush()?);
    }
    let mut writer = csv::Writer::from_writer(out);
    let width = if arguments.details { COLUMNS.len() } else { PLAIN_COLUMNS };
    writer.write_record(&COLUMNS[..width])?;
    for entry in entries.iter().map(json::audit_entry) {
        writer
            .write_record(COLUMNS[..width].iter().map(|column| as_text(entry[column].as_str().unwrap_or_default())))?;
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
