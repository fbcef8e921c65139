//! A sheet of cells, whichever sort of file it came from.

use std::collections::{BTreeMap, BTreeSet};

use unicode_normalization::UnicodeNormalization;

#[derive(Default)]
pub(crate) struct Sheet {
    /// A text file's one sheet has none.
    pub(crate) name: Option<String>,
    pub(crate) is_hidden: bool,
    /// Those that are not empty, in order.
    pub(crate) rows: Vec<Row>,
    /// Where each range that is merged over several rows starts: its column and its row.
    pub(crate) merges: BTreeSet<(usize, u32)>,
}

#[derive(Clone, Default)]
pub(crate) struct Row {
    /// As a spreadsheet shows it.
    pub(crate) number: u32,
    /// Those that are not empty, by their column from 0.
    pub(crate) cells: BTreeMap<usize, Cell>,
    /// How many cells a line of text has, with the empty ones. A workbook's rows have no end.
    pub(crate) length: Option<usize>,
}

#[derive(Clone, Default)]
pub(crate) struct Cell {
    pub(crate) text: String,
    /// Why the text cannot be trusted. It is a fault only in a column that is read.
    pub(crate) flaw: Option<&'static str>,
    /// How many columns to its right it is merged with.
    pub(crate) extra_width: usize,
    /// It is merged with the cell above, or filled from it.
    pub(crate) is_repeated: bool,
    pub(crate) is_struck_out: bool,
}

pub(crate) const FAILED_FORMULA: &str = "is the error of a formula; mend the formula";

impl Cell {
    /// `None` if nothing shows in it.
    pub(crate) fn new(text: &str) -> Option<Self> {
        // Pasted text brings marks that nobody sees. The joiners stay, since Persian and Indic spelling needs them.
        let is_unseen = |c: &char| {
            matches!(c, '\u{ad}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2060}' | '\u{feff}')
                || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
        };
        // Some programs save an accent apart from its letter, which would make two groups of one name.
        let text: String =
            if text.is_ascii() { text.into() } else { text.chars().filter(|c| !is_unseen(c)).nfc().collect() };
        // Fixed-width exports pad with NUL, and DOS ends a file with Ctrl-Z.
        let text = text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\0' | '\u{1a}'));
        // Exports write ="007" so that a spreadsheet keeps the zeros.
        let text = text.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"')).unwrap_or(text).trim();
        let errors = ["#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!", "#SPILL!", "#ERROR!", "#NV"];
        let flaw = errors.contains(&text).then_some(FAILED_FORMULA);
        (!text.is_empty()).then(|| Self {
            text: text.replace("\r\n", "\n").replace('\r', "\n"),
            flaw,
            ..Self::default()
        })
    }

    pub(crate) fn repeated(&self) -> Self {
        Self { is_repeated: true, ..self.clone() }
    }
}

impl Row {
    pub(crate) fn text(&self, column: usize) -> Option<&str> {
        self.cells.get(&column).map(|cell| cell.text.as_str())
    }

    pub(crate) fn texts(&self) -> impl Iterator<Item = &str> {
        self.cells.values().map(|cell| cell.text.as_str())
    }

    /// The cell in this column, or the one that is merged into it from the left.
    pub(crate) fn covering(&self, column: usize) -> Option<&Cell> {
        let (start, cell) = self.cells.range(..=column).next_back()?;
        (start + cell.extra_width >= column).then_some(cell)
    }
}

/// A column's name in a spreadsheet, such as "C" or "AB".
pub(crate) fn column_letters(column: usize) -> String {
    let last = char::from(b'A' + (column % 26) as u8);
    if column < 26 { last.into() } else { format!("{}{last}", column_letters(column / 26 - 1)) }
}
