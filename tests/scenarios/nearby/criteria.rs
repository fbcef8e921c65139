//! What each criterion means.

use super::*;

#[test]
fn criteria_that_cannot_be_read_get_403_with_the_services_warning_and_the_cause() {
    for (service, code) in Service::ALL.into_iter().zip([187, 240, 187]) {
        let alice = Device::named(service, "alice");
        let mut lab = lab_at(&tracking(""), &[]);
        let long = "near:1,".repeat(400);
        for (criteria, cause) in [
            ("", "no criteria"),
            (" , ", "no criteria"),
            ("near:", "metres"),
            ("near:-5", "metres"),
            ("near:0", "metres"),
            ("near:NaN", "metres"),
            ("near:5,colour:red", "must begin with"),
            ("area:Moon", "no area"),
            ("alias:", "pattern"),
            ("member:nobody", "no group"),
            ("affiliated:police@partner.example", "no group"),
            (&long, "limit"),
        ] {
            let refusal = lab.refused(alice.raise(criteria, None), 403);
            assert_eq!(refusal.warning(), format!("{code} can't determine the adhoc group participants"));
            assert!(mcx_wire::headers::warnings(&refusal.headers)[1].contains(cause), "{criteria}");
            assert_eq!(refusal.flag("adhoc-alert-ind"), Some(false));
        }
    }
}

#[test]
fn members_are_told_on_every_device_and_the_affiliated_as_they_come_and_go() {
    for service in Service::ALL {
        let site = with_tablet(allow_all(site(), &NAMES), "bob");
        let [alice, bob, carol] = devices(service, ["alice", "bob", "carol"]);
        let mut lab = lab_with(&site, &[&bob]);
        let group = raise(&mut lab, &alice, "member:sip:fire@mc.example");
        assert_eq!(told(&mut lab), ["bob true", "carol true", "dave true", "tablet true"]);
        lab.accepted(alice.modify(&group, "affiliated:fire"));
        assert_eq!(told(&mut lab), ["carol false", "dave false", "tablet false"]);
        lab.accepted(carol.affiliate(&["fire"]));
        lab.accepted(bob.affiliate(&["medics"]));
        assert_eq!(told(&mut lab), ["bob false", "carol true"]);
    }
}

#[test]
fn an_alias_pattern_takes_in_whoever_has_activated_a_match() {
    let [alice, bob, carol] = devices(Mcptt, ["alice", "bob", "carol"]);
    for pattern in ["engine-*", "Engine-???", "sip:engine-###@mc.example", "*-bob", "engine-bob@mc.example"] {
        let mut lab = lab_at(&tracking(""), &[]);
        lab.accepted(bob.activate(&["engine-bob"]));
        raise(&mut lab, &alice, &format!("alias:{pattern}"));
        assert_eq!(told(&mut lab), ["bob true"], "{pattern}");
        lab.accepted(bob.activate(&[]));
        assert_eq!(told(&mut lab), ["bob false"]);
    }
    let mut lab = lab_at(&tracking(""), &[]);
    raise(&mut lab, &alice, "alias:engine-c*,alias:engine,alias:*@other.example");
    for request in [bob.activate(&["engine-bob"]), carol.activate(&["engine-carol"])] {
        lab.accepted(request);
    }
    assert_eq!(told(&mut lab), ["carol true"]);
}

#[test]
fn several_add_up_and_a_device_is_withdrawn_only_when_none_holds() {
    let [alice, bob, carol, eve] = devices(Mcptt, ["alice", "bob", "carol", "eve"]);
    let mut lab = lab_at(&tracking(""), &[(&bob, 900.0), (&eve, 5100.0)]);
    for device in [&bob, &carol] {
        lab.accepted(device.affiliate(&["fire"]));
    }
    lab.accepted(alice.raise("area:yard, near:200, affiliated:fire", Some(north(5000.0))));
    assert_eq!(told(&mut lab), ["bob true", "carol true", "eve true"]);
    assert_eq!(walk(&mut lab, &eve, 0.0), NOBODY);
    assert_eq!(walk(&mut lab, &bob, 3000.0), NOBODY);
    for device in [&bob, &carol] {
        lab.accepted(device.affiliate(&[]));
    }
    assert_eq!(told(&mut lab), ["bob false", "carol false"]);
}

#[test]
fn a_reload_changes_who_matches_but_a_missing_document_withdraws_nobody() {
    let site = tracking("").group("crew", &["carol"]);
    let [alice, bob, eve] = devices(Mcptt, ["alice", "bob", "eve"]);
    let mut lab = lab_at(&site, &[(&bob, 900.0), (&eve, 1900.0)]);
    raise(&mut lab, &alice, "area:Yard,member:crew");
    assert_eq!(told(&mut lab), ["bob true", "carol true"]);
    site.write("documents/areas.geojson", collection(&[north(2000.0).square(500.0, json!({ "name": "Yard" }))]));
    let site = site.group("crew", &["dave"]);
    reload(&mut lab);
    assert_eq!(told(&mut lab), ["bob false", "carol false", "dave true", "eve true"]);
    assert_eq!(walk(&mut lab, &bob, 2000.0), ["bob true"]);
    std::fs::remove_file(site.path("documents/areas.geojson")).unwrap();
    reload(&mut lab);
    assert_eq!(told(&mut lab), NOBODY);
}

#[test]
fn a_reload_that_rebinds_or_disables_a_user_counts_for_the_position_that_is_kept() {
    let site = tracking("");
    let [alice, bob, carol] = devices(Mcptt, ["alice", "bob", "carol"]);
    let mut lab = lab_at(&site, &[(&bob, 0.0), (&carol, 0.0)]);
    site.edit("mcx.toml", "sip:bob@ims", "sip:other@ims");
    let _site = site.profiles("carol", |profile| profile.enabled = false);
    reload(&mut lab);
    raise(&mut lab, &alice, "near:500");
    assert_eq!(told(&mut lab), NOBODY);
}

#[test]
fn range_is_measured_across_the_date_line_and_the_poles() {
    let [alice, bob, carol] = devices(Mcptt, ["alice", "bob", "carol"]);
    for (centre, near, far) in [
        (Spot(-17.0, 179.999), Spot(-17.0, -179.998), Spot(-17.0, -179.99)),
        (Spot(0.001, 0.001), Spot(-0.001, -0.001), Spot(-0.005, 0.0)),
        (Spot(89.998, 10.0), Spot(89.998, -170.0), Spot(89.996, -170.0)),
        (Spot(-90.0, 0.0), Spot(-89.996, 135.0), Spot(-89.994, 0.0)),
    ] {
        let mut lab = lab_at(&tracking(""), &[]);
        for request in [bob.report(near), carol.report(far)] {
            lab.accepted(request);
        }
        lab.accepted(alice.raise("near:500", Some(centre)));
        assert_eq!(told(&mut lab), ["bob true"], "{centre:?}");
        for request in [bob.report(far), carol.report(near)] {
            lab.accepted(request);
        }
        assert_eq!(told(&mut lab), ["bob false", "carol true"], "{centre:?}");
    }
    let mut lab = lab_at(&tracking(""), &[]);
    raise(&mut lab, &alice, "near:99999999");
    lab.accepted(bob.report(Spot(-48.0, -169.0)));
    assert_eq!(told(&mut lab), ["bob true"]);
}

#[test]
fn a_phone_is_told_in_words() {
    let phone = "[[binding]]\nuser = \"sip:bob@mc.example\"\nidentity = \"sip:desk@ims.mc.example\"\nkind = \"phone\"";
    let alice = Device::named(Mcptt, "alice");
    let mut lab = Lab::of(&tracking("").settings(phone));
    let text = |lab: &mut Lab| lab.deliver().to("sip:desk@ims.mc.example").single().part("text/plain").unwrap();
    let group = raise(&mut lab, &alice, "member:fire");
    assert!(
        text(&mut lab)
            .starts_with("EMERGENCY ALERT from alice (sip:alice@mc.example)\r\nFor: member:fire\r\nPosition: 48.0")
    );
    lab.accepted(alice.modify(&group, "near:5"));
    assert!(text(&mut lab).starts_with("Alert no longer for you: alice"));
}
