//! Tells one user on several rows from two people of one name.

use std::collections::{BTreeMap, BTreeSet};

use mcx_syntax::Uri;

use crate::headings::letters;
use crate::report::{Place, Report};

/// What the way a user is written says about them.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Naming {
    /// A URI, or one word in the `user` column. Whoever writes it twice means one user.
    Id,
    /// A person's name in the `user` column, which ought to be unique.
    NameAsId,
    /// A person's name in a column of names.
    Name,
}

impl Naming {
    pub(crate) fn of(text: &str, is_user_column: bool) -> Self {
        // Chinese, Japanese and Korean names have no spaces.
        let is_one_word = !text.contains(|c: char| c.is_whitespace() || c >= '\u{2e80}');
        match is_user_column {
            _ if text.contains([':', '@']) => Self::Id,
            true if is_one_word => Self::Id,
            true => Self::NameAsId,
            false => Self::Name,
        }
    }
}

/// What one row says that bears on who its user is.
pub(crate) struct Mention<'a> {
    pub(crate) place: Place<'a>,
    pub(crate) name: String,
    pub(crate) naming: Naming,
    /// The name is in a cell that is merged with the one above.
    pub(crate) is_repeated: bool,
    pub(crate) identity: Option<Uri>,
    pub(crate) groups: BTreeSet<Uri>,
    /// The heading and the text of each cell such as a staff number.
    pub(crate) personal: Vec<(&'a str, &'a str)>,
}

const ADVICE: &str =
    "if they are two people, give each a name of their own; if they are one, give --same-name-same-user";

/// Judges all the rows that give one ID.
pub(crate) fn judge(mentions: &[Mention], report: &mut Report) {
    if mentions.len() > 1 && !judge_by_personal_cells(mentions, report) {
        judge_by_devices(mentions, report);
    }
}

/// Whether they settle it, one way or the other.
fn judge_by_personal_cells(mentions: &[Mention], report: &mut Report) -> bool {
    let mut seen = BTreeMap::new();
    for mention in mentions.iter().filter(|mention| !mention.is_repeated) {
        for &(heading, text) in &mention.personal {
            let (first, earlier) = *seen.entry(heading).or_insert((mention.place, text));
            if letters(earlier) == letters(text) {
                continue;
            }
            let doubt = format!("{:?} is on {first} too, where {heading:?} is {earlier:?}, not {text:?}", mention.name);
            if mention.naming == Naming::Id {
                report.warn_of("repeated names", mention.place, format!("{doubt}; the rows are read as one user"));
            } else {
                report.fault(mention.place, format!("{doubt}; {ADVICE}"));
            }
            return true;
        }
    }
    seen.keys().any(|heading| mentions.iter().all(|it| it.personal.iter().any(|(own, _)| own == heading)))
}

fn judge_by_devices(mentions: &[Mention], report: &mut Report) {
    let mut groups = BTreeMap::<&Uri, BTreeSet<&Uri>>::new();
    let mut firsts = Vec::new();
    for (mention, identity) in mentions.iter().filter_map(|mention| Some((mention, mention.identity.as_ref()?))) {
        if !groups.contains_key(identity) {
            firsts.push((mention, identity));
        }
        groups.entry(identity).or_default().extend(&mention.groups);
    }
    let Some(((first, first_identity), later)) = firsts.split_first() else {
        return warn_of_bare_repeat(mentions, report);
    };
    for (mention, identity) in later.iter().filter(|(it, _)| it.naming != Naming::Id && !it.is_repeated) {
        let own = &groups[identity];
        let others = &groups[first_identity];
        let doubt = format!("{:?} is on {} too, with another identity", mention.name, first.place);
        // A user's devices share the user's groups, so nobody lists a second one with groups of its own.
        if !own.is_subset(others) && !others.is_subset(own) {
            report.fault(mention.place, format!("{doubt} and other groups; {ADVICE}"));
        } else if mention.naming == Naming::Name {
            report.fault(mention.place, format!("{doubt}; {ADVICE}"));
        } else {
            let reading =
                "the rows are read as one user's devices; if they are two people, give each a name of their own";
            report.warn_of("repeated names", mention.place, format!("{doubt}; {reading}"));
        }
    }
}

/// With nothing but a name and groups, one user with a row for each group looks the same as two people.
fn warn_of_bare_repeat(mentions: &[Mention], report: &mut Report) {
    if let Some(later) = mentions.iter().skip(1).find(|it| it.naming != Naming::Id && !it.is_repeated) {
        let reading = "the rows are read as one user; if they are two people, give each a name of their own";
        report.warn_of(
            "repeated names",
            later.place,
            format!("{:?} is on {} too; {reading}", later.name, mentions[0].place),
        );
    }
}
