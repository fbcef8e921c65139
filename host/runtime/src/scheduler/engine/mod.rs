//! A host on a thread of its own, so that a SIP stack never waits for the store.
//!
//! The stack passes in its events, and takes each [`Output`] on its own thread. The engine orders the requests, fires the
//! timers, asks the media server, follows reloads and reports the node.
//! It starts while the store is down, and serves once that is back.

mod thread;

use std::collections::{HashSet, VecDeque};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, MutexGuard};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::backlog::{OVERDUE, Waiting, refusal};
pub use super::execute::Done;
use super::execute::Input;
use crate::wit::{AffiliationChange, Urgency};
use crate::{Action, Config, Event, Node, Runtime};
use thread::{Ends, Gauges, Running};
pub use thread::{Output, Publisher, Setup};

/// The counters that an engine and its SIP stack add to [`crate::Host::COUNTERS`].
pub const COUNTERS: &[&str] = &[
    "dns_failures",
    "key_fetch_failures",
    "queue_overflows",
    "requests_overdue",
    "retransmissions_absorbed",
    "silent_hops",
    "store_reconnections",
    "udp_fallbacks",
];

/// The SIP stack's end. Once it is dropped, the engine finishes what it has taken and then drops `deliver`.
pub struct Engine {
    inputs: Sender<Input>,
    gauges: Arc<Gauges>,
    request_timeout: Duration,
    /// The requests that were passed in, oldest first, and those of them that are neither taken nor refused.
    arrivals: VecDeque<(Instant, String)>,
    unanswered: HashSet<String>,
    waiting: usize,
    last_failure: Option<Instant>,
}

const STALL: Duration = Duration::from_secs(1);

impl Engine {
    /// Starts the thread, which calls `deliver`.
    pub fn start(
        runtime: &Runtime,
        config: Config,
        setup: Setup,
        deliver: impl Fn(Output) + Send + 'static,
    ) -> Result<Self> {
        let (inputs, inbox) = channel();
        let gauges = Arc::<Gauges>::default();
        gauges.room.store(usize::MAX, Relaxed);
        *gauges.node() = Node { kind: setup.kind.clone(), contact: config.sip.contact(), ..Node::default() };
        let request_timeout = config.timeouts.request;
        let ends = Ends { inbox, inputs: inputs.clone(), gauges: gauges.clone(), deliver: Box::new(deliver) };
        let running = Running::new(runtime, config, setup, ends)?;
        std::thread::Builder::new().name("engine".into()).stack_size(8 << 20).spawn(|| running.run())?;
        Ok(Self {
            inputs,
            gauges,
            request_timeout,
            arrivals: VecDeque::new(),
            unanswered: HashSet::new(),
            waiting: 0,
            last_failure: None,
        })
    }

    /// Queues a request. Without an urgency, the engine finds it when that matters.
    pub fn request(&mut self, waiting: Waiting, urgency: Option<Urgency>) {
        self.waiting += 1;
        self.arrivals.push_back((waiting.since, waiting.arrival.transaction.clone()));
        self.unanswered.insert(waiting.arrival.transaction.clone());
        let input = Input::request(waiting, urgency);
        let may_be_urgent = !matches!(input, Input::Request(_, Some(Urgency::Ordinary)));
        let _ = self.inputs.send(input);
        self.gauges.has_urgent.fetch_or(may_be_urgent, Relaxed);
    }

    /// Passes in outcomes. Those that the host does not hold go before the requests that wait.
    pub fn event(&self, event: Event) {
        let _ = self.inputs.send(Input::Event(event));
    }

    /// Passes in a change, which is kept until the store has taken it. A refusal is logged.
    pub fn change_affiliation(&self, change: AffiliationChange) {
        let _ = self.inputs.send(Input::Change(change));
    }

    /// `description.longest-deferral`: for how long a server transaction must be kept. Zero until the engine is ready.
    pub fn longest_deferral(&self) -> Duration {
        Duration::from_millis(self.gauges.longest_deferral.load(Relaxed).into())
    }

    /// Notes which requests wait no longer.
    pub fn accept(&mut self, done: &Done) {
        if done.counts.contains_key("store_failures") {
            self.last_failure = Some(Instant::now());
        }
        self.waiting -= done.taken.len();
        for transaction in &done.taken {
            self.unanswered.remove(transaction);
        }
        while self.arrivals.pop_front_if(|(_, transaction)| !self.unanswered.contains(transaction)).is_some() {}
    }

    /// The refusals of the requests that have waited past `timeouts.request`, as when a disk hangs.
    /// Call it a few times a second, and count them as `requests_overdue`.
    pub fn overdue(&mut self) -> Vec<Action> {
        let mut refusals = Vec::new();
        while let Some((_, transaction)) =
            self.arrivals.pop_front_if(|(since, _)| since.elapsed() > self.request_timeout)
        {
            if self.unanswered.remove(&transaction) {
                refusals.push(refusal(transaction, OVERDUE));
            }
        }
        refusals
    }

    /// How many requests the engine has yet to take.
    pub fn waiting(&self) -> usize {
        self.waiting
    }

    /// [`crate::Backlog::is_behind`].
    pub fn is_behind(&self) -> bool {
        self.waiting > self.room()
    }

    /// How many requests may wait before it is behind. A stack that counts them itself lets one in for each that is
    /// answered, where a flag that it has to be told of would let in bursts.
    pub fn room(&self) -> usize {
        self.gauges.room.load(Relaxed)
    }

    /// Whether a new request stands little chance: the store has just failed, or another has waited long for it.
    pub fn is_stalled(&self) -> bool {
        self.last_failure.is_some_and(|when| when.elapsed() < STALL)
            || self.arrivals.front().is_some_and(|(since, _)| since.elapsed() > STALL)
    }

    /// What the node reports of itself. The stack keeps its counters, and any workers besides the engine.
    pub fn node(&self) -> MutexGuard<'_, Node> {
        self.gauges.node()
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        let _ = self.inputs.send(Input::Stop);
    }
}
