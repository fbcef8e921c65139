//! Makes a component the one that serves a store.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};

use crate::config::{Config, Faults, Finding};
use crate::hash::sha256;
use crate::runner::choice::{Choice, MIGRATING_KEY, bytes_key};
use crate::runner::{ComponentInfo, Runner, effects, outbox};
use crate::store::{Access, Stored};
use crate::transaction::Transaction;
use crate::wasm::{Allowance, Exports, Instance, WIT_VERSION, WasmStore};
use crate::wit::{Arrival, Origin, Request};

/// Stands from a change of the site until the component has acted on it, so that a crash between them loses nothing.
const CHANGED_KEY: &str = "changed";

/// A component that has been compiled, and is not yet active.
pub(crate) struct Candidate {
    pub(crate) info: ComponentInfo,
    pub(crate) bytes: Vec<u8>,
    pub(crate) instance: Instance,
    writes_format: u32,
    reads_formats: Vec<u32>,
}

impl Candidate {
    pub(crate) fn new(runner: &Runner, bytes: Vec<u8>) -> Result<Self> {
        let hash = sha256(&bytes);
        let component = runner.runtime.load(&hash, Some(&runner.config.cache), || Ok(bytes.clone()))?;
        let mut instance = Instance::new(component, &runner.config, &runner.environment);
        let description = instance.describe()?;
        let built_in = hash == runner.runtime.built_in().0;
        Ok(Self {
            info: ComponentInfo {
                name: description.name,
                version: description.version,
                sha256: hash,
                built_in,
                counters: description.counters,
                wit_version: WIT_VERSION,
                longest_deferral: description.longest_deferral,
            },
            writes_format: description.writes_format,
            reads_formats: description.reads_formats,
            bytes,
            instance,
        })
    }

    /// It must read the store, accept the settings, read the standing alerts, and decide on a request. Nothing is kept.
    pub(crate) fn try_out(&mut self, transaction: &mut Transaction, config: &Config) -> Result<()> {
        self.require_formats(transaction)?;
        let request =
            Request { method: "OPTIONS".into(), uri: config.sip.contact(), headers: Vec::new(), body: Vec::new() };
        let arrival = Arrival::new(String::new(), Origin::Untrusted);
        let (settings, _) = self.instance.call(transaction, Allowance::WholeSite, |plugin, store| {
            plugin.mcx_plugin_operator().call_standing(&mut *store)?;
            plugin.mcx_plugin_events().call_on_request(&mut *store, &request, &arrival)?;
            plugin.mcx_plugin_site().call_read_settings(store, &config.settings)
        })?;
        let faults = settings.findings.into_iter().filter(|finding| finding.fault);
        Faults::unless_none(faults.map(|finding| Finding::fault(&config.file, finding.line, finding.cause)).collect())?;
        Ok(())
    }

    fn require_formats(&self, transaction: &mut Transaction) -> Result<Option<Choice>> {
        let choice = Choice::read(transaction)?;
        for format in choice.iter().flat_map(|choice| &choice.formats) {
            ensure!(
                self.reads_formats.contains(format),
                "the store holds state of format {format}, and {} reads only {:?}",
                self.info,
                self.reads_formats
            );
        }
        Ok(choice)
    }

    /// Whether it was not active already.
    pub(crate) fn activate(&self, transaction: &mut Transaction) -> Result<bool> {
        let hash = &self.info.sha256;
        let (previous, mut formats) = match self.require_formats(transaction)? {
            Some(choice) if choice.active.sha256 == *hash => return Ok(false),
            Some(Choice { active, previous, formats }) => {
                if let Some(dropped) = previous {
                    transaction.changes.host.insert(bytes_key(&dropped.sha256), None);
                }
                (Some(active), formats)
            }
            None => (None, BTreeSet::new()),
        };
        let is_new_format = formats.insert(self.writes_format);
        if formats.len() > 1 {
            transaction.put_host_value(MIGRATING_KEY, &true, None)?;
            if is_new_format {
                note_change(transaction)?;
            }
        }
        transaction.changes.host.insert(bytes_key(hash), Some(Stored { value: self.bytes.clone(), expires: None }));
        Choice { active: self.info.clone(), previous, formats }.write(transaction)?;
        Ok(true)
    }
}

pub(super) fn note_change(transaction: &mut Transaction) -> Result<()> {
    transaction.put_host_value(CHANGED_KEY, &true, None)
}

/// Calls `events.on-site-change`, if that is owed. What it sends is left in the store, since a node that is starting
/// cannot send yet.
pub(crate) fn act_on_change(runner: &mut Runner) -> Result<()> {
    if runner.transact(Access::Read, |runner| runner.transaction.host_bytes(CHANGED_KEY))?.is_none() {
        return Ok(());
    }
    runner.transact(Access::Exclusive, |runner| {
        runner.transaction.changes.host.insert(CHANGED_KEY.into(), None);
        let export = |plugin: &Exports, store: &mut WasmStore| plugin.mcx_plugin_events().call_on_site_change(store);
        let effects = runner.call(Allowance::WholeSite, "", export, |_| true)?;
        let actions = effects::apply(runner, effects)?;
        outbox::post(runner, None, &actions)
    })
}
