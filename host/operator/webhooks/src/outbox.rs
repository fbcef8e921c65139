//! The stored messages of each receiver, and the lease that says which node sends them.
//!
//! A message is first in the list "new", which the sending node reads many times a second. One that is not taken
//! soon moves to "held", which is read only when a node takes over. So a dead receiver's backlog costs no polling.
//! A receiver is named by its key.

use anyhow::Result;
use mcx_store::{Access, Changes, Map, OWN_PREFIX, Store, Stored};
use mcx_system::{Environment, System};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::message::Message;

/// How long a message is tried, in milliseconds.
const LIFETIME: u64 = 72 * 3_600_000;
/// The store keeps it this much longer, so that a node can say that it drops it.
const GRACE: u64 = 24 * 3_600_000;
/// Few, since an alert may wait for the store meanwhile.
pub(crate) const WRITES_AT_ONCE: usize = 200;

#[derive(Clone, Copy)]
pub(crate) enum List {
    New,
    Held,
}

/// A message in the store.
pub(crate) struct Entry {
    /// The end of its key. Entries sort by it in the order of their events.
    pub(crate) name: String,
    pub(crate) expires: u64,
    pub(crate) message: Message,
}

/// How one receiver fares, as the node that sends to it last said.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Progress {
    /// How many messages it has yet to take.
    pub pending: usize,
    /// Why the latest attempt failed, for as long as a message that has failed is pending.
    pub failure: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Lease {
    /// None once the holder has given it up. Its progress is still the latest.
    pub(crate) holder: Option<u64>,
    pub(crate) progress: Progress,
}

fn prefix(receiver: &str, list: List) -> String {
    format!("{OWN_PREFIX}webhook {receiver} {} ", ["new", "held"][list as usize])
}

fn lease_key(receiver: &str) -> String {
    format!("webhook {receiver}")
}

fn pause_key(receiver: &str) -> String {
    format!("webhook {receiver} pause")
}

/// Adds a message for each of the receivers with these keys to the changes of its event's transaction.
pub fn enqueue(changes: &mut Changes, receivers: &[String], message: &Message, now: u64) -> Result<()> {
    for receiver in receivers {
        // The number of writes so far puts the messages of one transaction in order.
        let name = format!("{now:015} {:010} {}", changes.state.len(), message.id);
        put(changes, receiver, List::New, &Entry { name, expires: now + LIFETIME, message: message.clone() })?;
    }
    Ok(())
}

/// Of the receiver with this key. None while no node sends to it.
pub fn progress(store: &mut dyn Store, receiver: &str, now: u64) -> Result<Option<Progress>> {
    Ok(value::<Lease>(store, &lease_key(receiver), now)?.map(|lease| lease.progress))
}

fn put(changes: &mut Changes, receiver: &str, list: List, entry: &Entry) -> Result<()> {
    let stored = Stored { value: serde_json::to_vec(&entry.message)?, expires: Some(entry.expires + GRACE) };
    changes.state.insert(prefix(receiver, list) + &entry.name, Some(stored));
    Ok(())
}

/// A damaged one counts as none.
fn value<T: DeserializeOwned>(store: &mut dyn Store, key: &str, now: u64) -> Result<Option<T>> {
    let bytes = store.get(Map::Host, &[key], now)?.pop().flatten();
    Ok(bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok()))
}

/// One queue's connection to the store. Its other methods are for use inside [`Outbox::transact`].
pub(crate) struct Outbox {
    store: Box<dyn Store>,
    now: u64,
    changes: Changes,
}

impl Outbox {
    pub(crate) fn new(store: Box<dyn Store>) -> Self {
        Self { store, now: 0, changes: Changes::default() }
    }

    /// Commits what `work` wrote, unless it fails or may only read.
    pub(crate) fn transact<T>(&mut self, access: Access, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.now = System.now();
        let mut result = self.store.begin(access).and_then(|()| work(self));
        let changes = std::mem::take(&mut self.changes);
        if access != Access::Read {
            result = result.and_then(|value| self.store.commit(&changes).map(|()| value));
        }
        if access == Access::Read || result.is_err() {
            self.store.rollback();
        }
        result
    }

    pub(crate) fn put(&mut self, receiver: &str, list: List, entry: &Entry) -> Result<()> {
        put(&mut self.changes, receiver, list, entry)
    }

    /// From both lists, since another node may have moved it.
    pub(crate) fn remove(&mut self, receiver: &str, name: &str) {
        self.changes.state.extend([List::New, List::Held].map(|list| (prefix(receiver, list) + name, None)));
    }

    /// With the name of each that is damaged.
    pub(crate) fn entries(&mut self, receiver: &str, list: List) -> Result<Vec<Result<Entry, String>>> {
        let prefix = prefix(receiver, list);
        let entry = |(key, Stored { value, expires }): (String, _)| {
            let name = key[prefix.len()..].to_owned();
            match serde_json::from_slice(&value) {
                Ok(message) => Ok(Entry { name, expires: expires.unwrap_or_default().saturating_sub(GRACE), message }),
                Err(_) => Err(name),
            }
        };
        Ok(self.store.scan(Map::State, &prefix, self.now)?.into_iter().map(entry).collect())
    }

    pub(crate) fn lease_holder(&mut self, receiver: &str) -> Result<Option<u64>> {
        Ok(self.value::<Lease>(&lease_key(receiver))?.and_then(|lease| lease.holder))
    }

    pub(crate) fn set_lease(&mut self, receiver: &str, lease: &Lease, until: u64) -> Result<()> {
        self.put_value(lease_key(receiver), lease, Some(until))
    }

    /// Until when the receiver has asked for no requests. It outlasts the lease, so it binds the next node too.
    pub(crate) fn pause(&mut self, receiver: &str) -> Result<u64> {
        Ok(self.value(&pause_key(receiver))?.unwrap_or(0))
    }

    pub(crate) fn set_pause(&mut self, receiver: &str, until: u64) -> Result<()> {
        self.put_value(pause_key(receiver), &until, Some(until))
    }

    pub(crate) fn value<T: DeserializeOwned>(&mut self, key: &str) -> Result<Option<T>> {
        value(&mut *self.store, key, self.now)
    }

    /// Those in the host's map that can be read, with their keys.
    pub(crate) fn values<T: DeserializeOwned>(&mut self, prefix: &str) -> Result<Vec<(String, T)>> {
        let entries = self.store.scan(Map::Host, prefix, self.now)?.into_iter();
        Ok(entries.filter_map(|(key, stored)| Some((key, serde_json::from_slice(&stored.value).ok()?))).collect())
    }

    pub(crate) fn put_value(&mut self, key: String, value: &impl Serialize, expires: Option<u64>) -> Result<()> {
        self.changes.host.insert(key, Some(Stored { value: serde_json::to_vec(value)?, expires }));
        Ok(())
    }

    pub(crate) fn remove_value(&mut self, key: String) {
        self.changes.host.insert(key, None);
    }
}
