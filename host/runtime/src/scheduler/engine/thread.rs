//! The engine's thread: the scheduler's loop on the real clock, and the upkeep of a node.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::classifier::SnapshotWriter;
use crate::reload::{Follower, Part};
use crate::scheduler::backlog::refusal;
use crate::scheduler::execute::{Done, Driver, Input, admit, execute, refuse};
use crate::scheduler::poll::{Scheduler, TICK, Work};
use crate::snapshot::Snapshot;
use crate::store::Outage;
use crate::tokens::KeyFetcher;
use crate::traffic::UNAVAILABLE;
use crate::webhook::Dispatcher;
use crate::wit::MediaRequest;
use crate::{Action, Config, Host, Node, Options, Runtime, Worker};

const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// Between tries at loading the site: when the store was out of service, and after any other failure.
const PAUSE_AFTER_OUTAGE: Duration = Duration::from_millis(300);
const PAUSE_AFTER_FAULT: Duration = Duration::from_secs(5);

/// Hands a snapshot to the workers. It is called on the engine's thread.
pub type Publisher = Box<dyn FnMut(&Snapshot) -> Result<()> + Send>;

/// How an [`super::Engine`] starts.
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
    /// Pass it to [`super::Engine::accept`], and carry out its actions.
    Done(Done),
}

/// What the two threads tell each other without a message.
#[derive(Default)]
pub(super) struct Gauges {
    pub(super) room: AtomicUsize,
    pub(super) has_urgent: AtomicBool,
    /// Of the active component, in milliseconds.
    pub(super) longest_deferral: AtomicU32,
    node: Mutex<Node>,
}

impl Gauges {
    pub(super) fn node(&self) -> MutexGuard<'_, Node> {
        self.node.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Driver for Gauges {
    fn now(&self) -> Instant {
        Instant::now()
    }

    fn has_urgent(&self) -> bool {
        self.has_urgent.load(Relaxed)
    }

    fn queue_overflows(&self) -> u64 {
        self.node().counters.get("queue_overflows").copied().unwrap_or_default()
    }
}

pub(super) struct Ends {
    pub(super) inbox: Receiver<Input>,
    /// Into `inbox`, for the media server's responses.
    pub(super) inputs: Sender<Input>,
    pub(super) gauges: Arc<Gauges>,
    pub(super) deliver: Box<dyn Fn(Output) + Send>,
}

impl Ends {
    /// All that has arrived. If nothing has, it waits so long for the first.
    fn receive(&self, timeout: Duration) -> impl Iterator<Item = Input> + use<'_> {
        let first = self.inbox.recv_timeout(timeout);
        self.gauges.has_urgent.store(false, Relaxed);
        first.into_iter().chain(self.inbox.try_iter())
    }
}

pub(super) struct Running {
    host: Host,
    scheduler: Scheduler,
    /// Of the work in progress.
    done: Done,
    ends: Ends,
    media: Sender<MediaRequest>,
    webhooks: Dispatcher,
    follower: Follower,
    snapshots: Option<(Snapshot, Publisher)>,
    /// None until the workers have a snapshot that this host has made.
    writer: Option<SnapshotWriter>,
    /// When to try to load the site, until that has succeeded.
    next_install: Option<Instant>,
    next_report: Instant,
    next_snapshot: Instant,
    /// The workers, the prepared component, the snapshot's generation and the reloads, as last reported.
    /// Commands wait for these.
    reported: (Vec<Worker>, Option<String>, Option<u64>, (u64, u64)),
    has_stopped: bool,
}

fn open(runtime: &Runtime, config: Config, node: Option<String>) -> Result<Host> {
    let store = Some(config.store.open_later(&config.timeouts));
    let mut host = Host::open(runtime, config, Options { node, store, ..Options::command() })?;
    host.start_holding_outcomes();
    Ok(host)
}

fn start_media(config: &Config, ends: &Ends) -> Sender<MediaRequest> {
    let inputs = ends.inputs.clone();
    config.media.clone().spawn(config.timeouts.media, move |event| _ = inputs.send(Input::Event(event)))
}

impl Running {
    pub(super) fn new(runtime: &Runtime, config: Config, setup: Setup, ends: Ends) -> Result<Self> {
        let now = Instant::now();
        let name = if setup.kind == "kamailio" { "Kamailio".into() } else { format!("the {}", setup.kind) };
        Ok(Self {
            media: start_media(&config, &ends),
            webhooks: Dispatcher::start(&config)?,
            follower: Follower::new(&config, &name, setup.parts, true),
            host: open(runtime, config, Options::node().node)?,
            scheduler: Scheduler::new(now, std::thread::available_parallelism().map_or(usize::MAX, usize::from)),
            done: Done::default(),
            ends,
            snapshots: setup.snapshots,
            writer: None,
            next_install: (!setup.is_installed).then_some(now),
            next_report: now,
            next_snapshot: now,
            reported: Default::default(),
            has_stopped: false,
        })
    }

    pub(super) fn run(mut self) {
        while !self.has_stopped {
            let step = AssertUnwindSafe(|| match self.next_install {
                None => self.step(),
                Some(due) if Instant::now() >= due => self.install(),
                Some(_) => self.refuse_arrivals(),
            });
            if catch_unwind(step).is_err() && self.recover().is_err() {
                return;
            }
        }
    }

    fn step(&mut self) {
        let now = Instant::now();
        let work = self.scheduler.poll(now);
        self.ends.gauges.room.store(self.scheduler.backlog.room(), Relaxed);
        if let Work::Receive(until) = work {
            let inputs = self.ends.receive(until - now);
            return admit(&mut self.scheduler, &mut self.host, inputs, Instant::now());
        }
        let is_tick = matches!(work, Work::Timers(_));
        self.has_stopped = matches!(work, Work::Stop);
        execute(&mut self.scheduler, &mut self.host, work, &*self.ends.gauges, &mut self.done);
        self.publish_snapshot();
        self.deliver();
        if is_tick {
            self.follow_reloads();
            self.report();
        } else if self.has_stopped {
            let _ = self.host.report(None);
        }
    }

    /// After a panic, which may have left the host inside a transaction.
    fn recover(&mut self) -> Result<()> {
        self.host = open(&self.host.runner.runtime, self.host.config().clone(), self.host.runner.node.clone())?;
        // It may have missed a commit.
        self.writer = None;
        self.scheduler.next_tick = Instant::now() + TICK;
        self.done.actions = self.done.taken.iter().map(|it| refusal(it.clone(), "the host failed")).collect();
        self.deliver();
        std::thread::sleep(TICK);
        Ok(())
    }

    fn install(&mut self) {
        match self.host.install() {
            Ok(warnings) => {
                for warning in warnings {
                    tracing::warn!("{warning}");
                }
                self.next_install = None;
                self.host.forget_bindings();
                self.publish_snapshot();
                self.deliver();
                (self.ends.deliver)(Output::Ready);
            }
            Err(error) => {
                let mut pause = PAUSE_AFTER_FAULT;
                if Outage::of(&error).is_some() {
                    self.host.runner.note_store_failure(&error);
                    pause = PAUSE_AFTER_OUTAGE;
                }
                self.next_install = Some(Instant::now() + pause);
                (self.ends.deliver)(Output::NotReady(error));
            }
        }
    }

    /// Until the site is loaded, every request gets 500. Changes of affiliation are kept.
    fn refuse_arrivals(&mut self) {
        let mut requests = Vec::new();
        for input in self.ends.receive(TICK) {
            match input {
                Input::Request(waiting, _) => requests.push(waiting),
                Input::Change(change) => self.scheduler.changes.push_back(change),
                Input::Event(_) => {}
                Input::Stop => self.has_stopped = true,
            }
        }
        refuse(&mut self.host, requests, UNAVAILABLE, &mut self.done);
        self.deliver();
    }

    fn deliver(&mut self) {
        let mut done = std::mem::take(&mut self.done);
        for action in done.actions.extract_if(.., |action| matches!(action, Action::Media(_))) {
            if let Action::Media(request) = action {
                let _ = self.media.send(request);
            }
        }
        done.counts = self.host.take_counts();
        if let Some((info, _)) = self.host.serving() {
            self.ends.gauges.longest_deferral.store(info.longest_deferral, Relaxed);
        }
        if !(done.actions.is_empty() && done.counts.is_empty() && done.taken.is_empty() && done.changes == 0) {
            (self.ends.deliver)(Output::Done(done));
        }
    }

    /// The workers know of a new binding before its 200 leaves.
    fn publish_snapshot(&mut self) {
        if Instant::now() >= self.next_snapshot
            && let Err(error) = self.try_to_publish()
        {
            self.host.runner.note_store_failure(&error.context("the workers keep the site that they have"));
            self.next_snapshot = Instant::now() + REPORT_INTERVAL;
        }
    }

    fn try_to_publish(&mut self) -> Result<()> {
        let Some((latest, publish)) = &mut self.snapshots else { return Ok(()) };
        if let Some(writer) = &mut self.writer
            && !writer.update(&mut self.host.runner)?
        {
            return Ok(());
        }
        let writer = match self.writer.take() {
            Some(writer) => writer,
            None => SnapshotWriter::new(&mut self.host.runner, Some(latest))?,
        };
        *latest = writer.snapshot.clone();
        publish(latest)?;
        self.writer = Some(writer);
        Ok(())
    }

    fn follow_reloads(&mut self) {
        let Some(prepared) = self.host.round.take().and_then(|round| self.follower.step(round)) else { return };
        let old = self.host.config();
        let new = prepared.config;
        if (&old.media, old.timeouts.media) != (&new.media, new.timeouts.media) {
            self.media = start_media(&new, &self.ends);
        }
        if let Err(error) = self.webhooks.change(prepared.routes, &new) {
            tracing::error!("a new webhook is not sent to until the next reload: {error:#}");
        }
        self.host.adopt(new);
        self.host.keys = KeyFetcher::after_reload(prepared.keys);
        if let Err(error) = self.host.follow_keys() {
            self.host.runner.note_store_failure(&error);
        }
    }

    fn report(&mut self) {
        let mut node = self.ends.gauges.node().clone();
        let own =
            self.host.serving().map(|(info, _)| Worker { pid: std::process::id(), component: info.sha256.clone() });
        node.workers.extend(own);
        node.workers.sort_by_key(|worker| worker.pid);
        node.prepared = self.host.staged.prepared();
        let generation = self.writer.as_ref().map(|writer| writer.generation);
        let standing = self.follower.standing();
        let awaited = (node.workers.clone(), node.prepared.clone(), generation, standing.numbers());
        if awaited != self.reported || Instant::now() >= self.next_report {
            self.host.notes.generation = generation;
            self.host.notes.standing = Some(standing.clone());
            // A store that is down is logged by the ticks.
            let _ = self.host.report(Some(&node));
            self.reported = awaited;
            self.next_report = Instant::now() + REPORT_INTERVAL;
        }
    }
}
