//! The shared store: PostgreSQL, with serializable transactions.
//!
//! A pooler may give each transaction another session, so no setting outlasts one, and behind a pooler no statement does.

mod address;
mod cancellation;
mod cluster;
mod connection;
mod pooler;
mod tls;
mod url;

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Row, SimpleQueryMessage};

use self::cluster::Cluster;
use super::{Access, Changes, FORMAT, Map, Outage, Store, Stored, above, require_format, signed};
use mcx_system::Timeouts;
use mcx_system::{Environment, System};
use sha2::{Digest, Sha256};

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
/// So that one deadline suits every statement, even those that load a large site.
const ROWS_AT_ONCE: usize = 2000;

/// A connection to a database, made again when it breaks, goes silent or no longer leads to the primary.
pub struct Postgres {
    cluster: Cluster,
    /// Of the transaction in progress.
    access: Option<Access>,
    /// The latest commit was not confirmed.
    is_in_doubt: bool,
    /// Of the store that was opened.
    identity: Option<String>,
}

/// The URL with its files starting at `folder`, if it is sound and they can be read.
pub(super) fn checked_url(url: &str, folder: &Path) -> Result<String> {
    let url = url::anchored(url, folder);
    let tls = url::Settings::parse(&url)?.tls;
    tls.connector(tls.local_mode)?;
    Ok(url)
}

/// How the URL's `sslmode` leaves keys and positions exposed, if it does.
pub(super) fn caution(url: &str) -> Option<&'static str> {
    let settings = url::Settings::parse(url).ok()?;
    match settings.tls.network_mode {
        tls::Mode::VerifyCa | tls::Mode::VerifyFull => None,
        tls::Mode::Require => Some("store: sslmode=require does not check who the server is; use sslmode=verify-full"),
        _ if settings.servers.iter().all(url::Server::is_plainly_local) => None,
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

fn table(map: Map) -> &'static str {
    ["mcx_state", "mcx_host"][map as usize]
}

/// The IDs to delete; and the IDs, keys and values to write.
type Columns<'a, V> = (Vec<Vec<u8>>, Vec<Vec<u8>>, Vec<&'a [u8]>, Vec<&'a V>);

fn batches<V>(writes: &BTreeMap<String, Option<V>>) -> impl Iterator<Item = Columns<'_, V>> {
    let mut rest = writes.iter();
    std::iter::from_fn(move || {
        let batch: Vec<_> = rest.by_ref().take(ROWS_AT_ONCE).collect();
        let gone = batch.iter().filter(|(_, write)| write.is_none()).map(|(key, _)| id(key)).collect();
        let put = batch.iter().filter_map(|(key, write)| Some((id(key), key.as_bytes(), write.as_ref()?)));
        let (ids, keys, values) = put.collect();
        (!batch.is_empty()).then_some((gone, ids, keys, values))
    })
}

impl Postgres {
    /// Connects with the default deadlines, and makes the tables if need be.
    pub fn open(url: &str) -> Result<Self> {
        let mut store = Self::new(url, &Timeouts::default())?;
        store.connect(Access::Read).context("cannot open the PostgreSQL store")?;
        Ok(store)
    }

    /// It connects at its first transaction.
    pub(super) fn new(url: &str, timeouts: &Timeouts) -> Result<Self> {
        Ok(Self { cluster: Cluster::new(url, timeouts)?, access: None, is_in_doubt: false, identity: None })
    }

    fn connect(&mut self, access: Access) -> Result<()> {
        self.access = None;
        let found = self.cluster.connect();
        if self.cluster.is_connected() {
            self.require_tables().inspect_err(|_| self.cluster.disconnect())?;
        }
        found.or_else(|error| if access == Access::Read && self.cluster.is_connected() { Ok(()) } else { Err(error) })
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
    fn begin_on_own_store(&mut self, sql: &str, patience: (Duration, &str)) -> Result<()> {
        let sql = format!("{sql}; {READ_IDENTITY}");
        let answers = self.cluster.exchange(patience, async |client| client.simple_query(&sql).await)?;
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

    fn query(&mut self, sql: &str, values: &[(&(dyn ToSql + Sync), Type)]) -> Result<Vec<Row>> {
        let patience = (self.cluster.timeouts.statement, "timeouts.statement-ms");
        // A plan that is made outside a transaction lacks the planner's settings, so it must not be kept.
        let Some(known) = self.cluster.statements().filter(|_| self.access.is_some()).map(|all| all.get(sql).cloned())
        else {
            return self.cluster.exchange(patience, async |client| client.query_typed(sql, values).await);
        };
        let statement = match known {
            Some(statement) => statement,
            None => {
                let types: Vec<_> = values.iter().map(|(_, kind)| kind.clone()).collect();
                let new = self.cluster.exchange(patience, async |client| client.prepare_typed(sql, &types).await)?;
                self.cluster.statements().map(|all| all.insert(sql.to_owned(), new.clone()));
                new
            }
        };
        let values: Vec<_> = values.iter().map(|(value, _)| *value).collect();
        self.cluster.exchange(patience, async |client| client.query(&statement, &values).await)
    }

    fn run(&mut self, sql: &str) -> Result<()> {
        let patience = (self.cluster.timeouts.statement, "timeouts.statement-ms");
        self.cluster.exchange(patience, async |client| client.batch_execute(sql).await)
    }

    fn start(&mut self, access: Access) -> Result<()> {
        let Timeouts { lock, abandoned, connect, statement, .. } = self.cluster.timeouts;
        let settings = format!(
            "{PLANNER}; SET LOCAL lock_timeout = {}; SET LOCAL idle_in_transaction_session_timeout = {}",
            lock.as_millis(),
            abandoned.as_millis()
        );
        self.access = Some(access);
        // LOCK takes no snapshot, so a transaction that waited for it sees all that was committed meanwhile.
        let mode = match access {
            Access::Read => {
                let sql = format!("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; {settings}");
                return self.begin_on_own_store(&sql, (statement, "timeouts.statement-ms"));
            }
            Access::Write | Access::LazyWrite => "ROW SHARE",
            Access::Exclusive => "EXCLUSIVE",
        };
        let sql = format!("BEGIN ISOLATION LEVEL SERIALIZABLE; {settings}; LOCK mcx_format IN {mode} MODE");
        // The margin lets the server say that it was the lock.
        self.begin_on_own_store(&sql, (lock + connect / 4, "timeouts.lock-ms"))
    }

    fn write(&mut self, map: Map, writes: &super::Writes) -> Result<()> {
        for (gone, ids, keys, stored) in batches(writes) {
            let (expiries, values): (Vec<_>, Vec<_>) =
                stored.iter().map(|it| (it.expires.map(signed), &it.value[..])).unzip();
            let sql = format!(
                "WITH gone AS (DELETE FROM {0} WHERE id = ANY ($1)) INSERT INTO {0} SELECT * FROM unnest($2, $3, $4, $5)
                 ON CONFLICT (id) DO UPDATE SET expires = excluded.expires, value = excluded.value",
                table(map)
            );
            let bytes = || Type::BYTEA_ARRAY;
            self.query(
                &sql,
                &[
                    (&gone, bytes()),
                    (&ids, bytes()),
                    (&keys, bytes()),
                    (&expiries, Type::INT8_ARRAY),
                    (&values, bytes()),
                ],
            )?;
        }
        Ok(())
    }

    fn write_timers(&mut self, timers: &BTreeMap<String, Option<u64>>) -> Result<()> {
        for (gone, ids, keys, times) in batches(timers) {
            let times: Vec<_> = times.into_iter().map(|due| signed(*due)).collect();
            let sql = "WITH gone AS (DELETE FROM mcx_timers WHERE id = ANY ($1))
                       INSERT INTO mcx_timers SELECT * FROM unnest($2, $3, $4)
                       ON CONFLICT (id) DO UPDATE SET due = excluded.due";
            let bytes = || Type::BYTEA_ARRAY;
            self.query(sql, &[(&gone, bytes()), (&ids, bytes()), (&keys, bytes()), (&times, Type::INT8_ARRAY)])?;
        }
        Ok(())
    }

    fn commit_durably(&mut self) -> Result<()> {
        let patience = (self.cluster.timeouts.commit, "timeouts.commit-ms");
        let result = self.cluster.exchange(patience, async |client| client.batch_execute(DURABLE_COMMIT).await);
        let doubt = match (&result, self.cluster.warning()) {
            // A wait for the standby that someone cancels ends as a success, with only this warning.
            (Ok(()), Some(warning)) => Some(format!("PostgreSQL says: {warning}")),
            (Err(error), _) if !self.cluster.is_connected() => Some(Outage::cause(error)),
            _ => None,
        };
        self.is_in_doubt = doubt.is_some();
        let unconfirmed = |cause| format!("a commit is not confirmed, as when a synchronous standby is lost: {cause}");
        doubt.map_or(result, |cause| Err(Outage::Unconfirmed.because(unconfirmed(cause))))
    }
}

impl Store for Postgres {
    fn begin(&mut self, access: Access) -> Result<()> {
        // Until a commit is confirmed again, work would take effect here without anybody being told.
        if matches!(access, Access::Write | Access::Exclusive) && std::mem::take(&mut self.is_in_doubt) {
            let trial = self.begin(Access::Write).and_then(|()| self.commit(&Changes::default()));
            trial.inspect_err(|_| self.is_in_doubt = true)?;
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
        let sql = format!(
            "SELECT (SELECT value FROM {} WHERE id = wanted AND (expires IS NULL OR expires > $2))
             FROM unnest($1) WITH ORDINALITY AS asked (wanted, place) ORDER BY place",
            table(map)
        );
        let mut values = Vec::with_capacity(keys.len());
        for keys in keys.chunks(ROWS_AT_ONCE) {
            let ids: Vec<_> = keys.iter().map(|key| id(key)).collect();
            for row in self.query(&sql, &[(&ids, Type::BYTEA_ARRAY), (&signed(now), Type::INT8)])? {
                values.push(row.try_get(0)?);
            }
        }
        Ok(values)
    }

    fn scan(&mut self, map: Map, prefix: &str, now: u64) -> Result<Vec<(String, Stored)>> {
        let sql = format!(
            "SELECT key, value, expires FROM {} WHERE id >= $1 AND id < $2 AND (expires IS NULL OR expires > $3)
             ORDER BY id LIMIT {ROWS_AT_ONCE}",
            table(map)
        );
        let start = &prefix[..prefix.floor_char_boundary(INDEXED_BYTES)];
        let (mut next, end, mut entries) = (Some(start.as_bytes().to_vec()), above(start), Vec::new());
        while let Some(from) = next {
            let rows = self.query(&sql, &[(&from, Type::BYTEA), (&end, Type::BYTEA), (&signed(now), Type::INT8)])?;
            for row in &rows {
                let expires = row.try_get::<_, Option<i64>>(2)?.map(i64::unsigned_abs);
                entries.push((String::from_utf8(row.try_get(0)?)?, Stored { value: row.try_get(1)?, expires }));
            }
            next = entries.last().filter(|_| rows.len() == ROWS_AT_ONCE).map(|(key, _)| [id(key), vec![0]].concat());
        }
        entries.retain(|(key, _)| key.starts_with(prefix));
        entries.sort_by(|one, other| one.0.cmp(&other.0));
        Ok(entries)
    }

    fn timers(&mut self, now: u64, limit: usize) -> Result<Vec<(String, u64)>> {
        let sql = "SELECT key, due FROM mcx_timers WHERE due <= $1 ORDER BY due LIMIT $2";
        let rows = self.query(sql, &[(&signed(now), Type::INT8), (&signed(limit as u64), Type::INT8)])?;
        rows.iter()
            .map(|row| Ok((String::from_utf8(row.try_get(0)?)?, row.try_get::<_, i64>(1)?.unsigned_abs())))
            .collect()
    }

    fn purge(&mut self, now: u64) -> Result<()> {
        self.purge_up_to(now, super::PURGED_AT_ONCE).map(drop)
    }

    fn purge_up_to(&mut self, now: u64, limit: usize) -> Result<bool> {
        let sql = "WITH own AS (DELETE FROM mcx_host WHERE expires <= $1)
                   DELETE FROM mcx_state WHERE id = ANY (ARRAY(SELECT id FROM mcx_state WHERE expires <= $1 LIMIT $2))
                   RETURNING true";
        Ok(self.query(sql, &[(&signed(now), Type::INT8), (&signed(limit as u64), Type::INT8)])?.len() == limit)
    }

    fn commit(&mut self, changes: &Changes) -> Result<()> {
        changes.maps().into_iter().try_for_each(|(map, writes)| self.write(map, writes))?;
        self.write_timers(&changes.timers)?;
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
