//! Slow radios and members who come back, under both hosts; and the module's notifications that go without tm.

use crate::kamailio::rpc;
use crate::prelude::*;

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

#[test]
fn all_who_come_back_to_many_alerts_are_accepted_and_hear_them_all() {
    let names: Vec<_> = (0..30).map(|number| format!("m{number}")).collect();
    let names: Vec<_> = names.iter().map(String::as_str).collect();
    let members: Vec<_> = names.iter().map(|name| Device::named(Mcptt, name)).collect();
    let (originators, returning) = members.split_at(10);
    for host in [Host::Edge, Host::Kamailio] {
        let server = Server::start(host, names.iter().fold(site(), |site, name| site.user(name)).group("fire", &names));
        originators.iter().for_each(|originator| drop(server.accepted(originator.alert("fire"))));
        for few in returning.chunks(5) {
            let sent: Vec<_> = few.iter().map(|member| server.send(member.affiliate(&["fire"]))).collect();
            sent.iter().for_each(|request| assert_eq!(server.core.response_to(request).code(), 200));
        }
        for member in returning {
            originators.iter().for_each(|originator| drop(server.core.heard_from(member, originator)));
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
        let (to_bob, to_carol) = (server.core.told(&bob, true), server.core.told(&carol, true));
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
    let local = || rpc(&server, "tm.stats").lines().find(|line| line.contains("total_local")).unwrap().to_owned();
    let before = local();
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
    assert_eq!(local(), before);
}

#[test]
fn a_script_that_changes_local_requests_still_sees_each_notification() {
    let script = "loadmodule \"textops.so\"\nevent_route[tm:local-request] { append_hf(\"X-Seen: yes\\r\\n\"); }";
    let (server, [alice, bob, carol]) = connected(Host::Kamailio, script);
    server.accepted(alice.alert("fire"));
    [bob, carol].iter().for_each(|member| assert_eq!(server.core.told(member, true).header("X-Seen").unwrap(), "yes"));
    server.settles();
}
