//! What a seed stands for: the features that are on, who takes part, and what they do.

use std::collections::BTreeSet;
use std::fmt;

use super::cast::{Client, Domain, Group, User};
use super::dice::Dice;
use super::indicators::Indicators;
use super::sites::Revision;
use crate::prelude::*;

/// Each run has only some, so that it stays short and goes deep into those.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Feature {
    Partner,
    SecondDevices,
    /// A user's two clients have one public identity.
    SharedIdentity,
    /// `[[binding]]` tables in place of service authorisation.
    StaticBindings,
    /// MESSAGEs name no client ID.
    UnnamedClients,
    /// Registrations lapse, end and move, and devices restart.
    Registrations,
    N2,
    OneToOne,
    /// Group calls, and with them the groups' states.
    Calls,
    StateTimeouts,
    Lmr,
    Reloads,
    /// `forwarded-identity = "server"`.
    ServerIdentity,
    /// Between a system and its devices.
    LossyAccess,
    /// Between the systems.
    LossyTrunk,
    /// Two nodes for each system, which crash, and whose commits fail.
    Crashes,
    Swaps,
    /// At the end everything is ended and everyone leaves, and the stores must empty.
    WindDown,
    /// No seed has it by itself, since uploads are slow: see [`Script::protected`].
    Protection,
    /// Nor this: see [`Script::piled_up`].
    PileUp,
    /// Nor this: see [`Script::with_a_silo`].
    Silo,
    /// Nor this: see [`Script::overloaded`].
    Overload,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Target {
    Group(Group),
    User(User),
}

#[derive(Clone, Debug)]
pub(super) enum Action {
    /// These become all of the client's groups.
    Affiliate(Vec<Group>),
    Message(Target, Indicators),
    /// A re-INVITE if the client is in the group's call. Otherwise an INVITE, or a MESSAGE for what only ends.
    Call(Group, Indicators),
    /// In place of the client, an operator ends what the indicators would.
    Order(Target, Indicators),
    HangUp,
    LoseCoverage,
    /// The host reports it, or nobody does.
    RegainCoverage {
        is_reported: bool,
    },
    /// For so many seconds. Zero ends the registration.
    Register(u64),
    ChangeIdentity,
    /// It forgets what it showed, and registers.
    Restart,
    ReadLmrQueue,
    /// The system's site becomes the first one with this revision.
    Reload(Domain, Option<Revision>),
    Crash,
    Swap,
}

#[derive(Clone)]
pub(super) struct Step {
    pub(super) client: Client,
    pub(super) action: Action,
    /// The milliseconds until the next step.
    pub(super) pause: u64,
    /// Each step has its own dice, so that the others go much the same way without it.
    pub(super) seed: u64,
    /// Nothing goes wrong until the next step.
    pub(super) is_calm: bool,
}

#[derive(Clone)]
pub(super) struct Script {
    pub(super) seed: u64,
    pub(super) service: Service,
    pub(super) features: BTreeSet<Feature>,
    pub(super) clients: Vec<Client>,
    pub(super) groups: Vec<Group>,
    /// One-to-one alerts go between these two.
    pub(super) pair: [User; 2],
    /// Made before anything goes wrong.
    pub(super) affiliations: Vec<(Client, Vec<Group>)>,
    pub(super) steps: Vec<Step>,
    /// It does not come back when the network heals.
    pub(super) absentee: Option<Client>,
}

/// In seconds. It outlasts a run.
pub(super) const LONG_REGISTRATION: u64 = 600_000;

fn features(dice: &mut Dice) -> BTreeSet<Feature> {
    use Feature::*;
    let mut on = BTreeSet::new();
    // Each with its percentage, what it needs, and what rules it out.
    let table: [(_, _, &[_], &[_]); _] = [
        (Partner, 55, &[], &[]),
        (SecondDevices, 50, &[], &[]),
        (Calls, 45, &[], &[]),
        (StaticBindings, 30, &[SecondDevices], &[]),
        // A server cannot tell which client of a shared identity took its call.
        (SharedIdentity, 25, &[SecondDevices], &[Calls, StaticBindings]),
        (UnnamedClients, 15, &[], &[SharedIdentity]),
        (Registrations, 45, &[], &[]),
        (N2, 25, &[SecondDevices], &[]),
        (OneToOne, 25, &[], &[]),
        (StateTimeouts, 15, &[Calls], &[]),
        (Lmr, 25, &[], &[]),
        (Reloads, 25, &[], &[]),
        (ServerIdentity, 30, &[Partner], &[]),
        (LossyAccess, 70, &[], &[]),
        (LossyTrunk, 60, &[Partner], &[]),
        (Crashes, 35, &[], &[]),
        (Swaps, 4, &[], &[]),
        (WindDown, 20, &[], &[]),
    ];
    for (feature, percent, needs, conflicts) in table {
        if dice.chance(percent) && needs.iter().all(|it| on.contains(it)) && !conflicts.iter().any(|it| on.contains(it))
        {
            on.insert(feature);
        }
    }
    on
}

impl Script {
    pub(super) fn new(seed: u64) -> Self {
        Self::with(seed, None)
    }

    /// It begins with an alert from every user in each of two groups, so that late alerts are paced.
    pub(super) fn piled_up(seed: u64) -> Self {
        Self::with(seed, Some(Feature::PileUp))
    }

    /// Requests come amid floods, to slow nodes with short queues.
    pub(super) fn overloaded(seed: u64) -> Self {
        Self::with(seed, Some(Feature::Overload))
    }

    /// The SIP core answers 202 for a device that is off the air, and delivers the MESSAGE when it is back.
    pub(super) fn with_a_silo(seed: u64) -> Self {
        let mut script = Self::with(seed, Some(Feature::Silo));
        let dice = &mut Dice(!seed);
        // Few scripts would otherwise have anything to store.
        let away = dice.pick(&script.clients);
        if away != Client::RADIO {
            script.add_step(dice, away, Action::LoseCoverage);
            script.steps.rotate_right(1);
        }
        script
    }

    fn with(seed: u64, feature: Option<Feature>) -> Self {
        let dice = &mut Dice(Dice(seed).throw());
        let mut features = features(dice);
        features.extend(feature);
        let has = |feature| features.contains(&feature);
        let mut users = vec![User::Ana, User::Ben, if has(Feature::Partner) { User::Pat } else { User::Cy }];
        let first = dice.below(3) as usize;
        let pair = [users[first], users[(first + 1) % 3]];
        users.extend((has(Feature::Partner) && dice.chance(30)).then_some(User::Quinn));
        users.extend((has(Feature::PileUp) && has(Feature::Partner)).then_some(User::Cy));
        users.extend(has(Feature::Lmr).then_some(User::Lou));
        let clients: Vec<_> = users.iter().flat_map(|user| user.clients(has(Feature::SecondDevices))).collect();
        let mut groups = vec![Group::Fire, if has(Feature::Partner) { Group::Police } else { Group::Medics }];
        if !has(Feature::N2) && !has(Feature::PileUp) && dice.chance(75) {
            groups.remove(dice.below(2) as usize);
        }
        // Ben stays, to end what stands when the run winds down.
        let absentee = Some(dice.pick(&clients))
            .filter(|client| ![User::Ben, User::Lou].contains(&client.user) && dice.chance(15));
        let service = dice.pick(&Service::ALL);
        let affiliations = Vec::new();
        let steps = Vec::new();
        let mut script = Self { seed, service, features, clients, groups, pair, affiliations, steps, absentee };
        script.affiliations = script.clients.iter().map(|client| (*client, script.some_groups(dice, 75))).collect();
        if script.has(Feature::PileUp) {
            for group in script.groups.clone() {
                let alert = Action::Message(Target::Group(group), Indicators { alert: Some(true), ..Indicators::NONE });
                for &user in &users {
                    script.add_step(dice, Client::first(user), alert.clone());
                }
            }
        }
        for _ in 0..4 + dice.below(12) {
            let (client, action) = std::iter::repeat_with(|| script.action(dice)).flatten().next().expect("no end");
            script.add_step(dice, client, action);
        }
        script
    }

    fn add_step(&mut self, dice: &mut Dice, client: Client, action: Action) {
        let pause = dice.pick(&[0, 10, 300, 1000, 1000, 5000, 5000, 40_000]);
        self.steps.push(Step { client, action, pause, seed: dice.throw(), is_calm: false });
    }

    /// None where clients have no token to upload a key with. A site with keys never winds down: it keeps its UIDs.
    pub(super) fn protected(seed: u64) -> Option<Self> {
        let mut script = Some(Self::new(seed)).filter(|script| !script.has(Feature::StaticBindings))?;
        script.features.insert(Feature::Protection);
        script.features.remove(&Feature::WindDown);
        Some(script)
    }

    /// Operators make two of every three cancellations. None if that leaves the script as it was.
    pub(super) fn with_operators(seed: u64) -> Option<Self> {
        let mut script = Self::new(seed);
        let mut count = 0;
        for step in script.steps.iter_mut().filter(|step| step.seed % 3 != 0) {
            let (target, indicators) = match step.action {
                Action::Message(target, indicators) => (target, indicators),
                Action::Call(group, indicators) => (Target::Group(group), indicators),
                _ => continue,
            };
            if !indicators.is_urgent() && indicators != Indicators::NONE {
                step.action = Action::Order(target, indicators);
                count += 1;
            }
        }
        (count > 0).then_some(script)
    }

    pub(super) fn has(&self, feature: Feature) -> bool {
        self.features.contains(&feature)
    }

    fn some_groups(&self, dice: &mut Dice, percent: u64) -> Vec<Group> {
        self.groups.iter().copied().filter(|_| dice.chance(percent)).collect()
    }

    /// None if the dice chose something that this run or that client does not do.
    fn action(&self, dice: &mut Dice) -> Option<(Client, Action)> {
        let mut client = dice.pick(&self.clients);
        let group = dice.pick(&self.groups);
        // It takes several steps of one user to reach N2, or to set one of their devices against the other.
        if self.has(Feature::SecondDevices) && dice.chance(if self.has(Feature::N2) { 60 } else { 20 }) {
            client = Client { user: User::Ana, is_second: dice.chance(50) };
        }
        let is_sip = client != Client::RADIO;
        let has_calls = is_sip && self.has(Feature::Calls);
        let registers = is_sip && self.has(Feature::Registrations);
        let is_authorised = registers && !self.has(Feature::StaticBindings);
        let alert = Indicators { alert: Some(true), ..Indicators::NONE };
        let action = match dice.below(100) {
            0..12 => Action::Message(Target::Group(group), alert),
            12..24 => {
                let (originator, group) = self.earlier_alert(dice)?;
                let own = Some(Client::first(originator)).filter(|_| client.user != originator && dice.chance(40));
                client = own.unwrap_or(client);
                let has_calls = client != Client::RADIO && self.has(Feature::Calls);
                let emergency = (has_calls && dice.chance(30)).then_some(false);
                let originated_by = Some(originator).filter(|user| *user != client.user);
                let cancellation = Indicators { alert: Some(false), emergency, peril: None, originated_by };
                match has_calls && dice.chance(50) {
                    true => Action::Call(group, cancellation),
                    false => Action::Message(Target::Group(group), cancellation),
                }
            }
            24..26 => Action::Message(Target::Group(group), Indicators { alert: Some(false), ..Indicators::NONE }),
            26..35 => Action::Affiliate(self.some_groups(dice, 55)),
            35..49 if self.has(Feature::OneToOne) => {
                let other = self.pair[1 - self.pair.iter().position(|user| *user == client.user)?];
                let stands = dice.chance(55);
                let originated_by = (!stands && dice.chance(35)).then_some(other);
                Action::Message(Target::User(other), Indicators { alert: Some(stands), originated_by, ..alert })
            }
            49..69 if has_calls => Action::Call(group, call_indicators(dice)),
            69..71 if has_calls => Action::HangUp,
            71..74 if is_sip && self.has(Feature::LossyAccess) => Action::LoseCoverage,
            74..76 if is_sip => Action::RegainCoverage { is_reported: dice.chance(60) },
            76..82 if is_authorised => Action::Register(dice.pick(&[0, 0, 3, 30, LONG_REGISTRATION])),
            82..85 if is_authorised && !self.has(Feature::SharedIdentity) => Action::ChangeIdentity,
            85..87 if registers => Action::Restart,
            87..91 if self.has(Feature::Lmr) => Action::ReadLmrQueue,
            91..97 if self.has(Feature::Reloads) => self.reload(dice, client.user, group)?,
            97..98 if self.has(Feature::Crashes) => Action::Crash,
            98.. if self.has(Feature::Swaps) => Action::Swap,
            _ => return None,
        };
        Some((client, action))
    }

    fn earlier_alert(&self, dice: &mut Dice) -> Option<(User, Group)> {
        let raised = |step: &Step| match step.action {
            Action::Message(Target::Group(group), indicators) | Action::Call(group, indicators) => {
                (indicators.alert == Some(true)).then_some((step.client.user, group))
            }
            _ => None,
        };
        let alerts: Vec<_> = self.steps.iter().filter_map(raised).collect();
        (!alerts.is_empty()).then(|| dice.pick(&alerts))
    }

    fn reload(&self, dice: &mut Dice, user: User, group: Group) -> Option<Action> {
        let revision = match dice.below(10) {
            0..2 => Revision::Disable(user),
            // A radio needs no profile to listen.
            2..4 if user != User::Lou => Revision::Remove(user),
            4..6 => Revision::Expel(user, group),
            6 => Revision::DeleteGroup(group),
            // Only its client ID says that a device under a new identity is the same.
            7 if self.has(Feature::StaticBindings) && !self.has(Feature::UnnamedClients) && user != User::Lou => {
                Revision::Rebind(user)
            }
            _ => {
                let revised =
                    |step: &Step| if let Action::Reload(domain, _) = step.action { Some(domain) } else { None };
                return Some(Action::Reload(self.steps.iter().rev().find_map(revised)?, None));
            }
        };
        Some(Action::Reload(revision.domain(), Some(revision)))
    }

    /// Scripts with one thing less.
    pub(super) fn simpler(&self) -> Vec<Self> {
        let mut all = Vec::new();
        let mut vary = |change: &dyn Fn(&mut Self) -> bool| {
            let mut script = self.clone();
            all.extend(change(&mut script).then_some(script));
        };
        for index in (0..self.steps.len()).rev() {
            vary(&|script| {
                script.steps.remove(index);
                true
            });
        }
        for index in 0..self.steps.len() {
            vary(&|script| !std::mem::replace(&mut script.steps[index].is_calm, true));
        }
        for index in 0..self.affiliations.len() {
            vary(&|script| script.affiliations[index].1.pop().is_some());
        }
        use Feature::{Crashes, LossyAccess, LossyTrunk, N2, ServerIdentity, StateTimeouts, UnnamedClients, WindDown};
        for feature in [Crashes, LossyAccess, LossyTrunk, N2, ServerIdentity, StateTimeouts, UnnamedClients, WindDown] {
            vary(&|script| script.features.remove(&feature));
        }
        vary(&|script| script.absentee.take().is_some());
        all
    }
}

fn call_indicators(dice: &mut Dice) -> Indicators {
    let (alert, emergency, peril) = match dice.below(16) {
        0..2 => (None, None, None),
        2..5 => (Some(true), Some(true), None),
        5..8 => (Some(false), Some(true), None),
        8..11 => (None, None, Some(true)),
        11..14 => (None, Some(false), None),
        _ => (None, None, Some(false)),
    };
    Indicators { alert, emergency, peril, originated_by: None }
}

impl fmt::Display for Script {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} with {:?}, clients {:?}", self.service, self.features, self.clients)?;
        if let Some(client) = self.absentee {
            write!(formatter, ", of which {client:?} stays away at the end")?;
        }
        Ok(())
    }
}
