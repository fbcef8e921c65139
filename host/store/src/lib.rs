//! Where state is kept. A store is two maps and a set of timers, with serializable transactions.

mod breaker;
mod memory;
mod outage;
mod postgres;
mod sqlite;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use mcx_system::Timeouts;

pub use memory::Memory;
pub use outage::Outage;
use sqlite::Sqlite;

/// The version of the tables, and of the host's own values.
pub const FORMAT: u32 = 1;
/// Starts the keys in [`Map::State`] that hold the settings and the documents.
pub const SITE_PREFIX: &str = "site ";
/// Starts the host's own keys there. They lie in that map for its index of expiries; the component does not see them.
pub const OWN_PREFIX: &str = "host ";
/// Starts those of the kept responses.
pub const RESPONSE_PREFIX: &str = "host response ";
/// Starts the keys of the nodes' reports in [`Map::Host`]. They are no part of the site.
pub const NODE_PREFIX: &str = "node ";
/// Likewise, those of their notes.
pub const NOTES_PREFIX: &str = "notes ";
/// How many entries [`Store::scan_each`] holds at once.
const SCAN_PAGE: usize = 1000;

/// Where a store is.
#[derive(Clone, PartialEq)]
pub enum Location {
    /// A file.
    Sqlite(PathBuf),
    /// A connection URL, which may hold a password.
    Postgres(String),
}

impl Location {
    /// Reads `sqlite:FILE` or `postgres://…`. A relative file starts at `folder`.
    pub fn parse(text: &str, folder: &Path) -> Result<Self> {
        if text.starts_with("postgres://") || text.starts_with("postgresql://") {
            return postgres::checked_url(text, folder).map(Self::Postgres);
        }
        let file = text.strip_prefix("sqlite:").filter(|file| !file.is_empty());
        Ok(Self::Sqlite(folder.join(file.context("it must be \"sqlite:FILE\" or \"postgres://...\"")?)))
    }

    /// What an operator may not expect of it.
    pub fn caution(&self) -> Option<&'static str> {
        if let Self::Postgres(url) = self { postgres::caution(url) } else { None }
    }

    /// Connects with the default deadlines, and makes the tables if need be. A connection must not cross a fork.
    pub fn open(&self) -> Result<Box<dyn Store>> {
        self.open_within(&Timeouts::default())
    }

    /// [`Location::open`], with these deadlines.
    pub fn open_within(&self, timeouts: &Timeouts) -> Result<Box<dyn Store>> {
        let mut store = self.open_later(timeouts);
        store.begin(Access::Read).context("cannot open the store")?;
        store.rollback();
        Ok(store)
    }

    /// A store that connects when a transaction needs it, so that it can be had while the database is down.
    pub fn open_later(&self, timeouts: &Timeouts) -> Box<dyn Store> {
        Box::new(breaker::Breaker::new(self.clone(), *timeouts))
    }
}

/// Copies a whole site into a new SQLite file, which bears its name only once all of it is on disk.
pub fn back_up(source: &mut dyn Store, file: &Path, now: u64) -> Result<()> {
    Sqlite::write_whole(file, |target| copy(source, target, now))
}

/// Copies a whole site, as it is at one moment, into a store that holds none. Nodes may go on using `source`.
pub fn copy(source: &mut dyn Store, target: &mut dyn Store, now: u64) -> Result<()> {
    let site = read_all(source, now);
    source.rollback();
    let written = write_into_empty(target, &site?, now);
    target.rollback();
    written
}

fn read_all(store: &mut dyn Store, now: u64) -> Result<Changes> {
    store.begin(Access::Read)?;
    let mut all = Changes::default();
    for (map, writes) in [(Map::State, &mut all.state), (Map::Host, &mut all.host)] {
        writes.extend(store.scan(map, "", now)?.into_iter().map(|(key, stored)| (key, Some(stored))));
    }
    all.host.retain(|key, _| !key.starts_with(NODE_PREFIX) && !key.starts_with(NOTES_PREFIX));
    all.timers.extend(store.timers(u64::MAX, usize::MAX)?.into_iter().map(|(key, due)| (key, Some(due))));
    ensure!(!all.is_empty(), "the store holds no site");
    Ok(all)
}

fn write_into_empty(store: &mut dyn Store, site: &Changes, now: u64) -> Result<()> {
    store.begin(Access::Exclusive)?;
    ensure!(store.scan_from(Map::Host, "", None, 1, now)?.is_empty(), "the target already holds a site");
    store.commit(site)
}

/// One of the two maps.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Map {
    /// The component's.
    State,
    /// The host's own: components, nodes and the outbox.
    Host,
}

/// What a transaction may do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Access {
    /// Only read.
    Read,
    /// Write, and be on disk when the commit returns. It may meet a [`Conflict`].
    Write,
    /// As `Write`, but a power cut may undo it until a later commit is on disk.
    LazyWrite,
    /// As `Write`, with no other writer meanwhile.
    Exclusive,
}

/// A value, and the time from which it is as good as deleted.
#[derive(Clone, Debug, PartialEq)]
pub struct Stored {
    /// The value.
    pub value: Vec<u8>,
    /// In milliseconds since the Unix epoch.
    pub expires: Option<u64>,
}

/// Writes to one map. `None` deletes.
pub type Writes = BTreeMap<String, Option<Stored>>;

/// All that a transaction writes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Changes {
    /// To [`Map::State`].
    pub state: Writes,
    /// To [`Map::Host`].
    pub host: Writes,
    /// When each timer is due. `None` removes it.
    pub timers: BTreeMap<String, Option<u64>>,
}

impl Changes {
    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.state.is_empty() && self.host.is_empty() && self.timers.is_empty()
    }

    fn maps(&self) -> [(Map, &Writes); 2] {
        [(Map::State, &self.state), (Map::Host, &self.host)]
    }
}

/// The error of a transaction that lost to another. Running it again may succeed.
#[derive(Debug, thiserror::Error)]
#[error("the transaction conflicts with another")]
pub struct Conflict;

/// Takes one entry of a scan. An error ends the scan.
pub type EntryTaker<'a> = dyn FnMut(&str, Stored) -> Result<()> + 'a;

/// One connection. Reads skip what has expired by `now`. One outside a transaction sees the latest commit.
pub trait Store: Send {
    /// Starts a transaction.
    fn begin(&mut self, access: Access) -> Result<()>;

    /// The value of each key.
    fn get(&mut self, map: Map, keys: &[&str], now: u64) -> Result<Vec<Option<Vec<u8>>>>;

    /// These keys are about to be read. A store across a network fetches them in one round trip.
    fn prefetch(&mut self, _map: Map, _keys: &[&str]) -> Result<()> {
        Ok(())
    }

    /// The first `limit` entries whose keys begin with `prefix` and come after `after`, in the byte order of the keys.
    fn scan_from(
        &mut self,
        map: Map,
        prefix: &str,
        after: Option<&str>,
        limit: usize,
        now: u64,
    ) -> Result<Vec<(String, Stored)>>;

    /// Every entry whose key begins with `prefix`, in that order.
    fn scan(&mut self, map: Map, prefix: &str, now: u64) -> Result<Vec<(String, Stored)>> {
        self.scan_from(map, prefix, None, usize::MAX, now)
    }

    /// Passes what `scan` gives to `take`, without the memory for all of it.
    fn scan_each(&mut self, map: Map, prefix: &str, now: u64, take: &mut EntryTaker) -> Result<()> {
        let mut after = None;
        loop {
            let page = self.scan_from(map, prefix, after.as_deref(), SCAN_PAGE, now)?;
            let is_last = page.len() < SCAN_PAGE;
            for (key, stored) in page {
                take(&key, stored)?;
                after = Some(key);
            }
            if is_last {
                return Ok(());
            }
        }
    }

    /// The keys and times of the timers that are due, earliest first.
    fn timers(&mut self, now: u64, limit: usize) -> Result<Vec<(String, u64)>>;

    /// Deletes about `limit` expired entries at most, as part of the transaction. It says whether more may be left.
    fn purge_up_to(&mut self, now: u64, limit: usize) -> Result<bool>;

    /// Takes writes out of `writes` and makes them part of the transaction, if it can, to spare their memory.
    fn write_early(&mut self, _map: Map, _writes: &mut Writes) -> Result<()> {
        Ok(())
    }

    /// Writes the changes and ends the transaction. After an error, call `rollback`.
    fn commit(&mut self, changes: &Changes) -> Result<()>;

    /// Ends the transaction, if there is one, and writes nothing.
    fn rollback(&mut self);

    /// How many times it has connected again since this was last called.
    fn take_reconnections(&mut self) -> u64 {
        0
    }
}

fn require_format(found: u32) -> Result<()> {
    ensure!(found == FORMAT, "its format is version {found}, and this mcx reads version {FORMAT}");
    Ok(())
}

/// The databases' integers are signed.
fn signed(instant: u64) -> i64 {
    instant.try_into().unwrap_or(i64::MAX)
}

/// Bytes above every key that begins with `prefix`: UTF-8 has no 0xFF.
fn above(prefix: &str) -> Vec<u8> {
    [prefix.as_bytes(), &[0xFF]].concat()
}

/// The entries of a sorted map whose keys begin with `prefix`.
pub fn with_prefix<'a, V>(map: &'a BTreeMap<String, V>, prefix: &'a str) -> impl Iterator<Item = (&'a String, &'a V)> {
    use std::ops::Bound::{Included, Unbounded};
    map.range::<str, _>((Included(prefix), Unbounded)).take_while(move |(key, _)| key.starts_with(prefix))
}

impl Stored {
    /// Whether it has not expired.
    pub fn is_live(&self, now: u64) -> bool {
        self.expires.is_none_or(|expires| expires > now)
    }
}
