//! The shared store: PostgreSQL, with serializable transactions.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use mcx_syntax::uri::percent_decode;
use postgres::error::SqlState;
use postgres::types::ToSql;
use postgres::{Client, NoTls, Row, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{Access, Changes, Conflict, FORMAT, Map, Store, Stored, above, require_format, signed};

/// An index entry holds about 2,700 bytes and a key may be longer, so the indexes hold its start and its hash.
const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS mcx_format (version integer NOT NULL);
    CREATE TABLE IF NOT EXISTS mcx_state (id bytea PRIMARY KEY, key bytea NOT NULL, expires bigint, value bytea NOT NULL);
    CREATE TABLE IF NOT EXISTS mcx_host (LIKE mcx_state INCLUDING ALL);
    CREATE INDEX IF NOT EXISTS mcx_state_expires ON mcx_state (expires) WHERE expires IS NOT NULL;
    CREATE TABLE IF NOT EXISTS mcx_timers (id bytea PRIMARY KEY, key bytea NOT NULL, due bigint NOT NULL);
    CREATE INDEX IF NOT EXISTS mcx_timers_due ON mcx_timers (due);";
const INDEXED_BYTES: usize = 2000;

/// A node that hangs or is cut off inside a transaction must not hold up the others for long. A scan of a small
/// table would make every transaction conflict with every other.
const SESSION: &str = "
    SET idle_in_transaction_session_timeout = '5s'; SET lock_timeout = '8s'; SET statement_timeout = '60s';
    SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off; SET plan_cache_mode = force_generic_plan;";

/// While the server is down, requests fail at once and do not each wait for it.
const RECONNECT_PAUSE: Duration = Duration::from_millis(250);

/// A connection to a database, made again when it breaks.
pub struct Postgres {
    settings: postgres::Config,
    tls: Option<MakeRustlsConnect>,
    connection: Option<Connection>,
    failed: Option<(Instant, String)>,
}

struct Connection {
    client: Client,
    get: [Statement; 2],
    scan: [Statement; 2],
    write: [Statement; 2],
    timers: Statement,
    write_timers: Statement,
}

/// The settings, whether TLS is asked for, and the file of its authorities.
fn parse_url(url: &str) -> Result<(postgres::Config, bool, Option<PathBuf>)> {
    let (base, query) = url.split_once('?').unwrap_or((url, ""));
    let (mut kept, mut tls, mut ca) = (Vec::new(), false, None);
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        match pair.split_once('=') {
            Some(("sslrootcert", file)) => {
                ca = Some(percent_decode(file)).filter(|file| file != "system").map(PathBuf::from)
            }
            Some(("sslmode", "require" | "verify-ca" | "verify-full")) => tls = true,
            Some(("sslmode", "disable")) => {}
            Some(("sslmode", _)) => bail!("sslmode must be verify-full or disable"),
            _ => kept.push(pair),
        }
    }
    kept.push(if tls { "sslmode=require" } else { "sslmode=disable" });
    let mut settings: postgres::Config = format!("{base}?{}", kept.join("&")).parse().map_err(explain)?;
    if settings.get_connect_timeout().is_none() {
        settings.connect_timeout(Duration::from_secs(2));
    }
    settings.tcp_user_timeout(Duration::from_secs(5)).keepalives_idle(Duration::from_secs(2));
    settings.keepalives_interval(Duration::from_secs(1)).application_name("mcx");
    Ok((settings, tls, ca))
}

pub(super) fn check_url(url: &str) -> Result<()> {
    parse_url(url).map(drop)
}

/// The server's detail may quote a row, so only its message is kept.
fn explain(error: postgres::Error) -> anyhow::Error {
    match error.as_db_error() {
        Some(error)
            if [SqlState::T_R_SERIALIZATION_FAILURE, SqlState::T_R_DEADLOCK_DETECTED].contains(error.code()) =>
        {
            Conflict.into()
        }
        Some(error) => anyhow!("PostgreSQL says: {}", error.message()),
        None => error.into(),
    }
}

fn id(key: &str) -> Vec<u8> {
    let hash = if key.len() > INDEXED_BYTES { crate::hash::sha256(key.as_bytes()) } else { String::new() };
    [&key.as_bytes()[..key.len().min(INDEXED_BYTES)], hash.as_bytes()].concat()
}

impl Postgres {
    /// Connects, and makes the tables if need be. With TLS, the server's certificate and name are always checked.
    pub fn open(url: &str) -> Result<Self> {
        let (settings, tls, ca) = parse_url(url)?;
        let tls = tls.then(|| crate::tls::client(ca.as_deref())).transpose()?;
        let tls = tls.map(|builder| MakeRustlsConnect::new(builder.with_no_client_auth()));
        let mut store = Self { settings, tls, connection: None, failed: None };
        store.connection = Some(store.connect().context("cannot open the PostgreSQL store")?);
        Ok(store)
    }

    fn connect(&self) -> Result<Connection> {
        let client = self.tls.clone().map_or_else(|| self.settings.connect(NoTls), |tls| self.settings.connect(tls));
        let mut client = client.map_err(explain)?;
        require_format(format(&mut client).map_err(explain)?.unsigned_abs())?;
        Connection::prepare(client).map_err(explain)
    }

    fn query(
        &mut self,
        statement: impl Fn(&Connection) -> &Statement,
        values: &[&(dyn ToSql + Sync)],
    ) -> Result<Vec<Row>> {
        let connection = self.connection.as_mut().context("the connection to PostgreSQL is lost")?;
        let statement = statement(connection).clone();
        connection.client.query(&statement, values).map_err(explain)
    }

    fn run(&mut self, sql: &str) -> Result<()> {
        self.connection
            .as_mut()
            .context("the connection to PostgreSQL is lost")?
            .client
            .batch_execute(sql)
            .map_err(explain)
    }

    fn reconnect(&mut self) -> Result<()> {
        self.connection = None;
        if let Some((_, cause)) = self.failed.as_ref().filter(|(when, _)| when.elapsed() < RECONNECT_PAUSE) {
            bail!("{cause}");
        }
        let connection =
            self.connect().inspect_err(|error| self.failed = Some((Instant::now(), format!("{error:#}"))))?;
        self.connection = Some(connection);
        Ok(())
    }
}

fn format(client: &mut Client) -> Result<i32, postgres::Error> {
    if !client.query_one("SELECT to_regclass('mcx_format') IS NOT NULL", &[])?.try_get::<_, bool>(0)? {
        let stamp = format!("INSERT INTO mcx_format SELECT {FORMAT} WHERE NOT EXISTS (SELECT FROM mcx_format)");
        client.batch_execute(&format!(
            "BEGIN; SELECT pg_advisory_xact_lock(hashtext('mcx')); {SCHEMA} {stamp}; COMMIT"
        ))?;
    }
    client.query_one("SELECT version FROM mcx_format", &[])?.try_get(0)
}

impl Connection {
    fn prepare(mut client: Client) -> Result<Self, postgres::Error> {
        client.batch_execute(SESSION)?;
        // A commit must wait for the disk, whatever the server's default; a stricter setting stays.
        client.batch_execute(
            "SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'",
        )?;
        let mut both = |sql: &str| {
            Ok([client.prepare(&sql.replace("MAP", "mcx_state"))?, client.prepare(&sql.replace("MAP", "mcx_host"))?])
        };
        let get = both(
            "SELECT (SELECT value FROM MAP WHERE id = wanted AND (expires IS NULL OR expires > $2))
                        FROM unnest($1::bytea[]) WITH ORDINALITY AS asked (wanted, place) ORDER BY place",
        )?;
        let scan = both(
            "SELECT key, value, expires FROM MAP WHERE id >= $1 AND id < $2 AND (expires IS NULL OR expires > $3)",
        )?;
        let write = both(
            "WITH gone AS (DELETE FROM MAP WHERE id = ANY ($1::bytea[]))
                          INSERT INTO MAP SELECT * FROM unnest($2::bytea[], $3::bytea[], $4::bigint[], $5::bytea[])
                          ON CONFLICT (id) DO UPDATE SET expires = excluded.expires, value = excluded.value",
        )?;
        let timers = client.prepare("SELECT key, due FROM mcx_timers WHERE due <= $1 ORDER BY due LIMIT $2")?;
        let write_timers = client.prepare(
            "WITH gone AS (DELETE FROM mcx_timers WHERE id = ANY ($1::bytea[]))
             INSERT INTO mcx_timers SELECT * FROM unnest($2::bytea[], $3::bytea[], $4::bigint[])
             ON CONFLICT (id) DO UPDATE SET due = excluded.due",
        )?;
        Ok(Self { client, get, scan, write, timers, write_timers })
    }
}

/// The IDs to delete; and the IDs, keys and values to write.
type Columns<'a, V> = (Vec<Vec<u8>>, Vec<Vec<u8>>, Vec<&'a [u8]>, Vec<&'a V>);

fn columns<V>(writes: &std::collections::BTreeMap<String, Option<V>>) -> Columns<'_, V> {
    let gone = writes.iter().filter(|(_, write)| write.is_none()).map(|(key, _)| id(key)).collect();
    let put = writes.iter().filter_map(|(key, write)| Some((id(key), key.as_bytes(), write.as_ref()?)));
    let (ids, keys, values) = put.collect();
    (gone, ids, keys, values)
}

impl Store for Postgres {
    fn begin(&mut self, access: Access) -> Result<()> {
        // LOCK takes no snapshot, so a transaction that waited for it sees all that was committed meanwhile.
        let sql = match access {
            Access::Read => "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
            Access::Write => "BEGIN ISOLATION LEVEL SERIALIZABLE; LOCK mcx_format IN ROW SHARE MODE",
            Access::LazyWrite => {
                "BEGIN ISOLATION LEVEL SERIALIZABLE; SET LOCAL synchronous_commit = off; LOCK mcx_format IN ROW SHARE MODE"
            }
            Access::Exclusive => "BEGIN ISOLATION LEVEL SERIALIZABLE; LOCK mcx_format IN EXCLUSIVE MODE",
        };
        match self.run(sql) {
            Err(_) if self.connection.as_mut().is_none_or(|open| open.client.batch_execute("ROLLBACK").is_err()) => {
                self.reconnect()?;
                self.run(sql)
            }
            result => result,
        }
    }

    fn get(&mut self, map: Map, keys: &[&str], now: u64) -> Result<Vec<Option<Vec<u8>>>> {
        let ids: Vec<_> = keys.iter().map(|key| id(key)).collect();
        let rows = self.query(|open| &open.get[map as usize], &[&ids, &signed(now)])?;
        rows.iter().map(|row| Ok(row.try_get(0)?)).collect()
    }

    fn scan(&mut self, map: Map, prefix: &str, now: u64) -> Result<Vec<(String, Stored)>> {
        let start = &prefix[..prefix.floor_char_boundary(INDEXED_BYTES)];
        let mut entries = Vec::new();
        for row in self.query(|open| &open.scan[map as usize], &[&start.as_bytes(), &above(start), &signed(now)])? {
            let expires = row.try_get::<_, Option<i64>>(2)?.map(i64::unsigned_abs);
            entries.push((String::from_utf8(row.try_get(0)?)?, Stored { value: row.try_get(1)?, expires }));
        }
        entries.retain(|(key, _)| key.starts_with(prefix));
        entries.sort_by(|one, other| one.0.cmp(&other.0));
        Ok(entries)
    }

    fn timers(&mut self, now: u64, limit: usize) -> Result<Vec<(String, u64)>> {
        let rows = self.query(|open| &open.timers, &[&signed(now), &signed(limit as u64)])?;
        rows.iter()
            .map(|row| Ok((String::from_utf8(row.try_get(0)?)?, row.try_get::<_, i64>(1)?.unsigned_abs())))
            .collect()
    }

    fn purge(&mut self, now: u64) -> Result<()> {
        let now = signed(now);
        self.run(&format!(
            "DELETE FROM mcx_state WHERE id = ANY (ARRAY(SELECT id FROM mcx_state WHERE expires <= {now} LIMIT 5000));
             DELETE FROM mcx_host WHERE expires <= {now}"
        ))
    }

    fn commit(&mut self, changes: &Changes) -> Result<()> {
        for (map, writes) in changes.maps().into_iter().filter(|(_, writes)| !writes.is_empty()) {
            let (gone, ids, keys, stored) = columns(writes);
            let (expiries, values): (Vec<_>, Vec<_>) =
                stored.iter().map(|it| (it.expires.map(signed), &it.value[..])).unzip();
            self.query(|open| &open.write[map as usize], &[&gone, &ids, &keys, &expiries, &values])?;
        }
        if !changes.timers.is_empty() {
            let (gone, ids, keys, times) = columns(&changes.timers);
            let times: Vec<_> = times.into_iter().map(|due| signed(*due)).collect();
            self.query(|open| &open.write_timers, &[&gone, &ids, &keys, &times])?;
        }
        self.run("COMMIT")
    }

    fn rollback(&mut self) {
        if self.run("ROLLBACK").is_err() {
            self.connection = None;
        }
    }
}
