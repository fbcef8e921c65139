//! The ways in which today's component comes to serve the released store, on SQLite and on PostgreSQL.

use mcx_host::store::{self, Access, Changes, Location, Map, Stored};
use serde_json::{Value, json};

use super::field::Field;
use super::incident::{self, Incident};
use super::{COMPONENT, sha256, unpacked};
use crate::postgres::{Postgres, stored_in};
use crate::prelude::*;

#[derive(Clone, Copy, Debug)]
pub(super) enum Way {
    /// Today's `mcx plugin swap`.
    Swap,
    /// The release's, which calls nothing in the new component once it is active.
    ReleasedSwap,
    /// All that today's node does with its store when it starts.
    Restart,
}

impl Way {
    pub(super) fn upgrade(self, field: &mut Field) {
        match self {
            Self::Swap => drop(field.lab.host.swap(mcx_builtin::COMPONENT.into()).unwrap()),
            Self::ReleasedSwap => commit_as_released(field),
            Self::Restart => drop(field.lab.host.install().unwrap()),
        }
    }
}

/// Writes what the released host's swap does. These records belong to table format 1, so they cannot change.
fn commit_as_released(field: &Field) {
    let (config, hash) = (field.lab.host.config(), sha256(mcx_builtin::COMPONENT));
    let (mut store, own) = (config.store.open().unwrap(), runtime().describe(config).unwrap());
    store.begin(Access::Exclusive).unwrap();
    let stored = store.get(Map::Host, &["choice", "generation"], field.now()).unwrap();
    let [choice, generation] = [0, 1].map(|it| serde_json::from_slice::<Value>(stored[it].as_ref().unwrap()).unwrap());
    let active = json!({ "name": own.name, "version": own.version, "sha256": hash, "built_in": false, "counters": own.counters });
    let choice = json!({ "active": active, "previous": choice["active"], "formats": [1, own.writes_format] });
    let host = [
        ("choice".into(), choice.to_string().into()),
        ("generation".into(), (generation.as_u64().unwrap() + 1).to_string().into()),
        (format!("component {hash}"), mcx_builtin::COMPONENT.into()),
    ];
    let host = host.map(|(key, value)| (key, Some(Stored { value, expires: None }))).into();
    store.commit(&Changes { host, ..Changes::default() }).unwrap();
}

pub(super) fn after_each_upgrade(check: impl Fn(&mut Field, &Incident)) {
    after(&[Way::Swap, Way::ReleasedSwap, Way::Restart], check);
}

pub(super) fn after(ways: &[Way], check: impl Fn(&mut Field, &Incident)) {
    let (incident, stored, postgres) = (Incident::recorded(), unpacked("incident.db.xz"), Postgres::new());
    let mut client = ::postgres::Client::connect(&postgres.url(), ::postgres::NoTls).unwrap();
    for (number, way) in ways.iter().enumerate() {
        client.batch_execute(&format!("CREATE DATABASE postgres{number}")).unwrap();
        let (on_sqlite, url) = (incident::site().file("state.db", &stored), format!("{}{number}", postgres.url()));
        let [mut source, mut target] = [Location::Sqlite(on_sqlite.path("state.db")), Location::Postgres(url.clone())]
            .map(|it| it.open().unwrap());
        store::copy(&mut *source, &mut *target, incident.time).unwrap();
        for (store, site) in [("SQLite", on_sqlite), ("PostgreSQL", stored_in(incident::site(), &url))] {
            println!("{way:?}, on {store}");
            let mut field = Field::open(runtime(), site, incident.time);
            assert_eq!(field.lab.host.status().unwrap().active.sha256, sha256(&COMPONENT));
            way.upgrade(&mut field);
            check(&mut field, &incident);
            assert_eq!(field.lab.host.status().unwrap().active.sha256, sha256(mcx_builtin::COMPONENT));
            assert_eq!(field.lab.host.take_counts().get("traps"), None);
        }
    }
}
