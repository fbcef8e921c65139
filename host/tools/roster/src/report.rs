//! Collects faults and warnings, each with its place.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

/// More warnings of one topic are only counted, so that they do not bury the others.
const SHOWN_OF_A_TOPIC: usize = 10;

/// A row of a sheet. Row 0 is the whole sheet, and a sheet is named only where several are read.
#[derive(Clone, Copy, Default)]
pub(crate) struct Place<'a> {
    pub(crate) sheet: Option<&'a str>,
    pub(crate) row: u32,
}

impl Display for Place<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match (self.sheet, self.row) {
            (None, 0) => Ok(()),
            (None, row) => write!(formatter, "row {row}"),
            (Some(sheet), 0) => write!(formatter, "sheet {sheet:?}"),
            (Some(sheet), row) => write!(formatter, "sheet {sheet:?}, row {row}"),
        }
    }
}

impl Place<'_> {
    fn says(self, text: impl Display) -> (u32, String) {
        let colon = if self.sheet.is_none() && self.row == 0 { "" } else { ": " };
        (self.row, format!("{self}{colon}{text:#}"))
    }
}

type Remarks = Vec<(u32, String)>;

#[derive(Default)]
pub(crate) struct Report {
    faults: Remarks,
    warnings: Remarks,
    topics: BTreeMap<&'static str, usize>,
}

impl Report {
    pub(crate) fn fault(&mut self, place: Place, cause: impl Display) {
        self.faults.push(place.says(cause));
    }

    pub(crate) fn warn(&mut self, place: Place, text: impl Display) {
        self.warnings.push(place.says(text));
    }

    /// A warning that any number of rows may earn. `topic` follows the words "warnings of".
    pub(crate) fn warn_of(&mut self, topic: &'static str, place: Place, text: impl Display) {
        let count = self.topics.entry(topic).or_default();
        *count += 1;
        if *count <= SHOWN_OF_A_TOPIC {
            self.warn(place, text);
        }
    }

    /// The faults and the warnings, in the order of their rows.
    pub(crate) fn finish(mut self) -> (Remarks, Remarks) {
        self.faults.sort_by_key(|(row, _)| *row);
        self.warnings.sort_by_key(|(row, _)| *row);
        for (topic, count) in self.topics.into_iter().filter(|(_, count)| *count > SHOWN_OF_A_TOPIC) {
            self.warnings.push((0, format!("only {SHOWN_OF_A_TOPIC} of {count} warnings of {topic} are shown")));
        }
        (self.faults, self.warnings)
    }
}
