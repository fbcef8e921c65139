//! Sends one receiver's stored messages. It has its own threads and its own connection to the store, so that neither its
//! silence nor its backlog holds up another.

use std::collections::BTreeSet;
use std::sync::mpsc::{self, RecvTimeoutError, Sender, channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::outbox::{self, Lease, Shelf, WRITES_AT_ONCE};
use super::receiver::Failure;
use super::schedule::Schedule;
use super::{Message, Progress, Receiver, succession};
use crate::store::Access;
use crate::transaction::Transaction;
use crate::{Config, Environment, System};

/// How often the store is read and written, in milliseconds.
const POLL: u64 = 100;
/// Another node takes over this long after the holder has died.
const LEASE: u64 = 4000;
const RENEWAL: u64 = 1000;
/// A node that has got nothing through for this long lets another try, since that may have a way to the receiver.
const PATIENCE: u64 = 30_000;
/// Of one receiver's messages, for different users.
const AT_ONCE: usize = 4;

enum Signal {
    /// The number of a worker, and how its attempt has ended.
    Outcome(usize, Result<u16, Failure>),
    Stop,
}

/// A receiver and the way to it, as one configuration has them.
pub(crate) struct Route {
    pub(super) receiver: Receiver,
    agent: ureq::Agent,
    /// The keys of all receivers.
    configured: Vec<String>,
}

impl Route {
    pub(crate) fn all(config: &Config) -> Result<Vec<Self>> {
        let route = |receiver: &Receiver| {
            let agent = receiver.agent(config.timeouts.webhook)?;
            Ok(Self { receiver: receiver.clone(), agent, configured: config.receiver_keys() })
        };
        config.webhooks.iter().map(route).collect()
    }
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
pub(super) struct Sending {
    pub(super) receiver: Receiver,
    route: CurrentRoute,
    signals: Sender<Signal>,
}

impl Sending {
    pub(super) fn start(route: Route, config: &Config) -> Result<Self> {
        let (receiver, (sender, signals)) = (route.receiver.clone(), channel());
        let route = Arc::new(route);
        let current = CurrentRoute(Arc::new(Mutex::new(Some(route.clone()))));
        let queue = Queue::start(route, &current, &sender)?;
        let transaction = Transaction::new(config.store.open_later(&config.timeouts));
        std::thread::Builder::new().name("webhooks".into()).spawn(move || queue.run(transaction, &signals))?;
        Ok(Self { receiver, route: current, signals: sender })
    }

    /// The URL is the same. What waits, and any pause, stay as they are.
    pub(super) fn change(&mut self, route: Route) {
        self.receiver = route.receiver.clone();
        self.route.set(Some(route));
    }
}

impl Drop for Sending {
    fn drop(&mut self) {
        self.route.set(None);
        let _ = self.signals.send(Signal::Stop);
    }
}

/// One receiver's messages, as this node has them.
struct Queue {
    route: Arc<Route>,
    current: CurrentRoute,
    /// The key of the receiver whose messages it inherits.
    forerunner: Option<String>,
    /// The store has the marks of this route's receiver.
    is_enrolled: bool,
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
    abstains_until: u64,
}

impl Queue {
    fn start(route: Arc<Route>, current: &CurrentRoute, signals: &Sender<Signal>) -> Result<Self> {
        let worker = |number| {
            let ((sender, messages), signals, current) = (channel::<Message>(), signals.clone(), current.clone());
            let post = move |message| {
                if let Some(route) = current.get() {
                    let _ = signals.send(Signal::Outcome(number, route.receiver.post(&route.agent, &message)));
                }
            };
            std::thread::Builder::new().name("webhook".into()).spawn(|| messages.into_iter().for_each(post))?;
            Ok((sender, None))
        };
        Ok(Self {
            route,
            current: current.clone(),
            forerunner: None,
            is_enrolled: false,
            holder: System.random(),
            workers: (0..AT_ONCE).map(worker).collect::<Result<_>>()?,
            schedule: Schedule::default(),
            finished: BTreeSet::new(),
            renewed: None,
            failing_since: None,
            abstains_until: 0,
        })
    }

    fn run(mut self, mut transaction: Transaction, signals: &mpsc::Receiver<Signal>) {
        let mut next_poll = Instant::now();
        loop {
            if let Some(route) = self.current.get().filter(|route| !Arc::ptr_eq(route, &self.route)) {
                (self.route, self.is_enrolled) = (route, false);
            }
            if Instant::now() >= next_poll {
                // The engine logs a store that is down.
                let _ = self.follow_store(&mut transaction);
                next_poll = Instant::now() + Duration::from_millis(POLL);
            }
            self.send_due();
            match signals.recv_timeout(next_poll.saturating_duration_since(Instant::now())) {
                Ok(Signal::Outcome(worker, outcome)) => self.take_outcome(worker, outcome),
                Ok(Signal::Stop) | Err(RecvTimeoutError::Disconnected) => break,
                Err(RecvTimeoutError::Timeout) => {}
            }
        }
        let _ = self.write(&mut transaction, &[], false);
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
        let (Some(name), now) = (self.workers[worker].1.take(), System.now()) else { return };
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

    fn follow_store(&mut self, transaction: &mut Transaction) -> Result<()> {
        let now = System.now();
        let is_idle = self.workers.iter().all(|(_, sending)| sending.is_none());
        let lease = transaction.run(Access::Read, now, |it| outbox::lease(it, &self.route.receiver.key))?;
        // If ours has lapsed, another node may have had it meanwhile.
        let holder = lease.and_then(|lease| lease.holder);
        self.renewed.take_if(|_| holder != Some(self.holder));
        if self.renewed.is_none() {
            let is_free = holder.is_none_or(|holder| holder == self.holder) && now >= self.abstains_until;
            return if is_free && is_idle { self.take_over(transaction) } else { Ok(()) };
        }
        if self.failing_since.is_some_and(|since| now >= since + PATIENCE) {
            self.abstains_until = now + 5 * POLL;
            return self.write(transaction, &[], false);
        }
        let needs_renewal = self.renewed.is_some_and(|renewed| now.abs_diff(renewed) >= RENEWAL);
        if needs_renewal {
            // Another node may have stored some for the old URL after this one had changed to the new.
            self.inherit(transaction)?;
        }
        let lingering = self.read_shelf(transaction, Shelf::New)?;
        if needs_renewal || !self.finished.is_empty() || !lingering.is_empty() {
            self.write(transaction, &lingering, true)?;
        }
        Ok(())
    }

    /// Whoever had the lease meanwhile has changed the shelves, so both are read afresh.
    fn take_over(&mut self, transaction: &mut Transaction) -> Result<()> {
        self.write(transaction, &[], true)?;
        let renewed = self.renewed.take();
        (self.schedule, self.failing_since) = (Schedule::default(), None);
        if renewed.is_some() {
            let receiver = &self.route.receiver;
            self.schedule.asked_until =
                transaction.run(Access::Read, System.now(), |it| outbox::pause(it, &receiver.key))?;
            self.inherit(transaction)?;
            self.read_shelf(transaction, Shelf::Held)?;
            self.read_shelf(transaction, Shelf::New)?;
        }
        self.renewed = renewed;
        Ok(())
    }

    fn inherit(&mut self, transaction: &mut Transaction) -> Result<()> {
        if !self.is_enrolled {
            self.forerunner = succession::enrol(transaction, &self.route.receiver, &self.route.configured)?;
            self.is_enrolled = true;
        }
        match self.forerunner.as_ref().filter(|key| !self.route.configured.contains(key)) {
            Some(forerunner) => succession::inherit(transaction, forerunner, &self.route.receiver),
            None => Ok(()),
        }
    }

    /// Takes on what is new there. Gives the names of some that it had found before, and has yet to get through.
    fn read_shelf(&mut self, transaction: &mut Transaction, shelf: Shelf) -> Result<Vec<String>> {
        let mut lingering = Vec::new();
        for entry in
            transaction.run(Access::Read, System.now(), |it| outbox::read(it, &self.route.receiver.key, shelf))?
        {
            match entry {
                Ok(entry) if self.finished.contains(&entry.name) => {}
                Ok(entry) if self.schedule.entry(&entry.name).is_some() => lingering.push(entry.name),
                Ok(entry) => self.schedule.add(entry),
                Err(name) => {
                    tracing::error!("a stored message for webhook {} is damaged, and is lost", self.route.receiver);
                    self.finished.insert(name);
                }
            }
        }
        lingering.truncate(WRITES_AT_ONCE);
        Ok(lingering)
    }

    /// Removes what is finished, moves what lingers, and takes the lease or gives it up, unless another node has it.
    /// To lose this commit would only send some messages again, so it does not wait for the disk.
    fn write(&mut self, transaction: &mut Transaction, lingering: &[String], holds: bool) -> Result<()> {
        let (now, Self { route, holder, schedule, finished, .. }) = (System.now(), &mut *self);
        let receiver = &route.receiver.key;
        let progress = Progress { pending: schedule.len(), failure: schedule.failure().cloned() };
        let is_ours = transaction.run(Access::LazyWrite, now, |transaction| {
            finished.iter().take(WRITES_AT_ONCE).for_each(|name| outbox::remove(transaction, receiver, name));
            if outbox::lease(transaction, receiver)?
                .and_then(|lease| lease.holder)
                .is_some_and(|other| other != *holder)
            {
                return Ok(false);
            }
            for name in lingering {
                schedule.entry(name).map(|entry| outbox::hold(transaction, receiver, entry)).transpose()?;
            }
            if schedule.asked_until > now {
                outbox::set_pause(transaction, receiver, schedule.asked_until)?;
            }
            let (lease, until) =
                (Lease { holder: holds.then_some(*holder), progress }, now + if holds { LEASE } else { PATIENCE });
            outbox::set_lease(transaction, receiver, &lease, until).map(|()| holds)
        })?;
        (0..WRITES_AT_ONCE).for_each(|_| drop(finished.pop_first()));
        self.renewed = is_ours.then_some(now);
        Ok(())
    }
}
