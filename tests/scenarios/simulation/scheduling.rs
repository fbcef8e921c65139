//! Each node runs the scheduler that ships, in the loop that the engine's thread has.
//!
//! Two things differ. An idle node sleeps through the ticks that would find no timer due. And a node's work takes time
//! only on the node's own clock, since the model needs a device's request to take effect at the moment when it is sent.

use std::cell::Cell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mcx_host::scheduler::{Done, Driver, Input, Scheduler, Work, admit, execute};
use mcx_host::wit::Arrival;
use mcx_host::{Environment, Event, Waiting, sip};

use super::cast::Domain;
use super::checks::{Breach, Entitlement};
use super::faults::Fault;
use super::indicators::Notification;
use super::network::Sender;
use super::nodes::Node;
use super::requests::Pending;
use super::script::Feature;
use super::world::{Phase, World};
use crate::prelude::*;

/// Few enough for the scheduler to pause during a flood.
const CORES: usize = 2;
/// Far more than a node needs to become idle.
const MAX_POLLS: usize = 5000;
/// Under [`Feature::Overload`]: `limits.queue` and `timeouts.request-ms`.
pub(super) const SHORT_QUEUE: usize = 8;
pub(super) const SHORT_TIMEOUT: Duration = Duration::from_secs(1);

/// How hard pressed a node is until it is next idle.
#[derive(Clone, Copy)]
struct Load {
    /// What passes between two readings of the clock during work.
    step: Duration,
    has_urgent: bool,
    /// Its SIP stack refuses many more requests on arrival.
    is_flooded: bool,
}

const LIGHT: Load = Load { step: Duration::from_micros(100), has_urgent: false, is_flooded: false };

struct Machine {
    world: Arc<Clock>,
    /// Any will do, since the scheduler uses only differences.
    origin: Instant,
    worked: Cell<Duration>,
    overflows: Cell<u64>,
    load: Load,
}

impl Machine {
    fn time(&self) -> Instant {
        self.origin + Duration::from_millis(self.world.now() - Clock::START) + self.worked.get()
    }

    fn spend(&self, time: Duration) {
        self.worked.set(self.worked.get() + time);
    }

    fn world_time(&self, instant: Instant) -> u64 {
        self.world.now() + (instant - self.time()).as_micros().div_ceil(1000) as u64
    }
}

impl Driver for Machine {
    fn now(&self) -> Instant {
        self.spend(self.load.step);
        self.time()
    }

    fn has_urgent(&self) -> bool {
        self.load.has_urgent
    }

    fn queue_overflows(&self) -> u64 {
        self.overflows.set(self.overflows.get() + if self.load.is_flooded { 1000 } else { 0 });
        self.overflows.get()
    }
}

/// A wait for input. The times are the world's.
#[derive(Clone, Copy)]
struct Sleep {
    until: u64,
    /// When held outcomes or changes are due.
    deferred: Option<u64>,
}

/// What stands for a node's engine.
pub(super) struct Engine {
    scheduler: Scheduler,
    machine: Machine,
    inbox: Vec<Input>,
    /// How many requests have been passed in, and not taken.
    waiting: usize,
    /// None while it runs.
    sleep: Option<Sleep>,
}

impl Engine {
    pub(super) fn new(world: Arc<Clock>) -> Self {
        let sleep = Some(Sleep { until: world.now(), deferred: None });
        let machine =
            Machine { world, origin: Instant::now(), worked: Cell::default(), overflows: Cell::new(0), load: LIGHT };
        Self { scheduler: Scheduler::new(machine.time(), CORES), machine, inbox: Vec::new(), waiting: 0, sleep }
    }

    fn queue(&mut self, request: Message, transaction: String) {
        let arrival = Arrival::new(transaction, Origin::Trusted);
        let request = sip::request(request).expect("a request");
        self.inbox.push(Input::request(Waiting { request, arrival, since: self.machine.time() }, None));
        self.waiting += 1;
    }
}

/// The requests, if the work is to refuse them because the queue is full.
fn excess(work: &Work) -> Option<&[Waiting]> {
    match work {
        Work::Refuse(requests, cause) if cause.contains("limits.queue") => Some(requests),
        _ => None,
    }
}

/// For the trace, which leaves out the usual kinds.
fn name_of(work: &Work) -> Option<&'static str> {
    match work {
        Work::Changes(_) => Some("applies changes"),
        Work::HeldOutcomes(_) => Some("records held outcomes"),
        Work::Refuse(..) if excess(work).is_some() => Some("refuses excess requests"),
        Work::Refuse(..) => Some("refuses overdue requests"),
        Work::Stop => Some("stops"),
        Work::Receive(_) | Work::Timers(_) | Work::Events { .. } => None,
    }
}

impl World<'_> {
    fn engine(&mut self, node: Node) -> &mut Engine {
        &mut self.process(node).engine
    }

    /// Passes in the request of a transaction, perhaps amid a flood.
    pub(super) fn pass_request(&mut self, node: Node, request: Message, number: usize) {
        let is_flooded = self.mishap(Feature::Overload, 50);
        if is_flooded {
            self.flood(node, format!("before {number}"));
        }
        self.engine(node).queue(request, number.to_string());
        if is_flooded {
            self.flood(node, format!("after {number}"));
        }
        self.wake(node);
    }

    /// A stranger's affiliations and alerts, on a node that may be slow.
    fn flood(&mut self, node: Node, name: String) {
        let stranger = Device::named(self.script.service, &format!("stranger@{}", node.domain.name()));
        let group = self.script.groups[0].id();
        let alerts_in_100 = self.dice.pick(&[0, 30, 100]);
        for index in 0..self.dice.below(3 * SHORT_QUEUE as u64 / 2) {
            let id = format!("flood {name} {index}").replace(' ', "-");
            let request =
                if self.dice.chance(alerts_in_100) { stranger.alert(group) } else { stranger.affiliate(&[group]) };
            // The kit numbers requests across threads, which would make a run depend on the others.
            let request = request.with("From", &format!("<{}>;tag={id}", stranger.identity)).with("Call-ID", &id);
            self.engine(node).queue(request, id);
        }
        let step = Duration::from_micros(self.dice.pick(&[100, 2000, 30_000]));
        self.engine(node).machine.load =
            Load { step, has_urgent: self.dice.chance(50), is_flooded: self.dice.chance(50) };
    }

    pub(super) fn pass_input(&mut self, node: Node, input: Input) {
        self.engine(node).inbox.push(input);
        self.wake(node);
    }

    /// An orderly restart, during which the store serves.
    pub(super) fn restart(&mut self, node: Node) {
        let phase = std::mem::replace(&mut self.phase, Phase::Calm);
        self.pass_input(node, Input::Stop);
        self.phase = phase;
    }

    /// Runs a node until it is idle, or has ended. If it is running already, it finds its new input by itself.
    pub(super) fn wake(&mut self, node: Node) {
        if self.engine(node).sleep.take().is_none() {
            return;
        }
        self.admit(node);
        for _ in 0..MAX_POLLS {
            let engine = self.engine(node);
            let now = engine.machine.time();
            match engine.scheduler.poll(now) {
                Work::Receive(until) if until == now || !engine.inbox.is_empty() => self.admit(node),
                Work::Receive(until) if engine.waiting > 0 => {
                    engine.machine.spend(until - now);
                    self.admit(node);
                }
                Work::Receive(until) => {
                    let deferred = engine.scheduler.next_deferred().map(|due| engine.machine.world_time(due));
                    engine.sleep = Some(Sleep { until: engine.machine.world_time(until), deferred });
                    engine.machine.load = LIGHT;
                    return;
                }
                work => self.execute(node, work),
            }
            if !self.is_alive(node) {
                return;
            }
        }
        let waiting = self.engine(node).waiting;
        let breach = if waiting > 0 { Breach::WorkLost } else { Breach::NeverQuiet };
        self.violate(breach.because(format!("a node of {:?} is never idle, and {waiting} requests wait", node.domain)));
    }

    fn admit(&mut self, node: Node) {
        let process = self.process(node);
        let Engine { scheduler, machine, inbox, .. } = &mut process.engine;
        admit(scheduler, &mut process.host, inbox.drain(..), machine.time());
    }

    fn execute(&mut self, node: Node, work: Work) {
        if let Some(name) = name_of(&work) {
            self.note(|| format!("{:?} {name}", node.domain));
        }
        self.check_excess(excess(&work).unwrap_or_default());
        if let Work::Events { events, .. } = &work {
            self.is_forgetful = events.iter().any(|event| match event {
                Event::Request(_, arrival) => arrival.transaction.parse().is_ok_and(|number| self.forgets(number)),
                _ => false,
            });
        }
        let is_stop = matches!(work, Work::Stop);
        let is_skipped = match self.fault {
            Some(Fault::StopsDropHeldOutcomes) => is_stop,
            Some(Fault::ExcessIsNotAnswered) => excess(&work).is_some(),
            _ => false,
        };
        if !is_skipped {
            self.call_process(node, |process| {
                let Engine { scheduler, machine, waiting, .. } = &mut process.engine;
                let mut done = Done::default();
                execute(scheduler, &mut process.host, work, machine, &mut done);
                *waiting -= done.taken.len();
                Ok(done.actions)
            });
        }
        if is_stop {
            if self.engine(node).scheduler.next_deferred().is_some() {
                self.violate(Breach::WorkLost.because(format!("{:?} has stopped with outcomes held", node.domain)));
            }
            self.replace(node);
        }
    }

    /// However long the queue, a stranger's flood must not cost a user their alert.
    fn check_excess(&mut self, refused: &[Waiting]) {
        for number in refused.iter().filter_map(|waiting| waiting.arrival.transaction.parse::<usize>().ok()) {
            let transaction = &self.transactions[number];
            if let Sender::Device(client, Pending::Notification(_, Entitlement::Acceptance)) = transaction.sender
                && Notification::read(&transaction.request).indicators.alert == Some(true)
            {
                self.violate(Breach::WronglyRefused.because(format!("a flood has displaced the alert of {client:?}")));
            }
        }
    }

    /// The first node that has something to do by `end`, and when.
    pub(super) fn next_wake(&mut self, end: u64) -> Option<(u64, Node)> {
        let mut first: Option<(u64, Node)> = None;
        for domain in [Domain::Home, Domain::Partner].into_iter().take(self.systems.len()) {
            let timer = self.first_timer(domain, end);
            let mut nodes = self.nodes(domain);
            // Either node may be the one that finds a timer due.
            if self.dice.chance(50) {
                nodes.reverse();
            }
            for node in nodes {
                let Sleep { until, deferred } = self.engine(node).sleep.expect("no node runs between happenings");
                let due = [timer.map(|due| due.max(until)), deferred].into_iter().flatten().min();
                if let Some(due) = due
                    && due <= end
                    && first.is_none_or(|(earliest, _)| due < earliest)
                {
                    first = Some((due, node));
                }
            }
        }
        first
    }
}
