//! The promise, from the clients' side alone.

use std::collections::BTreeMap;

/// A fact that a request sets. After a request without a 200, either value may hold.
#[derive(Clone, Copy, Default, PartialEq)]
enum Known {
    #[default]
    No,
    Yes,
    Either,
}

impl Known {
    fn set(&mut self, value: bool, is_confirmed: bool) {
        let wanted = if value { Self::Yes } else { Self::No };
        *self = if is_confirmed || *self == wanted { wanted } else { Self::Either };
    }
}

/// Users are numbers, and there is one group.
#[derive(Default)]
pub(super) struct Model {
    stands: BTreeMap<usize, Known>,
    affiliated: BTreeMap<usize, Known>,
    /// By member and originator: the last word that reached the member.
    shows: BTreeMap<(usize, usize), bool>,
}

impl Model {
    pub(super) fn alert(&mut self, sender: usize, originator: usize, stands: bool, is_confirmed: bool) {
        self.stands.entry(originator).or_default().set(stands, is_confirmed);
        self.affiliation(sender, true, is_confirmed);
    }

    pub(super) fn affiliation(&mut self, user: usize, is_affiliated: bool, is_confirmed: bool) {
        self.affiliated.entry(user).or_default().set(is_affiliated, is_confirmed);
    }

    pub(super) fn heard(&mut self, member: usize, originator: usize, stands: bool) {
        self.shows.insert((member, originator), stands);
    }

    /// Once the world has healed. Gives how many last words it could check.
    pub(super) fn check(&self, users: usize) -> Result<usize, String> {
        let mut checked = 0;
        for (&originator, &stands) in &self.stands {
            for member in (0..users).filter(|member| *member != originator) {
                let shows = self.shows.get(&(member, originator)) == Some(&true);
                match (stands, self.affiliated.get(&member), shows) {
                    (Known::Yes, Some(Known::Yes), false) => {
                        return Err(format!("{member} does not show the alert of {originator}"));
                    }
                    (Known::No, _, true) => {
                        return Err(format!("{member} still shows the cancelled alert of {originator}"));
                    }
                    (Known::Yes, Some(Known::Yes), true) | (Known::No, _, false) => checked += 1,
                    _ => {}
                }
            }
        }
        Ok(checked)
    }
}
