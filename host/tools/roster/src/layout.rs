//! Decides what each column of a table holds, by its heading and its cells.

use std::collections::{BTreeMap, BTreeSet};

use crate::headings::{self, Rank, is_among, letters};
use crate::report::{Place, Report};
use crate::sheet::{Row, column_letters};
use crate::{Column, Options, values};

/// Headings over marks that are no group.
const NOT_GROUPS: &str = "active inactive enabled disabled deleted status note notes comment comments remarks checked \
                          done ok no nr row count total sex gender";
/// Headings over what tells one person from another.
const PERSONAL: &str = "email emailaddress mail dob dateofbirth birthdate born personalnummer matricule";
const NUMBERED_PERSONS: &str = "staff employee personnel service badge collar payroll member officer";

pub(crate) struct Heading {
    pub(crate) text: String,
    pub(crate) column: Column,
    /// It is not imported, but two people of one name differ in it.
    pub(crate) is_personal: bool,
}

/// The headings, by their column from 0.
pub(crate) struct Layout(pub(crate) BTreeMap<usize, Heading>);

/// How many of a column's cells are of each sort.
#[derive(Default)]
struct CellCounts {
    /// An x or a tick, which says yes and nothing else.
    ticks: usize,
    yeses: usize,
    noes: usize,
    numbers: usize,
    words: usize,
}

impl CellCounts {
    fn of(rows: &[Row], index: usize) -> Self {
        let mut counts = Self::default();
        for cell in rows.iter().filter_map(|row| row.covering(index)) {
            *match values::mark(&cell.text) {
                Some(true) if values::is_tick(&cell.text) => &mut counts.ticks,
                Some(true) => &mut counts.yeses,
                Some(false) => &mut counts.noes,
                None if cell.text.parse::<f64>().is_ok() => &mut counts.numbers,
                None => &mut counts.words,
            } += 1;
        }
        counts
    }

    /// A few other words do not disqualify it: they become faults, where ignoring it would lose a whole group.
    fn is_marks(&self) -> bool {
        let members = self.ticks + self.yeses;
        members > 0 && members + self.noes >= self.words + self.numbers && (self.numbers == 0 || self.ticks > 0)
    }
}

impl Layout {
    /// By the headings alone.
    pub(crate) fn of(row: &Row, options: &Options) -> Self {
        let heading = |text: &str| {
            let column = headings::meaning(text, options).map_or(Column::Ignore, |(column, _)| column);
            Heading { text: text.to_owned(), column, is_personal: false }
        };
        Self(row.cells.iter().map(|(index, cell)| (*index, heading(&cell.text))).collect())
    }

    pub(crate) fn column(&self, index: usize) -> Column {
        self.0.get(&index).map_or(Column::Ignore, |heading| heading.column)
    }

    pub(crate) fn indices(&self, column: Column) -> impl Iterator<Item = usize> {
        self.0.iter().filter(move |(_, heading)| heading.column == column).map(|(index, _)| *index)
    }

    pub(crate) fn has(&self, column: Column) -> bool {
        self.indices(column).next().is_some()
    }

    /// Settles the columns that compete for one meaning, and finds those that stand for a group.
    pub(crate) fn settle(&mut self, rows: &[Row], options: &Options, place: Place, report: &mut Report) {
        let rank = |heading: &Heading| headings::meaning(&heading.text, options).map(|(_, rank)| rank);
        let mut marked = Vec::new();
        for (index, heading) in self.0.iter_mut().filter(|(_, heading)| !heading.column.names_the_user()) {
            // A roster may have a column of that name for something else, such as the kind of employment.
            if heading.column == Column::Kind && rank(heading) != Some(Rank::Assigned) {
                let mut cells = rows.iter().filter_map(|row| row.covering(*index)).peekable();
                if cells.peek().is_some() && cells.all(|cell| values::kind(&cell.text).is_err()) {
                    heading.column = Column::Ignore;
                }
            }
            let is_flag = matches!(heading.column, Column::MayAlert | Column::MayCancelOthers);
            if is_flag || rank(heading).is_some_and(|rank| rank <= Rank::Proper) {
                continue;
            }
            let counts = CellCounts::of(rows, *index);
            // "Team 1" over marks is a group. "Team" over ones is a list, which names the group 1.
            let is_numbered = heading.text.ends_with(|c: char| c.is_ascii_digit());
            let is_known = heading.column != Column::Ignore;
            let may_be_group = !is_known || (counts.words == 0 && (counts.ticks > 0 || is_numbered));
            if counts.is_marks() && may_be_group && !is_among(&letters(&heading.text), NOT_GROUPS) {
                heading.column = Column::Ignore;
                marked.push((*index, counts.ticks > 0));
            }
        }
        self.drop_outranked(rank);
        // One column of yes and no, such as "Trained", may say anything.
        let is_matrix = !self.has(Column::Groups) && (marked.len() > 1 || marked.iter().any(|(_, ticks)| *ticks));
        let mut groups = Vec::new();
        for (index, heading) in &mut self.0 {
            let text = &heading.text;
            let has_marks = marked.binary_search_by_key(index, |it| it.0).is_ok();
            if has_marks && is_matrix {
                heading.column = Column::Member;
                groups.push(format!("{text:?}"));
            } else if has_marks {
                let advice = format!("if it is a group, give --column {:?}", format!("{text}=member"));
                report.warn(place, format!("column {text:?} is ignored; {advice}"));
            } else if heading.column == Column::Ignore && rank(heading) != Some(Rank::Assigned) {
                heading.is_personal |= is_personal(text);
                report.warn(place, format!("column {text:?} is ignored"));
            }
        }
        if !groups.is_empty() {
            report.warn(place, format!("these columns are read as groups: {}", groups.join(", ")));
        }
        let used = rows.iter().flat_map(|row| row.cells.keys());
        for index in used.filter(|index| !self.0.contains_key(index)).collect::<BTreeSet<_>>() {
            let text = format!("column {} has no heading, and is ignored", column_letters(*index));
            report.warn_of("columns with no heading", place, text);
        }
    }

    fn drop_outranked(&mut self, rank: impl Fn(&Heading) -> Option<Rank>) {
        let mut best = BTreeMap::new();
        for heading in self.0.values() {
            let best = best.entry(heading.column).or_insert(rank(heading));
            *best = rank(heading).min(*best);
        }
        let has_id = best.contains_key(&Column::User) && best.get(&Column::Name) != Some(&Some(Rank::Assigned));
        let has_parts = best.contains_key(&Column::FirstName) && best.contains_key(&Column::LastName);
        for heading in self.0.values_mut() {
            let is_outranked = match heading.column {
                Column::User if !has_id => true,
                Column::Name | Column::FirstName | Column::LastName if has_id => true,
                Column::Name if has_parts && rank(heading) == Some(Rank::Loose) => true,
                // Lists add up.
                Column::Groups | Column::Aliases if rank(heading) < Some(Rank::Loose) => false,
                column => rank(heading) > best[&column],
            };
            if is_outranked {
                heading.is_personal = heading.column.names_the_user();
                heading.column = Column::Ignore;
            }
        }
    }
}

fn is_personal(heading: &str) -> bool {
    let word = letters(heading);
    let person = ["number", "no", "nr", "id"].iter().find_map(|ending| word.strip_suffix(ending));
    is_among(&word, PERSONAL) || is_among(person.unwrap_or(&word), NUMBERED_PERSONS)
}
