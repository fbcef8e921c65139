//! A refused alert leaves its sender's name and the cause, whichever way it came and whoever refused it.

use mcx_host::wit::RadioAction;

use super::*;
use crate::border::Border;
use crate::iwf::{RADIO, interworking, radio};
use crate::terminating::from_owner;

const WITH_ALERT: &[(&str, &str)] = &[("emergency-ind", "true"), ("alert-ind", "true")];

#[test]
fn each_refusal_of_a_clients_message_is_recorded_with_its_position() {
    let site = site().user_with("dave", forbid(Permission::RaiseAlert)).profiles("carol", |it| it.enabled = false);
    for service in Service::ALL {
        let [alice, carol, dave, eve] = devices(service, ["alice", "carol", "dave", "eve"]);
        for (request, status, user, target, cause) in [
            (eve.alert("fire"), 403, "eve", "fire", "403: 120 user is not affiliated"),
            (alice.alert("nowhere"), 404, "alice", "nowhere", "404: 163 "),
            (dave.alert("fire"), 403, "dave", "fire", "403: the user is not authorised"),
            (carol.alert("fire"), 403, "carol", "fire", "403: sip:carol@mc.example is disabled"),
            (eve.call_group("fire", WITH_ALERT), 403, "eve", "fire", "403: "),
            (remote(service, QUINN).alert("fire"), 403, QUINN, "fire", "403: the user is not authorised"),
        ] {
            let mut lab = Lab::of(&site);
            let has_position = request.part("location").is_some();
            lab.refused(request, status);
            has_refused(&mut lab, user, target, cause);
            let shown = lab.host.refusals(9).unwrap().remove(0);
            assert_eq!((shown.user, shown.known, shown.service), (id(user), true, service.to_string()));
            assert_eq!(shown.position.map(|it| (it.latitude, it.longitude)), has_position.then_some((45.0, -90.0)));
            assert_eq!(lab.host.take_counts()["alerts_refused"], 1);
        }
    }
}

#[test]
fn one_that_cannot_be_read_or_comes_from_a_stranger_is_recorded_too_and_never_as_a_users() {
    let mut lab = Lab::of(&site());
    let [alice, stranger] = devices(Mcdata, ["alice", "stranger"]);
    lab.refused(alice.alert("fire").replacing(">true<", ">maybe<"), 400);
    lab.advance(1);
    lab.refused(stranger.alert("fire"), 404);
    lab.advance(1);
    lab.origin = Origin::Untrusted;
    lab.refused(alice.alert("fire"), 403);
    let shown: Vec<_> = lab.host.refusals(9).unwrap().into_iter().map(|it| (it.user, it.known, it.status)).collect();
    assert_eq!(shown, [(alice.identity, false, 403), (stranger.identity, false, 404), (alice.user, true, 400)]);
    assert!(lab.host.refusals(9).unwrap().iter().all(|it| it.service == "mcdata" && it.verified == (it.status != 403)));
}

#[test]
fn what_is_no_alert_is_not_recorded_as_one() {
    let mut lab = Lab::of(&site());
    let [alice, eve] = devices(Mcptt, ["alice", "eve"]);
    lab.accepted(alice.alert("fire"));
    lab.deliver();
    lab.refused(eve.cancel_for("fire", "alice"), 403);
    lab.refused(eve.call_group("fire", &[("emergency-ind", "true"), ("alert-ind", "false")]), 403);
    lab.refused(from_owner(Mcptt, "stranger", &[("alert-ind", "true")]), 404);
    // Its members have heard it already.
    lab.congested = true;
    lab.refused(alice.alert("fire"), 500);
    assert!(refused(&mut lab).is_empty() && lab.host.refusals(9).unwrap().is_empty());
}

#[test]
fn an_alert_that_is_refused_in_a_call_is_recorded_though_the_call_goes_on() {
    let site = site().user_with("alice", forbid(Permission::RaiseAlert));
    for service in Service::ALL {
        let mut lab = Lab::of(&site);
        let alice = Device::named(service, "alice");
        let response = lab.accepted(alice.call_group("fire", WITH_ALERT));
        assert!(response.warning().starts_with("149"));
        has_refused(&mut lab, "alice", "fire", "403: the call is granted");

        let mut lab = Lab::of(&site);
        lab.accepted(alice.affiliate(&["fire"]));
        let mut call = Dialog::of_caller(&lab.accepted(alice.call_group("fire", &[])));
        lab.begin(call.request("ACK"));
        let invalid = call.reinvite(service, &[("imminentperil-ind", "true"), ("alert-ind", "true")]);
        assert_eq!(lab.request(invalid.with("P-Asserted-Identity", &alice.identity)).code(), 403);
        has_refused(&mut lab, "alice", "fire", "403: 150 ");
    }
}

#[test]
fn a_partners_refusal_or_silence_is_recorded_on_both_sides() {
    for service in Service::ALL {
        let carol = Device::named(service, "carol");
        for request in [carol.alert(POLICE), carol.call_group(POLICE, WITH_ALERT)] {
            let mut border = Border::new(site());
            border.labs[0].begin(request.clone());
            border.deliver();
            for lab in border.labs.iter_mut() {
                has_refused(lab, "carol", POLICE, "403: 120 ");
            }
            assert!(refused(&mut border.labs[0])[0][2].ends_with("from the partner that controls it"));

            let mut lab = Lab::of(&site());
            lab.begin(request.clone());
            lab.advance(200);
            has_refused(&mut lab, "carol", POLICE, "408: ");
            assert_eq!(lab.host.refusals(1).unwrap()[0].position.is_some(), request.part("location").is_some());
        }
        let mut lab = Lab::of(&site());
        lab.begin(carol.call_group(POLICE, WITH_ALERT));
        let invite = lab.take().single();
        lab.answer_with(&invite, answer(&invite, 2000).with("Warning", "399 cf \"149 SIP INFO request pending\""));
        has_refused(&mut lab, "carol", POLICE, "403: the call is granted");
    }
}

#[test]
fn a_radios_refused_alert_is_recorded_whether_we_refuse_it_or_a_partner() {
    let mut lab = Lab::of(&interworking());
    radio(&mut lab, "medics", RadioAction::Cancel(Some(id("alice")))).unwrap_err();
    radio(&mut lab, "medics", RadioAction::Alert(None)).unwrap_err();
    has_refused(&mut lab, RADIO, "medics", "403: 120 ");
    let mut lab = Lab::of(&interworking());
    radio(&mut lab, POLICE, RadioAction::Alert(None)).unwrap();
    fail_all(&mut lab, 403);
    has_refused(&mut lab, RADIO, POLICE, "403: ");
}

#[test]
fn one_senders_flood_is_counted_and_reported_ten_times_an_hour() {
    let mut lab = Lab::of(&site());
    let eve = Device::named(Mcptt, "eve");
    for _ in 0..30 {
        lab.request(eve.alert("fire"));
    }
    assert_eq!(refused(&mut lab).len(), 1);
    for number in 0..30 {
        lab.request(eve.alert(&format!("group-{number}")));
    }
    assert_eq!(refused(&mut lab).len(), 10);
    let shown = lab.host.refusals(9).unwrap();
    assert_eq!((shown.len(), shown[0].count, shown[0].target.clone()), (1, 60, Some(id("group-29"))));
    lab.advance(3600);
    lab.request(eve.alert("fire"));
    assert_eq!(refused(&mut lab).len(), 11);
    lab.advance(86_400);
    assert!(lab.host.refusals(9).unwrap().is_empty());
}

#[test]
fn a_flood_of_strangers_stores_a_bounded_amount_and_hides_no_user() {
    let mut lab = Lab::of(&site());
    let eve = Device::named(Mcptt, "eve");
    let flood = |lab: &mut Lab, numbers: std::ops::Range<u32>| {
        for (number, origin) in numbers.flat_map(|it| [(it, Origin::Untrusted), (it, Origin::Trusted)]) {
            lab.origin = origin;
            lab.request(Device::named(Mcptt, &format!("{number}{}", "x".repeat(500))).alert("fire"));
        }
        lab.state().iter().map(|(key, value)| key.len() + value.len()).sum::<usize>()
    };
    assert_eq!(flood(&mut lab, 0..110), flood(&mut lab, 110..150));
    let causes: Vec<_> = refused(&mut lab).into_iter().map(|[.., cause]| cause).collect();
    assert_eq!((causes.len(), causes.iter().filter(|it| it.contains("the rest are only counted")).count()), (122, 2));
    assert_eq!(lab.host.take_counts()["alerts_refused"], 300);
    lab.request(eve.alert("fire"));
    assert!(refused(&mut lab).iter().any(|[user, ..]| *user == eve.user));
    assert!(lab.host.refusals(5).unwrap().iter().any(|it| it.user == eve.user));
}
