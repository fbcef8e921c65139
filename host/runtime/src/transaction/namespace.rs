//! Keeps the component's keys apart from the definitions and the host's own records, which share their map in the store.
//!
//! Those begin with "site " and "host ". A key of the component's that begins with either word is stored with a "!"
//! after it, which leaves the order of the keys as it was.

use anyhow::Result;

use crate::store::Stored;
use crate::transaction::Transaction;

const WORD_BYTES: usize = 4;

fn has_reserved_word(key: &str) -> bool {
    key.starts_with("site") || key.starts_with("host")
}

pub(crate) fn to_stored(mut key: String) -> String {
    if has_reserved_word(&key) {
        key.insert(WORD_BYTES, '!');
    }
    key
}

/// `state.scan-from`.
pub(crate) fn scan(
    transaction: &mut Transaction,
    prefix: String,
    after: Option<String>,
    limit: usize,
) -> Result<Vec<(String, Stored)>> {
    let prefix = to_stored(prefix);
    let mut after = after.map(to_stored);
    let mut entries = Vec::new();
    loop {
        let wanted = limit - entries.len();
        let mut found = transaction.scan(&prefix, after.as_deref(), wanted)?;
        let is_last = found.len() < wanted;
        after = found.last().map(|(key, _)| key.clone());
        // Only a prefix of three letters or fewer meets keys that are not the component's.
        found.retain_mut(|(key, _)| !has_reserved_word(key) || key.remove(WORD_BYTES) == '!');
        entries.append(&mut found);
        if is_last || entries.len() == limit {
            return Ok(entries);
        }
    }
}
