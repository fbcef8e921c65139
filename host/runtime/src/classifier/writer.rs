//! Makes snapshots, and keeps the latest in step with the store.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::screen::Reader;
use super::snapshot::{Manifest, Snapshot};
use super::tables::{Hashed, Sorted};
use crate::cluster::nodes;
use crate::runner::{Runner, Watch};
use crate::site::install::{SOURCE_KEY, release_memory};
use crate::store::{Access, Map, SITE_PREFIX};
use crate::transaction::Transaction;
use crate::wasm::Allowance;
use crate::{Environment, System};

/// For what other nodes change, the live state is read again: at most this often, and for a small share of the time.
const LEAST_INTERVAL: Duration = Duration::from_secs(1);
const INTERVAL_OVER_COST: u32 = 200;

pub(crate) struct SnapshotWriter {
    pub(crate) snapshot: Snapshot,
    /// Of the store, when the snapshot was made.
    pub(crate) generation: u64,
    /// How many more writes the table of live state takes.
    room: u64,
    next_reading: Instant,
}

impl SnapshotWriter {
    /// For the site as it is now. What has not changed since `earlier` is shared with that.
    pub(crate) fn new(runner: &mut Runner, earlier: Option<&Snapshot>) -> Result<Self> {
        let (fingerprint, site) = runner.transact(Access::Read, |runner| read_site(runner, earlier))?;
        let serving = runner.serving.as_ref().context("no component is loaded")?;
        let component = serving.info.sha256.clone();
        let code = match earlier.filter(|earlier| earlier.manifest.component == component) {
            Some(earlier) => earlier.code.clone(),
            None => runner.runtime.code_file(&component, &serving.instance.component)?,
        };
        let (live, _) = Hashed::new(&[])?;
        let mut instance = serving.instance.fresh();
        let mut transaction = Transaction::new(Box::new(Reader { site: site.clone(), live: live.clone() }));
        let (sieve, _) = instance.call(&mut transaction, Allowance::WholeSite, |plugin, store| {
            plugin.mcx_plugin_events().call_get_sieve(store)
        })?;
        let description = instance.describe()?;
        let longest_deferral = description.longest_deferral;
        let manifest = Manifest { edition: System.random(), component, fingerprint, sieve, longest_deferral };
        let mut writer = Self {
            snapshot: Snapshot { manifest, code, site, live },
            generation: serving.generation,
            room: 0,
            next_reading: Instant::now(),
        };
        writer.read_live(runner, description.classify_reads)?;
        Ok(writer)
    }

    /// Follows what this host has committed. True if the workers need [`SnapshotWriter::snapshot`] anew.
    pub(crate) fn update(&mut self, runner: &mut Runner) -> Result<bool> {
        let is_current = runner.serving.as_ref().is_some_and(|serving| serving.generation == self.generation);
        let Some(watch) = runner.watch.as_mut().filter(|_| is_current) else {
            *self = Self::new(runner, Some(&self.snapshot))?;
            return Ok(true);
        };
        for (key, write) in std::mem::take(&mut watch.writes) {
            let is_put = self.room > 0 && self.snapshot.live.put(&key, write.as_ref()).is_ok();
            self.room = if is_put { self.room - 1 } else { 0 };
        }
        let mut is_stale = self.room == 0 || watch.is_in_doubt;
        if !is_stale && Instant::now() >= self.next_reading {
            self.next_reading = Instant::now() + LEAST_INTERVAL;
            // Other nodes change the live state unseen.
            is_stale = !nodes::others(runner)?.is_empty();
        }
        if is_stale {
            self.read_live(runner, runner.watch.as_ref().map(|watch| watch.prefixes.clone()).unwrap_or_default())?;
        }
        Ok(is_stale)
    }

    fn read_live(&mut self, runner: &mut Runner, prefixes: Vec<String>) -> Result<()> {
        let start = Instant::now();
        let entries: Vec<_> = runner.read(|transaction| {
            prefixes.iter().map(|prefix| transaction.store.scan(Map::State, prefix, transaction.now)).collect()
        })?;
        (self.snapshot.live, self.room) = Hashed::new(&entries.concat())?;
        runner.watch = Some(Watch { prefixes, ..Watch::default() });
        self.next_reading = Instant::now() + LEAST_INTERVAL.max(start.elapsed() * INTERVAL_OVER_COST);
        Ok(())
    }
}

/// The stored fingerprint of the site's files, and the definitions.
fn read_site(runner: &mut Runner, earlier: Option<&Snapshot>) -> Result<(Option<Vec<u8>>, Sorted)> {
    let Runner { transaction, serving, watch, .. } = runner;
    let fingerprint = transaction.host_bytes(SOURCE_KEY)?;
    if let Some(earlier) =
        earlier.filter(|earlier| fingerprint.is_some() && earlier.manifest.fingerprint == fingerprint)
    {
        // A reload of the same files may have mended a damaged record, so only a swap or a start shares the site.
        let is_reload =
            watch.is_some() && serving.as_ref().is_some_and(|it| it.info.sha256 == earlier.manifest.component);
        if !is_reload {
            return Ok((fingerprint, earlier.site.clone()));
        }
    }
    let site = Sorted::new(|take| transaction.store.scan_each(Map::State, SITE_PREFIX, transaction.now, take))?;
    release_memory();
    Ok((fingerprint, site))
}
