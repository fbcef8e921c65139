//! Makes snapshots, and keeps the latest in step with the store.

use std::collections::BTreeSet;
use std::sync::mpsc::channel;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mcx_syntax::header;

use super::screen::Reader;
use super::tables::{Hashed, Sorted};
use super::{Manifest, Snapshot};
use crate::instance::{Allowance, Instance};
use crate::loading::{SOURCE_KEY, release_memory};
use crate::site::SITE_PREFIX;
use crate::store::{Access, Map, Stored, Writes, with_prefix};
use crate::transaction::Transaction;
use crate::wit::{Request, Sieve};
use crate::{Environment, Host, System};

/// Other nodes change the live state unseen, so it is read again: at most this often, and for a small share of the time.
const LEAST_INTERVAL: Duration = Duration::from_secs(1);
const INTERVAL_OVER_COST: u32 = 200;

pub(crate) struct Mirror {
    snapshot: Snapshot,
    pub(crate) generation: u64,
    /// Of the live keys that it holds.
    prefixes: BTreeSet<String>,
    /// How many more writes it takes. At 0 the live state is read again.
    room: u64,
    next_reading: Instant,
}

impl Mirror {
    /// Those of a transaction's writes that concern it.
    pub(crate) fn select(&self, writes: &Writes) -> Writes {
        let selected = self.prefixes.iter().flat_map(|prefix| with_prefix(writes, prefix));
        selected.map(|(key, write)| (key.clone(), write.clone())).collect()
    }

    /// A commit that failed may still stand.
    pub(crate) fn follow(&mut self, writes: &Writes, is_committed: bool) {
        for (key, write) in writes {
            let is_put = is_committed && self.room > 0 && self.snapshot.live.put(key, write.as_ref()).is_ok();
            self.room = if is_put { self.room - 1 } else { 0 };
        }
    }
}

/// The sieve, and the kinds of live keys that classification reads.
///
/// Only a third-party REGISTER is ours or not by live state. What the component reads for one shows which that is.
fn survey(mut instance: Instance, site: &Sorted) -> Result<(Sieve, BTreeSet<String>)> {
    let (asked, keys) = channel();
    let reader = Reader { site: site.clone(), live: Hashed::new(&[])?.0, asked: Some(asked) };
    let headers = vec![header("From", "<sip:core.invalid>;tag=1"), header("To", "<sip:user@core.invalid>")];
    let register = Request { method: "REGISTER".into(), uri: "sip:server.invalid".into(), headers, body: Vec::new() };
    let (sieve, _) = instance.call(&mut Transaction::new(Box::new(reader)), Allowance::Survey, |plugin, store| {
        plugin.mcx_plugin_events().call_classify(&mut *store, &register)?;
        plugin.mcx_plugin_events().call_get_sieve(store)
    })?;
    Ok((sieve, keys.try_iter().filter_map(|key| Some(key.split_inclusive(' ').next()?.to_owned())).collect()))
}

impl Host {
    /// A snapshot of the site as it is now, which follows this host's commits from then on.
    /// What has not changed since `earlier` is shared with that.
    pub fn snapshot(&mut self, earlier: Option<&Snapshot>) -> Result<Snapshot> {
        let (source, entries) = self.transact(Access::Read, |host| {
            let source = host.transaction.host_bytes(SOURCE_KEY)?;
            let is_known = source.is_some() && earlier.is_some_and(|earlier| earlier.manifest.source == source);
            let entries =
                (!is_known).then(|| host.transaction.store.scan(Map::State, SITE_PREFIX, host.transaction.now));
            Ok((source, entries.transpose()?))
        })?;
        let site = match (entries, earlier) {
            (None, Some(earlier)) => earlier.site.clone(),
            (entries, _) => {
                let site = Sorted::new(&entries.unwrap_or_default())?;
                release_memory();
                site
            }
        };
        let serving = self.serving.as_ref().context("no component is loaded")?;
        let (component, generation) = (serving.info.sha256.clone(), serving.generation);
        let code = match earlier.filter(|earlier| earlier.manifest.component == component) {
            Some(earlier) => earlier.code.clone(),
            None => self.runtime.code_file(&component, &serving.instance.component)?,
        };
        let (sieve, prefixes) = survey(serving.instance.fresh(), &site)?;
        let (live, room, next_reading) = self.read_live(&prefixes)?;
        let manifest = Manifest { edition: System.random(), component, source, sieve };
        let snapshot = Snapshot { manifest, code, site, live };
        self.mirror = Some(Mirror { snapshot: snapshot.clone(), generation, prefixes, room, next_reading });
        Ok(snapshot)
    }

    /// A new snapshot, if this host has seen a reason for one since `latest`.
    pub(crate) fn newer_snapshot(&mut self, latest: &Snapshot) -> Result<Option<Snapshot>> {
        let generation = self.serving().map(|(_, generation)| generation);
        let Some(mirror) = self.mirror.as_mut().filter(|mirror| Some(mirror.generation) == generation) else {
            return self.snapshot(Some(latest)).map(Some);
        };
        if mirror.room > 0 && Instant::now() < mirror.next_reading {
            return Ok(None);
        }
        let (prefixes, has_room) = (mirror.prefixes.clone(), mirror.room > 0);
        mirror.next_reading = Instant::now() + LEAST_INTERVAL;
        if has_room && self.nodes()?.keys().all(|name| Some(name) == self.node.as_ref()) {
            return Ok(None);
        }
        let read = self.read_live(&prefixes)?;
        Ok(self.mirror.as_mut().map(|mirror| {
            (mirror.snapshot.live, mirror.room, mirror.next_reading) = read;
            mirror.snapshot.clone()
        }))
    }

    fn read_live(&mut self, prefixes: &BTreeSet<String>) -> Result<(Hashed, u64, Instant)> {
        let start = Instant::now();
        let entries: Vec<Vec<(String, Stored)>> = self.read(|transaction| {
            prefixes.iter().map(|prefix| transaction.store.scan(Map::State, prefix, transaction.now)).collect()
        })?;
        let (live, room) = Hashed::new(&entries.concat())?;
        Ok((live, room, Instant::now() + LEAST_INTERVAL.max(start.elapsed() * INTERVAL_OVER_COST)))
    }
}
