//! The share of whoever reloads: a command, a signal's handler or an RPC.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use super::{Round, check_store, grants, presence};
use crate::health::Notes;
use crate::nodes::REPORT_LIFETIME;
use crate::standing::Standing;
use crate::store::{Access, NOTES_PREFIX};
use crate::transaction::Transaction;
use crate::{Config, Faults, Finding, Host};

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
fn standings(transaction: &mut Transaction) -> Result<BTreeMap<String, Standing>> {
    let notes = transaction.host_values::<Notes>(NOTES_PREFIX)?;
    Ok(notes.into_iter().filter_map(|(key, notes)| Some((key, notes.standing?))).collect())
}

fn warning(file: &Path, cause: String) -> Finding {
    Finding { fault: false, ..Finding::fault(file, 0, cause) }
}

impl Host {
    /// Reads the configuration and the documents again, and has every running process of the store read its own
    /// configuration. It gives the warnings, once all is in effect everywhere.
    ///
    /// After an error nothing has changed, unless that is [`Unconfirmed`]. A key that needs a restart is one of [`Faults`].
    /// A host that is a node takes the new keys itself too, so start its [`crate::webhook::Dispatcher`] anew.
    pub fn reload(&mut self) -> Result<Vec<Finding>> {
        let config = Config::load(&self.config.file)?;
        check_store(&config)?;
        if self.node.is_some() {
            Faults::unless_none(self.config.restarts_needed(&config, &[], "this host"))?;
        }
        let mut accepted = self.read_site(&config)?;
        // Only a node lives on, and a large site's bindings take much memory.
        let config = if self.node.is_some() { config } else { { config }.without_bindings() };
        let (number, mut warnings) = self.ask_processes(&config)?;
        self.commit_site(&mut accepted, |transaction| {
            let Round { asked, made } = Round::read(transaction)?;
            Round { asked: asked.max(number), made: made.max(number) }.write(transaction)
        })?;
        if self.node.is_some() {
            self.adopt(config.clone());
        }
        self.act_on_change().and_then(|()| self.await_processes(number, &config)).context(Unconfirmed)?;
        accepted.warnings.append(&mut warnings);
        Ok(accepted.warnings)
    }

    /// Gives the number of this reload and the processes' warnings, once each has said that it can take it.
    fn ask_processes(&mut self, config: &Config) -> Result<(u64, Vec<Finding>)> {
        let next = |transaction: &mut Transaction| -> Result<Round> {
            let round = Round::read(transaction)?;
            Ok(Round { asked: transaction.now.max(round.asked + 1), ..round })
        };
        let (round, asked) = self.read(|transaction| Ok((next(transaction)?, standings(transaction)?)))?;
        let mut findings = self.older_nodes(config, &asked)?;
        if asked.is_empty() {
            return Ok((round.asked, findings));
        }
        let number = self.transaction.run(Access::Exclusive, self.environment.now(), |transaction| {
            let round = next(transaction)?;
            round.write(transaction).map(|()| round.asked)
        })?;
        let answered = self.await_verdicts(number)?;
        for (_, lost) in asked.iter().filter(|(key, _)| !answered.contains_key(*key)) {
            let cause =
                format!("{} has stopped, or has lost the store; it reads this file when it is back", lost.process);
            findings.push(warning(Path::new(&lost.file), cause));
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

    /// A node of an earlier release follows the site in the store, and never its file.
    fn older_nodes(&mut self, config: &Config, taking_part: &BTreeMap<String, Standing>) -> Result<Vec<Finding>> {
        let mut warnings = Vec::new();
        for (name, node) in self.nodes()? {
            let is_ours = ["edge", "kamailio"].contains(&node.kind.as_str()) && Some(&name) != self.node.as_ref();
            if is_ours && !taking_part.contains_key(&format!("{NOTES_PREFIX}{name}")) {
                let cause = format!("node {name} runs an older mcx, which takes the host's keys only at a restart");
                warnings.push(warning(&config.file, cause));
            }
        }
        Ok(warnings)
    }

    /// A process that has died is waited for until its last report expires.
    fn await_verdicts(&mut self, number: u64) -> Result<BTreeMap<String, Standing>> {
        let start = Instant::now();
        loop {
            let processes = self.read(standings)?;
            match processes.values().find(|process| process.answered < number) {
                None => return Ok(processes),
                Some(late) if start.elapsed() > self.config.timeouts.swap => {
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
        while let Some(late) = self.read(standings)?.into_values().find(|process| process.applied < number) {
            if start.elapsed() > self.config.timeouts.swap {
                bail!("{} has not changed over within timeouts.swap-ms; see its log", late.process);
            }
            std::thread::sleep(POLL);
        }
        if !self.await_snapshots() {
            bail!("a proxy's workers have not got the new site within timeouts.swap-ms; see its log");
        }
        Ok(())
    }

    fn silent_process(&mut self, config: &Config) -> Result<Option<u32>> {
        let reporting: Vec<_> = self.read(standings)?.into_values().map(|process| process.pid).collect();
        Ok(presence::processes(config).into_iter().map(|(id, _)| id).find(|id| !reporting.contains(id)))
    }

    /// For a command: its events go to the webhooks that the running nodes send to. Its own file may have been changed
    /// since their last reload, or be older than that.
    pub fn use_the_nodes_webhooks(&mut self) -> Result<()> {
        let lists: Vec<_> = self.read(standings)?.into_values().filter_map(|process| process.receivers).collect();
        if !lists.is_empty() {
            self.receivers = lists.concat();
            self.receivers.sort();
            self.receivers.dedup();
        }
        Ok(())
    }
}
