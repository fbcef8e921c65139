//! Adds up what the rows say about each user.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail, ensure};
use mcx_syntax::Uri;

use crate::headings::letters;
use crate::layout::Layout;
use crate::namesakes::{self, Mention, Naming};
use crate::report::{Place, Report};
use crate::sheet::{Cell, Row};
use crate::table::Table;
use crate::{Column, Options, User, lists, numbers, values};

struct Reader<'a> {
    options: &'a Options,
    report: &'a mut Report,
    groups: lists::Groups<'a>,
    users: BTreeMap<Uri, User>,
    /// The user of each public identity.
    owners: BTreeMap<Uri, Uri>,
    mentions: BTreeMap<Uri, Vec<Mention<'a>>>,
}

pub(crate) fn add_up<'a>(tables: &'a [Table], options: &'a Options, report: &'a mut Report) -> BTreeMap<Uri, User> {
    let (users, owners, mentions) = Default::default();
    let mut reader = Reader { options, report, groups: lists::Groups::of(tables, options), users, owners, mentions };
    for table in tables {
        let is_read = |index: &&usize| table.layout.column(**index) != Column::Ignore;
        let is_bare = |row: &Row| row.cells.keys().filter(is_read).count() == 1;
        let has_details = table.rows.iter().filter(|row| is_bare(row)).count() * 2 <= table.rows.len();
        for row in &table.rows {
            let place = table.place(row.number);
            match reader.add(&table.layout, row, place) {
                Err(error) => reader.report.fault(place, error),
                // It could as well be a footer, or the title of a section.
                Ok(id) if has_details && is_bare(row) => {
                    let text = format!("it has nothing but a name, and is read as the user {id}");
                    reader.report.warn_of("rows with only a name", place, text);
                }
                Ok(_) => {}
            }
        }
    }
    if !options.same_name_same_user {
        for mentions in reader.mentions.values() {
            namesakes::judge(mentions, reader.report);
        }
    }
    reader.users
}

/// A row's cells in the columns that are read, each with its column and its heading.
struct Cells<'a>(Vec<(Column, &'a str, &'a Cell)>);

impl<'a> Cells<'a> {
    fn of(layout: &'a Layout, row: &'a Row, place: Place, report: &mut Report) -> Result<Self> {
        let mut cells = Self(Vec::new());
        for (index, heading) in layout.0.iter().filter(|(_, heading)| heading.column != Column::Ignore) {
            let column = heading.column;
            let cell = if column == Column::Member { row.covering(*index) } else { row.cells.get(index) };
            let Some(cell) = cell else { continue };
            let text = &cell.text;
            if let Some(flaw) = cell.flaw {
                bail!("{column}: {text:?} {flaw}");
            }
            if cell.is_struck_out {
                report.warn_of("struck-out cells", place, format!("{column}: {text:?} is struck out, but is imported"));
            }
            let is_list = matches!(column, Column::Groups | Column::Aliases | Column::Member);
            // A dash under "may-alert" could mean no, or the default.
            let may_be_empty =
                !matches!(column, Column::MayAlert | Column::MayCancelOthers) && !column.names_the_user();
            if !is_list && may_be_empty && is_nothing(column, text, place, report) {
                continue;
            }
            match cells.first(column).filter(|_| !is_list) {
                Some(first) if first.text == *text => {}
                Some(Cell { text: first, .. }) => {
                    let advice = format!("to choose, give --column {:?}", format!("{}={column}", heading.text));
                    let text = format!("{column}: {first:?} is read, and {text:?} is ignored; {advice}");
                    report.warn_of("columns with one meaning", place, text);
                }
                None => cells.0.push((column, &heading.text, cell)),
            }
        }
        Ok(cells)
    }

    fn first(&self, wanted: Column) -> Option<&'a Cell> {
        self.0.iter().find(|(column, ..)| *column == wanted).map(|(.., cell)| *cell)
    }

    fn text(&self, column: Column) -> Option<&'a str> {
        self.first(column).map(|cell| cell.text.as_str())
    }

    fn user(&self) -> Option<String> {
        let [user, name, first, last] =
            [Column::User, Column::Name, Column::FirstName, Column::LastName].map(|column| self.text(column));
        // Beside "Vorname", "Name" is the last name, and beside "Surname" the first. It may also hold both.
        let holds = |name: &str, part: &str| name.contains(' ') && name.contains(part);
        let parts = match (user, name, first, last) {
            (Some(user), ..) => [Some(user), None],
            (_, Some(name), Some(first), None) if !holds(name, first) => [Some(first), Some(name)],
            (_, Some(name), None, Some(last)) if !holds(name, last) => [Some(name), Some(last)],
            (_, Some(name), ..) => [Some(name), None],
            (_, None, first, last) => [first, last],
        };
        Some(parts.into_iter().flatten().collect::<Vec<_>>().join(" ")).filter(|name| !name.is_empty())
    }
}

/// A word gets a warning, since "NA" could be a name.
fn is_nothing(column: Column, text: &str, place: Place, report: &mut Report) -> bool {
    let is_nothing = values::is_placeholder(text);
    if is_nothing && text.contains(|c: char| c.is_alphanumeric() || c == '?') {
        report.warn_of("placeholders", place, format!("{column}: {text:?} is read as nothing"));
    }
    is_nothing
}

impl<'a> Reader<'a> {
    fn add(&mut self, layout: &'a Layout, row: &'a Row, place: Place<'a>) -> Result<Uri> {
        let cells = Cells::of(layout, row, place, self.report)?;
        let name = cells.user().context("it names no user; if that cell was merged, give --fill-down user")?;
        ensure!(!values::is_nobody(&name), "user: {name:?} is nobody; name the device's user, or delete the row");
        let id = values::name(&name, self.options.domain.as_deref()).context("user")?;
        let mut groups = BTreeSet::new();
        for &(column, heading, cell) in &cells.0 {
            let label = || if column == Column::Member { format!("column {heading:?}") } else { column.to_string() };
            groups.extend(self.take(&id, column, heading, &cell.text, place).with_context(label)?);
        }
        let identity = self.bind(&id, &cells, place)?;
        self.users.entry(id.clone()).or_default().groups.extend(groups.iter().cloned());
        let personal = layout.0.iter().filter(|(_, heading)| heading.is_personal);
        let personal = personal.filter_map(|(index, heading)| Some((heading.text.as_str(), row.text(*index)?)));
        // A second column with the same name in it tells nobody apart.
        let tells_apart = |text: &str| !values::is_placeholder(text) && !letters(&name).contains(&letters(text));
        let personal = personal.filter(|(_, text)| tells_apart(text)).collect();
        self.mentions.entry(id.clone()).or_default().push(Mention {
            place,
            naming: Naming::of(&name, cells.first(Column::User).is_some()),
            name,
            is_repeated: cells.0.iter().all(|(column, _, cell)| !column.names_the_user() || cell.is_repeated),
            identity,
            groups,
            personal,
        });
        Ok(id)
    }

    /// Takes in a cell about the user, and gives the groups that it names.
    fn take(&mut self, id: &Uri, column: Column, heading: &str, text: &str, place: Place) -> Result<Vec<Uri>> {
        let name = |text: &str| values::title(text, self.options.domain.as_deref());
        let user = self.users.entry(id.clone()).or_default();
        let mut groups = Vec::new();
        match column {
            Column::Groups | Column::Aliases => {
                values::refuse_rounded(text)?;
                if column == Column::Groups {
                    self.groups.explain_commas(text, place, self.report);
                }
                for item in &lists::items(text) {
                    match column {
                        _ if is_nothing(column, item, place, self.report) => {}
                        Column::Groups => groups.extend(self.groups.read(item, place, self.report)?),
                        _ => {
                            user.aliases.insert(name(item)?);
                        }
                    }
                }
            }
            Column::Member => {
                let unclear = || format!("{text:?} is neither yes nor no; write x for a member, or nothing");
                if values::mark(text).with_context(unclear)? {
                    groups.push(name(&heading.replace('\n', " "))?);
                }
            }
            Column::Organisation => set(&mut user.organisation, values::organisation(text)?, text)?,
            Column::AlertGroup => set(&mut user.alert_group, name(text)?, text)?,
            Column::MayAlert => set(&mut user.may_alert, values::flag(text)?, text)?,
            Column::MayCancelOthers => set(&mut user.may_cancel_others, values::flag(text)?, text)?,
            _ => {}
        }
        Ok(groups)
    }

    /// Takes in the cells about the row's devices, and gives the first identity that the row names.
    fn bind(&mut self, id: &Uri, cells: &Cells, place: Place) -> Result<Option<Uri>> {
        let [identity, contact, kind] = [Column::Identity, Column::Contact, Column::Kind].map(|it| cells.text(it));
        let warn = |text| self.report.warn_of("odd numbers", place, format!("identity: {text}"));
        let is_phone = kind.map(values::kind).transpose().context("kind")? == Some(crate::Kind::Phone);
        let identities = match identity {
            Some(text) => numbers::identities(text, self.options, warn).context("identity")?,
            None if contact.is_some() || is_phone => vec![id.clone()],
            None => Vec::new(),
        };
        ensure!(identities.len() < 2 || contact.is_none(), "contact: it is for several identities; give each a row");
        for identity in &identities {
            let owner = self.owners.entry(identity.as_identity().into_owned()).or_insert_with(|| id.clone());
            ensure!(owner == id, "identity: {identity} is already {owner}'s");
            let device = self.users.entry(id.clone()).or_default().identities.entry(identity.clone()).or_default();
            if let Some(text) = contact {
                values::contact(text).and_then(|uri| set(&mut device.contact, uri, text)).context("contact")?;
            }
            if let Some(text) = kind {
                values::kind(text).and_then(|kind| set(&mut device.kind, kind, text)).context("kind")?;
            }
        }
        Ok(identities.into_iter().next().filter(|_| identity.is_some()))
    }
}

fn set<T: PartialEq>(setting: &mut Option<T>, value: T, text: &str) -> Result<()> {
    ensure!(
        setting.as_ref().is_none_or(|earlier| *earlier == value),
        "it contradicts an earlier row for this user; correct {text:?}, or give two people a name each"
    );
    *setting = Some(value);
    Ok(())
}
