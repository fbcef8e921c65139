//! The component at work on a snapshot. It waits for nothing, and what it writes is thrown away.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};

use super::tables::{Hashed, Sorted};
use super::{Sieve, Snapshot};
use crate::config::Config;
use crate::store::{Access, Changes, Map, SITE_PREFIX, Store, Stored};
use crate::transaction::Transaction;
use crate::wasm::{Allowance, Exports, Instance, Runtime, WasmStore};
use crate::wit::{AffiliationChange, Request, Urgency};
use crate::{Environment, System};

/// Tells, from a [`Snapshot`] alone, which requests are the component's. It may cross a fork.
pub struct Screen {
    runtime: Runtime,
    config: Arc<Config>,
    snapshot: Snapshot,
    sieve: Sieve,
    /// Made for the first request that the sieve admits.
    instance: Option<Instance>,
    transaction: Transaction,
}

impl Screen {
    /// A screen on this snapshot.
    pub fn new(runtime: &Runtime, config: Arc<Config>, snapshot: Snapshot) -> Self {
        let reader = Reader { site: snapshot.site.clone(), live: snapshot.live.clone() };
        Self {
            runtime: runtime.clone(),
            config,
            sieve: Sieve::new(snapshot.manifest.sieve.clone()),
            snapshot,
            instance: None,
            transaction: Transaction::new(Box::new(reader)),
        }
    }

    /// Moves on to a later snapshot.
    pub fn follow(&mut self, snapshot: Snapshot) {
        let instance = self.instance.take().filter(|_| snapshot.manifest.edition == self.snapshot.manifest.edition);
        *self = Self { instance, ..Self::new(&self.runtime, self.config.clone(), snapshot) };
    }

    /// The SHA-256 of its component.
    pub fn component(&self) -> &str {
        &self.snapshot.manifest.component
    }

    /// `description.longest-deferral`: for how long a server transaction must be kept.
    pub fn longest_deferral(&self) -> Duration {
        Duration::from_millis(self.snapshot.manifest.longest_deferral.into())
    }

    /// The test that spares most requests of others the call of [`Screen::classify`].
    pub fn sieve(&self) -> &Sieve {
        &self.sieve
    }

    /// As [`crate::Host::classify`].
    pub fn classify(&mut self, request: &Request) -> Urgency {
        self.call(|plugin, store| plugin.mcx_plugin_events().call_classify(store, request)).unwrap_or(Urgency::Ordinary)
    }

    /// Why the component would refuse a change, as far as the site and the bindings tell.
    pub fn check_change(&mut self, change: &AffiliationChange) -> Option<String> {
        self.call(|plugin, store| plugin.mcx_plugin_events().call_check_affiliation_change(store, change)).ok()?.err()
    }

    fn call<T>(&mut self, export: impl FnOnce(&Exports, &mut WasmStore) -> wasmtime::Result<T>) -> Result<T> {
        let instance = match &mut self.instance {
            Some(instance) => instance,
            empty => {
                // SAFETY: a host of this program wrote the file, and nobody changes it.
                let component = unsafe { self.runtime.map(&self.snapshot.code) };
                let component =
                    component.inspect_err(|error| tracing::error!("cannot load the component: {error:#}"))?;
                empty.insert(Instance::new(component, &self.config, &(Arc::new(System) as Arc<dyn Environment>)))
            }
        };
        self.transaction.now = System.now();
        Ok(instance.call(&mut self.transaction, Allowance::Classification, export)?.0)
    }
}

/// A snapshot as a store. It has all the state that a classification may read.
pub(super) struct Reader {
    pub(super) site: Sorted,
    pub(super) live: Hashed,
}

impl Store for Reader {
    fn begin(&mut self, _: Access) -> Result<()> {
        Ok(())
    }

    fn get(&mut self, _: Map, keys: &[&str], now: u64) -> Result<Vec<Option<Vec<u8>>>> {
        let get = |key: &&str| {
            let stored = if key.starts_with(SITE_PREFIX) {
                self.site.range(key, |found| found == *key)?.pop().map(|(_, stored)| stored)
            } else {
                self.live.get(key)?
            };
            Ok(stored.filter(|stored| stored.is_live(now)).map(|stored| stored.value))
        };
        keys.iter().map(get).collect()
    }

    fn scan_from(
        &mut self,
        _: Map,
        prefix: &str,
        after: Option<&str>,
        limit: usize,
        _: u64,
    ) -> Result<Vec<(String, Stored)>> {
        if !prefix.starts_with(SITE_PREFIX) {
            return Ok(Vec::new());
        }
        let rest = self.site.range(after.unwrap_or_default().max(prefix), |key| key.starts_with(prefix))?;
        Ok(rest.into_iter().filter(|(key, _)| Some(key.as_str()) != after).take(limit).collect())
    }

    fn timers(&mut self, _: u64, _: usize) -> Result<Vec<(String, u64)>> {
        Ok(Vec::new())
    }

    fn purge_up_to(&mut self, _: u64, _: usize) -> Result<bool> {
        Ok(false)
    }

    fn commit(&mut self, _: &Changes) -> Result<()> {
        bail!("a snapshot takes no writes")
    }

    fn rollback(&mut self) {}
}
