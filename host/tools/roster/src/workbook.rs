//! Reads XLSX, XLSB, XLS and ODS workbooks, with each cell as the spreadsheet shows it.

use std::collections::BTreeMap;
use std::io::{Cursor, Read};
use std::panic::{self, UnwindSafe};
use std::sync::Once;

use anyhow::{Result, anyhow, bail, ensure};
use calamine::{Data, Dimensions, Ods, Range, Reader, SheetType, SheetVisible, Xls, Xlsb, Xlsx, XlsxError};
use zip::ZipArchive;

use crate::sheet::{Cell, FAILED_FORMULA, Row, Sheet};

const ZIP: &[u8] = b"PK\x03\x04";
const COMPOUND_FILE: &[u8] = b"\xD0\xCF\x11\xE0";
const MAX_UNPACKED_BYTES: u64 = 1 << 30;
/// A few bytes can declare a merged range of any size.
const MAX_REPEATED_CELLS: usize = 5_000_000;
/// A spreadsheet keeps 15 digits of a number, and makes the rest zeros.
const FIRST_ROUNDED_NUMBER: f64 = 1e15;

/// By row and column, both from 0.
type Cells = BTreeMap<(u32, u32), Cell>;
type Source<'a> = Cursor<&'a [u8]>;

pub(crate) fn is_workbook(bytes: &[u8]) -> bool {
    bytes.starts_with(ZIP) || bytes.starts_with(COMPOUND_FILE)
}

pub(crate) fn read(bytes: &[u8]) -> Result<Vec<Sheet>> {
    let sheets = without_panic(|| sheets(bytes)).unwrap_or_else(|| Err(anyhow!("it is damaged")));
    let advice = "open it in a spreadsheet, and save it as CSV, or as XLSX with no password";
    sheets.map_err(|error| anyhow!("the workbook cannot be read ({error}); {advice}"))
}

/// The library trusts some of a file's lengths, and panics if they are wrong. That is bad input, so it is not printed.
fn without_panic<T>(work: impl FnOnce() -> T + UnwindSafe) -> Option<T> {
    thread_local!(static IS_READING: std::cell::Cell<bool> = const { std::cell::Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !IS_READING.get() {
                usual(panic);
            }
        }));
    });
    IS_READING.set(true);
    let result = panic::catch_unwind(work);
    IS_READING.set(false);
    result.ok()
}

fn sheets(bytes: &[u8]) -> Result<Vec<Sheet>> {
    let source = Cursor::new(bytes);
    if bytes.starts_with(COMPOUND_FILE) {
        // An XLSX with a password is wrapped in the older format.
        ensure!(!matches!(Xlsx::new(source.clone()), Err(XlsxError::Password)), "it has a password");
        return each_sheet(Xls::new(source)?, |book, name| {
            Ok((cells(&book.worksheet_range(name)?), book.merge_cells_by_sheet_name(name)?))
        });
    }
    let mut archive = ZipArchive::new(source.clone())?;
    verify(&mut archive)?;
    if archive.index_for_name("content.xml").is_some() {
        let mut merges = crate::ods::merged_ranges(archive.by_name("content.xml")?)?.into_iter();
        each_sheet(Ods::new(source)?, |book, name| {
            Ok((cells(&book.worksheet_range(name)?), merges.next().unwrap_or_default()))
        })
    } else if archive.index_for_name("xl/workbook.bin").is_some() {
        each_sheet(Xlsb::new(source)?, |book, name| {
            Ok((cells(&book.worksheet_range(name)?), book.merge_cells_by_sheet_name(name)?))
        })
    } else {
        each_sheet(Xlsx::new(source)?, |book, name| {
            Ok((xlsx_cells(book, name)?, book.merge_cells_by_sheet_name(name)?))
        })
    }
}

/// The library stops before a part's end, where its checksum is tested, so it would take a damaged digit for sound.
fn verify(archive: &mut ZipArchive<Source>) -> Result<()> {
    let mut room = MAX_UNPACKED_BYTES;
    for index in 0..archive.len() {
        room -= std::io::copy(&mut archive.by_index(index)?.take(room), &mut std::io::sink())?;
        ensure!(room > 0, "it unpacks to more than the limit of {MAX_UNPACKED_BYTES} bytes");
    }
    Ok(())
}

fn each_sheet<'a, Book: Reader<Source<'a>>>(
    mut book: Book,
    mut content: impl FnMut(&mut Book, &str) -> Result<(Cells, Vec<Dimensions>)>,
) -> Result<Vec<Sheet>> {
    let listed = book.sheets_metadata().to_vec();
    let worksheets = listed.into_iter().filter(|sheet| sheet.typ == SheetType::WorkSheet).map(|listed| {
        let (cells, merges) = content(&mut book, &listed.name)?;
        let is_hidden = listed.visible != SheetVisible::Visible;
        Ok(Sheet { name: Some(listed.name), is_hidden, ..arrange(cells, &merges)? })
    });
    worksheets.collect()
}

fn cells(range: &Range<Data>) -> Cells {
    let (top, left) = range.start().unwrap_or_default();
    let place = |(row, column, value)| Some(((top + row as u32, left + column as u32), cell(value)?));
    range.used_cells().filter_map(place).collect()
}

/// Cell by cell, since one stray cell far away would make a whole range huge.
fn xlsx_cells(book: &mut Xlsx<Source>, name: &str) -> Result<Cells> {
    let mut cells = Cells::new();
    let mut reader = book.worksheet_cells_reader(name)?;
    while let Some(found) = reader.next_cell_with_formula_metadata()? {
        let value = Data::from(found.value);
        let shown = if value == Data::Empty && found.formula.is_some() {
            flawed("=…", "is a formula with no saved result; open the workbook in a spreadsheet, and save it again")
        } else {
            cell(&value)
        };
        cells.extend(shown.map(|cell| (found.pos, cell)));
    }
    drop(reader);
    let mut reader = book.worksheet_cells_reader(name)?;
    while let Some((found, style)) = reader.next_cell_with_style_id()? {
        let (Some(cell), Some(style)) = (cells.get_mut(&found.get_position()), reader.styles().get(style)) else {
            continue;
        };
        cell.is_struck_out = style.font.as_ref().is_some_and(|font| font.strikethrough);
        if let (calamine::DataRef::Float(_) | calamine::DataRef::Int(_), Some(format)) =
            (found.get_value(), &style.number_format)
        {
            cell.text = formatted(&cell.text, &format.format_code);
        }
    }
    Ok(cells)
}

/// People get back a lost plus or lost zeros with a format such as `+0` or `00000 000000`.
fn formatted(digits: &str, format: &str) -> String {
    let pattern = format.split(';').next().unwrap_or_default().replace(['\\', '"', ' ', '-', '(', ')'], "");
    let (plus, places) = pattern.strip_prefix('+').map_or(("", pattern.as_str()), |places| ("+", places));
    // In `+44 0000 000000` the country code is part of the format.
    let (code, places) = places.split_at(places.find(['0', '#']).unwrap_or(places.len()));
    let is_plain = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    if places.is_empty() || places.contains(|c| c != '0' && c != '#') || !is_plain(code) || !is_plain(digits) {
        return digits.to_owned();
    }
    let width = places.trim_start_matches('#').len().min(20);
    format!("{plus}{code}{digits:0>width$}")
}

fn flawed(text: &str, flaw: &'static str) -> Option<Cell> {
    Some(Cell { flaw: Some(flaw), ..Cell::new(text)? })
}

fn cell(value: &Data) -> Option<Cell> {
    let date = "is a date or a time; format the column as text, and type the value again";
    match value {
        Data::Float(number) if number.abs() >= FIRST_ROUNDED_NUMBER => {
            Cell::new(&format!("{number:E}").replace('E', "E+"))
        }
        Data::DateTime(time) if (0.0..3e6).contains(&time.as_f64()) => {
            let (year, month, day, ..) = time.to_ymd_hms_milli();
            flawed(&format!("{year}-{month:02}-{day:02}"), date)
        }
        Data::DateTime(_) | Data::DateTimeIso(_) | Data::DurationIso(_) => flawed(&value.to_string(), date),
        Data::Error(_) => flawed(&value.to_string(), FAILED_FORMULA),
        _ => Cell::new(&value.to_string()),
    }
}

/// Gives every row of a merged range the range's value.
fn arrange(cells: Cells, merges: &[Dimensions]) -> Result<Sheet> {
    let mut sheet = Sheet::default();
    let mut rows = BTreeMap::<u32, Row>::new();
    for ((row, column), cell) in cells {
        let empty = || Row { number: row.saturating_add(1), ..Row::default() };
        rows.entry(row).or_insert_with(empty).cells.insert(column as usize, cell);
    }
    let mut room = MAX_REPEATED_CELLS;
    for &Dimensions { start: (top, left), end: (bottom, right) } in merges {
        let column = left as usize;
        let Some(first) = rows.get_mut(&top).and_then(|row| row.cells.get_mut(&column)) else { continue };
        first.extra_width = right.saturating_sub(left) as usize;
        let repeated = first.repeated();
        if bottom > top {
            sheet.merges.insert((column, top + 1));
            for (_, row) in rows.range_mut(top + 1..=bottom) {
                row.cells.insert(column, repeated.clone());
                let Some(left) = room.checked_sub(1) else {
                    bail!("it merges more than the limit of {MAX_REPEATED_CELLS} cells");
                };
                room = left;
            }
        }
    }
    Ok(Sheet { rows: rows.into_values().collect(), ..sheet })
}
