//! The keys and values that a site defines. A large site has millions, so each takes one allocation.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::collections::BTreeSet;

use anyhow::Result;

use crate::store::{Map, SITE_PREFIX, Stored};
use crate::transaction::Transaction;

/// A transaction holds no more of them than this, where the store can take them before the commit.
const WRITTEN_AT_ONCE: usize = 10_000;

/// The number of a file, and a line.
pub(crate) type Source = (u32, u32);

struct Definition {
    key_and_value: Box<[u8]>,
    key_length: usize,
    source: Source,
}

#[derive(Default)]
pub(crate) struct Definitions(BTreeSet<Definition>);

impl Definitions {
    /// The error is the source of another value for the same key.
    pub(crate) fn add(&mut self, key: &str, value: &[u8], source: Source) -> Result<(), Source> {
        let key = [SITE_PREFIX, key].concat();
        match self.0.get(key.as_bytes()) {
            Some(earlier) if earlier.value() != value => return Err(earlier.source),
            Some(_) => {}
            None => {
                let key_and_value = [key.as_bytes(), value].concat().into();
                self.0.insert(Definition { key_and_value, key_length: key.len(), source });
            }
        }
        Ok(())
    }

    /// Makes these the stored definitions, and says whether any differs.
    pub(crate) fn write(mut self, Transaction { store, changes, now, .. }: &mut Transaction) -> Result<bool> {
        let writes = &mut changes.state;
        store.scan_each(Map::State, SITE_PREFIX, *now, &mut |key, stored| {
            match self.0.get(key.as_bytes()) {
                None => {
                    writes.insert(key.to_owned(), None);
                }
                Some(own) if own.value() == stored.value => {
                    self.0.remove(key.as_bytes());
                }
                Some(_) => {}
            }
            Ok(())
        })?;
        let differs = !(writes.is_empty() && self.0.is_empty());
        for (index, definition) in self.0.into_iter().enumerate() {
            let stored = Stored { value: definition.value().to_vec(), expires: None };
            writes.insert(str::from_utf8(definition.key())?.to_owned(), Some(stored));
            if (index + 1).is_multiple_of(WRITTEN_AT_ONCE) {
                store.write_early(Map::State, writes)?;
            }
        }
        Ok(differs)
    }
}

impl Definition {
    fn key(&self) -> &[u8] {
        &self.key_and_value[..self.key_length]
    }

    fn value(&self) -> &[u8] {
        &self.key_and_value[self.key_length..]
    }
}

impl Borrow<[u8]> for Definition {
    fn borrow(&self) -> &[u8] {
        self.key()
    }
}

impl Ord for Definition {
    fn cmp(&self, other: &Self) -> Ordering {
        self.key().cmp(other.key())
    }
}

impl PartialOrd for Definition {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Definition {
    fn eq(&self, other: &Self) -> bool {
        self.key() == other.key()
    }
}

impl Eq for Definition {}
