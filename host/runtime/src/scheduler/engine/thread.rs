//! The engine's thread.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, Sender};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::flood::Flood;
use super::{Done, Gauges, Output, Publisher, Setup, Work, refusal};
use crate::discovery::Fetching;
use crate::process::UNAVAILABLE;
use crate::reload::Follower;
use crate::scheduler::backlog::FULL;
use crate::snapshot::Snapshot;
use crate::store::Outage;
use crate::webhook::Dispatcher;
use crate::wit::{AffiliationChange, MediaRequest, Urgency};
use crate::{Action, Backlog, Config, Event, Host, Options, Runtime, Worker};

const TICK: Duration = Duration::from_millis(50);
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// Between tries at loading the site: when the store was out of service, and after any other failure.
const INSTALL_PAUSES: [Duration; 2] = [Duration::from_millis(300), Duration::from_secs(5)];
/// Few, since an emergency that arrives meanwhile waits for them all.
const CHANGES_AT_ONCE: usize = 32;
/// Once ordinary requests have taken this long, they are committed, and an emergency may go before the rest.
const SLICE: Duration = Duration::from_millis(20);
/// The same for timers, answers and returns to coverage. They rewrite large records, so their commits are slow too.
const SHORT_SLICE: Duration = Duration::from_micros(1500);
/// The same for any of these, while a request that may be an emergency is waiting.
const LEAST_SLICE: Duration = Duration::from_micros(300);
/// How the time is shared while both are waiting. An ordinary request that waits too long is refused.
const REQUESTS_OVER_TIMERS: u32 = 3;
/// Before answers or changes are offered again to a store that has failed.
const RETRY_PAUSE: Duration = Duration::from_millis(250);

pub(super) struct Ends {
    pub(super) inbox: Receiver<Work>,
    pub(super) own_work: Sender<Work>,
    pub(super) gauges: Arc<Gauges>,
    pub(super) deliver: Box<dyn Fn(Output) + Send>,
}

pub(super) struct Running {
    host: Host,
    ends: Ends,
    media: Sender<MediaRequest>,
    webhooks: Dispatcher,
    follower: Follower,
    snapshots: Option<(Snapshot, Publisher)>,
    backlog: Backlog,
    changes: VecDeque<AffiliationChange>,
    /// The transactions of the requests that are at work.
    taken: Vec<String>,
    /// When to try to load the site, until that has succeeded.
    next_install: Option<Instant>,
    next_tick: Instant,
    /// How long the last one took.
    last_tick: Duration,
    flood: Flood,
    next_retry: Instant,
    next_report: Instant,
    next_snapshot: Instant,
    /// The workers, the prepared component, the snapshot's generation and the reloads, as last reported.
    /// Commands wait for these.
    reported: (Vec<Worker>, Option<String>, Option<u64>, (u64, u64)),
    is_stopping: bool,
}

fn open(runtime: &Runtime, config: Config, node: Option<String>) -> Result<Host> {
    let store = Some(config.store.open_later(&config.timeouts));
    let mut host = Host::open(runtime, config, Options { node, store, ..Options::command() })?;
    host.start_gathering();
    Ok(host)
}

fn start_media(config: &Config, ends: &Ends) -> Sender<MediaRequest> {
    let work = ends.own_work.clone();
    config.media.clone().spawn_within(config.timeouts.media, move |event| _ = work.send(Work::Event(event)))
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
            ends,
            snapshots: setup.snapshots,
            backlog: Backlog::default(),
            changes: VecDeque::new(),
            taken: Vec::new(),
            next_install: (!setup.is_installed).then_some(now),
            next_tick: now,
            last_tick: Duration::ZERO,
            flood: Flood::new(),
            next_retry: now,
            next_report: now,
            next_snapshot: now,
            reported: Default::default(),
            is_stopping: false,
        })
    }

    pub(super) fn run(mut self) {
        while !(self.is_stopping && self.backlog.is_empty()) {
            if catch_unwind(AssertUnwindSafe(|| self.round())).is_err() {
                // The old host may be inside a transaction.
                let Ok(host) = open(&self.host.runtime, self.host.config().clone(), self.host.node.clone()) else {
                    return;
                };
                (self.host, self.next_tick) = (host, Instant::now() + TICK);
                self.refuse_taken("the host failed");
                std::thread::sleep(TICK);
            }
        }
        if self.next_install.is_none() {
            let _ = self.host.until_answers().map(|_| self.host.record_all_answers());
            let _ = self.host.report(None);
        }
    }

    fn round(&mut self) {
        if self.next_install.is_some_and(|due| Instant::now() >= due) {
            self.install();
        }
        if self.next_install.is_some() {
            self.sort(TICK);
            while let events = self.take()
                && !events.is_empty()
            {
                events.iter().for_each(|event| _ = self.host.refuse(event, UNAVAILABLE));
                self.refuse_taken(UNAVAILABLE);
            }
            return;
        }
        let mut events = self.sort(self.idle_time());
        // A script that reports a change and then passes in a request expects them in that order.
        self.apply_changes();
        // Each round commits once more at most, so an emergency waits for one piece of other work.
        let is_urgent = self.backlog.has_emergencies() || !events.is_empty();
        let grace = match (is_urgent, self.backlog.is_empty()) {
            (true, _) => TICK,
            (false, false) => TICK.min(self.last_tick * REQUESTS_OVER_TIMERS),
            (false, true) => Duration::ZERO,
        };
        if Instant::now() >= self.next_tick + grace {
            self.tick(is_urgent);
        } else if !is_urgent && self.until_answers().is_zero() {
            self.record_answers();
        } else if is_urgent || self.flood.rest(Instant::now()).is_zero() {
            events.append(&mut self.take());
        }
        self.process(events);
    }

    /// How long it is until there is something to do.
    fn idle_time(&self) -> Duration {
        let now = Instant::now();
        let waits = [
            Some(self.next_tick.saturating_duration_since(now)).filter(|_| self.backlog.is_empty()),
            Some(self.until_answers()),
            self.backlog.has_emergencies().then_some(Duration::ZERO),
            (!self.backlog.is_empty()).then(|| self.flood.rest(now)),
            (!self.changes.is_empty()).then(|| self.next_retry.saturating_duration_since(now)),
        ];
        waits.into_iter().flatten().min().unwrap_or(TICK)
    }

    fn until_answers(&self) -> Duration {
        self.host.until_answers().unwrap_or(TICK).max(self.next_retry.saturating_duration_since(Instant::now()))
    }

    /// Whether work that can wait, and has taken so long, is to be committed.
    fn slice(&self, length: Duration) -> impl Fn(Duration) -> bool + use<> {
        let gauges = self.ends.gauges.clone();
        move |taken| taken > length || (taken > LEAST_SLICE && gauges.has_urgent.load(Relaxed))
    }

    /// One that emergencies have kept waiting is not cut short, or under a stream of them no retry would go.
    fn tick(&mut self, is_overdue: bool) {
        let (start, is_up) = (Instant::now(), self.slice(SHORT_SLICE));
        let actions = self.host.tick_in_slice(&|taken| if is_overdue { taken > SLICE } else { is_up(taken) });
        self.last_tick = start.elapsed();
        self.next_tick = Instant::now() + if actions.is_some() { Duration::ZERO } else { TICK };
        self.finish(actions.unwrap_or_default(), 0);
        self.follow_reloads();
        self.report();
    }

    fn follow_reloads(&mut self) {
        let Some(prepared) = self.host.round.take().and_then(|round| self.follower.step(round)) else { return };
        let (old, new) = (self.host.config(), prepared.config);
        if (&old.media, old.timeouts.media) != (&new.media, new.timeouts.media) {
            self.media = start_media(&new, &self.ends);
        }
        if let Err(error) = self.webhooks.change(prepared.routes, &new) {
            tracing::error!("a new webhook is not sent to until the next reload: {error:#}");
        }
        self.host.adopt(new);
        self.host.fetching = Fetching::anew(prepared.keys);
        if let Err(error) = self.host.follow_keys() {
            self.host.note_store_failure(&error);
        }
    }

    fn record_answers(&mut self) {
        match self.host.record_answers(&self.slice(SHORT_SLICE)) {
            Ok(actions) => self.finish(actions, 0),
            Err(error) => {
                self.host.note_store_failure(&error);
                self.next_retry = Instant::now() + RETRY_PAUSE;
            }
        }
    }

    fn process(&mut self, mut events: Vec<Event>) {
        if events.is_empty() {
            return;
        }
        let (start, can_wait) = (Instant::now(), events.len() - self.backlog.ordinary_taken().min(self.taken.len()));
        // In a stream of location reports each may be an emergency, and few would share a commit.
        let is_of_stream = matches!(events.last(), Some(Event::Request(it, _)) if it.method == "MESSAGE");
        let (is_up, least) = (self.slice(SLICE), if is_of_stream { SHORT_SLICE } else { Duration::ZERO });
        let (actions, cut) = self.host.process_in_slice(&events, can_wait, &|taken| taken > least && is_up(taken));
        if let Some(rest) = cut.map(|count| events.split_off(count)) {
            self.taken.truncate(self.taken.len() - rest.len());
            self.backlog.give_back(rest, start.elapsed() > SLICE);
        }
        let ordinary = events.len().saturating_sub(can_wait);
        if ordinary > 0 {
            let refused = || self.ends.gauges.node().counters.get("queue_overflows").copied().unwrap_or_default();
            self.flood.note_batch(ordinary, start.elapsed(), Instant::now(), refused);
        }
        self.finish(actions, 0);
    }

    fn install(&mut self) {
        match self.host.install() {
            Ok(warnings) => {
                warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
                self.next_install = None;
                self.host.forget_bindings();
                self.finish(Vec::new(), 0);
                (self.ends.deliver)(Output::Ready);
            }
            Err(error) => {
                self.next_install = Some(Instant::now() + INSTALL_PAUSES[usize::from(Outage::of(&error).is_none())]);
                if Outage::of(&error).is_some() {
                    self.host.note_store_failure(&error);
                }
                (self.ends.deliver)(Output::NotReady(error));
            }
        }
    }

    /// Puts new requests in the backlog and changes in their queue, and gives the other events.
    fn sort(&mut self, patience: Duration) -> Vec<Event> {
        let (mut requests, mut events) = (Vec::new(), Vec::new());
        let first = self.ends.inbox.recv_timeout(patience);
        self.ends.gauges.has_urgent.store(false, Relaxed);
        for mut work in first.into_iter().chain(self.ends.inbox.try_iter()) {
            if let Work::Event(Event::Outcomes(outcomes)) = &mut work {
                self.host.gather(outcomes);
            }
            match (work, events.last_mut()) {
                (Work::Request(waiting, Some(urgency)), _) => self.backlog.push(waiting, urgency),
                (Work::Request(waiting, None), _) => requests.push(waiting),
                (Work::Event(Event::Outcomes(none)), _) if none.is_empty() => {}
                (Work::Event(Event::Outcomes(mut more)), Some(Event::Outcomes(earlier))) => earlier.append(&mut more),
                (Work::Event(event), _) => events.push(event),
                (Work::Change(change), _) => self.changes.push_back(change),
                (Work::Stop, _) => self.is_stopping = true,
            }
        }
        // A request that has nothing to compete with need not be classified.
        let is_free = self.backlog.is_empty() && self.changes.is_empty() && !self.idle_time().is_zero();
        let competes = requests.len() > usize::from(is_free) && self.next_install.is_none();
        let urgencies =
            competes.then(|| self.host.classify(&requests.iter().map(|it| &it.request).collect::<Vec<_>>()));
        let urgencies = urgencies.and_then(Result::ok).unwrap_or_default();
        for (index, waiting) in requests.into_iter().enumerate() {
            self.backlog.push(waiting, urgencies.get(index).copied().unwrap_or(Urgency::Ordinary));
        }
        events
    }

    /// The requests of the next transaction. Those that are too many or too old are refused first.
    fn take(&mut self) -> Vec<Event> {
        let Config { limits, timeouts, .. } = self.host.config();
        let overdue = self.backlog.remove_older(timeouts.request);
        let excess: Vec<_> = std::iter::from_fn(|| self.backlog.remove_excess(limits.queue)).collect();
        (!excess.is_empty()).then(|| self.host.count("queue_overflows", excess.len() as u64));
        for (refused, cause) in [(overdue, super::OVERDUE), (excess, FULL)].into_iter().filter(|it| !it.0.is_empty()) {
            refused.iter().for_each(|it| self.host.note_refused(&it.request, &it.arrival.origin, cause));
            self.taken = refused.into_iter().map(|it| it.arrival.transaction).collect();
            self.refuse_taken(cause);
        }
        let events = self.backlog.take();
        let name = |event: &Event| if let Event::Request(_, it) = event { Some(it.transaction.clone()) } else { None };
        self.taken = events.iter().filter_map(name).collect();
        self.ends.gauges.room.store(self.backlog.room(), Relaxed);
        events
    }

    fn refuse_taken(&mut self, cause: &str) {
        self.deliver(self.taken.iter().map(|transaction| refusal(transaction.clone(), cause)).collect(), 0);
    }

    fn apply_changes(&mut self) {
        let (count, is_up) = (self.changes.len().min(CHANGES_AT_ONCE), self.slice(SHORT_SLICE));
        if count == 0 {
            return;
        }
        match self.host.process_changes(&self.changes.make_contiguous()[..count], &is_up) {
            Some((actions, count)) => {
                self.changes.drain(..count);
                self.finish(actions, count);
            }
            None => self.next_retry = Instant::now() + RETRY_PAUSE,
        }
    }

    /// The workers know of a new binding before its 200 leaves.
    fn finish(&mut self, actions: Vec<Action>, changes: usize) {
        if let Some((latest, publish)) = self.snapshots.as_mut().filter(|_| Instant::now() >= self.next_snapshot) {
            let published = self.host.newer_snapshot(latest).and_then(|newer| {
                let Some(newer) = newer else { return Ok(()) };
                *latest = newer;
                publish(latest).inspect_err(|_| self.host.mirror = None)
            });
            if let Err(error) = published {
                self.host.note_store_failure(&error.context("the workers keep the site that they have"));
                self.next_snapshot = Instant::now() + REPORT_INTERVAL;
            }
        }
        self.deliver(actions, changes);
    }

    fn deliver(&mut self, mut actions: Vec<Action>, changes: usize) {
        for action in actions.extract_if(.., |action| matches!(action, Action::Media(_))) {
            if let Action::Media(request) = action {
                let _ = self.media.send(request);
            }
        }
        let done = Done { actions, counts: self.host.take_counts(), taken: std::mem::take(&mut self.taken), changes };
        if !(done.actions.is_empty() && done.counts.is_empty() && done.taken.is_empty() && changes == 0) {
            (self.ends.deliver)(Output::Done(done));
        }
    }

    fn report(&mut self) {
        let mut node = self.ends.gauges.node().clone();
        let own =
            self.host.serving().map(|(info, _)| Worker { pid: std::process::id(), component: info.sha256.clone() });
        node.workers.extend(own);
        node.workers.sort_by_key(|worker| worker.pid);
        node.prepared = self.host.prepared();
        let (generation, standing) = (self.host.mirror.as_ref().map(|it| it.generation), self.follower.standing());
        let awaited = (node.workers.clone(), node.prepared.clone(), generation, standing.progress());
        if awaited != self.reported || Instant::now() >= self.next_report {
            self.host.notes.standing = Some(standing.clone());
            // A store that is down is logged by the ticks.
            let _ = self.host.report(Some(&node));
            (self.reported, self.next_report) = (awaited, Instant::now() + REPORT_INTERVAL);
        }
    }
}
