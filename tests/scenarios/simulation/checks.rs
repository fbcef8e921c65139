//! The promise, as demands on the model.

use std::collections::BTreeSet;

use super::cast::{Client, Group, User};
use super::history::Fact;
use super::indicators::{Carrier, Indicators, Notification, Subject};
use super::model::{Model, Request};
use super::network::TRANSACTION;
use super::script::{Feature, Target};
use super::sites::Revision;

/// How the promise was broken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Breach {
    AlertNotShown,
    StateNotShown,
    EndedAlertShown,
    EndedStateShown,
    /// Whether or not a request without an answer took effect, some device is wrong.
    DevicesDisagree,
    WrongReceipt,
    /// A device was sent an alert long after it had left the group.
    OutsiderTold,
    WronglyRefused,
    WronglyAccepted,
    /// In clear to a hop that has a key, or under a key that nobody has.
    WronglyProtected,
    Trap,
    /// A node that has not crashed has lost a request, or the outcomes that it held.
    WorkLost,
    NeverQuiet,
    StoreNotEmptied,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Violation {
    pub(super) breach: Breach,
    pub(super) detail: String,
}

impl Breach {
    pub(super) fn because(self, detail: String) -> Violation {
        Violation { breach: self, detail }
    }
}

/// What a request's answer must be.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Entitlement {
    Acceptance,
    Refusal,
    Either,
}

impl Entitlement {
    pub(super) fn check(self, client: Client, status: u16) -> Result<(), Violation> {
        match (self, status) {
            (Self::Acceptance, 300..500) => Err(Breach::WronglyRefused.because(format!("{client:?} got {status}"))),
            (Self::Refusal, 200..300) => Err(Breach::WronglyAccepted.because(format!("{client:?} got {status}"))),
            _ => Ok(()),
        }
    }
}

/// The devices as they are once the network has healed.
pub(super) struct Roll {
    /// In coverage, at a public identity that their server has been told of.
    pub(super) reachable: Vec<Client>,
    /// What a NOTIFY listed as affiliated, for the clients whose answers had left it in doubt.
    pub(super) listed: BTreeSet<(Client, Group)>,
}

impl Model<'_> {
    pub(super) fn entitlement(
        &self,
        client: Client,
        carrier: Carrier,
        target: Target,
        asks: Indicators,
    ) -> Entitlement {
        let is_for_nobody = matches!(target, Target::User(user)
            if user.domain() == client.user.domain() && self.is_revised(Revision::Remove(user)));
        if asks.is_urgent() && (!self.is_in_service(client.user) || is_for_nobody) {
            return Entitlement::Refusal;
        }
        let is_answer_true =
            !Self::is_remote(client, target, asks) || (self.is_trunk_sound && !self.script.has(Feature::Reloads));
        let is_allowed = match target {
            Target::Group(group) => {
                self.is_member(client.user, group) && (!asks.is_urgent() || self.is_within_n2(client, group))
            }
            // With no alert standing, nothing tells a removed user from an unknown group.
            Target::User(user) => {
                let alert = Subject::Alert(None, asks.originated_by.unwrap_or(client.user));
                self.is_in_service(user) || !(asks.is_urgent() || self.may_stand(alert, false))
            }
        };
        match !carrier.is_call() && self.is_bound(client) && is_answer_true && is_allowed {
            true => Entitlement::Acceptance,
            false => Entitlement::Either,
        }
    }

    /// The affiliations of a device that is not registered do not count against another.
    fn is_within_n2(&self, client: Client, group: Group) -> bool {
        let counts = |other: &&Client| other.user == client.user && self.registrations[other].held_until > self.now();
        let may_be_elsewhere = |other: &Client| {
            self.script.groups.iter().filter(|it| **it != group).any(|it| {
                // A partner's NOTIFY that it has removed the member may be lost.
                (it.domain() != client.user.domain() && self.script.has(Feature::Reloads))
                    || self.history.may_be(Fact::Affiliated(*other, *it), true)
            })
        };
        let is_limited = self.script.has(Feature::N2) && client.user == User::Ana;
        !is_limited || !self.script.clients.iter().filter(counts).any(may_be_elsewhere)
    }

    /// A MESSAGE that has just arrived must not chase someone who has left one of their own system's groups.
    pub(super) fn check_addressee(&self, client: Client, notification: &Notification) -> Result<(), Violation> {
        let Some(group) = notification.group.filter(|group| group.domain() == client.user.domain()) else {
            return Ok(());
        };
        // There the server may be unable to tell a user's devices apart.
        let is_anonymous = self.script.has(Feature::SharedIdentity) || self.script.has(Feature::StaticBindings);
        let may_be_meant = |other: &Client| {
            (*other == client || (is_anonymous && other.user == client.user))
                && self.history.may_have_been(Fact::Affiliated(*other, group), true, (self.now() - TRANSACTION, 0))
        };
        let is_alert = notification.indicators.alert == Some(true) && !notification.is_receipt;
        match is_alert && !self.script.clients.iter().any(may_be_meant) {
            true => Err(Breach::OutsiderTold.because(format!("{client:?} is not affiliated to {group:?}"))),
            false => Ok(()),
        }
    }

    pub(super) fn is_affiliation_in_doubt(&self, client: Client, group: Group) -> bool {
        [true, false].into_iter().all(|value| self.history.may_be(Fact::Affiliated(client, group), value))
    }

    pub(super) fn may_stand(&self, subject: Subject, value: bool) -> bool {
        match subject {
            Subject::Emergency(_) | Subject::Peril(_) if self.script.has(Feature::StateTimeouts) => !value,
            _ => self.history.may_be(Fact::Stands(subject), value),
        }
    }

    /// Every device's last word on every subject. Gives how many it checked.
    pub(super) fn check(&self, roll: &Roll) -> Result<usize, Violation> {
        let mut checked = 0;
        for &subject in &self.subjects {
            let truths = [true, false].into_iter().filter(|stands| self.may_stand(subject, *stands));
            let mut verdicts: Vec<_> = truths.map(|stands| self.check_subject(roll, subject, stands)).collect();
            verdicts.sort_by_key(Result::is_err);
            if let [Err(first), Err(second)] = &verdicts[..] {
                return Err(Breach::DevicesDisagree.because(format!("{}, or else {}", first.detail, second.detail)));
            }
            checked += verdicts.swap_remove(0)?;
        }
        for request in self.requests.iter().filter(|request| roll.reachable.contains(&request.client)) {
            checked += self.check_receipt(request)?;
        }
        Ok(checked)
    }

    fn check_subject(&self, roll: &Roll, subject: Subject, stands: bool) -> Result<usize, Violation> {
        let is_concerned = |client: &&Client| match stands {
            true => self.must_show(roll, **client, subject),
            false => self.history.of(Fact::Shows(**client, subject)).any(|write| write.value),
        };
        let concerned: Vec<_> = roll.reachable.iter().filter(is_concerned).collect();
        let is_wrong = |client: &&&Client| !self.history.may_be(Fact::Shows(***client, subject), stands);
        let Some(client) = concerned.iter().find(is_wrong) else { return Ok(concerned.len()) };
        let breach = match (subject, stands) {
            (Subject::Alert(..), true) => Breach::AlertNotShown,
            (Subject::Alert(..), false) => Breach::EndedAlertShown,
            (_, true) => Breach::StateNotShown,
            (_, false) => Breach::EndedStateShown,
        };
        let how = if stands { "does not show the standing" } else { "shows the ended" };
        Err(breach.because(format!("{client:?} {how} {subject:?}")))
    }

    fn must_show(&self, roll: &Roll, client: Client, subject: Subject) -> bool {
        self.is_bound(client)
            && match (subject, subject.group()) {
                (Subject::Alert(_, originator), _) if originator == client.user => self.requests.iter().any(|it| {
                    it.client == client
                        && it.alert() == Some((subject, true))
                        && self.is_last_on_its_alert(it)
                        && !self.has_ambiguous_receipt(it)
                        && !self.may_get_a_stale_end(it)
                }),
                (_, None) => self.script.pair.contains(&client.user),
                (_, Some(group)) => {
                    let is_certain = !self.history.may_be(Fact::Affiliated(client, group), false);
                    // A system may never learn that a partner has removed its user from a group.
                    let is_list_true = group.domain() == client.user.domain() || !self.has_reloaded();
                    let is_listed = is_list_true
                        && self.is_affiliation_in_doubt(client, group)
                        && roll.listed.contains(&(client, group));
                    self.is_member(client.user, group) && (is_certain || is_listed)
                }
            }
    }

    /// A partner's receipt does not say whose alert was cancelled, so the client's own system may take it for the
    /// client's. One without a client ID goes to each of the user's devices.
    fn has_ambiguous_receipt(&self, own: &Request) -> bool {
        self.requests.iter().any(|other| {
            let Some(originator) = other.indicators.originated_by else { return false };
            let is_theirs = other.client == own.client
                || (other.client.user == own.client.user && self.script.has(Feature::UnnamedClients));
            let controller = other.group.map_or(originator.domain(), |group| group.domain());
            is_theirs && other.group == own.group && controller != own.client.user.domain()
        })
    }

    /// A system passes a partner's end on to those who have left the group, and cannot know if it was delayed.
    fn may_get_a_stale_end(&self, own: &Request) -> bool {
        let Some(group) = own.group.filter(|group| group.domain() != own.client.user.domain()) else { return false };
        self.script.has(Feature::LossyTrunk)
            && self.history.may_have_been(Fact::Affiliated(own.client, group), false, (own.end.0 + 1, 0))
    }

    /// Whether it was accepted, nothing can have overtaken it, and its client still remembers it.
    fn is_last_on_its_alert(&self, request: &Request) -> bool {
        let subject = |request: &Request| request.alert().map(|(subject, _)| subject);
        let mut rivals = self.requests.iter().filter(|it| it.start != request.start && subject(it) == subject(request));
        request.is_accepted
            && rivals.all(|rival| rival.end < request.start)
            && self.resets.get(&request.client).is_none_or(|reset| *reset < request.start)
    }

    /// A client's last request about a target has its receipt. [`Model::check_subject`] finds a stale one after it.
    fn check_receipt(&self, request: &Request) -> Result<usize, Violation> {
        let &Request { client, group, start, .. } = request;
        let Some((subject, stands)) = request.alert().filter(|_| !request.carrier.is_call()) else { return Ok(0) };
        // A receipt that names no group could be taken for that of any later request.
        let is_rival = |it: &&Request| it.client == client && (it.group == group || group.is_none());
        let is_own = subject == Subject::Alert(group, client.user);
        // Across a border, the receipt for another's alert is taken for that of the user's own, and may give way to it.
        let raises_own = |it: &Request| it.alert() == Some((Subject::Alert(group, client.user), true));
        if !is_own && self.has_ambiguous_receipt(request) && self.requests.iter().any(raises_own) {
            return Ok(0);
        }
        let mut others = self.requests.iter().filter(is_rival).filter(|it| it.start != start);
        if !self.is_last_on_its_alert(request) || others.any(|other| other.end > start) {
            return Ok(0);
        }
        match self.receipts.iter().any(|it| (it.0, it.1, it.2) == (client, group, stands) && it.3 > start) {
            true => Ok(1),
            false => {
                Err(Breach::WrongReceipt.because(format!("{client:?} has no receipt that {subject:?} is {stands}")))
            }
        }
    }
}
