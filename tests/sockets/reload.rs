//! A reload does what it says. No test here waits after "reloaded": what it claims must be true by then.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::sync::Arc;

use crate::control_room::receiver::{Receiver, SECRET};
use crate::http::{Admin, TOKEN, call, with_interface};
use crate::kamailio::rpc;
use crate::postgres::{Postgres, stored_in};
use crate::prelude::*;
use crate::tokens;

under_both_hosts! {
    operators_and_the_listeners_tokens_change,
    a_long_poll_and_a_slow_request_end_with_their_token,
    a_listeners_certificate_changes,
    the_tokens_table_changes,
    webhooks_are_added_changed_and_removed,
    trusted_changes,
    a_key_that_needs_a_restart_is_named_and_nothing_changes,
}

const KIM: &str = "5f0c1d7e9a3b46c28e71d04b";
const OTHER: &str = "c94e27b1a6d8403f95b2e7a0";

fn operator(token: &str) -> String {
    format!("[[operator]]\nname = \"Kim\"\ntoken = \"{token}\"\nrole = \"act\"")
}

fn append(site: &Site, tables: &str) {
    site.write("mcx.toml", format!("{}\n{tables}\n", site.read("mcx.toml")));
}

fn session(port: u16, token: &str) -> u16 {
    call(port, "/v1/session", token, None).0
}

fn alice() -> Device {
    Device::named(Mcptt, "alice")
}

fn operators_and_the_listeners_tokens_change(host: Host) {
    let (site, port) = with_interface(site().settings(&operator(KIM)), "admin");
    let gateway = free_port();
    let lmr = format!("[lmr]\nlisten = \"127.0.0.1:{gateway}\"\ntoken-file = \"lmr.token\"");
    let server = Server::start(host, site.file("lmr.token", KIM).settings(&lmr));
    let _admin = Admin::of(&server, port);
    let cancel = |token| call(port, "/v1/cancellations", token, Some(r#"{"user": "alice"}"#)).0;
    server.accepted(alice().alert("fire"));

    server.site.edit("mcx.toml", KIM, OTHER);
    server.site.write("lmr.token", OTHER);
    assert_eq!([session(port, KIM), session(port, OTHER)], [200, 401], "a file counts only from the reload");
    assert_eq!(server.run("reload"), "reloaded\n");
    assert_eq!([cancel(KIM), cancel(OTHER)], [401, 200]);
    assert_eq!([KIM, OTHER].map(|token| call(gateway, "/v1/events", token, None).0), [401, 200]);

    server.site.edit("mcx.toml", "role = \"act\"", "role = \"watch\"");
    server.site.edit("mcx.toml", &format!("token = \"{TOKEN}\""), "tiles = \"https://tiles.example/{z}/{x}/{y}.png\"");
    if host == Host::Edge {
        server.process.signal(libc::SIGHUP);
        server.process.says("reloaded");
    } else {
        assert_eq!(rpc(&server, "mcx.reload").trim(), "");
    }
    assert_eq!([cancel(OTHER), session(port, TOKEN)], [403, 401]);
    assert!(call(port, "/v1/session", OTHER, None).1.contains("tiles.example"));

    server.site.edit("mcx.toml", &operator(OTHER).replace("act", "watch"), "");
    assert!(server.run("reload").contains("nobody can use it"));
    assert_eq!(session(port, OTHER), 401);
}

fn a_long_poll_and_a_slow_request_end_with_their_token(host: Host) {
    let (site, port) = with_interface(site().settings("[timeouts]\nread-ms = 600000"), "lmr");
    let server = Server::start(host, site);
    let _admin = Admin::of(&server, port);
    let begin = |line: &str, more: &str| {
        let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        let head = format!("{line} HTTP/1.1\r\nAuthorization: Bearer {TOKEN}\r\nConnection: close\r\n{more}\r\n");
        stream.write_all(head.as_bytes()).and(stream.set_read_timeout(Some(PATIENCE))).unwrap();
        stream
    };
    let body = r#"{"user": "sip:7001@lmr.example", "group": "sip:fire@mc.example"}"#;
    let poll = begin("GET /v1/events?wait=60", "");
    let mut slow = begin("POST /v1/alerts", &format!("Content-Length: {}\r\n", body.len()));
    assert_eq!(call(port, "/v1/events", TOKEN, None).0, 200);
    server.site.edit("mcx.toml", TOKEN, OTHER);
    server.run("reload");
    slow.write_all(body.as_bytes()).unwrap();
    for mut stream in [poll, slow] {
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        assert!(response.starts_with("HTTP/1.1 401"), "{response}");
    }
    assert_eq!(json(&server.site, "alerts --json"), serde_json::json!([]));
}

fn a_listeners_certificate_changes(host: Host) {
    let (site, port) = with_interface(certificates(site()), "admin");
    let server = Server::start(host, site);
    let _admin = Admin::of(&server, port);
    let other = certificates(Site::new());
    let is_vouched_for_by = |site: &Site| {
        let mut curl = Command::new("curl");
        curl.args(["--silent", "--fail", "--noproxy", "*", "--oauth2-bearer", TOKEN, "--cacert"])
            .arg(site.path("ca.pem"));
        curl.arg(format!("https://127.0.0.1:{port}/v1/session")).output().unwrap().status.success()
    };
    let token = format!("token = \"{TOKEN}\"");
    server.site.edit("mcx.toml", &token, &format!("{token}\ntls = {{ certificate = \"own.pem\", key = \"own.key\" }}"));
    server.run("reload");
    assert!(is_vouched_for_by(&server.site));

    server.site.edit("mcx.toml", "own.pem", &other.path("own.pem").to_string_lossy());
    fails(&mut mcx(&server.site, "reload"), "own.key must be the key of");
    assert!(is_vouched_for_by(&server.site));
    server.site.edit("mcx.toml", "own.key", &other.path("own.key").to_string_lossy());
    server.run("reload");
    assert_eq!([is_vouched_for_by(&server.site), is_vouched_for_by(&other)], [false, true]);
}

#[test]
fn a_sip_peer_whose_authority_is_withdrawn_loses_its_connection() {
    let tls = "listen = [\"udp:127.0.0.1:PORT\", \"tls:127.0.0.1:PORT\"]\n\
               tls = { certificate = \"own.pem\", key = \"own.key\", ca = \"ca.pem\", client-certificates = true }";
    let server = Server::behind(Core::new().into(), Host::Edge, certificates(site()), tls);
    let connect = |peer: &Site| {
        let settings = mcx_host::tls::client(Some(&server.site.path("ca.pem"))).unwrap();
        let settings = mcx_host::tls::with_identity(settings, &peer.path("own.pem"), &peer.path("own.key")).unwrap();
        let session = rustls::ClientConnection::new(settings.into(), "127.0.0.1".try_into().unwrap()).unwrap();
        rustls::StreamOwned::new(session, TcpStream::connect(("127.0.0.1", server.port)).unwrap())
    };
    let is_served = |stream: &mut rustls::StreamOwned<rustls::ClientConnection, TcpStream>| {
        let via = format!("SIP/2.0/TLS client.invalid;branch=z9hG4bK{}", free_port());
        let mut response = [0; 4096];
        stream.write_all(&alice().request("OPTIONS", &[]).with("Via", &via).to_bytes()).is_ok()
            && stream.read(&mut response).is_ok()
            && response.starts_with(b"SIP/2.0 200")
    };
    let mut open = connect(&server.site);
    let other = certificates(Site::new());
    assert_eq!([is_served(&mut open), is_served(&mut connect(&other))], [true, false]);
    server.process.says("TLS from 127.0.0.1");
    server.run("reload");
    assert!(is_served(&mut open), "a reload that withdraws nothing closes nothing");
    server.site.edit("mcx.toml", "ca.pem", &other.path("ca.pem").to_string_lossy());
    server.run("reload");
    let served = [is_served(&mut open), is_served(&mut connect(&server.site)), is_served(&mut connect(&other))];
    assert_eq!(served, [false, false, true]);
}

fn the_tokens_table_changes(host: Host) {
    let server = Server::start(host, site());
    let statuses = || Service::ALL.map(|it| server.request(tokens::register(&Device::named(it, "frank"))).code());
    assert_eq!(statuses(), [403; 3]);
    let trusting = tokens::trusting(Site::new());
    server.site.write("keys.json", trusting.read("keys.json"));
    append(&server.site, "[tokens]\njwks = \"keys.json\"\nissuer = \"idms\"\naudience = \"mcx\"");
    server.run("reload");
    assert_eq!(statuses(), [200; 3]);
    server.site.edit("mcx.toml", "audience = \"mcx\"", "audience = \"other\"");
    server.run("reload");
    assert_eq!(statuses(), [403; 3]);
}

fn webhooks_are_added_changed_and_removed(host: Host) {
    let server = Server::start(host, site());
    let [first, second] = [(); 2].map(|()| Receiver::start(None));
    let kinds = |receiver: &Receiver, count| {
        Vec::from_iter(receiver.taken(count).into_iter().map(|it| it.event["type"].clone()))
    };
    let wrong_secret = "whsec_AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA";
    append(&server.site, &first.table().replace(SECRET, wrong_secret));
    server.run("reload");
    server.accepted(alice().alert("fire"));
    server.process.says("it answered 401");
    server.site.edit("mcx.toml", wrong_secret, SECRET);
    server.run("reload");
    assert_eq!(kinds(&first, 1), ["alert.raised"]);

    // Until the reload, a command's events go where the node's go.
    first.answer_by(|_| Some(500));
    server.site.edit("mcx.toml", &first.url, &second.url);
    if host == Host::Edge {
        server.run("acknowledge --user alice --by Dana");
    } else {
        rpc(&server, "mcx.acknowledge alice Dana");
    }
    eventually("an attempt", || first.attempts().into_iter().find(|it| it.status == Some(500)));
    server.run("reload");
    server.accepted(alice().cancel("fire"));
    assert_eq!(kinds(&second, 2), ["alert.acknowledged", "alert.cancelled"]);
    assert!(first.attempts().iter().all(|it| it.event["type"] != "alert.cancelled"));

    // A receiver that is back gets what has happened since, and nothing of the time when it was not configured.
    server.site.edit("mcx.toml", &second.table(), "");
    server.run("reload");
    server.accepted(alice().alert("fire"));
    append(&server.site, &second.table());
    server.run("reload");
    server.accepted(alice().cancel("fire"));
    assert_eq!(kinds(&second, 3)[2], "alert.cancelled");
}

fn trusted_changes(host: Host) {
    let server = Server::behind(Core::new().into(), host, site(), "trusted = [\"127.0.0.1\"]");
    // Each of Kamailio's workers gets some.
    let statuses = || [(); 8].map(|()| server.request(alice().alert("fire")).code());
    assert_eq!(statuses(), [200; 8]);
    for (old, new, status) in [("[\"127.0.0.1\"]", "[]", 403), ("trusted = []", "", 200)] {
        server.site.edit("mcx.toml", old, new);
        server.run("reload");
        assert_eq!(statuses(), [status; 8]);
    }
}

fn a_key_that_needs_a_restart_is_named_and_nothing_changes(host: Host) {
    let (site, port) = with_interface(site().settings(&operator(KIM)), "admin");
    let server = Server::start(host, site);
    let _admin = Admin::of(&server, port);
    server.site.write("documents/medics.xml", server.site.read("documents/fire.xml").replace("fire", "medics"));
    let wanted = server.site.read("mcx.toml").replace(KIM, OTHER);
    let moved = |port: u16| wanted.replace(&format!(":{port}\""), &format!(":{}\"", free_port()));
    let mut changes = vec![
        ("store", format!("store = \"sqlite:other.db\"\n{wanted}")),
        ("sip.next-hop", moved(server.core.port)),
        ("admin.listen", moved(port)),
        ("lmr.listen", format!("{wanted}\n[lmr]\ntoken = \"{TOKEN}\"")),
        ("limits.message-bytes", format!("{wanted}\n[limits]\nmessage-bytes = 9000")),
        ("timeouts.commit-ms", format!("{wanted}\n[timeouts]\ncommit-ms = 900")),
        ("log.level", format!("{wanted}\n[log]\nlevel = \"debug\"")),
    ];
    changes.extend((host == Host::Edge).then(|| ("sip.listen", moved(server.port))));
    for (key, text) in changes {
        server.site.write("mcx.toml", text);
        let cause = format!("error: {key} has changed, which takes a restart");
        fails(&mut mcx(&server.site, "reload"), &cause);
        assert!(host == Host::Edge || rpc(&server, "mcx.reload").contains(&cause), "{key}");
        assert_eq!([session(port, KIM), session(port, OTHER)], [200, 401], "{key}");
        assert_eq!(server.request(alice().alert("medics")).code(), 404, "{key}");
    }
    assert!(!server.site.path("other.db").exists());

    server.site.write("mcx.toml", format!("{wanted}\n[limits]\nqueue = 10_000\n[timeouts]\nwebhook-ms = 900"));
    server.site.write("documents/broken.xml", server.site.read("documents/fire.xml").replace("</list>", ""));
    fails(&mut mcx(&server.site, "reload"), "broken.xml");
    assert_eq!(session(port, KIM), 200);
    std::fs::remove_file(server.site.path("documents/broken.xml")).unwrap();
    server.run("reload");
    assert_eq!([session(port, KIM), session(port, OTHER)], [401, 200]);
    server.accepted(alice().alert("medics"));
}

#[test]
fn a_token_that_kamailios_file_withdraws_must_not_stay_in_that_of_mcx_admin() {
    let (site, port) = with_interface(site(), "admin");
    let server = Server::start(Host::Kamailio, site);
    server.site.write("admin.toml", server.site.read("mcx.toml"));
    let admin = Process::start(&mut mcx(&server.site, "admin --config admin.toml"));
    admin.says("is on http");
    server.site.edit("mcx.toml", TOKEN, KIM);
    fails(&mut mcx(&server.site, "reload"), "still has the token of [admin], which Kamailio");
    server.site.edit("admin.toml", TOKEN, KIM);
    server.run("reload");
    assert_eq!([session(port, TOKEN), session(port, KIM)], [401, 200]);
}

#[test]
fn with_no_process_running_any_key_may_change() {
    let mut server = Server::start(Host::Edge, site());
    server.process.signal(libc::SIGTERM);
    eventually("the exit", || server.process.has_ended());
    append(&server.site, "[limits]\nqueue = 99");
    assert_eq!(server.run("reload"), "reloaded\n");
    server.site.write("mcx.toml", format!("store = \"sqlite:other.db\"\n{}", server.site.read("mcx.toml")));
    assert_eq!(server.run("reload"), "reloaded\n");
}

#[test]
fn nodes_keep_their_own_addresses_and_must_agree_on_what_is_withdrawn_or_told() {
    let postgres = Postgres::new();
    let core = Arc::new(Core::new());
    let receiver = Receiver::start(None);
    let [(edge, edges_port), (proxy, proxys_port)] = [Host::Edge, Host::Kamailio].map(|host| {
        let (site, port) = with_interface(stored_in(site(), &postgres.url()).settings(&operator(KIM)), "admin");
        (Server::behind(core.clone(), host, site, ""), port)
    });
    let _admin = Admin::of(&proxy, proxys_port);
    let sessions = |token| [edges_port, proxys_port].map(|port| session(port, token));
    assert_eq!(edge.run("reload"), "reloaded\n");

    edge.site.edit("mcx.toml", KIM, OTHER);
    fails(&mut mcx(&edge.site, "reload"), "still has the token of the operator \"Kim\", which the edge");
    assert_eq!(sessions(KIM), [200; 2]);
    proxy.site.edit("mcx.toml", KIM, OTHER);
    append(&edge.site, &receiver.table());
    fails(&mut mcx(&edge.site, "reload"), "lacks webhook 1");
    append(&proxy.site, &receiver.table());
    edge.run("reload");
    assert_eq!([sessions(KIM), sessions(OTHER)], [[401; 2], [200; 2]]);
    proxy.accepted(alice().alert("fire"));
    receiver.taken(1);

    edge.site.write("copy.toml", edge.site.read("mcx.toml").replace(OTHER, KIM));
    fails(&mut mcx(&edge.site, "reload --config copy.toml"), "no running process reads this file");
    append(&proxy.site, "[limits]\nqueue = 99");
    fails(&mut mcx(&edge.site, "reload"), "limits.queue has changed, which takes a restart of Kamailio");
}

#[test]
fn a_process_that_misses_a_reload_is_named_and_takes_it_when_it_is_back() {
    let postgres = Postgres::new();
    let (site, port) = with_interface(stored_in(site(), &postgres.url()), "admin");
    let admin = Process::start(&mut mcx(&site, "admin"));
    admin.says("is on http");
    site.edit("mcx.toml", TOKEN, KIM);
    admin.signal(libc::SIGHUP);
    admin.says("reloaded");
    assert_eq!([session(port, TOKEN), session(port, KIM)], [401, 200]);

    site.edit("mcx.toml", KIM, OTHER);
    admin.signal(libc::SIGSTOP);
    fails(&mut mcx(&site, "reload"), &format!("process {} runs from this file, but does not report", admin.id()));
    admin.signal(libc::SIGCONT);
    eventually("the new token", || (session(port, KIM) == 401).then_some(()));
    assert_eq!(session(port, OTHER), 200);
}
