//! Devices are told apart: two radios of one user, a new public identity, and a registration that has lapsed.

use crate::prelude::*;
use crate::tokens::{self, register, third_party};

/// Frank has no static binding, and may be in one group.
fn field() -> Site {
    let site = site().profiles("frank", |it| it.max_affiliations = Some(1));
    tokens::trusting(site.group("fire", &["alice", "frank"]).group("medics", &["alice", "frank"]))
}

fn deregister(lab: &mut Lab, device: &Device) {
    lab.accepted(third_party(device, &[]).with("Expires", "0"));
}

#[test]
fn clients_at_one_identity_get_one_message_and_each_is_followed_when_it_moves() {
    let [alice, frank] = devices(Mcptt, ["alice", "frank"]);
    let mut lab = Lab::of(&field());
    let tablet = tablet_of(&frank);
    let second = Device { identity: frank.identity.clone(), ..tablet.clone() };
    for request in [register(&frank), register(&second), frank.affiliate(&["fire"]), second.affiliate(&["fire"])] {
        lab.accepted(request);
    }
    lab.accepted(alice.alert("fire"));
    assert_eq!(lab.deliver().names(), ["alice", "frank"]);
    lab.accepted(second.affiliate(&[]));
    lab.accepted(register(&tablet));
    lab.accepted(alice.cancel("fire"));
    let sent = lab.deliver();
    assert_eq!([heard(&sent, &frank, "alert-ind"), heard(&sent, &tablet, "alert-ind")], [[false], [false]]);
}

#[test]
fn another_devices_200_does_not_count_for_one_that_is_not_registered() {
    let [alice, frank] = devices(Mcdata, ["alice", "frank"]);
    let mut lab = Lab::of(&field());
    let tablet = tablet_of(&frank);
    for request in [register(&frank), register(&tablet), frank.affiliate(&["fire"]), tablet.affiliate(&["fire"])] {
        lab.accepted(request);
    }
    lab.accepted(alice.alert("fire"));
    lab.deliver();
    deregister(&mut lab, &tablet);
    lab.accepted(alice.cancel("fire"));
    lab.deliver();
    lab.advance(300);
    let moved = Device { identity: id("spare@ims.mc.example"), ..tablet };
    lab.accepted(register(&moved));
    assert_eq!(heard(&lab.deliver(), &moved, "alert-ind"), [false]);
}

#[test]
fn a_configured_identity_that_changes_is_told_at_the_reload() {
    let site = with_tablet(site(), "bob");
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut lab = lab_with(&site, &[&bob]);
    lab.accepted(alice.alert("fire"));
    lab.deliver();
    let moved = Device { identity: id("newsim@ims.mc.example"), ..bob.clone() };
    site.edit("mcx.toml", &bob.identity, &moved.identity);
    reload(&mut lab);
    assert_eq!(heard(&lab.deliver(), &moved, "alert-ind"), [true]);
    lab.accepted(alice.cancel("fire"));
    assert_eq!(heard(&lab.deliver(), &moved, "alert-ind"), [false]);
}

#[test]
fn devices_that_name_no_client_are_told_apart_by_their_identities() {
    let mut lab = Lab::of(&with_tablet(site(), "bob"));
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    for device in [&bob, &tablet_of(&bob)] {
        lab.accepted(
            device.request("MESSAGE", &[info(Mcptt, &[("request-uri", &id("fire")), ("alert-ind", "false")])]),
        );
        assert_eq!(lab.deliver().single().uri(), Some(&*device.identity));
    }
    lab.accepted(alice.alert("fire"));
    assert_eq!(lab.deliver().names(), ["alice", "bob", "tablet"]);
}

#[test]
fn n2_counts_another_devices_groups_only_while_it_is_registered() {
    let mut lab = Lab::of(&field());
    let frank = Device::named(Mcdata, "frank");
    let tablet = tablet_of(&frank);
    for request in [register(&frank), register(&tablet), frank.affiliate(&["medics"])] {
        lab.accepted(request);
    }
    lab.refused(tablet.alert("fire"), 486);
    deregister(&mut lab, &frank);
    lab.accepted(tablet.alert("fire"));
    assert_eq!(affiliated(&mut lab, "medics"), ["frank"]);
}

#[test]
fn the_device_that_raised_an_alert_hears_its_end_from_the_users_other_device() {
    let mut lab = Lab::of(&with_tablet(site(), "alice"));
    let alice = Device::named(Mcptt, "alice");
    lab.accepted(alice.alert("bob"));
    assert_eq!(lab.deliver().names(), ["alice", "bob"]);
    lab.accepted(tablet_of(&alice).cancel("bob"));
    assert_eq!(heard(&lab.deliver(), &alice, "alert-ind"), [false]);
}

#[test]
fn a_receipt_that_names_one_client_does_not_end_the_alert_for_another_at_its_identity() {
    for service in Service::ALL {
        let mut lab = Lab::of(&site());
        let alice = Device::named(service, "alice");
        let second = Device { client: "urn:client:second".into(), ..alice.clone() };
        lab.accepted(alice.alert("bob"));
        lab.deliver();
        lab.accepted(second.cancel("bob"));
        assert_eq!(heard(&lab.deliver(), &alice, "alert-ind"), [false]);
    }
}

#[test]
fn a_removed_user_hears_the_end_at_the_identity_that_they_last_had() {
    for service in Service::ALL {
        let site = field();
        let [alice, frank] = devices(service, ["alice", "frank"]);
        let mut lab = Lab::of(&site);
        let moved = Device { identity: id("spare@ims.mc.example"), ..frank.clone() };
        for request in [register(&frank), frank.alert("fire"), register(&moved)] {
            lab.accepted(request);
            lab.deliver();
        }
        let _site = site.profiles("frank", |it| it.enabled = false);
        reload(&mut lab);
        lab.accepted(alice.cancel_for("fire", "frank"));
        let sent = lab.deliver();
        assert_eq!([heard(&sent, &frank, "alert-ind"), heard(&sent, &moved, "alert-ind")], [vec![], vec![false]]);
    }
}
