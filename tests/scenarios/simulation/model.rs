//! What the devices asked, were answered and heard, and what the operators changed. It never looks into a store.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mcx_host::Environment;

use super::cast::{Client, Domain, Group, User};
use super::history::Certainty::{self, Certain, IfAccepted, Possible};
use super::history::{Fact, History, Moment, Write};
use super::indicators::{Carrier, Indicators, Notification, Subject};
use super::network::TRANSACTION;
use super::script::{Feature, Script, Target};
use super::sites::Revision;
use crate::prelude::*;

/// Statuses that say that nothing was done. Any other failure leaves that open.
const REFUSALS: [u16; 5] = [400, 403, 404, 486, 491];

/// A request with indicators.
pub(super) struct Request {
    pub(super) client: Client,
    pub(super) carrier: Carrier,
    pub(super) group: Option<Group>,
    pub(super) indicators: Indicators,
    pub(super) start: Moment,
    pub(super) end: Moment,
    pub(super) is_accepted: bool,
}

/// What the server may make of a client's registration.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Binding {
    /// The latest REGISTER had no 200, so the server may not know where the client is.
    #[default]
    Unconfirmed,
    Confirmed,
    /// It was confirmed, and then its user was disabled or removed.
    Revoked,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Registration {
    pub(super) binding: Binding,
    pub(super) expires: u64,
    /// The latest that the server may hold the client to be registered.
    pub(super) held_until: u64,
}

pub(super) struct Model<'a> {
    pub(super) script: &'a Script,
    pub(super) history: History,
    pub(super) subjects: BTreeSet<Subject>,
    pub(super) requests: Vec<Request>,
    /// Each with its group, and its alert-ind.
    pub(super) receipts: Vec<(Client, Option<Group>, bool, Moment)>,
    pub(super) registrations: BTreeMap<Client, Registration>,
    /// When each client last restarted, or had its user disabled or removed.
    pub(super) resets: BTreeMap<Client, Moment>,
    pub(super) revisions: BTreeMap<Domain, Revision>,
    /// Whether all that one system sends the other arrives at once.
    pub(super) is_trunk_sound: bool,
    last_reload: Moment,
    clock: Arc<Clock>,
    moments: u64,
}

impl Request {
    pub(super) fn alert(&self) -> Option<(Subject, bool)> {
        let originator = self.indicators.originated_by.unwrap_or(self.client.user);
        Some((Subject::Alert(self.group, originator), self.indicators.alert_change(self.carrier)?))
    }
}

impl<'a> Model<'a> {
    pub(super) fn new(script: &'a Script, clock: Arc<Clock>) -> Self {
        let is_permanent = |client| client == Client::RADIO || script.has(Feature::StaticBindings);
        let permanent = Registration { binding: Binding::Confirmed, expires: u64::MAX, held_until: u64::MAX };
        let first = |client| if is_permanent(client) { permanent } else { Registration::default() };
        let registrations = script.clients.iter().map(|client| (*client, first(*client))).collect();
        Self {
            script,
            history: History::default(),
            subjects: BTreeSet::new(),
            requests: Vec::new(),
            receipts: Vec::new(),
            registrations,
            resets: BTreeMap::new(),
            revisions: BTreeMap::new(),
            is_trunk_sound: true,
            last_reload: Moment::default(),
            clock,
            moments: 0,
        }
    }

    pub(super) fn now(&self) -> u64 {
        self.clock.now()
    }

    fn moment(&mut self) -> Moment {
        self.moments += 1;
        (self.now(), self.moments)
    }

    pub(super) fn is_revised(&self, revision: Revision) -> bool {
        self.revisions.get(&revision.domain()) == Some(&revision)
    }

    pub(super) fn has_reloaded(&self) -> bool {
        self.last_reload != Moment::default()
    }

    pub(super) fn is_in_service(&self, user: User) -> bool {
        !self.is_revised(Revision::Disable(user)) && !self.is_revised(Revision::Remove(user))
    }

    pub(super) fn is_member(&self, user: User, group: Group) -> bool {
        !self.is_revised(Revision::Expel(user, group)) && !self.is_revised(Revision::DeleteGroup(group))
    }

    pub(super) fn is_registered(&self, client: Client) -> bool {
        self.registrations[&client].expires > self.now()
    }

    pub(super) fn is_bound(&self, client: Client) -> bool {
        self.is_registered(client) && self.registrations[&client].binding == Binding::Confirmed
    }

    /// Whether the controlling function is the other system's. A one-to-one alert's is its originator's.
    pub(super) fn is_remote(client: Client, target: Target, indicators: Indicators) -> bool {
        client.user.domain()
            != match target {
                Target::Group(group) => group.domain(),
                Target::User(_) => indicators.originated_by.unwrap_or(client.user).domain(),
            }
    }

    fn write(&mut self, fact: Fact, value: bool, certainty: Certainty, (start, end): (Moment, Moment)) {
        if let Fact::Stands(subject) | Fact::Shows(_, subject) = fact {
            self.subjects.insert(subject);
        }
        self.history.0.push(Write { fact, value, certainty, start, end });
    }

    /// A partner's NOTIFY that it has removed a member may come late or never, and so undo or hide a later affiliation.
    fn join(&mut self, client: Client, group: Group, is_sure: bool, span: (Moment, Moment)) {
        let user = client.user;
        let is_remote = group.domain() != client.user.domain();
        if self.is_in_service(user) && (is_remote || self.is_member(user, group)) {
            let is_sure =
                is_sure && self.is_member(user, group) && (!is_remote || self.is_trunk_sound || !self.has_reloaded());
            self.write(Fact::Affiliated(client, group), true, if is_sure { IfAccepted } else { Possible }, span);
        }
    }

    /// A client asks to be in these groups, or out of them. Gives what [`Model::answered`] needs.
    pub(super) fn published(&mut self, client: Client, groups: &[(Group, bool)]) -> Moment {
        let start = self.moment();
        for &(group, is_wanted) in groups {
            match is_wanted {
                true => self.join(client, group, true, (start, start)),
                false => self.write(Fact::Affiliated(client, group), false, IfAccepted, (start, start)),
            }
        }
        start
    }

    /// The network has failed a system's PUBLISH to a group's owner, for which 8.3.2.6 drops all the user's clients.
    pub(super) fn owner_unreachable(&mut self, user: User, group: Group) {
        let now = self.moment();
        for &client in self.script.clients.iter().filter(|client| client.user == user) {
            self.write(Fact::Affiliated(client, group), false, Possible, (now, now));
        }
    }

    /// A client raises or ends something. Gives what [`Model::answered`] needs.
    pub(super) fn asked(&mut self, client: Client, carrier: Carrier, target: Target, indicators: Indicators) -> Moment {
        let start = self.moment();
        let is_remote = Self::is_remote(client, target, indicators);
        let end = if is_remote { (start.0 + TRANSACTION, u64::MAX) } else { start };
        let group = if let Target::Group(group) = target { Some(group) } else { None };
        let request = Request { client, carrier, group, indicators, start, end, is_accepted: false };
        // A request may be granted in part, and someone who is no longer a member may still end their own alert.
        let by_right = if group.is_none_or(|group| self.is_member(client.user, group)) { IfAccepted } else { Possible };
        let replaced = group.filter(|_| indicators.emergency == Some(true)).map(|group| (Subject::Peril(group), false));
        for (subject, value) in request.alert().into_iter().chain(indicators.states(group)).chain(replaced) {
            let is_own = subject == Subject::Alert(group, client.user) && carrier != Carrier::Dialog;
            let certainty = if is_own && indicators.emergency.is_none() { IfAccepted } else { by_right };
            self.write(Fact::Stands(subject), value, certainty, (start, end));
            self.write(Fact::Shows(client, subject), value, certainty, (start, end));
        }
        if let Some(group) = group {
            // At N2 a cancellation goes on without affiliating.
            let has_room = indicators.is_urgent() || !(self.script.has(Feature::N2) && client.user == User::Ana);
            let affiliates = carrier != Carrier::Dialog && (indicators.is_urgent() || indicators.alert.is_some());
            self.join(client, group, affiliates && has_room, (start, end));
        }
        self.requests.push(request);
        start
    }

    /// An operator has ended these subjects, or may have. No receipt follows, and no device knows until it is told.
    pub(super) fn ordered(&mut self, subjects: &[Subject], is_sure: bool) {
        let now = self.moment();
        for &subject in subjects {
            self.write(Fact::Stands(subject), false, if is_sure { Certain } else { Possible }, (now, now));
            if let Subject::Alert(group, originator) = subject {
                let client = Client::first(originator);
                let indicators = Indicators { alert: Some(false), ..Indicators::NONE };
                let carrier = Carrier::Message;
                let is_accepted = false;
                self.requests.push(Request { client, carrier, group, indicators, start: now, end: now, is_accepted });
            }
        }
    }

    /// The final answer to the request that began at `start`.
    pub(super) fn answered(&mut self, start: Moment, status: u16, warning: &str) {
        // The trunk may have delivered a copy before the reload that made the request be refused.
        let may_have_a_copy = !self.is_trunk_sound && self.last_reload > start;
        if REFUSALS.contains(&status) && !may_have_a_copy {
            self.history.0.retain(|write| write.start != start);
            self.requests.retain(|request| request.start != start);
        }
        if status >= 300 {
            return;
        }
        let now = self.moment();
        for request in self.requests.iter_mut().filter(|request| request.start == start) {
            request.is_accepted = true;
            request.end = request.end.min(now);
        }
        for write in self.history.0.iter_mut().filter(|write| write.start == start) {
            // 102: some group did not fit within N2. 149: a part of the request is refused.
            let is_in_doubt =
                self.last_reload > start || (warning.starts_with("102") && write.value) || warning.starts_with("149");
            write.end = write.end.min(now);
            if write.certainty == IfAccepted && !is_in_doubt {
                write.certainty = Certain;
            }
        }
    }

    pub(super) fn heard(&mut self, client: Client, carrier: Carrier, notification: &Notification) {
        let (now, &Notification { indicators, group, .. }) = (self.moment(), notification);
        let mut shown: Vec<_> = indicators.states(group).map(|(subject, value)| (subject, value, Certain)).collect();
        if let Some(group) = group.filter(|_| carrier.is_call() && indicators.emergency == Some(true)) {
            // In a call, a client may take an emergency to replace imminent peril without being told.
            shown.insert(0, (Subject::Peril(group), false, Possible));
        }
        if let Some(stands) = indicators.alert.filter(|_| notification.is_receipt) {
            self.receipts.push((client, group, stands, now));
            let is_ambiguous = !stands && self.has_cancelled_anothers(client, group);
            shown.push((Subject::Alert(group, client.user), stands, if is_ambiguous { Possible } else { Certain }));
        } else if let Some(stands) = indicators.alert_change(carrier) {
            let originator = indicators.originated_by.or(notification.caller).unwrap_or(client.user);
            shown.push((Subject::Alert(group, originator), stands, Certain));
        }
        for (subject, value, certainty) in shown {
            self.write(Fact::Shows(client, subject), value, certainty, (now, now));
        }
    }

    /// A receipt need not say whose alert was cancelled.
    pub(super) fn has_cancelled_anothers(&self, client: Client, group: Option<Group>) -> bool {
        self.requests.iter().any(|it| it.client == client && it.group == group && it.indicators.originated_by.is_some())
    }

    /// `is_accepted` means that the server has taken it in place of any earlier registration of the client.
    pub(super) fn registered(&mut self, client: Client, seconds: u64, is_accepted: bool) {
        let is_accepted = is_accepted && self.is_in_service(client.user);
        let is_static = self.script.has(Feature::StaticBindings);
        let expires = if is_static { u64::MAX } else { self.now() + seconds * 1000 };
        let held_until = if is_accepted { expires } else { expires.max(self.registrations[&client].held_until) };
        let binding = if is_accepted { Binding::Confirmed } else { Binding::Unconfirmed };
        self.registrations.insert(client, Registration { binding, expires, held_until });
    }

    pub(super) fn restarted(&mut self, client: Client) {
        let now = self.moment();
        self.resets.insert(client, now);
        for subject in self.subjects.clone() {
            self.write(Fact::Shows(client, subject), false, Certain, (now, now));
        }
    }

    pub(super) fn reloaded(&mut self, domain: Domain, revision: Option<Revision>) {
        let now = self.moment();
        self.last_reload = now;
        self.revisions.remove(&domain);
        self.revisions.extend(revision.map(|revision| (domain, revision)));
        for &client in &self.script.clients {
            let is_in_service = self.is_in_service(client.user);
            for &group in &self.script.groups {
                if !is_in_service || !self.is_member(client.user, group) {
                    // The news takes a moment to cross a sound trunk, and may undo an affiliation made meanwhile.
                    let end = if group.domain() == client.user.domain() { now } else { (now.0 + 1000, 0) };
                    self.write(Fact::Affiliated(client, group), false, Certain, (now, end));
                }
            }
            if !is_in_service {
                self.resets.insert(client, now);
            }
            let registration = self.registrations.get_mut(&client).expect("every client has one");
            match registration.binding {
                Binding::Confirmed if !is_in_service => registration.binding = Binding::Revoked,
                Binding::Revoked if is_in_service && client == Client::RADIO => {
                    registration.binding = Binding::Confirmed;
                }
                _ => {}
            }
        }
    }
}
