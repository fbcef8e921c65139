//! The shared store: PostgreSQL, with serializable transactions.
//!
//! A pooler may give each transaction another session, so no setting and no prepared statement outlasts one. Each
//! statement is therefore planned anew, and is written to leave the planner nothing to choose.

mod address;
mod cancellation;
mod cluster;
mod connection;
mod tls;
mod url;

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use anyhow::{Context, Result};
use mcx_system::{Environment, System, Timeouts};
use sha2::{Digest, Sha256};
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Row, SimpleQueryMessage};

use self::cluster::Cluster;
use self::connection::Deadline;
use crate::{Access, Changes, FORMAT, Map, Outage, Store, Stored, Writes, above, require_format, signed};

/// An index entry holds about 2,700 bytes and a key may be longer, so the indexes hold its start and its hash.
const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS mcx_format (version integer NOT NULL);
    CREATE TABLE IF NOT EXISTS mcx_state (id bytea PRIMARY KEY, key bytea NOT NULL, expires bigint, value bytea NOT NULL);
    CREATE TABLE IF NOT EXISTS mcx_host (LIKE mcx_state INCLUDING ALL);
    CREATE INDEX IF NOT EXISTS mcx_state_expires ON mcx_state (expires) WHERE expires IS NOT NULL;
    CREATE TABLE IF NOT EXISTS mcx_timers (id bytea PRIMARY KEY, key bytea NOT NULL, due bigint NOT NULL);
    CREATE INDEX IF NOT EXISTS mcx_timers_due ON mcx_timers (due);";
const INDEXED_BYTES: usize = 2000;
/// A scan of a small table would make every transaction conflict with every other.
const PLANNER: &str = "SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off;
    SET LOCAL jit = off; SET LOCAL plan_cache_mode = force_generic_plan";
/// A commit must wait for the disk and for any synchronous standby, whatever the server, the database, the role or the
/// URL sets; only a stricter setting stays. The one sign that this wait was cancelled is a warning, so that must be sent.
const DURABLE_COMMIT: &str = "SET LOCAL client_min_messages = warning;
    SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') <> 'remote_apply';
    COMMIT";
/// A random number that tells this store from one that is made anew in its place. A standby has the same. Its ID lies
/// above every key's, so no scan finds it and no copy takes it.
const READ_IDENTITY: &str = "SELECT encode(value, 'hex') FROM mcx_host WHERE id = decode('ff', 'hex')";
/// A timer has no value, so $5 is left unused.
const WRITE_TIMERS: &str =
    "INSERT INTO mcx_timers SELECT * FROM unnest($2, $3, $4) ON CONFLICT (id) DO UPDATE SET due = excluded.due";
/// So that one deadline suits every statement, even those that load a large site.
const ROWS_AT_ONCE: usize = 2000;
/// Of the keys and values that a transaction remembers having read.
const MOST_REMEMBERED_BYTES: usize = 4 << 20;

/// A connection to a database, made again when it breaks, goes silent or no longer leads to the primary.
pub(crate) struct Postgres {
    cluster: Cluster,
    /// Of the transaction in progress.
    access: Option<Access>,
    /// The latest commit was not confirmed.
    is_in_doubt: bool,
    /// Of the store that was opened.
    identity: Option<String>,
    /// What the transaction has read of each map, and how many bytes that is. Its snapshot does not change, and its own
    /// writes wait for the commit, so to ask again would only cost a round trip.
    read: [HashMap<String, Option<Stored>>; 2],
    read_bytes: usize,
}

/// The URL with its files starting at `folder`, if it is sound and they can be read.
pub(crate) fn checked_url(url: &str, folder: &Path) -> Result<String> {
    let url = url::with_files_in(url, folder);
    let tls = url::Settings::parse(&url)?.tls;
    tls.connector(tls.local_mode)?;
    Ok(url)
}

/// How the URL's `sslmode` leaves keys and positions exposed, if it does.
pub(crate) fn caution(url: &str) -> Option<&'static str> {
    let settings = url::Settings::parse(url).ok()?;
    match settings.tls.network_mode {
        tls::Mode::VerifyCa | tls::Mode::VerifyFull => None,
        tls::Mode::Require => Some("store: sslmode=require does not check who the server is; use sslmode=verify-full"),
        _ if settings.servers.iter().all(address::is_plainly_local) => None,
        _ => {
            Some("store: with this sslmode, keys and positions may cross the network in clear; use sslmode=verify-full")
        }
    }
}

fn lost() -> anyhow::Error {
    Outage::Lost.because(
        "the database has been dropped, emptied or replaced while in use; \
         stop every mcx process, restore the store if need be, and start them again",
    )
}

fn id(key: &str) -> Vec<u8> {
    let hash = if key.len() > INDEXED_BYTES { format!("{:x}", Sha256::digest(key)) } else { String::new() };
    [&key.as_bytes()[..key.len().min(INDEXED_BYTES)], hash.as_bytes()].concat()
}

/// No key that comes after this one has a lower ID.
fn least_id_after(key: &str) -> Vec<u8> {
    let key = key.as_bytes();
    if key.len() > INDEXED_BYTES { key[..INDEXED_BYTES].to_vec() } else { [key, &[0]].concat() }
}

fn table(map: Map) -> &'static str {
    ["mcx_state", "mcx_host"][map as usize]
}

fn entry(row: &Row) -> Result<(String, Stored)> {
    let expires = row.try_get::<_, Option<i64>>(2)?.map(i64::unsigned_abs);
    Ok((String::from_utf8(row.try_get(0)?)?, Stored { value: row.try_get(1)?, expires }))
}

impl Postgres {
    /// It connects at its first transaction.
    pub(crate) fn new(url: &str, timeouts: &Timeouts) -> Result<Self> {
        let cluster = Cluster::new(url, timeouts)?;
        Ok(Self { cluster, access: None, is_in_doubt: false, identity: None, read: Default::default(), read_bytes: 0 })
    }

    fn connect(&mut self, access: Access) -> Result<()> {
        self.access = None;
        let found = self.cluster.connect();
        if self.cluster.is_connected() {
            self.require_tables().inspect_err(|_| self.cluster.disconnect())?;
        }
        // A standby will do for reading.
        if access == Access::Read && self.cluster.is_connected() { Ok(()) } else { found }
    }

    fn require_tables(&mut self) -> Result<()> {
        let exists = self.query("SELECT to_regclass('mcx_format') IS NOT NULL", &[])?;
        if exists.first().map(|row| row.try_get(0)).transpose()? != Some(true) {
            if self.identity.is_some() {
                return Err(lost());
            }
            let stamp = format!("INSERT INTO mcx_format SELECT {FORMAT} WHERE NOT EXISTS (SELECT FROM mcx_format)");
            self.run(&format!("BEGIN; SELECT pg_advisory_xact_lock(hashtext('mcx')); {SCHEMA} {stamp}; COMMIT"))?;
        }
        let version = self.query("SELECT version FROM mcx_format", &[])?;
        require_format(version.first().context("mcx_format is empty")?.try_get::<_, i32>(0)?.unsigned_abs())?;
        if self.identity.is_none() && self.cluster.is_primary() && self.query(READ_IDENTITY, &[])?.is_empty() {
            // It is no reason to wait for a standby, which gets it before any later commit. A role may have no right to write.
            self.run(&format!(
                "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL synchronous_commit = local;
                 DO $$ BEGIN
                     INSERT INTO mcx_host VALUES (decode('ff', 'hex'), '', NULL, decode('{:016x}', 'hex')) ON CONFLICT DO NOTHING;
                 EXCEPTION WHEN insufficient_privilege THEN NULL;
                 END $$; COMMIT",
                System.random()
            ))?;
        }
        Ok(())
    }

    /// Begins a transaction with `sql`, if the store is still the one that was opened. Each transaction asks, since a
    /// connection outlives the tables, and behind a pooler even the database.
    fn begin_on_own_store(&mut self, sql: &str, deadline: Deadline) -> Result<()> {
        let sql = format!("{sql}; {READ_IDENTITY}");
        let answers = self.cluster.exchange(deadline, async |client| client.simple_query(&sql).await)?;
        let found = answers.iter().find_map(|answer| match answer {
            SimpleQueryMessage::Row(row) => row.get(0),
            _ => None,
        });
        match &self.identity {
            None => self.identity = found.map(str::to_owned),
            Some(opened) if found != Some(opened) => return Err(lost()),
            Some(_) => {}
        }
        Ok(())
    }

    fn statement_deadline(&self) -> Deadline {
        Deadline(self.cluster.timeouts.statement, "timeouts.statement-ms")
    }

    /// In one round trip, as an unnamed statement.
    fn query(&mut self, sql: &str, values: &[(&(dyn ToSql + Sync), Type)]) -> Result<Vec<Row>> {
        self.cluster.exchange(self.statement_deadline(), async |client| client.query_typed(sql, values).await)
    }

    fn run(&mut self, sql: &str) -> Result<()> {
        self.cluster.exchange(self.statement_deadline(), async |client| client.batch_execute(sql).await)
    }

    fn start(&mut self, access: Access) -> Result<()> {
        let Timeouts { lock, abandoned, connect, .. } = self.cluster.timeouts;
        let settings = format!(
            "{PLANNER}; SET LOCAL lock_timeout = {}; SET LOCAL idle_in_transaction_session_timeout = {}",
            lock.as_millis(),
            abandoned.as_millis()
        );
        self.access = Some(access);
        self.forget_reads();
        // LOCK takes no snapshot, so a transaction that waited for it sees all that was committed meanwhile.
        let mode = match access {
            Access::Read => {
                let sql = format!("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; {settings}");
                return self.begin_on_own_store(&sql, self.statement_deadline());
            }
            Access::Write | Access::LazyWrite => "ROW SHARE",
            Access::Exclusive => "EXCLUSIVE",
        };
        let sql = format!("BEGIN ISOLATION LEVEL SERIALIZABLE; {settings}; LOCK mcx_format IN {mode} MODE");
        // The margin lets the server say that it was the lock.
        self.begin_on_own_store(&sql, Deadline(lock + connect / 4, "timeouts.lock-ms"))
    }

    fn forget_reads(&mut self) {
        self.read = Default::default();
        self.read_bytes = 0;
    }

    /// `insert` writes the IDs, keys, times and values in $2 to $5.
    fn write_rows<V>(
        &mut self,
        table: &str,
        insert: &str,
        writes: &BTreeMap<String, Option<V>>,
        time_and_value: fn(&V) -> (Option<u64>, &[u8]),
    ) -> Result<()> {
        let mut rest = writes.iter();
        while rest.len() > 0 {
            let mut deleted = Vec::new();
            let mut columns: (Vec<_>, Vec<_>, Vec<_>, Vec<_>) = Default::default();
            for (key, write) in rest.by_ref().take(ROWS_AT_ONCE) {
                match write.as_ref().map(time_and_value) {
                    Some((time, value)) => columns.extend([(id(key), key.as_bytes(), time.map(signed), value)]),
                    None => deleted.push(id(key)),
                }
            }
            let (ids, keys, times, values) = &columns;
            let bytes = |column| (column, Type::BYTEA_ARRAY);
            let delete = format!("DELETE FROM {table} WHERE id = ANY ($1)");
            let sql = match (deleted.is_empty(), ids.is_empty()) {
                (true, _) => insert,
                (_, true) => &delete,
                _ => &format!("WITH gone AS ({delete}) {insert}"),
            };
            self.query(
                sql,
                &[
                    bytes(&deleted as &(dyn ToSql + Sync)),
                    bytes(ids),
                    bytes(keys),
                    (times, Type::INT8_ARRAY),
                    bytes(values),
                ],
            )?;
        }
        Ok(())
    }

    fn write(&mut self, map: Map, writes: &Writes) -> Result<()> {
        let sql = format!(
            "INSERT INTO {} SELECT * FROM unnest($2, $3, $4, $5)
             ON CONFLICT (id) DO UPDATE SET expires = excluded.expires, value = excluded.value",
            table(map)
        );
        self.write_rows(table(map), &sql, writes, |stored| (stored.expires, &stored.value))
    }

    fn commit_durably(&mut self) -> Result<()> {
        let deadline = Deadline(self.cluster.timeouts.commit, "timeouts.commit-ms");
        let result = self.cluster.exchange(deadline, async |client| client.batch_execute(DURABLE_COMMIT).await);
        let doubt = match (&result, self.cluster.warning()) {
            // A wait for the standby that someone cancels ends as a success, with only this warning.
            (Ok(()), Some(warning)) => Some(format!("PostgreSQL says: {warning}")),
            (Err(error), _) if !self.cluster.is_connected() => Some(Outage::cause(error)),
            _ => None,
        };
        self.is_in_doubt = doubt.is_some();
        let Some(cause) = doubt else { return result };
        Err(Outage::Unconfirmed
            .because(format!("a commit is not confirmed, as when a synchronous standby is lost: {cause}")))
    }
}

impl Store for Postgres {
    fn begin(&mut self, access: Access) -> Result<()> {
        // Until a commit is confirmed again, work would take effect here without anybody being told.
        if matches!(access, Access::Write | Access::Exclusive) && std::mem::take(&mut self.is_in_doubt) {
            let trial = self.begin(Access::Write).and_then(|()| self.commit(&Changes::default()));
            self.is_in_doubt = trial.is_err();
            trial?;
        }
        if self.cluster.is_primary() || (self.cluster.is_connected() && access == Access::Read) {
            // The connection may have died while it was idle. Behind a pooler it may now lead to a standby.
            match self.start(access) {
                Err(error) if !matches!(Outage::of(&error), Some(Outage::Locked | Outage::Lost)) => {}
                result => return result,
            }
        }
        self.connect(access)?;
        self.start(access)
    }

    fn get(&mut self, map: Map, keys: &[&str], now: u64) -> Result<Vec<Option<Vec<u8>>>> {
        let mut values = Vec::with_capacity(keys.len());
        for keys in keys.chunks(ROWS_AT_ONCE) {
            self.prefetch(map, keys)?;
            for key in keys {
                let stored = self.read[map as usize][*key].as_ref().filter(|stored| stored.is_live(now));
                values.push(stored.map(|stored| stored.value.clone()));
            }
        }
        Ok(values)
    }

    fn prefetch(&mut self, map: Map, keys: &[&str]) -> Result<()> {
        if self.access.is_none() || self.read_bytes > MOST_REMEMBERED_BYTES {
            self.forget_reads();
        }
        let keys: Vec<_> = keys.iter().filter(|key| !self.read[map as usize].contains_key(**key)).collect();
        let ids: Vec<_> = keys.iter().map(|key| id(key)).collect();
        let select = format!("SELECT key, value, expires FROM {} WHERE id =", table(map));
        let rows = match &ids[..] {
            [] => return Ok(()),
            [id] => self.query(&format!("{select} $1"), &[(id, Type::BYTEA)])?,
            _ => self.query(&format!("{select} ANY ($1)"), &[(&ids, Type::BYTEA_ARRAY)])?,
        };
        for key in keys {
            self.read_bytes += key.len();
            self.read[map as usize].insert(key.to_string(), None);
        }
        for row in &rows {
            let (key, stored) = entry(row)?;
            self.read_bytes += stored.value.len();
            self.read[map as usize].insert(key, Some(stored));
        }
        Ok(())
    }

    fn scan_from(
        &mut self,
        map: Map,
        prefix: &str,
        after: Option<&str>,
        limit: usize,
        now: u64,
    ) -> Result<Vec<(String, Stored)>> {
        let page = limit.clamp(1, ROWS_AT_ONCE);
        let sql = format!(
            "SELECT key, value, expires FROM {} WHERE id >= $1 AND id < $2 AND (expires <= $3) IS NOT TRUE
             ORDER BY id LIMIT {page}",
            table(map)
        );
        let start = &prefix[..prefix.floor_char_boundary(INDEXED_BYTES)];
        let end = above(start);
        let mut from = after.map(least_id_after).unwrap_or_default().max(start.as_bytes().to_vec());
        let mut entries = Vec::new();
        loop {
            let rows = self.query(&sql, &[(&from, Type::BYTEA), (&end, Type::BYTEA), (&signed(now), Type::INT8)])?;
            for row in &rows {
                let (key, stored) = entry(row)?;
                if key.starts_with(prefix) && Some(key.as_str()) > after {
                    entries.push((key, stored));
                }
            }
            let Some(last) = rows.get(page - 1) else { break };
            let last = str::from_utf8(last.try_get(0)?)?;
            // Long keys with one start lie in the order of their hashes, so all of them are read.
            if entries.len() >= limit && last.len() <= INDEXED_BYTES {
                break;
            }
            from = [id(last), vec![0]].concat();
        }
        entries.sort_by(|one, other| one.0.cmp(&other.0));
        entries.truncate(limit);
        Ok(entries)
    }

    fn timers(&mut self, now: u64, limit: usize) -> Result<Vec<(String, u64)>> {
        let sql = "SELECT key, due FROM mcx_timers WHERE due <= $1 ORDER BY due LIMIT $2";
        let rows = self.query(sql, &[(&signed(now), Type::INT8), (&signed(limit as u64), Type::INT8)])?;
        rows.iter()
            .map(|row| Ok((String::from_utf8(row.try_get(0)?)?, row.try_get::<_, i64>(1)?.unsigned_abs())))
            .collect()
    }

    fn purge_up_to(&mut self, now: u64, limit: usize) -> Result<bool> {
        let sql = "WITH own AS (DELETE FROM mcx_host WHERE expires <= $1)
                   DELETE FROM mcx_state WHERE id = ANY (ARRAY(SELECT id FROM mcx_state WHERE expires <= $1 LIMIT $2))
                   RETURNING true";
        self.forget_reads();
        Ok(self.query(sql, &[(&signed(now), Type::INT8), (&signed(limit as u64), Type::INT8)])?.len() == limit)
    }

    fn commit(&mut self, changes: &Changes) -> Result<()> {
        for (map, writes) in changes.maps() {
            self.write(map, writes)?;
        }
        self.write_rows("mcx_timers", WRITE_TIMERS, &changes.timers, |due| (Some(*due), &[]))?;
        if self.access == Some(Access::LazyWrite) {
            self.run("SET LOCAL synchronous_commit = off; COMMIT")?;
        } else {
            // What it read may be a commit that no standby has. Only a commit that adds a row is sure to wait for one.
            if changes.maps().into_iter().all(|(_, writes)| writes.values().all(Option::is_none)) {
                let expired = Some(Stored { value: Vec::new(), expires: Some(0) });
                self.write(Map::Host, &[(format!("flush {:016x}", System.random()), expired)].into())?;
            }
            self.commit_durably()?;
        }
        self.access = None;
        Ok(())
    }

    fn rollback(&mut self) {
        if self.access.take().is_some() && self.run("ROLLBACK").is_err() {
            self.cluster.disconnect();
        }
    }

    fn take_reconnections(&mut self) -> u64 {
        std::mem::take(&mut self.cluster.reconnections)
    }
}
