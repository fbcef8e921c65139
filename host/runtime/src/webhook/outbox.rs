//! The stored messages of each receiver, and the lease that says which node sends them.
//!
//! A message is first on the shelf "new", which the sending node reads many times a second. One that is not taken
//! soon moves to "held", which is read only when a node takes over. So a dead receiver's backlog costs no polling.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::{Message, Progress, Receiver};
use crate::store::{Map, OWN_PREFIX, Stored};
use crate::transaction::Transaction;

/// How long a message is tried, in milliseconds.
const LIFETIME: u64 = 72 * 3_600_000;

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
    pub(super) holder: u64,
    pub(super) progress: Progress,
}

fn prefix(receiver: &Receiver, shelf: Shelf) -> String {
    format!("{OWN_PREFIX}webhook {} {} ", receiver.key, ["new", "held"][shelf as usize])
}

fn lease_key(receiver: &Receiver) -> String {
    format!("webhook {}", receiver.key)
}

pub(super) fn push(transaction: &mut Transaction, receiver: &Receiver, message: &Message) -> Result<()> {
    let (now, position) = (transaction.now, transaction.changes.state.len());
    let name = format!("{now:015} {position:010} {}", message.id);
    put(transaction, receiver, Shelf::New, &Entry { name, expires: now + LIFETIME, message: message.clone() })
}

fn put(transaction: &mut Transaction, receiver: &Receiver, shelf: Shelf, entry: &Entry) -> Result<()> {
    let stored = Stored { value: serde_json::to_vec(&entry.message)?, expires: Some(entry.expires) };
    transaction.changes.state.insert(prefix(receiver, shelf) + &entry.name, Some(stored));
    Ok(())
}

/// From both shelves, since another node may have moved it.
pub(super) fn remove(transaction: &mut Transaction, receiver: &Receiver, name: &str) {
    transaction.changes.state.extend([Shelf::New, Shelf::Held].map(|shelf| (prefix(receiver, shelf) + name, None)));
}

pub(super) fn hold(transaction: &mut Transaction, receiver: &Receiver, entry: &Entry) -> Result<()> {
    remove(transaction, receiver, &entry.name);
    put(transaction, receiver, Shelf::Held, entry)
}

/// With the name of each that is damaged.
pub(super) fn read(
    transaction: &mut Transaction,
    receiver: &Receiver,
    shelf: Shelf,
) -> Result<Vec<Result<Entry, String>>> {
    let prefix = prefix(receiver, shelf);
    let entry = |(key, Stored { value, expires }): (String, _)| {
        let name = key[prefix.len()..].to_owned();
        match serde_json::from_slice(&value) {
            Ok(message) => Ok(Entry { name, expires: expires.unwrap_or(u64::MAX), message }),
            Err(_) => Err(name),
        }
    };
    Ok(transaction.store.scan(Map::State, &prefix, transaction.now)?.into_iter().map(entry).collect())
}

/// A damaged one counts as none.
pub(super) fn lease(transaction: &mut Transaction, receiver: &Receiver) -> Result<Option<Lease>> {
    Ok(transaction.host_bytes(&lease_key(receiver))?.and_then(|bytes| serde_json::from_slice(&bytes).ok()))
}

pub(super) fn set_lease(transaction: &mut Transaction, receiver: &Receiver, lease: &Lease, until: u64) -> Result<()> {
    transaction.put_host_value(&lease_key(receiver), lease, Some(until))
}
