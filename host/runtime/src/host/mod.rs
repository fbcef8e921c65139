//! [`Host`]: the library's face. Each job behind it has a type or a module of its own.

mod operator;

use std::collections::BTreeMap;

use anyhow::Result;

use crate::classifier::{Sieve, Snapshot, SnapshotWriter};
use crate::cluster::nodes::{self, Node, Notes};
use crate::cluster::reload::{Leader, Round};
use crate::cluster::swap::{Staged, Status, Swap};
use crate::config::{Config, Finding};
use crate::events::{Action, Event};
use crate::runner::choice::Choice;
use crate::runner::{ComponentInfo, Options, Runner};
use crate::site::activation::act_on_change;
use crate::site::install::{Accepted, install, release_memory};
use crate::store::Access;
use crate::tokens::KeyFetcher;
use crate::traffic::refused::Refused;
use crate::traffic::timers::{self, Purge};
use crate::traffic::{self, Budget, Unlimited, outcomes};
use crate::wasm::{Allowance, Exports, Runtime, WIT_VERSION, WasmStore};
use crate::wit::{AffiliationChange, Outcome, Request, Urgency};
pub use operator::AlertWithRecipients;

/// How far classification may lag behind a swap or a reload, in milliseconds.
const CLASSIFICATION_LAG: u64 = 20;

/// The component at work on a store. It serves one call at a time; open one for each thread or process.
///
/// Before each transaction it follows a swap or a reload that any other host of the store has made.
pub struct Host {
    pub(crate) runner: Runner,
    pub(crate) refused: Refused,
    pub(crate) keys: KeyFetcher,
    pub(crate) staged: Staged,
    pub(crate) notes: Notes,
    /// How far reloads have got, as the latest tick has read it.
    pub(crate) round: Option<Round>,
    purge: Purge,
}

impl Host {
    /// The counters that a host adds to the component's.
    pub const COUNTERS: [&str; 3] = ["events", "traps", "store_failures"];

    /// Opens the store, loads the documents into it, and starts a new node: all that a single process needs.
    pub fn start(runtime: &Runtime, config: Config) -> Result<Self> {
        let mut host = Self::open(runtime, config, Options::node())?;
        for warning in host.install()? {
            tracing::warn!("{warning}");
        }
        Ok(host)
    }

    /// Opens the store, and changes nothing. The site must have been loaded once, by [`Host::install`].
    pub fn open(runtime: &Runtime, config: Config, options: Options) -> Result<Self> {
        Ok(Self {
            runner: Runner::open(runtime, config, options)?,
            refused: Refused::default(),
            keys: KeyFetcher::default(),
            staged: Staged::default(),
            notes: Notes::default(),
            round: None,
            purge: Purge::default(),
        })
    }

    /// What a node does when it starts: loads the documents, and unless a component was swapped in, makes the
    /// built-in one active. It gives the warnings; the error of a broken site is [`crate::Faults`].
    ///
    /// Documents that the store already holds are not read again, so a large site restarts quickly.
    pub fn install(&mut self) -> Result<Vec<Finding>> {
        install(&mut self.runner)
    }

    /// False if the store needs [`Host::install`]: it has no site, or its component is of another major version and no
    /// node runs that any more.
    pub fn is_installed(&mut self) -> Result<bool> {
        let Some(choice) = self.runner.read(Choice::read)? else { return Ok(false) };
        Ok(choice.active.wit_version == WIT_VERSION || !self.nodes()?.is_empty())
    }

    /// Frees the memory of the `[[binding]]` tables, once the site is loaded. See [`Config::without_bindings`].
    pub fn forget_bindings(&mut self) {
        self.runner.config = self.runner.config.without_bindings().into();
        self.runner.serving = None;
        release_memory();
    }

    /// Runs events, each on its own and all under one commit.
    ///
    /// It cannot fail: a request that meets a trap or a broken store is answered with 500 and Retry-After.
    pub fn process(&mut self, events: &[Event]) -> Vec<Action> {
        traffic::process(&mut self.runner, &mut self.refused, events, events.len(), &mut Unlimited).0
    }

    /// Reports an affiliation made elsewhere, or a client back in coverage. The inner error is the component's refusal.
    pub fn change_affiliation(&mut self, change: &AffiliationChange) -> Result<Result<Vec<Action>, String>> {
        let result = self.runner.command(Allowance::Event, |plugin, store| {
            Ok(plugin.mcx_plugin_events().call_on_affiliation_change(store, change)?.map(|effects| ((), effects)))
        })?;
        Ok(result.map(|((), actions)| actions))
    }

    /// Fires due timers and takes what other hosts have left to send. Call it about every 50 ms on one host of a node.
    pub fn tick(&mut self) -> Vec<Action> {
        let mut actions = Vec::new();
        if outcomes::until_due(&self.runner).is_some_and(|wait| wait.is_zero()) {
            match outcomes::record_due(&mut self.runner, &mut Unlimited) {
                Ok(recorded) => actions = recorded,
                Err(error) => self.runner.note_store_failure(&error),
            }
        }
        match self.tick_within(&mut Unlimited) {
            Ok(fired) => actions.extend(fired.unwrap_or_default()),
            Err(error) => self.runner.note_store_failure(&error),
        }
        actions
    }

    /// A tick without the held outcomes. None if no timer was due, and nothing was left to send.
    pub(crate) fn tick_within(&mut self, budget: &mut dyn Budget) -> Result<Option<Vec<Action>>> {
        self.follow_keys()?;
        let are_due = self.runner.transact(Access::Read, |runner| {
            self.staged.follow(runner)?;
            self.round = Some(Round::read(&mut runner.transaction)?);
            timers::are_due(runner)
        })?;
        self.purge.step(&mut self.runner)?;
        self.refused.record(&mut self.runner)?;
        if are_due { timers::fire(&mut self.runner, budget).map(Some) } else { Ok(None) }
    }

    pub(crate) fn follow_keys(&mut self) -> Result<()> {
        let Runner { config, transaction, environment, .. } = &mut self.runner;
        let Some(tokens) = &config.tokens else { return Ok(()) };
        self.keys.step(tokens, config.timeouts.keys, transaction, environment.now())
    }

    /// From now on the host notes what it sends, so that [`Host::hold_outcomes`] can hold the responses back.
    pub fn start_holding_outcomes(&mut self) {
        self.runner.transaction.held.get_or_insert_default();
    }

    /// Takes the outcomes that `outgoing.report-by` lets it hold, so that slow radios share a commit. [`Host::tick`]
    /// records them, and so does any event that they concern. What is left in `outcomes` is for [`Host::process`].
    pub fn hold_outcomes(&mut self, outcomes: &mut Vec<Outcome>) {
        let now = self.runner.environment.now();
        if let Some(held) = &mut self.runner.transaction.held {
            outcomes.retain(|outcome| !held.hold(outcome, now));
        }
    }

    /// Whether each request is ours, and how urgent. One on which the component traps counts as ordinary, so that
    /// [`Host::process`] answers it.
    pub fn classify(&mut self, requests: &[&Request]) -> Result<Vec<Urgency>> {
        let runner = &mut self.runner;
        // It nearly always reads only what the instance has cached, so a transaction would be most of its cost.
        if runner.serving.is_none() || runner.environment.now().abs_diff(runner.transaction.now) > CLASSIFICATION_LAG {
            runner.transact(Access::Read, |_| Ok(()))?;
        }
        let mut urgencies = Vec::new();
        for request in requests {
            let export =
                |plugin: &Exports, store: &mut WasmStore| plugin.mcx_plugin_events().call_classify(store, request);
            urgencies.push(runner.call(Allowance::Classification, "", export, |_| false).unwrap_or(Urgency::Ordinary));
        }
        runner.transaction.failure.take().map_or(Ok(urgencies), Err)
    }

    /// A test that spares most requests of others the call of [`Host::classify`]. Ask again when
    /// [`Host::serving`] changes.
    pub fn sieve(&mut self) -> Result<Sieve> {
        self.runner.query(|plugin, store| plugin.mcx_plugin_events().call_get_sieve(store)).map(Sieve::new)
    }

    /// A snapshot of the site as it is now, for a proxy's workers to start with. An engine keeps it current.
    pub fn snapshot(&mut self) -> Result<Snapshot> {
        let writer = SnapshotWriter::new(&mut self.runner, None)?;
        self.runner.watch = None;
        Ok(writer.snapshot)
    }

    /// Checks a component, and makes it the one that takes every later event on every node.
    pub fn swap(&mut self, bytes: Vec<u8>) -> Result<ComponentInfo> {
        Swap::to(&mut self.runner, bytes)?.commit()
    }

    /// Returns to the component that was active before this one. A second rollback undoes the first.
    pub fn rollback(&mut self) -> Result<ComponentInfo> {
        Swap::back(&mut self.runner)?.commit()
    }

    /// Reads the configuration and the documents again, and has every running process of the store read its own
    /// configuration. It gives the warnings, once all is in effect everywhere.
    ///
    /// After an error nothing has changed, unless that is [`crate::reload::Unconfirmed`]. A key that needs a restart is one
    /// of [`crate::Faults`]. A host that is a node takes the new keys itself too, so start its
    /// [`crate::webhook::Dispatcher`] anew.
    pub fn reload(&mut self) -> Result<Vec<Finding>> {
        let result = Leader(&mut self.runner).reload();
        self.keys = KeyFetcher::default();
        result
    }

    /// The half of [`Host::reload`] that is in the store: the documents and the component's keys. No process changes its
    /// host's keys.
    pub fn reload_site(&mut self) -> Result<Vec<Finding>> {
        let config = Config::load(&self.runner.config.file)?;
        let mut accepted = Accepted::by_active(&mut self.runner, &config)?;
        accepted.commit(&mut self.runner, |_| Ok(()))?;
        act_on_change(&mut self.runner)?;
        Ok(accepted.warnings)
    }

    /// Takes the keys of a newer configuration, but for those that need a restart. It loads no site.
    pub fn adopt(&mut self, newer: Config) {
        self.runner.adopt(newer);
        self.keys = KeyFetcher::default();
    }

    /// The configuration that it was opened with, or has adopted since.
    pub fn config(&self) -> &Config {
        &self.runner.config
    }

    /// The component that took the latest call, and a number that grows with each swap and reload.
    pub fn serving(&self) -> Option<(&ComponentInfo, u64)> {
        self.runner.serving.as_ref().map(|serving| (&serving.info, serving.generation))
    }

    /// What was counted since this was last called.
    pub fn take_counts(&mut self) -> BTreeMap<String, u64> {
        if let failures @ 1.. = std::mem::take(&mut self.keys.uncounted_failures) {
            self.runner.count("key_fetch_failures", failures);
        }
        self.runner.take_counts()
    }

    /// Tells other hosts about this node, which they take to be gone after six seconds. `None` says so at once.
    pub fn report(&mut self, report: Option<&Node>) -> Result<()> {
        self.notes.report(&mut self.runner, report)
    }

    /// The nodes that are alive, by name.
    pub fn nodes(&mut self) -> Result<BTreeMap<String, Node>> {
        nodes::alive(&mut self.runner)
    }

    /// The active component, the one before it, and the nodes.
    pub fn status(&mut self) -> Result<Status> {
        Status::read(&mut self.runner)
    }

    /// What the nodes have got over in the last minute, a line for each.
    pub fn troubles(&mut self) -> Result<Vec<String>> {
        nodes::troubles(&mut self.runner)
    }

    /// Whether the store takes a write. [`crate::store::Outage::of`] says why it does not.
    pub fn check_store(&mut self) -> Result<()> {
        self.runner.sync()
    }
}
