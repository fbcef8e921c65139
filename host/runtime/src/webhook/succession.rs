//! A receiver whose URL has been changed still gets the events that waited for the old URL.
//!
//! Messages are stored by URL. So each receiver leaves its marks in the store, by which a new URL finds its forerunner.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::Receiver;
use super::outbox::{self, Shelf, WRITES_AT_ONCE};
use crate::store::Access;
use crate::transaction::Transaction;
use crate::{Environment, System};

const PREFIX: &str = "receiver ";

#[derive(Serialize, Deserialize)]
struct Record {
    /// [`Receiver::marks`].
    marks: Vec<String>,
    /// The key of the receiver that this one has replaced.
    forerunner: Option<String>,
}

/// Notes the receiver, and gives its forerunner's key. `configured` has the keys of all of today's receivers.
pub(super) fn enrol(
    transaction: &mut Transaction,
    receiver: &Receiver,
    configured: &[String],
) -> Result<Option<String>> {
    transaction.run(Access::LazyWrite, System.now(), |transaction| {
        let (own_key, marks) = (format!("{PREFIX}{}", receiver.key), receiver.marks());
        let forerunner = match transaction.host_value::<Record>(&own_key)? {
            Some(known) if known.marks == marks => return Ok(known.forerunner),
            Some(known) => known.forerunner,
            None => take_forerunner(transaction, &marks, configured)?,
        };
        let record = Record { marks, forerunner };
        transaction.put_host_value(&own_key, &record, None)?;
        Ok(record.forerunner)
    })
}

fn take_forerunner(transaction: &mut Transaction, marks: &[String], configured: &[String]) -> Result<Option<String>> {
    for (name, record) in transaction.host_values::<Record>(PREFIX)? {
        let key = name[PREFIX.len()..].to_owned();
        if !configured.contains(&key) && record.marks.iter().any(|mark| marks.contains(mark)) {
            transaction.changes.host.insert(name, None);
            return Ok(Some(key));
        }
    }
    Ok(None)
}

/// Moves the forerunner's messages to its heir. They keep their IDs, their order and their time of expiry.
pub(super) fn inherit(transaction: &mut Transaction, forerunner: &str, heir: &Receiver) -> Result<()> {
    for shelf in [Shelf::Held, Shelf::New] {
        let entries = transaction.run(Access::Read, System.now(), |it| outbox::read(it, forerunner, shelf))?;
        for some in entries.chunks(WRITES_AT_ONCE) {
            transaction.run(Access::LazyWrite, System.now(), |transaction| {
                for entry in some {
                    match entry {
                        Ok(entry) => {
                            outbox::remove(transaction, forerunner, &entry.name);
                            outbox::put(transaction, &heir.key, Shelf::New, entry)?;
                        }
                        Err(damaged) => outbox::remove(transaction, forerunner, damaged),
                    }
                }
                Ok(())
            })?;
        }
        if !entries.is_empty() {
            tracing::info!("webhook {heir} takes over the events that waited for its old URL: {}", entries.len());
        }
    }
    Ok(())
}
