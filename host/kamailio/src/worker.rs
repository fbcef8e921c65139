//! One process's host, and what it does with the host's actions.

use std::cell::Cell;
use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use mcx_host::wit::{AffiliationChange, Change, Reply};
use mcx_host::{Action, Host, Sieve};

use crate::kamailio::{Str, kamailio};
use crate::module::Module;
use crate::send;
use crate::task::Task;

pub(crate) struct Worker {
    pub(crate) module: &'static Module,
    pub(crate) host: Host,
    /// Where the latest PUBLISH requests that were refused went. More of such a flood is refused unread.
    pub(crate) publish_uris: VecDeque<Vec<u8>>,
    /// The generation that the module's own process has been told of.
    announced: u64,
}

thread_local! {
    static WORKER: Cell<Option<Box<Worker>>> = const { Cell::new(None) };
    /// With its generation. It outlives the host, so that others' requests pass while the store is down.
    static SIEVE: Cell<Option<Box<(Sieve, u64)>>> = const { Cell::new(None) };
}

/// No panic crosses into C. An error is logged, a line at a time.
pub(crate) fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Option<T> {
    let result = catch_unwind(AssertUnwindSafe(work)).ok()?;
    result.inspect_err(|error| format!("{error:#}").lines().for_each(|line| tracing::error!("{line}"))).ok()
}

/// Lends this process's worker. A panic drops it with its transaction, and the next call opens another.
pub(crate) fn with<T>(work: impl FnOnce(&mut Worker) -> Result<T>) -> Result<T> {
    let module = Module::get()?;
    let mut worker = WORKER.take().map_or_else(
        || module.open(true).map(|host| Box::new(Worker { module, host, publish_uris: VecDeque::new(), announced: 0 })),
        Ok,
    )?;
    let result = work(&mut worker);
    worker.host.take_counts().iter().for_each(|(name, amount)| module.count(name, *amount));
    worker.announce();
    WORKER.set(Some(worker));
    result
}

/// Whether a request may be ours. It touches neither the store nor the component, unless the site has changed.
pub(crate) fn may_be_ours(test: impl FnOnce(&Sieve) -> bool) -> bool {
    let generation = Module::get().map_or(0, |module| module.shared.generation.load(Relaxed));
    let mut known = SIEVE.take();
    if known.as_ref().is_none_or(|known| known.1 < generation) {
        guarded(|| with(Worker::refresh_sieve));
        known = SIEVE.take().or(known);
    }
    let verdict = known.as_ref().is_none_or(|known| test(&known.0));
    SIEVE.set(known);
    verdict
}

impl Worker {
    pub(crate) fn refresh_sieve(&mut self) -> Result<()> {
        let sieve = self.host.sieve()?;
        SIEVE.set(Some(Box::new((sieve, self.host.serving().map_or(0, |(_, generation)| generation)))));
        Ok(())
    }

    fn announce(&mut self) {
        let Some((info, generation)) = self.host.serving().filter(|(_, generation)| *generation != self.announced)
        else {
            return;
        };
        self.publish_uris.clear();
        self.module.shared.generation.fetch_max(generation, Relaxed);
        if Task::Serving(mcx_host::Worker { pid: std::process::id(), component: info.sha256.clone() }).post(self.module)
        {
            self.announced = generation;
        }
    }

    pub(crate) fn report(&mut self, change: &AffiliationChange) -> Result<bool> {
        let result = self.host.change_affiliation(change)?;
        // A registrar reports everyone, and most may be no users of ours.
        if let (Err(cause), false) = (&result, change.change == Change::InCoverage) {
            tracing::warn!("the affiliation change is refused: {}", mcx_syntax::text::one_line(cause));
        }
        Ok(result.map(|actions| self.carry_out(actions)).is_ok())
    }

    pub(crate) fn carry_out(&self, actions: Vec<Action>) {
        let _cork = send::Cork::if_worthwhile(self.module, &actions);
        for action in actions {
            match action {
                Action::Reply(reply) | Action::Pass(reply) => send_reply(&reply),
                Action::Send(outgoing) => send::send(self.module, &outgoing),
                Action::Media(request) => _ = Task::Media(request).post(self.module),
            }
        }
    }
}

pub(crate) fn send_reply(Reply { transaction, response, to_tag }: &Reply) {
    let read = |(hash, label): (&str, &str)| Some([hash.parse().ok()?, label.parse().ok()?]);
    let Some(numbers) = transaction.split_once(' ').and_then(read) else { return };
    let mut headers = Vec::new();
    mcx_syntax::message::write_headers(&mut headers, &response.headers);
    let (reason, to_tag) = (Str::of(&response.reason), Str::of(to_tag.as_deref().unwrap_or_default()));
    (kamailio().reply)(&numbers, response.status.into(), reason, Str::of(&headers), Str::of(&response.body), to_tag);
}
