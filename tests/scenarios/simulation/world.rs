//! The nodes, the network and the users of one run.

use std::collections::BTreeMap;
use std::sync::Arc;

use mcx_host::store::{Memory, Store};
use mcx_host::wit::{Arrival, Outcome, Outgoing};
use mcx_host::{Action, Config, Environment, Event, Host, Options, sip};

use super::model::Model;
use super::store::{Mishap, Unreliable};
use crate::guests;
use crate::prelude::*;

const USERS: [&str; 4] = ["u0", "u1", "u2", "u3"];
const STEPS: usize = 24;
/// Timer F: a copy arrives within it, or never.
const TRANSACTION: u64 = 32_000;
/// Longer than the longest back-off and a transaction, twice over.
const HEALING: u64 = 200_000;

/// A mistake that a host could make.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fault {
    SendsBeforeTheCommit,
    ConflictsAreIgnored,
    TimersAreNotStored,
    FailuresCountAsSent,
    OutcomesComeBeforeTheCopy,
}

impl Fault {
    pub(super) const ALL: [Self; 5] = [
        Self::SendsBeforeTheCommit,
        Self::ConflictsAreIgnored,
        Self::TimersAreNotStored,
        Self::FailuresCountAsSent,
        Self::OutcomesComeBeforeTheCopy,
    ];
}

/// A store with the site in it, and a second component to roll back to.
pub(super) struct Template {
    config: Config,
    store: Memory,
    _site: Site,
}

enum Happening {
    /// A member, an originator, and whether the alert stands.
    Arrives(usize, usize, bool),
    /// At a node, unless it has crashed since.
    Ends { node: usize, life: u64, outcome: Outcome },
}

struct World<'a> {
    template: &'a Template,
    clock: Arc<Clock>,
    store: Unreliable,
    /// Each with a number that a crash changes.
    nodes: Vec<(Host, u64)>,
    /// By time, and then at random.
    agenda: BTreeMap<(u64, u64), Happening>,
    model: Model,
    is_healed: bool,
    out_of_coverage: [bool; USERS.len()],
}

impl Template {
    pub(super) fn new() -> Self {
        let site = USERS.into_iter().fold(Site::new(), Site::user).group("fire", &USERS);
        let (config, store) = (Config::load(&site.config()).unwrap(), Memory::default());
        let mut host = Host::open(
            runtime(),
            config.clone(),
            Options { store: Some(Box::new(store.clone())), ..Options::command() },
        )
        .unwrap();
        host.install().unwrap();
        host.swap(guests::rebuilt()).unwrap();
        Self { config, store, _site: site }
    }

    pub(super) fn run(&self, seed: u64, fault: Option<Fault>) -> Result<usize, String> {
        let (clock, store) =
            (Arc::new(Clock::new(seed)), Unreliable { inner: self.store.duplicate(), next: Arc::default(), fault });
        let (nodes, agenda, model, out_of_coverage) = Default::default();
        let mut world = World { template: self, clock, store, nodes, agenda, model, is_healed: false, out_of_coverage };
        world.nodes = vec![world.start(), world.start()];
        (0..STEPS).for_each(|_| world.step());
        (world.is_healed, world.out_of_coverage) = (true, Default::default());
        world.pass(HEALING);
        world.model.check(USERS.len())
    }
}

impl World<'_> {
    fn below(&self, limit: usize) -> usize {
        (self.clock.random() % limit as u64) as usize
    }

    fn mishap(&self, percent: usize) -> bool {
        !self.is_healed && self.below(100) < percent
    }

    fn start(&self) -> (Host, u64) {
        let life = self.clock.random();
        let options = Options {
            node: Some(life.to_string()),
            store: Some(Box::new(self.store.clone())),
            environment: self.clock.clone(),
        };
        (Host::open(runtime(), self.template.config.clone(), options).unwrap(), life)
    }

    fn step(&mut self) {
        let (user, other, node) = (self.below(USERS.len()), self.below(USERS.len()), self.below(2));
        let device = Device::named(Mcptt, USERS[user]);
        match self.below(20) {
            choice @ 0..10 => {
                let (stands, originator) = (choice < 5, if choice < 8 { user } else { other });
                let is_confirmed = self.request(
                    node,
                    if stands { device.alert("fire") } else { device.cancel_for("fire", USERS[originator]) },
                );
                self.model.alert(user, originator, stands, is_confirmed);
            }
            choice @ 10..15 => {
                let is_confirmed = self.request(node, device.affiliate(if choice < 13 { &["fire"] } else { &[] }));
                self.model.affiliation(user, choice < 13, is_confirmed);
            }
            15 | 16 => self.out_of_coverage[user] ^= true,
            17 => {
                let change =
                    AffiliationChange { service: None, user: device.user, client: None, change: Change::InCoverage };
                self.call(node, |host| host.change_affiliation(&change).ok().and_then(Result::ok).unwrap_or_default());
            }
            18 => self.nodes[node] = self.start(),
            // Hashing a component is slow beside the rest.
            _ if self.mishap(20) => drop(self.nodes[node].0.rollback().unwrap()),
            _ => {}
        }
        self.pass([0, 10, 1000, 5000, 40_000][self.below(5)]);
    }

    /// Whether its sender saw a 200. The request may reach both nodes.
    fn request(&mut self, node: usize, request: Message) -> bool {
        let event = [Event::Request(
            sip::request(request).unwrap(),
            Arrival { transaction: "0".into(), origin: Origin::Trusted, congested: false },
        )];
        let is_confirmed = self.call(node, |host| host.process(&event));
        (self.mishap(10) && self.call(1 - node, |host| host.process(&event))) || is_confirmed
    }

    /// One call of a host, which the store may fail, and a crash may cut at any action. Whether a 200 left.
    fn call(&mut self, node: usize, work: impl FnOnce(&mut Host) -> Vec<Action>) -> bool {
        let mishap = [Mishap::Conflict, Mishap::Refused, Mishap::Unconfirmed][self.below(3)];
        *self.store.next.lock().unwrap() = self.mishap(15).then_some(mishap);
        let actions = work(&mut self.nodes[node].0);
        *self.store.next.lock().unwrap() = None;
        let mut left_before_crash = if self.mishap(10) { self.below(5) } else { usize::MAX };
        let (crashes, mut is_confirmed) = (left_before_crash < usize::MAX, false);
        let mut survives = || left_before_crash.checked_sub(1).map(|left| left_before_crash = left).is_some();
        for action in actions {
            match action {
                Action::Reply(reply) => is_confirmed |= survives() && reply.response.status == 200,
                Action::Send(outgoing) => {
                    (0..outgoing.copies.len()).filter(|_| survives()).for_each(|copy| self.send(node, &outgoing, copy))
                }
                other => panic!("{other:?}"),
            }
        }
        if crashes {
            self.nodes[node] = self.start();
        }
        is_confirmed
    }

    fn send(&mut self, node: usize, outgoing: &Outgoing, copy: usize) {
        let copy = &outgoing.copies[copy];
        let body = String::from_utf8(sip::body_of(outgoing, copy).concat()).unwrap();
        let user = |text: &str| text.split_once("sip:u").map(|(_, rest)| usize::from(rest.as_bytes()[0] - b'0'));
        let named = |element: &str| user(body.split_once(element)?.1);
        let member = user(&copy.uri).unwrap();
        let delay = if self.mishap(30) { self.below(TRANSACTION as usize - 1000) } else { self.below(100) } as u64;
        let (arrives, mut status) = match self.out_of_coverage[member] || self.mishap(20) {
            true => (false, [408, 480, 503][self.below(3)]),
            false => (true, if self.mishap(10) { 408 } else { 200 }),
        };
        if arrives && !body.contains("alert-ind-rcvd") {
            let (originator, stands) =
                (named("<originated-by").or(named("calling-user-id")).unwrap(), body.contains("Boolean>true"));
            self.plan(delay, Happening::Arrives(member, originator, stands));
            if self.mishap(10) {
                self.plan(self.below(delay as usize + 1) as u64, Happening::Arrives(member, originator, stands));
            }
        }
        let ends = match self.store.fault {
            Some(Fault::OutcomesComeBeforeTheCopy) => 0,
            _ if status == 408 => TRANSACTION,
            _ => delay + 1 + self.below(50) as u64,
        };
        if self.store.fault == Some(Fault::FailuresCountAsSent) {
            status = 200;
        }
        let outcome =
            Outcome { token: outgoing.token.clone(), number: copy.number, response: sip::bare_response(status) };
        self.plan(ends, Happening::Ends { node, life: self.nodes[node].1, outcome });
    }

    fn plan(&mut self, delay: u64, happening: Happening) {
        self.agenda.insert((self.clock.now() + delay, self.clock.random()), happening);
    }

    fn pass(&mut self, milliseconds: u64) {
        let end = self.clock.now() + milliseconds;
        loop {
            let timer = self.store.inner.timers(end, 1).unwrap().first().map(|(_, due)| *due);
            let planned = self.agenda.first_key_value().map(|((time, _), _)| *time).filter(|time| *time <= end);
            let next = timer.into_iter().chain(planned).min();
            self.clock.advance(next.unwrap_or(end).saturating_sub(self.clock.now()));
            match self.agenda.first_entry().filter(|_| planned.is_some() && next == planned).map(|entry| entry.remove())
            {
                Some(Happening::Arrives(member, originator, stands)) => self.model.heard(member, originator, stands),
                Some(Happening::Ends { node, life, outcome }) if self.nodes[node].1 == life => {
                    self.call(node, |host| host.process(&[Event::Outcomes(vec![outcome])]));
                }
                Some(Happening::Ends { .. }) => {}
                None if next.is_some() => _ = self.call(self.below(2), Host::tick),
                None => return,
            }
        }
    }
}
