//! Tables in anonymous files, which one process writes and others read with no lock.
//!
//! A file has records, and an index of their offsets. Its first word counts the places of that. A record never
//! changes once it is written.

use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use anyhow::Result;

use crate::files;
use crate::store::{EntryTaker, Stored};

const WORD: u64 = 8;
const LEAST_SLOTS: u64 = 4096;

fn words<const N: usize>(file: &File, offset: u64) -> Result<[u64; N]> {
    let mut bytes = [[0; WORD as usize]; N];
    file.read_exact_at(bytes.as_flattened_mut(), offset)?;
    Ok(bytes.map(u64::from_ne_bytes))
}

/// The lengths of the key and of the value, the expiry, the key and the value.
fn encode(key: &str, stored: &Stored) -> Vec<u8> {
    let head = [key.len() as u64, stored.value.len() as u64, stored.expires.unwrap_or(u64::MAX)].map(u64::to_ne_bytes);
    [head.as_flattened(), key.as_bytes(), &stored.value].concat()
}

/// The record that a place of the index points at, unless that is empty.
fn record(file: &File, index: u64, place: u64) -> Result<Option<(String, Stored)>> {
    let [offset @ (1..)] = words(file, index + place * WORD)? else { return Ok(None) };
    let [key_length, value_length, expires] = words(file, offset)?;
    let mut key = vec![0; usize::try_from(key_length + value_length)?];
    file.read_exact_at(&mut key, offset + 3 * WORD)?;
    let value = key.split_off(usize::try_from(key_length)?);
    Ok(Some((String::from_utf8(key)?, Stored { value, expires: Some(expires) })))
}

/// Entries in the order of their keys. It never changes. Its second word says where the index is.
#[derive(Clone)]
pub(super) struct Sorted(pub(super) Arc<File>);

impl Sorted {
    /// `scan` gives the entries in order. The index goes last, since they are too many to count first.
    pub(super) fn new(scan: impl FnOnce(&mut EntryTaker) -> Result<()>) -> Result<Self> {
        let file = files::anonymous(&[0; 2 * WORD as usize])?;
        let mut writer = BufWriter::new(&file);
        let mut index = Vec::new();
        let mut end = 2 * WORD;
        scan(&mut |key, stored| {
            let record = encode(key, &stored);
            index.push(end.to_ne_bytes());
            end += record.len() as u64;
            Ok(writer.write_all(&record)?)
        })?;
        writer.write_all(index.as_flattened())?;
        writer.flush()?;
        drop(writer);
        file.write_all_at([index.len() as u64, end].map(u64::to_ne_bytes).as_flattened(), 0)?;
        Ok(Self(file.into()))
    }

    /// The entries from `start` on, for as long as `is_wanted` says.
    pub(super) fn range(&self, start: &str, is_wanted: impl Fn(&str) -> bool) -> Result<Vec<(String, Stored)>> {
        let [count, index] = words(&self.0, 0)?;
        let mut low = 0;
        let mut high = count;
        let mut found = Vec::new();
        while low < high {
            let middle = low.midpoint(high);
            if record(&self.0, index, middle)?.is_some_and(|(key, _)| key.as_str() < start) {
                low = middle + 1
            } else {
                high = middle
            }
        }
        for place in low..count {
            let Some(entry) = record(&self.0, index, place)?.filter(|(key, _)| is_wanted(key)) else { break };
            found.push(entry);
        }
        Ok(found)
    }
}

/// A hash table, which its maker goes on changing. The index follows the first word.
#[derive(Clone)]
pub(super) struct Hashed(pub(super) Arc<File>);

impl Hashed {
    /// The table, and how many more writes it takes.
    pub(super) fn new(entries: &[(String, Stored)]) -> Result<(Self, u64)> {
        let count = entries.len() as u64;
        let slots = LEAST_SLOTS.max(4 * entries.len() as u64);
        let mut index = vec![0; usize::try_from(slots)?];
        let mut records = Vec::new();
        for (key, stored) in entries {
            if let Some(free) = places(key, slots).find(|place| index[*place as usize] == 0) {
                index[free as usize] = (1 + slots) * WORD + records.len() as u64;
                records.extend(encode(key, stored));
            }
        }
        let index: Vec<_> = [slots].into_iter().chain(index).flat_map(u64::to_ne_bytes).collect();
        Ok((Self(files::anonymous(&[index, records].concat())?.into()), slots / 2 - count))
    }

    /// The key's place, and what is there.
    fn find(&self, key: &str) -> Result<(u64, Option<Stored>)> {
        let [slots] = words(&self.0, 0)?;
        for place in places(key, slots) {
            match record(&self.0, WORD, place)? {
                Some((other, _)) if other != key => {}
                found => return Ok((place, found.map(|(_, stored)| stored))),
            }
        }
        anyhow::bail!("the table is full")
    }

    pub(super) fn get(&self, key: &str) -> Result<Option<Stored>> {
        Ok(self.find(key)?.1)
    }

    /// The record is whole before the index points at it.
    pub(super) fn put(&self, key: &str, write: Option<&Stored>) -> Result<()> {
        let place = self.find(key)?.0;
        let end = self.0.metadata()?.len();
        self.0.write_all_at(&encode(key, write.unwrap_or(&Stored { value: Vec::new(), expires: Some(0) })), end)?;
        Ok(self.0.write_all_at(&end.to_ne_bytes(), (1 + place) * WORD)?)
    }
}

fn places(key: &str, slots: u64) -> impl Iterator<Item = u64> {
    let mut hasher = DefaultHasher::new();
    key.hash(&mut hasher);
    let first = hasher.finish() % slots;
    (first..slots).chain(0..first)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stored(text: &str) -> Stored {
        Stored { value: text.into(), expires: Some(u64::MAX) }
    }

    fn entries() -> Vec<(String, Stored)> {
        (0..3000).map(|number| format!("key {number:04}")).map(|key| (key.clone(), stored(&key))).collect()
    }

    #[test]
    fn a_sorted_table_gives_each_range() {
        let (entries, table) =
            (entries(), Sorted::new(|take| entries().into_iter().try_for_each(|(key, it)| take(&key, it))).unwrap());
        let scan = |prefix: &str| table.range(prefix, |key| key.starts_with(prefix)).unwrap();
        assert_eq!(
            [scan("key 000"), scan("key 29"), scan("key 3"), scan("a")],
            [&entries[..10], &entries[2900..], &[], &[]]
        );
        assert_eq!(Sorted::new(|_| Ok(())).unwrap().range("", |_| true).unwrap(), []);
    }

    #[test]
    fn a_hash_table_takes_as_many_writes_as_it_says() {
        let (table, room) = Hashed::new(&entries()).unwrap();
        for number in 2..room {
            table.put(&format!("new {number}"), Some(&stored("new"))).unwrap();
        }
        table.put("key 0001", None).unwrap();
        table.put("key 0002", Some(&stored("changed"))).unwrap();
        let live = |key: &str| table.get(key).unwrap().filter(|stored| stored.is_live(1));
        assert_eq!(
            ["key 0001", "key 0002", "new 2", "none"].map(live),
            [None, Some(stored("changed")), Some(stored("new")), None]
        );
        assert!(entries()[3..].iter().all(|(key, stored)| live(key).as_ref() == Some(stored)));
    }
}
