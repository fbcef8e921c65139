//! The thread that runs the component, so that a commit never holds up the network.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use mcx_host::wit::Urgency;
use mcx_host::{Action, Backlog, Event, Host, Node, ROUTINE_METHODS, Waiting, Worker};
use tokio::sync::mpsc::UnboundedSender;

const TICK: Duration = Duration::from_millis(50);
const REPORT_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) enum Work {
    Request(Waiting),
    /// Anything else, which bypasses the backlog.
    Event(Event),
}

/// What the two threads tell each other without a message.
#[derive(Default)]
pub(crate) struct Gauges {
    pub(crate) udp_fallbacks: AtomicU64,
    pub(crate) queue_overflows: AtomicU64,
    /// [`Backlog::is_behind`].
    pub(crate) is_behind: AtomicBool,
}

pub(crate) struct Engine {
    pub(crate) host: Host,
    pub(crate) work: Receiver<Work>,
    pub(crate) actions: UnboundedSender<Vec<Action>>,
    pub(crate) gauges: Arc<Gauges>,
}

impl Engine {
    /// Until the last sender of work has gone.
    pub(crate) fn run(mut self) {
        let mut node = Node { kind: "edge".into(), contact: self.host.config().sip.contact(), ..Node::default() };
        let mut backlog = Backlog::default();
        let (mut next_tick, mut next_report) = (Instant::now(), Instant::now());
        loop {
            if Instant::now() >= next_tick {
                let actions = self.host.tick();
                next_tick = Instant::now() + if actions.is_empty() { TICK } else { Duration::ZERO };
                self.emit(actions);
                let has_changed = node.workers != self.workers() || node.prepared != self.host.prepared();
                if has_changed || Instant::now() >= next_report {
                    self.report(&mut node);
                    next_report = Instant::now() + REPORT_INTERVAL;
                }
            }
            let patience =
                if backlog.is_empty() { next_tick.saturating_duration_since(Instant::now()) } else { Duration::ZERO };
            let first = match self.work.recv_timeout(patience) {
                Err(RecvTimeoutError::Disconnected) if backlog.is_empty() => break,
                first => first.ok(),
            };
            let mut events = self.sort(first, &mut backlog);
            events.append(&mut backlog.take());
            self.gauges.is_behind.store(backlog.is_behind(), Relaxed);
            if !events.is_empty() {
                let actions = self.host.process(&events);
                self.emit(actions);
            }
        }
        let _ = self.host.report(None);
    }

    /// Puts new requests in the backlog, and gives the other events.
    fn sort(&mut self, first: Option<Work>, backlog: &mut Backlog) -> Vec<Event> {
        let (mut requests, mut events) = (Vec::new(), Vec::new());
        for work in first.into_iter().chain(self.work.try_iter()) {
            match (work, events.last_mut()) {
                (Work::Request(waiting), _) if ROUTINE_METHODS.contains(&&*waiting.request.method) => {
                    backlog.push(waiting, Urgency::Ordinary)
                }
                (Work::Request(waiting), _) => requests.push(waiting),
                (Work::Event(Event::Outcomes(mut more)), Some(Event::Outcomes(earlier))) => earlier.append(&mut more),
                (Work::Event(event), _) => events.push(event),
            }
        }
        // A request that has nothing to compete with need not be classified.
        let urgencies = match requests.len() {
            0 | 1 if backlog.is_empty() => Vec::new(),
            0 => Vec::new(),
            _ => self
                .host
                .classify(&requests.iter().map(|waiting| &waiting.request).collect::<Vec<_>>())
                .unwrap_or_default(),
        };
        for (index, waiting) in requests.into_iter().enumerate() {
            backlog.push(waiting, urgencies.get(index).copied().unwrap_or(Urgency::Ordinary));
        }
        while let Some(refused) = backlog.overflow(self.host.config().limits.queue) {
            self.gauges.queue_overflows.fetch_add(1, Relaxed);
            self.emit(vec![refused]);
        }
        events
    }

    fn emit(&self, actions: Vec<Action>) {
        if !actions.is_empty() {
            let _ = self.actions.send(actions);
        }
    }

    fn workers(&self) -> Vec<Worker> {
        let worker = |(info, _): (&mcx_host::ComponentInfo, _)| Worker {
            pid: std::process::id(),
            component: info.sha256.clone(),
        };
        self.host.serving().map(worker).into_iter().collect()
    }

    fn report(&mut self, node: &mut Node) {
        for (name, amount) in self.host.take_counts() {
            *node.counters.entry(name).or_default() += amount;
        }
        node.counters.insert("udp_fallbacks".into(), self.gauges.udp_fallbacks.load(Relaxed));
        node.counters.insert("queue_overflows".into(), self.gauges.queue_overflows.load(Relaxed));
        (node.workers, node.prepared) = (self.workers(), self.host.prepared());
        // A store that is down is logged by the ticks.
        let _ = self.host.report(Some(node));
    }
}
