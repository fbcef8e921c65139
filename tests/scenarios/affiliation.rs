//! A client's PUBLISH at the participating function: TS 24.282 8.3.2.3, and RFC 3903.

use crate::prelude::*;

#[test]
fn the_list_is_the_clients_whole_set() {
    for service in Service::ALL {
        let mut lab = Lab::of(&site());
        let alice = Device::named(service, "alice");
        assert_eq!(lab.accepted(alice.affiliate(&["fire", "medics"])).header("Expires").unwrap(), "4294967295");
        lab.accepted(alice.affiliate(&["medics"]));
        assert_eq!((affiliated(&mut lab, "fire").len(), affiliated(&mut lab, "medics").len()), (0, 1));
        assert_eq!(status_of(&mut lab, &alice), ["sip:medics@mc.example affiliated"]);
    }
}

#[test]
fn expires_0_ends_them_all_with_or_without_a_pidf() {
    let alice = Device::named(Mcptt, "alice");
    for removal in [alice.affiliate(&["fire"]), alice.publish(&[info(Mcptt, &[("request-uri", &alice.user)])])] {
        let mut lab = lab_with(&site(), &[&alice]);
        assert_eq!(lab.accepted(removal.with("Expires", "0")).header("Expires").unwrap(), "0");
        assert!(affiliated(&mut lab, "fire").is_empty());
    }
}

#[test]
fn a_short_or_missing_expiry_gets_423_and_a_huge_one_never_wraps() {
    let mut lab = Lab::of(&site());
    let alice = Device::named(Mcdata, "alice");
    let publish = || alice.affiliate(&["fire"]);
    for short in
        [publish().without("Expires"), publish().with("Expires", "3600"), publish().with("Expires", "4294967294")]
    {
        assert_eq!(lab.refused(short, 423).header("Min-Expires").unwrap(), "4294967295");
    }
    assert!(lab.refused(publish().with("Expires", "-1"), 400).warning().contains("Expires"));
    for huge in ["4294967296", "18446744073709551616"] {
        assert_eq!(lab.accepted(publish().with("Expires", huge)).header("Expires").unwrap(), "4294967295");
        assert_eq!(affiliated(&mut lab, "fire"), ["alice"]);
    }
}

#[test]
fn entity_tags_refresh_modify_and_remove_and_a_stale_one_gets_412() {
    let mut lab = Lab::of(&site());
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let tag = |response: Message| response.header("SIP-ETag").unwrap();
    let first = tag(lab.accepted(alice.affiliate(&["fire"])));
    let second = tag(lab.accepted(alice.publish(&[]).with("SIP-If-Match", &first)));
    assert_eq!(affiliated(&mut lab, "fire"), ["alice"]);
    lab.refused(alice.affiliate(&["medics"]).with("SIP-If-Match", &first), 412);
    lab.refused(bob.publish(&[]).with("SIP-If-Match", &second), 412);
    let third = tag(lab.accepted(alice.affiliate(&["medics"]).with("SIP-If-Match", &second)));
    assert_eq!(affiliated(&mut lab, "medics"), ["alice"]);
    lab.accepted(alice.publish(&[]).with("SIP-If-Match", &third).with("Expires", "0"));
    assert!(status_of(&mut lab, &alice).is_empty());
    lab.refused(alice.publish(&[]), 400);
}

#[test]
fn only_groups_that_admit_the_user_and_fit_n2_are_joined() {
    let mut lab = Lab::of(&site().profiles("alice", |profile| profile.max_affiliations = Some(1)));
    let [alice, eve] = devices(Mcdata, ["alice", "eve"]);
    assert_eq!(lab.accepted(alice.affiliate(&["fire", "medics"])).warning(), "102 too many simultaneous affiliations");
    assert_eq!(status_of(&mut lab, &alice), ["sip:fire@mc.example affiliated"]);
    lab.accepted(eve.affiliate(&["fire", "nowhere"]));
    assert!(status_of(&mut lab, &eve).is_empty());
}

#[test]
fn one_clients_list_leaves_anothers_alone() {
    let alice = Device::named(Mcptt, "alice");
    let second = Device { client: "urn:client:second".into(), ..alice.clone() };
    let mut lab = lab_with(&site(), &[&alice, &second]);
    lab.accepted(second.affiliate(&[]).with("Expires", "0"));
    assert_eq!(affiliated(&mut lab, "fire"), ["alice"]);
}

#[test]
fn nobody_publishes_for_another_user() {
    let mut lab = Lab::of(&site());
    let alice = Device::named(Mcptt, "alice");
    lab.refused(Device { user: id("bob"), ..alice.clone() }.affiliate(&["fire"]), 403);
    lab.refused(alice.affiliate(&["fire"]).replacing("entity=\"sip:alice", "entity=\"sip:bob"), 403);
    assert!(lab.refused(Device::named(Mcptt, "stranger").affiliate(&["fire"]), 404).warning().starts_with("141"));
}
