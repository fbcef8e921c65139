//! What only the edge has: its own transport and transactions.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::prelude::*;

fn alice() -> Device {
    Device::named(Mcptt, "alice")
}

#[test]
fn sigterm_answers_what_is_owed_and_exits_with_0() {
    let mut server = Server::start(Host::Edge, site());
    server.core.answer_by(|_| None);
    let alert = server.send(alice().alert("police@partner.example"));
    let forwarded = server.core.expect(|message| message.method() == Some("MESSAGE"));
    server.process.signal(libc::SIGTERM);
    forwarded.via.send(&forwarded.response(200, "OK", "x").to_bytes());
    assert_eq!(server.core.response_to(&alert).code(), 200);
    assert!(eventually("the exit", || server.process.has_ended()).success());
    assert!(server.run("status").contains("no node is running"));
}

#[test]
fn sighup_reloads_and_logs_may_be_json() {
    let server = Server::start(Host::Edge, site().settings("[log]\nformat = \"json\""));
    server.site.write("documents/medics.xml", server.site.read("documents/fire.xml").replace("fire", "medics"));
    server.process.signal(libc::SIGHUP);
    server.process.says("reloaded");
    server.accepted(alice().alert("medics").with("Call-ID", "a\"b"));
    server.process.says("alert raised");
    let lines: Vec<serde_json::Value> =
        server.process.output().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["call_id"] == "a\"b" && line["level"] == "INFO"));
}

#[test]
fn a_malformed_request_gets_a_400_that_names_the_cause() {
    let server = Server::start(Host::Edge, site());
    assert!(server.request(alice().alert("fire").without("From")).warning().contains("From"));
    assert!(server.request(alice().alert("fire").with("CSeq", "4294967297 MESSAGE")).warning().contains("CSeq"));
    let request = server.core.stamp(&server.udp(), alice().alert("fire"));
    let bytes = request.to_bytes();
    for bytes in &[&b"\0\xff junk"[..], b"\r\n\r\n", &bytes[..bytes.len() - 10]] {
        server.udp().send(bytes);
    }
    assert!(server.core.response_to(&request).warning().contains("Content-Length"));
    assert_eq!(server.request(alice().request("MESSAGE", &[]).to("sip:bob@ims.mc.example")).code(), 404);
    assert_eq!(server.run("alerts"), "no alert stands\n");
}

#[test]
fn a_stream_may_be_cut_anywhere() {
    let server = Server::start(Host::Edge, site());
    let via = server.core.tcp(server.port);
    let requests = [alice().alert("fire"), alice().cancel("fire")].map(|request| server.core.stamp(&via, request));
    for chunk in [b"\r\n\r\n".to_vec(), requests[0].to_bytes(), requests[1].to_bytes()].concat().chunks(7) {
        via.send(chunk);
    }
    assert_eq!(requests.map(|request| server.core.response_to(&request).code()), [200, 200]);
}

#[test]
fn a_final_response_to_an_invite_is_repeated_until_its_ack() {
    let server = Server::start(Host::Edge, site());
    let invite = server.send(alice().call_group("fire", &[("emergency-ind", "true"), ("alert-ind", "false")]));
    assert_eq!(server.core.response_to(&invite), server.core.response_to(&invite));
}

#[test]
fn slow_and_idle_connections_cannot_pin_the_edge() {
    let server = Server::start(Host::Edge, site().settings("[limits]\nconnections = 4\nidle-seconds = 3"));
    let connect = |_| TcpStream::connect(("127.0.0.1", server.port)).unwrap();
    let mut strangers: Vec<_> = (0..20).map(connect).collect();
    let _ = strangers[19].write_all(b"MESSAGE sip:slow SIP/2.0\r\nVia: ");
    // On a slow machine this connection may be closed as idle too.
    let alert = || server.core.try_request(&server.core.tcp(server.port), alice().alert("fire"), PATIENCE / 5);
    assert_eq!(eventually("a response to the alert", alert).code(), 200);
    server.process.says("limits.connections is 4");
    for mut stranger in strangers {
        stranger.set_read_timeout(Some(PATIENCE)).unwrap();
        assert!(
            stranger
                .read(&mut [0])
                .map_or_else(|error| error.kind() == std::io::ErrorKind::ConnectionReset, |count| count == 0)
        );
    }
}

#[test]
fn hostile_input_is_refused_under_a_cap_on_memory_and_time() {
    let server = Server::start(Host::Edge, site().settings("[limits]\nmemory-mb = 8\nfuel = 100000000"));
    let many = |piece: &str| {
        alice()
            .alert("fire")
            .replacing("</mcptt-Params>", &format!("{}</mcptt-Params>", piece.repeat(200_000 / piece.len())))
    };
    for (request, cause) in
        [(many("<a>"), "limit of 32"), (many("\r\n--cut\r\n\r\nx"), "limit of 32"), (many("<!DOCTYPE a>"), "DOCTYPE")]
    {
        let response = server.core.request(&server.core.tcp(server.port), request);
        assert!(response.code() == 400 && response.warning().contains(cause), "{}", response.warning());
    }
}

#[test]
fn a_port_in_use_is_named() {
    let server = Server::start(Host::Edge, site());
    fails(&mut mcx(&server.site, "serve"), &format!("cannot listen on UDP 127.0.0.1:{}", server.port));
}

#[test]
#[ignore = "needs MCX_REFERENCE"]
fn the_valid_messages_of_rfc_4475_upset_nothing() {
    let server = Server::start(Host::Edge, site());
    let folder = std::path::PathBuf::from(std::env::var_os("MCX_REFERENCE").unwrap()).join("samples/rfc4475-valid");
    let files: Vec<_> = folder
        .read_dir()
        .unwrap()
        .flatten()
        .map(|file| file.path())
        .filter(|file| file.extension() == Some("dat".as_ref()))
        .collect();
    assert_eq!(files.len(), 13);
    for file in files {
        let bytes = std::fs::read(&file).unwrap();
        let message = Message::parse(&bytes).unwrap();
        // Over TCP, so that the response comes back here whatever the Via says.
        server.core.tcp(server.port).send(&message.to_bytes());
        if message.method().is_some() {
            let response = server.core.response_to(&message);
            assert!([200, 404].contains(&response.code()), "{file:?}: {}", response.warning());
        }
    }
    server.accepted(alice().alert("fire"));
}

#[test]
fn a_flood_of_routine_requests_leaves_room_for_an_alert_in_the_kernel() {
    let server = Server::start(Host::Edge, site());
    let flood = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    server.process.signal(libc::SIGSTOP);
    for start in ["PUBLISH ", "SUBSCRIBE ", "REGISTER "] {
        // Far more than a socket's buffer, in pieces that leave no gap for the alert.
        for _ in 0..20_000 {
            let _ = flood.send_to(format!("{start:1000}").as_bytes(), ("127.0.0.1", server.port));
        }
    }
    let alert = server.send(alice().alert("fire"));
    server.process.signal(libc::SIGCONT);
    assert_eq!(server.core.response_to(&alert).code(), 200);
}

#[test]
fn a_restart_skips_only_documents_that_have_not_changed() {
    let mut server = Server::start(Host::Edge, site().file("documents/notes.txt", "notes"));
    let file = server.site.path("documents/fire.xml");
    let bob = Device::named(Mcptt, "bob");
    let age = |name| server.site.path(name).metadata().unwrap().modified().unwrap().elapsed().unwrap().as_secs();
    eventually("the files to be old enough to trust", || (age("mcx.toml") > 3).then_some(()));
    for _ in 0..2 {
        server.crash();
        server.process.says("notes.txt: warning");
        server.accepted(bob.alert("fire"));
    }
    let modified = file.metadata().unwrap().modified().unwrap();
    server.site.edit("documents/fire.xml", "sip:bob@", "sip:rob@");
    std::fs::File::open(&file).unwrap().set_modified(modified).unwrap();
    server.crash();
    assert_eq!(server.request(bob.alert("fire")).code(), 403);
}
