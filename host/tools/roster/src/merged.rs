//! Fills the cells that stand for the one above them: what is left of merged cells in CSV, and ditto marks.

use std::collections::BTreeSet;

use crate::layout::Layout;
use crate::report::{Place, Report};
use crate::sheet::{Cell, Row};
use crate::{Column, FillDown, Options};

/// `is_merged` says whether a column has real merged ranges, beside which an empty cell is simply empty.
pub(crate) fn fill_down(
    rows: &mut Vec<Row>,
    layout: &Layout,
    is_merged: impl Fn(usize) -> bool,
    options: &Options,
    place: Place,
    report: &mut Report,
) {
    let user = layout.0.iter().find(|(_, heading)| heading.column.names_the_user()).map_or(0, |(index, _)| *index);
    let is_listed_once = |column| layout.indices(column).count() == 1;
    let mut filled = BTreeSet::new();
    for (&index, heading) in layout.0.iter().filter(|(_, heading)| heading.column != Column::Ignore) {
        let column = heading.column;
        let text = &heading.text;
        let may_be_merged = matches!(column, Column::Groups | Column::Organisation) && is_listed_once(column);
        let fills = match (&options.fill_down, first_gap(rows, index).filter(|_| may_be_merged && !is_merged(index))) {
            (Some(FillDown(columns)), _) => {
                columns.iter().any(|named| *named == column || (named.names_the_user() && column.names_the_user()))
            }
            // People put what they sort by on the left, and write it once.
            (None, Some(row)) if index < user && rows[0].cells.contains_key(&index) => {
                let text = format!("empty cells under {text:?} are read as merged with the one above");
                report.warn(Place { row, ..place }, format!("{text}; if they are not, give --fill-down none"));
                true
            }
            (None, Some(row)) if column == Column::Groups => {
                let text = format!("empty cells under {text:?} are read as no group");
                report.warn(Place { row, ..place }, format!("{text}; if they were merged, give --fill-down groups"));
                false
            }
            (None, _) => false,
        };
        fill(rows, index, fills);
        if !column.names_the_user() && (fills || is_merged(index)) {
            filled.insert(index);
        }
    }
    // Such a row only opens a block, and has given its value to the rows below.
    rows.retain(|row| !row.cells.keys().all(|index| filled.contains(index) && *index < user));
}

/// The first row whose cell is empty below a full one, if the column could be merged: no value is written twice running.
fn first_gap(rows: &[Row], index: usize) -> Option<u32> {
    let values: Vec<_> = rows.iter().filter_map(|row| row.text(index)).collect();
    let mut below_a_value = rows.iter().skip_while(|row| !row.cells.contains_key(&index));
    let gap = below_a_value.find(|row| !row.cells.contains_key(&index))?;
    values.windows(2).all(|pair| pair[0] != pair[1]).then_some(gap.number)
}

fn fill(rows: &mut [Row], index: usize, fills_empty_cells: bool) {
    let mut above: Option<Cell> = None;
    for row in rows {
        let is_ditto =
            |text: &str| ["\"", "''", "〃", "”", "„", "-\"-"].contains(&text) || text.eq_ignore_ascii_case("ditto");
        match (row.text(index).map_or(fills_empty_cells, is_ditto), &above) {
            (true, Some(cell)) => {
                row.cells.insert(index, cell.repeated());
            }
            _ => above = row.cells.get(&index).cloned(),
        }
    }
}
