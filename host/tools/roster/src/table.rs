//! Chooses the sheets to read, and finds the table of people in each.

use anyhow::{Context, Result, bail, ensure};

use crate::layout::Layout;
use crate::report::{Place, Report};
use crate::sheet::{Row, Sheet};
use crate::{Column, Options, delimited, headings, merged, rows, values, workbook};

pub(crate) struct Table {
    /// Its sheet, if others are read too.
    sheet: Option<String>,
    pub(crate) layout: Layout,
    /// Only those that stand for people.
    pub(crate) rows: Vec<Row>,
}

pub(crate) fn all(bytes: &[u8], options: &Options, report: &mut Report) -> Result<Vec<Table>> {
    let sheets = if workbook::is_workbook(bytes) {
        choose(workbook::read(bytes)?, options, report)?
    } else {
        ensure!(options.sheets.is_empty(), "it is text, and has no sheets; leave out --sheet");
        vec![delimited::read(bytes, options, report)?]
    };
    let is_alone = sheets.len() == 1;
    let tables = sheets.into_iter().map(|sheet| Table::find(sheet, is_alone, options, report));
    let tables = tables.collect::<Result<Vec<_>>>()?;
    for named in options.columns.iter().map(|assigned| &assigned.heading) {
        let mut all = tables.iter().flat_map(|table| table.layout.0.values());
        ensure!(all.any(|it| headings::is_same(named, &it.text)), "--column names {named:?}, which is no heading");
    }
    Ok(tables)
}

fn names<'a>(sheets: impl IntoIterator<Item = &'a Sheet>) -> String {
    let names = sheets.into_iter().filter_map(|sheet| sheet.name.as_ref());
    names.map(|name| format!("{name:?}")).collect::<Vec<_>>().join(", ")
}

fn choose(mut sheets: Vec<Sheet>, options: &Options, report: &mut Report) -> Result<Vec<Sheet>> {
    let is_named = |sheet: &Sheet, named: &str| {
        sheet.name.as_ref().is_some_and(|name| name.trim().to_lowercase() == named.trim().to_lowercase())
    };
    if let Some(named) = options.sheets.iter().find(|named| !sheets.iter().any(|sheet| is_named(sheet, named))) {
        bail!("it has no sheet {named:?}; its sheets are {}", names(&sheets));
    }
    if !options.sheets.is_empty() {
        sheets.retain(|sheet| options.sheets.iter().any(|named| is_named(sheet, named)));
        return Ok(sheets);
    }
    sheets.retain(|sheet| !sheet.rows.is_empty());
    ensure!(!sheets.is_empty(), "the workbook is empty");
    let is_roster =
        |sheet: &Sheet| headings::find(&sheet.rows, options).is_some_and(|index| index + 1 < sheet.rows.len());
    let (mut chosen, mut others): (Vec<_>, Vec<_>) = sheets.into_iter().partition(|it| !it.is_hidden && is_roster(it));
    ensure!(
        chosen.len() < 2,
        "the sheets {} each look like a roster; name the one to read with --sheet, or give --sheet for each",
        names(&chosen)
    );
    if chosen.is_empty() {
        if let Some(hidden) = others.iter().find(|sheet| is_roster(sheet)) {
            bail!("only the hidden sheet {} looks like a roster; name it with --sheet to read it", names([hidden]));
        }
        // Reading the likeliest gives the fault that says what it lacks.
        let longest = (0..others.len()).max_by_key(|index| (!others[*index].is_hidden, others[*index].rows.len()));
        chosen.extend(longest.map(|index| others.remove(index)));
    }
    for other in &others {
        let why = if other.is_hidden { "it is hidden" } else { "it lists no users" };
        report.warn(Place::default(), format!("sheet {} is ignored, since {why}", names([other])));
    }
    Ok(chosen)
}

impl Table {
    pub(crate) fn place(&self, row: u32) -> Place<'_> {
        Place { sheet: self.sheet.as_deref(), row }
    }

    fn find(mut sheet: Sheet, is_alone: bool, options: &Options, report: &mut Report) -> Result<Self> {
        let index = headings::find(&sheet.rows, options).with_context(|| no_headings(&sheet))?;
        let mut body = sheet.rows.split_off(index + 1);
        let mut top = sheet.rows.swap_remove(index);
        if body.first().is_some_and(|below| is_second_tier(&top, below, options)) {
            let below = body.remove(0);
            top = Row { number: below.number, cells: top.cells.into_iter().chain(below.cells).collect(), ..top };
        }
        let name = sheet.name.filter(|_| !is_alone);
        let place = Place { sheet: name.as_deref(), row: 0 };
        let mut layout = Layout::of(&top, options);
        body.retain(|row| rows::is_for_people(row, &top, &layout, options, Place { row: row.number, ..place }, report));
        layout.settle(&body, options, place, report);
        let is_merged = |index| sheet.merges.range((index, top.number + 1)..=(index, u32::MAX)).next().is_some();
        merged::fill_down(&mut body, &layout, is_merged, options, place, report);
        Ok(Self { sheet: name, layout, rows: body })
    }
}

/// Whether a row holds more headings, as the names of groups do under one wide "Talkgroups".
fn is_second_tier(top: &Row, below: &Row, options: &Options) -> bool {
    let layout = Layout::of(top, options);
    let own: Vec<_> = below.cells.iter().filter(|(_, cell)| !cell.is_repeated).collect();
    let is_heading = |text: &str| values::mark(text).is_none() && text.contains(char::is_alphabetic);
    own.first().is_some_and(|(index, _)| top.cells.contains_key(index))
        && own.iter().any(|(index, _)| !top.cells.contains_key(index))
        && own.iter().all(|(index, cell)| {
            is_heading(&cell.text) && matches!(layout.column(**index), Column::Groups | Column::Ignore)
        })
}

fn no_headings(sheet: &Sheet) -> String {
    let of_sheet = if sheet.name.is_some() { format!(" in sheet {}", names([sheet])) } else { String::new() };
    let fault = format!("no row of headings{of_sheet} has a \"user\" column or a \"name\" column");
    let widest = sheet.rows.iter().take(headings::SEARCHED_ROWS).rev().max_by_key(|row| row.cells.len());
    let Some(row) = widest else { return format!("{fault}, since it is empty") };
    let shown: Vec<String> = row.texts().take(8).map(|text| text.chars().take(30).collect()).collect();
    format!("{fault}; row {} has {shown:?}; add headings, or name the column with --column HEADING=user", row.number)
}
