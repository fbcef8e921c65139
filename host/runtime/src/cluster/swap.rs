//! Hot swap. Every node first compiles the new component beside its traffic, so that none stalls when it follows.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use super::nodes::{self, Node};
use crate::runner::choice::{Choice, advance};
use crate::runner::{ComponentInfo, Runner};
use crate::site::activation::{Candidate, act_on_change};
use crate::store::{Access, Stored};
use crate::wasm::{Compilation, WIT_VERSION};

const STAGED_KEY: &str = "staged";

fn staged_bytes_key(hash: &str) -> String {
    format!("{STAGED_KEY} {hash}")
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

impl Status {
    pub(crate) fn read(runner: &mut Runner) -> Result<Self> {
        let Choice { active, previous, .. } =
            runner.read(Choice::read)?.context("no site has been loaded into the store")?;
        Ok(Self { active, previous, nodes: nodes::alive(runner)? })
    }
}

/// A swap, as whoever asks for it sees it.
pub(crate) struct Swap<'a> {
    runner: &'a mut Runner,
    candidate: Candidate,
}

impl<'a> Swap<'a> {
    /// Compiles a component, and tries it on the store. Nothing changes yet.
    pub(crate) fn to(runner: &'a mut Runner, bytes: Vec<u8>) -> Result<Self> {
        let config = runner.config.clone();
        let mut candidate = Candidate::new(runner, bytes).context("the component is refused")?;
        // Nodes that run a component of another major version could not follow.
        ensure!(
            runner.read(Choice::read)?.is_none_or(|choice| choice.active.wit_version == WIT_VERSION),
            "the active component is of another major version of mcx:plugin; restart this store's nodes on this release"
        );
        runner.read(|transaction| candidate.try_out(transaction, &config)).context("the component is refused")?;
        Ok(Self { runner, candidate })
    }

    /// The same, for the component that was active before this one.
    pub(crate) fn back(runner: &'a mut Runner) -> Result<Self> {
        let previous = runner.read(Choice::read)?.and_then(|choice| choice.previous);
        let previous = previous.context("there is no earlier component to roll back to")?;
        let bytes = runner.stored_component(&previous.sha256)?;
        Self::to(runner, bytes)
    }

    pub(crate) fn commit(mut self) -> Result<ComponentInfo> {
        self.stage()?;
        let Self { runner, candidate } = self;
        runner.with_store(Access::Exclusive, |transaction| {
            if candidate.activate(transaction)? {
                advance(transaction)?;
            }
            Ok(())
        })?;
        tracing::info!("the active component is {}", candidate.info);
        // The swap stands even if this fails.
        if let Err(error) = act_on_change(runner) {
            tracing::error!("the new component has not reviewed the stored state; reload to try again: {error:#}");
        }
        nodes::await_snapshots(runner);
        Ok(candidate.info)
    }

    /// Offers the component to the other nodes, and waits until each has it ready. Past the deadline the swap goes
    /// ahead, and a node that is not ready compiles when it follows.
    fn stage(&mut self) -> Result<()> {
        if self.are_all_ready()? {
            return Ok(());
        }
        let timeout = self.runner.config.timeouts.swap;
        let Candidate { info, bytes, .. } = &self.candidate;
        self.runner.with_store(Access::Exclusive, |transaction| {
            let expires = Some(transaction.now + timeout.as_millis() as u64);
            transaction
                .changes
                .host
                .insert(staged_bytes_key(&info.sha256), Some(Stored { value: bytes.clone(), expires }));
            transaction.put_host_value(STAGED_KEY, &info.sha256, expires)
        })?;
        let start = Instant::now();
        while !self.are_all_ready()? && start.elapsed() < timeout {
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    fn are_all_ready(&mut self) -> Result<bool> {
        Ok(nodes::others(self.runner)?.iter().all(|node| node.prepared.as_ref() == Some(&self.candidate.info.sha256)))
    }
}

/// A swap, as each other node sees it: the component that is about to be activated.
#[derive(Default)]
pub(crate) struct Staged(Option<Compilation>);

impl Staged {
    /// Starts to compile one that has been offered. Call it inside a transaction.
    pub(crate) fn follow(&mut self, runner: &mut Runner) -> Result<()> {
        let Some(hash) = runner.transaction.host_value::<String>(STAGED_KEY)? else { return Ok(()) };
        if self.0.as_ref().is_none_or(|staged| staged.hash != hash) {
            let bytes = runner.transaction.host_bytes(&staged_bytes_key(&hash))?.unwrap_or_default();
            let has_workers = runner.watch.is_some();
            self.0 = Some(runner.runtime.compile_in_background(hash, runner.config.cache.clone(), bytes, has_workers));
        }
        Ok(())
    }

    /// For [`Node::prepared`]. A swap waits for it, so report it soon after it changes.
    pub(crate) fn prepared(&self) -> Option<String> {
        self.0.as_ref().filter(|staged| staged.has_ended()).map(|staged| staged.hash.clone())
    }
}
