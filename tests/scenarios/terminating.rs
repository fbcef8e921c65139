//! The terminating participating function: TS 24.282 16.2.2.2 and 16.2.2.3.

use crate::prelude::*;

/// What the owner of the partner's group sends for one of our users.
pub(crate) fn from_owner(service: Service, user: &str, values: &[(&str, &str)]) -> Message {
    let owner = Device { identity: format!("sip:{service}-cf@partner.example"), ..Device::named(service, "alice") };
    let ids = [id(user), id(PAT), id(POLICE)];
    let known = [("request-uri", &*ids[0]), ("calling-user-id", &*ids[1]), ("calling-group-id", &*ids[2])];
    owner.request("MESSAGE", &[info(service, &[&known, values].concat()), location(service)])
}

#[test]
fn a_notification_goes_to_the_bound_identity() {
    for service in Service::ALL {
        let mut lab = Lab::of(&site());
        let bob = Device::named(service, "bob");
        lab.accepted(from_owner(service, "bob", &[("alert-ind", "true"), ("mc-org", "Police")]));
        let told = lab.deliver().only(&bob);
        let values = ["request-uri", "calling-user-id", "calling-group-id", "alert-ind", "mc-org"]
            .map(|it| told.text(it).unwrap());
        assert_eq!(values, [&bob.user, &id(PAT), &id(POLICE), "true", "Police"]);
        assert_eq!(told.part("location"), Some(location(service).1));
    }
}

#[test]
fn a_receipt_goes_to_the_bound_identity() {
    let mut lab = Lab::of(&site());
    let alice = Device::named(Mcptt, "alice");
    lab.accepted(from_owner(
        Mcptt,
        "alice",
        &[("alert-ind", "true"), ("client-id", &alice.client), ("alert-ind-rcvd", "true")],
    ));
    let receipt = lab.deliver().only(&alice);
    assert_eq!((receipt.flag("alert-ind-rcvd"), receipt.text("client-id")), (Some(true), Some(alice.client)));
}

#[test]
fn a_user_with_no_binding_gives_404() {
    Lab::of(&site()).refused(from_owner(Mcdata, "stranger", &[("alert-ind", "true")]), 404);
}

#[test]
fn only_the_groups_own_partner_may_notify() {
    let mut lab = Lab::of(&site().partner("third.example"));
    let alert = || from_owner(Mcptt, "bob", &[("alert-ind", "true")]);
    for impostor in ["<sip:alice@ims.mc.example>", "<sip:mcptt-cf@mc.example>", "<sip:mcptt-cf@third.example>"] {
        lab.refused(alert().with("P-Asserted-Identity", impostor), 403);
    }
    lab.refused(alert().replacing(&id(POLICE), &id("fire")), 403);
}

#[test]
fn what_was_accepted_from_a_partner_is_owed_until_it_is_delivered_or_cancelled() {
    let mut lab = Lab::of(&site());
    let bob = Device::named(Mcdata, "bob");
    lab.accepted(from_owner(Mcdata, "bob", &[("alert-ind", "true")]));
    lab.restart();
    lab.advance(5);
    let retry = lab.take().only(&bob);
    lab.answer(&retry, 480);
    lab.accepted(from_owner(Mcdata, "bob", &[("alert-ind", "false")]));
    lab.advance(120);
    assert!(lab.deliver().iter().all(|sent| sent.flag("alert-ind") == Some(false)));
}

/// These are affiliated to the partner's group.
fn in_police(site: &Site, members: &[&Device]) -> Lab {
    let mut lab = Lab::of(site);
    for device in members {
        lab.accepted(device.affiliate(&[POLICE]));
        let publish = lab.take().single();
        lab.answer(&publish, 200);
        fail_all(&mut lab, 489);
    }
    lab
}

#[test]
fn a_cancellation_reaches_the_client_that_has_left() {
    let bob = Device::named(Mcptt, "bob");
    let tablet = tablet_of(&bob);
    let mut lab = in_police(&with_tablet(site(), "bob"), &[&bob, &tablet]);
    lab.accepted(from_owner(Mcptt, "bob", &[("alert-ind", "true")]));
    assert_eq!(lab.deliver().names(), ["bob", "tablet"]);
    lab.accepted(bob.affiliate(&[]));
    lab.deliver();
    lab.accepted(from_owner(Mcptt, "bob", &[("alert-ind", "false")]));
    let sent = lab.deliver();
    assert_eq!([heard(&sent, &bob, "alert-ind"), heard(&sent, &tablet, "alert-ind")], [[false], [false]]);
}

#[test]
fn an_end_sent_to_one_user_ends_it_for_all_unless_it_may_be_a_delayed_one() {
    for (seconds_since_start, told) in [(0, vec!["bob", "dave"]), (40, vec!["bob", "carol", "dave"])] {
        let [bob, carol, dave] = devices(Mcdata, ["bob", "carol", "dave"]);
        let mut lab = in_police(&site(), &[&bob, &carol, &dave]);
        for user in ["bob", "carol", "dave"] {
            lab.accepted(from_owner(Mcdata, user, &[("alert-ind", "true")]));
        }
        lab.accepted(dave.affiliate(&[]));
        lab.deliver();
        lab.advance(seconds_since_start);
        lab.accepted(from_owner(Mcdata, "bob", &[("alert-ind", "false")]));
        let mut sent = lab.deliver();
        lab.advance(5);
        sent.0.extend(lab.deliver().0);
        assert_eq!(sent.names(), told);
        assert!(sent.iter().all(|sent| sent.flag("alert-ind") == Some(false)));
    }
}

#[test]
fn a_member_back_in_coverage_hears_what_stands_and_not_what_has_ended() {
    let bob = Device::named(Mcptt, "bob");
    let mut lab = in_police(&site(), &[&bob]);
    lab.accepted(from_owner(Mcptt, "bob", &[("alert-ind", "true"), ("emergency-ind", "true")]));
    lab.accepted(from_owner(Mcptt, "bob", &[("emergency-ind", "false")]));
    lab.deliver();
    report(&mut lab, "bob", Change::InCoverage).unwrap();
    let told = lab.deliver().only(&bob);
    assert_eq!([told.flag("alert-ind"), told.flag("emergency-ind")], [Some(true), None]);
    assert_eq!(told.part("location"), Some(location(Mcptt).1));
}

#[test]
fn an_owner_that_is_out_of_reach_does_not_take_back_its_alert() {
    let bob = Device::named(Mcdata, "bob");
    let mut lab = in_police(&site(), &[&bob]);
    lab.accepted(from_owner(Mcdata, "bob", &[("alert-ind", "true")]));
    lab.accepted(bob.affiliate(&[POLICE, "fire"]));
    fail_all(&mut lab, 503);
    lab.advance(5);
    assert_eq!(heard(&lab.deliver(), &bob, "alert-ind"), [true]);
}
