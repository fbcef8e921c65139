//! One instance of a component, under limits, replaced after a trap.

use std::sync::Arc;

use anyhow::{Result, anyhow};
use wasmtime::{StoreLimitsBuilder, Trap};

use super::state::{HostState, Report};
use crate::Environment;
use crate::bindings::mcx::plugin::system::Level;
use crate::bindings::{Plugin, PluginPre};
use crate::config::Config;
use crate::transaction::Transaction;

pub(crate) type WasmStore = wasmtime::Store<HostState>;

/// What a call may take.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Allowance {
    /// The configured limits.
    Event,
    /// The same, and of the state only `description.classify-reads`.
    Classification,
    /// It may read all of a large site, and has 16 times the limits.
    WholeSite,
}

pub(crate) type Exports = Plugin;

pub(crate) struct Instance {
    pub(crate) component: PluginPre<HostState>,
    config: Arc<Config>,
    environment: Arc<dyn Environment>,
    live: Option<(WasmStore, Exports)>,
}

impl Instance {
    pub(crate) fn new(
        component: PluginPre<HostState>,
        config: &Arc<Config>,
        environment: &Arc<dyn Environment>,
    ) -> Self {
        Self { component, config: config.clone(), environment: environment.clone(), live: None }
    }

    /// Another instance of the same component, with nothing cached.
    pub(crate) fn fresh(&self) -> Self {
        Self::new(self.component.clone(), &self.config, &self.environment)
    }

    pub(crate) fn describe(&mut self) -> Result<crate::wit::Description> {
        let export = |plugin: &Exports, store: &mut WasmStore| plugin.mcx_plugin_site().call_describe(store);
        let (description, _) = self.call(&mut Transaction::default(), Allowance::Event, export)?;
        Ok(description)
    }

    fn start(&self) -> Result<(WasmStore, Exports)> {
        let state = HostState {
            config: self.config.clone(),
            environment: self.environment.clone(),
            limits: StoreLimitsBuilder::new().memory_size(self.config.limits.memory_bytes).build(),
            transaction: Transaction::default(),
            random: Vec::new(),
            written_bytes: 0,
            hashes: Default::default(),
            is_classifying: false,
            classify_reads: Vec::new(),
            report: Report::default(),
        };
        let mut store = WasmStore::new(self.component.engine(), state);
        store.limiter(|state| &mut state.limits);
        store.set_fuel(self.config.limits.fuel)?;
        let exports = self.component.instantiate(&mut store)?;
        store.data_mut().classify_reads = exports.mcx_plugin_site().call_describe(&mut store)?.classify_reads;
        Ok((store, exports))
    }

    /// Calls an export. Its writes are left in `transaction.call`, for the caller to keep or not.
    pub(crate) fn call<T>(
        &mut self,
        transaction: &mut Transaction,
        allowance: Allowance,
        export: impl FnOnce(&Exports, &mut WasmStore) -> wasmtime::Result<T>,
    ) -> Result<(T, Report)> {
        transaction.call.clear();
        let (mut store, exports) = self.live.take().map_or_else(|| self.start(), Ok)?;
        let factor = if allowance == Allowance::WholeSite { 16 } else { 1 };
        store.set_fuel(self.config.limits.fuel.saturating_mul(factor))?;
        let memory = self.config.limits.memory_bytes.saturating_mul(factor as usize);
        let state = store.data_mut();
        state.limits = StoreLimitsBuilder::new().memory_size(memory).trap_on_grow_failure(true).build();
        state.written_bytes = 0;
        state.is_classifying = allowance == Allowance::Classification;
        std::mem::swap(&mut state.transaction, transaction);
        let result = export(&exports, &mut store);
        std::mem::swap(&mut store.data_mut().transaction, transaction);
        let report = std::mem::take(&mut store.data_mut().report);
        match result {
            Ok(value) => {
                self.live = Some((store, exports));
                Ok((value, report))
            }
            Err(error) => Err(explain_trap(&error, &report)),
        }
    }
}

/// A panic logs its message before it traps.
fn explain_trap(error: &wasmtime::Error, report: &Report) -> anyhow::Error {
    let last_words = report.lines.iter().rfind(|(level, ..)| *level == Level::Error).map(|(_, line, _)| line.as_str());
    let cause = match (error.downcast_ref(), last_words) {
        (Some(Trap::OutOfFuel), _) => "it ran past limits.fuel".into(),
        (_, Some(words)) => mcx_syntax::text::one_line(words).into_owned(),
        _ => error.root_cause().to_string(),
    };
    anyhow!("the component trapped: {cause}")
}
