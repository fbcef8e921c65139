//! A receiver whose URL has been changed still gets the events that waited for the old URL.
//!
//! Messages are stored by URL. So each receiver leaves its fingerprints in the store, by which a new URL finds the old.

use anyhow::Result;
use mcx_store::Access;
use serde::{Deserialize, Serialize};

use crate::outbox::{List, Outbox, WRITES_AT_ONCE};
use crate::receiver::Receiver;

const PREFIX: &str = "receiver ";

#[derive(Serialize, Deserialize)]
struct Record {
    #[serde(rename = "marks")]
    fingerprints: Vec<String>,
    /// The key of the receiver that this one has replaced.
    #[serde(rename = "forerunner")]
    replaced: Option<String>,
}

/// Stores the receiver's fingerprints, and gives the key of the receiver that it has replaced. `configured` has the
/// keys of all of today's receivers.
pub(crate) fn register(outbox: &mut Outbox, receiver: &Receiver, configured: &[String]) -> Result<Option<String>> {
    outbox.transact(Access::LazyWrite, |outbox| {
        let key = format!("{PREFIX}{}", receiver.key);
        let fingerprints = receiver.fingerprints();
        let replaced = match outbox.value::<Record>(&key)? {
            Some(known) if known.fingerprints == fingerprints => return Ok(known.replaced),
            Some(known) => known.replaced,
            None => take_replaced(outbox, &fingerprints, configured)?,
        };
        let record = Record { fingerprints, replaced };
        outbox.put_value(key, &record, None)?;
        Ok(record.replaced)
    })
}

fn take_replaced(outbox: &mut Outbox, fingerprints: &[String], configured: &[String]) -> Result<Option<String>> {
    for (name, record) in outbox.values::<Record>(PREFIX)? {
        let key = name[PREFIX.len()..].to_owned();
        if !configured.contains(&key) && record.fingerprints.iter().any(|it| fingerprints.contains(it)) {
            outbox.remove_value(name);
            return Ok(Some(key));
        }
    }
    Ok(None)
}

/// The messages keep their IDs, their order and their time of expiry.
pub(crate) fn move_messages(outbox: &mut Outbox, old_key: &str, new: &Receiver) -> Result<()> {
    for list in [List::Held, List::New] {
        let entries = outbox.transact(Access::Read, |outbox| outbox.entries(old_key, list))?;
        for batch in entries.chunks(WRITES_AT_ONCE) {
            outbox.transact(Access::LazyWrite, |outbox| {
                for entry in batch {
                    match entry {
                        Ok(entry) => {
                            outbox.remove(old_key, &entry.name);
                            outbox.put(&new.key, List::New, entry)?;
                        }
                        Err(damaged) => outbox.remove(old_key, damaged),
                    }
                }
                Ok(())
            })?;
        }
        if !entries.is_empty() {
            tracing::info!("webhook {new} takes over the events that waited for its old URL: {}", entries.len());
        }
    }
    Ok(())
}
