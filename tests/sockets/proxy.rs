//! Kamailio's other traffic, which never waits on mcx.

use std::io::{BufRead, BufReader, Write};
use std::sync::Arc;

use crate::postgres::{Postgres, stored_in};
use crate::prelude::*;
use crate::{guests, tokens};

/// Whatever waited for the store would wait for longer than the test.
const ENDLESS: &str =
    "[timeouts]\nrequest-ms = 3_600_000\nconnect-ms = 3_600_000\nstatement-ms = 3_600_000\nlock-ms = 3_600_000";

/// Requests that the script answers with 404, if mcx leaves them alone. Only the first is stopped by the sieve.
fn others_pass(server: &Server, via: &Via) {
    for service in Service::ALL {
        let [alice, stranger] = devices(service, ["alice", "stranger"]);
        let text = alice.request("MESSAGE", &[("text/plain".into(), "hello".into())]);
        for request in [
            text.clone().to("sip:someone@elsewhere.example"),
            text.clone().to(&format!("sip:{service}-pf@elsewhere.example")),
            text.clone().to("sip:%2B15550001@elsewhere.example"),
            text.to(&alice.server),
            alice.alert("fire").to("sip:unknown-group@elsewhere.example"),
            alice.call("bob", &[]).to(&format!("sip:{service}-cf@elsewhere.example")),
            tokens::third_party(&stranger, &[]).to("sip:elsewhere.example"),
        ] {
            let response = server.core.request(via, request.clone());
            assert_eq!(response.start, request.response(404, "Not Here", "").start, "{:?}", request.start);
        }
    }
}

fn report(server: &Server, header: &str, user: &str) -> u16 {
    server.request(Device::named(Mcptt, "bob").request("INFO", &[]).to(&id("fire")).with(header, user)).code()
}

/// More of ours than there are workers wait for the store, over UDP and on the connection that the others take.
fn is_unnoticed_while(server: &Server, stall: impl FnOnce() -> Box<dyn FnOnce()>) {
    let [alice, bob, carol] = devices(Mcptt, ["alice", "bob", "carol"]);
    let connection = server.core.tcp(server.port);
    server.affiliate([&carol]);
    let resume = stall();
    let ours = [(); 6].map(|()| [server.send(alice.alert("fire")), server.core.send(&connection, alice.alert("fire"))]);
    for via in &[server.udp(), connection] {
        others_pass(server, via);
    }
    let reports = [
        ("X-Back", &carol.identity),
        ("X-Back", &id("stranger")),
        ("X-Joins", &id("stranger")),
        ("X-Joins", &bob.user),
    ];
    assert_eq!(reports.map(|(header, user)| report(server, header, user)), [200, 404, 404, 200]);
    resume();
    for request in ours.as_flattened() {
        server.core.response_to(request);
    }
    server.core.told(&bob, true);
}

#[test]
fn other_traffic_and_the_registrar_do_not_wait_for_a_hung_database() {
    let postgres = Arc::new(Postgres::new());
    let server = Server::start(Host::Kamailio, stored_in(site().settings(ENDLESS), &postgres.url()));
    is_unnoticed_while(&server, || {
        postgres.hang();
        let postgres = postgres.clone();
        Box::new(move || postgres.wake())
    });
}

#[test]
fn other_traffic_and_the_registrar_do_not_wait_for_a_locked_file() {
    let server = Server::start(Host::Kamailio, site().settings(ENDLESS));
    is_unnoticed_while(&server, || {
        let holder = rusqlite::Connection::open(server.site.path("state.db")).unwrap();
        holder.execute_batch("BEGIN IMMEDIATE").unwrap();
        Box::new(move || drop(holder))
    });
}

#[test]
fn alerts_that_wait_for_the_store_leave_memory_for_other_transactions() {
    let server = Server::with_memory(Host::Kamailio, site().settings(ENDLESS), 8);
    let alice = Device::named(Mcptt, "alice");
    let holder = rusqlite::Connection::open(server.site.path("state.db")).unwrap();
    holder.execute_batch("BEGIN IMMEDIATE").unwrap();
    let refusal = eventually("memory to run short", || {
        server.send(alice.alert("fire"));
        server.core.drain().into_iter().find(|response| response.code() == 500)
    });
    assert!(refusal.warning().contains("shared memory is short"), "{}", refusal.warning());
    for _ in 0..200 {
        is_asked_to_retry(&server.request(alice.alert("fire")));
    }
    server.accepted(alice.request("MESSAGE", &[]).to(&format!("sip:someone@127.0.0.1:{}", server.core.port)));
}

#[test]
fn it_serves_others_and_keeps_what_the_script_reports_while_the_database_is_down_or_hung_at_the_start() {
    for is_hung in [false, true] {
        let mut postgres = Postgres::new();
        let [alice, bob, early] = devices(Mcptt, ["alice", "bob", "early"]);
        if is_hung {
            postgres.hang()
        } else {
            postgres.stop()
        }
        let site = site().user("early").group("fire", &["alice", "bob", "early"]);
        let server = Server::start(Host::Kamailio, stored_in(site, &postgres.url()));
        server.process.says("Kamailio starts without the store");
        for via in &[server.udp(), server.core.tcp(server.port)] {
            others_pass(&server, via);
        }
        is_asked_to_retry(&server.request(alice.alert("fire").to(&id("fire"))));
        assert_eq!(report(&server, "X-Joins", &bob.user), 200);
        if is_hung {
            postgres.wake()
        } else {
            postgres.start()
        }
        server.comes_to_accept(|| alice.alert("fire"));
        for member in &[&bob, &early] {
            server.core.told(member, true);
        }
    }
}

#[test]
fn a_fault_in_the_documents_stops_start_up_without_the_database_too() {
    let site = stored_in(site().file("documents/broken.xml", "<group>"), &crate::postgres::url_of(&[free_port()]));
    let mut process = Process::start(&mut Host::Kamailio.command(&site, free_port(), 64));
    assert!(!eventually("Kamailio to stop", || process.has_ended()).success());
    process.says("broken.xml:1");
}

/// Where each of a process's descriptors leads.
fn open_files(id: i32) -> Vec<String> {
    let entries = std::fs::read_dir(format!("/proc/{id}/fd")).unwrap().flatten();
    entries.filter_map(|entry| Some(entry.path().read_link().ok()?.to_string_lossy().into_owned())).collect()
}

/// The script reports an affiliation before the fork, too.
#[test]
fn one_process_alone_has_the_store() {
    let postgres = Postgres::new();
    for store in ["sqlite:state.db".into(), postgres.url()] {
        let server =
            Server::start(Host::Kamailio, stored_in(site().user("early").group("fire", &["alice", "early"]), &store));
        let [alice, early] = devices(Mcptt, ["alice", "early"]);
        others_pass(&server, &server.udp());
        server.accepted(alice.alert("fire"));
        server.core.told(&early, true);
        let sockets = std::fs::read_to_string("/proc/net/tcp").unwrap();
        let sockets = sockets.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
        let to_database = sockets.filter(|fields| fields[2].ends_with(&format!(":{:04X}", postgres.port)));
        let to_database: Vec<_> = to_database.map(|fields| format!("socket:[{}]", fields[9])).collect();
        let has_it =
            |id: &i32| open_files(*id).iter().any(|file| file.ends_with("state.db") || to_database.contains(file));
        assert_eq!(server.process.ids().into_iter().filter(has_it).count(), 1, "{store}");
    }
}

fn rpc_over_http(server: &Server, method: &str, argument: &str) -> BufReader<std::net::TcpStream> {
    let body = serde_json::json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": [argument] }).to_string();
    let mut stream = std::net::TcpStream::connect(("127.0.0.1", server.port)).unwrap();
    write!(stream, "POST /RPC HTTP/1.1\r\nHost: mcx\r\nContent-Length: {}\r\n\r\n{body}", body.len()).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    BufReader::new(stream)
}

fn reads(response: BufReader<std::net::TcpStream>, text: &str) {
    assert!(response.lines().any(|line| line.unwrap().contains(text)));
}

/// The cache is one that cannot be written, so no process can hand the code to another through it.
#[test]
fn no_worker_compiles_a_swap_even_one_that_comes_by_rpc_over_http() {
    let unique = [mcx_builtin::COMPONENT, b"\x00\x06\x05proxy"].concat();
    let site = site().file("next.wasm", unique).settings("[plugin]\ncache = \"mcx.toml/cache\"");
    let server = Server::start(Host::Kamailio, site);
    reads(rpc_over_http(&server, "mcx.swap", "missing.wasm"), "cannot read missing.wasm");
    reads(rpc_over_http(&server, "mcx.swap", &server.site.path("next.wasm").to_string_lossy()), "active");
    let active = json(&server.site, "status --json")["active"]["sha256"].as_str().unwrap().to_owned();
    let followers = eventually("a worker of each transport to follow", || {
        for via in &[server.udp(), server.core.tcp(server.port)] {
            others_pass(&server, via);
        }
        let status = json(&server.site, "status --json");
        let workers = status["nodes"].as_object()?.values().next()?["workers"].as_array()?.iter();
        let followers = workers.filter(|worker| worker["component"] == active).map(|worker| worker["pid"].to_string());
        Some(followers.collect::<Vec<_>>()).filter(|followers| followers.len() >= 3)
    });
    // Code that a process has compiled lies in memory of its own. Only the module's own process may have any.
    let runs_shared_code = |id: &&String| {
        let maps = std::fs::read_to_string(format!("/proc/{id}/maps")).unwrap();
        maps.lines().any(|line| line.contains(" r-x") && line.contains("memfd:mcx"))
    };
    let anonymous_code = |id: &i32| {
        let maps = std::fs::read_to_string(format!("/proc/{id}/maps")).unwrap();
        maps.lines().filter(|line| line.contains(" r-x") && line.split_whitespace().count() == 5).count()
    };
    let ids = server.process.ids();
    let inherited = anonymous_code(&server.process.id());
    assert_eq!(ids.iter().filter(|id| anonymous_code(id) > inherited).count(), 1);
    assert!(followers.iter().filter(runs_shared_code).count() >= 2);
}

#[test]
fn rpc_over_http_holds_no_worker_while_it_waits_for_the_store() {
    let server = Server::start(Host::Kamailio, site().settings(ENDLESS));
    let holder = rusqlite::Connection::open(server.site.path("state.db")).unwrap();
    holder.execute_batch("BEGIN IMMEDIATE").unwrap();
    let waiting = [(); 4].map(|()| rpc_over_http(&server, "mcx.reload", ""));
    others_pass(&server, &server.core.tcp(server.port));
    drop(holder);
    for response in waiting {
        reads(response, "result");
    }
}

/// A renewal names no service, so only the binding says that it is ours.
#[test]
fn workers_know_each_binding_and_each_reload_at_once() {
    let postgres = Postgres::new();
    let core = Arc::new(Core::new());
    let node = |host| Server::behind(core.clone(), host, stored_in(tokens::trusting(site()), &postgres.url()), "");
    let mut server = node(Host::Kamailio);
    let renewal = |device: &Device| tokens::third_party(device, &[]).to("sip:elsewhere.example");
    for service in Service::ALL {
        let frank = Device::named(service, "frank");
        server.accepted(tokens::register(&frank).to("sip:elsewhere.example"));
        server.accepted(renewal(&frank));
        assert_eq!(report(&server, "X-Back", &frank.identity), 200);
        server.accepted(renewal(&frank).with("Expires", "0"));
        assert_eq!(server.request(renewal(&frank)).start, renewal(&frank).response(404, "Not Here", "").start);
    }
    let frank = Device::named(Mcdata, "frank");
    let other = node(Host::Edge);
    other.accepted(tokens::register(&frank));
    server.comes_to_accept(|| renewal(&frank));
    server.crash();
    server.accepted(renewal(&frank));

    server.site.write("documents/medics.xml", server.site.read("documents/fire.xml").replace("fire", "medics"));
    server.run("reload");
    server.accepted(Device::named(Mcptt, "alice").alert("medics").to(&id("medics")));
    server.site.write("next.wasm", guests::rebuilt());
    server.run("plugin swap next.wasm");
    server.accepted(renewal(&frank));
}
