//! The stores: one suite for every back end, several nodes, failures, copies, and the stores of released versions.

use std::io::Read;
use std::sync::Arc;

use mcx_host::store::{Access, Changes, Conflict, Location, Map, Memory, Store, Stored};

use crate::guests;
use crate::postgres::{Postgres, stored_in};
use crate::prelude::*;

fn write(store: &mut dyn Store, changes: &Changes) {
    store.begin(Access::Write).and_then(|()| store.commit(changes)).unwrap();
}

fn read<T>(store: &mut dyn Store, query: impl FnOnce(&mut dyn Store) -> anyhow::Result<T>) -> T {
    let value = store.begin(Access::Read).and_then(|()| query(store)).unwrap();
    store.rollback();
    value
}

fn suite(open: &(dyn Fn() -> Box<dyn Store> + Sync)) {
    let (store, other) = (&mut *open(), &mut *open());
    let long: String =
        (0..1500_u32).map(|number| format!("{:04x}", number.wrapping_mul(2_654_435_761) >> 16)).collect();
    let keys = [
        "a",
        "a ",
        "a %",
        "a '; DROP TABLE state; --",
        "a B",
        "a a",
        "a \u{e9}",
        "a \u{10ffff}",
        "a!",
        &format!("{long}1"),
        &format!("{long}2"),
    ];
    let entry =
        |key: &str, expires| (key.to_owned(), Some(Stored { value: [key.as_bytes(), &[0, 255]].concat(), expires }));
    let state =
        keys.iter().map(|key| entry(key, None)).chain([entry("b", Some(100)), entry("c", Some(u64::MAX))]).collect();
    let timers =
        [("late", 30), ("early", 10), ("never", u64::MAX)].map(|(key, due)| (key.to_owned(), Some(due))).into();
    write(store, &Changes { state, host: [entry("a host's", None)].into(), timers });

    let scan = |store: &mut dyn Store, prefix, now| {
        read(store, |it| it.scan(Map::State, prefix, now)).into_iter().map(|(key, _)| key).collect::<Vec<_>>()
    };
    assert_eq!(scan(other, "a ", 0), keys[1..8]);
    assert_eq!((scan(other, "a %", 0).len(), scan(other, &long, 0).len(), scan(other, keys[10], 0).len()), (1, 2, 1));
    assert_eq!([scan(other, "b", 99).len(), scan(other, "b", 100).len(), scan(other, "c", 1 << 60).len()], [1, 0, 1]);
    let values = read(other, |it| {
        it.prefetch(Map::State, &["b", "c", "absent"])?;
        it.prefetch(Map::Host, &["a", "a host's"])?;
        it.get(Map::State, &["b", "a", "a host's", "a"], 100)
    });
    assert_eq!(values, [None, Some(b"a\0\xff".to_vec()), None, Some(b"a\0\xff".to_vec())]);
    assert_eq!(read(other, |it| it.timers(30, 9)), [("early".to_owned(), 10), ("late".to_owned(), 30)]);

    let timers = [("early".to_owned(), None), ("late".to_owned(), Some(5)), ("never".to_owned(), Some(6))].into();
    write(
        store,
        &Changes { state: [("a".to_owned(), None), entry("c", Some(1))].into(), timers, ..Changes::default() },
    );
    assert_eq!(read(other, |it| it.timers(30, 1)), [("late".to_owned(), 5)]);
    store
        .begin(Access::LazyWrite)
        .and_then(|()| store.purge_up_to(50, 9))
        .and_then(|_| store.commit(&Changes::default()))
        .unwrap();
    assert_eq!(
        read(other, |it| it.get(Map::State, &["a", "b", "c"], 0)).iter().map(Option::is_some).collect::<Vec<_>>(),
        [false, true, false]
    );

    // What a connection has read does not outlast another's commit, its own, or its expiry.
    let has_d = |store: &mut dyn Store, now| read(store, |it| it.get(Map::State, &["d"], now))[0].is_some();
    let change = |row| Changes { state: [row].into(), ..Changes::default() };
    assert!(!has_d(store, 0) && !has_d(other, 0));
    write(store, &change(entry("d", Some(10))));
    assert_eq!([has_d(store, 9), has_d(other, 9), has_d(store, 10), has_d(other, 10)], [true, true, false, false]);
    write(other, &change(("d".to_owned(), None)));
    assert!(!has_d(store, 0) && !has_d(other, 0));
    for is_there in [true, false] {
        write(other, &change(if is_there { entry("d", None) } else { ("d".to_owned(), None) }));
        assert_eq!(store.get(Map::State, &["d"], 0).unwrap()[0].is_some(), is_there, "outside a transaction");
    }

    // More rows than one statement takes.
    let many: Vec<_> = (0..4001).map(|number| format!("many {number:04}")).collect();
    write(store, &Changes { state: many.iter().map(|key| entry(key, None)).collect(), ..Changes::default() });
    assert_eq!(scan(other, "many ", 0), many);
    let values = read(other, |it| it.get(Map::State, &many.iter().map(String::as_str).collect::<Vec<_>>(), 0));
    assert!(
        values.len() == many.len()
            && values.iter().zip(&many).all(|(it, key)| it.as_ref().unwrap().starts_with(key.as_bytes()))
    );

    scans_in_pages(other, "a ", &keys[1..8]);
    scans_in_pages(other, "many 399", &many[3990..4000]);
    // PostgreSQL indexes these by their hashes, which are in another order.
    let alike = ["1", "2", "3", "4", "5", "6", "7"].map(|end| format!("{long}{end}"));
    write(store, &Changes { state: alike.iter().map(|key| entry(key, None)).collect(), ..Changes::default() });
    scans_in_pages(other, &long[..9], &alike);
    let mut each = Vec::new();
    read(other, |it| {
        it.scan_each(Map::State, "many ", 0, &mut |key, _| {
            each.push(key.to_owned());
            Ok(())
        })
    });
    assert_eq!(each, many);

    // Each transaction adds a key that is named for how many it found. If two overlapped, one would be missing.
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                let mut store = open();
                let mut add = |access| {
                    let count =
                        store.begin(access).and_then(|()| store.scan(Map::State, "n ", 0)).map(|found| found.len());
                    let added = count.and_then(|count| {
                        store.commit(&Changes {
                            state: [entry(&format!("n {count}"), None)].into(),
                            ..Changes::default()
                        })
                    });
                    store.rollback();
                    added.map_err(|error| assert!(error.is::<Conflict>(), "{error:#}")).ok()
                };
                for _ in 0..25 {
                    if add(Access::Write).is_none() {
                        eventually("a commit", || add(Access::Exclusive));
                    }
                }
            });
        }
    });
    assert_eq!(scan(store, "n ", 0).len(), 100);
}

/// A page may start before the prefix, after any key, or beyond the last.
fn scans_in_pages(store: &mut dyn Store, prefix: &str, keys: &[impl AsRef<str>]) {
    let keys: Vec<_> = keys.iter().map(AsRef::as_ref).collect();
    let after_each = keys.iter().zip(1..).map(|(key, next)| (Some(*key), next));
    for (after, next) in [(None, 0), (Some(""), 0), (Some("\u{10ffff}"), keys.len())].into_iter().chain(after_each) {
        for limit in [0, 1, 3] {
            let page = read(store, |it| it.scan_from(Map::State, prefix, after, limit, 0));
            let expected = keys[next..].iter().take(limit);
            assert!(page.iter().map(|(key, _)| key).eq(expected), "{limit} from number {next} of {prefix:?}");
        }
    }
}

/// What has expired goes in portions, and the store says when it has none left.
fn purges_in_portions(store: &mut dyn Store) {
    let entry = |number: u64| (format!("brief {number}"), Some(Stored { value: vec![1], expires: Some(number) }));
    write(store, &Changes { state: (1..=26).map(entry).collect(), ..Changes::default() });
    let portions = [(); 3].map(|()| {
        let has_more = store.begin(Access::LazyWrite).and_then(|()| store.purge_up_to(25, 10)).unwrap();
        store.commit(&Changes::default()).unwrap();
        (has_more, read(store, |it| it.scan(Map::State, "brief ", 0)).len())
    });
    assert_eq!(portions, [(true, 16), (true, 6), (false, 1)]);
}

/// Writes that it takes before the commit are read back, and stand or fall with the transaction.
fn takes_writes_early(store: &mut dyn Store) {
    for commits in [false, true] {
        let has_row = |store: &mut dyn Store| store.get(Map::State, &["early"], 0).map(|found| found[0].is_some());
        let mut changes = Changes::default();
        changes.state.insert("early".into(), Some(Stored { value: vec![1], expires: None }));
        store.begin(Access::Exclusive).unwrap();
        assert!(!has_row(store).unwrap());
        store.write_early(Map::State, &mut changes.state).unwrap();
        assert!(changes.is_empty() && has_row(store).unwrap());
        if commits {
            store.commit(&changes).unwrap();
        }
        store.rollback();
        assert_eq!(read(store, has_row), commits);
    }
}

#[test]
fn a_site_of_more_keys_than_are_written_at_once_is_loaded_whole_and_can_shrink() {
    let binding = |number| {
        format!("[[binding]]\nuser = \"sip:u{number}@mc.example\"\nidentity = \"sip:u{number}@ims.example\"\n")
    };
    let bindings: String = (0..5500).map(binding).collect();
    let site = site().settings(&bindings);
    let keys = || {
        succeeds(&mut mcx(&site, "reload"));
        read(&mut *Location::Sqlite(site.path("state.db")).open().unwrap(), |it| it.scan(Map::State, "site ", 0)).len()
    };
    let many = keys();
    site.edit("mcx.toml", &bindings, &binding(0));
    let few = keys();
    site.edit("mcx.toml", &binding(0), "");
    let (none, each) = (keys(), 2);
    assert_eq!([many - none, few - none], [5500 * each, each]);
}

#[test]
fn the_log_of_sqlite_starts_again_under_a_writer_that_never_pauses_and_is_gone_after_the_close() {
    let site = Site::new();
    let open = || Location::Sqlite(site.path("state.db")).open().unwrap();
    // The log's header counts its restarts in these bytes (SQLite's file format, 4.1).
    let restarts = || {
        let mut header = [0; 16];
        std::fs::File::open(site.path("state.db-wal")).unwrap().read_exact(&mut header).unwrap();
        u32::from_be_bytes(header[12..].try_into().unwrap())
    };
    let value = |number: usize| vec![number as u8; 20_000];
    let (mut store, mut count) = (open(), 0);
    while count == 0 || restarts() < 5 {
        assert!(count < 20_000, "the log only grows");
        let entry = (format!("{count:05}"), Some(Stored { value: value(count), expires: None }));
        write(&mut *store, &Changes { state: [entry].into(), ..Changes::default() });
        count += 1;
    }
    drop(store);
    assert!(!site.path("state.db-wal").exists());
    let kept = read(&mut *open(), |it| it.scan(Map::State, "", 0));
    assert!(kept.into_iter().map(|(_, stored)| stored.value).eq((0..count).map(value)));
}

#[test]
fn the_suite_passes_in_memory() {
    let store = Memory::default();
    suite(&|| Box::new(store.clone()));
    purges_in_portions(&mut store.clone());
}

#[test]
fn the_suite_passes_on_sqlite() {
    let site = Site::new();
    suite(&|| Location::Sqlite(site.path("state.db")).open().unwrap());
    purges_in_portions(&mut *Location::Sqlite(site.path("state.db")).open().unwrap());
    takes_writes_early(&mut *Location::Sqlite(site.path("state.db")).open().unwrap());
    let store = rusqlite::Connection::open(site.path("state.db")).unwrap();
    assert_eq!(store.query_row("PRAGMA journal_mode", [], |row| row.get::<_, String>(0)).unwrap(), "wal");
    store.execute_batch("PRAGMA user_version = 99").unwrap();
    fails(&mut mcx(&site, "alerts"), "format is version 99");
}

#[test]
fn the_suite_passes_on_postgresql_over_tls() {
    let server = Postgres::new();
    let secure = |ca: &Site| {
        Location::Postgres(format!("{}?sslmode=verify-full&sslrootcert={}", server.url(), ca.path("ca.pem").display()))
    };
    suite(&|| secure(&server.folder).open().unwrap());
    purges_in_portions(&mut *secure(&server.folder).open().unwrap());
    let error = secure(&certificates(Site::new())).open().err().unwrap();
    assert!(format!("{error:#}").contains("certificate"), "{error:#}");
}

#[test]
fn the_suite_passes_through_a_pooler() {
    let server = Postgres::new();
    let (_pooler, url) = server.pooler();
    suite(&|| Location::Postgres(url.clone()).open().unwrap());
}

#[test]
fn nodes_share_postgresql_and_take_over_from_one_that_dies() {
    let (mut postgres, core, [alice, bob]) = (Postgres::new(), Arc::new(Core::new()), devices(Mcptt, ["alice", "bob"]));
    let node = |host| {
        Server::behind(core.clone(), host, stored_in(site(), &postgres.url()).file("next.wasm", guests::rebuilt()), "")
    };
    let mut nodes = [node(Host::Edge), node(Host::Kamailio)];
    nodes[1].affiliate([&bob]);
    nodes[0].run("plugin swap next.wasm");
    eventually("the swap to reach both", || {
        let status = json(&nodes[1].site, "status --json");
        let has_followed = |node: &&serde_json::Value| {
            node["workers"].to_string().contains(status["active"]["sha256"].as_str().unwrap())
        };
        (status["nodes"].as_object()?.values().filter(has_followed).count() == 2
            && status["active"]["built_in"] == false)
            .then_some(())
    });
    for (dying, surviving) in [(0, 1), (1, 0)] {
        core.answer_by(|_| None);
        nodes[dying].accepted(alice.alert("fire"));
        core.told(&bob, true);
        nodes[dying].process.kill();
        core.answer_by(|_| Some(200));
        nodes[surviving].settles();
        nodes[dying].crash();
        core.drain();
    }

    postgres.stop();
    for node in &nodes {
        let response = node.request(alice.cancel("fire"));
        assert_eq!((response.code(), response.header("Retry-After").is_some()), (500, true));
    }
    postgres.start();
    for node in &nodes {
        eventually("service to return", || (node.request(alice.cancel("fire")).code() == 200).then_some(()));
    }
    core.told(&bob, false);
}

#[test]
fn a_full_disk_gives_500_and_service_returns_by_itself() {
    // SAFETY: ignoring a signal installs no handler. The server inherits it, and so sees an error in its place.
    unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
    let (server, [alice, bob]) = (Server::start(Host::Edge, site()), devices(Mcptt, ["alice", "bob"]));
    let limit_files = |bytes| {
        let limit = libc::rlimit { rlim_cur: bytes, rlim_max: libc::RLIM_INFINITY };
        // SAFETY: the pointer is to a live value, and the process is our child.
        assert_eq!(unsafe { libc::prlimit(server.process.id(), libc::RLIMIT_FSIZE, &limit, std::ptr::null_mut()) }, 0);
    };
    server.affiliate([&bob]);
    limit_files(0);
    let response = server.request(alice.alert("fire"));
    assert_eq!((response.code(), response.header("Retry-After").is_some()), (500, true));
    limit_files(libc::RLIM_INFINITY);
    assert_eq!(server.run("alerts"), "no alert stands\n");
    assert!(core_is_silent(&server));
    server.accepted(alice.alert("fire"));
    server.core.told(&bob, true);
}

fn core_is_silent(server: &Server) -> bool {
    server.core.drain().iter().all(|arrived| arrived.method().is_none())
}

#[test]
fn a_live_site_is_backed_up_and_copied_into_postgresql_and_back() {
    let (postgres, server, [alice, bob]) =
        (Postgres::new(), Server::start(Host::Edge, site()), devices(Mcptt, ["alice", "bob"]));
    server.core.answer_by(|_| None);
    server.affiliate([&bob]);
    server.accepted(alice.alert("fire"));
    server.run("store backup copy.db");
    fails(&mut mcx(&server.site, "store backup copy.db"), "already exists");
    let restored = stored_in(site(), &format!("sqlite:{}", server.site.path("copy.db").display()));
    succeeds(&mut mcx(&restored, &format!("store copy {}", postgres.url())));
    fails(&mut mcx(&restored, &format!("store copy {}", postgres.url())), "already holds a site");
    let moved = Server::start(Host::Edge, stored_in(site(), &postgres.url()));
    moved.core.told(&bob, true);
    moved.run("store backup state.db");
    assert!(
        succeeds(&mut mcx(&site().file("state.db", std::fs::read(moved.site.path("state.db")).unwrap()), "alerts"))
            .contains("sip:alice")
    );
}
