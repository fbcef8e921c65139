//! A released store on SQLite, and the same rows in that release's PostgreSQL tables.

use super::field::Field;
use super::file;
use crate::postgres::{Postgres, stored_in};
use crate::prelude::*;

/// So that the component is compiled once, and not for each site.
const SHARED_CACHE: &str = concat!("[plugin]\ncache = \"", env!("CARGO_TARGET_TMPDIR"), "/released\"");

pub(super) fn sqlite(site: &Site) -> rusqlite::Connection {
    rusqlite::Connection::open(site.path("state.db")).unwrap()
}

/// Moves the site's `state.db` into the server, with none of today's code.
fn moved_to(postgres: &Postgres, site: Site) -> Site {
    let source = sqlite(&site);
    let mut target = ::postgres::Client::connect(&postgres.url(), ::postgres::NoTls).unwrap();
    target.batch_execute(&std::fs::read_to_string(file("postgres-1.sql")).unwrap()).unwrap();
    let mut target = target.transaction().unwrap();
    for (table, columns) in [("state", "expires, value"), ("host", "expires, value"), ("timers", "due")] {
        let mut select = source.prepare(&format!("SELECT CAST(key AS BLOB), {columns} FROM {table}")).unwrap();
        let mut rows = select.query([]).unwrap();
        while let Some(row) = rows.next().unwrap() {
            let key: Vec<u8> = row.get(0).unwrap();
            let time: Option<i64> = row.get(1).unwrap();
            if table == "timers" {
                target.execute("INSERT INTO mcx_timers VALUES ($1, $1, $2)", &[&key, &time]).unwrap();
            } else {
                let value: Vec<u8> = row.get(2).unwrap();
                let insert = format!("INSERT INTO mcx_{table} VALUES ($1, $1, $2, $3)");
                target.execute(&insert, &[&key, &time, &value]).unwrap();
            }
        }
    }
    target.commit().unwrap();
    std::fs::remove_file(site.path("state.db")).unwrap();
    stored_in(site, &postgres.url())
}

/// `site` gives a site with a released `state.db`.
pub(super) fn on_each_store(site: impl Fn() -> Site, check: impl Fn(Site)) {
    println!("on SQLite");
    check(site().settings(SHARED_CACHE));
    println!("on PostgreSQL");
    let postgres = Postgres::new();
    check(moved_to(&postgres, site().settings(SHARED_CACHE)));
}

/// Today's node starts on each store, on a clock that stands at `time`. Nothing may trap, or be found damaged.
pub(super) fn after_restart(site: impl Fn() -> Site, time: u64, check: impl Fn(&mut Field)) {
    on_each_store(site, |site| {
        let mut field = Field::start(site, time);
        check(&mut field);
        assert!(field.lab.host.status().unwrap().active.built_in);
        let counts = field.lab.host.take_counts();
        assert!(!counts.contains_key("traps") && !counts.contains_key("records_damaged"), "{counts:?}");
    });
}
