//! What each node tells the others: that it is alive, what it runs, and what it has lately had to get over.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::progress::ReloadStatus;
use crate::runner::choice::generation;
use crate::runner::{Runner, outbox};
use crate::store::{Access, NODE_PREFIX, NOTES_PREFIX};
use crate::transaction::Transaction;

/// How long a report stands, in milliseconds.
pub(crate) const REPORT_LIFETIME: u64 = 6000;
/// The counters whose growth is worth telling, and what it means.
const TROUBLES: [(&str, &str); 4] = [
    ("dns_failures", "could not look up a name"),
    ("requests_overdue", "refused a request that had waited too long"),
    ("silent_hops", "gave up a silent connection or address"),
    ("store_reconnections", "connected to the store again"),
];
/// How long a trouble is told, in milliseconds.
const MEMORY: u64 = 60_000;

/// A running edge or proxy, as it last described itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Node {
    /// Such as "edge" or "kamailio".
    pub kind: String,
    /// Where peers reach it.
    pub contact: String,
    /// Its processes that run the component.
    pub workers: Vec<Worker>,
    /// The SHA-256 of the component that it has compiled for a swap.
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

/// What a node adds to its report, and all that `mcx admin` reports.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Notes {
    /// Of the snapshot that its workers have, if it is a proxy.
    pub(crate) generation: Option<u64>,
    /// By counter: its total, and when it last grew.
    troubles: BTreeMap<String, (u64, u64)>,
    /// None of a process that takes no part in reloads.
    pub(crate) standing: Option<ReloadStatus>,
}

impl Notes {
    /// [`crate::Host::report`].
    pub(crate) fn report(&mut self, runner: &mut Runner, report: Option<&Node>) -> Result<()> {
        let name = runner.node.clone().context("this host is not a node")?;
        let [key, notes_key] = [NODE_PREFIX, NOTES_PREFIX].map(|prefix| format!("{prefix}{name}"));
        if report.is_some() {
            outbox::collect_counts(runner)?;
        }
        runner.transact(Access::LazyWrite, |Runner { transaction, .. }| {
            let Some(report) = report else {
                transaction.changes.host.extend([(key.clone(), None), (notes_key.clone(), None)]);
                return Ok(());
            };
            let expires = Some(transaction.now + REPORT_LIFETIME);
            self.note_troubles(report, transaction.now);
            transaction.put_host_value(&key, report, expires)?;
            transaction.put_host_value(&notes_key, self, expires)
        })
    }

    fn note_troubles(&mut self, report: &Node, now: u64) {
        for (name, _) in TROUBLES {
            let total = report.counters.get(name).copied().unwrap_or(0);
            if total > self.troubles.get(name).map_or(0, |(known, _)| *known) {
                self.troubles.insert(name.into(), (total, now));
            }
        }
    }
}

/// The nodes that are alive, by name.
pub(crate) fn alive(runner: &mut Runner) -> Result<BTreeMap<String, Node>> {
    let nodes = runner.read(|transaction| transaction.host_values(NODE_PREFIX))?;
    Ok(nodes.into_iter().map(|(key, node)| (key[NODE_PREFIX.len()..].to_owned(), node)).collect())
}

/// The same, without this one.
pub(crate) fn others(runner: &mut Runner) -> Result<Vec<Node>> {
    let nodes = alive(runner)?.into_iter().filter(|(name, _)| Some(name) != runner.node.as_ref());
    Ok(nodes.map(|(_, node)| node).collect())
}

/// What the nodes have got over in the last minute, a line for each.
pub(crate) fn troubles(runner: &mut Runner) -> Result<Vec<String>> {
    let now = runner.environment.now();
    let mut lines = Vec::new();
    for (key, notes) in runner.read(|transaction| transaction.host_values::<Notes>(NOTES_PREFIX))? {
        for (name, meaning) in TROUBLES {
            let age = notes.troubles.get(name).map(|(_, when)| now.saturating_sub(*when));
            if let Some(age) = age.filter(|age| *age < MEMORY) {
                lines.push(format!("node {} {meaning} {} s ago", &key[NOTES_PREFIX.len()..], age / 1000));
            }
        }
    }
    Ok(lines)
}

/// After a swap or a reload, waits until the workers of every proxy know the new site. False if they do not in time.
pub(crate) fn await_snapshots(runner: &mut Runner) -> bool {
    let start = Instant::now();
    let lags = |transaction: &mut Transaction| {
        let current = generation(transaction)?;
        let notes = transaction.host_values::<Notes>(NOTES_PREFIX)?;
        Ok(notes.iter().any(|(_, notes)| notes.generation.is_some_and(|known| known < current)))
    };
    while runner.read(lags).unwrap_or(false) {
        if start.elapsed() > runner.config.timeouts.swap {
            return false;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    true
}
