//! The module's own process: requests that had to wait, outcomes, timers, new connections, the media server, and the node's report.

use std::cell::RefCell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use anyhow::Result;
use mcx_host::wit::MediaRequest;
use mcx_host::{Backlog, Event, Node};

use crate::client_transaction::take_outcomes;
use crate::module::Module;
use crate::request::{InFlight, take_queued};
use crate::send;
use crate::task::Task;
use crate::watch::Watch;
use crate::worker::{self, Worker};

/// How long outcomes that nobody awaits gather, so that one commit records many.
const GATHERING: Duration = Duration::from_millis(25);
const TICK: Duration = Duration::from_millis(50);
const REPORT_INTERVAL: Duration = Duration::from_secs(1);

struct OwnProcess {
    backlog: Backlog,
    watches: Vec<(Watch, Instant)>,
    media: Sender<MediaRequest>,
    descriptions: Receiver<Event>,
    node: Node,
    next_tick: Instant,
    next_report: Instant,
}

pub(crate) fn step() -> Result<()> {
    thread_local! { static PROCESS: RefCell<Option<OwnProcess>> = const { RefCell::new(None) } }
    let module = Module::get()?;
    PROCESS.with_borrow_mut(|process| {
        let process = process.get_or_insert_with(|| OwnProcess::new(module));
        let longest = if process.watches.is_empty() { GATHERING } else { Duration::from_millis(1) };
        if process.backlog.is_empty() {
            module.wait(
                process.next_tick.saturating_duration_since(Instant::now()).min(longest) + Duration::from_micros(999),
            );
        }
        process.run_tasks(module);
        worker::with(|worker| {
            process.run(worker);
            Ok(())
        })
    })
}

impl OwnProcess {
    fn new(module: &'static Module) -> Self {
        let (sender, descriptions) = channel();
        let media = module.config().media.clone().spawn(move |event| {
            let _ = sender.send(event);
            module.wake();
        });
        let node = Node { kind: "kamailio".into(), contact: module.config().sip.contact(), ..Node::default() };
        Self {
            backlog: Backlog::default(),
            watches: Vec::new(),
            media,
            descriptions,
            node,
            next_tick: Instant::now(),
            next_report: Instant::now(),
        }
    }

    fn run_tasks(&mut self, module: &Module) {
        for task in Task::take_all(module) {
            match task {
                Task::Watch(watch) => self.watches.push((watch, Instant::now())),
                Task::Media(request) => _ = self.media.send(request),
                Task::Serving(worker) => {
                    self.node.workers.retain(|other| other.pid != worker.pid);
                    self.node.workers.push(worker);
                    self.node.workers.sort_by_key(|worker| worker.pid);
                    self.next_report = Instant::now();
                }
            }
        }
        for (watch, since) in std::mem::take(&mut self.watches) {
            match watch.verdict(since.elapsed()) {
                Some(has_opened) => send::resume(module, watch, has_opened),
                None => self.watches.push((watch, since)),
            }
        }
    }

    fn run(&mut self, worker: &mut Worker) {
        let module = worker.module;
        take_queued(module).into_iter().for_each(|(waiting, urgency)| self.backlog.push(waiting, urgency));
        let refusals: Vec<_> = std::iter::from_fn(|| self.backlog.overflow(module.config().limits.queue)).collect();
        let requests = self.backlog.take();
        module.shared.is_behind.store(self.backlog.is_behind(), Relaxed);
        let in_flight = InFlight(module, refusals.len() + requests.len());
        let events: Vec<_> =
            take_outcomes(module).into_iter().chain(self.descriptions.try_iter()).chain(requests).collect();
        if !events.is_empty() {
            let actions = worker.host.process(&events);
            worker.carry_out(actions);
        }
        module.count("queue_overflows", refusals.len() as u64);
        worker.carry_out(refusals);
        drop(in_flight);
        if Instant::now() >= self.next_tick {
            let actions = worker.host.tick();
            self.next_tick = Instant::now() + if actions.is_empty() { TICK } else { Duration::ZERO };
            worker.carry_out(actions);
        }
        if Instant::now() >= self.next_report || self.node.prepared != worker.host.prepared() {
            (self.node.prepared, self.node.counters) = (worker.host.prepared(), worker.module.counts());
            // A store that is down is logged by the ticks.
            let _ = worker.host.report(Some(&self.node));
            self.next_report = Instant::now() + REPORT_INTERVAL;
        }
    }
}
