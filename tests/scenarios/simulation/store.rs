//! A store whose commits fail in every way that a real one's can.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use anyhow::{Result, bail};
use mcx_host::store::{Access, Changes, Conflict, Map, Memory, Store, Stored};

use super::faults::Fault;

/// Only components are larger.
const LARGE_BYTES: usize = 100_000;

/// What befalls the next commit that writes something.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Mishap {
    Conflict,
    /// It fails, as on a full disk or at a crash before the commit.
    Refused,
    /// It is stored, and the host never learns so.
    Unconfirmed,
    /// It is confirmed, and not stored. Only a planted fault does this.
    Forgotten,
}

/// A store's first content. The components stand apart, since copying them would be most of a run's cost.
pub(super) struct Image {
    rest: Memory,
    components: Arc<BTreeMap<String, Vec<u8>>>,
}

#[derive(Default)]
pub(super) struct Signals {
    pub(super) next: Option<Mishap>,
    /// A host has left actions for a node to collect.
    pub(super) has_outbox: bool,
}

#[derive(Clone)]
pub(super) struct Unreliable {
    inner: Memory,
    components: Arc<BTreeMap<String, Vec<u8>>>,
    signals: Arc<Mutex<Signals>>,
    fault: Option<Fault>,
}

impl Image {
    pub(super) fn of(mut rest: Memory) -> Self {
        rest.begin(Access::Exclusive).unwrap();
        let entries = rest.scan(Map::Host, "", 0).unwrap().into_iter().map(|(key, stored)| (key, stored.value));
        let components: BTreeMap<_, _> = entries.filter(|(_, value)| value.len() > LARGE_BYTES).collect();
        let host = components.keys().map(|key| (key.clone(), None)).collect();
        rest.commit(&Changes { host, ..Changes::default() }).unwrap();
        Self { rest, components: components.into() }
    }

    pub(super) fn open(&self, fault: Option<Fault>) -> Unreliable {
        Unreliable { inner: self.rest.duplicate(), components: self.components.clone(), signals: Arc::default(), fault }
    }
}

impl Unreliable {
    pub(super) fn signals(&self) -> MutexGuard<'_, Signals> {
        self.signals.lock().unwrap()
    }

    /// The component's own keys, for counting and for a report.
    pub(super) fn keys(&mut self, now: u64) -> Vec<String> {
        let keys = self.inner.scan(Map::State, "", now).unwrap().into_iter().map(|(key, _)| key);
        keys.filter(|key| !key.starts_with("site ")).collect()
    }

    fn write(&mut self, changes: &Changes) -> Result<()> {
        self.signals().has_outbox |= changes.host.values().flatten().any(|stored| stored.expires.is_some());
        match self.fault.and_then(|fault| fault.alter_commit(changes)) {
            Some(altered) => self.inner.commit(&altered),
            None => self.inner.commit(changes),
        }
    }
}

impl Store for Unreliable {
    fn begin(&mut self, access: Access) -> Result<()> {
        self.inner.begin(access)
    }

    fn get(&mut self, map: Map, keys: &[&str], now: u64) -> Result<Vec<Option<Vec<u8>>>> {
        match keys {
            [key] if map == Map::Host && self.components.contains_key(*key) => {
                Ok(vec![self.components.get(*key).cloned()])
            }
            _ => self.inner.get(map, keys, now),
        }
    }

    fn scan_from(
        &mut self,
        map: Map,
        prefix: &str,
        after: Option<&str>,
        limit: usize,
        now: u64,
    ) -> Result<Vec<(String, Stored)>> {
        self.inner.scan_from(map, prefix, after, limit, now)
    }

    fn timers(&mut self, now: u64, limit: usize) -> Result<Vec<(String, u64)>> {
        self.inner.timers(now, limit)
    }

    fn purge_up_to(&mut self, now: u64, limit: usize) -> Result<bool> {
        self.inner.purge_up_to(now, limit)
    }

    fn commit(&mut self, changes: &Changes) -> Result<()> {
        let mishap = self.signals().next.take_if(|_| !changes.is_empty());
        match mishap {
            Some(Mishap::Forgotten) => Ok(()),
            Some(Mishap::Conflict) => Err(Conflict.into()),
            Some(Mishap::Refused) => bail!("the disk is full"),
            Some(Mishap::Unconfirmed) => self.write(changes).and_then(|()| bail!("the connection is lost")),
            None => self.write(changes),
        }
    }

    fn rollback(&mut self) {
        self.inner.rollback();
    }
}
