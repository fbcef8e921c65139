//! A running process's share in a reload.

use std::collections::VecDeque;
use std::fs::File;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, TryRecvError, channel};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use super::{Change, Part, Round, presence, real_path};
use crate::cluster::progress::{ReloadStatus, Verdict};
use crate::tokens::keys;
use crate::webhook::Route;
use crate::{Config, Faults, Finding};

/// Several reloads may be under way at once.
const MOST_PREPARED: usize = 8;
/// A verdict is part of every report, so it is dropped once no leader can be waiting for it.
const VERDICT_LIFETIME: Duration = Duration::from_secs(120);
/// For each response of the identity server. The reload waits for it.
const LONGEST_FETCH: Duration = Duration::from_secs(5);

/// All that a process needs to change over.
pub(crate) struct Prepared {
    pub(crate) config: Config,
    /// Of a node: the ways to the webhooks' receivers, and the identity server's keys if it has given them.
    pub(crate) routes: Vec<Route>,
    pub(crate) keys: Option<Vec<u8>>,
    changes: Vec<Change>,
}

type Reading = (Verdict, Option<Prepared>);

pub(crate) struct Follower {
    reader: Reader,
    standing: ReloadStatus,
    has_seen_a_round: bool,
    /// Each with the number of its reload.
    reading: Option<(u64, Receiver<Reading>)>,
    prepared: VecDeque<(u64, Prepared)>,
    answered_at: Instant,
    _presence: Option<File>,
}

/// What the reading of the file needs. That has a thread of its own, since alerts must not wait for files or keys.
#[derive(Clone)]
struct Reader {
    current: Arc<Config>,
    process: String,
    parts: Arc<[Part]>,
    is_node: bool,
}

impl Follower {
    /// `name` is such as "the edge".
    pub(crate) fn new(config: &Config, name: &str, parts: Vec<Part>, is_node: bool) -> Self {
        let process = format!("{name} (process {})", std::process::id());
        let receivers = is_node.then(|| config.receiver_keys());
        let pid = std::process::id();
        let serves_http = parts.iter().any(|part| part.serves_http);
        Self {
            standing: ReloadStatus {
                process: process.clone(),
                pid,
                serves_http,
                file: real_path(config),
                receivers,
                ..ReloadStatus::default()
            },
            reader: Reader { current: config.without_bindings().into(), process, parts: parts.into(), is_node },
            has_seen_a_round: false,
            reading: None,
            prepared: VecDeque::new(),
            answered_at: Instant::now(),
            _presence: presence::announce(config),
        }
    }

    pub(crate) fn standing(&self) -> &ReloadStatus {
        &self.standing
    }

    /// Call it many times a second with what the store has. When a reload has been made, it changes the parts over and
    /// gives the rest, which the caller must put into effect before its next report.
    pub(crate) fn step(&mut self, round: Round) -> Option<Prepared> {
        if !std::mem::replace(&mut self.has_seen_a_round, true) {
            // It owes only a reload that was asked for after it had read its file.
            self.standing.applied = round.made.min(self.reader.current.read_at);
            self.standing.answered = self.standing.applied;
        }
        self.take_reading(round);
        if round.asked > self.standing.answered && self.reading.is_none() {
            let (sender, receiver) = channel();
            let reader = self.reader.clone();
            // Without a thread the channel closes, and that is a fault.
            let _ = std::thread::Builder::new().name("reload".into()).spawn(move || _ = sender.send(reader.read()));
            self.reading = Some((round.asked, receiver));
        }
        if self.answered_at.elapsed() > VERDICT_LIFETIME {
            self.standing.verdict = Verdict::default();
        }
        if round.made <= self.standing.applied {
            return None;
        }
        self.prepared.retain(|(number, _)| *number >= round.made);
        let (number, mut prepared) = self.prepared.pop_front()?;
        for change in prepared.changes.drain(..) {
            change();
        }
        self.reader.current = prepared.config.clone().into();
        self.standing.applied = number;
        self.standing.file = real_path(&prepared.config);
        self.standing.receivers = self.reader.is_node.then(|| prepared.config.receiver_keys());
        Some(prepared)
    }

    fn take_reading(&mut self, round: Round) {
        let Some((number, receiver)) = &self.reading else { return };
        let (mut verdict, prepared) = match receiver.try_recv() {
            Ok(reading) => reading,
            Err(TryRecvError::Empty) => return,
            Err(TryRecvError::Disconnected) => self.reader.refusal("the host failed"),
        };
        for finding in &mut verdict.findings {
            // JSON has no form for a name that is not UTF-8.
            finding.file = finding.file.to_string_lossy().into_owned().into();
            if round.made > self.standing.applied && finding.fault {
                tracing::error!(
                    "a reload was made while this process was out of touch, and is not all in effect: {finding}"
                );
            }
        }
        self.prepared.extend(prepared.map(|prepared| (*number, prepared)));
        if self.prepared.len() > MOST_PREPARED {
            self.prepared.pop_front();
        }
        self.standing.answered = *number;
        self.standing.verdict = verdict;
        self.reading = None;
        self.answered_at = Instant::now();
    }
}

impl Reader {
    fn refusal(&self, cause: impl std::fmt::Display) -> Reading {
        let fault = Finding::fault(&self.current.file, 0, format!("{cause:#}, says {}", self.process));
        (Verdict { findings: vec![fault], ..Verdict::default() }, None)
    }

    /// It prepares even where a key needs a restart. No leader makes such a reload, but a process that has missed one
    /// must still drop the tokens that were withdrawn.
    fn read(&self) -> Reading {
        let newer = match self.load() {
            Ok(newer) => newer,
            Err(Faults(mut findings)) => {
                for fault in &mut findings {
                    fault.cause += &format!(", says {}", self.process);
                }
                return (Verdict { findings, ..Verdict::default() }, None);
            }
        };
        let read_at_start: Vec<_> = self.parts.iter().flat_map(|part| part.read_at_start).copied().collect();
        let mut findings = self.current.restarts_needed(&newer, &read_at_start, &self.process);
        let before = self.current.grants.clone();
        let after = newer.grants.clone();
        match self.prepare(self.current.updated(newer), &mut findings) {
            Ok(prepared) => (Verdict { findings, before, after }, Some(prepared)),
            Err(error) => {
                findings.append(&mut self.refusal(error).0.findings);
                (Verdict { findings, before, after }, None)
            }
        }
    }

    /// A process that serves no HTTP still reads those tables if it can, to tell what its file withdraws from others.
    fn load(&self) -> Result<Config, Faults> {
        let whole = Config::load_for_a_running_process(&self.current.file, true);
        if whole.is_ok() || self.parts.iter().any(|part| part.serves_http) {
            return whole;
        }
        let mut newer = Config::load_for_a_running_process(&self.current.file, false)?;
        newer.grants.extend(self.current.grants.iter().filter(|grant| grant.is_http()).cloned());
        Ok(newer)
    }

    fn prepare(&self, config: Config, findings: &mut Vec<Finding>) -> Result<Prepared> {
        let changes = self.parts.iter().map(|part| (part.prepare)(&config)).collect::<Result<_>>()?;
        if !self.is_node {
            return Ok(Prepared { config, routes: Vec::new(), keys: None, changes });
        }
        Ok(Prepared { routes: Route::all(&config)?, keys: self.fetch_keys(&config, findings)?, config, changes })
    }

    /// So that a key which the issuer has added or withdrawn counts once the reload is made.
    fn fetch_keys(&self, config: &Config, findings: &mut Vec<Finding>) -> Result<Option<Vec<u8>>> {
        let Some(issuer) = config.tokens.as_ref().and_then(|tokens| tokens.publisher()) else { return Ok(None) };
        let old = self.current.tokens.as_ref().and_then(|tokens| tokens.publisher());
        let mut warn = |cause| findings.push(Finding::warning(&config.file, cause));
        let error = match issuer.fetch(config.timeouts.keys.min(LONGEST_FETCH)) {
            Ok(set) => {
                for caution in keys::cautions(&keys::parse(&set, true)?) {
                    warn(format!("the issuer's key set: {caution}"));
                }
                return Ok(Some(set));
            }
            Err(error) => error,
        };
        // The keys from the old place would stay in use.
        if old.is_some_and(|old| old.url == issuer.url && (&old.jwks, &old.ca) != (&issuer.jwks, &issuer.ca)) {
            bail!("the keys cannot be fetched with the new tokens.jwks or tokens.ca: {error:#}");
        }
        warn(format!(
            "cannot fetch the keys of tokens.issuer, so only those that it has given before count: {error:#}"
        ));
        Ok(None)
    }
}
