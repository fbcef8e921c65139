//! What a host does unasked: timers, what other hosts have left to send, and the purge.

use std::time::{Duration, Instant};

use anyhow::Result;

use crate::reload::Round;
use crate::store::Access;
use crate::{Action, Host};

const TIMERS_AT_ONCE: usize = 64;
/// How long a timer whose call trapped waits to fire again, in milliseconds.
const TIMER_RETRY: u64 = 5000;
const PURGE_INTERVAL: u64 = 10_000;
/// After this many short-lived records a purge comes early, so that each is short and none falls behind.
const PURGE_AFTER_RECORDS: usize = 64;

impl Host {
    /// Fires due timers and takes what other hosts have left to send. Call it about every 50 ms on one host of a node.
    pub fn tick(&mut self) -> Vec<Action> {
        let is_due = self.until_answers().is_some_and(|wait| wait.is_zero());
        let answered = is_due.then(|| self.record_answers(&|_| false)).transpose();
        let mut actions =
            answered.inspect_err(|error| self.note_store_failure(error)).ok().flatten().unwrap_or_default();
        actions.extend(self.tick_in_slice(&|_| false).unwrap_or_default());
        actions
    }

    /// Fires timers until `is_up` says so of the time taken. None if there was nothing to do, or the store has failed.
    pub(crate) fn tick_in_slice(&mut self, is_up: &dyn Fn(Duration) -> bool) -> Option<Vec<Action>> {
        self.try_tick(is_up).inspect_err(|error| self.note_store_failure(error)).ok()?
    }

    fn try_tick(&mut self, is_up: &dyn Fn(Duration) -> bool) -> Result<Option<Vec<Action>>> {
        self.follow_keys()?;
        let has_work = self.transact(Access::Read, |host| {
            host.prepare_staged()?;
            host.round = Some(Round::read(&mut host.transaction)?);
            let now = host.transaction.now;
            Ok(!host.transaction.store.timers(now, 1)?.is_empty() || !host.collect_outbox()?.is_empty())
        })?;
        if self.transaction.now >= self.next_purge || self.expiring >= PURGE_AFTER_RECORDS {
            self.purge()?;
        }
        self.record_refused()?;
        if !has_work {
            return Ok(None);
        }
        self.act(false, |host| {
            let (start, mut actions) = (Instant::now(), host.collect_outbox()?);
            for (key, _) in host.transaction.store.timers(host.transaction.now, TIMERS_AT_ONCE)? {
                actions.extend(host.fire(key)?);
                if is_up(start.elapsed()) {
                    break;
                }
            }
            Ok(actions)
        })
        .map(Some)
    }

    /// A little at each tick, since an alert waits for it. That is still more than was written since the last.
    fn purge(&mut self) -> Result<()> {
        let limit = PURGE_AFTER_RECORDS + 2 * std::mem::take(&mut self.expiring);
        self.next_purge = self.transaction.now + PURGE_INTERVAL;
        if self.transact(Access::LazyWrite, |host| host.transaction.store.purge_up_to(host.transaction.now, limit))? {
            self.next_purge = 0;
        }
        Ok(())
    }

    fn fire(&mut self, key: String) -> Result<Vec<Action>> {
        // An earlier timer of this transaction may have moved it.
        if self.transaction.changes.timers.contains_key(&key) {
            return Ok(Vec::new());
        }
        self.transaction.changes.timers.insert(key.clone(), None);
        match self.event(|plugin, store| plugin.mcx_plugin_events().call_on_timer(store, &key)) {
            Err(error) if self.transaction.failure.is_none() => {
                self.note_trap(&error, "");
                self.transaction.changes.timers.insert(key, Some(self.transaction.now + TIMER_RETRY));
                Ok(Vec::new())
            }
            result => result,
        }
    }
}
