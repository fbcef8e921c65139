//! Location configuration and reports: TS 24.379 13.2.2 and 13.2.4, and TS 24.282 17.2.

use super::*;
use crate::{keys, tokens};

fn field(keys: &str) -> Site {
    tokens::trusting(tracking(keys).profiles("frank", |_| {}))
}

fn periods(configuration: &Message) -> Vec<String> {
    configuration.elements("PeriodicReport").into_iter().map(|element| element.text).collect()
}

#[test]
fn a_client_gets_its_configuration_after_service_authorisation() {
    for (service, event) in Service::ALL.into_iter().zip(["Mcptt", "Mcdata", "Mcvideo"]) {
        let [frank, alice] = devices(service, ["frank", "alice"]);
        let token = tokens::sign(&tokens::claims(&frank));
        for (device, request) in [
            (&frank, tokens::register(&frank)),
            (&frank, keys::settings(&frank, ("access-token", &token))),
            (&alice, keys::settings(&alice, ("request-uri", &alice.user))),
            (&alice, tokens::third_party(&alice, &[])),
        ] {
            let mut lab = Lab::of(&field("interval-seconds = 45"));
            lab.accepted(request);
            // A `[[binding]]` holds for every service, and its REGISTER names none.
            let is_own = |sent: &&Sent| sent.part(&format!("{service}-location-info")).is_some();
            let [sent] = Vec::from_iter(lab.deliver().iter().filter(is_own).cloned()).try_into().ok().unwrap();
            assert_eq!((sent.uri(), sent.text("request-uri")), (Some(&*device.identity), Some(device.user.clone())));
            assert_eq!(sent.header("P-Asserted-Identity"), Some(format!("<{}>", device.server)));
            assert!(sent.header("P-Asserted-Service").unwrap().ends_with(&format!("icsi.{service}")));
            assert!(sent.header("Accept-Contact").unwrap().ends_with(";require;explicit"));
            assert_eq!(sent.elements("Configuration")[0].attribute("ConfigScope"), Some("Full"));
            assert_eq!(
                (periods(&sent), sent.text("TravelledDistance")),
                (vec!["45".into(), "5".into()], Some("100".into()))
            );
            assert!(
                sent.elements(&format!("{event}SignallingEvent"))[0].find(&["LocationConfigurationReceived"]).is_some()
            );
            lab.accepted(tokens::third_party(device, &[]));
            lab.advance(300);
            assert_eq!(lab.take().iter().filter(is_own).count(), 0);
        }
    }
}

#[test]
fn it_is_sent_again_for_a_while_and_again_when_the_client_is_back() {
    let frank = Device::named(Mcptt, "frank");
    let mut lab = Lab::of(&field(""));
    lab.accepted(tokens::register(&frank).with("Expires", "9000"));
    let attempts = |lab: &mut Lab| {
        lab.advance(1);
        lab.take().iter().map(|sent| lab.answer(sent, 480)).count()
    };
    assert_eq!((0..900).map(|_| attempts(&mut lab)).sum::<usize>(), 8);
    lab.accepted(tokens::third_party(&frank, &[]));
    lab.restart();
    lab.advance(36);
    assert_eq!(periods(&lab.deliver().single()), ["60", "5"]);
}

#[test]
fn a_reload_reaches_clients_that_are_authorised_and_without_the_table_nothing_is_kept() {
    let site = tokens::trusting(site().profiles("frank", |_| {}));
    let frank = Device::named(Mcptt, "frank");
    let mut lab = Lab::of(&site);
    lab.accepted(tokens::register(&frank));
    let before = kinds(&lab);
    assert!(lab.passes(frank.report(SCENE)) && lab.take().is_empty() && kinds(&lab) == before);
    let site = site.settings("[location]\ninterval-seconds = 30");
    reload(&mut lab);
    assert_eq!(periods(&lab.deliver().single()), ["30", "5"]);
    lab.accepted(frank.report(SCENE));
    reload(&mut lab);
    assert!(lab.take().is_empty() && kinds(&lab).contains("positions"));
    site.edit("mcx.toml", "[location]\ninterval-seconds = 30", "");
    reload(&mut lab);
    let stop = lab.deliver().single();
    assert!(stop.elements("Configuration").len() == 1 && periods(&stop).is_empty());
    assert_eq!(kinds(&lab), before);
}

#[test]
fn a_position_is_kept_for_the_stated_time_or_until_the_client_signs_out() {
    let [alice, bob, carol] = devices(Mcptt, ["alice", "bob", "carol"]);
    let mut lab = lab_at(&tracking("keep-seconds = 100"), &[(&bob, 0.0), (&carol, 0.0)]);
    lab.accepted(keys::settings(&carol, ("request-uri", &carol.user)).with("Expires", "0"));
    lab.advance(99);
    lab.accepted(alice.raise("area:Yard", None));
    assert_eq!(told(&mut lab), ["bob true"]);
    lab.advance(1);
    assert!(!kinds(&lab).contains("positions") && !kinds(&lab).contains("place"));
}

#[test]
fn a_report_with_an_older_timestamp_or_no_coordinate_changes_nothing() {
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut lab = lab_at(&tracking(""), &[]);
    let stamped = |metres, time: &str| {
        let stamp = format!("<anyExt><locTimestamp>{time}</locTimestamp></anyExt>");
        bob.request("MESSAGE", &[north(metres).part_with(Mcptt, &stamp)])
    };
    raise(&mut lab, &alice, "near:500");
    lab.accepted(stamped(0.0, "2026-01-01T12:00:00Z"));
    lab.accepted(stamped(900.0, "2026-01-01T13:59:00+02:00"));
    lab.accepted(bob.report(north(900.0)).replacing("CurrentCoordinate", "anyExt"));
    assert_eq!(told(&mut lab), ["bob true"]);
    // A clock that runs ahead shuts out nothing that follows.
    lab.accepted(stamped(900.0, "2099-01-01T00:00:00Z"));
    assert_eq!(told(&mut lab), ["bob false"]);
    lab.advance(1);
    lab.accepted(stamped(0.0, "2027-01-15T08:00:02Z"));
    assert_eq!(told(&mut lab), ["bob true"]);
}

fn shown(lab: &mut Lab) -> Option<(f64, f64)> {
    let [listed, on_console] = [lab.host.alerts().unwrap()[0].position, lab.host.standing().unwrap()[0].position]
        .map(|position| position.map(|it| (it.latitude, it.longitude)));
    assert_eq!(listed, on_console);
    listed
}

#[test]
fn a_date_that_cannot_be_true_freezes_nobody() {
    // The clock starts at 2027-01-15T08:00:00Z. The first date is 1,024 weeks before.
    for impossible in ["2007-06-01T08:00:00Z", "1970-01-01T00:00:00Z", "0001-01-01T00:00:00Z", "2099-01-01T00:00:00Z"] {
        let alice = Device::named(Mcptt, "alice");
        let mut lab = lab_at(&tracking(""), &[]);
        lab.accepted(alice.alert_at("fire", SCENE));
        for (longitude, time) in
            [(22.5, "2027-01-15T07:59:50Z"), (45.0, impossible), (67.5, impossible), (90.0, "2027-01-15T07:59:55Z")]
        {
            let stamp = format!("<anyExt><locTimestamp>{time}</locTimestamp></anyExt>");
            lab.accepted(alice.request("MESSAGE", &[Spot(45.0, longitude).part_with(Mcptt, &stamp)]));
            assert_eq!(shown(&mut lab), Some((45.0, longitude)), "{impossible}");
        }
    }
}

#[test]
fn a_report_of_zeros_moves_nobody() {
    for service in Service::ALL {
        let [alice, bob] = devices(service, ["alice", "bob"]);
        let mut lab = lab_at(&tracking(""), &[(&bob, 0.0)]);
        raise(&mut lab, &alice, "near:500");
        let before = (shown(&mut lab), lab.host.standing().unwrap()[0].located);
        lab.deliver();
        lab.advance(5);
        for device in [&alice, &bob] {
            lab.accepted(device.report(Spot(0.0, 0.0)));
        }
        assert_eq!(told(&mut lab), NOBODY);
        assert_eq!((shown(&mut lab), lab.host.standing().unwrap()[0].located), before);
        // The equator and the prime meridian are places.
        for spot in [Spot(0.0, 45.0), Spot(45.0, 0.0)] {
            lab.accepted(alice.report(spot));
            assert_eq!(shown(&mut lab), Some((spot.0, spot.1)));
        }
    }
}

#[test]
fn an_alert_with_zeros_has_no_position_or_keeps_its_last_with_that_ones_time() {
    let desk = "[[binding]]\nuser = \"sip:dave@mc.example\"\nidentity = \"sip:desk@ims.mc.example\"\nkind = \"phone\"";
    let text =
        |lab: &mut Lab| String::from_utf8(lab.deliver().to("sip:desk@ims.mc.example").single().body.clone()).unwrap();
    for site in [site(), tracking("")] {
        let alice = Device::named(Mcptt, "alice");
        let mut lab = Lab::of(&site.settings(desk));
        lab.accepted(alice.alert_at("fire", Spot(0.0, 0.0)));
        assert!(shown(&mut lab).is_none() && text(&mut lab).contains("Position: not given"));
        lab.accepted(alice.alert("fire"));
        lab.deliver();
        for _ in 0..2 {
            lab.advance(30);
            lab.accepted(alice.alert_at("fire", Spot(0.0, 0.0)));
            assert_eq!(shown(&mut lab), Some((45.0, -90.0)));
            assert_eq!(lab.host.standing().unwrap()[0].located, Some(Clock::START));
            let line = "Last position: 45.00000, -90.00000 (geo:45.00000,-90.00000), at 2027-01-15T08:00:00Z";
            assert!(text(&mut lab).contains(line));
        }
        lab.refused(Device::named(Mcptt, "eve").alert_at("fire", Spot(0.0, 0.0)), 403);
        assert!(lab.host.refusals(9).unwrap()[0].position.is_none());
    }
}

#[test]
fn a_shorter_keep_time_applies_to_the_positions_that_are_stored() {
    let [bob, carol] = devices(Mcptt, ["bob", "carol"]);
    let site = tracking("keep-seconds = 9000");
    let stored = |lab: &Lab| {
        lab.state().iter().filter(|(key, _)| key.starts_with("positions ") || key.starts_with("place ")).count()
    };
    let mut lab = lab_at(&site, &[(&bob, 0.0)]);
    lab.advance(500);
    lab.accepted(carol.report(SCENE));
    assert_eq!(stored(&lab), 4);
    site.edit("mcx.toml", "keep-seconds = 9000", "keep-seconds = 100");
    reload(&mut lab);
    lab.advance(99);
    assert_eq!(stored(&lab), 2);
    lab.advance(1);
    assert_eq!(stored(&lab), 0);
}

#[test]
fn a_briefing_that_the_network_has_stored_goes_again_when_the_client_is_back() {
    let tunnel = SCENE.square(100.0, json!({ "name": "Tunnel", "emergency-alert": true }));
    let frank = Device::named(Mcptt, "frank");
    let site = field("").file("documents/more.geojson", collection(&[tunnel]));
    let mut lab = Lab::of(&site);
    lab.accepted(tokens::register(&frank));
    lab.accepted(frank.report(SCENE));
    fail_all(&mut lab, 202);
    lab.advance(100);
    lab.accepted(frank.report(SCENE));
    assert!(lab.take().is_empty());
    lab.accepted(tokens::third_party(&frank, &[]));
    let sent = lab.deliver();
    assert_eq!(heard(&sent, &frank, "emergency-alert-area-ind"), [true]);
    assert_eq!(sent.iter().filter(|it| !periods(it).is_empty()).count(), 1);
}

/// RFC 3261, 17.2.2. The component knows the copy itself, unless its record is too brief or too full.
#[test]
fn a_late_copy_of_a_report_moves_nobody_back() {
    for service in Service::ALL {
        for (keys, earlier, kept_by_host) in [("", 0, 0), ("keep-seconds = 100", 0, 1), ("", 32, 1)] {
            let [alice, bob] = devices(service, ["alice", "bob"]);
            let mut lab = lab_at(&tracking(keys), &[]);
            let report = |metres, branch: usize| {
                bob.report(north(metres)).with("Via", &format!("SIP/2.0/UDP handset.invalid;branch=z9hG4bK{branch}"))
            };
            let responses = |lab: &Lab| lab.state().iter().filter(|(key, _)| key.starts_with("host response")).count();
            for number in 0..earlier {
                lab.accepted(report(2000.0, number));
            }
            let mut outside = report(2000.0, 100);
            lab.accepted(outside.clone());
            assert_eq!(responses(&lab), kept_by_host);
            raise(&mut lab, &alice, "area:Yard");
            lab.accepted(bob.alert_at("medics", SCENE));
            assert_eq!(told(&mut lab), ["bob true"]);
            lab.advance(120);
            lab.restart();
            outside.headers.insert(0, mcx_syntax::header("Via", "SIP/2.0/TCP proxy.invalid;branch=z9hG4bK2"));
            lab.accepted(outside);
            assert_eq!(told(&mut lab), NOBODY);
            lab.accepted(report(2000.0, 101));
            assert_eq!(told(&mut lab), ["bob false"]);
        }
    }
}

#[test]
fn a_report_may_ride_on_another_request_and_what_is_no_report_passes() {
    let [alice, bob, carol, dave] = devices(Mcdata, ["alice", "bob", "carol", "dave"]);
    let mut lab = lab_at(&tracking(""), &[]);
    let here = || SCENE.part(Mcdata);
    lab.accepted(bob.alert_at("medics", SCENE));
    lab.accepted(carol.request("MESSAGE", &[info(Mcdata, &[("client-id", &carol.client)]), here()]));
    lab.accepted(dave.invite(&[dave.info("fire", &[("emergency-ind", "true"), ("alert-ind", "false")]), here()]));
    lab.accepted(alice.raise("area:Yard", None));
    assert_eq!(told(&mut lab), ["bob true", "carol true", "dave true"]);

    let short_data = [alice.info("fire", &[("request-type", "group-sds")]), here()];
    let asking = (here().0, "<location-info><Request RequestId='1'/></location-info>".into());
    for parts in [&short_data[..], &[asking], &[here(), ("text/plain".into(), "here".into())]] {
        assert!(lab.passes(alice.request("MESSAGE", parts)));
    }
    assert!(lab.passes(alice.report(SCENE).to("sip:bob@mc.example")));
}

#[test]
fn a_report_passes_the_gate_and_must_be_readable() {
    let bob = Device::named(Mcptt, "bob");
    let mut lab = lab_at(&tracking(""), &[]);
    lab.refused(Device::named(Mcptt, "stranger").report(SCENE), 404);
    lab.refused(bob.report(SCENE).with("P-Asserted-Identity", "<sip:mcptt-pf@partner.example>"), 404);
    assert!(lab.refused(bob.report(SCENE).replacing("</Report>", ""), 400).warning().contains("location-info"));
    let refusal = lab.refused(bob.report(SCENE).replacing("<threebytes>", "<threebytes>99"), 400);
    assert!(refusal.warning().contains("no readable longitude"));
    lab.congested = true;
    lab.refused(bob.report(SCENE), 500);
    (lab.congested, lab.origin) = (false, Origin::Untrusted);
    lab.refused(bob.report(SCENE), 403);
    assert!(lab.host.refusals(9).unwrap().is_empty());
}

#[test]
fn operators_see_the_newest_position_and_members_the_alerts_own() {
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut lab = lab_at(&with_tablet(tracking(""), "alice"), &[]);
    lab.accepted(alice.alert_at("fire", SCENE));
    lab.advance(5);
    for request in [alice.report(Spot(45.0, -90.0)), tablet_of(&alice).report(SCENE)] {
        lab.accepted(request);
    }
    let listed = lab.host.alerts().unwrap().remove(0);
    let shown = lab.host.standing().unwrap().remove(0);
    assert_eq!(
        [listed.position, shown.position].map(|it| it.map(|it| (it.latitude, it.longitude))),
        [Some((45.0, -90.0)); 2]
    );
    assert_eq!(shown.located, Some(lab.now()));
    lab.accepted(bob.affiliate(&["fire"]));
    assert_eq!(lab.deliver().only(&bob).part("location"), Some(SCENE.part(Mcptt).1));
}
