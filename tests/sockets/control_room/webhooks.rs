//! Webhooks.

use std::sync::Arc;

use serde_json::json;

use super::receiver::{Attempt, PAUSE, Receiver, SECRET};
use crate::places::{Roaming, SCENE, Spot};
use crate::postgres::{Postgres, stored_in};
use crate::prelude::*;

under_both_hosts! {
    each_event_is_signed_and_comes_in_order_past_a_hung_and_a_dead_receiver,
    an_event_keeps_its_id_through_failures_and_a_kill,
    an_ad_hoc_alert_has_its_criteria_and_its_newest_position,
    a_pause_holds_for_every_event_through_a_reload_and_a_restart,
}

fn kinds(attempts: &[Attempt], user: &str) -> Vec<String> {
    let own = attempts.iter().filter(|attempt| attempt.event["data"]["user"] == id(user));
    own.map(|attempt| attempt.event["type"].as_str().unwrap().to_owned()).collect()
}

fn dead_table() -> String {
    format!("[[webhook]]\nurl = \"http://127.0.0.1:{}/private-path\"\nsecret = \"{SECRET}\"", free_port())
}

fn each_event_is_signed_and_comes_in_order_past_a_hung_and_a_dead_receiver(host: Host) {
    let site = certificates(site()).user("eve").settings("[timeouts]\nwebhook-ms = 600000");
    let hung = Receiver::start(None);
    let good = Receiver::start(Some(&site));
    hung.answer_by(|_| None);
    let site = site.settings(&hung.table()).settings(&dead_table()).settings(&(good.table() + "\nca = \"ca.pem\""));
    let server = Server::start(host, site);
    let [alice, bob, eve] = devices(Mcdata, ["alice", "bob", "eve"]);
    server.affiliate([&bob]);
    server.accepted(alice.alert("fire"));
    eventually("the hung one to have its first", || hung.attempts().pop());
    server.accepted(alice.alert("fire"));
    server.run("acknowledge --user alice --by Dana");
    server.run("cancel --user alice --by Lee --reason found");
    server.core.told(&bob, false);
    server.request(eve.alert("fire"));
    server.run("lmr alert --user 7001 --group fire");
    server.accepted(bob.cancel_for("fire", "7001@lmr.example"));

    let taken = good.taken(7);
    assert_eq!(kinds(&taken, "alice"), ["alert.raised", "alert.raised", "alert.acknowledged", "alert.cancelled"]);
    assert_eq!(kinds(&taken, "7001@lmr.example"), ["alert.raised", "alert.cancelled"]);
    assert_eq!(kinds(&taken, "eve"), ["alert.refused"]);
    let of = |user: &str| Vec::from_iter(taken.iter().map(|it| &it.event["data"]).filter(|it| it["user"] == id(user)));
    let [raised, repeated, acknowledged, cancelled] = of("alice")[..] else { unreachable!() };
    assert_eq!(
        (&raised["group"], &raised["position"]),
        (&json!(id("fire")), &json!({ "latitude": 45.0, "longitude": -90.0 }))
    );
    assert_eq!([&raised["repeat"], &repeated["repeat"]], [false, true]);
    assert!([repeated, acknowledged, cancelled].iter().all(|it| it["id"] == raised["id"]));
    assert_eq!(acknowledged["acknowledged"]["by"], "Dana");
    assert_eq!(cancelled["cancelled"], json!({ "by": "Lee", "by_operator": true, "reason": "found" }));
    assert_eq!(
        of("7001@lmr.example")[1]["cancelled"],
        json!({ "by": id("bob"), "by_operator": false, "reason": null })
    );
    assert_eq!(of("eve")[0]["cause"], "120 user is not affiliated to this group");

    let status = eventually("the status", || {
        Some(server.run("webhook status"))
            .filter(|it| it.matches("7 events pending").count() == 2 && it.contains(": 0 events"))
    });
    assert!(status.contains("refused"), "{status}");
    server.process.says("webhook 2 (http://127.0.0.1:");
    assert!(["private-path", &SECRET[6..]].iter().all(|secret| !(server.process.output() + &status).contains(secret)));
}

fn an_event_keeps_its_id_through_failures_and_a_kill(host: Host) {
    let receiver = Receiver::start(None);
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut server = Server::start(host, site().settings(&receiver.table()));
    receiver.answer_by(|event| Some(if event["data"]["user"] == id("alice") { 302 } else { 204 }));
    for request in [alice.alert("fire"), alice.cancel("fire"), bob.alert("fire")] {
        server.accepted(request);
    }
    eventually("a second attempt", || (kinds(&receiver.attempts(), "alice").len() >= 2).then_some(()));
    assert_eq!(kinds(&receiver.taken(1), "bob"), ["alert.raised"]);
    // Nothing but the alert's own commit can have stored this one.
    server.accepted(alice.alert("fire"));
    server.process.kill();
    receiver.answer_by(|_| Some(204));
    server.crash();
    let taken = receiver.taken(4);
    assert_eq!(kinds(&taken, "alice"), ["alert.raised", "alert.cancelled", "alert.raised"]);
    for failed in receiver.attempts().iter().filter(|attempt| attempt.status == Some(302)) {
        assert_eq!((&failed.id, &failed.event), (&taken[1].id, &taken[1].event));
    }
    let store = rusqlite::Connection::open(server.site.path("state.db")).unwrap();
    let left = "SELECT count(*) FROM state WHERE key LIKE 'host webhook %' OR key LIKE 'notice %'";
    eventually("the outbox to empty", || (store.query_row(left, [], |row| row.get(0)) == Ok(0)).then_some(()));
}

#[test]
fn one_node_sends_for_all_and_another_takes_over_when_it_dies() {
    let postgres = Postgres::new();
    let core = Arc::new(Core::new());
    let receiver = Receiver::start(None);
    let node =
        |host| Server::behind(core.clone(), host, stored_in(site(), &postgres.url()).settings(&receiver.table()), "");
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut first = node(Host::Edge);
    first.accepted(alice.alert("fire"));
    receiver.taken(1);
    let second = node(Host::Kamailio);
    second.comes_to_accept(|| alice.cancel("fire"));
    receiver.taken(2);
    receiver.answer_by(|_| None);
    first.accepted(bob.alert("fire"));
    let unanswered = eventually("an attempt", || receiver.attempts().into_iter().find(|it| it.status.is_none()));
    assert_eq!(receiver.attempts().len(), 3);
    first.process.kill();
    receiver.answer_by(|_| Some(204));
    assert_eq!(receiver.taken(3)[2].id, unanswered.id);
}

#[test]
fn a_request_that_traps_or_is_only_explained_sends_no_event_of_an_alert() {
    let receiver = Receiver::start(None);
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let site = site().settings(&receiver.table()).file("faulty.wasm", crate::guests::faulty());
    let server = Server::start(Host::Edge, site.file("capture.txt", alice.alert("fire").to_bytes()));
    server.run("plugin swap faulty.wasm");
    server.run("explain capture.txt");
    is_asked_to_retry(&server.request(alice.alert("fire").with("X-Fault", "trap")));
    server.accepted(bob.alert("fire"));
    assert_eq!(kinds(&receiver.taken(2), "alice"), ["alert.refused"]);
}

#[test]
fn the_test_command_says_how_each_receiver_answers_and_trusts_no_unknown_certificate() {
    let site = certificates(Site::new());
    let receiver = Receiver::start(Some(&site));
    fails(&mut mcx(&site, "webhook test"), "has no [[webhook]]");
    let site = site.settings(&receiver.table());
    fails(&mut mcx(&site, "webhook test"), "certificate");
    // While a secret is being changed, a receiver that knows either takes the message.
    let site = site.settings("ca = \"ca.pem\"");
    site.edit("mcx.toml", &format!("\"{SECRET}\""), &format!("[\"whsec_{}\", \"{SECRET}\"]", "A".repeat(32)));
    assert!(succeeds(&mut mcx(&site, "webhook test")).ends_with(" with 204\n"));
    assert_eq!(receiver.taken(1)[0].event["type"], "test");
    site.edit("mcx.toml", &format!(", \"{SECRET}\""), "");
    fails(&mut mcx(&site, "webhook test"), "it answered 401");
}

#[test]
fn a_damaged_event_and_one_past_its_time_are_dropped_loudly_and_hold_up_no_other() {
    let receiver = Receiver::start(None);
    let alice = Device::named(Mcptt, "alice");
    let mut server = Server::start(Host::Edge, site().settings(&receiver.table()));
    receiver.answer_by(|_| Some(500));
    for request in [alice.alert("fire"), alice.alert("fire"), alice.cancel("fire")] {
        server.accepted(request);
    }
    server.process.kill();
    let store = rusqlite::Connection::open(server.site.path("state.db")).unwrap();
    for (change, repeat) in [("value = x'00'", "false"), ("expires = expires - 73 * 3600000", "true")] {
        let event = format!("key LIKE 'host webhook %' AND CAST(value AS TEXT) LIKE '%repeat__:{repeat}%'");
        assert_eq!(store.execute(&format!("UPDATE state SET {change} WHERE {event}"), []), Ok(1));
    }
    receiver.answer_by(|_| Some(204));
    server.crash();
    assert_eq!(kinds(&receiver.taken(1), "alice"), ["alert.cancelled"]);
    for line in ["is damaged, and is lost", "in 72 hours, so it is dropped"] {
        server.process.says(line);
    }
}

fn an_ad_hoc_alert_has_its_criteria_and_its_newest_position(host: Host) {
    let receiver = Receiver::start(None);
    let alice = Device::named(Mcptt, "alice");
    let server = Server::start(host, crate::nearby::tracking(site()).settings(&receiver.table()));
    let group = server.accepted(alice.raise("near:500", Some(SCENE))).text("calling-group-id").unwrap();
    for it in [alice.report(Spot(45.0, -90.0)), alice.modify(&group, "area:Yard"), alice.call_off(&group)] {
        server.accepted(it);
    }
    let taken = receiver.taken(3);
    assert_eq!(kinds(&taken, "alice"), ["alert.raised", "alert.modified", "alert.cancelled"]);
    let [raised, modified] = [0, 1].map(|index| &taken[index].event["data"]);
    assert_eq!(
        (&raised["ad_hoc"]["criteria"], &raised["radius"], &raised["group"]),
        (&json!("near:500"), &json!(500.0), &json!(group))
    );
    assert_eq!((&modified["id"], &modified["ad_hoc"]["areas"]), (&raised["id"], &json!(["Yard"])));
    assert_eq!(modified["position"], json!({ "latitude": 45.0, "longitude": -90.0 }));
}

fn a_pause_holds_for_every_event_through_a_reload_and_a_restart(host: Host) {
    let receiver = Receiver::start(None);
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    receiver.answer_by(|_| Some(429));
    let mut server = Server::start(host, site().settings(&receiver.table()));
    server.accepted(alice.alert("fire"));
    eventually("the pause to be stored", || server.run("webhook status").contains("asked for a pause").then_some(()));
    receiver.answer_by(|_| Some(204));
    server.accepted(bob.alert("fire"));
    server.run("reload");
    server.crash();
    let first = receiver.attempts()[0].arrival;
    assert!(receiver.taken(2).iter().all(|attempt| attempt.arrival - first >= PAUSE - PAUSE / 100));
}

#[test]
fn a_urls_password_is_decoded_and_what_waited_for_an_old_one_is_sent_after_a_restart() {
    let receiver = Receiver::start(None);
    receiver.answer_by(|_| Some(403));
    let mut server = Server::start(Host::Edge, site().settings(&receiver.table().replace("://", "://Aladdin:wrong@")));
    server.accepted(Device::named(Mcptt, "alice").alert("fire"));
    server.process.says("it answered 403");
    server.process.kill();
    receiver.answer_by(|_| Some(204));
    server.site.edit("mcx.toml", "wrong@", "open%20sesame@");
    server.crash();
    // The example of RFC 7617, 2.
    eventually("the event", || {
        receiver
            .attempts()
            .into_iter()
            .find(|it| it.authorization.as_deref() == Some("Basic QWxhZGRpbjpvcGVuIHNlc2FtZQ=="))
    });
    assert!(!server.process.output().contains("sesame"));
}
