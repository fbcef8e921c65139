//! What headings mean, and which row holds them.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Error, Result};
use unicode_normalization::UnicodeNormalization;

use crate::Options;
use crate::sheet::Row;

/// How many rows that are not empty may be titles.
pub(crate) const SEARCHED_ROWS: usize = 50;

/// What a column holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Column {
    /// The user's ID, or a name that makes one.
    User,
    /// A person's name, which makes the ID if no column is `User`.
    Name,
    /// The first part of a name.
    FirstName,
    /// The last part of a name.
    LastName,
    /// A list of groups.
    Groups,
    /// A mark for each member of the group that the heading names.
    Member,
    /// A public identity.
    Identity,
    /// The address of a device.
    Contact,
    /// The sort of device.
    Kind,
    /// The user's organisation.
    Organisation,
    /// A list of functional aliases.
    Aliases,
    /// The only group that the user may alert.
    AlertGroup,
    /// Yes or no.
    MayAlert,
    /// Yes or no.
    MayCancelOthers,
    /// Nothing that is read.
    Ignore,
}

/// How surely a heading means its column. Of several for one column, the surest count.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Rank {
    Assigned,
    /// Adding to these could change the IDs that an existing roster gives.
    Proper,
    Usual,
    Loose,
}

/// Each column, its name, and its proper, usual and loose headings as [`letters`] gives them.
#[rustfmt::skip]
const COLUMNS: [(Column, &str, [&str; 3]); 15] = [
    (Column::User, "user", [
        "user userid id mcid mcpttid mcdataid username",
        "users mcvideoid mcxid mcserviceid mcpttuserid useruri login loginname benutzer benutzername utilisateur usuario",
        "",
    ]),
    (Column::Name, "name", [
        "",
        "name names fullname displayname nom nomcomplet nombre nombrecompleto nome naam navn namn nimi фио 氏名 姓名",
        "person member staff staffmember employee officer responder subscriber mitarbeiter teilnehmer",
    ]),
    (Column::FirstName, "first-name", [
        "",
        "firstname forename givenname vorname prenom voornaam fornavn fornamn имя",
        "first",
    ]),
    (Column::LastName, "last-name", [
        "",
        "lastname surname familyname nachname familienname nomdefamille apellido apellidos cognome achternaam \
         etternavn efternamn фамилия",
        "last",
    ]),
    (Column::Groups, "groups", [
        "groups group groupid talkgroup talkgroups",
        "memberof membership groupmembership mcpttgroup mcpttgroupid tg gruppe gruppen sprechgruppe rufgruppe groupe \
         grupo gruppo groep gespreksgroep группа",
        "team crew channel equipe",
    ]),
    (Column::Member, "member", ["", "", ""]),
    (Column::Identity, "identity", [
        "identity publicidentity impu phone number",
        "identities msisdn e164 sipuri sipaddress teluri publicuseridentity mobile mobilephone workmobile cell cellphone \
         gsm handy mobil mobiltelefon mobilnummer handynummer portable movil celular cellulare mobiel",
        "telephone tel workphone businessphone contactnumber contactno telefon telefonnummer rufnummer telefono \
         telefone telefoon telefoonnummer numerodetelephone телефон",
    ]),
    (Column::Contact, "contact", ["contact", "contacturi sipcontact", ""]),
    (Column::Kind, "kind", ["kind", "", ""]),
    (Column::Organisation, "organisation", [
        "organisation organization org agency",
        "organizacion organizzazione organisatie",
        "company employer",
    ]),
    (Column::Aliases, "aliases", [
        "aliases alias functionalalias functionalaliases",
        "",
        "callsign radiocallsign funkrufname rufname indicatif indicativo roepnaam",
    ]),
    (Column::AlertGroup, "alert-group", ["alertgroup", "emergencyalertgroup", ""]),
    (Column::MayAlert, "may-alert", ["mayalert", "canalert", ""]),
    (Column::MayCancelOthers, "may-cancel-others", ["maycancelothers", "cancancelothers", ""]),
    (Column::Ignore, "ignore", ["", "", ""]),
];

impl Column {
    pub(crate) fn names_the_user(self) -> bool {
        matches!(self, Self::User | Self::Name | Self::FirstName | Self::LastName)
    }
}

impl fmt::Display for Column {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let (_, name, _) = COLUMNS.iter().find(|(column, ..)| column == self).ok_or(fmt::Error)?;
        formatter.write_str(name)
    }
}

impl FromStr for Column {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let found = COLUMNS.iter().find(|(_, name, _)| letters(name) == letters(text));
        let unknown = || format!("{text:?} is none of {}", COLUMNS.map(|(_, name, _)| name).join(", "));
        found.map(|(column, ..)| *column).with_context(unknown)
    }
}

/// Letters and digits alone, in lower case and without accents.
pub(crate) fn letters(text: &str) -> String {
    text.nfkd().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// Whether a list with spaces between its words has this one.
pub(crate) fn is_among(word: &str, list: &str) -> bool {
    list.split(' ').any(|listed| !word.is_empty() && listed == word)
}

fn listed(word: &str) -> Option<(Column, Rank)> {
    COLUMNS.iter().find_map(|(column, _, lists)| {
        let mut ranked = lists.iter().zip([Rank::Proper, Rank::Usual, Rank::Loose]);
        ranked.find(|(list, _)| is_among(word, list)).map(|(_, rank)| (*column, rank))
    })
}

pub(crate) fn meaning(heading: &str, options: &Options) -> Option<(Column, Rank)> {
    let word = letters(heading);
    if let Some(assigned) = options.columns.iter().rfind(|assigned| is_same(&assigned.heading, heading)) {
        return Some((assigned.column, Rank::Assigned));
    }
    listed(&word).or_else(|| {
        // As in "Talkgroup 2", "Mobile no." and "Group name (optional)".
        let without = |word: &str, endings: &str| {
            endings.split(' ').find_map(|ending| word.strip_suffix(ending)).unwrap_or(word).to_owned()
        };
        let word = without(&word, "optional required yesno yn work mobile e164");
        let word = word.trim_end_matches(|c: char| c.is_ascii_digit());
        let word = ["primary", "secondary", "main"].iter().find_map(|start| word.strip_prefix(start)).unwrap_or(word);
        let numbered = listed(&without(word, "numbers number no nr")).filter(|(column, _)| *column == Column::Identity);
        let (column, rank) = listed(word).or(numbered).or_else(|| listed(&without(word, "names name s")))?;
        Some((column, rank.max(Rank::Usual)))
    })
}

/// Whether an option names this heading.
pub(crate) fn is_same(named: &str, heading: &str) -> bool {
    named == heading || (letters(named) == letters(heading) && !letters(named).is_empty())
}

/// The columns that a row would give, as a row of headings.
pub(crate) fn meanings(row: &Row, options: &Options) -> BTreeSet<Column> {
    row.texts().filter_map(|text| Some(meaning(text, options)?.0)).collect()
}

/// The index of the row of headings. A title such as "Staff" may look like one, so a sure one is preferred.
pub(crate) fn find(rows: &[Row], options: &Options) -> Option<usize> {
    let candidates = rows.iter().take(SEARCHED_ROWS).enumerate().filter_map(|(index, row)| {
        let for_users = row.texts().filter_map(|text| meaning(text, options)).filter(|it| it.0.names_the_user());
        let rank = for_users.map(|(_, rank)| rank).min()?;
        // "Name:" with a value beside it is a label in a form.
        let labels = row.texts().filter(|text| text.ends_with(':')).count();
        let is_form = labels > 0 && labels < row.cells.len();
        let is_sure = !is_form && (rank <= Rank::Proper || meanings(row, options).len() > 1);
        Some((!is_sure, is_form, !is_sure && row.cells.len() == 1, index))
    });
    candidates.min().map(|(.., index)| index)
}
