//! A [`Host`]: one connection to the store, one instance, and the transaction that joins them.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result};

use crate::bindings::mcx::plugin::system::Level;
use crate::choice::{Choice, ComponentInfo, bytes_key, generation};
use crate::discovery::Fetching;
use crate::health::Notes;
use crate::imports::Report;
use crate::instance::{Allowance, Exports, Instance, WasmStore};
use crate::refusals::Unrecorded;
use crate::reload::Round;
use crate::runtime::Compilation;
use crate::snapshot::Mirror;
use crate::store::{Access, Conflict, Store};
use crate::transaction::Transaction;
use crate::{Config, Runtime};
use mcx_system::{Environment, System};

/// How to open a [`Host`].
pub struct Options {
    /// Names the SIP stack that carries out this host's actions; workers that share server transactions share it.
    /// A host with none, such as a command, leaves its actions in the store for a node to carry out.
    pub node: Option<String>,
    /// In place of the configured store.
    pub store: Option<Box<dyn Store>>,
    /// Time and randomness.
    pub environment: Arc<dyn Environment>,
}

impl Options {
    /// For a host that sends SIP, as a new node.
    pub fn node() -> Self {
        Self { node: Some(format!("{:016x}", System.random())), ..Self::command() }
    }

    /// For a host that sends no SIP itself.
    pub fn command() -> Self {
        Self { node: None, store: None, environment: Arc::new(System) }
    }
}

/// The component at work on a store. It serves one call at a time; open one for each thread or process.
///
/// Before each transaction it follows a swap or a reload that any other host of the store has made.
pub struct Host {
    pub(crate) runtime: Runtime,
    pub(crate) config: Arc<Config>,
    pub(crate) environment: Arc<dyn Environment>,
    pub(crate) node: Option<String>,
    pub(crate) transaction: Transaction,
    pub(crate) next_purge: u64,
    /// How many short-lived records it has written since the last purge.
    pub(crate) expiring: usize,
    /// The component that a swap is about to activate.
    pub(crate) staged: Option<Compilation>,
    pub(crate) last_failure_second: u64,
    pub(crate) notes: Notes,
    pub(crate) fetching: Fetching,
    /// The keys of the webhooks' receivers, for which events are stored.
    pub(crate) receivers: Vec<String>,
    /// How far reloads have got, as the latest tick has read it.
    pub(crate) round: Option<Round>,
    pub(crate) mirror: Option<Mirror>,
    pub(crate) unrecorded: Unrecorded,
    pub(crate) serving: Option<Serving>,
    /// Of the transaction in progress.
    pub(crate) report: Report,
    counts: BTreeMap<String, u64>,
}

pub(crate) struct Serving {
    pub(crate) generation: u64,
    pub(crate) info: ComponentInfo,
    pub(crate) instance: Instance,
}

impl Host {
    /// The counters that a host adds to the component's.
    pub const COUNTERS: [&str; 3] = ["events", "traps", "store_failures"];

    /// Opens the store, and changes nothing. The site must have been loaded once, by [`Host::install`].
    pub fn open(runtime: &Runtime, config: Config, options: Options) -> Result<Self> {
        Ok(Self {
            transaction: Transaction::new(
                options.store.map_or_else(|| config.store.open_within(&config.timeouts), Ok)?,
            ),
            runtime: runtime.clone(),
            receivers: config.receiver_keys(),
            config: Arc::new(config),
            environment: options.environment,
            node: options.node,
            next_purge: 0,
            expiring: 0,
            notes: Notes::default(),
            fetching: Fetching::default(),
            round: None,
            mirror: None,
            unrecorded: Unrecorded::default(),
            staged: None,
            last_failure_second: 0,
            serving: None,
            report: Report::default(),
            counts: BTreeMap::new(),
        })
    }

    /// Takes the keys of a newer configuration, but for those that need a restart. It loads no site.
    pub fn adopt(&mut self, newer: Config) {
        self.config = Arc::new(self.config.updated(newer));
        self.receivers = self.config.receiver_keys();
        self.fetching = Fetching::default();
        if let Some(Serving { instance, .. }) = &mut self.serving {
            *instance = Instance::new(instance.component.clone(), &self.config, &self.environment);
        }
    }

    /// The configuration that it was opened with, or has adopted since.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The component that took the latest call, and a number that grows with each swap and reload.
    pub fn serving(&self) -> Option<(&ComponentInfo, u64)> {
        self.serving.as_ref().map(|serving| (&serving.info, serving.generation))
    }

    /// What was counted since this was last called.
    pub fn take_counts(&mut self) -> BTreeMap<String, u64> {
        if let amount @ 1.. = self.transaction.store.take_reconnections() {
            self.count("store_reconnections", amount);
        }
        std::mem::take(&mut self.counts)
    }

    pub(crate) fn count(&mut self, counter: &str, amount: u64) {
        match self.counts.get_mut(counter) {
            Some(sum) => *sum = sum.saturating_add(amount),
            None => drop(self.counts.insert(counter.to_owned(), amount)),
        }
    }

    /// Runs `work` in a transaction on the active component. After a conflict it runs again, alone.
    pub(crate) fn transact<T>(
        &mut self,
        mut access: Access,
        mut work: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<T> {
        const ATTEMPTS: usize = 5;
        let mut conflicts = 0;
        loop {
            self.report = Report::default();
            let result = self.begin(access).and_then(|()| work(self));
            let result = result.and_then(|value| self.leave_counts_for_a_node().map(|()| value));
            let mirrored = self.mirror.as_ref().map(|mirror| mirror.select(&self.transaction.changes.state));
            let result = self.transaction.end(access, result);
            if let (Some(mirror), Some(writes)) = (&mut self.mirror, mirrored)
                && !result.as_ref().is_err_and(|error| error.is::<Conflict>())
            {
                mirror.follow(&writes, result.is_ok());
            }
            match result {
                Err(error) if error.is::<Conflict>() && conflicts < ATTEMPTS => {
                    conflicts += 1;
                    access = if access == Access::Read { access } else { Access::Exclusive };
                }
                Err(error) => return Err(error),
                Ok(value) => {
                    self.report.log();
                    std::mem::take(&mut self.report.counts).iter().for_each(|(name, amount)| self.count(name, *amount));
                    return Ok(value);
                }
            }
        }
    }

    fn begin(&mut self, access: Access) -> Result<()> {
        loop {
            self.transaction.store.begin(access)?;
            self.transaction.now = self.environment.now();
            self.transaction.wants_notices = !self.receivers.is_empty();
            let generation = generation(&mut self.transaction)?;
            if self.serving.as_ref().is_some_and(|serving| serving.generation == generation) {
                return Ok(());
            }
            // Loading may be slow, and other writers must not wait for it.
            self.transaction.store.rollback();
            self.serving = Some(self.load_active()?);
        }
    }

    pub(crate) fn read<T>(&mut self, work: impl FnOnce(&mut Transaction) -> Result<T>) -> Result<T> {
        self.transaction.run(Access::Read, self.environment.now(), work)
    }

    pub(crate) fn stored_component(&mut self, hash: &str) -> Result<Vec<u8>> {
        self.read(|transaction| transaction.host_bytes(&bytes_key(hash)))?.context("the store has lost the component")
    }

    pub(crate) fn load_active(&mut self) -> Result<Serving> {
        let (generation, choice) =
            self.read(|transaction| Ok((generation(transaction)?, Choice::read(transaction)?)))?;
        let info = choice.context("no site has been loaded into the store")?.active;
        let (runtime, config) = (self.runtime.clone(), self.config.clone());
        let component = runtime.load(&info.sha256, Some(&config.cache), || self.stored_component(&info.sha256));
        let component = component.with_context(|| format!("cannot load the component {info}"))?;
        Ok(Serving { generation, info, instance: Instance::new(component, &config, &self.environment) })
    }

    /// Calls an export inside [`Host::transact`]. Its writes, logs and counts stay only if `keeps` says so, except
    /// that an error is always logged.
    pub(crate) fn call<T>(
        &mut self,
        allowance: Allowance,
        call_id: &str,
        export: impl Fn(&Exports, &mut WasmStore) -> wasmtime::Result<T>,
        keeps: impl Fn(&T) -> bool,
    ) -> Result<T> {
        let serving = self.serving.as_mut().context("no component is loaded")?;
        let savepoint = self.transaction.held.as_ref().map(|held| held.savepoint());
        let result = serving.instance.call(&mut self.transaction, allowance, export);
        let is_kept = result.as_ref().is_ok_and(|(value, _)| keeps(value));
        if let (false, Some(held), Some(savepoint)) = (is_kept, &mut self.transaction.held, savepoint) {
            held.put_back(savepoint, self.transaction.now);
        }
        let (value, mut report) = result?;
        if is_kept {
            self.transaction.changes.state.extend(std::mem::take(&mut self.transaction.call));
            self.report.counts.append(&mut report.counts);
        } else {
            report.lines.retain(|(level, ..)| *level == Level::Error);
        }
        for (.., id) in &mut report.lines {
            call_id.clone_into(id);
        }
        self.report.lines.append(&mut report.lines);
        Ok(value)
    }
}
