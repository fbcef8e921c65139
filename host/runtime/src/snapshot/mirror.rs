//! A snapshot as its maker holds it, and keeps it in step with the store.

use std::collections::BTreeSet;
use std::fs::File;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::screen::Reader;
use super::tables::{Hashed, Sorted};
use super::{Manifest, Snapshot};
use crate::instance::{Allowance, Instance};
use crate::store::{Map, SITE_PREFIX, Stored, Writes, with_prefix};
use crate::transaction::Transaction;
use crate::wit::Sieve;
use crate::{Environment, System};

/// For what other nodes change, the live state is read again: at most this often, and for a small share of the time.
const LEAST_INTERVAL: Duration = Duration::from_secs(1);
const INTERVAL_OVER_COST: u32 = 200;

/// Where a snapshot's site comes from.
pub(crate) struct Source {
    /// As the store has it, of the site's files.
    fingerprint: Option<Vec<u8>>,
    site: Sorted,
}

impl Source {
    pub(crate) fn same_as(earlier: &Snapshot) -> Self {
        Self { fingerprint: earlier.manifest.fingerprint.clone(), site: earlier.site.clone() }
    }

    pub(crate) fn read(transaction: &mut Transaction, fingerprint: Option<Vec<u8>>) -> Result<Self> {
        let site = Sorted::new(|take| transaction.store.scan_each(Map::State, SITE_PREFIX, transaction.now, take))?;
        Ok(Self { fingerprint, site })
    }
}

pub(crate) struct Mirror {
    pub(crate) snapshot: Snapshot,
    pub(crate) generation: u64,
    /// Of the live keys that it holds.
    pub(crate) prefixes: BTreeSet<String>,
    /// How many more writes it takes. At 0 the live state is read again.
    room: u64,
    next_reading: Instant,
}

impl Mirror {
    /// It has no live state yet. `instance` is one of the component with this hash and code.
    pub(crate) fn new(
        instance: Instance,
        generation: u64,
        (component, code): (String, Arc<File>),
        Source { fingerprint, site }: Source,
    ) -> Result<Self> {
        let (live, _) = Hashed::new(&[])?;
        let (sieve, prefixes) = survey(instance, &site, &live)?;
        let manifest = Manifest { edition: System.random(), component, fingerprint, sieve };
        Ok(Self {
            snapshot: Snapshot { manifest, code, site, live },
            generation,
            prefixes,
            room: 0,
            next_reading: Instant::now(),
        })
    }

    /// Takes the entries of a reading that began at `start`.
    pub(crate) fn replace_live(&mut self, entries: &[(String, Stored)], start: Instant) -> Result<()> {
        (self.snapshot.live, self.room) = Hashed::new(entries)?;
        self.next_reading = Instant::now() + LEAST_INTERVAL.max(start.elapsed() * INTERVAL_OVER_COST);
        Ok(())
    }

    pub(crate) fn is_out_of_step(&self) -> bool {
        self.room == 0
    }

    /// Whether it is time to think of another reading.
    pub(crate) fn take_turn(&mut self) -> bool {
        let now = Instant::now();
        (now >= self.next_reading).then(|| self.next_reading = now + LEAST_INTERVAL).is_some()
    }

    /// Those of a transaction's writes that concern it.
    pub(crate) fn select(&self, writes: &Writes) -> Writes {
        let selected = self.prefixes.iter().flat_map(|prefix| with_prefix(writes, prefix));
        selected.map(|(key, write)| (key.clone(), write.clone())).collect()
    }

    /// A commit that failed may still stand.
    pub(crate) fn follow(&mut self, writes: &Writes, is_committed: bool) {
        for (key, write) in writes {
            let is_put = is_committed && self.room > 0 && self.snapshot.live.put(key, write.as_ref()).is_ok();
            self.room = if is_put { self.room - 1 } else { 0 };
        }
    }
}

/// The sieve, and `description.classify-reads`.
fn survey(mut instance: Instance, site: &Sorted, live: &Hashed) -> Result<(Sieve, BTreeSet<String>)> {
    let reader = Reader { site: site.clone(), live: live.clone() };
    let (sieve, _) = instance.call(&mut Transaction::new(Box::new(reader)), Allowance::Survey, |plugin, store| {
        plugin.mcx_plugin_events().call_get_sieve(store)
    })?;
    Ok((sieve, instance.describe()?.classify_reads.into_iter().collect()))
}
