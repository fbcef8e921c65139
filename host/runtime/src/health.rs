//! Whether the store serves, and what the nodes have lately had to get over.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::choice::generation;
use crate::standing::Standing;
use crate::store::{Access, NOTES_PREFIX};
use crate::transaction::Transaction;
use crate::{Host, Node};

/// The counters whose growth is worth telling, and what it means.
const TROUBLES: [(&str, &str); 4] = [
    ("dns_failures", "could not look up a name"),
    ("requests_overdue", "refused a request that had waited too long"),
    ("silent_hops", "gave up a silent connection or address"),
    ("store_reconnections", "connected to the store again"),
];
/// How long a trouble is told, in milliseconds.
const MEMORY: u64 = 60_000;

/// What a node adds to its report, and all that `mcx admin` reports. It is a value of its own, since the report's form is released.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Notes {
    /// Of the snapshot that its workers have, if it is a proxy.
    generation: Option<u64>,
    /// By counter: its total, and when it last grew.
    troubles: BTreeMap<String, (u64, u64)>,
    /// None of a process that takes no part in reloads.
    #[serde(default)]
    pub(crate) standing: Option<Standing>,
}

impl Notes {
    pub(crate) fn update(&mut self, report: &Node, generation: Option<u64>, now: u64) {
        self.generation = generation;
        for (name, _) in TROUBLES {
            let (total, known) = (report.counters.get(name).copied(), self.troubles.get(name).map(|(total, _)| *total));
            if let Some(total) = total.filter(|total| *total > known.unwrap_or(0)) {
                self.troubles.insert(name.into(), (total, now));
            }
        }
    }
}

impl Host {
    /// Commits a write of no consequence, and with it all earlier ones. [`crate::store::Outage::of`] says why it failed.
    pub fn probe(&mut self) -> Result<()> {
        self.transact(Access::Write, |host| host.transaction.put_host_value("flush", &host.environment.random(), None))
    }

    /// What the nodes have got over in the last minute, a line for each.
    pub fn troubles(&mut self) -> Result<Vec<String>> {
        let (now, mut lines) = (self.environment.now(), Vec::new());
        for (key, notes) in self.read(|transaction| transaction.host_values::<Notes>(NOTES_PREFIX))? {
            for (name, meaning) in TROUBLES {
                let age =
                    notes.troubles.get(name).map(|(_, when)| now.saturating_sub(*when)).filter(|age| *age < MEMORY);
                lines.extend(
                    age.map(|age| format!("node {} {meaning} {} s ago", &key[NOTES_PREFIX.len()..], age / 1000)),
                );
            }
        }
        Ok(lines)
    }

    /// After a swap or a reload, waits until the workers of every proxy know the new site. False if they do not in time.
    pub(crate) fn await_snapshots(&mut self) -> bool {
        let start = Instant::now();
        let lags = |transaction: &mut Transaction| {
            let (current, notes) = (generation(transaction)?, transaction.host_values::<Notes>(NOTES_PREFIX)?);
            Ok(notes.iter().any(|(_, notes)| notes.generation.is_some_and(|known| known < current)))
        };
        while self.read(lags).unwrap_or(false) {
            if start.elapsed() > self.config.timeouts.swap {
                return false;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        true
    }
}
