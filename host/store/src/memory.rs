//! A store in memory, for checks and tests.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;

use super::{Access, Changes, Conflict, Map, Store, Stored};

#[derive(Clone, Default)]
struct Content {
    maps: [BTreeMap<String, Stored>; 2],
    timers: BTreeMap<String, u64>,
    commits: u64,
}

/// A connection to a store that lasts as long as any clone of it. Of two transactions that overlap, the later to
/// commit conflicts.
#[derive(Clone, Default)]
pub struct Memory {
    shared: Arc<Mutex<Content>>,
    began_after: u64,
}

impl Memory {
    /// Another store, with the same content.
    #[must_use]
    pub fn duplicate(&self) -> Self {
        Self { shared: Arc::new(Mutex::new(self.content().clone())), began_after: 0 }
    }

    fn content(&self) -> MutexGuard<'_, Content> {
        self.shared.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Store for Memory {
    fn begin(&mut self, _: Access) -> Result<()> {
        let commits = self.content().commits;
        self.began_after = commits;
        Ok(())
    }

    fn get(&mut self, map: Map, keys: &[&str], now: u64) -> Result<Vec<Option<Vec<u8>>>> {
        let content = self.content();
        let live = |key: &&str| content.maps[map as usize].get(*key).filter(|stored| stored.is_live(now));
        Ok(keys.iter().map(|key| live(key).map(|stored| stored.value.clone())).collect())
    }

    fn scan_from(
        &mut self,
        map: Map,
        prefix: &str,
        after: Option<&str>,
        limit: usize,
        now: u64,
    ) -> Result<Vec<(String, Stored)>> {
        let content = self.content();
        let start = after.filter(|after| *after >= prefix).map_or(Included(prefix), Excluded);
        let rest = content.maps[map as usize].range::<str, _>((start, Unbounded));
        let live = rest.take_while(|(key, _)| key.starts_with(prefix)).filter(|(_, stored)| stored.is_live(now));
        Ok(live.take(limit).map(|(key, stored)| (key.clone(), stored.clone())).collect())
    }

    fn timers(&mut self, now: u64, limit: usize) -> Result<Vec<(String, u64)>> {
        let content = self.content();
        let mut due: Vec<_> = content.timers.iter().filter(|(_, due)| **due <= now).collect();
        due.sort_by_key(|(_, due)| **due);
        Ok(due.into_iter().take(limit).map(|(key, due)| (key.clone(), *due)).collect())
    }

    fn purge_up_to(&mut self, now: u64, limit: usize) -> Result<bool> {
        let mut content = self.content();
        let expired = content.maps.iter_mut().flat_map(|map| map.extract_if(.., |_, stored| !stored.is_live(now)));
        let deleted: Vec<_> = expired.take(limit).collect();
        Ok(deleted.len() == limit)
    }

    fn commit(&mut self, changes: &Changes) -> Result<()> {
        fn apply<V: Clone>(map: &mut BTreeMap<String, V>, writes: &BTreeMap<String, Option<V>>) {
            for (key, write) in writes {
                match write {
                    Some(value) => map.insert(key.clone(), value.clone()),
                    None => map.remove(key),
                };
            }
        }
        let mut content = self.content();
        if changes.is_empty() {
            return Ok(());
        } else if content.commits != self.began_after {
            return Err(Conflict.into());
        }
        content.commits += 1;
        for (map, writes) in changes.maps() {
            apply(&mut content.maps[map as usize], writes);
        }
        apply(&mut content.timers, &changes.timers);
        Ok(())
    }

    fn rollback(&mut self) {}
}
