//! Raising, modifying and cancelling an ad hoc alert, and its delivery.

use super::*;

#[test]
fn whoever_is_near_is_told_and_the_originator_gets_the_group_and_a_receipt() {
    for service in Service::ALL {
        let [alice, bob, carol, eve] = devices(service, ["alice", "bob", "carol", "eve"]);
        let mut lab = lab_at(&tracking(""), &[(&bob, 480.0), (&carol, 520.0), (&eve, -100.0)]);
        lab.accepted(alice.activate(&["engine-alice"]));
        let more = format!(
            "<adhoc-additional-information>Gas &amp; &lt;smoke&gt;</adhoc-additional-information>\
             <functional-alias-URI type='Normal'><{service}URI>{}</{service}URI></functional-alias-URI></anyExt>",
            id("engine-alice")
        );
        let response = lab.accepted(alice.raise("near:500", Some(SCENE)).replacing("</anyExt>", &more));
        let group = response.text("calling-group-id").unwrap();
        let criteria = criteria_element(service);
        assert!(group.ends_with("@mc.example") && response.text(criteria).unwrap() == "near:500");
        let sent = lab.deliver();
        assert_eq!(sent.names(), ["alice", "bob", "eve"]);
        let notification = sent.only(&eve);
        let names = ["request-uri", "calling-user-id", "calling-group-id", "mc-org", "adhoc-alert-ind", criteria];
        let values = [&eve.user, &alice.user, &group, "City Fire", "true", "near:500"];
        assert_eq!(names.map(|name| notification.text(name).unwrap()), values);
        assert_eq!(notification.text("adhoc-additional-information").unwrap(), "Gas & <smoke>");
        assert_eq!(notification.text("functional-alias-URI"), Some(id("engine-alice")));
        assert_eq!(
            (notification.part("location"), notification.flag("alert-ind")),
            (Some(SCENE.part(service).1), None)
        );
        let names = ["adhoc-alert-ind", "adhoc-alert-ind-rcvd", "calling-group-id", criteria, "client-id"];
        let values = ["true", "true", &group, "near:500", &alice.client];
        assert_eq!(names.map(|name| sent.only(&alice).text(name).unwrap()), values);
        assert!(lab.host.affiliations().unwrap().is_empty());

        lab.accepted(alice.call_off(&group));
        let sent = lab.deliver();
        assert_eq!(sent.names(), ["alice", "bob", "eve"]);
        assert!(sent.iter().all(|it| it.flag("adhoc-alert-ind") == Some(false) && it.part("location").is_none()));
        assert!(sent.iter().all(|it| it.text("calling-group-id").as_ref() == Some(&group)));
        assert_eq!(sent.only(&alice).flag("adhoc-alert-ind-rcvd"), Some(true));
        lab.advance(700);
        assert_eq!(Vec::from_iter(kinds(&lab)), ["alias", "audit", "location", "user"]);
    }
}

#[test]
fn whoever_comes_into_range_is_told_and_whoever_leaves_it_beyond_the_margin() {
    for service in Service::ALL {
        let [alice, bob] = devices(service, ["alice", "bob"]);
        let mut lab = lab_at(&tracking(""), &[]);
        let group = raise(&mut lab, &alice, "near:500");
        assert_eq!(told(&mut lab), NOBODY);
        lab.restart();
        assert_eq!(walk(&mut lab, &bob, 510.0), NOBODY);
        assert_eq!(walk(&mut lab, &bob, 495.0), ["bob true"]);
        lab.host.swap(crate::guests::rebuilt()).unwrap();
        for it in [525.0, 490.0, 520.0, 100.0] {
            assert_eq!(walk(&mut lab, &bob, it), NOBODY);
        }
        lab.accepted(bob.report(north(535.0)));
        let withdrawal = lab.deliver().single();
        let values = ["adhoc-alert-ind", "calling-user-id", "calling-group-id"].map(|it| withdrawal.text(it).unwrap());
        assert_eq!((values, withdrawal.part("location")), (["false".into(), id("alice"), group.clone()], None));
        assert_eq!(walk(&mut lab, &bob, 510.0), NOBODY);
        assert_eq!(walk(&mut lab, &bob, 0.0), ["bob true"]);
        assert_eq!(walk(&mut lab, &bob, 900_000.0), ["bob false"]);
        lab.accepted(alice.call_off(&group));
        assert_eq!(told(&mut lab), NOBODY);
    }
}

#[test]
fn the_range_follows_the_device_that_raised_the_alert_and_no_other() {
    let [alice, bob, carol] = devices(Mcptt, ["alice", "bob", "carol"]);
    let mut lab = lab_at(&with_tablet(tracking(""), "alice"), &[(&bob, 100.0), (&carol, 30_000.0)]);
    lab.accepted(alice.raise("near:500", None));
    assert_eq!(walk(&mut lab, &tablet_of(&alice), 30_000.0), NOBODY);
    assert_eq!(walk(&mut lab, &alice, 0.0), ["bob true"]);
    lab.accepted(alice.report(north(30_100.0)));
    let sent = lab.deliver();
    assert_eq!([heard(&sent, &bob, "adhoc-alert-ind"), heard(&sent, &carol, "adhoc-alert-ind")], [[false], [true]]);
    assert_eq!(sent.only(&carol).part("location"), Some(north(30_100.0).part(Mcptt).1));
    assert_eq!(walk(&mut lab, &bob, 30_200.0), ["bob true"]);
}

#[test]
fn an_old_position_withdraws_nothing_and_the_next_report_still_does() {
    for silence in [301, 599, 601, 3 * 86_400] {
        let [alice, bob, carol] = devices(Mcptt, ["alice", "bob", "carol"]);
        let mut lab = lab_at(&tracking(""), &[(&bob, 100.0), (&carol, 100.0)]);
        raise(&mut lab, &alice, "near:500");
        assert_eq!(told(&mut lab), ["bob true", "carol true"]);
        lab.advance(silence);
        assert_eq!(walk(&mut lab, &alice, 50.0), NOBODY);
        assert_eq!(walk(&mut lab, &carol, 560.0), NOBODY);
        lab.accepted(bob.report(north(900_000.0)));
        fail_all(&mut lab, 480);
        lab.advance(5);
        assert_eq!(told(&mut lab), ["bob false"], "after {silence} s");
    }
}

#[test]
fn a_position_that_is_about_to_expire_counts_and_its_device_is_not_lost_sight_of() {
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut lab = lab_at(&tracking(""), &[(&bob, 100.0)]);
    lab.advance(595);
    raise(&mut lab, &alice, "near:500");
    assert_eq!(told(&mut lab), ["bob true"]);
    lab.advance(10);
    assert_eq!(walk(&mut lab, &bob, 900_000.0), ["bob false"]);
}

#[test]
fn a_word_that_was_overtaken_is_put_right() {
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut lab = lab_at(&tracking(""), &[(&bob, 100.0)]);
    raise(&mut lab, &alice, "near:500");
    let start = lab.take().only(&bob);
    lab.accepted(bob.report(north(900.0)));
    assert_eq!(told(&mut lab), ["bob false"]);
    lab.answer(&start, 200);
    let withdrawal = lab.take().only(&bob);
    assert_eq!(withdrawal.flag("adhoc-alert-ind"), Some(false));
    assert_eq!(walk(&mut lab, &bob, 0.0), ["bob true"]);
    lab.answer(&withdrawal, 200);
    assert_eq!(told(&mut lab), ["bob true"]);
}

#[test]
fn each_of_a_users_devices_is_judged_by_its_own_position() {
    let [alice, bob] = devices(Mcdata, ["alice", "bob"]);
    let tablet = tablet_of(&bob);
    let mut lab = lab_at(&with_tablet(tracking(""), "bob"), &[(&bob, 100.0), (&tablet, 5000.0)]);
    raise(&mut lab, &alice, "near:500");
    assert_eq!(told(&mut lab), ["bob true"]);
    lab.accepted(bob.affiliate(&["fire"]));
    assert_eq!(walk(&mut lab, &tablet, 0.0), ["tablet true"]);
    assert_eq!(walk(&mut lab, &bob, 5000.0), ["bob false"]);
    report(&mut lab, "bob", Change::InCoverage).unwrap();
    assert_eq!(told(&mut lab), ["tablet true"]);
}

#[test]
fn a_device_whose_registration_lapses_is_not_withdrawn_and_is_told_again_when_it_is_back() {
    let site = crate::tokens::trusting(tracking("keep-seconds = 3000").profiles("frank", |_| {}));
    let [alice, frank] = devices(Mcptt, ["alice", "frank"]);
    let mut lab = lab_at(&site, &[]);
    lab.accepted(crate::tokens::register(&frank));
    lab.accepted(frank.report(SCENE));
    let group = raise(&mut lab, &alice, "near:500");
    assert_eq!(told(&mut lab), ["frank true"]);
    lab.advance(1500);
    assert_eq!(walk(&mut lab, &alice, 10.0), NOBODY);
    let moved = Device { identity: id("frank2@ims.mc.example"), ..frank };
    lab.accepted(crate::tokens::register(&moved));
    assert_eq!(told(&mut lab), ["frank2 true"]);
    lab.accepted(alice.call_off(&group));
    assert!(told(&mut lab).contains(&"frank2 false".into()));
}

#[test]
fn a_repeat_is_the_same_alert_and_other_criteria_make_another() {
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut lab = lab_at(&tracking(""), &[(&bob, 100.0)]);
    let group = raise(&mut lab, &alice, "near:500");
    lab.deliver();
    assert_eq!((raise(&mut lab, &alice, " NEAR: 500"), told(&mut lab)), (group.clone(), vec!["bob true".into()]));
    assert_ne!(raise(&mut lab, &alice, "area:Yard"), group);
    let unnamed = || alice.request("MESSAGE", &[alice.extended(None, "<adhoc-alert-ind>false</adhoc-alert-ind>")]);
    lab.refused(unnamed(), 400);
    lab.accepted(alice.call_off(&group));
    lab.accepted(unnamed());
    assert!(lab.host.alerts().unwrap().is_empty());
}

#[test]
fn a_modification_adds_and_withdraws_and_is_confirmed() {
    for service in Service::ALL {
        let [alice, bob, carol, dave] = devices(service, ["alice", "bob", "carol", "dave"]);
        let mut lab = lab_at(&tracking(""), &[(&bob, 110.0), (&carol, 800.0), (&dave, 50.0)]);
        let group = raise(&mut lab, &alice, "near:500");
        lab.deliver();
        lab.accepted(alice.modify(&group, "near:1000"));
        let sent = lab.deliver();
        assert_eq!(sent.names(), ["alice", "carol"]);
        let names = ["calling-group-id", criteria_element(service), "resp-type"];
        assert_eq!(names.map(|name| sent.only(&alice).text(name).unwrap()), [&group, "near:1000", MODIFICATION]);
        lab.accepted(alice.modify(&group, "near:100"));
        assert_eq!(told(&mut lab), ["bob false", "carol false"]);
        assert_eq!(lab.refused(alice.modify(&group, "near:far"), 403).flag("adhoc-alert-ind"), None);
        lab.refused(dave.modify(&group, "near:5"), 403);
        lab.accepted(alice.call_off(&group));
        lab.deliver();
        lab.refused(alice.modify(&group, "near:5"), 404);
    }
}

#[test]
fn each_request_needs_its_permission_and_a_refusal_says_how_the_alert_stands() {
    for service in Service::ALL {
        let site = allow(allow(tracking(""), "bob", &[AdHocPermission::Cancel]), "carol", &[AdHocPermission::Raise]);
        let [alice, bob, carol, dave] = devices(service, ["alice", "bob", "carol", "dave"]);
        let mut lab = lab_at(&site, &[(&bob, 0.0), (&carol, 0.0), (&dave, 900.0)]);
        assert_eq!(lab.refused(bob.raise("near:500", None), 403).flag("adhoc-alert-ind"), Some(false));
        assert_eq!(lab.host.refusals(9).unwrap()[0].user, bob.user);
        lab.refused(alice.raise("near:500", None).without("Accept-Contact"), 403);
        let group = raise(&mut lab, &alice, "near:500");
        lab.deliver();
        for outsider in [&carol, &dave] {
            assert_eq!(lab.refused(outsider.call_off(&group), 403).flag("adhoc-alert-ind"), Some(true));
        }
        lab.refused(bob.call_off(&id("fire")), 404);
        lab.accepted(bob.call_off(&group));
        assert_eq!(told(&mut lab), ["alice false", "bob false", "carol false"]);
        lab.accepted(bob.call_off(&group));
        assert_eq!(lab.deliver().single().flag("adhoc-alert-ind-rcvd"), Some(true));
    }
}

#[test]
fn only_our_own_clients_may_ask_and_an_ordinary_alert_stays_ordinary() {
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut lab = lab_at(&tracking(""), &[]);
    let raising = || alice.raise("member:fire", None);
    lab.refused(raising().with("P-Asserted-Identity", "<sip:stranger@ims.mc.example>"), 404);
    lab.refused(raising().with("P-Asserted-Identity", "<sip:mcptt-cf@partner.example>"), 403);
    lab.refused(raising().replacing(">true<", ">perhaps<"), 400);
    lab.origin = Origin::Untrusted;
    lab.refused(raising(), 403);
    lab.origin = Origin::Trusted;
    lab.accepted(bob.affiliate(&["fire"]));
    for element in ["<adhoc-alert-ind/>", "<adhoc-alert-ind>false</adhoc-alert-ind>"] {
        let extended = format!("<anyExt>{element}</anyExt></mcptt-Params>");
        lab.accepted(alice.alert("fire").replacing("</mcptt-Params>", &extended));
        assert_eq!(words(&mut lab, "alert-ind"), ["bob true"]);
    }
}

#[test]
fn a_damaged_alert_can_still_be_cancelled_for_all_who_show_it() {
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut lab = lab_at(&tracking(""), &[(&bob, 0.0)]);
    let group = raise(&mut lab, &alice, "near:500");
    lab.deliver();
    assert!(["standing ", "positions ", "place ", "watch "].iter().all(|prefix| lab.damage(prefix) > 0));
    lab.accepted(bob.report(SCENE));
    lab.accepted(alice.call_off(&group));
    assert_eq!(told(&mut lab), ["bob false"]);
}
