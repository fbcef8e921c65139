//! A host on a thread of its own, so that a SIP stack never waits for the store.
//!
//! The stack passes in its events, and takes each [`Output`] on its own thread. The engine orders the requests, fires the
//! timers, asks the media server, follows reloads and reports the node.
//! It starts while the store is down, and serves once that is back.

mod flood;
mod thread;

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::reload::Part;
use crate::snapshot::Snapshot;
use crate::wit::{AffiliationChange, Reply, Urgency};
use crate::{Action, Config, Event, Node, ROUTINE_METHODS, Runtime, Waiting, unavailable};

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

/// Hands a snapshot to the workers. It is called on the engine's thread.
pub type Publisher = Box<dyn FnMut(&Snapshot) -> Result<()> + Send>;

/// How an [`Engine`] starts.
#[non_exhaustive]
pub struct Setup {
    /// [`Node::kind`].
    pub kind: String,
    /// The site has been loaded into the store already.
    pub is_installed: bool,
    /// For a proxy: the snapshot that its workers have, and how they get later ones.
    pub snapshots: Option<(Snapshot, Publisher)>,
    /// What a reload must change besides the engine.
    pub parts: Vec<Part>,
}

impl Setup {
    /// For a new node of this kind.
    pub fn of(kind: &str) -> Self {
        Self { kind: kind.into(), is_installed: false, snapshots: None, parts: Vec::new() }
    }
}

/// What an engine has for its SIP stack.
pub enum Output {
    /// The site is loaded, and requests are served.
    Ready,
    /// The site could not be loaded. The engine refuses requests, and tries again.
    NotReady(anyhow::Error),
    /// Pass it to [`Engine::accept`], and carry out its actions.
    Done(Done),
}

/// The result of some work.
#[derive(Default)]
#[non_exhaustive]
pub struct Done {
    /// None is an [`Action::Media`].
    pub actions: Vec<Action>,
    /// To add to the node's counters.
    pub counts: BTreeMap<String, u64>,
    /// The transactions of the requests that wait no longer.
    pub taken: Vec<String>,
    /// How many changes of affiliation wait no longer.
    pub changes: usize,
}

enum Work {
    Request(Waiting, Option<Urgency>),
    Event(Event),
    Change(AffiliationChange),
    Stop,
}

/// What the two threads tell each other without a message.
#[derive(Default)]
struct Gauges {
    room: AtomicUsize,
    /// A request that may be an emergency has been passed in, and the engine has not seen it.
    has_urgent: AtomicBool,
    node: Mutex<Node>,
}

impl Gauges {
    fn node(&self) -> MutexGuard<'_, Node> {
        self.node.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The SIP stack's end. Once it is dropped, the engine finishes what it has taken and then drops `deliver`.
pub struct Engine {
    work: Sender<Work>,
    gauges: Arc<Gauges>,
    patience: Duration,
    /// The requests that were passed in, oldest first, and those of them that are neither taken nor refused.
    arrivals: VecDeque<(Instant, String)>,
    unanswered: HashSet<String>,
    waiting: usize,
    last_failure: Option<Instant>,
}

const STALL: Duration = Duration::from_secs(1);
const OVERDUE: &str = "it has waited for the store or the component past timeouts.request-ms";

fn refusal(transaction: String, cause: &str) -> Action {
    Action::Reply(Reply { transaction, response: unavailable(cause), to_tag: None })
}

impl Engine {
    /// Starts the thread, which calls `deliver`.
    pub fn start(
        runtime: &Runtime,
        config: Config,
        setup: Setup,
        deliver: impl Fn(Output) + Send + 'static,
    ) -> Result<Self> {
        let ((work, inbox), gauges, patience) = (channel(), Arc::<Gauges>::default(), config.timeouts.request);
        gauges.room.store(usize::MAX, Relaxed);
        *gauges.node() = Node { kind: setup.kind.clone(), contact: config.sip.contact(), ..Node::default() };
        let ends = thread::Ends { inbox, own_work: work.clone(), gauges: gauges.clone(), deliver: Box::new(deliver) };
        let running = thread::Running::new(runtime, config, setup, ends)?;
        std::thread::Builder::new().name("engine".into()).stack_size(8 << 20).spawn(|| running.run())?;
        Ok(Self {
            work,
            gauges,
            patience,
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
        let is_routine = ROUTINE_METHODS.contains(&&*waiting.request.method);
        let urgency = urgency.or(is_routine.then_some(Urgency::Ordinary));
        let _ = self.work.send(Work::Request(waiting, urgency));
        self.gauges.has_urgent.fetch_or(urgency != Some(Urgency::Ordinary), Relaxed);
    }

    /// Passes in outcomes. The answers to notifications are [gathered](crate::Host::gather), and the rest go before the
    /// requests that wait.
    pub fn event(&self, event: Event) {
        let _ = self.work.send(Work::Event(event));
    }

    /// Passes in a change, which is kept until the store has taken it. A refusal is logged.
    pub fn change_affiliation(&self, change: AffiliationChange) {
        let _ = self.work.send(Work::Change(change));
    }

    /// Notes which requests wait no longer.
    pub fn accept(&mut self, done: &Done) {
        if done.counts.contains_key("store_failures") {
            self.last_failure = Some(Instant::now());
        }
        self.waiting -= done.taken.len();
        done.taken.iter().for_each(|transaction| _ = self.unanswered.remove(transaction));
        while self.arrivals.pop_front_if(|(_, transaction)| !self.unanswered.contains(transaction)).is_some() {}
    }

    /// The refusals of the requests that have waited past `timeouts.request`, as when a disk hangs.
    /// Call it a few times a second, and count them as `requests_overdue`.
    pub fn overdue(&mut self) -> Vec<Action> {
        let late = std::iter::from_fn(|| self.arrivals.pop_front_if(|(since, _)| since.elapsed() > self.patience));
        late.filter(|(_, transaction)| self.unanswered.remove(transaction))
            .map(|(_, it)| refusal(it, OVERDUE))
            .collect()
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
        let _ = self.work.send(Work::Stop);
    }
}
