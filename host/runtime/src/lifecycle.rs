//! Changes which component serves a store: trial, swap and rollback.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use crate::choice::{Choice, ComponentInfo, advance, bytes_key};
use crate::hash::sha256;
use crate::instance::{Allowance, Instance};
use crate::site_change;
use crate::store::{Access, Stored};
use crate::transaction::Transaction;
use crate::wit::{Arrival, Origin, Request};
use crate::{Config, Faults, Finding, Host, Node};

/// Which component serves a store, and where.
#[derive(Clone, Debug, Serialize)]
pub struct Status {
    /// It takes every event from now on.
    pub active: ComponentInfo,
    /// A rollback returns to it.
    pub previous: Option<ComponentInfo>,
    /// The nodes that are alive, by name.
    pub nodes: BTreeMap<String, Node>,
}

/// A component that has passed its trial, and is not yet committed.
pub(crate) struct Candidate {
    pub(crate) info: ComponentInfo,
    writes_format: u32,
    reads_formats: Vec<u32>,
    bytes: Vec<u8>,
    pub(crate) instance: Instance,
}

impl Host {
    fn choice(&mut self) -> Result<Option<Choice>> {
        self.read(Choice::read)
    }

    /// Whether a site has ever been loaded into the store.
    pub fn is_installed(&mut self) -> Result<bool> {
        Ok(self.choice()?.is_some())
    }

    /// What a node starts with: the component that was swapped in, else its built-in one.
    pub(crate) fn first_candidate(&mut self) -> Result<Candidate> {
        let bytes = match self.choice()? {
            Some(choice) if !choice.active.built_in => self.stored_component(&choice.active.sha256)?,
            _ => self.runtime.built_in().1.to_vec(),
        };
        self.candidate(bytes)
    }

    /// Checks a component, and makes it the one that takes every later event on every node.
    pub fn swap(&mut self, bytes: Vec<u8>) -> Result<ComponentInfo> {
        let candidate = self.candidate(bytes).context("the component is refused")?;
        self.commit_swap(candidate)
    }

    /// Returns to the component that was active before this one. A second rollback undoes the first.
    pub fn rollback(&mut self) -> Result<ComponentInfo> {
        let previous = self.choice()?.and_then(|choice| choice.previous);
        let previous = previous.context("there is no earlier component to roll back to")?;
        let bytes = self.stored_component(&previous.sha256)?;
        self.swap(bytes)
    }

    /// The active component, the one before it, and the nodes.
    pub fn status(&mut self) -> Result<Status> {
        let Choice { active, previous, .. } = self.choice()?.context("no site has been loaded into the store")?;
        Ok(Status { active, previous, nodes: self.nodes()? })
    }

    fn commit_swap(&mut self, mut candidate: Candidate) -> Result<ComponentInfo> {
        let config = self.config.clone();
        self.read(|transaction| {
            require_formats(transaction, &candidate).and_then(|_| try_out(transaction, &mut candidate, &config))
        })
        .context("the component is refused")?;
        self.stage(&candidate.info.sha256, &candidate.bytes)?;
        self.transaction.run(Access::Exclusive, self.environment.now(), |transaction| {
            activate(transaction, &candidate)?.then(|| advance(transaction)).transpose()
        })?;
        tracing::info!("the active component is {}", candidate.info);
        // The swap stands even if this fails: the component also moves older records as it meets them.
        if let Err(error) = self.act_on_change() {
            tracing::error!("the new component has not reviewed the stored state; reload to try again: {error:#}");
        }
        self.await_snapshots();
        Ok(candidate.info)
    }

    fn candidate(&mut self, bytes: Vec<u8>) -> Result<Candidate> {
        let hash = sha256(&bytes);
        let component = self.runtime.load(&hash, Some(&self.config.cache), || Ok(bytes.clone()))?;
        let mut instance = Instance::new(component, &self.config, &self.environment);
        let description = instance.describe()?;
        let built_in = hash == self.runtime.built_in().0;
        Ok(Candidate {
            info: ComponentInfo {
                name: description.name,
                version: description.version,
                sha256: hash,
                built_in,
                counters: description.counters,
                wit_version: 2,
                longest_deferral: description.longest_deferral,
            },
            writes_format: description.writes_format,
            reads_formats: description.reads_formats,
            bytes,
            instance,
        })
    }
}

/// The candidate must accept the settings, read the standing alerts, and decide on a request. Nothing is kept.
fn try_out(transaction: &mut Transaction, candidate: &mut Candidate, config: &Config) -> Result<()> {
    let request =
        Request { method: "OPTIONS".into(), uri: config.sip.contact(), headers: Vec::new(), body: Vec::new() };
    let arrival = Arrival::new(String::new(), Origin::Untrusted);
    let (settings, _) = candidate.instance.call(transaction, Allowance::Survey, |plugin, store| {
        plugin.mcx_plugin_operator().call_standing(&mut *store)?;
        plugin.mcx_plugin_events().call_on_request(&mut *store, &request, &arrival)?;
        plugin.mcx_plugin_site().call_read_settings(store, &config.settings)
    })?;
    let faults = settings.findings.into_iter().filter(|finding| finding.fault);
    Faults::unless_none(faults.map(|finding| Finding::fault(&config.file, finding.line, finding.cause)).collect())?;
    Ok(())
}

fn require_formats(transaction: &mut Transaction, candidate: &Candidate) -> Result<Option<Choice>> {
    let choice = Choice::read(transaction)?;
    for format in choice.iter().flat_map(|choice| &choice.formats) {
        ensure!(
            candidate.reads_formats.contains(format),
            "the store holds state of format {format}, and {} reads only {:?}",
            candidate.info,
            candidate.reads_formats
        );
    }
    Ok(choice)
}

/// Like [`activate`], but it leaves a component that was swapped in, even a moment ago.
pub(crate) fn activate_by_default(transaction: &mut Transaction, candidate: &Candidate) -> Result<bool> {
    let is_chosen = Choice::read(transaction)?.is_some_and(|choice| !choice.active.built_in);
    Ok(!is_chosen && activate(transaction, candidate)?)
}

/// Whether it was not active already.
fn activate(transaction: &mut Transaction, candidate: &Candidate) -> Result<bool> {
    let hash = &candidate.info.sha256;
    let (previous, mut formats) = match require_formats(transaction, candidate)? {
        Some(choice) if choice.active.sha256 == *hash => return Ok(false),
        Some(Choice { active, previous, formats }) => {
            transaction.changes.host.extend(previous.map(|dropped| (bytes_key(&dropped.sha256), None)));
            (Some(active), formats)
        }
        None => (None, BTreeSet::new()),
    };
    if formats.insert(candidate.writes_format) && previous.is_some() {
        site_change::note(transaction)?;
    }
    transaction.changes.host.insert(bytes_key(hash), Some(Stored { value: candidate.bytes.clone(), expires: None }));
    Choice { active: candidate.info.clone(), previous, formats }.write(transaction)?;
    Ok(true)
}
