//! Sends one receiver's stored messages. It has its own threads and its own connection to the store, so that neither its
//! silence nor its backlog holds up another.

use std::collections::BTreeSet;
use std::sync::mpsc::{self, RecvTimeoutError, Sender, channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use mcx_store::Access;
use mcx_system::{Environment, System};

use crate::message::Message;
use crate::outbox::{Lease, List, Outbox, Progress, WRITES_AT_ONCE};
use crate::receiver::{Failure, Receiver};
use crate::route::Route;
use crate::schedule::Schedule;
use crate::url_change;

/// How often the store is read and written, in milliseconds.
const POLL: u64 = 100;
/// Another node takes over this long after the holder has died.
const LEASE: u64 = 4000;
const RENEWAL: u64 = 1000;
/// A node that has got nothing through for this long lets another try, since that may have a way to the receiver.
const HAND_OVER_AFTER: u64 = 30_000;
/// Of one receiver's messages, for different users.
const AT_ONCE: usize = 4;

enum Signal {
    /// The number of a worker, and how its attempt has ended.
    Outcome(usize, Result<u16, Failure>),
    Stop,
}

/// Each attempt takes its route from here, so none begins with an old secret. None once the sending has stopped.
#[derive(Clone)]
struct CurrentRoute(Arc<Mutex<Option<Arc<Route>>>>);

impl CurrentRoute {
    fn get(&self) -> Option<Arc<Route>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn set(&self, route: Option<Route>) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = route.map(Arc::new);
    }
}

/// Sends to one URL until it is dropped.
pub(crate) struct QueueHandle {
    pub(crate) receiver: Receiver,
    route: CurrentRoute,
    signals: Sender<Signal>,
}

impl QueueHandle {
    pub(crate) fn start(route: Route, outbox: Outbox) -> Result<Self> {
        let receiver = route.receiver.clone();
        let (sender, signals) = channel();
        let route = Arc::new(route);
        let current = CurrentRoute(Arc::new(Mutex::new(Some(route.clone()))));
        let queue = Queue::start(route, outbox, &current, &sender)?;
        std::thread::Builder::new().name("webhooks".into()).spawn(move || queue.run(&signals))?;
        Ok(Self { receiver, route: current, signals: sender })
    }

    /// The URL is the same. What waits, and any pause, stay as they are.
    pub(crate) fn change(&mut self, route: Route) {
        self.receiver = route.receiver.clone();
        self.route.set(Some(route));
    }
}

impl Drop for QueueHandle {
    fn drop(&mut self) {
        self.route.set(None);
        let _ = self.signals.send(Signal::Stop);
    }
}

/// One receiver's messages, as this node has them.
struct Queue {
    outbox: Outbox,
    route: Arc<Route>,
    current: CurrentRoute,
    /// The key of the receiver that this one has replaced, by a change of URL.
    replaced: Option<String>,
    /// The store has the fingerprints of this route's receiver.
    is_registered: bool,
    holder: u64,
    /// Each thread, and the name of the message that it is sending.
    workers: Vec<(Sender<Message>, Option<String>)>,
    schedule: Schedule,
    /// Those that have yet to be removed from the store.
    finished: BTreeSet<String>,
    /// When this node last renewed the lease. None unless it has that.
    renewed: Option<u64>,
    /// Since when it has had the lease and nothing has got through.
    failing_since: Option<u64>,
    /// After it has given up the lease, it leaves that to another node until then.
    stands_back_until: u64,
}

impl Queue {
    fn start(route: Arc<Route>, outbox: Outbox, current: &CurrentRoute, signals: &Sender<Signal>) -> Result<Self> {
        let worker = |number| {
            let (sender, messages) = channel::<Message>();
            let signals = signals.clone();
            let current = current.clone();
            std::thread::Builder::new().name("webhook".into()).spawn(move || {
                for message in messages {
                    if let Some(route) = current.get() {
                        let _ = signals.send(Signal::Outcome(number, route.receiver.post(&route.agent, &message)));
                    }
                }
            })?;
            Ok((sender, None))
        };
        Ok(Self {
            outbox,
            route,
            current: current.clone(),
            replaced: None,
            is_registered: false,
            holder: System.random(),
            workers: (0..AT_ONCE).map(worker).collect::<Result<_>>()?,
            schedule: Schedule::default(),
            finished: BTreeSet::new(),
            renewed: None,
            failing_since: None,
            stands_back_until: 0,
        })
    }

    fn run(mut self, signals: &mpsc::Receiver<Signal>) {
        let mut next_poll = Instant::now();
        loop {
            if let Some(route) = self.current.get().filter(|route| !Arc::ptr_eq(route, &self.route)) {
                self.route = route;
                self.is_registered = false;
            }
            if Instant::now() >= next_poll {
                // The engine logs a store that is down.
                let _ = self.poll_store();
                next_poll = Instant::now() + Duration::from_millis(POLL);
            }
            self.send_due();
            match signals.recv_timeout(next_poll.saturating_duration_since(Instant::now())) {
                Ok(Signal::Outcome(worker, outcome)) => self.take_outcome(worker, outcome),
                Ok(Signal::Stop) | Err(RecvTimeoutError::Disconnected) => break,
                Err(RecvTimeoutError::Timeout) => {}
            }
        }
        let _ = self.write(&[], false);
    }

    fn send_due(&mut self) {
        let now = System.now();
        while self.renewed.is_some_and(|renewed| now < renewed + LEASE)
            && let Some((worker, sending)) = self.workers.iter_mut().find(|(_, sending)| sending.is_none())
            && let Some((name, message)) = self.schedule.next(now)
        {
            if self.schedule.entry(&name).is_some_and(|entry| now < entry.expires) {
                *sending = worker.send(message).ok().map(|()| name);
            } else {
                tracing::error!(
                    "webhook {} has not taken {} in 72 hours, so it is dropped",
                    self.route.receiver,
                    message.id
                );
                self.finish(name, false);
            }
        }
    }

    fn take_outcome(&mut self, worker: usize, outcome: Result<u16, Failure>) {
        let Some(name) = self.workers[worker].1.take() else { return };
        let now = System.now();
        let Err(Failure { cause, pause }) = outcome else {
            if self.failing_since.take().is_some() {
                tracing::info!("webhook {} takes messages again", self.route.receiver);
            }
            return self.finish(name, true);
        };
        if self.schedule.failure() != Some(&cause) {
            tracing::warn!("webhook {} has failed, and is tried again: {cause}", self.route.receiver);
        }
        self.failing_since.get_or_insert(now);
        self.schedule.fail(&name, now, cause);
        if !pause.is_zero() {
            self.schedule.asked_until = self.schedule.asked_until.max(now + pause.as_millis() as u64);
            // A receiver that answers can be reached from here, so another node would do no better.
            self.failing_since = Some(self.schedule.asked_until);
        }
    }

    fn finish(&mut self, name: String, is_taken: bool) {
        self.schedule.finish(&name, is_taken);
        self.finished.insert(name);
    }

    fn poll_store(&mut self) -> Result<()> {
        let now = System.now();
        let holder = self.outbox.transact(Access::Read, |outbox| outbox.lease_holder(&self.route.receiver.key))?;
        // If our lease has lapsed, another node may have had it meanwhile.
        if holder != Some(self.holder) {
            self.renewed = None;
        }
        let Some(renewed) = self.renewed else {
            let is_free = holder.is_none_or(|holder| holder == self.holder) && now >= self.stands_back_until;
            let is_idle = self.workers.iter().all(|(_, sending)| sending.is_none());
            return if is_free && is_idle { self.take_over() } else { Ok(()) };
        };
        if self.failing_since.is_some_and(|since| now >= since + HAND_OVER_AFTER) {
            self.stands_back_until = now + 5 * POLL;
            return self.write(&[], false);
        }
        let needs_renewal = now.abs_diff(renewed) >= RENEWAL;
        if needs_renewal {
            // Another node may have stored some for the old URL after this one had changed to the new.
            self.adopt_messages_of_old_url()?;
        }
        let delayed = self.read_list(List::New)?;
        if needs_renewal || !self.finished.is_empty() || !delayed.is_empty() {
            self.write(&delayed, true)?;
        }
        Ok(())
    }

    /// Whoever had the lease meanwhile has changed the lists, so both are read afresh.
    fn take_over(&mut self) -> Result<()> {
        self.write(&[], true)?;
        let renewed = self.renewed.take();
        self.schedule = Schedule::default();
        self.failing_since = None;
        if renewed.is_some() {
            self.schedule.asked_until =
                self.outbox.transact(Access::Read, |outbox| outbox.pause(&self.route.receiver.key))?;
            self.adopt_messages_of_old_url()?;
            self.read_list(List::Held)?;
            self.read_list(List::New)?;
        }
        self.renewed = renewed;
        Ok(())
    }

    fn adopt_messages_of_old_url(&mut self) -> Result<()> {
        let Route { receiver, configured, .. } = &*self.route;
        if !self.is_registered {
            self.replaced = url_change::register(&mut self.outbox, receiver, configured)?;
            self.is_registered = true;
        }
        match &self.replaced {
            Some(key) if !configured.contains(key) => url_change::move_messages(&mut self.outbox, key, receiver),
            _ => Ok(()),
        }
    }

    /// Schedules what is new there. Gives the names of some that it had found before, and has yet to get through.
    fn read_list(&mut self, list: List) -> Result<Vec<String>> {
        let mut delayed = Vec::new();
        for entry in self.outbox.transact(Access::Read, |outbox| outbox.entries(&self.route.receiver.key, list))? {
            match entry {
                Ok(entry) if self.finished.contains(&entry.name) => {}
                Ok(entry) if self.schedule.entry(&entry.name).is_some() => delayed.push(entry.name),
                Ok(entry) => self.schedule.add(entry),
                Err(name) => {
                    tracing::error!("a stored message for webhook {} is damaged, and is lost", self.route.receiver);
                    self.finished.insert(name);
                }
            }
        }
        delayed.truncate(WRITES_AT_ONCE);
        Ok(delayed)
    }

    /// Removes what is finished, moves what is delayed to "held", and takes the lease or gives it up, unless another
    /// node has it. To lose this commit would only send some messages again, so it does not wait for the disk.
    fn write(&mut self, delayed: &[String], wants_lease: bool) -> Result<()> {
        let now = System.now();
        let Self { outbox, route, holder, schedule, finished, .. } = self;
        let receiver = &route.receiver.key;
        let has_lease = outbox.transact(Access::LazyWrite, |outbox| {
            for name in finished.iter().take(WRITES_AT_ONCE) {
                outbox.remove(receiver, name);
            }
            if outbox.lease_holder(receiver)?.is_some_and(|other| other != *holder) {
                return Ok(false);
            }
            for entry in delayed.iter().filter_map(|name| schedule.entry(name)) {
                outbox.remove(receiver, &entry.name);
                outbox.put(receiver, List::Held, entry)?;
            }
            if schedule.asked_until > now {
                outbox.set_pause(receiver, schedule.asked_until)?;
            }
            let progress = Progress { pending: schedule.len(), failure: schedule.failure().cloned() };
            let until = now + if wants_lease { LEASE } else { HAND_OVER_AFTER };
            outbox.set_lease(receiver, &Lease { holder: wants_lease.then_some(*holder), progress }, until)?;
            Ok(wants_lease)
        })?;
        for _ in 0..WRITES_AT_ONCE {
            finished.pop_first();
        }
        self.renewed = has_lease.then_some(now);
        Ok(())
    }
}
