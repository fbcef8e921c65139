//! One transaction of the store, in which several calls of the component may stand or fall one by one.

pub(crate) mod held;
pub(crate) mod namespace;

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::store::{Access, Changes, Map, Memory, Store, Stored, Writes, with_prefix};
use held::HeldOutcomes;

pub(crate) struct Transaction {
    pub(crate) store: Box<dyn Store>,
    pub(crate) now: u64,
    /// Of the calls that have returned, and of the host.
    pub(crate) changes: Changes,
    /// Of the call in progress.
    pub(crate) call: Writes,
    /// How many records that soon expire the host has written since the last purge.
    pub(crate) short_lived: usize,
    /// Some webhook has a receiver.
    pub(crate) wants_notices: bool,
    /// None of a host that holds no outcomes back.
    pub(crate) held: Option<Box<HeldOutcomes>>,
    /// The store failed under a call. That is no fault of the component's, and it ends the whole transaction.
    pub(crate) failure: Option<anyhow::Error>,
}

impl Default for Transaction {
    fn default() -> Self {
        Self::new(Box::new(Memory::default()))
    }
}

impl Transaction {
    pub(crate) fn new(store: Box<dyn Store>) -> Self {
        Self {
            store,
            now: 0,
            changes: Changes::default(),
            call: Writes::new(),
            short_lived: 0,
            wants_notices: false,
            held: None,
            failure: None,
        }
    }

    /// Commits what `work` did, unless it fails or may only read.
    pub(crate) fn run<T>(&mut self, access: Access, now: u64, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.now = now;
        let result = self.store.begin(access).and_then(|()| work(self));
        self.end(access, result)
    }

    pub(crate) fn end<T>(&mut self, access: Access, mut result: Result<T>) -> Result<T> {
        let changes = std::mem::take(&mut self.changes);
        if let Some(failure) = self.failure.take() {
            result = Err(failure);
        }
        if access != Access::Read {
            result = result.and_then(|value| self.store.commit(&changes).map(|()| value));
        }
        if access == Access::Read || result.is_err() {
            self.store.rollback();
        }
        match (&mut self.held, &result) {
            (Some(held), Ok(_)) => held.forget_taken(self.now),
            (Some(held), Err(_)) => held.put_back(0, self.now),
            (None, _) => {}
        }
        result
    }

    /// Notes a [`Transaction::failure`], and gives the error that ends the work in progress.
    pub(crate) fn fail(&mut self, error: anyhow::Error) -> anyhow::Error {
        self.failure = Some(error);
        anyhow::anyhow!("the store failed")
    }

    pub(crate) fn get_many(&mut self, keys: &[String]) -> Result<Vec<Option<Vec<u8>>>> {
        let written = |key: &String| self.call.get(key).or_else(|| self.changes.state.get(key));
        let unwritten: Vec<_> = keys.iter().filter(|key| written(key).is_none()).map(String::as_str).collect();
        let found = if unwritten.is_empty() { Vec::new() } else { self.store.get(Map::State, &unwritten, self.now)? };
        if found.len() == keys.len() {
            return Ok(found);
        }
        let mut found = found.into_iter();
        let value = |key| match written(key) {
            Some(write) => write.as_ref().filter(|stored| stored.is_live(self.now)).map(|stored| stored.value.clone()),
            None => found.next().flatten(),
        };
        Ok(keys.iter().map(value).collect())
    }

    /// The first `limit` entries with this prefix that lie after `after`, as the transaction's writes leave them.
    pub(crate) fn scan(&mut self, prefix: &str, after: Option<&str>, limit: usize) -> Result<Vec<(String, Stored)>> {
        let writes = with_prefix(&self.changes.state, prefix).chain(with_prefix(&self.call, prefix));
        let writes: Vec<_> = writes.filter(|(key, _)| Some(key.as_str()) > after).collect();
        // Each write may be the deletion of one that is found.
        let found = self.store.scan_from(Map::State, prefix, after, limit.saturating_add(writes.len()), self.now)?;
        if writes.is_empty() {
            return Ok(found);
        }
        let mut merged: BTreeMap<_, _> = found.into_iter().collect();
        for (key, write) in writes {
            match write.as_ref().filter(|stored| stored.is_live(self.now)) {
                Some(stored) => merged.insert(key.clone(), stored.clone()),
                None => merged.remove(key),
            };
        }
        Ok(merged.into_iter().take(limit).collect())
    }

    /// One of the host's own values, as committed.
    pub(crate) fn host_bytes(&mut self, key: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.store.get(Map::Host, &[key], self.now)?.pop().flatten())
    }

    pub(crate) fn host_value<T: DeserializeOwned>(&mut self, key: &str) -> Result<Option<T>> {
        self.host_bytes(key)?.map(|bytes| decode(key, &bytes)).transpose()
    }

    pub(crate) fn host_values<T: DeserializeOwned>(&mut self, prefix: &str) -> Result<Vec<(String, T)>> {
        let entries = self.store.scan(Map::Host, prefix, self.now)?.into_iter();
        entries.map(|(key, stored)| decode(&key, &stored.value).map(|value| (key, value))).collect()
    }

    pub(crate) fn put_host_value(&mut self, key: &str, value: &impl Serialize, expires: Option<u64>) -> Result<()> {
        self.changes.host.insert(key.to_owned(), Some(Stored { value: serde_json::to_vec(value)?, expires }));
        Ok(())
    }
}

fn decode<T: DeserializeOwned>(key: &str, bytes: &[u8]) -> Result<T> {
    serde_json::from_slice(bytes).with_context(|| format!("the stored value of {key:?} is damaged"))
}
