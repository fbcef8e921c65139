//! What a host does unasked: the component's timers, what other hosts have left to send, and the purge.

use anyhow::Result;

use super::budget::{Budget, commit_actions};
use crate::events::Action;
use crate::runner::{Runner, outbox};
use crate::store::Access;

const TIMERS_AT_ONCE: usize = 64;
/// How long a timer whose call trapped waits to fire again, in milliseconds.
const TIMER_RETRY: u64 = 5000;
const PURGE_INTERVAL: u64 = 10_000;
/// After this many short-lived records a purge comes early, so that each is short and none falls behind.
const PURGE_AFTER_RECORDS: usize = 64;

/// Whether [`fire`] would do anything. Call it inside a transaction that only reads.
pub(crate) fn are_due(runner: &mut Runner) -> Result<bool> {
    Ok(!runner.transaction.store.timers(runner.transaction.now, 1)?.is_empty() || !outbox::collect(runner)?.is_empty())
}

pub(crate) fn fire(runner: &mut Runner, budget: &mut dyn Budget) -> Result<Vec<Action>> {
    commit_actions(runner, false, |runner| {
        budget.start();
        let mut actions = outbox::collect(runner)?;
        for (key, _) in runner.transaction.store.timers(runner.transaction.now, TIMERS_AT_ONCE)? {
            actions.extend(fire_one(runner, key)?);
            if budget.is_spent() {
                break;
            }
        }
        Ok(actions)
    })
}

fn fire_one(runner: &mut Runner, key: String) -> Result<Vec<Action>> {
    // An earlier timer of this transaction may have moved it.
    if runner.transaction.changes.timers.contains_key(&key) {
        return Ok(Vec::new());
    }
    runner.transaction.changes.timers.insert(key.clone(), None);
    let result = runner.event(|plugin, store| plugin.mcx_plugin_events().call_on_timer(store, &key));
    let actions = runner.unless_trapped("", result)?;
    if actions.is_none() {
        runner.transaction.changes.timers.insert(key, Some(runner.transaction.now + TIMER_RETRY));
    }
    Ok(actions.unwrap_or_default())
}

/// Removes expired records.
#[derive(Default)]
pub(crate) struct Purge {
    due: u64,
}

impl Purge {
    /// A little at each tick, since an alert waits for it. That is still more than was written since the last.
    pub(crate) fn step(&mut self, runner: &mut Runner) -> Result<()> {
        let transaction = &mut runner.transaction;
        if transaction.now < self.due && transaction.short_lived < PURGE_AFTER_RECORDS {
            return Ok(());
        }
        let limit = PURGE_AFTER_RECORDS + 2 * std::mem::take(&mut transaction.short_lived);
        self.due = transaction.now + PURGE_INTERVAL;
        let purge = |runner: &mut Runner| runner.transaction.store.purge_up_to(runner.transaction.now, limit);
        let has_more = runner.transact(Access::LazyWrite, purge)?;
        if has_more {
            self.due = 0;
        }
        Ok(())
    }
}
