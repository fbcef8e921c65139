//! Stores that hang, go silent, fail over or start late: what a request gets, what the operator sees, and the return.

use std::process::Command;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::http::{Admin, TOKEN, call, with_interface};
use crate::postgres::{Postgres, stored_in, url_of};
use crate::prelude::*;
use crate::relay::Relay;
use crate::tokens;

under_both_hosts! {
    a_hung_database_gives_500_until_it_wakes,
    a_forgotten_connection_to_the_database_is_replaced,
    a_multi_host_url_follows_a_failover_from_a_hung_primary,
    a_lost_synchronous_standby_gives_500_and_never_200,
    a_wait_for_the_standby_that_someone_cancels_is_no_200,
    transaction_pooling_works,
    a_pooler_passes_on_the_cancellation_of_an_abandoned_commit,
    it_starts_before_the_database,
    a_lock_that_is_kept_gives_500,
    a_wait_that_nothing_can_interrupt_gives_500,
    a_hung_media_server_fails_each_call_in_time,
}

const SHORT: &str = "[timeouts]\nconnect-ms = 1000\nstatement-ms = 1500\ncommit-ms = 1500\nlock-ms = 1500";

fn watched(host: Host, site: Site) -> (Server, Admin) {
    let (site, port) = with_interface(site, "admin");
    let server = Server::start(host, site);
    let admin = Admin::of(&server, port);
    (server, admin)
}

/// Bob is affiliated.
fn on(host: Host, store: &str) -> (Server, Admin, [Device; 2]) {
    let (server, admin) = watched(host, stored_in(site().settings(SHORT), store));
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    server.comes_to_accept(|| bob.affiliate(&["fire"]));
    admin.shows("serving");
    (server, admin, [alice, bob])
}

/// Many at once, of each method and service, so that none can wait behind the others for ever.
fn refuses_all(server: &Server) {
    let requests = Service::ALL.into_iter().flat_map(|service| {
        let carol = Device::named(service, "carol");
        (0..5).flat_map(move |_| {
            [carol.alert("fire"), carol.affiliate(&["fire"]), carol.subscribe("carol"), carol.call("bob", &[])]
        })
    });
    let sent: Vec<_> = requests.map(|request| server.send(request)).collect();
    for request in sent.iter() {
        is_asked_to_retry(&server.core.response_to(request));
    }
}

fn serves_again(server: &Server, admin: &Admin, [alice, bob]: &[Device; 2]) {
    server.comes_to_accept(|| alice.alert("fire"));
    server.core.heard_from(bob, alice);
    admin.shows("serving");
}

fn a_hung_database_gives_500_until_it_wakes(host: Host) {
    let postgres = Postgres::new();
    let (server, admin, users) = on(host, &postgres.url());
    postgres.hang();
    refuses_all(&server);
    admin.shows("silent");
    server.process.says("timeouts.connect-ms");
    fails(&mut mcx(&server.site, "alerts"), "timeouts.connect-ms");
    postgres.wake();
    serves_again(&server, &admin, &users);
}

fn a_forgotten_connection_to_the_database_is_replaced(host: Host) {
    let postgres = Postgres::new();
    let relay = Relay::to(postgres.port);
    let (server, admin, users) = on(host, &url_of(&[relay.port]));
    relay.forget();
    serves_again(&server, &admin, &users);
    admin.recalls("connected to the store again", "store_reconnections");
}

fn a_multi_host_url_follows_a_failover_from_a_hung_primary(host: Host) {
    let old = Postgres::new();
    let new = old.standby();
    old.wait_for_standby();
    // Neither the first that is named nor the first that answers is the primary.
    let (server, admin, [alice, bob]) = on(host, &url_of(&[free_port(), new.port, old.port]));
    server.core.answer_by(|_| Some(480));
    server.accepted(alice.alert("fire"));
    old.hang();
    refuses_all(&server);
    admin.shows("no_primary");
    assert!(server.run("alerts").contains("not told  sip:bob"), "a standby can be read");
    server.core.answer_by(|_| Some(200));
    new.promote();
    server.comes_to_accept(|| bob.affiliate(&["fire"]));
    server.settles();
    assert!(server.run("alerts").contains("told      sip:bob"));
    admin.recalls("connected to the store again", "store_reconnections");
}

const WAITING: &str = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'";

fn a_lost_synchronous_standby_gives_500_and_never_200(host: Host) {
    let primary = Postgres::new();
    let mut standby = primary.standby();
    primary.wait_for_standby();
    let (server, admin, users) = on(host, &primary.url());
    let other = Server::behind(server.core.clone(), Host::Edge, stored_in(site().settings(SHORT), &primary.url()), "");
    standby.stop();
    // The primary has this alert once the wait for the standby is cancelled. Its retransmission finds it there.
    let alert = server.core.stamp(&server.udp(), users[0].alert("fire"));
    is_asked_to_retry(&server.request(alert.clone()));
    eventually("the primary to show it", || server.run("alerts").contains("alert by sip:alice").then_some(()));
    for node in [&server, &other].iter() {
        is_asked_to_retry(&node.request(alert.clone()));
    }
    drop(other);
    refuses_all(&server);
    admin.shows("unconfirmed");
    assert!(!server.run("alerts").contains("alert by sip:carol"), "what is refused meanwhile has no effect");
    assert!(server.core.drain().iter().all(|arrived| arrived.method().is_none()), "nothing was sent");
    // The node's own, and one of the node that was killed.
    let count = format!("SELECT count(*) <= 2 {WAITING}");
    eventually("abandoned commits to end", || (primary.sql(&count) == ["t"]).then_some(()));
    standby.start();
    serves_again(&server, &admin, &users);
}

fn a_wait_for_the_standby_that_someone_cancels_is_no_200(host: Host) {
    let primary = Postgres::new();
    let mut standby = primary.standby();
    primary.wait_for_standby();
    // With the one, no commit would wait. With the other, the server would keep its warning to itself.
    primary
        .sql("ALTER ROLE mcx SET synchronous_commit = local; ALTER DATABASE postgres SET client_min_messages = error");
    let (_pooler, pooled) = primary.pooler();
    let options = "?options=-csynchronous_commit%3Doff%20-cclient_min_messages%3Derror";
    for url in [primary.url(), primary.url() + options, pooled] {
        let patient = site().settings("[timeouts]\ncommit-ms = 3_600_000\nrequest-ms = 3_600_000");
        let server = Server::start(host, stored_in(patient, &url));
        server.comes_to_accept(|| Device::named(Mcdata, "bob").affiliate(&["fire"]));
        standby.stop();
        let alert = server.send(Device::named(Mcdata, "alice").alert("fire"));
        let is_answered = AtomicBool::new(false);
        let response = std::thread::scope(|scope| {
            scope.spawn(|| {
                eventually("the answer", || {
                    primary.sql(&format!("SELECT pg_cancel_backend(pid) {WAITING}"));
                    is_answered.load(Relaxed).then_some(())
                })
            });
            let response = server.core.response_to(&alert);
            is_answered.store(true, Relaxed);
            response
        });
        is_asked_to_retry(&response);
        standby.start();
    }
}

fn transaction_pooling_works(host: Host) {
    let postgres = Postgres::new();
    let (pooler, url) = postgres.pooler();
    let (server, admin, users) = on(host, &url);
    server.site.write("next.wasm", crate::guests::rebuilt());
    for command in ["alerts", "reload", "plugin swap next.wasm", "store backup copy.db"] {
        server.run(command);
        serves_again(&server, &admin, &users);
    }
    postgres.hang();
    refuses_all(&server);
    assert!(!pooler.output().contains("cancel request"), "PgBouncer 1.18 may exit on one that is left unfinished");
    postgres.wake();
    serves_again(&server, &admin, &users);
    // A statement whose time runs out just as the database wakes is rightly cancelled.
    eventually("each cancellation to be finished", || {
        let log = pooler.output();
        let is_finished = |line: &&str| line.contains(" S-") && line.contains("successfully sent cancel request");
        (log.lines().filter(is_finished).count() == log.matches("started sending cancel request").count()).then_some(())
    });
}

fn a_pooler_passes_on_the_cancellation_of_an_abandoned_commit(host: Host) {
    let primary = Postgres::new();
    let mut standby = primary.standby();
    primary.wait_for_standby();
    let (pooler, url) = primary.pooler();
    let (server, admin, users) = on(host, &url);
    standby.stop();
    eventually("a cancellation to reach the primary", || {
        is_asked_to_retry(&server.request(users[0].alert("fire")));
        pooler.output().contains("successfully sent cancel request").then_some(())
    });
    standby.start();
    serves_again(&server, &admin, &users);
}

fn it_starts_before_the_database(host: Host) {
    let (mut postgres, [alice, bob]) = (Postgres::new(), devices(Mcdata, ["alice", "bob"]));
    postgres.stop();
    let (site, gateway) = with_interface(stored_in(site(), &postgres.url()), "lmr");
    let (server, admin) = watched(host, site);
    refuses_all(&server);
    admin.shows("unreachable");
    assert_eq!(call(gateway, "/v1/events", TOKEN, None).0, 503);
    let options = || alice.request("OPTIONS", &[]).to("sip:127.0.0.1");
    assert_eq!(server.request(options()).code(), if host == Host::Edge { 503 } else { 200 });
    postgres.start();
    server.comes_to_accept(|| bob.affiliate(&["fire"]));
    server.accepted(options());
    serves_again(&server, &admin, &[alice, bob]);
}

fn a_lock_that_is_kept_gives_500(host: Host) {
    let postgres = Postgres::new();
    for store in ["sqlite:state.db".into(), postgres.url()] {
        let (server, admin, users) = on(host, &store);
        let holder: Box<dyn std::any::Any> = if store.starts_with("sqlite") {
            let holder = rusqlite::Connection::open(server.site.path("state.db")).unwrap();
            Box::new(holder.execute_batch("BEGIN IMMEDIATE").map(|()| holder).unwrap())
        } else {
            let mut holder = ::postgres::Client::connect(&store, ::postgres::NoTls).unwrap();
            Box::new(holder.batch_execute("BEGIN; LOCK mcx_format IN EXCLUSIVE MODE").map(|()| holder).unwrap())
        };
        refuses_all(&server);
        admin.shows("locked");
        drop(holder);
        serves_again(&server, &admin, &users);
    }
}

/// A FIFO in a file's place hangs its reader, as a disk or a file server can.
fn a_wait_that_nothing_can_interrupt_gives_500(host: Host) {
    let (server, admin) = watched(host, tokens::trusting(site()).settings("[timeouts]\nrequest-ms = 1500"));
    let users = devices(Mcptt, ["alice", "bob"]);
    let keys = server.site.read("keys.json");
    server.comes_to_accept(|| users[1].affiliate(&["fire"]));
    succeeds(Command::new("sh").args(["-c", "mkfifo pipe && ln -f pipe keys.json"]).current_dir(server.site.path("")));
    let refusal = server.request(tokens::register(&Device::named(Mcptt, "frank")));
    is_asked_to_retry(&refusal);
    assert!(refusal.warning().contains("timeouts.request-ms"));
    refuses_all(&server);
    std::fs::remove_file(server.site.path("keys.json")).unwrap();
    for name in ["keys.json", "pipe"].iter() {
        server.site.write(name, &keys);
    }
    serves_again(&server, &admin, &users);
    admin.recalls("waited too long", "requests_overdue");
}

fn a_hung_media_server_fails_each_call_in_time(host: Host) {
    let hung = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let settings = format!("[media]\nserver = \"http://{}/\"\n[timeouts]\nmedia-ms = 500", hung.local_addr().unwrap());
    let server = Server::start(host, site().settings(&settings));
    let calls = Service::ALL.map(|it| {
        server.send(Device::named(it, "alice").call_group("fire", &[("emergency-ind", "true"), ("alert-ind", "true")]))
    });
    assert!(calls.iter().all(|call| server.core.response_to(call).code() == 488));
    server.process.says("the media server failed");
}

#[test]
fn the_manual_gives_each_deadline_and_its_default() {
    let manual = std::fs::read_to_string(repository("docs/outages.md")).unwrap();
    let table = manual.split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
    let timeouts = mcx_host::Config::load(&site().settings(table).config()).ok().unwrap().timeouts;
    assert_eq!(timeouts, mcx_host::config::Timeouts::default());
    assert_eq!(table.matches("-ms = ").count(), format!("{timeouts:?}").matches(':').count());
}

#[test]
fn a_deadline_that_is_no_number_or_has_no_such_name_is_a_fault() {
    fails(&mut mcx(&site().settings("[timeouts]\ncommit-ms = 0"), "check"), "timeouts.commit-ms: it must be a number");
    fails(&mut mcx(&site().settings("[timeouts]\ncommit = 3"), "check"), "use one of request-ms, connect-ms");
}
