//! The share of whoever reloads: a command, a signal's handler or an RPC.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use super::{Round, check_store, grants, presence};
use crate::cluster::nodes::{self, Notes, REPORT_LIFETIME};
use crate::cluster::progress::ReloadStatus;
use crate::config::{Config, Faults, Finding};
use crate::runner::Runner;
use crate::site::activation::act_on_change;
use crate::site::install::Accepted;
use crate::store::{Access, NOTES_PREFIX};
use crate::transaction::Transaction;

const POLL: Duration = Duration::from_millis(20);

/// Marks the error of a reload that was made, and is not known to be in effect everywhere. Any other has changed nothing.
#[derive(Debug)]
pub struct Unconfirmed;

impl std::fmt::Display for Unconfirmed {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("the new site is in the store, but may not be in effect everywhere; reload again")
    }
}

/// The running processes that take part, by the keys of their notes.
fn statuses(transaction: &mut Transaction) -> Result<BTreeMap<String, ReloadStatus>> {
    let notes = transaction.host_values::<Notes>(NOTES_PREFIX)?;
    Ok(notes.into_iter().filter_map(|(key, notes)| Some((key, notes.standing?))).collect())
}

/// One reload, as whoever asks for it sees it.
pub(crate) struct Leader<'a>(pub(crate) &'a mut Runner);

impl Leader<'_> {
    /// [`crate::Host::reload`].
    pub(crate) fn reload(&mut self) -> Result<Vec<Finding>> {
        let mut config = Config::load(&self.0.config.file)?;
        check_store(&config)?;
        let is_node = self.0.node.is_some();
        if is_node {
            Faults::unless_none(self.0.config.restarts_needed(&config, &[], "this host"))?;
        }
        let mut accepted = Accepted::by_active(self.0, &config)?;
        // Only a node lives on, and a large site's bindings take much memory.
        if !is_node {
            config = config.without_bindings();
        }
        let (number, mut warnings) = self.ask_processes(&config)?;
        accepted.commit(self.0, |transaction| {
            let Round { asked, made } = Round::read(transaction)?;
            Round { asked: asked.max(number), made: made.max(number) }.write(transaction)
        })?;
        if is_node {
            self.0.adopt(config.clone());
        }
        act_on_change(self.0).and_then(|()| self.await_processes(number, &config)).context(Unconfirmed)?;
        accepted.warnings.append(&mut warnings);
        Ok(accepted.warnings)
    }

    /// Gives the number of this reload and the processes' warnings, once each has said that it can take it.
    fn ask_processes(&mut self, config: &Config) -> Result<(u64, Vec<Finding>)> {
        let next = |transaction: &mut Transaction| -> Result<Round> {
            let round = Round::read(transaction)?;
            Ok(Round { asked: transaction.now.max(round.asked + 1), ..round })
        };
        let (round, asked) = self.0.read(|transaction| Ok((next(transaction)?, statuses(transaction)?)))?;
        let mut findings = Vec::new();
        if asked.is_empty() {
            return Ok((round.asked, findings));
        }
        let number = self.0.with_store(Access::Exclusive, |transaction| {
            let round = next(transaction)?;
            round.write(transaction).map(|()| round.asked)
        })?;
        let answered = self.await_verdicts(number)?;
        for (_, lost) in asked.iter().filter(|(key, _)| !answered.contains_key(*key)) {
            let cause =
                format!("{} has stopped, or has lost the store; it reads this file when it is back", lost.process);
            findings.push(Finding::warning(Path::new(&lost.file), cause));
        }
        let processes: Vec<_> = answered.values().collect();
        for finding in processes.iter().flat_map(|process| &process.verdict.findings) {
            if !findings.contains(finding) {
                findings.push(finding.clone());
            }
        }
        let mut findings = Faults::unless_none(findings)?;
        findings.extend(grants::disagreements(&processes));
        findings.extend(grants::unread_file(config, &processes));
        Ok((number, Faults::unless_none(findings)?))
    }

    /// A process that has died is waited for until its last report expires.
    fn await_verdicts(&mut self, number: u64) -> Result<BTreeMap<String, ReloadStatus>> {
        let start = Instant::now();
        loop {
            let processes = self.0.read(statuses)?;
            match processes.values().find(|process| process.answered < number) {
                None => return Ok(processes),
                Some(late) if start.elapsed() > self.0.config.timeouts.swap => {
                    bail!("{} has not read its configuration within timeouts.swap-ms", late.process)
                }
                Some(_) => std::thread::sleep(POLL),
            }
        }
    }

    fn await_processes(&mut self, number: u64, config: &Config) -> Result<()> {
        let start = Instant::now();
        // One that has only just started is about to report.
        while let Some(id) = self.silent_process(config)? {
            if start.elapsed() > Duration::from_millis(REPORT_LIFETIME) {
                bail!("process {id} runs from this file, but does not report to this store; see its log");
            }
            std::thread::sleep(POLL);
        }
        while let Some(late) = self.0.read(statuses)?.into_values().find(|process| process.applied < number) {
            if start.elapsed() > self.0.config.timeouts.swap {
                bail!("{} has not changed over within timeouts.swap-ms; see its log", late.process);
            }
            std::thread::sleep(POLL);
        }
        if !nodes::await_snapshots(self.0) {
            bail!("a proxy's workers have not got the new site within timeouts.swap-ms; see its log");
        }
        Ok(())
    }

    fn silent_process(&mut self, config: &Config) -> Result<Option<u32>> {
        let reporting: Vec<_> = self.0.read(statuses)?.into_values().map(|process| process.pid).collect();
        Ok(presence::processes(config).into_iter().map(|(id, _)| id).find(|id| !reporting.contains(id)))
    }
}

/// The keys of the webhooks that the running nodes send to. None if no node is running.
pub(crate) fn receivers_of_nodes(runner: &mut Runner) -> Result<Option<Vec<String>>> {
    let lists: Vec<_> = runner.read(statuses)?.into_values().filter_map(|process| process.receivers).collect();
    let mut receivers = lists.concat();
    receivers.sort();
    receivers.dedup();
    Ok((!lists.is_empty()).then_some(receivers))
}
