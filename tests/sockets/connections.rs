//! Connections that die unseen, and requests that come again late.

use std::sync::Arc;

use crate::http::{Admin, with_interface};
use crate::prelude::*;
use crate::relay::Relay;

under_both_hosts! {
    a_forgotten_connection_is_given_up_and_the_next_try_takes_a_new_one,
    an_alert_for_a_partner_goes_again_on_the_new_connection,
    an_invite_goes_again_on_the_new_connection,
    a_silent_radio_costs_no_connection,
    a_response_still_counts_on_a_connection_that_was_given_up,
    a_late_retransmission_raises_nothing,
}

/// The core is reached over TCP, through the relay. A first alert has opened the connection.
fn behind_relay(host: Host, site: Site) -> (Server, Relay) {
    let core = Arc::new(Core::new());
    let relay = Relay::to(core.port);
    let server =
        Server::behind(core, host, site, &format!("next-hop = \"sip:127.0.0.1:{};transport=tcp\"", relay.port));
    let dave = Device::named(Mcptt, "dave");
    server.accepted(dave.alert("fire"));
    server.accepted(dave.cancel("fire"));
    server.core.told(&dave, false);
    (server, relay)
}

fn a_forgotten_connection_is_given_up_and_the_next_try_takes_a_new_one(host: Host) {
    let (site, port) = with_interface(site(), "admin");
    let (server, relay) = behind_relay(host, site);
    for service in [Mcptt, Mcdata] {
        let [alice, bob] = devices(service, ["alice", "bob"]);
        server.affiliate([&bob]);
        relay.forget();
        server.accepted(alice.alert("fire"));
        server.core.heard_from(&bob, &alice);
        server.settles();
    }
    let alerts = json(&server.site, "alerts --json");
    let recipients = alerts.as_array().unwrap().iter().flat_map(|alert| alert["recipients"].as_array().unwrap());
    let attempts: Vec<_> = recipients.filter(|it| it["user"] == id("bob")).map(|it| &it["attempts"]).collect();
    assert_eq!(attempts, [2, 2]);
    Admin::of(&server, port).recalls("gave up a silent connection", "silent_hops");
}

fn an_alert_for_a_partner_goes_again_on_the_new_connection(host: Host) {
    let (server, relay) = behind_relay(host, site());
    relay.forget();
    server.accepted(Device::named(Mcdata, "alice").alert("police@partner.example"));
    server.core.expect(|request| request.uri() == Some("sip:mcdata-cf@partner.example"));
}

fn an_invite_goes_again_on_the_new_connection(host: Host) {
    let (server, relay) = behind_relay(host, site());
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    relay.forget();
    let call = server.send(alice.call("bob", &[]));
    let invite = server.core.expect_for("INVITE", &bob);
    invite.via.send(&invite.response(486, "Busy Here", "far").to_bytes());
    assert_eq!(server.core.response_to(&call).code(), 486);
}

fn is_probe(request: &Message) -> bool {
    request.method() == Some("OPTIONS")
}

fn a_silent_radio_costs_no_connection(host: Host) {
    let (server, relay) = behind_relay(host, site());
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    server.affiliate([&bob]);
    server.core.answer_by(|request| is_probe(request).then_some(483));
    server.accepted(alice.alert("fire"));
    let probe = server.core.expect(is_probe);
    assert_eq!(
        probe.headers.iter().filter(|(name, _)| name == "Max-Forwards").map(|it| &it.1[..]).collect::<Vec<_>>(),
        [b"0"]
    );
    let _first_try_and_retry = [(); 2].map(|()| server.core.heard_from(&bob, &alice));
    assert_eq!(relay.connections(), 1);
}

fn a_response_still_counts_on_a_connection_that_was_given_up(host: Host) {
    let (server, _relay) = behind_relay(host, site());
    server.core.answer_by(|_| None);
    let alert = server.send(Device::named(Mcptt, "alice").alert("police@partner.example"));
    let first = server.core.expect(|request| request.uri() == Some("sip:mcptt-cf@partner.example"));
    server.process.says("its connection is given up");
    first.via.send(&first.response(200, "OK", "far").to_bytes());
    assert_eq!(server.core.response_to(&alert).code(), 200);
}

/// The restart empties tm and the edge's transactions. Over TCP the edge keeps none in the first place.
fn a_late_retransmission_raises_nothing(host: Host) {
    let mut server = Server::start(host, site());
    let raise_and_cancel = |via: Via, service| {
        let alice = Device::named(service, "alice");
        let alert = server.core.stamp(&via, alice.alert("fire"));
        assert_eq!(server.core.request(&via, alert.clone()).code(), 200);
        server.accepted(alice.cancel("fire"));
        alert
    };
    let alerts = [raise_and_cancel(server.udp(), Mcptt), raise_and_cancel(server.core.tcp(server.port), Mcdata)];
    assert_eq!(server.core.request(&server.core.tcp(server.port), alerts[1].clone()).code(), 200);
    server.crash();
    server.accepted(alerts[0].clone());
    assert_eq!(server.core.request(&server.core.tcp(server.port), alerts[1].clone()).code(), 200);
    assert_eq!(server.run("alerts"), "no alert stands\n");
    server.counts("retransmissions_absorbed", 2);
}
