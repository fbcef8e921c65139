//! A process that has no engine to follow reloads for it, such as `mcx admin`.

use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::{Follower, Part, Round};
use crate::cluster::nodes::{Notes, REPORT_LIFETIME};
use crate::store::{Access, NOTES_PREFIX};
use crate::transaction::Transaction;
use crate::{Config, Environment, System};

const POLL: Duration = Duration::from_millis(50);
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// How long a start or a stop waits for the store.
const STORE_TIMEOUT: Duration = Duration::from_secs(1);

/// Takes part in each reload until it is dropped.
pub struct Following {
    stop: Sender<()>,
    /// Hears of the first report, and closes after the last.
    reports: Receiver<()>,
}

impl Following {
    /// It starts while the store is down too. `name` is how a reload's faults name this process.
    pub fn start(config: &Config, name: &str, parts: Vec<Part>) -> Result<Self> {
        let mut running = Running {
            follower: Follower::new(config, name, parts, false),
            transaction: Transaction::new(config.store.open_later(&config.timeouts)),
            key: format!("{NOTES_PREFIX}{:016x}", System.random()),
            reported: None,
        };
        let (stop, stopped) = channel();
        let (has_reported, reports) = channel();
        std::thread::Builder::new().name("reloads".into()).spawn(move || {
            // The health checks tell of a store that is down.
            let _ = running.step();
            let _ = has_reported.send(());
            while stopped.recv_timeout(POLL) == Err(RecvTimeoutError::Timeout) {
                let _ = running.step();
            }
            let _ = running.leave();
        })?;
        let _ = reports.recv_timeout(STORE_TIMEOUT);
        Ok(Self { stop, reports })
    }
}

impl Drop for Following {
    fn drop(&mut self) {
        let _ = self.stop.send(());
        while self.reports.recv_timeout(STORE_TIMEOUT).is_ok() {}
    }
}

struct Running {
    follower: Follower,
    transaction: Transaction,
    key: String,
    /// What was reported last, and when.
    reported: Option<((u64, u64), Instant)>,
}

impl Running {
    fn step(&mut self) -> Result<()> {
        self.follower.step(self.transaction.run(Access::Read, System.now(), Round::read)?);
        let progress = self.follower.standing().numbers();
        if self.reported.is_some_and(|(known, when)| known == progress && when.elapsed() < REPORT_INTERVAL) {
            return Ok(());
        }
        self.reported = Some((progress, Instant::now()));
        let mut notes = Notes::default();
        notes.standing = Some(self.follower.standing().clone());
        self.transaction.run(Access::LazyWrite, System.now(), |transaction| {
            transaction.put_host_value(&self.key, &notes, Some(transaction.now + REPORT_LIFETIME))
        })
    }

    /// So that the next reload does not wait for it.
    fn leave(&mut self) -> Result<()> {
        self.transaction.run(Access::LazyWrite, System.now(), |transaction| {
            transaction.changes.host.insert(self.key.clone(), None);
            Ok(())
        })
    }
}
