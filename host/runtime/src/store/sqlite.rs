//! The embedded store: SQLite in WAL mode. Any number of processes on one machine may share it.

use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use rusqlite::{Connection, OptionalExtension, params};

use super::{Access, Changes, FORMAT, Map, Store, Stored, above, require_format, signed};

/// "mcx" and a zero, in the file's header.
const APPLICATION_ID: u32 = 0x6D63_7800;

const SCHEMA: &str = "
    CREATE TABLE state (key TEXT NOT NULL UNIQUE, expires INTEGER, value BLOB NOT NULL);
    CREATE INDEX state_expires ON state (expires) WHERE expires IS NOT NULL;
    CREATE TABLE host (key TEXT NOT NULL UNIQUE, expires INTEGER, value BLOB NOT NULL);
    CREATE TABLE timers (key TEXT PRIMARY KEY, due INTEGER NOT NULL) WITHOUT ROWID;
    CREATE INDEX timers_due ON timers (due);";

/// A statement for the table of a map.
macro_rules! sql {
    ($map:expr, $before:literal, $after:literal) => {
        match $map {
            Map::State => concat!($before, " state ", $after),
            Map::Host => concat!($before, " host ", $after),
        }
    };
}

/// A connection to a SQLite file.
pub struct Sqlite {
    connection: Connection,
    lazy: bool,
}

/// SQLite's own waits grow to 100 ms, which an alert would feel. This gives up after about five seconds.
fn wait_for_lock(attempts: i32) -> bool {
    std::thread::sleep(Duration::from_micros(if attempts < 100 { 100 } else { 1000 }));
    attempts < 5000
}

impl Sqlite {
    /// Opens the file, or makes it.
    pub fn open(path: &Path) -> Result<Self> {
        Self::connect(path).with_context(|| format!("cannot open the store {}", path.display()))
    }

    fn connect(path: &Path) -> Result<Self> {
        // It holds locations, so others may not read it. Closing a file that exists would drop our locks on it.
        match OpenOptions::new().write(true).create_new(true).mode(0o660).open(path) {
            Err(error) if error.kind() != std::io::ErrorKind::AlreadyExists => return Err(error.into()),
            _ => {}
        }
        let mut connection = Connection::open(path)?;
        connection.busy_handler(Some(wait_for_lock))?;
        let mut store = Self { connection, lazy: false };
        if store.pragma("application_id")? != APPLICATION_ID {
            store.create()?;
        }
        require_format(store.pragma("user_version")?)?;
        // The switch to WAL takes its lock without calling the busy handler.
        let mut attempts = 0..;
        while let Err(error) = store.connection.pragma_update(None, "journal_mode", "WAL") {
            let is_busy = error.sqlite_error_code() == Some(rusqlite::ErrorCode::DatabaseBusy);
            ensure!(is_busy && attempts.next().is_some_and(wait_for_lock), error);
        }
        store.connection.execute_batch("PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 67108864")?;
        store.connection.set_prepared_statement_cache_capacity(32);
        Ok(store)
    }

    fn pragma(&self, name: &str) -> Result<u32> {
        Ok(self.connection.pragma_query_value(None, name, |row| row.get::<_, i64>(0))? as u32)
    }

    fn create(&mut self) -> Result<()> {
        self.run("BEGIN IMMEDIATE")?;
        if self.pragma("application_id")? != APPLICATION_ID {
            let tables: i64 = self.connection.query_row("SELECT count(*) FROM sqlite_schema", [], |row| row.get(0))?;
            ensure!(tables == 0, "it is another program's database");
            let header = format!("PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT};");
            self.connection.execute_batch(&(header + SCHEMA))?;
        }
        self.run("COMMIT")
    }

    fn run(&self, statement: &str) -> Result<()> {
        self.connection.prepare_cached(statement)?.execute([])?;
        Ok(())
    }
}

impl Store for Sqlite {
    fn begin(&mut self, access: Access) -> Result<()> {
        if access == Access::Read {
            return self.run("BEGIN");
        }
        let lazy = access == Access::LazyWrite;
        if lazy != self.lazy {
            self.connection.pragma_update(None, "synchronous", if lazy { "NORMAL" } else { "FULL" })?;
            self.lazy = lazy;
        }
        self.run("BEGIN IMMEDIATE")
    }

    fn get(&mut self, map: Map, keys: &[&str], now: u64) -> Result<Vec<Option<Vec<u8>>>> {
        let sql = sql!(map, "SELECT value FROM", "WHERE key = ?1 AND (expires IS NULL OR expires > ?2)");
        let mut statement = self.connection.prepare_cached(sql)?;
        let get = |key| Ok(statement.query_row(params![key, signed(now)], |row| row.get(0)).optional()?);
        keys.iter().map(get).collect()
    }

    fn scan(&mut self, map: Map, prefix: &str, now: u64) -> Result<Vec<(String, Stored)>> {
        let mut statement = self.connection.prepare_cached(sql!(
            map,
            "SELECT key, value, expires FROM",
            "WHERE key >= ?1 AND key < CAST(?2 AS TEXT) AND (expires IS NULL OR expires > ?3) ORDER BY key"
        ))?;
        let end = above(prefix);
        let rows = statement.query_map(params![prefix, end, signed(now)], |row| {
            let expires = row.get::<_, Option<i64>>(2)?.map(i64::unsigned_abs);
            Ok((row.get(0)?, Stored { value: row.get(1)?, expires }))
        })?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    fn timers(&mut self, now: u64, limit: usize) -> Result<Vec<(String, u64)>> {
        let mut statement =
            self.connection.prepare_cached("SELECT key, due FROM timers WHERE due <= ?1 ORDER BY due")?;
        let rows = statement.query_map([signed(now)], |row| Ok((row.get(0)?, row.get::<_, i64>(1)?.unsigned_abs())))?;
        Ok(rows.take(limit).collect::<Result<_, _>>()?)
    }

    fn purge(&mut self, now: u64) -> Result<()> {
        for sql in [
            "DELETE FROM state WHERE rowid IN (SELECT rowid FROM state WHERE expires <= ?1 LIMIT 5000)",
            "DELETE FROM host WHERE expires <= ?1",
        ] {
            self.connection.prepare_cached(sql)?.execute([signed(now)])?;
        }
        Ok(())
    }

    fn commit(&mut self, changes: &Changes) -> Result<()> {
        for (map, writes) in changes.maps() {
            for (key, write) in writes {
                let put =
                    sql!(map, "INSERT INTO", "VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET expires = ?2, value = ?3");
                match write {
                    Some(Stored { value, expires }) => {
                        self.connection.prepare_cached(put)?.execute(params![key, expires.map(signed), value])?
                    }
                    None => {
                        self.connection.prepare_cached(sql!(map, "DELETE FROM", "WHERE key = ?1"))?.execute([key])?
                    }
                };
            }
        }
        for (key, due) in &changes.timers {
            let set = "INSERT INTO timers VALUES (?1, ?2) ON CONFLICT DO UPDATE SET due = ?2";
            match due {
                Some(due) => self.connection.prepare_cached(set)?.execute(params![key, signed(*due)])?,
                None => self.connection.prepare_cached("DELETE FROM timers WHERE key = ?1")?.execute([key])?,
            };
        }
        self.run("COMMIT")
    }

    fn rollback(&mut self) {
        if !self.connection.is_autocommit() {
            let _ = self.run("ROLLBACK");
        }
    }
}
