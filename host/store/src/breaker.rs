//! A store that opens when it is first needed, and after a failed wait fails at once for a moment.
//!
//! Requests pile up during that wait. Without the pause each batch of them would wait as long again.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mcx_system::Timeouts;

use crate::outage::Unavailable;
use crate::postgres::Postgres;
use crate::{Access, Changes, Location, Map, Outage, Sqlite, Store, Stored, Writes};

const PAUSE: Duration = Duration::from_millis(250);

pub(super) struct Breaker {
    location: Location,
    timeouts: Timeouts,
    store: Option<Box<dyn Store>>,
    tripped: Option<(Instant, Unavailable)>,
}

impl Breaker {
    pub(super) fn new(location: Location, timeouts: Timeouts) -> Self {
        Self { location, timeouts, store: None, tripped: None }
    }

    fn run<T>(&mut self, work: impl FnOnce(&mut dyn Store) -> Result<T>) -> Result<T> {
        let result = work(self.store.as_deref_mut().context("the store is not open")?);
        result.inspect_err(|error| self.trip(error))
    }

    fn trip(&mut self, error: &anyhow::Error) {
        // A full disk says so at once.
        if let Some(unavailable) = error.downcast_ref::<Unavailable>().filter(|it| it.outage != Outage::Full) {
            self.tripped = Some((Instant::now(), unavailable.clone()));
        }
    }

    fn open(&self) -> Result<Box<dyn Store>> {
        Ok(match &self.location {
            Location::Sqlite(path) => Box::new(Sqlite::open(path, &self.timeouts)?),
            Location::Postgres(url) => Box::new(Postgres::new(url, &self.timeouts)?),
        })
    }
}

impl Store for Breaker {
    fn begin(&mut self, access: Access) -> Result<()> {
        if let Some((_, unavailable)) = self.tripped.as_ref().filter(|(when, _)| when.elapsed() < PAUSE) {
            let spares_readers = [Outage::NoPrimary, Outage::Locked, Outage::Unconfirmed].contains(&unavailable.outage);
            if access != Access::Read || !spares_readers {
                return Err(unavailable.clone().into());
            }
        }
        if self.store.is_none() {
            self.store = Some(self.open().inspect_err(|error| self.trip(error))?);
        }
        self.run(|store| store.begin(access))
    }

    fn get(&mut self, map: Map, keys: &[&str], now: u64) -> Result<Vec<Option<Vec<u8>>>> {
        self.run(|store| store.get(map, keys, now))
    }

    fn prefetch(&mut self, map: Map, keys: &[&str]) -> Result<()> {
        self.run(|store| store.prefetch(map, keys))
    }

    fn scan_from(
        &mut self,
        map: Map,
        prefix: &str,
        after: Option<&str>,
        limit: usize,
        now: u64,
    ) -> Result<Vec<(String, Stored)>> {
        self.run(|store| store.scan_from(map, prefix, after, limit, now))
    }

    fn timers(&mut self, now: u64, limit: usize) -> Result<Vec<(String, u64)>> {
        self.run(|store| store.timers(now, limit))
    }

    fn purge_up_to(&mut self, now: u64, limit: usize) -> Result<bool> {
        self.run(|store| store.purge_up_to(now, limit))
    }

    fn write_early(&mut self, map: Map, writes: &mut Writes) -> Result<()> {
        self.run(|store| store.write_early(map, writes))
    }

    fn commit(&mut self, changes: &Changes) -> Result<()> {
        self.run(|store| store.commit(changes))
    }

    fn rollback(&mut self) {
        if let Some(store) = &mut self.store {
            store.rollback();
        }
    }

    fn take_reconnections(&mut self) -> u64 {
        self.store.as_mut().map_or(0, |store| store.take_reconnections())
    }
}
