//! The stored messages of each receiver, and the lease that says which node sends them.
//!
//! A message is first on the shelf "new", which the sending node reads many times a second. One that is not taken
//! soon moves to "held", which is read only when a node takes over. So a dead receiver's backlog costs no polling.
//! A receiver is named by its key.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::{Message, Progress};
use crate::store::{Map, OWN_PREFIX, Stored};
use crate::transaction::Transaction;

/// How long a message is tried, in milliseconds.
const LIFETIME: u64 = 72 * 3_600_000;
/// The store keeps it this much longer, so that a node can say that it drops it.
const GRACE: u64 = 24 * 3_600_000;
/// Few, since an alert may wait for the store meanwhile.
pub(super) const WRITES_AT_ONCE: usize = 200;

#[derive(Clone, Copy)]
pub(super) enum Shelf {
    New,
    Held,
}

/// A message in the store.
pub(super) struct Entry {
    /// The end of its key. Entries sort by it in the order of their events.
    pub(super) name: String,
    pub(super) expires: u64,
    pub(super) message: Message,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Lease {
    /// None once the holder has given it up. Its progress is still the latest.
    pub(super) holder: Option<u64>,
    pub(super) progress: Progress,
}

fn prefix(receiver: &str, shelf: Shelf) -> String {
    format!("{OWN_PREFIX}webhook {receiver} {} ", ["new", "held"][shelf as usize])
}

fn lease_key(receiver: &str) -> String {
    format!("webhook {receiver}")
}

fn pause_key(receiver: &str) -> String {
    format!("webhook {receiver} pause")
}

pub(super) fn push(transaction: &mut Transaction, receiver: &str, message: &Message) -> Result<()> {
    let (now, position) = (transaction.now, transaction.changes.state.len());
    let name = format!("{now:015} {position:010} {}", message.id);
    put(transaction, receiver, Shelf::New, &Entry { name, expires: now + LIFETIME, message: message.clone() })
}

pub(super) fn put(transaction: &mut Transaction, receiver: &str, shelf: Shelf, entry: &Entry) -> Result<()> {
    let stored = Stored { value: serde_json::to_vec(&entry.message)?, expires: Some(entry.expires + GRACE) };
    transaction.changes.state.insert(prefix(receiver, shelf) + &entry.name, Some(stored));
    Ok(())
}

/// From both shelves, since another node may have moved it.
pub(super) fn remove(transaction: &mut Transaction, receiver: &str, name: &str) {
    transaction.changes.state.extend([Shelf::New, Shelf::Held].map(|shelf| (prefix(receiver, shelf) + name, None)));
}

pub(super) fn hold(transaction: &mut Transaction, receiver: &str, entry: &Entry) -> Result<()> {
    remove(transaction, receiver, &entry.name);
    put(transaction, receiver, Shelf::Held, entry)
}

/// With the name of each that is damaged.
pub(super) fn read(transaction: &mut Transaction, receiver: &str, shelf: Shelf) -> Result<Vec<Result<Entry, String>>> {
    let prefix = prefix(receiver, shelf);
    let entry = |(key, Stored { value, expires }): (String, _)| {
        let name = key[prefix.len()..].to_owned();
        match serde_json::from_slice(&value) {
            Ok(message) => Ok(Entry { name, expires: expires.unwrap_or_default().saturating_sub(GRACE), message }),
            Err(_) => Err(name),
        }
    };
    Ok(transaction.store.scan(Map::State, &prefix, transaction.now)?.into_iter().map(entry).collect())
}

/// A damaged one counts as none.
pub(super) fn lease(transaction: &mut Transaction, receiver: &str) -> Result<Option<Lease>> {
    Ok(transaction.host_bytes(&lease_key(receiver))?.and_then(|bytes| serde_json::from_slice(&bytes).ok()))
}

pub(super) fn set_lease(transaction: &mut Transaction, receiver: &str, lease: &Lease, until: u64) -> Result<()> {
    transaction.put_host_value(&lease_key(receiver), lease, Some(until))
}

/// Until when the receiver has asked to be left alone. It outlasts the lease, so it binds the next node too.
pub(super) fn pause(transaction: &mut Transaction, receiver: &str) -> Result<u64> {
    let bytes = transaction.host_bytes(&pause_key(receiver))?;
    Ok(bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or(0))
}

pub(super) fn set_pause(transaction: &mut Transaction, receiver: &str, until: u64) -> Result<()> {
    transaction.put_host_value(&pause_key(receiver), &until, Some(until))
}
