//! Questions for the component. They change nothing.

use anyhow::Result;

use crate::instance::{Allowance, Exports, WasmStore};
use crate::store::Access;
use crate::wit::{RadioEvent, Request, Urgency};
use crate::{Host, Sieve};

/// How far classification may lag behind a swap or a reload.
const FRESH_MILLISECONDS: u64 = 20;

impl Host {
    pub(crate) fn query<T>(&mut self, export: impl Fn(&Exports, &mut WasmStore) -> wasmtime::Result<T>) -> Result<T> {
        self.transact(Access::Read, |host| host.call(Allowance::Survey, "", &export, |_| false))
    }

    /// Whether each request is ours, and how urgent. One on which the component traps counts as ordinary, so that
    /// [`Host::process`] answers it.
    pub fn classify(&mut self, requests: &[&Request]) -> Result<Vec<Urgency>> {
        // It nearly always reads only what the instance has cached, so a transaction would be most of its cost.
        if self.serving().is_none() || self.environment.now().abs_diff(self.transaction.now) > FRESH_MILLISECONDS {
            self.transact(Access::Read, |_| Ok(()))?;
        }
        let classify = |request: &&Request| {
            let export =
                |plugin: &Exports, store: &mut WasmStore| plugin.mcx_plugin_events().call_classify(store, request);
            self.call(Allowance::Classification, "", export, |_| false).unwrap_or(Urgency::Ordinary)
        };
        let urgencies = requests.iter().map(classify).collect();
        self.transaction.failure.take().map_or(Ok(urgencies), Err)
    }

    /// A test that spares most requests of others the call of [`Host::classify`]. Ask again when
    /// [`Host::serving`] changes.
    pub fn sieve(&mut self) -> Result<Sieve> {
        self.query(|plugin, store| plugin.mcx_plugin_events().call_get_sieve(store)).map(Sieve::new)
    }

    /// The oldest events that wait for an LMR gateway.
    pub fn radio_events(&mut self, limit: u32) -> Result<Vec<RadioEvent>> {
        self.query(|plugin, store| plugin.mcx_plugin_lmr().call_radio_events(store, limit))
    }
}
