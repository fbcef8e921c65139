//! Splits a cell into the groups or aliases that it lists.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail};
use mcx_syntax::Uri;

use crate::headings::letters;
use crate::report::{Place, Report};
use crate::table::Table;
use crate::{Column, Options, Slash, values};

pub(crate) fn items(text: &str) -> impl Iterator<Item = &str> {
    let items = text.split([';', ',', '|', '\n', '；', '，', '、']).map(str::trim).filter(|item| !item.is_empty());
    // URIs may be listed with spaces between them; a plain name may hold spaces.
    items.flat_map(|item| {
        if item.contains([':', '@']) {
            item.split_whitespace().filter(|word| *word != "/").collect()
        } else {
            vec![item]
        }
    })
}

/// Tells "Fire North / Medics", which is two groups, from "Fire / Rescue", which is one.
pub(crate) struct Groups<'a> {
    options: &'a Options,
    /// Those that the roster names somewhere with no slash.
    known: BTreeSet<Uri>,
    /// The items that have had their warning.
    explained: BTreeSet<String>,
    /// The first item with these letters and digits, and its group.
    spellings: BTreeMap<String, (String, Uri)>,
}

impl<'a> Groups<'a> {
    pub(crate) fn of(tables: &[Table], options: &'a Options) -> Self {
        let mut named = BTreeSet::new();
        for table in tables {
            for index in table.layout.indices(Column::Groups).chain(table.layout.indices(Column::AlertGroup)) {
                named.extend(table.rows.iter().filter_map(|row| row.text(index)).flat_map(items));
            }
        }
        let plain = named.into_iter().filter(|item| !item.contains('/'));
        let known = plain.filter_map(|item| values::name(item, options.domain.as_deref()).ok()).collect();
        Self { options, known, explained: BTreeSet::new(), spellings: BTreeMap::new() }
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
        let name = |text: &str| values::name(text, self.options.domain.as_deref());
        let is_known = |part: &&str| name(part).is_ok_and(|group| self.known.contains(&group));
        let whole = || Ok(vec![name(item)?]);
        let parts: Vec<_> = item.split('/').map(str::trim).filter(|part| !part.is_empty()).collect();
        let (groups, warning) = match self.options.slash {
            _ if item.contains([':', '@']) => return whole(),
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
