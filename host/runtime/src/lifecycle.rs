//! Which component serves a store: swap and rollback.
//!
//! The choice and the component's bytes are in the store, so one swap reaches every node and outlives a restart.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::host::Serving;
use crate::instance::{Allowance, Instance};
use crate::runtime::sha256;
use crate::store::{Access, Stored};
use crate::transaction::Transaction;
use crate::wit::{Arrival, Origin, Request};
use crate::{Config, Faults, Finding, Host, Node};

const CHOICE_KEY: &str = "choice";
/// Read by every transaction, so it stands apart from the choice.
const GENERATION_KEY: &str = "generation";

/// A component that was accepted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ComponentInfo {
    /// As it names itself.
    pub name: String,
    /// As it gives it.
    pub version: String,
    /// The SHA-256 of its file.
    pub sha256: String,
    /// It came with a host, so the start of a newer host replaces it.
    pub built_in: bool,
    /// The names of its counters.
    pub counters: Vec<String>,
}

impl std::fmt::Display for ComponentInfo {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let name = mcx_syntax::text::one_line(&format!("{} {}", self.name, self.version)).into_owned();
        write!(formatter, "{name} sha256:{}{}", self.sha256, if self.built_in { " (built in)" } else { "" })
    }
}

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

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Choice {
    active: ComponentInfo,
    previous: Option<ComponentInfo>,
    /// Of every component that has been active.
    formats: BTreeSet<u32>,
}

pub(crate) fn generation(transaction: &mut Transaction) -> Result<u64> {
    Ok(transaction.host_value(GENERATION_KEY)?.unwrap_or(0))
}

fn bytes_key(hash: &str) -> String {
    format!("component {hash}")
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
    pub(crate) fn read<T>(&mut self, work: impl FnOnce(&mut Transaction) -> Result<T>) -> Result<T> {
        self.transaction.run(Access::Read, self.environment.now(), work)
    }

    fn choice(&mut self) -> Result<Option<Choice>> {
        self.read(|transaction| transaction.host_value(CHOICE_KEY))
    }

    fn stored_component(&mut self, hash: &str) -> Result<Vec<u8>> {
        self.read(|transaction| transaction.host_bytes(&bytes_key(hash)))?.context("the store has lost the component")
    }

    pub(crate) fn load_active(&mut self) -> Result<Serving> {
        let (generation, choice) =
            self.read(|transaction| Ok((generation(transaction)?, transaction.host_value::<Choice>(CHOICE_KEY)?)))?;
        let info = choice.context("no site has been loaded into the store")?.active;
        let (runtime, config) = (self.runtime.clone(), self.config.clone());
        let component = runtime.load(&info.sha256, Some(&config.cache), || self.stored_component(&info.sha256));
        let component = component.with_context(|| format!("cannot load the component {info}"))?;
        Ok(Serving { generation, info, instance: Instance::new(component, &config, &self.environment) })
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
    let arrival = Arrival { transaction: String::new(), origin: Origin::Untrusted, congested: false };
    let (settings, _) = candidate.instance.call(transaction, Allowance::Survey, |plugin, store| {
        plugin.mcx_plugin_inspect().call_alerts(&mut *store)?;
        plugin.mcx_plugin_events().call_on_request(&mut *store, &request, &arrival)?;
        plugin.mcx_plugin_site().call_read_settings(store, &config.tables)
    })?;
    let faults = settings.findings.into_iter().filter(|finding| finding.fault);
    Faults::unless_none(faults.map(|finding| Finding::fault(&config.file, finding.line, finding.cause)).collect())?;
    Ok(())
}

fn require_formats(transaction: &mut Transaction, candidate: &Candidate) -> Result<Option<Choice>> {
    let choice = transaction.host_value::<Choice>(CHOICE_KEY)?;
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
    let is_chosen = transaction.host_value::<Choice>(CHOICE_KEY)?.is_some_and(|choice| !choice.active.built_in);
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
    formats.insert(candidate.writes_format);
    transaction.changes.host.insert(bytes_key(hash), Some(Stored { value: candidate.bytes.clone(), expires: None }));
    transaction.put_host_value(CHOICE_KEY, &Choice { active: candidate.info.clone(), previous, formats }, None)?;
    Ok(true)
}

/// Has every host make a new instance.
pub(crate) fn advance(transaction: &mut Transaction) -> Result<()> {
    let next = generation(transaction)? + 1;
    transaction.put_host_value(GENERATION_KEY, &next, None)
}
