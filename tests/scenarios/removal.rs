//! Users who are disabled, removed, or never were.

use crate::prelude::*;
use crate::terminating::from_owner;

const WAYS: [fn(&Site); 3] = [disable_bob, remove_bobs_profiles, remove_bob];

pub(crate) fn disable_bob(site: &Site) {
    for service in Service::ALL {
        let profile = Profile { enabled: false, ..Profile::new(service, uri("bob")) };
        site.write(&format!("documents/bob-{service}-{}.xml", profile.index), profile.to_xml());
    }
}

fn remove_bobs_profiles(site: &Site) {
    for service in Service::ALL {
        let index = Profile::new(service, uri("bob")).index;
        std::fs::remove_file(site.path(format!("documents/bob-{service}-{index}.xml"))).unwrap();
    }
}

fn remove_bob(site: &Site) {
    remove_bobs_profiles(site);
    site.edit("mcx.toml", "[[binding]]\nuser = \"sip:bob@mc.example\"\nidentity = \"sip:bob@ims.mc.example\"", "");
}

#[test]
fn affiliations_end_at_the_reload_and_alerts_stand_and_their_ends_are_heard() {
    for bar in WAYS {
        let site = site();
        let [alice, bob, carol] = devices(Mcptt, ["alice", "bob", "carol"]);
        let mut lab = lab_with(&site, &[&alice, &bob]);
        for request in [
            alice.alert("fire"),
            alice.alert("bob"),
            bob.alert("fire"),
            from_owner(Mcptt, "bob", &[("alert-ind", "true")]),
        ] {
            lab.accepted(request);
        }
        lab.deliver();
        bar(&site);
        reload(&mut lab);
        assert_eq!((affiliated(&mut lab, "fire"), lab.host.alerts().unwrap().len()), (vec!["alice".into()], 3));
        for request in [bob.affiliate(&["fire"]), bob.alert(POLICE), bob.subscribe("bob")] {
            assert!([403, 404].contains(&lab.request(request).code()));
        }
        lab.accepted(carol.alert("fire"));
        assert!(lab.deliver().to(&bob.identity).is_empty());
        let partners = from_owner(Mcptt, "bob", &[("alert-ind", "false")]);
        for cancellation in [alice.cancel("fire"), alice.cancel("bob"), alice.cancel_for("fire", "bob"), partners] {
            lab.accepted(cancellation);
            assert_eq!(heard(&lab.deliver(), &bob, "alert-ind"), [false]);
        }
    }
}

#[test]
fn calls_and_subscriptions_end_at_the_reload() {
    for bar in WAYS {
        let site = site();
        let bob = Device::named(Mcdata, "bob");
        let mut lab = lab_with(&site, &[&bob]);
        lab.accepted(bob.subscribe("bob"));
        let accepted = lab.accepted(bob.invite(&[info(Mcdata, &[("pre-established-session-ind", "true")])]));
        lab.begin(Dialog::of_caller(&accepted).request("ACK"));
        lab.deliver();
        bar(&site);
        reload(&mut lab);
        let sent = lab.deliver();
        assert_eq!(sent.of("NOTIFY").single().header("Subscription-State").unwrap(), "terminated;reason=rejected");
        assert_eq!(sent.of("BYE").names(), ["bob"]);
    }
}

#[test]
fn a_user_whose_profile_comes_back_is_served_again() {
    let site = site();
    let bob = Device::named(Mcptt, "bob");
    let mut lab = lab_with(&site, &[&bob]);
    remove_bobs_profiles(&site);
    reload(&mut lab);
    lab.refused(bob.alert("fire"), 404);
    let _site = site.profiles("bob", |_| {});
    reload(&mut lab);
    lab.accepted(bob.alert("fire"));
}

#[test]
fn a_one_to_one_alert_to_a_user_of_ours_who_does_not_exist_gets_404() {
    for service in Service::ALL {
        let alice = Device::named(service, "alice");
        Lab::of(&site()).refused(alice.message("nobody", &[alice.kind(false), ("alert-ind", "true")]), 404);
    }
}

/// Both changes concern one stored page of recipients, and neither may undo the other.
#[test]
fn one_reload_that_expels_a_member_and_gives_another_a_new_identity_does_both() {
    let site = site();
    let [alice, bob, carol] = devices(Mcptt, ["alice", "bob", "carol"]);
    let mut lab = lab_with(&site, &[&bob]);
    report(&mut lab, "carol", Change::Affiliated(id("fire"))).unwrap();
    lab.accepted(alice.alert("fire"));
    lab.deliver();
    let _site = with_tablet(site.group("fire", &["alice", "carol"]), "carol");
    reload(&mut lab);
    let tablet = tablet_of(&carol);
    assert_eq!(heard(&lab.take(), &tablet, "alert-ind"), [true]);
    lab.advance(5);
    assert_eq!(heard(&lab.deliver(), &tablet, "alert-ind"), [true]);
}
