//! What a host leaves in the store for a node: actions that it cannot carry out itself, and counts.

use anyhow::Result;

use super::Runner;
use crate::events::Action;
use crate::store::Access;
use crate::transaction::Transaction;

/// By then the transaction behind an action has ended, and the component's timers have taken over.
const LIFETIME: u64 = 30_000;
const COUNTS_PREFIX: &str = "counts ";

fn prefix(node: Option<&str>) -> String {
    format!("outbox {} ", node.unwrap_or("any"))
}

/// Leaves actions for one node, or for any.
pub(crate) fn post(runner: &mut Runner, node: Option<&str>, actions: &[Action]) -> Result<()> {
    if actions.is_empty() {
        return Ok(());
    }
    let now = runner.transaction.now;
    let position = runner.transaction.changes.host.len();
    let key = format!("{}{now:020} {position:010} {:016x}", prefix(node), runner.environment.random());
    runner.transaction.put_host_value(&key, &actions, Some(now + LIFETIME))
}

/// Takes the actions that were left for this node, inside a transaction.
pub(crate) fn collect(runner: &mut Runner) -> Result<Vec<Action>> {
    let Some(node) = runner.node.as_deref() else { return Ok(Vec::new()) };
    let mut actions = Vec::new();
    for prefix in [prefix(Some(node)), prefix(None)] {
        for (key, posted) in runner.transaction.host_values::<Vec<Action>>(&prefix)? {
            runner.transaction.changes.host.insert(key, None);
            actions.extend(posted);
        }
    }
    Ok(actions)
}

/// Only nodes have counters, and an operator's command or a gateway's request runs on no node.
pub(super) fn post_counts(runner: &mut Runner, counts: &[(String, u64)]) -> Result<()> {
    let key = format!("{COUNTS_PREFIX}{:016x}", runner.environment.random());
    runner.transaction.put_host_value(&key, &counts, Some(runner.transaction.now + LIFETIME))
}

pub(crate) fn collect_counts(runner: &mut Runner) -> Result<()> {
    let left = |transaction: &mut Transaction| transaction.host_values::<Vec<(String, u64)>>(COUNTS_PREFIX);
    // To read them in a write would make the nodes' reports conflict.
    if runner.read(left)?.is_empty() {
        return Ok(());
    }
    runner.transact(Access::LazyWrite, |runner| {
        for (key, counts) in left(&mut runner.transaction)? {
            runner.transaction.changes.host.insert(key, None);
            runner.report.counts.extend(counts);
        }
        Ok(())
    })
}
