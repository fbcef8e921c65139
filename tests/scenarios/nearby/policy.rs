//! `policy.nearby-metres`: a group's alert reaches whoever is near, too.

use super::*;

const POLICY: &str = "[policy]\nnearby-metres = 300";

fn alerted(lab: &mut Lab) -> Vec<String> {
    words(lab, "alert-ind")
}

#[test]
fn it_is_off_by_default_and_needs_positions() {
    let [alice, eve] = devices(Mcptt, ["alice", "eve"]);
    let mut lab = lab_at(&tracking(""), &[(&eve, 0.0)]);
    lab.accepted(alice.alert_at("fire", SCENE));
    assert_eq!(alerted(&mut lab), NOBODY);
    let findings = mcx_host::check(runtime(), &site().settings(POLICY).config()).unwrap().findings;
    assert!(findings.iter().any(|it| it.fault && it.cause.contains("add [location]")));
}

#[test]
fn a_bystander_gets_the_ordinary_alert_once_and_hears_its_end_wherever_they_are() {
    for service in Service::ALL {
        let [alice, bob, carol, dave, eve] = devices(service, NAMES);
        let mut lab =
            lab_at(&tracking("").settings(POLICY), &[(&bob, 0.0), (&carol, 400.0), (&dave, 9000.0), (&eve, 250.0)]);
        for device in [&bob, &dave] {
            lab.accepted(device.affiliate(&["fire"]));
        }
        lab.accepted(alice.alert_at("fire", SCENE));
        let sent = lab.deliver();
        assert_eq!(sent.names(), ["alice", "bob", "dave", "eve"]);
        let values = ["alert-ind", "calling-user-id", "calling-group-id"].map(|it| sent.only(&eve).text(it).unwrap());
        assert_eq!((values, sent.only(&eve).flag("adhoc-alert-ind")), (["true".into(), id("alice"), id("fire")], None));
        for it in [carol.report(north(200.0)), eve.report(north(5000.0)), dave.report(SCENE)] {
            lab.accepted(it);
        }
        assert_eq!(alerted(&mut lab), ["carol true"]);
        lab.refused(eve.cancel_for("fire", "alice"), 403);
        lab.accepted(alice.cancel("fire"));
        assert_eq!(alerted(&mut lab), ["alice false", "bob false", "carol false", "dave false", "eve false"]);
        assert!(!kinds(&lab).contains("watch") && !kinds(&lab).contains("concerns"));
    }
}

#[test]
fn it_holds_for_an_alert_in_a_call_from_a_partners_user_and_from_a_radio_but_not_for_one_to_a_user() {
    let site = crate::iwf::interworking().settings("[location]").settings(POLICY);
    let [alice, eve] = devices(Mcdata, ["alice", "eve"]);
    let pat = remote(Mcdata, PAT);
    let mut lab = lab_at(&site, &[(&eve, 0.0)]);
    lab.accepted(alice.alert_at("bob", SCENE));
    assert_eq!(alerted(&mut lab), ["bob true"]);
    lab.accepted(
        alice.invite(&[alice.info("fire", &[("emergency-ind", "true"), ("alert-ind", "true")]), SCENE.part(Mcdata)]),
    );
    assert_eq!(alerted(&mut lab), ["eve true"]);
    lab.accepted(alice.report(north(9000.0)));
    lab.accepted(pat.alert_at("medics", SCENE));
    assert_eq!(alerted(&mut lab), ["eve true"]);
    let position = mcx_host::wit::Position { latitude: SCENE.0, longitude: SCENE.1 };
    crate::iwf::radio(&mut lab, crate::iwf::PATROL, mcx_host::wit::RadioAction::Alert(Some(position))).unwrap();
    assert_eq!(alerted(&mut lab), ["eve true"]);
}

#[test]
fn a_member_who_leaves_before_hearing_is_still_owed_it_while_near() {
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut lab = lab_at(&tracking("").settings(POLICY), &[(&bob, 0.0)]);
    lab.accepted(bob.affiliate(&["fire"]));
    lab.accepted(alice.alert_at("fire", SCENE));
    fail_all(&mut lab, 480);
    lab.accepted(bob.affiliate(&[]));
    assert_eq!(alerted(&mut lab), ["bob true"]);
}

#[test]
fn a_reload_applies_it_to_the_alerts_that_stand() {
    let site = site();
    let [alice, carol, eve] = devices(Mcptt, ["alice", "carol", "eve"]);
    let mut lab = Lab::of(&site);
    lab.accepted(alice.alert_at("fire", SCENE));
    let site = site.settings("[location]").settings(POLICY);
    reload(&mut lab);
    lab.accepted(eve.report(SCENE));
    assert_eq!(alerted(&mut lab), ["eve true"]);
    site.edit("mcx.toml", POLICY, "");
    reload(&mut lab);
    lab.accepted(carol.report(SCENE));
    lab.accepted(alice.cancel("fire"));
    assert_eq!(alerted(&mut lab), ["alice false", "eve false"]);
}
