//! What the hosts of one store tell each other: who is alive, and what is left to send or to count.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::store::{Access, NODE_PREFIX, NOTES_PREFIX};
use crate::transaction::Transaction;
use crate::{Action, Host};

/// How long a report stands, in milliseconds.
pub(crate) const REPORT_LIFETIME: u64 = 6000;
/// By then the transaction behind an action has ended, and the component's timers have taken over.
const OUTBOX_LIFETIME: u64 = 30_000;
const COUNTS_PREFIX: &str = "counts ";

/// A running edge or proxy, as it last described itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Node {
    /// Such as "edge" or "kamailio".
    pub kind: String,
    /// Where peers reach it.
    pub contact: String,
    /// Its processes that run the component.
    pub workers: Vec<Worker>,
    /// [`Host::prepared`].
    pub prepared: Option<String>,
    /// Totals since it started.
    pub counters: BTreeMap<String, u64>,
}

/// One process of a [`Node`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Worker {
    /// Its process ID.
    pub pid: u32,
    /// The SHA-256 of the component that took its latest call.
    pub component: String,
}

fn outbox_prefix(node: Option<&str>) -> String {
    format!("outbox {} ", node.unwrap_or("any"))
}

impl Host {
    /// Tells other hosts about this node, which they take to be gone after six seconds. `None` says so at once.
    pub fn report(&mut self, report: Option<&Node>) -> Result<()> {
        let name = self.node.clone().context("this host is not a node")?;
        report.is_some().then(|| self.collect_counts()).transpose()?;
        let [key, notes_key] = [NODE_PREFIX, NOTES_PREFIX].map(|prefix| format!("{prefix}{name}"));
        self.transact(Access::LazyWrite, |Self { transaction, notes, mirror, .. }| {
            let expires = Some(transaction.now + REPORT_LIFETIME);
            let Some(report) = report else {
                transaction.changes.host.extend([(key.clone(), None), (notes_key.clone(), None)]);
                return Ok(());
            };
            notes.update(report, mirror.as_ref().map(|mirror| mirror.generation), transaction.now);
            transaction.put_host_value(&key, report, expires)?;
            transaction.put_host_value(&notes_key, notes, expires)
        })
    }

    /// The nodes that are alive, by name.
    pub fn nodes(&mut self) -> Result<BTreeMap<String, Node>> {
        let nodes =
            self.transaction.run(Access::Read, self.environment.now(), |store| store.host_values(NODE_PREFIX))?;
        Ok(nodes.into_iter().map(|(key, node)| (key[NODE_PREFIX.len()..].to_owned(), node)).collect())
    }

    /// Only nodes have counters, and an operator's command or a gateway's request is counted on no node.
    pub(crate) fn leave_counts_for_a_node(&mut self) -> Result<()> {
        if self.node.is_some() || self.report.counts.is_empty() {
            return Ok(());
        }
        let key = format!("{COUNTS_PREFIX}{:016x}", self.environment.random());
        self.transaction.put_host_value(&key, &self.report.counts, Some(self.transaction.now + OUTBOX_LIFETIME))
    }

    fn collect_counts(&mut self) -> Result<()> {
        let left = |transaction: &mut Transaction| transaction.host_values::<Vec<(String, u64)>>(COUNTS_PREFIX);
        // To read them in a write would make the nodes' reports conflict.
        if self.read(left)?.is_empty() {
            return Ok(());
        }
        self.transact(Access::LazyWrite, |host| {
            for (key, counts) in left(&mut host.transaction)? {
                host.transaction.changes.host.insert(key, None);
                host.report.counts.extend(counts);
            }
            Ok(())
        })
    }

    /// Leaves actions for one node, or for any.
    pub(crate) fn post(&mut self, node: Option<&str>, actions: &[Action]) -> Result<()> {
        let (now, position) = (self.transaction.now, self.transaction.changes.host.len());
        let key = format!("{}{now:020} {position:010} {:016x}", outbox_prefix(node), self.environment.random());
        self.transaction.put_host_value(&key, &actions, Some(now + OUTBOX_LIFETIME))
    }

    pub(crate) fn collect_outbox(&mut self) -> Result<Vec<Action>> {
        let Some(node) = self.node.as_deref() else { return Ok(Vec::new()) };
        let mut actions = Vec::new();
        for prefix in [outbox_prefix(Some(node)), outbox_prefix(None)] {
            for (key, posted) in self.transaction.host_values::<Vec<Action>>(&prefix)? {
                self.transaction.changes.host.insert(key, None);
                actions.extend(posted);
            }
        }
        Ok(actions)
    }
}
