//! Reads a roster as spreadsheets save it.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail, ensure};
use mcx_syntax::Uri;
use mcx_syntax::uri::SipUri;
use unicode_normalization::UnicodeNormalization;

/// Each column, and the other headings that mean it.
const COLUMNS: [(&str, &[&str]); 9] = [
    ("user", &["userid", "id", "mcid", "mcpttid", "mcdataid", "username"]),
    ("groups", &["group", "groupid", "talkgroup", "talkgroups"]),
    ("identity", &["publicidentity", "impu", "phone", "number"]),
    ("contact", &[]),
    ("organisation", &["organization", "org", "agency"]),
    ("aliases", &["alias", "functionalalias", "functionalaliases"]),
    ("alert-group", &[]),
    ("may-alert", &[]),
    ("may-cancel-others", &[]),
];

/// What the rows say about one user. A setting that no row gives is `None`.
#[derive(Default)]
pub(super) struct User {
    pub(super) groups: BTreeSet<Uri>,
    pub(super) aliases: BTreeSet<Uri>,
    /// Each public identity, and its contact.
    pub(super) identities: BTreeMap<Uri, Option<String>>,
    pub(super) organisation: Option<String>,
    pub(super) alert_group: Option<Uri>,
    pub(super) may_alert: Option<bool>,
    pub(super) may_cancel_others: Option<bool>,
}

#[derive(Default)]
pub(super) struct Roster {
    pub(super) users: BTreeMap<Uri, User>,
    /// The headings of columns that mean nothing to us.
    pub(super) ignored: Vec<String>,
    /// Each with its row.
    pub(super) faults: Vec<(u32, String)>,
    owners: BTreeMap<Uri, Uri>,
}

fn column(heading: &str) -> Option<&'static str> {
    let letters = |text: &str| text.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
    let heading = letters(heading);
    COLUMNS
        .iter()
        .find(|(name, others)| letters(name) == heading || others.contains(&heading.as_str()))
        .map(|(name, _)| *name)
}

/// The rows, each with its number as a spreadsheet shows it.
fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = (u32, Vec<String>)> {
    let reader =
        csv::ReaderBuilder::new().delimiter(delimiter).has_headers(false).flexible(true).from_reader(text.as_bytes());
    let (lines, mut folded) = (mcx_syntax::text::Lines::new(text), 0);
    reader.into_records().flatten().map(move |record| {
        // A record's position is before the blank lines that the reader skipped.
        let start = record.position().map_or(0, |position| position.byte() as usize);
        let number = lines.at(text.len() - text[start..].trim_start_matches('\n').len()) - folded;
        folded += record.as_slice().matches('\n').count() as u32;
        (
            number,
            record
                .iter()
                .map(|cell| cell.trim_matches(|c: char| c.is_whitespace() || c == '\u{200b}').to_owned())
                .collect(),
        )
    })
}

/// The delimiter, the number of the row of headings, and its cells. A title or a `sep=` line may stand above it.
fn headings(text: &str) -> Option<(u8, u32, Vec<String>)> {
    let has_user = |(_, cells): &(u32, Vec<String>)| cells.iter().any(|cell| column(cell) == Some("user"));
    let find =
        |delimiter| rows(text, delimiter).take(20).find(has_user).map(|(number, cells)| (delimiter, number, cells));
    [b'|', b'\t', b';', b','].into_iter().filter_map(find).max_by_key(|(.., cells)| cells.len())
}

impl Roster {
    /// As much as can be read. It may be used only if it has no `faults`.
    pub(super) fn read(bytes: &[u8], encoding: Option<&str>, domain: Option<&str>) -> Self {
        let mut roster = Self::default();
        if let Err(error) = roster.add_all(bytes, encoding, domain) {
            roster.faults.push((0, error.to_string()));
        }
        roster
    }

    fn add_all(&mut self, bytes: &[u8], encoding: Option<&str>, domain: Option<&str>) -> Result<()> {
        ensure!(
            !bytes.starts_with(b"PK\x03\x04") && !bytes.starts_with(b"\xD0\xCF\x11\xE0"),
            "it is a workbook; save it as CSV"
        );
        // Some programs save an accent apart from its letter, which would make two groups of one name.
        let text: String = mcx_syntax::text::decode(bytes, encoding)?.nfc().collect();
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let (delimiter, first, headings) = headings(&text).context("no row of headings has a \"user\" column")?;
        let columns: Vec<_> = headings.iter().map(|heading| column(heading)).collect();
        self.ignored =
            headings.into_iter().filter(|heading| !heading.is_empty() && column(heading).is_none()).collect();
        for (number, cells) in
            rows(&text, delimiter).filter(|(number, cells)| *number > first && !cells.concat().is_empty())
        {
            if let Err(error) = self.add(&columns, &cells, domain) {
                self.faults.push((number, format!("row {number}: {error:#}")));
            }
        }
        ensure!(!self.users.is_empty() || !self.faults.is_empty(), "it lists no user");
        Ok(())
    }

    fn add(&mut self, columns: &[Option<&str>], cells: &[String], domain: Option<&str>) -> Result<()> {
        ensure!(cells.iter().skip(columns.len()).all(String::is_empty), "it has more cells than there are headings");
        let cells: Vec<_> = columns
            .iter()
            .zip(cells)
            .filter_map(|(column, cell)| Some(((*column)?, cell)))
            .filter(|(_, cell)| !cell.is_empty())
            .collect();
        let cell = |name| cells.iter().find(|(column, _)| *column == name).map(|(_, cell)| cell.as_str());
        let id = name(cell("user").context("it names no user")?, domain).context("user")?;
        let user = self.users.entry(id.clone()).or_default();
        for (column, cell) in &cells {
            user.take(column, cell, domain).with_context(|| column.to_string())?;
        }
        if cell("identity").is_some() || cell("contact").is_some() {
            let identity =
                cell("identity").map_or(Ok(id.clone()), |cell| public_identity(cell, domain)).context("identity")?;
            match self.owners.entry(identity.clone()) {
                Entry::Occupied(owner) if *owner.get() != id => {
                    bail!("identity: {identity} is already {}'s", owner.get())
                }
                entry => drop(entry.or_insert(id)),
            }
            set(
                user.identities.entry(identity).or_default(),
                cell("contact").map(contact).transpose().context("contact")?,
            )?;
        }
        Ok(())
    }
}

impl User {
    fn take(&mut self, column: &str, cell: &str, domain: Option<&str>) -> Result<()> {
        let list = || {
            cell.split([';', ',', '|', '\n']).map(str::trim).filter(|item| !item.is_empty()).flat_map(|item| {
                // URIs may be listed with spaces between them; a plain name may hold spaces.
                if item.contains([':', '@']) { item.split_whitespace().collect() } else { vec![item] }
            })
        };
        match column {
            "groups" => self.groups.extend(list().map(|item| name(item, domain)).collect::<Result<Vec<_>>>()?),
            "aliases" => self.aliases.extend(list().map(|item| name(item, domain)).collect::<Result<Vec<_>>>()?),
            "organisation" => {
                ensure!(cell.lines().count() <= 3, "it runs over many lines; is a closing quote missing?");
                set(&mut self.organisation, Some(cell.split_whitespace().collect::<Vec<_>>().join(" ")))?;
            }
            "alert-group" => set(&mut self.alert_group, Some(name(cell, domain)?))?,
            "may-alert" => set(&mut self.may_alert, Some(flag(cell)?))?,
            "may-cancel-others" => set(&mut self.may_cancel_others, Some(flag(cell)?))?,
            _ => {}
        }
        Ok(())
    }
}

fn set<T: PartialEq>(setting: &mut Option<T>, value: Option<T>) -> Result<()> {
    ensure!(setting.is_none() || value.is_none() || *setting == value, "it contradicts an earlier row for this user");
    *setting = value.or(setting.take());
    Ok(())
}

/// Spreadsheets show a long number as 1.55E+10, and save it so.
fn refuse_rounded(cell: &str) -> Result<()> {
    let is_rounded = cell.contains("E+") && cell.replace(',', ".").parse::<f64>().is_ok();
    ensure!(!is_rounded, "the spreadsheet has rounded {cell:?}; format the column as text");
    Ok(())
}

/// A plain name such as "Fire North" becomes `sip:fire-north@domain`.
fn name(cell: &str, domain: Option<&str>) -> Result<Uri> {
    refuse_rounded(cell)?;
    ensure!(!cell.contains('\n'), "it runs over several lines; is a closing quote missing?");
    if cell.contains([':', '@']) {
        return Uri::named(cell, domain);
    }
    ensure!(cell.contains(char::is_alphanumeric), "{cell:?} is no name, since it has no letter or digit");
    let words = cell.nfkc().collect::<String>().to_lowercase().split_whitespace().collect::<Vec<_>>().join("-");
    let encode = |byte: u8| {
        if byte.is_ascii_alphanumeric() || b"-_.+".contains(&byte) {
            char::from(byte).to_string()
        } else {
            format!("%{byte:02X}")
        }
    };
    Uri::named(&words.bytes().map(encode).collect::<String>(), domain)
}

fn public_identity(cell: &str, domain: Option<&str>) -> Result<Uri> {
    let cell = cell.trim_start_matches('\'');
    let digits = cell.replace([' ', '\u{a0}', '-', '.', '(', ')'], "");
    let is_number = |digits: &str| !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
    if digits.strip_prefix('+').is_some_and(is_number) {
        return Uri::parse(&format!("tel:{digits}"));
    }
    ensure!(!is_number(&digits), "{cell:?} lacks its + and country code; format the column as text, or give a URI");
    name(cell, domain)
}

fn contact(cell: &str) -> Result<String> {
    let text = if SipUri::split(cell).is_some() { cell.to_owned() } else { format!("sip:{cell}") };
    ensure!(
        SipUri::split(&text).is_some() && Uri::parse(&text).is_ok(),
        "{cell:?} is not an address such as 192.0.2.7:5060"
    );
    Ok(text)
}

fn flag(cell: &str) -> Result<bool> {
    match cell.to_lowercase().as_str() {
        "yes" | "y" | "true" | "1" | "x" | "wahr" | "vrai" => Ok(true),
        "no" | "n" | "false" | "0" | "falsch" | "faux" => Ok(false),
        _ => bail!("{cell:?} is neither yes nor no"),
    }
}
