//! The active component at work on one connection to the store: a call, its transaction, and its effects.

pub(crate) mod choice;
pub(crate) mod effects;
pub(crate) mod outbox;
pub(crate) mod responses;

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use crate::bindings::mcx::plugin::system::Level;
use crate::config::Config;
use crate::events::Action;
use crate::store::{Access, Conflict, Store, Writes, with_prefix};
use crate::transaction::Transaction;
use crate::wasm::{Allowance, Exports, Instance, Report, Runtime, WIT_VERSION, WasmStore};
use crate::wit::Effect;
use crate::{Environment, System};
pub use choice::ComponentInfo;
use choice::{Choice, MIGRATING_KEY, bytes_key, generation};

/// How to open a [`crate::Host`].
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

/// Before each transaction it follows a swap or a reload that any other host of the store has made.
pub(crate) struct Runner {
    pub(crate) runtime: Runtime,
    pub(crate) config: Arc<Config>,
    pub(crate) environment: Arc<dyn Environment>,
    pub(crate) node: Option<String>,
    pub(crate) transaction: Transaction,
    pub(crate) serving: Option<Serving>,
    /// The keys of the webhooks' receivers, for which notices are stored.
    pub(crate) receivers: Vec<String>,
    /// Of the transaction in progress.
    pub(crate) report: Report,
    pub(crate) watch: Option<Watch>,
    counts: BTreeMap<String, u64>,
    last_failure_second: u64,
}

pub(crate) struct Serving {
    pub(crate) generation: u64,
    pub(crate) info: ComponentInfo,
    pub(crate) instance: Instance,
}

/// The committed writes to some keys, for whoever keeps a copy of those.
#[derive(Default)]
pub(crate) struct Watch {
    pub(crate) prefixes: Vec<String>,
    pub(crate) writes: Writes,
    /// A commit with such writes has failed, and may stand all the same.
    pub(crate) is_in_doubt: bool,
}

impl Runner {
    pub(crate) fn open(runtime: &Runtime, config: Config, options: Options) -> Result<Self> {
        let store = match options.store {
            Some(store) => store,
            None => config.store.open_within(&config.timeouts)?,
        };
        Ok(Self {
            runtime: runtime.clone(),
            receivers: config.receiver_keys(),
            config: Arc::new(config),
            environment: options.environment,
            node: options.node,
            transaction: Transaction::new(store),
            serving: None,
            report: Report::default(),
            watch: None,
            counts: BTreeMap::new(),
            last_failure_second: 0,
        })
    }

    pub(crate) fn adopt(&mut self, newer: Config) {
        self.config = Arc::new(self.config.updated(newer));
        self.receivers = self.config.receiver_keys();
        if let Some(Serving { instance, .. }) = &mut self.serving {
            *instance = Instance::new(instance.component.clone(), &self.config, &self.environment);
        }
    }

    /// A transaction on the host's own records, which needs no component.
    pub(crate) fn with_store<T>(
        &mut self,
        access: Access,
        work: impl FnOnce(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        self.transaction.run(access, self.environment.now(), work)
    }

    /// The same, to read.
    pub(crate) fn read<T>(&mut self, work: impl FnOnce(&mut Transaction) -> Result<T>) -> Result<T> {
        self.with_store(Access::Read, work)
    }

    /// Runs `work` in a transaction on the active component. After a conflict it runs again, alone.
    pub(crate) fn transact<T>(
        &mut self,
        mut access: Access,
        mut work: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<T> {
        const MAX_CONFLICTS: usize = 5;
        let mut conflicts = 0;
        loop {
            let result = self.begin(access).and_then(|()| work(self));
            match self.end(access, result) {
                Err(error) if error.is::<Conflict>() && conflicts < MAX_CONFLICTS => {
                    conflicts += 1;
                    if access != Access::Read {
                        access = Access::Exclusive;
                    }
                }
                result => return result,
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
            if let Err(error) = self.migrate() {
                self.serving = None;
                return Err(error.context("the stored state has not been brought up to date"));
            }
        }
    }

    /// Commits. Only then are the calls' lines logged, and their counts kept.
    fn end<T>(&mut self, access: Access, mut result: Result<T>) -> Result<T> {
        let mut report = std::mem::take(&mut self.report);
        if self.node.is_none() && !report.counts.is_empty() {
            result = result.and_then(|value| outbox::post_counts(self, &report.counts).map(|()| value));
        }
        let mut watched = Writes::new();
        for prefix in self.watch.iter().flat_map(|watch| &watch.prefixes) {
            let writes = with_prefix(&self.transaction.changes.state, prefix);
            watched.extend(writes.map(|(key, write)| (key.clone(), write.clone())));
        }
        let result = self.transaction.end(access, result);
        match (&mut self.watch, &result) {
            (Some(watch), Ok(_)) => watch.writes.extend(watched),
            (Some(watch), Err(error)) => watch.is_in_doubt |= !watched.is_empty() && !error.is::<Conflict>(),
            (None, _) => {}
        }
        if result.is_ok() {
            report.log();
            for (name, amount) in &report.counts {
                self.count(name, *amount);
            }
        }
        result
    }

    /// No event meets a value of an older format: whichever host loads the component first moves them all.
    fn migrate(&mut self) -> Result<()> {
        while self.read(|transaction| transaction.host_bytes(MIGRATING_KEY))?.is_some() {
            self.transact(Access::Exclusive, |runner| {
                let export = |plugin: &Exports, store: &mut WasmStore| plugin.mcx_plugin_events().call_migrate(store);
                let (is_done, effects) = runner.call(Allowance::WholeSite, "", export, |_| true)?;
                if is_done {
                    runner.transaction.changes.host.insert(MIGRATING_KEY.into(), None);
                }
                let actions = effects::apply(runner, effects)?;
                outbox::post(runner, None, &actions)
            })?;
        }
        Ok(())
    }

    pub(crate) fn stored_component(&mut self, hash: &str) -> Result<Vec<u8>> {
        self.read(|transaction| transaction.host_bytes(&bytes_key(hash)))?.context("the store has lost the component")
    }

    pub(crate) fn load_active(&mut self) -> Result<Serving> {
        let (generation, choice) =
            self.read(|transaction| Ok((generation(transaction)?, Choice::read(transaction)?)))?;
        let info = choice.context("no site has been loaded into the store")?.active;
        ensure!(
            info.wit_version == WIT_VERSION,
            "the active component is {info}, built for mcx:plugin@{}; restart this store's nodes on this release",
            info.wit_version
        );
        let runtime = self.runtime.clone();
        let config = self.config.clone();
        let component = runtime.load(&info.sha256, Some(&config.cache), || self.stored_component(&info.sha256));
        let component = component.with_context(|| format!("cannot load the component {info}"))?;
        Ok(Serving { generation, info, instance: Instance::new(component, &config, &self.environment) })
    }

    /// Calls an export inside [`Runner::transact`]. Its writes, logs and counts stay only if `keeps` says so, except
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
        let writes = std::mem::take(&mut self.transaction.call);
        let (value, mut report) = result?;
        if is_kept {
            self.transaction.changes.state.extend(writes);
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

    /// A call whose writes are kept, and the actions that follow from its effects.
    pub(crate) fn event(
        &mut self,
        export: impl Fn(&Exports, &mut WasmStore) -> wasmtime::Result<Vec<Effect>>,
    ) -> Result<Vec<Action>> {
        let effects = self.call(Allowance::Event, "", export, |_| true)?;
        effects::apply(self, effects)
    }

    /// A call in a transaction of its own, which is committed unless the component refuses.
    pub(crate) fn command<T, E>(
        &mut self,
        allowance: Allowance,
        export: impl Fn(&Exports, &mut WasmStore) -> wasmtime::Result<Result<(T, Vec<Effect>), E>>,
    ) -> Result<Result<(T, Vec<Action>), E>> {
        self.transact(Access::Write, |runner| match runner.call(allowance, "", &export, Result::is_ok)? {
            Ok((value, effects)) => Ok(Ok((value, effects::apply(runner, effects)?))),
            Err(refusal) => Ok(Err(refusal)),
        })
    }

    /// A call in a transaction of its own, which changes nothing.
    pub(crate) fn query<T>(&mut self, export: impl Fn(&Exports, &mut WasmStore) -> wasmtime::Result<T>) -> Result<T> {
        self.transact(Access::Read, |runner| runner.call(Allowance::WholeSite, "", &export, |_| false))
    }

    /// Commits a write of no consequence, and with it puts all earlier ones on the disk.
    pub(crate) fn sync(&mut self) -> Result<()> {
        self.transact(Access::Write, |runner| {
            runner.transaction.put_host_value("flush", &runner.environment.random(), None)
        })
    }

    /// A trap is logged, and gives None. Only a failure of the store is an error.
    pub(crate) fn unless_trapped<T>(&mut self, call_id: &str, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(error) if self.transaction.failure.is_none() => {
                self.count("traps", 1);
                tracing::error!(call_id = (!call_id.is_empty()).then_some(call_id), "{error:#}");
                Ok(None)
            }
            result => result.map(Some),
        }
    }

    /// A store that is down fails every tick, and one line a second says enough.
    pub(crate) fn note_store_failure(&mut self, error: &anyhow::Error) {
        self.count("store_failures", 1);
        let second = self.environment.now() / 1000;
        if std::mem::replace(&mut self.last_failure_second, second) != second {
            tracing::error!("the store failed: {error:#}");
        }
    }

    pub(crate) fn count(&mut self, counter: &str, amount: u64) {
        if let Some(sum) = self.counts.get_mut(counter) {
            *sum = sum.saturating_add(amount);
        } else {
            self.counts.insert(counter.to_owned(), amount);
        }
    }

    pub(crate) fn take_counts(&mut self) -> BTreeMap<String, u64> {
        if let amount @ 1.. = self.transaction.store.take_reconnections() {
            self.count("store_reconnections", amount);
        }
        std::mem::take(&mut self.counts)
    }
}
