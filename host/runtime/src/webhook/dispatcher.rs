//! Sends the stored messages. One thread has the store, and each receiver has threads that wait for it alone.

use std::collections::BTreeSet;
use std::sync::mpsc::{self, RecvTimeoutError, Sender, channel};
use std::time::Duration;

use anyhow::Result;

use super::outbox::{self, Lease, Shelf};
use super::schedule::Schedule;
use super::{Message, Progress, Receiver};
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
/// Few, since an alert may wait for the store meanwhile.
const WRITES_AT_ONCE: usize = 200;

enum Signal {
    /// The index of a receiver, that of one of its workers, and how its attempt has ended.
    Outcome(usize, usize, Result<u16>),
    Stop,
}

/// Sends a node's webhooks until it is dropped. An [`crate::engine::Engine`] has its own.
pub struct Dispatcher(Sender<Signal>);

impl Dispatcher {
    /// It starts while the store is down too. Without a `[[webhook]]` it starts no thread.
    pub fn start(config: &Config) -> Result<Self> {
        let (sender, signals) = channel();
        let queue = |(index, receiver)| Queue::start(index, receiver, config.timeouts.webhook, &sender);
        let queues = config.webhooks.iter().enumerate().map(queue).collect::<Result<Vec<_>>>()?;
        if !queues.is_empty() {
            let transaction = Transaction::new(config.store.open_later(&config.timeouts));
            std::thread::Builder::new().name("webhooks".into()).spawn(move || run(transaction, queues, &signals))?;
        }
        Ok(Self(sender))
    }
}

impl Drop for Dispatcher {
    fn drop(&mut self) {
        let _ = self.0.send(Signal::Stop);
    }
}

fn run(mut transaction: Transaction, mut queues: Vec<Queue>, signals: &mpsc::Receiver<Signal>) {
    let mut last_poll = 0;
    loop {
        if System.now().abs_diff(last_poll) >= POLL {
            // The engine logs a store that is down.
            queues.iter_mut().for_each(|queue| _ = queue.follow_store(&mut transaction));
            last_poll = System.now();
        }
        queues.iter_mut().for_each(Queue::send_due);
        match signals.recv_timeout(Duration::from_millis(POLL.saturating_sub(System.now().abs_diff(last_poll)))) {
            Ok(Signal::Outcome(index, worker, outcome)) => queues[index].take_outcome(worker, outcome),
            Ok(Signal::Stop) | Err(RecvTimeoutError::Disconnected) => break,
            Err(RecvTimeoutError::Timeout) => {}
        }
    }
    queues.iter_mut().filter(|queue| queue.renewed.is_some()).for_each(|queue| _ = queue.resign(&mut transaction));
}

/// One receiver's messages, as this node has them.
struct Queue {
    receiver: Receiver,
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
    fn start(index: usize, receiver: &Receiver, patience: Duration, signals: &Sender<Signal>) -> Result<Self> {
        let agent = receiver.agent(patience)?;
        let worker = |number| {
            let ((sender, messages), signals) = (channel::<Message>(), signals.clone());
            let (receiver, agent) = (receiver.clone(), agent.clone());
            let post = move |message| _ = signals.send(Signal::Outcome(index, number, receiver.post(&agent, &message)));
            std::thread::Builder::new().name("webhook".into()).spawn(|| messages.into_iter().for_each(post))?;
            Ok((sender, None))
        };
        Ok(Self {
            receiver: receiver.clone(),
            holder: System.random(),
            workers: (0..AT_ONCE).map(worker).collect::<Result<_>>()?,
            schedule: Schedule::default(),
            finished: BTreeSet::new(),
            renewed: None,
            failing_since: None,
            abstains_until: 0,
        })
    }

    fn send_due(&mut self) {
        let now = System.now();
        let has_lease = self.renewed.is_some_and(|renewed| now < renewed + LEASE);
        for (sender, sending) in self.workers.iter_mut().filter(|(_, sending)| has_lease && sending.is_none()) {
            let Some((name, message)) = self.schedule.next(now) else { return };
            *sending = sender.send(message).ok().map(|()| name);
        }
    }

    fn take_outcome(&mut self, worker: usize, outcome: Result<u16>) {
        let (Some(name), now) = (self.workers[worker].1.take(), System.now()) else { return };
        let Some(has_expired) = self.schedule.entry(&name).map(|entry| entry.expires <= now) else { return };
        if let Err(error) = &outcome {
            let cause = format!("{error:#}");
            if self.schedule.failure() != Some(&cause) {
                tracing::warn!("webhook {} has failed, and is tried again: {cause}", self.receiver);
            }
            self.failing_since.get_or_insert(now);
            if !has_expired {
                return self.schedule.fail(&name, now, cause);
            }
            tracing::error!("webhook {} has not taken a message in 72 hours, and it is dropped", self.receiver);
        } else if self.failing_since.take().is_some() {
            tracing::info!("webhook {} takes messages again", self.receiver);
        }
        self.schedule.finish(&name, outcome.is_ok());
        self.finished.insert(name);
    }

    fn follow_store(&mut self, transaction: &mut Transaction) -> Result<()> {
        let now = System.now();
        let is_idle = self.workers.iter().all(|(_, sending)| sending.is_none());
        let lease = transaction.run(Access::Read, now, |it| outbox::lease(it, &self.receiver))?;
        if lease.is_some_and(|lease| lease.holder != self.holder) {
            self.renewed = None;
            return Ok(());
        }
        if self.renewed.is_none() {
            return if is_idle && now >= self.abstains_until { self.take_over(transaction) } else { Ok(()) };
        }
        if is_idle && self.schedule.is_down() && self.failing_since.is_some_and(|since| now >= since + PATIENCE) {
            self.abstains_until = now + 3 * POLL;
            return self.resign(transaction);
        }
        let lingering = self.read_shelf(transaction, Shelf::New)?;
        let needs_renewal = self.renewed.is_some_and(|renewed| now.abs_diff(renewed) >= RENEWAL);
        if needs_renewal || !self.finished.is_empty() || !lingering.is_empty() {
            self.write(transaction, &lingering, LEASE)?;
        }
        Ok(())
    }

    /// Whoever had the lease meanwhile has changed the shelves, so both are read afresh.
    fn take_over(&mut self, transaction: &mut Transaction) -> Result<()> {
        self.write(transaction, &[], LEASE)?;
        let renewed = self.renewed.take();
        (self.schedule, self.failing_since) = (Schedule::default(), None);
        for shelf in [Shelf::Held, Shelf::New].into_iter().filter(|_| renewed.is_some()) {
            self.read_shelf(transaction, shelf)?;
        }
        self.renewed = renewed;
        Ok(())
    }

    fn resign(&mut self, transaction: &mut Transaction) -> Result<()> {
        self.write(transaction, &[], 0)?;
        self.renewed = None;
        Ok(())
    }

    /// Takes on what is new there. Gives the names of some that it had found before, and has yet to get through.
    fn read_shelf(&mut self, transaction: &mut Transaction, shelf: Shelf) -> Result<Vec<String>> {
        let mut lingering = Vec::new();
        for entry in transaction.run(Access::Read, System.now(), |it| outbox::read(it, &self.receiver, shelf))? {
            match entry {
                Ok(entry) if self.finished.contains(&entry.name) => {}
                Ok(entry) if self.schedule.entry(&entry.name).is_some() => lingering.push(entry.name),
                Ok(entry) => self.schedule.add(entry),
                Err(name) => {
                    tracing::error!("a stored message for webhook {} is damaged, and is lost", self.receiver);
                    self.finished.insert(name);
                }
            }
        }
        lingering.truncate(WRITES_AT_ONCE);
        Ok(lingering)
    }

    /// Removes what is finished, moves what lingers, and takes the lease for this long, unless another node has it.
    /// To lose this commit would only send some messages again, so it does not wait for the disk.
    fn write(&mut self, transaction: &mut Transaction, lingering: &[String], lease: u64) -> Result<()> {
        let (now, Self { receiver, holder, schedule, finished, .. }) = (System.now(), &mut *self);
        let progress = Progress { pending: schedule.len(), failure: schedule.failure().cloned() };
        let is_ours = transaction.run(Access::LazyWrite, now, |transaction| {
            finished.iter().take(WRITES_AT_ONCE).for_each(|name| outbox::remove(transaction, receiver, name));
            if outbox::lease(transaction, receiver)?.is_some_and(|lease| lease.holder != *holder) {
                return Ok(false);
            }
            for name in lingering {
                schedule.entry(name).map(|entry| outbox::hold(transaction, receiver, entry)).transpose()?;
            }
            outbox::set_lease(transaction, receiver, &Lease { holder: *holder, progress }, now + lease).map(|()| true)
        })?;
        (0..WRITES_AT_ONCE).for_each(|_| drop(finished.pop_first()));
        self.renewed = is_ours.then_some(now);
        Ok(())
    }
}
