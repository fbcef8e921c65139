//! The end of an incident: all that stands is ended, everyone leaves, and the stores must come back to empty.

use mcx_host::Environment;

use super::cast::{Client, Domain, User};
use super::checks::Breach;
use super::indicators::{Indicators, Subject};
use super::script::Target;
use super::world::{Verdict, World};

const DAY: u64 = 86_400_000;
/// A store may keep a counter for ever, such as that of the LMR events' IDs.
const PERMANENT_KEYS: usize = 1;

impl World<'_> {
    pub(super) fn wind_down(&mut self) -> Verdict {
        let script = self.script;
        self.note(|| "== all that stands is ended".into());
        for domain in self.model.revisions.clone().into_keys() {
            self.revise(domain, None);
        }
        self.bring_back(script.absentee);
        for &client in &script.clients {
            self.hang_up(client);
        }
        for subject in self.model.subjects.clone() {
            if self.model.may_stand(subject, true) {
                self.end(subject);
                self.pass(1000);
            }
        }
        let checked = self.settle_and_check()?;
        self.note(|| "== two days on, everyone leaves".into());
        self.skip(2 * DAY);
        self.bring_back(None);
        // An affiliation whose answer was lost may be known only to the group's owner. Joining and leaving ends it.
        for groups in script.groups.chunks(1).chain([&[][..]]) {
            for &client in &script.clients {
                self.affiliate(client, &[]);
            }
            if !groups.is_empty() {
                for &client in &script.clients {
                    self.affiliate(client, groups);
                }
            }
            self.pass(2000);
        }
        self.settle();
        self.skip(100 * DAY);
        self.verdict()?;
        for domain in [Domain::Home, Domain::Partner].into_iter().take(self.systems.len()) {
            let now = self.clock.now();
            let mut keys = self.store(domain).keys(now);
            // Written when the site was loaded, and no part of an incident.
            keys.retain(|key| !key.starts_with("migration "));
            if keys.len() > PERMANENT_KEYS {
                return Err(Breach::StoreNotEmptied.because(format!("{domain:?} still holds {keys:?}")));
            }
            if self.first_timer(domain, u64::MAX).is_some() {
                return Err(Breach::StoreNotEmptied.because(format!("{domain:?} still has a timer")));
            }
        }
        Ok(checked)
    }

    /// As though the nodes had been off meanwhile, since a day's retries would cost more than a run.
    fn skip(&mut self, milliseconds: u64) {
        self.clock.advance(milliseconds);
        self.settle();
    }

    fn end(&mut self, subject: Subject) {
        let (user, target) = match subject.group() {
            Some(group) => (User::Ben, Target::Group(group)),
            None => {
                let [one, other] = self.script.pair;
                let is_absent = self.script.absentee.is_some_and(|client| client.user == one);
                if is_absent { (other, Target::User(one)) } else { (one, Target::User(other)) }
            }
        };
        let indicators = match subject {
            Subject::Alert(_, originator) => {
                let originated_by = Some(originator).filter(|originator| *originator != user);
                Indicators { alert: Some(false), originated_by, ..Indicators::NONE }
            }
            Subject::Emergency(_) => Indicators { emergency: Some(false), ..Indicators::NONE },
            Subject::Peril(_) => Indicators { peril: Some(false), ..Indicators::NONE },
        };
        self.notify(Client::first(user), target, indicators);
    }
}
