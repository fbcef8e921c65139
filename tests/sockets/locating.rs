//! How the edge finds a hop by its name (RFC 3263).

use std::net::{TcpListener, UdpSocket};
use std::sync::Arc;

use crate::dns::{DEAF_TO_NAPTR, Dns, address, pointer, service};
use crate::http::{Admin, with_interface};
use crate::prelude::*;

const POLICE: &str = "police@partner.example";

fn edge(core: &Arc<Core>, dns: &Dns, site: Site, next_hop: &str) -> Server {
    Server::behind(core.clone(), Host::Edge, site.settings(&dns.settings()), &format!("next-hop = \"{next_hop}\""))
}

/// It is small enough for UDP, and its response is the hop's.
fn forwarded() -> Message {
    Device::named(Mcptt, "alice").message(POLICE, &[("alert-ind", "true")])
}

fn is_forwarded(request: &Message) -> bool {
    request.uri() == Some("sip:mcptt-cf@partner.example")
}

/// 4.1 and 4.2. The records that must not count lead to a port where nothing listens.
#[test]
fn naptr_and_srv_choose_the_transport_and_the_port() {
    let core = Arc::new(Core::udp_only());
    let nowhere = free_port();
    let stream = Arc::new(Core::new());
    let dns = Dns::with(vec![
        address("host.test", 1),
        pointer("naptr.test", 10, "SIP+D2S", "_sip._sctp.naptr.test"),
        pointer("naptr.test", 30, "SIP+D2U", "_sip._udp.naptr.test"),
        pointer("naptr.test", 20, "SIP+D2T", "_sip._tcp.elsewhere.test"),
        service("_sip._tcp.elsewhere.test", 1, "host.test", stream.port),
        service("_sip._udp.naptr.test", 1, "host.test", core.port),
        service("_sip._tcp.srv.test", 2, "host.test", nowhere),
        service("_sip._tcp.srv.test", 1, "host.test", stream.port),
        service(&format!("_sip._udp.{DEAF_TO_NAPTR}"), 1, "host.test", core.port),
        service("_sip._udp.host.test", 1, "host.test", nowhere),
    ]);
    for (next_hop, reached, transport) in [
        ("sip:naptr.test".into(), &stream, "TCP"),
        ("sip:naptr.test;transport=udp".into(), &core, "UDP"),
        (format!("sip:{DEAF_TO_NAPTR}"), &core, "UDP"),
        ("sip:SRV.test".into(), &stream, "TCP"),
        ("sip:unknown.test;maddr=srv.test".into(), &stream, "TCP"),
        (format!("sip:host.test:{}", core.port), &core, "UDP"),
    ] {
        edge(&core, &dns, site(), &next_hop).accepted(forwarded());
        assert_eq!(reached.expect(is_forwarded).via.name(), transport, "{next_hop}");
    }
}

/// 4.3: a failure of the transport, or no response at all.
#[test]
fn the_next_address_is_tried_when_one_refuses_or_is_silent() {
    let dns = Dns::with([2, 3, 1].map(|last| address("core.test", last)).into());
    for transport in ["udp", "tcp"] {
        let core = Arc::new(Core::new());
        let [alice, bob] = devices(Mcdata, ["alice", "bob"]);
        let _silent =
            (UdpSocket::bind(("127.0.0.3", core.port)).unwrap(), TcpListener::bind(("127.0.0.3", core.port)).unwrap());
        let site = site().settings("[timeouts]\nsilence-ms = 1000");
        let mut server = edge(&core, &dns, site, &format!("sip:core.test:{};transport={transport}", core.port));
        server.accepted(forwarded());
        // It forgets which have failed, so that a notification has to find its way too.
        server.crash();
        server.affiliate([&bob]);
        server.accepted(alice.alert("fire"));
        core.told(&bob, true);
    }
}

/// 4.3: "identical to the previous, but has a different value of the Via branch ID".
#[test]
fn a_503_sends_the_request_to_the_next_server_with_a_new_branch() {
    let busy = Core::new();
    let core = Arc::new(Core::new());
    busy.answer_by(|request| (request.method() != Some("ACK")).then_some(503));
    let servers =
        [(1, busy.port), (2, core.port)].map(|(rank, port)| service("_sip._udp.core.test", rank, "host.test", port));
    let dns = Dns::with([&servers[..], &[address("host.test", 1)]].concat());
    let server = edge(&core, &dns, site(), "sip:core.test");
    server.accepted(forwarded());
    let [first, second] = [&busy, &core].map(|hop| hop.expect(is_forwarded).message);
    assert_ne!(first.header("Via"), second.header("Via"));
    assert_eq!(first.without("Via"), second.without("Via"));

    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    server.send(alice.call("bob", &[]));
    let [refused, ack] = ["INVITE", "ACK"].map(|method| busy.expect_for(method, &bob));
    assert_eq!(ack.header("Via"), refused.header("Via"));
    let invite = core.expect_for("INVITE", &bob);
    invite.via.send(&invite.response(486, "Busy Here", "far").to_bytes());
    assert_eq!(core.expect_for("ACK", &bob).header("Via"), invite.header("Via"));

    core.answer_by(|_| Some(503));
    assert!(server.request(forwarded()).code() >= 500);
}

#[test]
fn silent_dns_fails_in_time_keeps_old_addresses_and_a_change_is_followed() {
    let core = Arc::new(Core::new());
    let moved = Core::new();
    let zone = |port| Some(vec![service("_sip._udp.core.test", 1, "host.test", port), address("host.test", 1)]);
    let dns = Dns::with(Vec::new());
    let (site, port) = with_interface(site().settings("[timeouts]\ndns-ms = 500"), "admin");
    dns.serve(None);
    let server = edge(&core, &dns, site, "sip:core.test");
    assert!(server.request(forwarded()).code() >= 500);
    server.process.says("cannot resolve core.test");
    Admin::of(&server, port).recalls("could not look up a name", "dns_failures");
    dns.serve(zone(core.port));
    server.comes_to_accept(forwarded);
    dns.serve(None);
    eventually("a look-up to fail", || {
        server.accepted(forwarded());
        server.process.output().contains("its old addresses stay in use").then_some(())
    });
    dns.serve(zone(moved.port));
    eventually("the new record to count", || {
        server.accepted(forwarded());
        moved.drain().pop()
    });
}
