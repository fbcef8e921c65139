//! Operators' commands and HTTP interface, refused alerts and webhooks, on real servers.

mod http;
pub(crate) mod receiver;
mod webhooks;

use serde_json::Value;

use crate::http::{Admin, TOKEN, call, with_interface};
use crate::kamailio::rpc;
use crate::prelude::*;

under_both_hosts! {
    commands_acknowledge_and_cancel_and_the_trail_has_who_and_why,
    a_refused_alert_is_in_the_trail_the_log_and_the_metrics,
    an_alert_that_met_a_locked_store_is_logged_at_once_and_recorded_later,
}

const EMERGENCY: &[(&str, &str)] = &[("emergency-ind", "true"), ("alert-ind", "false")];

/// The entries of one event in the audit trail, each as the values of these fields.
fn trail(site: &Site, event: &str, fields: &[&str]) -> Vec<Vec<String>> {
    let entries = json(site, "audit --json");
    let values = |entry: &Value| fields.iter().map(|it| entry[it].as_str().unwrap_or("null").to_owned()).collect();
    entries.as_array().unwrap().iter().filter(|entry| entry["event"] == event).map(values).collect()
}

fn commands_acknowledge_and_cancel_and_the_trail_has_who_and_why(host: Host) {
    let server = Server::start(host, site());
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let command = |words| mcx(&server.site, words);
    fails(&mut command("cancel --user alice --by Dana"), "no such alert of alice stands");
    server.affiliate([&bob]);
    server.accepted(alice.alert("fire"));
    server.accepted(Device::named(Mcdata, "alice").alert("fire"));
    fails(&mut command("acknowledge --user alice --by Dana --group fire"), "more than one alert");
    server.run("acknowledge --user sip:alice@mc.example --by Dana --service mcptt");
    assert!(server.run("alerts").contains("  acknowledged by Dana at "));
    let users = json(&server.site, "users alice --json");
    assert_eq!((users[0]["alerts"].as_array().unwrap().len(), &users[0]["groups"][0]), (2, &id("fire").into()));
    assert!(server.run("users bob").contains("affiliated  sip:fire@mc.example in mcptt"));

    let reason = "=lost \"radio\",\nfound";
    succeeds(command("cancel --user alice --service mcptt --by").args(["Lee Ng", "--reason", reason]));
    for it in [&alice, &bob] {
        assert_eq!(server.core.told(it, false).text("originated-by"), Some(id("alice")));
    }
    assert_eq!(trail(&server.site, "acknowledged", &["user", "operator"]), [["Dana", "Dana"]]);
    assert_eq!(
        trail(&server.site, "cancelled", &["originator", "operator", "reason"]),
        [[&id("alice"), "Lee Ng", reason]]
    );
    for counter in ["alerts_acknowledged", "alerts_cancelled"] {
        server.counts(counter, 1);
    }
    assert!(server.run("audit --details").contains(",Lee Ng,Lee Ng,\"'=lost \"\"radio\"\",\nfound\","));

    server.core.answer_by(|request| Some(if request.method() == Some("INVITE") { 486 } else { 200 }));
    server.accepted(alice.call_group("fire", EMERGENCY));
    server.run("end-emergency --group fire --by Dana");
    server.core.expect(|it| it.uri() == Some(&bob.identity) && it.flag("emergency-ind") == Some(false));
    fails(&mut command("end-emergency --group fire --by Dana"), "no such emergency");
}

#[test]
fn a_cancellation_while_no_node_runs_goes_out_when_one_starts() {
    let mut server = Server::start(Host::Edge, site());
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    server.affiliate([&bob]);
    server.accepted(alice.alert("fire"));
    server.settles();
    server.process.kill();
    server.run("cancel --user alice --by Dana");
    server.crash();
    server.core.told(&bob, false);
}

#[test]
fn kamailios_rpc_acknowledges_cancels_and_ends_an_emergency() {
    let server = Server::start(Host::Kamailio, site());
    let [alice, bob] = devices(Mcdata, ["alice", "bob"]);
    server.core.answer_by(|request| Some(if request.method() == Some("INVITE") { 486 } else { 200 }));
    server.affiliate([&bob]);
    server.run("lmr alert --user 7001 --group fire");
    server.accepted(alice.call_group("fire", EMERGENCY));
    assert!(rpc(&server, "mcx.cancel alice").contains("USER BY"));
    assert!(rpc(&server, "mcx.cancel alice Dana").contains("no such alert"));
    assert!(rpc(&server, "mcx.acknowledge 7001 Dana").contains("user: sip:7001@lmr.example"));
    assert!(rpc(&server, "mcx.alerts").contains("acknowledged: Dana"));
    rpc(&server, "mcx.cancel 7001 Dana - mcdata found in car 12");
    server.core.told(&bob, false);
    assert_eq!(trail(&server.site, "cancelled", &["operator", "reason"]), [["Dana", "found in car 12"]]);

    // Over HTTP the command runs in the module's own process.
    let body = r#"{"jsonrpc": "2.0", "id": 1, "method": "mcx.end_emergency", "params": ["fire", "Lee Ng"]}"#;
    let (status, answer) = call(server.port, "/RPC", "", Some(body));
    assert!(status == 200 && answer.contains("sip:fire@mc.example"), "{answer}");
    server.core.expect(|it| it.uri() == Some(&bob.identity) && it.flag("emergency-ind") == Some(false));
    assert_eq!(trail(&server.site, "emergency-ended", &["operator"]), [["Lee Ng"]]);
}

fn a_refused_alert_is_in_the_trail_the_log_and_the_metrics(host: Host) {
    let (site, port) = with_interface(site().user("eve"), "admin");
    let eve = Device::named(Mcptt, "eve");
    let server = Server::start(host, site);
    let _admin = Admin::of(&server, port);
    assert_eq!(server.request(eve.alert("fire")).code(), 403);
    let cause = "403: 120 user is not affiliated to this group";
    assert_eq!(trail(&server.site, "refused", &["user", "target", "cause"]), [[&id("eve"), &id("fire"), cause]]);
    server.process.says(&format!("mcptt alert by sip:eve@mc.example for sip:fire@mc.example refused with {cause}"));
    let is_counted = |line: &str| line.starts_with("mcx_alerts_refused_total{") && line.ends_with(" 1");
    eventually("the metric", || call(port, "/metrics", TOKEN, None).1.lines().any(is_counted).then_some(()));
    fails(&mut mcx(&server.site, "lmr alert --user 7002 --group fire"), "refused");
    server.counts("alerts_refused", 2);
    let written = server.process.output() + &server.run("audit --details");
    assert!(["-90.0", ",-90", "12582912"].iter().all(|longitude| !written.contains(longitude)), "{written}");
}

fn an_alert_that_met_a_locked_store_is_logged_at_once_and_recorded_later(host: Host) {
    let server = Server::start(host, site().settings("[timeouts]\nlock-ms = 100"));
    let alice = Device::named(Mcptt, "alice");
    let store = rusqlite::Connection::open(server.site.path("state.db")).unwrap();
    store.execute_batch("BEGIN IMMEDIATE").unwrap();
    is_asked_to_retry(&server.request(alice.cancel("fire")));
    is_asked_to_retry(&server.request(alice.alert("fire")));
    server.process.says("a MESSAGE from sip:alice@ims.mc.example, which may be an alert, is refused");
    store.execute_batch("ROLLBACK").unwrap();
    server.counts("alerts_refused", 1);
    assert_eq!(trail(&server.site, "refused", &["user", "cause"]), [[&id("alice"), "500: the store is unavailable"]]);
}
