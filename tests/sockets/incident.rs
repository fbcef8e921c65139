//! Slow radios and members who come back, under both hosts; and the module's notifications that go without tm.

use crate::kamailio::rpc;
use crate::prelude::*;
use crate::relay::{Relay, behind_tls};

/// With a connection to the core open, and Bob and Carol affiliated. Kamailio's script also has these lines.
fn connected(host: Host, script: &str) -> (Server, [Device; 3]) {
    let core = Core::new();
    let hop = format!("next-hop = \"sip:127.0.0.1:{};transport=tcp\"", core.port);
    let server = Server::behind(core.into(), host, site().file("more.cfg", script), &hop);
    let [alice, bob, carol] = devices(Mcptt, ["alice", "bob", "carol"]);
    server.accepted(bob.alert("fire"));
    server.core.expect_for("MESSAGE", &bob);
    server.accepted(bob.cancel("fire"));
    server.core.told(&bob, false);
    server.affiliate([&carol]);
    server.core.drain();
    (server, [alice, bob, carol])
}

fn waiting(server: &Server) -> usize {
    server.run("alerts").matches("not told").count()
}

fn carried_by_tm(server: &Server) -> String {
    rpc(server, "tm.stats").lines().find(|line| line.contains("total_local")).unwrap().to_owned()
}

#[test]
fn all_who_come_back_to_many_alerts_are_accepted_and_hear_them_all() {
    let names: Vec<_> = (0..30).map(|number| format!("m{number}")).collect();
    let names: Vec<_> = names.iter().map(String::as_str).collect();
    let members: Vec<_> = names.iter().map(|name| Device::named(Mcptt, name)).collect();
    let (originators, returning) = members.split_at(10);
    for host in [Host::Edge, Host::Kamailio] {
        let server = Server::start(host, names.iter().fold(site(), |site, name| site.user(name)).group("fire", &names));
        for originator in originators.iter() {
            server.accepted(originator.alert("fire"));
        }
        for few in returning.chunks(5) {
            let sent: Vec<_> = few.iter().map(|member| server.send(member.affiliate(&["fire"]))).collect();
            for request in sent.iter() {
                assert_eq!(server.core.response_to(request).code(), 200);
            }
        }
        for member in returning {
            for originator in originators.iter() {
                server.core.heard_from(member, originator);
            }
        }
        server.settles();
    }
}

#[test]
fn an_answer_is_recorded_while_another_member_is_silent_and_counts_for_nobody_else() {
    for host in [Host::Edge, Host::Kamailio] {
        let (server, [alice, bob, carol]) = connected(host, "");
        server.core.answer_by(|_| None);
        server.accepted(alice.alert("fire"));
        let to_bob = server.core.told(&bob, true);
        let to_carol = server.core.told(&carol, true);
        let via = to_carol.header("Via").unwrap();
        let near = format!("{}{}", &via[..via.len() - 1], if via.ends_with('0') { 1 } else { 0 });
        let guess = to_carol.response(200, "OK", "far").with("Via", &near);
        to_carol.via.send(&guess.to_bytes());
        to_bob.via.send(&to_bob.response(200, "OK", "far").to_bytes());
        eventually("Bob's answer to be recorded", || (waiting(&server) == 1).then_some(()));
        let again = server.core.told(&carol, true);
        again.via.send(&again.response(200, "OK", "far").to_bytes());
        server.settles();
    }
}

#[test]
fn a_notification_on_an_open_connection_takes_nothing_of_tms_whatever_the_reply_route_does() {
    let (server, [alice, bob, _]) = connected(Host::Kamailio, "reply_route { if (!t_check_trans()) drop; }");
    let before = carried_by_tm(&server);
    server.accepted(alice.alert("fire"));
    assert!(
        server
            .core
            .told(&bob, true)
            .header("Via")
            .unwrap()
            .starts_with(&format!("SIP/2.0/TCP 127.0.0.1:{}", server.port))
    );
    server.settles();
    assert_eq!(carried_by_tm(&server), before);
}

/// With 120 members affiliated, and no connection yet. Their copies are more than Kamailio queues during a handshake.
fn before_tls(host: Host, hop: &str) -> (Server, Relay, Vec<Device>) {
    let core = Core::new();
    let (site, members) = crowd(120);
    let site = certificates(site);
    let relay = Relay::to(behind_tls(core.port, &site));
    let settings = format!("next-hop = \"{}\"\ntls.ca = \"ca.pem\"", hop.replace("CORE", &relay.port.to_string()));
    let server = Server::behind(core.into(), host, site, &settings);
    server.affiliate(&members);
    (server, relay, members)
}

fn all_hear_over_tls(server: &Server, members: &[Device], originator: &Device) {
    for member in members.iter().filter(|member| member.user != originator.user) {
        assert!(server.core.heard_from(member, originator).header("Via").unwrap().starts_with("SIP/2.0/TLS "));
    }
}

#[test]
fn the_first_alerts_over_tls_reach_a_large_group_on_one_connection() {
    for host in [Host::Edge, Host::KamailioWithTls] {
        for hop in ["sip:127.0.0.1:CORE;transport=tls", "sips:127.0.0.1:CORE"] {
            let (server, relay, members) = before_tls(host, hop);
            for originator in members[..2].iter() {
                server.send(originator.alert("fire"));
            }
            for originator in members[..2].iter() {
                all_hear_over_tls(&server, &members, originator);
            }
            server.settles();
            assert_eq!(relay.connections(), 1);
        }
    }
}

#[test]
fn over_tls_a_hop_that_answers_nothing_gets_every_copy() {
    let (server, _relay, members) = before_tls(Host::KamailioWithTls, "sips:127.0.0.1:CORE");
    server.core.answer_by(|_| None);
    server.accepted(members[0].alert("fire"));
    all_hear_over_tls(&server, &members, &members[0]);
}

#[test]
fn an_open_tls_connection_needs_nothing_of_tms() {
    let (server, _relay, members) = before_tls(Host::KamailioWithTls, "sips:127.0.0.1:CORE");
    let [first, second] = [&members[0], &members[1]].map(|originator| {
        server.accepted(originator.alert("fire"));
        all_hear_over_tls(&server, &members, originator);
        server.settles();
        carried_by_tm(&server)
    });
    assert_eq!(first, second);
}

#[test]
fn notifications_that_are_never_answered_hold_no_shared_memory() {
    let core = Core::new();
    let (site, members) = crowd(120);
    let hop = format!("next-hop = \"sip:127.0.0.1:{};transport=tcp\"", core.port);
    let server = Server::behind(core.into(), Host::Kamailio, site, &hop);
    let figure = |command, name| -> u64 {
        rpc(&server, command).lines().find_map(|line| line.trim().strip_prefix(name)?.parse().ok()).unwrap()
    };
    let bytes_at_rest = || {
        server.settles();
        eventually("tm to be idle", || (figure("tm.stats", "current: ") == 0).then_some(()));
        figure("core.shmmem", "used: ")
    };
    server.affiliate(&members);
    server.accepted(members[0].alert("fire"));
    let before = bytes_at_rest();
    let mut asked = std::collections::HashSet::new();
    server.core.answer_by(move |request| {
        (request.method() != Some("MESSAGE") || !asked.insert(request.uri()?.to_owned())).then_some(200)
    });
    server.accepted(members[1].alert("fire"));
    let held = bytes_at_rest().saturating_sub(before);
    assert!(held < 50 * members.len() as u64, "{held}");
}

#[test]
fn a_script_that_changes_local_requests_still_sees_each_notification() {
    let script = "loadmodule \"textops.so\"\nevent_route[tm:local-request] { append_hf(\"X-Seen: yes\\r\\n\"); }";
    let (server, [alice, bob, carol]) = connected(Host::Kamailio, script);
    server.accepted(alice.alert("fire"));
    for member in [bob, carol].iter() {
        assert_eq!(server.core.told(member, true).header("X-Seen").unwrap(), "yes");
    }
    server.settles();
}
