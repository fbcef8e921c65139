//! One run: its clock and agenda, the script's steps, and the healing after them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mcx_host::Environment;
use mcx_host::scheduler::Input;

use super::cast::{Client, Domain, Group, User};
use super::checks::{Breach, Roll, Violation};
use super::devices::Handset;
use super::dice::Dice;
use super::faults::Fault;
use super::model::Model;
use super::network::{Progress, Transaction};
use super::nodes::System;
use super::scheduling::{SHORT_QUEUE, SHORT_TIMEOUT};
use super::script::{Action, Feature, LONG_REGISTRATION, Script, Step};
use super::sites::{Revision, Templates};
use crate::prelude::*;

/// An INVITE's ringing, and then a transaction and the longest back-off for each of two systems.
const HEALING: u64 = 420_000;
/// Longer than a transaction and the longest back-off.
const QUIET: u64 = 100_000;
/// Far more than any run needs. Past it, the systems are in a loop.
const MAX_HAPPENINGS: usize = 20_000;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Phase {
    /// Nothing goes wrong.
    Calm,
    Trouble,
    /// Nothing goes wrong, and there should be nothing left to send.
    Quiet,
}

/// The numbers are those of transactions.
pub(super) enum Happening {
    Arrival(usize),
    Response(usize, Message),
    Timeout(usize, Progress),
    PickUp(Client, usize),
    /// The nodes look into the outbox.
    Tick(Domain),
    /// Of these events in the LMR queue.
    Acknowledgement(Vec<u64>),
}

pub(super) struct World<'a> {
    pub(super) script: &'a Script,
    pub(super) fault: Option<Fault>,
    pub(super) phase: Phase,
    pub(super) clock: Arc<Clock>,
    pub(super) dice: Dice,
    pub(super) systems: Vec<System>,
    pub(super) handsets: BTreeMap<Client, Handset>,
    pub(super) transactions: Vec<Transaction>,
    /// The numbers of the MESSAGEs that the SIP core has stored, oldest first.
    pub(super) silo: Vec<usize>,
    pub(super) model: Model<'a>,
    /// What NOTIFYs have listed as affiliated since the latest check began.
    pub(super) listed: BTreeSet<(Client, Group)>,
    /// A planted fault is to lose the next commit.
    pub(super) is_forgetful: bool,
    /// By time, and then in the order planned.
    agenda: BTreeMap<(u64, usize), Happening>,
    happenings: usize,
    violation: Option<Violation>,
    trace: Option<Vec<String>>,
}

/// How many last words were checked, or the first violation.
pub(super) type Verdict = Result<usize, Violation>;

pub(super) fn run(templates: &Templates, script: &Script, fault: Option<Fault>) -> Verdict {
    World::new(templates, script, fault).run()
}

/// The same run, with all that happened in it.
pub(super) fn trace(templates: &Templates, script: &Script, fault: Option<Fault>) -> (Verdict, Vec<String>) {
    let mut world = World { trace: Some(Vec::new()), ..World::new(templates, script, fault) };
    (world.run(), world.trace.unwrap_or_default())
}

impl<'a> World<'a> {
    fn new(templates: &Templates, script: &'a Script, fault: Option<Fault>) -> Self {
        let clock = Arc::new(Clock::new(script.seed));
        let mut world = Self {
            script,
            fault,
            phase: Phase::Calm,
            dice: Dice(script.seed),
            systems: Vec::new(),
            handsets: script.clients.iter().map(|client| (*client, Handset::new(script, *client))).collect(),
            transactions: Vec::new(),
            silo: Vec::new(),
            model: Model::new(script, clock.clone()),
            clock,
            listed: BTreeSet::new(),
            is_forgetful: false,
            agenda: BTreeMap::new(),
            happenings: 0,
            violation: None,
            trace: None,
        };
        for domain in [Domain::Home].into_iter().chain(script.has(Feature::Partner).then_some(Domain::Partner)) {
            let template = templates.get(script, domain);
            let mut config = template.config.clone();
            if fault == Some(Fault::FuelRunsOut) {
                config.limits.fuel = 100_000;
            }
            if script.has(Feature::Overload) {
                config.limits.queue = SHORT_QUEUE;
                config.timeouts.request = SHORT_TIMEOUT;
            }
            world.systems.push(System { config, store: template.image.open(fault), nodes: Vec::new() });
            let count = if script.has(Feature::Crashes) { 2 } else { 1 };
            world.systems[domain as usize].nodes = (0..count).map(|_| world.start_node(domain)).collect();
        }
        world
    }

    fn run(&mut self) -> Verdict {
        let script = self.script;
        // The same in every run, and so of no interest to a reader.
        let trace = self.trace.take();
        self.bring_back(None);
        for (client, groups) in script.affiliations.iter().filter(|(_, groups)| !groups.is_empty()) {
            self.affiliate(*client, groups);
        }
        self.pass(2000);
        self.trace = trace;
        self.note(|| format!("== affiliated: {:?}", script.affiliations));
        self.model.is_trunk_sound =
            ![Feature::LossyTrunk, Feature::Crashes, Feature::Overload].into_iter().any(|it| script.has(it));
        for step in &script.steps {
            self.step(step);
        }
        self.note(|| "== the network heals".into());
        self.phase = Phase::Calm;
        self.dice = Dice(!script.seed);
        self.bring_back(script.absentee);
        let checked = self.settle_and_check()?;
        Ok(checked + if script.has(Feature::WindDown) { self.wind_down()? } else { 0 })
    }

    pub(super) fn note(&mut self, line: impl FnOnce() -> String) {
        let seconds = (self.clock.now() - Clock::START) as f64 / 1000.0;
        if let (Some(trace), None) = (&mut self.trace, &self.violation) {
            trace.push(format!("{seconds:8.3} {}", line()));
        }
    }

    pub(super) fn violate(&mut self, violation: Violation) {
        self.violation.get_or_insert(violation);
    }

    pub(super) fn require(&mut self, check: Result<(), Violation>) {
        if let Err(violation) = check {
            self.violate(violation);
        }
    }

    pub(super) fn verdict(&self) -> Result<(), Violation> {
        self.violation.clone().map_or(Ok(()), Err)
    }

    pub(super) fn mishap(&mut self, feature: Feature, percent: u64) -> bool {
        // Thrown in any case, so that a run without one feature goes much the same way.
        self.dice.chance(percent) && self.phase == Phase::Trouble && self.script.has(feature)
    }

    pub(super) fn plan(&mut self, delay: u64, happening: Happening) {
        self.happenings += 1;
        self.agenda.insert((self.clock.now() + delay, self.happenings), happening);
    }

    pub(super) fn pass(&mut self, milliseconds: u64) {
        let end = self.clock.now() + milliseconds;
        self.empty_silo();
        while self.violation.is_none() {
            let planned = self.agenda.first_key_value().map(|((time, _), _)| *time).filter(|time| *time <= end);
            let wake = self.next_wake(planned.unwrap_or(end));
            let next = wake.map(|(due, _)| due).or(planned);
            self.clock.advance(next.unwrap_or(end).saturating_sub(self.clock.now()));
            if let Some((_, node)) = wake {
                self.happenings += 1;
                self.wake(node);
            } else if planned.is_some() {
                let (_, happening) = self.agenda.pop_first().expect("it is planned");
                self.happen(happening);
            } else {
                return;
            }
            if self.happenings > MAX_HAPPENINGS {
                self.violate(Breach::NeverQuiet.because("the systems are in a loop".into()));
            }
        }
    }

    fn happen(&mut self, happening: Happening) {
        match happening {
            Happening::Arrival(number) => self.arrive(number),
            Happening::Response(number, response) => self.take_response(number, response),
            Happening::Timeout(number, progress) => self.time_out(number, progress),
            Happening::PickUp(client, number) => self.pick_up(client, number),
            Happening::Tick(domain) => self.wake_all(domain),
            Happening::Acknowledgement(ids) => self.acknowledge_events(ids),
        }
    }

    fn step(&mut self, &Step { client, ref action, pause, seed, is_calm }: &Step) {
        self.note(|| format!("== {client:?}: {action:?}"));
        self.phase = if is_calm { Phase::Calm } else { Phase::Trouble };
        self.dice = Dice(seed);
        if matches!(action, Action::Affiliate(_) | Action::Message(..) | Action::Call(..) | Action::HangUp) {
            // Whoever sends a request is on the air.
            self.set_coverage(client, true);
            if !self.model.is_registered(client) {
                self.register(client, LONG_REGISTRATION, false);
            }
        }
        let node = self.any_node(client.user.domain());
        match *action {
            Action::Affiliate(ref groups) => self.affiliate(client, groups),
            Action::Message(target, indicators) => self.notify(client, target, indicators),
            Action::Call(group, indicators) => self.invite(client, group, indicators),
            Action::Order(target, indicators) => self.give_orders(client, target, indicators),
            Action::HangUp => self.hang_up(client),
            Action::LoseCoverage => self.set_coverage(client, false),
            Action::RegainCoverage { is_reported } => {
                self.set_coverage(client, true);
                if is_reported {
                    let user = client.user.id().to_owned();
                    let change = AffiliationChange { service: None, user, client: None, change: Change::InCoverage };
                    self.pass_input(node, Input::Change(change));
                }
            }
            Action::Register(seconds) => self.register(client, seconds, seed % 2 == 0),
            Action::ChangeIdentity => {
                if seed % 2 == 0 {
                    self.register(client, 0, false);
                }
                self.move_to(client, client.identity(self.handsets[&client].identities.len()));
            }
            Action::Restart => {
                self.handset(client).drop_calls();
                self.model.restarted(client);
                self.register(client, LONG_REGISTRATION, seed % 2 == 0);
            }
            Action::ReadLmrQueue => self.read_lmr_queue(),
            Action::Reload(domain, revision) => self.revise(domain, revision),
            Action::Crash => self.crash(node),
            Action::Swap => drop(self.host(node).rollback().unwrap()),
        }
        self.pass(pause);
    }

    fn set_coverage(&mut self, client: Client, has_coverage: bool) {
        for client in self.clients_at(self.handsets[&client].identity()) {
            self.handset(client).has_coverage = has_coverage;
        }
        self.empty_silo();
    }

    fn move_to(&mut self, client: Client, identity: String) {
        self.handset(client).drop_calls();
        self.handset(client).identities.push(identity);
        self.register(client, LONG_REGISTRATION, false);
    }

    /// A reload, and the move of any client whose static binding it changes.
    pub(super) fn revise(&mut self, domain: Domain, revision: Option<Revision>) {
        let rebound = |world: &Self, user: User| world.model.is_revised(Revision::Rebind(user));
        let before = User::ALL.map(|user| (user, rebound(self, user)));
        self.reload(domain, revision);
        for (user, was_rebound) in before {
            if rebound(self, user) != was_rebound {
                self.move_to(Client::first(user), Client::first(user).identity((!was_rebound).into()));
            }
        }
    }

    /// Only a client that must registers again, since a REGISTER would make good much that had been lost.
    pub(super) fn bring_back(&mut self, absentee: Option<Client>) {
        for &client in &self.script.clients {
            self.set_coverage(client, true);
            let lasts = self.model.registrations[&client].expires > self.clock.now() + 10 * HEALING;
            let is_settled = self.model.is_bound(client) || !self.model.is_in_service(client.user);
            if !(lasts && is_settled) && Some(client) != absentee {
                self.register(client, LONG_REGISTRATION, false);
            }
        }
        if let Some(client) = absentee {
            self.set_coverage(client, false);
        }
    }

    /// Lets time pass, while the gateway reads its queue now and then.
    pub(super) fn settle(&mut self) {
        for _ in 0..4 {
            self.pass(HEALING / 4);
            if self.script.has(Feature::Lmr) {
                self.read_lmr_queue();
            }
        }
    }

    pub(super) fn settle_and_check(&mut self) -> Verdict {
        self.settle();
        self.pass(1000);
        let mut reachable = self.script.clients.clone();
        reachable.retain(|client| self.is_reachable(*client));
        self.listed.clear();
        for &client in &reachable {
            let is_in_doubt = self.script.groups.iter().any(|group| self.model.is_affiliation_in_doubt(client, *group));
            if is_in_doubt && client != Client::RADIO {
                self.fetch_affiliations(client);
            }
        }
        self.pass(1000);
        self.verdict()?;
        let checked = self.model.check(&Roll { reachable, listed: self.listed.clone() })?;
        self.phase = Phase::Quiet;
        self.pass(QUIET);
        if self.script.has(Feature::Lmr) {
            self.read_lmr_queue();
        }
        self.phase = Phase::Calm;
        self.verdict().map(|()| checked)
    }
}
