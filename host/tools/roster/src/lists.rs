//! Splits a cell into the groups or aliases that it lists.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail};
use mcx_syntax::Uri;

use crate::headings::letters;
use crate::report::{Place, Report};
use crate::table::Table;
use crate::{Column, Options, Slash, values};

const COMMAS: [char; 3] = [',', '，', '、'];

pub(crate) fn items(text: &str) -> Vec<String> {
    let mut items = Vec::new();
    for item in split(text) {
        // URIs may be listed with spaces between them; a plain name may hold spaces.
        let words = item.split_whitespace().filter(|word| *word != "/");
        if item != "/" && words.clone().all(values::is_address) {
            items.extend(words.map(str::to_owned));
        } else {
            items.push(item.replace('\n', " "));
        }
    }
    items
}

/// At each separator that is no part of a name.
fn split(text: &str) -> Vec<&str> {
    let mut items = Vec::new();
    let mut start = 0;
    let mut closed_at = 0;
    for (at, letter) in text.char_indices() {
        let before = text[start..at].trim();
        let after = &text[at + letter.len_utf8()..];
        // As in "Fire (North, South)". A bracket that is never closed joins nothing.
        if let Some((_, closing)) =
            [('(', ')'), ('[', ']'), ('（', '）')].iter().find(|(opening, _)| *opening == letter)
        {
            closed_at = closed_at.max(after.find(*closing).map_or(0, |length| at + length + 1));
        }
        let is_separator = match letter {
            _ if at < closed_at => false,
            // A URI's parameter, as in ";user=phone".
            ';' if values::is_address(before) => {
                let next = after.split([';', ',', '|', '\n', ' ']).next().unwrap_or_default();
                !next.contains('=') || values::is_address(next)
            }
            // A long name that is wrapped after its colon.
            '\n' => !before.ends_with(':'),
            ';' | '|' | '；' => true,
            _ => COMMAS.contains(&letter),
        };
        if is_separator {
            items.push(before);
            start = at + letter.len_utf8();
        }
    }
    items.push(text[start..].trim());
    items.retain(|item| !item.is_empty());
    items
}

/// Tells "Fire North / Medics", which is two groups, from "Fire / Rescue", which is one.
pub(crate) struct Groups<'a> {
    options: &'a Options,
    /// Those that the roster names somewhere with no slash.
    known: BTreeSet<Uri>,
    /// The items of the cells that have no comma.
    undoubted: BTreeSet<String>,
    /// The items that have had their warning.
    explained: BTreeSet<String>,
    /// The first item with these letters and digits, and its group.
    spellings: BTreeMap<String, (String, Uri)>,
}

impl<'a> Groups<'a> {
    pub(crate) fn of(tables: &[Table], options: &'a Options) -> Self {
        let mut named = BTreeSet::new();
        let mut undoubted = BTreeSet::new();
        for table in tables {
            for index in table.layout.indices(Column::Groups).chain(table.layout.indices(Column::AlertGroup)) {
                let cells: BTreeSet<_> = table.rows.iter().filter_map(|row| row.text(index)).collect();
                for cell in cells {
                    if !cell.contains(COMMAS) {
                        undoubted.extend(items(cell));
                    }
                    named.extend(items(cell));
                }
            }
        }
        let plain = named.into_iter().filter(|item| !item.contains('/'));
        let known = plain.filter_map(|item| values::title(&item, options.domain.as_deref()).ok()).collect();
        Self { options, known, undoubted, explained: BTreeSet::new(), spellings: BTreeMap::new() }
    }

    /// "Station 4, Red Watch" may be one name. It is surely a list only if other rows name its parts with no comma.
    pub(crate) fn explain_commas(&mut self, cell: &str, place: Place, report: &mut Report) {
        if !cell.contains(COMMAS) {
            return;
        }
        let parts = items(cell);
        let is_doubtful = |part: &&String| !self.undoubted.contains(*part) && !values::is_address(part);
        let is_split = cell.matches(COMMAS).count() > parts.iter().map(|part| part.matches(COMMAS).count()).sum();
        if is_split && parts.iter().filter(is_doubtful).count() > 1 && self.explained.insert(cell.to_owned()) {
            let text = format!(
                "groups: {cell:?} is read as {} groups; if a comma is part of a name, take it out",
                parts.len()
            );
            report.warn_of("commas between groups", place, text);
        }
    }

    /// The groups that one item of a list names.
    pub(crate) fn read(&mut self, item: &str, place: Place, report: &mut Report) -> Result<Vec<Uri>> {
        let groups = self.split(item, place, report)?;
        // A curly apostrophe or a lost accent would part a group in two, whose halves do not hear each other.
        if let [group] = &groups[..] {
            let (first, other) = self.spellings.entry(letters(item)).or_insert_with(|| (item.into(), group.clone()));
            if other != group && self.explained.insert(item.to_owned()) {
                let text =
                    format!("groups: {item:?} and {first:?} are read as two groups; if they are one, spell them alike");
                report.warn_of("similar names of groups", place, text);
            }
        }
        Ok(groups)
    }

    fn split(&mut self, item: &str, place: Place, report: &mut Report) -> Result<Vec<Uri>> {
        let name = |text: &str| values::title(text, self.options.domain.as_deref());
        let is_known = |part: &&str| name(part).is_ok_and(|group| self.known.contains(&group));
        let whole = || Ok(vec![name(item)?]);
        let parts: Vec<_> = item.split('/').map(str::trim).filter(|part| !part.is_empty()).collect();
        let (groups, warning) = match self.options.slash {
            _ if values::is_address(item) => return whole(),
            _ if parts.len() < 2 => {
                let joins_groups = |word: &&str| item.contains(*word) && item.split(*word).all(|part| is_known(&part));
                if ![" & ", " and ", " + "].iter().any(joins_groups) {
                    return whole();
                }
                (whole(), "is read as one group; if it is several, put ; between them")
            }
            Some(Slash::Keep) => return whole(),
            Some(Slash::Split) => return parts.into_iter().map(name).collect(),
            None => match (parts.iter().copied().find(is_known), parts.iter().find(|part| !is_known(part))) {
                (Some(known), Some(other)) => bail!(
                    "{item:?} may be one group or several, since other rows name {known:?} but not {other:?}; \
                     give --slash split or --slash keep"
                ),
                (Some(_), None) => (
                    parts.into_iter().map(name).collect(),
                    "is read as several groups, since other rows name each; if it is one, give --slash keep",
                ),
                (None, _) => (whole(), "is read as one group; if it is several, give --slash split"),
            },
        };
        if self.explained.insert(item.to_owned()) {
            report.warn_of("joined names of groups", place, format!("groups: {item:?} {warning}"));
        }
        groups
    }
}
