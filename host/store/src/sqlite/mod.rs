//! The embedded store: SQLite in WAL mode. Any number of processes on one machine may share it.

mod checkpoints;
mod identity;

use std::cell::Cell;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use mcx_system::{Timeouts, files};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OptionalExtension, params};

use self::identity::Identity;
use crate::{Access, Changes, FORMAT, Map, Outage, Store, Stored, Writes, above, require_format, signed};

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
pub(crate) struct Sqlite {
    connection: Connection,
    lazy: bool,
    /// As errors name it.
    path: PathBuf,
    lock_timeout: Duration,
    /// None for a backup that is being written.
    identity: Option<Identity>,
}

thread_local! {
    /// How long this thread may wait for a lock, and since when it has. A busy handler gets no argument of ours.
    static LOCK_WAIT: Cell<(Duration, Option<Instant>)> = const { Cell::new((Duration::ZERO, None)) };
}

/// SQLite's own waits grow to 100 ms, which an alert would feel.
fn wait_for_lock(attempts: i32) -> bool {
    let (timeout, since) = LOCK_WAIT.get();
    let since = since.filter(|_| attempts > 0).unwrap_or_else(Instant::now);
    LOCK_WAIT.set((timeout, Some(since)));
    std::thread::sleep(Duration::from_micros(if attempts < 100 { 100 } else { 1000 }));
    since.elapsed() < timeout
}

/// Names the file, and what to do.
fn explain(error: anyhow::Error, path: &Path) -> anyhow::Error {
    let path = path.display();
    let code = error.downcast_ref().and_then(rusqlite::Error::sqlite_error_code);
    // The library's own chain says the same twice.
    let cause = if code.is_some() { error.to_string() } else { format!("{error:#}") };
    match code {
        Some(ErrorCode::DatabaseBusy) => Outage::Locked.because(format!(
            "{path}: another writer has kept it past timeouts.lock-ms; `fuser` shows who has it open"
        )),
        Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure) => {
            Outage::Full.because(format!("{path}: {cause}; free space on its disk, or check the disk"))
        }
        Some(ErrorCode::ReadOnly | ErrorCode::CannotOpen | ErrorCode::PermissionDenied) => anyhow!(
            "{path}: {cause}; let the user {} write it, its -wal and -shm files and its folder, with chown or chmod",
            files::user()
        ),
        Some(ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt) => {
            anyhow!("{path}: {cause}; correct `store`, or restore a backup")
        }
        _ => anyhow!("{path}: {cause}"),
    }
}

impl Sqlite {
    /// Opens the file, or makes it.
    pub(crate) fn open(path: &Path, timeouts: &Timeouts) -> Result<Self> {
        let mut store = Self::connect(path, path, timeouts)?;
        store.attempt(Self::switch_to_wal)?;
        Ok(store)
    }

    /// Makes a new file. Half of one must never bear its name.
    pub(crate) fn write_whole(file: &Path, fill: impl FnOnce(&mut dyn Store) -> Result<()>) -> Result<()> {
        let folder = files::folder_of(file);
        let unwritable = files::fault("write", file);
        let partial = tempfile::Builder::new().prefix(".mcx-").make_in(folder, files::create_private);
        let partial = partial.map_err(unwritable)?.into_temp_path();
        let mut store = Self::connect(&partial, file, &Timeouts::default())?;
        // With a WAL, the rows would reach the file only at the close, which keeps its failures to itself.
        store.attempt(|store| Ok(store.connection.pragma_update(None, "journal_mode", "MEMORY")?))?;
        fill(&mut store)?;
        drop(store);
        File::open(&partial).and_then(|written| written.sync_all()).map_err(unwritable)?;
        partial.persist_noclobber(file).map_err(|error| unwritable(error.error))?;
        File::open(folder).and_then(|folder| folder.sync_all()).map_err(unwritable)
    }

    fn connect(file: &Path, shown_as: &Path, timeouts: &Timeouts) -> Result<Self> {
        // It holds locations, so others may not read it. Closing a file that exists would drop our locks on it.
        match files::create_private(file) {
            Err(error) if error.kind() != std::io::ErrorKind::AlreadyExists => {
                return Err(files::fault("make", shown_as)(error));
            }
            _ => {}
        }
        let mut connection = Connection::open(file).map_err(|error| explain(error.into(), shown_as))?;
        connection.busy_handler(Some(wait_for_lock))?;
        connection.set_prepared_statement_cache_capacity(32);
        identity::remove_stale_side_files(&connection);
        let mut store =
            Self { connection, lazy: false, path: shown_as.to_owned(), lock_timeout: timeouts.lock, identity: None };
        store.attempt(|store| {
            if store.pragma("application_id")? != APPLICATION_ID {
                store.create()?;
            }
            require_format(store.pragma("user_version")?)
        })?;
        Ok(store)
    }

    fn attempt<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        LOCK_WAIT.set((self.lock_timeout, None));
        work(self).or_else(|error| {
            // Files that are replaced under SQLite give all sorts of errors.
            self.verify_identity()?;
            Err(explain(error, &self.path))
        })
    }

    fn verify_identity(&mut self) -> Result<()> {
        let Some(identity) = &mut self.identity else { return Ok(()) };
        let verdict = identity.verify(&self.connection);
        if verdict.is_err() && self.connection.is_autocommit() {
            LOCK_WAIT.set((self.lock_timeout, None));
            identity.save_log(&self.connection);
        }
        verdict
    }

    fn switch_to_wal(&mut self) -> Result<()> {
        // The switch to WAL takes its lock without calling the busy handler.
        let start = Instant::now();
        while let Err(error) = self.connection.pragma_update(None, "journal_mode", "WAL") {
            if error.sqlite_error_code() != Some(ErrorCode::DatabaseBusy) || start.elapsed() > self.lock_timeout {
                return Err(error.into());
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        // The first read opens the side files.
        self.pragma("user_version")?;
        self.identity = Some(Identity::of(&self.connection, &self.path)?);
        checkpoints::take_over(&mut self.connection)?;
        // A commit that has moved a page walks all that are cached, so a larger cache is slower.
        Ok(self.connection.execute_batch(
            "PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 67108864; PRAGMA cache_size = -4096",
        )?)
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

    fn write(&self, map: Map, writes: &Writes) -> Result<()> {
        if writes.is_empty() {
            return Ok(());
        }
        let put = sql!(map, "INSERT INTO", "VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET expires = ?2, value = ?3");
        let mut put = self.connection.prepare_cached(put)?;
        let mut delete = self.connection.prepare_cached(sql!(map, "DELETE FROM", "WHERE key = ?1"))?;
        for (key, write) in writes {
            match write {
                Some(Stored { value, expires }) => put.execute(params![key, expires.map(signed), value])?,
                None => delete.execute([key])?,
            };
        }
        Ok(())
    }

    fn run(&self, statement: &str) -> Result<()> {
        self.connection.prepare_cached(statement)?.execute([])?;
        Ok(())
    }
}

impl Drop for Sqlite {
    fn drop(&mut self) {
        // The last connection would write its log into the file, and delete side files that are now another store's.
        if self.verify_identity().is_err() {
            let _ = self.connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true);
        }
    }
}

impl Store for Sqlite {
    fn begin(&mut self, access: Access) -> Result<()> {
        self.verify_identity()?;
        self.attempt(|store| {
            if access == Access::Read {
                return store.run("BEGIN");
            }
            let lazy = access == Access::LazyWrite;
            if lazy != store.lazy {
                store.connection.pragma_update(None, "synchronous", if lazy { "NORMAL" } else { "FULL" })?;
                store.lazy = lazy;
            }
            store.run("BEGIN IMMEDIATE")
        })
    }

    fn get(&mut self, map: Map, keys: &[&str], now: u64) -> Result<Vec<Option<Vec<u8>>>> {
        self.attempt(|store| {
            let sql = sql!(map, "SELECT value FROM", "WHERE key = ?1 AND (expires IS NULL OR expires > ?2)");
            let mut statement = store.connection.prepare_cached(sql)?;
            let get = |key| Ok(statement.query_row(params![key, signed(now)], |row| row.get(0)).optional()?);
            keys.iter().map(get).collect()
        })
    }

    fn scan_from(
        &mut self,
        map: Map,
        prefix: &str,
        after: Option<&str>,
        limit: usize,
        now: u64,
    ) -> Result<Vec<(String, Stored)>> {
        self.attempt(|store| {
            let mut statement = store.connection.prepare_cached(sql!(
                map,
                "SELECT key, value, expires FROM",
                "WHERE key >= ?1 AND key < CAST(?2 AS TEXT) AND key IS NOT ?3 AND (expires IS NULL OR expires > ?4)
                 ORDER BY key"
            ))?;
            let start = after.unwrap_or_default().max(prefix);
            let rows = statement.query_map(params![start, above(prefix), after, signed(now)], |row| {
                let expires = row.get::<_, Option<i64>>(2)?.map(i64::unsigned_abs);
                Ok((row.get(0)?, Stored { value: row.get(1)?, expires }))
            })?;
            Ok(rows.take(limit).collect::<Result<_, _>>()?)
        })
    }

    fn timers(&mut self, now: u64, limit: usize) -> Result<Vec<(String, u64)>> {
        self.attempt(|store| {
            let mut statement =
                store.connection.prepare_cached("SELECT key, due FROM timers WHERE due <= ?1 ORDER BY due")?;
            let rows =
                statement.query_map([signed(now)], |row| Ok((row.get(0)?, row.get::<_, i64>(1)?.unsigned_abs())))?;
            Ok(rows.take(limit).collect::<Result<_, _>>()?)
        })
    }

    fn purge_up_to(&mut self, now: u64, limit: usize) -> Result<bool> {
        self.attempt(|store| {
            store.connection.prepare_cached("DELETE FROM host WHERE expires <= ?1")?.execute([signed(now)])?;
            let sql = "DELETE FROM state WHERE rowid IN (SELECT rowid FROM state WHERE expires <= ?1 LIMIT ?2)";
            Ok(store.connection.prepare_cached(sql)?.execute([now, limit as u64].map(signed))? == limit)
        })
    }

    fn write_early(&mut self, map: Map, writes: &mut Writes) -> Result<()> {
        self.attempt(|store| store.write(map, &std::mem::take(writes)))
    }

    fn commit(&mut self, changes: &Changes) -> Result<()> {
        self.attempt(|store| {
            for (map, writes) in changes.maps() {
                store.write(map, writes)?;
            }
            for (key, due) in &changes.timers {
                let set = "INSERT INTO timers VALUES (?1, ?2) ON CONFLICT DO UPDATE SET due = ?2";
                match due {
                    Some(due) => store.connection.prepare_cached(set)?.execute(params![key, signed(*due)])?,
                    None => store.connection.prepare_cached("DELETE FROM timers WHERE key = ?1")?.execute([key])?,
                };
            }
            store.run("COMMIT")
        })?;
        // The files may have gone since `begin`, and a 200 is about to leave.
        if self.lazy { Ok(()) } else { self.verify_identity() }
    }

    fn rollback(&mut self) {
        if !self.connection.is_autocommit() {
            let _ = self.run("ROLLBACK");
        }
    }
}
