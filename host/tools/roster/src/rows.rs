//! Tells the rows of people from totals, notes, vacancies and repeated headings.

use crate::headings::{self, is_among, letters};
use crate::layout::Layout;
use crate::report::{Place, Report};
use crate::sheet::Row;
use crate::{Column, Options, values};

const TOTALS: &str = "total totals subtotal sum count headcount summe gesamt insgesamt anzahl zwischensumme totale \
                      totaal totalt razem итого всего 合計 合计";
/// What is counted, and the other words around a total.
const COUNTED: &str = "users people persons members staff personnel employees rows records entries items radios";
const FILLERS: &str = "grand sub overall general number no of in all";
const NOTE_STARTS: [&str; 16] = [
    "printed ",
    "generated ",
    "exported ",
    "updated ",
    "last updated",
    "created ",
    "prepared by",
    "approved by",
    "checked by",
    "as of ",
    "end of ",
    "copyright ",
    "©",
    "*",
    "# ",
    "//",
];
/// No name has as many.
const WORDS_OF_A_SENTENCE: usize = 8;

/// If it is not, the report says so, unless the row is a blank of a form.
pub(crate) fn is_for_people(
    row: &Row,
    top: &Row,
    layout: &Layout,
    options: &Options,
    place: Place,
    report: &mut Report,
) -> bool {
    if is_blank(row, layout) {
        return false;
    }
    let first = row.texts().find(|text| !is_count(text)).unwrap_or_default();
    let what = if row
        .cells
        .iter()
        .all(|(index, cell)| top.text(*index).is_some_and(|it| headings::is_same(it, &cell.text)))
        && row.cells.len() * 2 > top.cells.len()
    {
        "repeats the headings"
    } else if is_total(row, layout) {
        "is a total"
    } else if is_note(row, layout) {
        "is a title or a note"
    } else if is_vacancy(row, layout) {
        "is nobody"
    } else if is_other_headings(row, options) {
        report.fault(place, "it starts a table with other headings; put that table in a sheet or a file of its own");
        return false;
    } else if top.length.is_some_and(|length| row.cells.range(length..).next().is_some()) {
        report.fault(place, "it has more cells than there are headings; put quotes around a cell that holds a list");
        return false;
    } else {
        return true;
    };
    report.warn_of("rows that are passed over", place, format!("{first:?} {what}, so the row is passed over"));
    false
}

/// Forms come with their rows numbered and their boxes unticked.
fn is_blank(row: &Row, layout: &Layout) -> bool {
    row.cells.iter().all(|(index, cell)| match layout.column(*index) {
        Column::Ignore => is_count(&cell.text) || values::mark(&cell.text) == Some(false),
        Column::Member | Column::MayAlert | Column::MayCancelOthers => values::mark(&cell.text) == Some(false),
        _ => false,
    })
}

fn is_count(text: &str) -> bool {
    let is_figure = |c: char| c.is_ascii_digit() || ".,% ".contains(c);
    let is_dialled = text.starts_with('0') && text.len() > 6;
    !is_dialled && (text.chars().all(is_figure) || values::is_rounded(text))
}

fn words(text: &str) -> Vec<String> {
    let pieces = text.split(|c: char| !c.is_alphanumeric());
    pieces.filter(|word| !word.is_empty()).map(letters).collect()
}

/// A label and figures, and nothing else: a Mr Total has a group or a number.
fn is_total(row: &Row, layout: &Layout) -> bool {
    let is_label = |text: &str| {
        let words = words(text);
        let is_figure = |word: &String| word.bytes().all(|byte| byte.is_ascii_digit());
        let has = |list| words.iter().any(|word| is_among(word, list));
        let is_plain =
            words.iter().all(|word| is_figure(word) || [TOTALS, COUNTED, FILLERS].iter().any(|it| is_among(word, it)));
        // As in "Fire North total" and "Total for Medics".
        let is_subtotal = words.len() > 1 && has("total subtotal") && text.contains(' ');
        is_subtotal
            || (is_plain
                && (has(TOTALS) || (has(COUNTED) && (words[0].len() < 7 && is_figure(&words[0]) || has("of")))))
    };
    let cells = row.cells.iter().filter(|(_, cell)| !cell.is_repeated && cell.flaw.is_none());
    let texts = cells.filter(|(_, cell)| !is_count(&cell.text) && !values::is_placeholder(&cell.text));
    let (labels, others): (Vec<_>, Vec<_>) =
        texts.partition(|(_, cell)| !cell.text.contains('@') && is_label(&cell.text));
    let is_read = |index: &usize| layout.column(*index) != Column::Ignore;
    // A remark may stand beside a total. A mark may not, since its column may turn out to be a group.
    let has_only_remarks = others.iter().all(|(index, cell)| !is_read(index) && values::mark(&cell.text).is_none());
    labels.iter().any(|(index, _)| others.is_empty() || (is_read(index) && has_only_remarks))
}

fn is_note(row: &Row, layout: &Layout) -> bool {
    let mut cells = row.cells.iter();
    let Some((index, cell)) = cells.next() else { return false };
    let text = cell.text.to_lowercase();
    let has_note_start = NOTE_STARTS.iter().any(|start| text.starts_with(start));
    match (cells.next(), cells.next()) {
        (None, _) => {
            let is_banner = layout.0.range(index..=&(index + cell.extra_width)).count() > 1;
            let is_page = text.strip_prefix("page ").is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_digit()));
            // A line break is more likely a missing quote, which must stay a fault.
            let is_prose = !text.contains('\n')
                && (text.contains(": ") || text.split_whitespace().count() >= WORDS_OF_A_SENTENCE)
                && layout.column(*index) != Column::Groups;
            is_banner || is_page || is_prose || has_note_start
        }
        // A label, and its value beside it.
        (Some(_), None) => text.ends_with(':') || (has_note_start && text.starts_with(char::is_alphabetic)),
        _ => false,
    }
}

/// With an identity it is no mere vacancy, and becomes a fault later.
fn is_vacancy(row: &Row, layout: &Layout) -> bool {
    let cells = |wanted: fn(Column) -> bool| {
        row.cells.iter().filter(move |(index, _)| wanted(layout.column(**index))).map(|(_, cell)| cell.text.as_str())
    };
    cells(Column::names_the_user).next().is_some()
        && cells(Column::names_the_user).all(values::is_nobody)
        && cells(|column| matches!(column, Column::Identity | Column::Contact)).all(values::is_placeholder)
}

fn is_other_headings(row: &Row, options: &Options) -> bool {
    let is_sure = |text| headings::meaning(text, options).filter(|(_, rank)| *rank < headings::Rank::Loose);
    // "user1" and "group1" are names, and few rows get past this test.
    let may_be =
        row.cells.len() > 1 && row.texts().all(|text| !text.contains(|c: char| c.is_ascii_digit() || c == '@'));
    if !may_be {
        return false;
    }
    let columns: Vec<_> = row.texts().filter_map(is_sure).map(|(column, _)| column).collect();
    columns.iter().any(|column| column.names_the_user()) && columns.iter().any(|column| !column.names_the_user())
}
