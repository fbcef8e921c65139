//! A store whose commits fail in every way that a real one's can.

use std::sync::{Arc, Mutex};

use anyhow::{Result, bail};
use mcx_host::store::{Access, Changes, Conflict, Map, Memory, Store, Stored};

use super::world::Fault;

/// What befalls the next commit that writes something.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mishap {
    Conflict,
    /// It fails, as on a full disk or at a crash before the commit.
    Refused,
    /// It is stored, and the host never learns so.
    Unconfirmed,
}

#[derive(Clone)]
pub(super) struct Unreliable {
    pub(super) inner: Memory,
    pub(super) next: Arc<Mutex<Option<Mishap>>>,
    pub(super) fault: Option<Fault>,
}

impl Store for Unreliable {
    fn begin(&mut self, access: Access) -> Result<()> {
        self.inner.begin(access)
    }

    fn get(&mut self, map: Map, keys: &[&str], now: u64) -> Result<Vec<Option<Vec<u8>>>> {
        self.inner.get(map, keys, now)
    }

    fn scan(&mut self, map: Map, prefix: &str, now: u64) -> Result<Vec<(String, Stored)>> {
        self.inner.scan(map, prefix, now)
    }

    fn timers(&mut self, now: u64, limit: usize) -> Result<Vec<(String, u64)>> {
        self.inner.timers(now, limit)
    }

    fn purge(&mut self, now: u64) -> Result<()> {
        self.inner.purge(now)
    }

    fn commit(&mut self, changes: &Changes) -> Result<()> {
        let mishap = self.next.lock().unwrap().take_if(|_| !changes.is_empty());
        match (mishap, self.fault) {
            // The host goes on to send, as one would that did not wait for its commit.
            (Some(Mishap::Refused), Some(Fault::SendsBeforeTheCommit))
            | (Some(Mishap::Conflict), Some(Fault::ConflictsAreIgnored)) => Ok(()),
            (Some(Mishap::Conflict), _) => Err(Conflict.into()),
            (Some(Mishap::Refused), _) => bail!("the disk is full"),
            (Some(Mishap::Unconfirmed), _) => self.inner.commit(changes).and_then(|()| bail!("the connection is lost")),
            (None, Some(Fault::TimersAreNotStored)) => self.inner.commit(&Changes {
                timers: changes.timers.keys().map(|key| (key.clone(), None)).collect(),
                ..changes.clone()
            }),
            (None, _) => self.inner.commit(changes),
        }
    }

    fn rollback(&mut self) {
        self.inner.rollback();
    }
}
