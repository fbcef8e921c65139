//! Reads text with commas, semicolons, tabs or bars between its cells.

use anyhow::{Result, bail, ensure};

use crate::Options;
use crate::headings::{self, SEARCHED_ROWS};
use crate::report::{Place, Report};
use crate::sheet::{Cell, Row, Sheet};

pub(crate) fn read(bytes: &[u8], options: &Options, report: &mut Report) -> Result<Sheet> {
    let text = mcx_syntax::text::decode(bytes, options.encoding.as_deref())?.replace("\r\n", "\n").replace('\r', "\n");
    let start: String = text.trim_start().chars().take(15).flat_map(char::to_lowercase).collect();
    let is_markup = ["<?xml", "<html", "<!doctype", "<table", "%pdf", "{\\rtf"].iter().any(|it| start.starts_with(it));
    ensure!(!is_markup, "it is neither CSV nor a workbook; open it in a spreadsheet, and save it as XLSX or CSV");
    if options.encoding.is_none() && mcx_syntax::text::is_guessed(bytes) {
        let advice = "if it is in another code page, import it again with --encoding";
        report.warn(Place::default(), format!("it is not UTF-8, and is read as Windows-1252; {advice}"));
    }
    // The right delimiter is the one that makes the most sense of the headings. A `sep=` line is only a title.
    let merit = |delimiter: &u8| {
        let top: Vec<_> = rows(&text, *delimiter).take(SEARCHED_ROWS).collect();
        match headings::find(&top, options) {
            Some(index) => (headings::meanings(&top[index], options).len(), top[index].length),
            None => (0, top.iter().map(|row| row.length).max().flatten()),
        }
    };
    let delimiter = [b'|', b'\t', b';', b','].into_iter().max_by_key(merit).unwrap_or(b',');
    let (text, unclosed) = tidy_quotes(&text, delimiter.into());
    let rows: Vec<_> = rows(&text, delimiter).collect();
    if let Some(row) = rows.last().filter(|_| unclosed.is_some_and(|start| text[start..].trim_end().contains('\n'))) {
        bail!("row {}: a closing quote is missing, so the rest of the file is one cell", row.number);
    }
    Ok(Sheet { rows, ..Sheet::default() })
}

/// Drops the spaces that people type before an opening quote, and gives the offset of one that is never closed.
fn tidy_quotes(text: &str, delimiter: char) -> (String, Option<usize>) {
    let mut out = String::with_capacity(text.len());
    let mut open = None;
    let mut blank_since = Some(0);
    let mut has_just_closed = false;
    for character in text.chars() {
        let is_quote = character == '"';
        let was_open = open.is_some();
        if was_open {
            open = open.filter(|_| !is_quote);
        } else if is_quote && (has_just_closed || blank_since.is_some()) {
            out.truncate(blank_since.take().unwrap_or(out.len()));
            open = Some(out.len());
        } else if character == delimiter || character == '\n' {
            blank_since = Some(out.len() + 1);
        } else if character != ' ' {
            blank_since = None;
        }
        has_just_closed = was_open && is_quote;
        out.push(character);
    }
    (out, open)
}

fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = Row> {
    let reader =
        csv::ReaderBuilder::new().delimiter(delimiter).has_headers(false).flexible(true).from_reader(text.as_bytes());
    let lines = mcx_syntax::text::Lines::new(text);
    let mut folded = 0;
    let rows = reader.into_records().flatten().map(move |record| {
        // A record's position is before the blank lines that the reader skipped.
        let start = record.position().map_or(0, |position| position.byte() as usize);
        let blank_lines = text.as_bytes().iter().skip(start).take_while(|byte| **byte == b'\n').count();
        let number = lines.at(start + blank_lines) - folded;
        folded += record.as_slice().matches('\n').count() as u32;
        let cells = record.iter().enumerate().filter_map(|(column, text)| Some((column, Cell::new(text)?)));
        Row { number, cells: cells.collect(), length: Some(record.len()) }
    });
    rows.filter(|row| !row.cells.is_empty())
}
