//! Keeps the issuer's keys current: fetches them on a thread, and puts the last good set in the store.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

use super::{Issuer, KeySource, Tokens, keys};
use crate::store::{Access, Stored};
use crate::transaction::Transaction;

/// However many tokens name unknown keys, and however soon the issuer fails.
const LEAST_INTERVAL: Duration = Duration::from_secs(2);
const LONGEST_PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(30);
/// A node that has never had any keys waits this long for them, once, before it takes requests.
const FIRST_WAIT: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(crate) struct KeyFetcher {
    running: Option<Receiver<Result<Vec<u8>>>>,
    /// A good set that the store has yet to take.
    unsaved: Option<Vec<u8>>,
    last_start: Option<Instant>,
    /// Since the last success.
    failures: u32,
    /// For the counter `key_fetch_failures`.
    pub(crate) uncounted_failures: u64,
}

impl KeyFetcher {
    /// After a reload, with the set that it has fetched. A fetch that is under way may be of the old issuer.
    pub(crate) fn after_reload(set: Option<Vec<u8>>) -> Self {
        Self { failures: u32::from(set.is_none()), unsaved: set, last_start: Some(Instant::now()), ..Self::default() }
    }

    /// Starts a fetch if one is due, and stores what the last has brought.
    pub(crate) fn step(
        &mut self,
        tokens: &Tokens,
        timeout: Duration,
        transaction: &mut Transaction,
        now: u64,
    ) -> Result<()> {
        let (KeySource::Issuer { issuer, is_wanted }, Some(key)) = (&tokens.keys, tokens.store_key()) else {
            return Ok(());
        };
        let stored = |transaction: &mut Transaction| transaction.run(Access::Read, now, |it| it.host_bytes(&key));
        let has_none = self.last_start.is_none() && stored(transaction)?.is_none();
        if self.is_due(issuer, is_wanted.load(Relaxed)) {
            is_wanted.store(false, Relaxed);
            self.start(issuer, timeout);
        }
        match self.finish(if has_none { FIRST_WAIT } else { Duration::ZERO }) {
            Some(Ok(keys)) => self.unsaved = Some(keys),
            Some(Err(error)) => {
                self.uncounted_failures += 1;
                tracing::warn!("cannot fetch the keys of {}, so any that are known stay in use: {error:#}", issuer.url);
            }
            None => {}
        }
        let Some(value) = self.unsaved.clone() else { return Ok(()) };
        if stored(transaction)?.as_ref() != Some(&value) {
            for caution in keys::cautions(&keys::parse(&value, true)?) {
                tracing::warn!("the key set of {}: {caution}", issuer.url);
            }
            transaction.run(Access::Write, now, |transaction| {
                transaction.changes.host.insert(key, Some(Stored { value, expires: None }));
                Ok(())
            })?;
            tracing::info!("new keys of {} are in use", issuer.url);
        }
        self.unsaved = None;
        Ok(())
    }

    fn is_due(&self, issuer: &Issuer, is_wanted: bool) -> bool {
        let pause = match self.failures {
            _ if is_wanted => LEAST_INTERVAL,
            0 => issuer.refresh,
            failures => (LEAST_INTERVAL * failures).min(LONGEST_PAUSE_AFTER_FAILURE).min(issuer.refresh),
        };
        self.running.is_none() && self.last_start.is_none_or(|start| start.elapsed() >= pause)
    }

    fn start(&mut self, issuer: &Issuer, timeout: Duration) {
        let (sender, receiver) = channel();
        let issuer = issuer.clone();
        // Without a thread the channel closes, and that counts as a failure.
        let _ = std::thread::Builder::new().name("keys".into()).spawn(move || sender.send(issuer.fetch(timeout)));
        self.running = Some(receiver);
        self.last_start = Some(Instant::now());
    }

    fn finish(&mut self, timeout: Duration) -> Option<Result<Vec<u8>>> {
        let result = match self.running.as_ref()?.recv_timeout(timeout) {
            Ok(result) => result,
            Err(RecvTimeoutError::Timeout) => return None,
            Err(RecvTimeoutError::Disconnected) => Err(anyhow!("the host failed")),
        };
        self.running = None;
        self.failures = if result.is_ok() { 0 } else { self.failures.saturating_add(1) };
        Some(result)
    }
}
