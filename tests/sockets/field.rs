//! SIP as others speak it, where the SIP stack has a part in it.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};

use crate::core::Arrived;
use crate::prelude::*;
use crate::sipp::sipp_plays_a_call_with_reliable_ringing;

under_both_hosts! {
    a_second_2xx_gets_its_own_ack_each_time_and_one_bye,
    a_2xx_after_a_refusal_gets_ack_and_bye,
    strict_and_named_routers_get_the_ack_and_what_follows,
    a_merged_invite_rings_once,
    keep_alives_spoil_no_request,
    a_client_that_only_connects_outward_is_reached_on_its_connection,
    once_its_connection_has_closed_a_clients_contact_counts,
    a_subscriber_chooses_neither_our_contact_nor_a_flow,
    a_large_request_goes_over_udp_when_tcp_is_reset,
    a_large_request_goes_over_udp_when_nobody_reads_tcp,
    a_request_goes_again_when_its_connection_ends_under_it,
    a_dialog_over_ipv6_has_an_ipv6_contact,
    an_invite_and_its_cancel_have_the_next_hops_route,
    sipp_plays_a_call_with_reliable_ringing,
}

fn alice() -> Device {
    Device::named(Mcptt, "alice")
}

fn next(server: &Server, method: &str) -> Arrived {
    server.core.expect(|message| message.method() == Some(method))
}

fn contact(server: &Server, user: &str) -> String {
    format!("<sip:{user}@127.0.0.1:{}>", server.core.port)
}

/// The caller's INVITE, and the callee's.
fn ring(server: &Server) -> (Message, Arrived) {
    (server.send(alice().call("bob", &[]).with("Contact", &contact(server, "alice"))), next(server, "INVITE"))
}

fn accept_as(server: &Server, invite: &Message, tag: &str) -> Message {
    invite.response(200, "OK", tag).with("Contact", &contact(server, tag)).with_parts(&[sdp(2000)])
}

#[track_caller]
fn sent_to(server: &Server, tag: &str) -> Arrived {
    server.core.expect(|message| message.method().is_some() && message.tag("To").as_deref() == Some(tag))
}

/// RFC 3261, 13.2.2.4.
fn a_second_2xx_gets_its_own_ack_each_time_and_one_bye(host: Host) {
    let server = Server::start(host, site());
    let (call, invite) = ring(&server);
    invite.via.send(&accept_as(&server, &invite, "first").to_bytes());
    let mut caller = Dialog::of_caller(&server.core.response_to(&call));
    server.send(caller.request("ACK"));
    for expected in [&["ACK", "BYE"][..], &["ACK"]] {
        invite.via.send(&accept_as(&server, &invite, "second").to_bytes());
        for method in expected {
            let request = sent_to(&server, "second");
            assert_eq!(
                (request.method(), format!("<{}>", request.uri().unwrap())),
                (Some(*method), contact(&server, "second"))
            );
        }
    }
    server.accepted(caller.request("BYE"));
    assert_eq!(next(&server, "BYE").tag("To").unwrap(), "first");
}

/// A proxy forwards every 2xx, even after its own final response (16.7).
fn a_2xx_after_a_refusal_gets_ack_and_bye(host: Host) {
    let server = Server::start(host, site());
    let (call, invite) = ring(&server);
    invite.via.send(&invite.response(408, "Request Timeout", "proxy").to_bytes());
    assert_eq!(server.core.response_to(&call).code(), 408);
    invite.via.send(&accept_as(&server, &invite, "late").to_bytes());
    assert_eq!(sent_to(&server, "late").method(), Some("ACK"));
    assert_eq!(next(&server, "BYE").tag("To").unwrap(), "late");
}

/// 12.2.1.1. The callee's own address is unreachable.
fn strict_and_named_routers_get_the_ack_and_what_follows(host: Host) {
    let server = Server::start(host, site());
    let target = format!("sip:bob@127.0.0.2:{}", free_port());
    let strict = format!("sip:127.0.0.1:{}", server.core.port);
    let named = format!("sip:localhost:{};lr", server.core.port);
    for (route, expected) in [(&strict, [&strict, &target]), (&named, [&target, &named])] {
        let (call, invite) = ring(&server);
        let ok = |invite: &Message, port| answer(invite, port).with("Contact", &format!("<{target}>"));
        let takes_the_route = |method| {
            let request = server
                .core
                .expect(|it| it.method() == Some(method) && it.header("Call-ID") == invite.header("Call-ID"));
            assert_eq!(
                [request.uri().unwrap(), request.header("Route").unwrap().trim_matches(['<', '>'])],
                expected,
                "{method}"
            );
            request
        };
        invite.via.send(&ok(&invite, 2000).with("Record-Route", &format!("<{route}>")).to_bytes());
        takes_the_route("ACK");
        let mut caller = Dialog::of_caller(&server.core.response_to(&call));
        server.send(caller.request("ACK"));
        caller.port = 1001;
        let change = server.send(caller.reinvite(Mcptt, &[]));
        let passed_on = takes_the_route("INVITE");
        passed_on.via.send(&ok(&passed_on, 2000).to_bytes());
        assert_eq!(takes_the_route("ACK").header("CSeq").unwrap(), "2 ACK");
        server.core.response_to(&change);
        server.send(caller.request("ACK"));
        server.accepted(caller.request("BYE"));
        takes_the_route("BYE");
    }
}

/// 8.2.2.2.
fn a_merged_invite_rings_once(host: Host) {
    let server = Server::start(host, site());
    let (call, invite) = ring(&server);
    assert_eq!(server.request(call.clone().without("Via")).code(), 482);
    invite.via.send(&invite.response(486, "Busy Here", "far").to_bytes());
    server.core.expect(|response| response.status() == Some(486));
    assert!(
        server
            .core
            .drain()
            .iter()
            .all(|it| it.method() != Some("INVITE") || it.header("Call-ID") == invite.header("Call-ID"))
    );
}

fn keep_alives_spoil_no_request(host: Host) {
    let server = Server::start(host, site());
    let via = server.core.tcp(server.port);
    for filler in [&b"\r\n\0"[..], b"\r\n", b"\r\n\r\n", b"\0\0\0\0", b" \r\n"] {
        server.udp().send(filler);
        via.send(filler);
        assert_eq!(server.core.request(&via, alice().alert("fire")).code(), 200, "{filler:?}");
    }
    // RFC 5626, 4.4.1.
    let mut stream = TcpStream::connect(("127.0.0.1", server.port)).unwrap();
    let mut pong = [0; 2];
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(b"\r\n\r\n").and_then(|()| stream.read_exact(&mut pong)).unwrap();
    assert_eq!(&pong, b"\r\n");
}

fn from(address: &str, via: &Via, request: Message, parameters: &str) -> Message {
    let branch = request.header("Call-ID").unwrap();
    let request = request.with("Via", &format!("SIP/2.0/{} {address};rport;branch=z9hG4bK{branch}", via.name()));
    request.with("Contact", &format!("<sip:alice@{address}{parameters}>"))
}

fn a_client_that_only_connects_outward_is_reached_on_its_connection(host: Host) {
    let server = Server::start(host, site());
    let nowhere = free_port();
    for (address, parameters, over_tcp) in [
        (format!("127.0.0.1:{nowhere}"), ";transport=tcp", true),
        ("radio.invalid".into(), ";transport=tcp;ob", true),
        (format!("127.0.0.2:{nowhere}"), "", false),
    ] {
        let client = Core::new();
        let via = if over_tcp { client.tcp(server.port) } else { client.udp(server.port) };
        assert_eq!(client.request(&via, from(&address, &via, alice().subscribe("alice"), parameters)).code(), 200);
        for groups in [&["fire"][..], &[]] {
            let notify = client.expect(|message| message.method() == Some("NOTIFY"));
            assert_eq!(
                (notify.uri().unwrap(), notify.via.name()),
                (&*format!("sip:alice@{address}{parameters}"), via.name())
            );
            server.accepted(alice().affiliate(groups));
        }
        let call = client.send(&via, from(&address, &via, alice().call("bob", &[]), parameters));
        let invite = next(&server, "INVITE");
        invite.via.send(&accept_as(&server, &invite, "far").to_bytes());
        client.send(&via, Dialog::of_caller(&client.response_to(&call)).request("ACK"));
        server.accepted(Dialog::of_callee(&invite, 2000).request("BYE"));
        client.expect(|message| message.method() == Some("BYE"));
    }
}

fn once_its_connection_has_closed_a_clients_contact_counts(host: Host) {
    let server = Server::start(host, site());
    let via = server.core.tcp(server.port);
    let address = format!("127.0.0.1:{}", server.core.port);
    server.core.request(&via, from(&address, &via, alice().subscribe("alice"), ";transport=tcp"));
    next(&server, "NOTIFY");
    let Via::Tcp(stream) = via else { unreachable!() };
    stream.shutdown(std::net::Shutdown::Both).unwrap();
    server.affiliate([&alice()]);
    server.core.expect(|message| message.method() == Some("NOTIFY") && !message.elements("affiliation").is_empty());
}

/// The header and the parameter are those by which release 0.1 told the component of both.
fn a_subscriber_chooses_neither_our_contact_nor_a_flow(host: Host) {
    let server = Server::start(host, site());
    let client = Core::new();
    let victim = Core::new();
    let via = client.udp(server.port);
    let forged_flow = format!(";mcx-flow=udp:127.0.0.1:{}", victim.port);
    let subscribe = from(&format!("127.0.0.1:{}", client.port), &via, alice().subscribe("alice"), &forged_flow);
    let response = client.request(&via, subscribe.with("Mcx-Local-Contact", &format!("sip:127.0.0.1:{}", victim.port)));
    assert_eq!(response.code(), 200);
    let notify = client.expect(|message| message.method() == Some("NOTIFY"));
    for contact in [response.header("Contact").unwrap(), notify.header("Contact").unwrap()] {
        assert!(contact.ends_with(&format!("@127.0.0.1:{}>", server.port)), "{contact}");
    }
    assert!(victim.drain().is_empty());
}

/// 18.1.1. A port mapper takes the connection, and then finds nothing behind it.
fn a_large_request_goes_over_udp_when_tcp_is_reset(host: Host) {
    let core = Core::udp_only();
    let listener = TcpListener::bind(("127.0.0.1", core.port)).unwrap();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let _ = stream.read(&mut [0]);
        }
    });
    let server = Server::behind(core.into(), host, site(), "");
    let [bob, carol] = devices(Mcptt, ["bob", "carol"]);
    server.affiliate([&bob, &carol]);
    server.accepted(alice().alert("fire"));
    server.settles();
    let alerts = json(&server.site, "alerts --json");
    assert_eq!(Vec::from_iter(alerts[0]["recipients"].as_array().unwrap().iter().map(|it| &it["attempts"])), [1, 1]);
    server.counts("udp_fallbacks", 2);
}

/// The kernel takes the connection for a program that never does.
fn a_large_request_goes_over_udp_when_nobody_reads_tcp(host: Host) {
    let core = Core::udp_only();
    let bob = Device::named(Mcptt, "bob");
    let _listener = TcpListener::bind(("127.0.0.1", core.port)).unwrap();
    let server = Server::behind(core.into(), host, site(), "");
    server.affiliate([&bob]);
    server.accepted(alice().alert("fire"));
    server.accepted(alice().alert("police@partner.example"));
    assert_eq!(server.core.told(&bob, true).via.name(), "UDP");
}

/// Nothing else would send these again.
fn a_request_goes_again_when_its_connection_ends_under_it(host: Host) {
    let core = std::sync::Arc::new(Core::new());
    let server = Server::behind(
        core.clone(),
        host,
        site(),
        &format!("next-hop = \"sip:127.0.0.1:{};transport=tcp\"", core.port),
    );
    core.answer_by(|_| None);
    for (request, method) in
        [(alice().alert("police@partner.example"), "MESSAGE"), (alice().call("bob", &[]), "INVITE")]
    {
        let request = server.send(request);
        let Via::Tcp(stream) = next(&server, method).via else { panic!("it came over UDP") };
        stream.shutdown(std::net::Shutdown::Both).unwrap();
        let again = next(&server, method);
        again.via.send(&again.response(486, "Busy Here", "far").to_bytes());
        assert_eq!(core.response_to(&request).code(), 486);
    }
}

fn a_dialog_over_ipv6_has_an_ipv6_contact(host: Host) {
    let listen = "listen = [\"udp:127.0.0.1:PORT\", \"tcp:127.0.0.1:PORT\", \"udp:[::1]:PORT\"]";
    let server = Server::behind(Core::new().into(), host, site(), listen);
    let client = UdpSocket::bind("[::1]:0").unwrap();
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    let request = from(&client.local_addr().unwrap().to_string(), &server.udp(), alice().subscribe("alice"), "");
    client.send_to(&request.to_bytes(), ("::1", server.port)).unwrap();
    for _response_and_notify in 0..2 {
        let mut buffer = [0; 4096];
        let length = client.recv(&mut buffer).unwrap();
        let contact =
            Message::parse(&buffer[..length]).unwrap().header("Contact").unwrap().replace("0:0:0:0:0:0:0:1", "::1");
        assert!(contact.ends_with(&format!("@[::1]:{}>", server.port)), "{contact}");
    }
}

/// 9.1 and 17.1.1.3.
fn an_invite_and_its_cancel_have_the_next_hops_route(host: Host) {
    let core = std::sync::Arc::new(Core::new());
    let hop = format!("sip:127.0.0.1:{};lr;orig", core.port);
    let server = Server::behind(core, host, site(), &format!("next-hop = \"{hop}\""));
    let (call, invite) = ring(&server);
    invite.via.send(&invite.response(180, "Ringing", "far").to_bytes());
    server.core.expect(|response| response.status() == Some(180));
    server.accepted(
        Message { start: Message::request("CANCEL", &alice().server).start, ..call }
            .with("CSeq", "1 CANCEL")
            .with_parts(&[]),
    );
    let cancel = next(&server, "CANCEL");
    invite.via.send(&invite.response(487, "Request Terminated", "far").to_bytes());
    for request in [invite, cancel, next(&server, "ACK")] {
        assert_eq!(request.header("Route"), Some(format!("<{hop}>")));
    }
}
