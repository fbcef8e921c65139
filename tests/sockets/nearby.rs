//! Location, areas and ad hoc alerts, on real servers and with the commands.

use serde_json::json;

use crate::http::{Admin, TOKEN, call, with_interface};
use crate::places::*;
use crate::postgres::{Postgres, stored_in};
use crate::prelude::*;
use crate::{guests, tokens};

under_both_hosts! {
    a_responder_walks_into_range_and_out_of_it_through_a_kill_and_a_swap,
    an_operator_alerts_an_area_and_no_position_is_logged,
    on_postgresql_a_groups_alert_reaches_a_bystander_and_an_ad_hoc_group_is_called,
}

/// The area Yard reaches 1,000 m from the scene, and the emergency alert area Tunnel lies 5 km north.
pub(crate) fn tracking(site: Site) -> Site {
    let tunnel = north(5000.0).square(100.0, json!({ "name": "Tunnel", "emergency-alert": true }));
    let areas = collection(&[SCENE.square(1000.0, json!({ "name": "Yard" })), tunnel]);
    allow_all(site, &["alice", "bob"]).file("documents/areas.geojson", areas).settings("[location]")
}

#[track_caller]
fn hears(server: &Server, device: &Device, indicator: &str, value: bool) -> Message {
    let is_it = |it: &Message| it.uri() == Some(&device.identity) && it.flag(indicator) == Some(value);
    (*server.core.expect(is_it)).clone()
}

fn a_responder_walks_into_range_and_out_of_it_through_a_kill_and_a_swap(host: Host) {
    let mut server = Server::start(host, tokens::trusting(tracking(site())));
    server.site.write("other.wasm", guests::rebuilt());
    for service in Service::ALL {
        let [alice, bob, frank] = devices(service, ["alice", "bob", "frank"]);
        server.accepted(tokens::register(&frank));
        assert_eq!(server.core.expect_for("MESSAGE", &frank).text("PeriodicReport").unwrap(), "60");
        for request in [bob.report(north(100.0)), frank.report(north(900.0))] {
            server.accepted(request);
        }
        assert!(server.request(alice.raise("near:far", None)).warning().ends_with("the adhoc group participants"));
        let group = server.accepted(alice.raise("near:500", Some(SCENE))).text("calling-group-id").unwrap();
        assert_eq!(hears(&server, &bob, "adhoc-alert-ind", true).part("location"), Some(SCENE.part(service).1));
        hears(&server, &alice, "adhoc-alert-ind-rcvd", true);
        server.settles();
        server.crash();
        server.accepted(frank.report(north(400.0)));
        assert_eq!(hears(&server, &frank, "adhoc-alert-ind", true).text("calling-group-id"), Some(group.clone()));
        server.run(if service == Mcptt { "plugin swap other.wasm" } else { "plugin rollback" });
        server.accepted(bob.report(north(5000.0)));
        hears(&server, &bob, "adhoc-alert-ind", false);
        hears(&server, &bob, "emergency-alert-area-ind", true);
        let alert = &json(&server.site, "alerts --json")[0];
        assert_eq!((&alert["group"], &alert["ad_hoc"]["criteria"]), (&json!(group), &json!("near:500")));
        assert_eq!(
            (alert["recipients"].as_array().unwrap().len(), &alert["recipients"][0]["user"]),
            (1, &json!(frank.user))
        );
        server.accepted(alice.call_off(&group));
        for device in [&frank, &alice] {
            hears(&server, device, "adhoc-alert-ind", false);
        }
        assert_eq!(json(&server.site, "alerts --json"), json!([]));
        server.core.drain();
    }
}

fn an_operator_alerts_an_area_and_no_position_is_logged(host: Host) {
    let (site, port) = with_interface(tracking(site()).settings("[log]\nlevel = \"debug\""), "admin");
    let server = Server::start(
        host,
        site.settings("[[operator]]\nname = \"Maria\"\ntoken = \"the-token-of-maria\"\nrole = \"act\""),
    );
    let _admin = Admin::of(&server, port);
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let spot = Spot(48.001_23, 11.004_56);
    server.accepted(bob.report(spot));
    assert_eq!(server.run("areas"), "Tunnel, an emergency alert area\nYard\n");
    fails(&mut mcx(&server.site, "raise --area Moon --by Dana"), "there is no area \"Moon\"");
    assert!(server.run("raise --area yard --by Dana --reason Evacuate").contains("1 recipient so far"));
    let group = server.core.told(&bob, true).text("calling-group-id").unwrap();
    assert!(server.run("alerts").contains("\n  ad hoc, for area:yard, raised by operator Dana: Evacuate\n"));
    fails(&mut mcx(&server.site, "cancel --group fire --by Dana"), "the user is missing");
    server.run(&format!("cancel --group {group} --by Dana"));
    server.core.told(&bob, false);

    let order = json!({ "criteria": "near:50", "position": { "latitude": spot.0, "longitude": spot.1 } }).to_string();
    let post = |token, body: &str| call(port, "/v1/ad-hoc-alerts", token, Some(body)).0;
    assert_eq!(
        [
            post(TOKEN, &order),
            post("the-token-of-maria", r#"{"criteria": "near:50"}"#),
            post("the-token-of-maria", &order)
        ],
        [403, 400, 200]
    );
    server.core.told(&bob, true);
    server.accepted(alice.raise("near:50", Some(spot)));
    server.request(alice.raise("48.00123,11.00456", Some(spot)));
    server.request(bob.report(spot).replacing("</Report>", ""));
    server.counts("location_reports", 3);
    let written = server.process.output() + &server.run("audit --details") + &server.run("audit --json");
    assert!(written.contains("Maria") && written.contains("near:50"));
    let coded = Message::clone(&bob.report(spot)).elements("threebytes").into_iter().map(|it| it.text);
    assert!(
        coded
            .chain(["48.001".into(), "11.004".into()])
            .all(|it: String| !written.replace(":48.001", "").replace(":11.004", "").contains(&it)),
        "{written}"
    );
}

fn on_postgresql_a_groups_alert_reaches_a_bystander_and_an_ad_hoc_group_is_called(host: Host) {
    let postgres = Postgres::new();
    let site = tracking(site().user("eve")).settings("[policy]\nnearby-metres = 300");
    let server = Server::start(host, stored_in(site, &postgres.url()));
    let [alice, eve] = devices(Mcptt, ["alice", "eve"]);
    server.core.answer_by(|request| Some(if request.method() == Some("INVITE") { 486 } else { 200 }));
    server.accepted(eve.report(north(200.0)));
    server.accepted(alice.alert_at("fire", SCENE));
    server.core.told(&eve, true);
    let group = server.accepted(alice.raise("area:Yard", None)).text("calling-group-id").unwrap();
    hears(&server, &eve, "adhoc-alert-ind", true);
    assert!(host != Host::Kamailio || crate::kamailio::rpc(&server, "mcx.alerts").contains("criteria: area:Yard"));
    server.accepted(alice.invite(&[alice.extended(Some(&group), "<adhoc-emergency-ind>true</adhoc-emergency-ind>")]));
    assert_eq!(server.core.expect_for("INVITE", &eve).flag("adhoc-emergency-ind"), Some(true));
}

#[test]
fn a_client_that_listens_affiliates_in_a_groups_area_and_raises_an_alert_in_an_alert_area() {
    let medics = json!({ "name": "Post", "group": "medics" });
    let tunnel = json!({ "name": "Tunnel", "alert": true });
    let areas = collection(&[SCENE.square(100.0, medics), north(5000.0).square(100.0, tunnel)]);
    let site = crate::commands::lab().settings("[location]").file("documents/areas.geojson", areas);
    let server = Process::start(&mut mcx(&site, "serve"));
    server.says("ready");
    let listen = |words: &str, Spot(north, east)| {
        Process::start(&mut mcx(&site, &format!("client --user {words} --position {north},{east}")))
    };
    // This alert shows a client that it is affiliated, and its end that it no longer is.
    succeeds(&mut mcx(&site, "raise --criteria affiliated:medics --by Dana"));
    let carol = listen("carol listen", SCENE);
    carol.says("GROUP AREA ENTERED in sip:medics@mc.example");
    carol.says("AD HOC ALERT of");

    let bob = listen("bob listen --group medics", north(5000.0));
    bob.says("ALERT AREA ENTERED");
    carol.says("ALERT of sip:bob@mc.example in sip:medics@mc.example");

    succeeds(&mut mcx(&site, "client --user carol report --position 47,11"));
    carol.says("GROUP AREA LEFT in sip:medics@mc.example");
    carol.says("AD HOC ALERT ENDED");
}
