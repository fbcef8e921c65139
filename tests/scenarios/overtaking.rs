//! Requests between two systems that overtake each other or are lost, so that the two disagree on who is a member.

use crate::border::Border;
use crate::prelude::*;
use crate::terminating::from_owner;

/// Bob is affiliated to the partner's group, and its subscription is up.
fn joined(site: Site, bob: &Device) -> Border {
    let mut border = Border::new(site);
    border.labs[0].accepted(bob.affiliate(&[POLICE]));
    border.deliver();
    border
}

#[test]
fn an_alert_that_overtakes_a_leaving_keeps_its_sender_affiliated() {
    for service in Service::ALL {
        let [bob, pat] = devices(service, ["bob", PAT]);
        let mut border = joined(site(), &bob);
        border.labs[0].accepted(bob.affiliate(&[]));
        let leaving = border.labs[0].take().single();
        border.labs[0].begin(bob.alert(POLICE));
        border.deliver();
        let answer = border.labs[1].accepted(leaving.message.clone());
        border.deliver();
        border.labs[0].answer_with(&leaving, answer);
        border.deliver();
        border.labs[1].accepted(pat.alert(POLICE));
        assert_eq!(heard(&border.deliver(), &bob, "alert-ind"), [true]);
    }
}

#[test]
fn a_member_whose_leaving_was_lost_or_refused_hears_what_stands_on_rejoining() {
    for (service, status) in Service::ALL.into_iter().flat_map(|service| [408, 403, 603].map(|it| (service, it))) {
        let [bob, pat] = devices(service, ["bob", PAT]);
        let mut border = joined(site(), &bob);
        border.labs[1].accepted(pat.alert(POLICE));
        border.deliver();
        border.labs[0].accepted(bob.affiliate(&[]));
        fail_all(&mut border.labs[0], status);
        border.deliver();
        border.labs[0].accepted(bob.affiliate(&[POLICE]));
        assert_eq!(heard(&border.deliver(), &bob, "alert-ind"), [true]);
    }
}

/// Bob's radio has missed Pat's alert, which the partner has handed over and will not send again.
fn miss_an_alert(border: &mut Border, pat: &Device) {
    border.labs[1].accepted(pat.alert(POLICE));
    for (side, sent) in border.carry() {
        border.labs[side].answer(&sent, if side == 0 { 480 } else { 200 });
    }
}

#[test]
fn a_member_whose_leaving_died_with_its_node_hears_what_stands_on_rejoining() {
    for service in Service::ALL {
        for rejoins_after in [1, 40] {
            let [bob, pat] = devices(service, ["bob", PAT]);
            let mut border = joined(site(), &bob);
            miss_an_alert(&mut border, &pat);
            border.labs[0].accepted(bob.affiliate(&[]));
            assert_eq!(border.labs[0].take().single().method(), Some("PUBLISH"));
            border.labs[0].restart();
            border.labs[0].advance(rejoins_after);
            assert_eq!(heard(&border.deliver(), &bob, "alert-ind"), [false; 0], "he has left");
            border.labs[0].accepted(bob.affiliate(&[POLICE]));
            border.labs[0].advance(35);
            assert_eq!(heard(&border.deliver(), &bob, "alert-ind"), [true], "after {rejoins_after} s");
        }
    }
}

#[test]
fn a_member_who_is_back_before_the_leaving_could_be_sent_hears_what_stands() {
    for service in Service::ALL {
        for is_implicit in [false, true] {
            let [bob, pat] = devices(service, ["bob", PAT]);
            let mut border = joined(site(), &bob);
            miss_an_alert(&mut border, &pat);
            border.labs[0].accepted(bob.affiliate(&[POLICE]));
            let slow = border.labs[0].take().single();
            border.labs[0].accepted(bob.affiliate(&[]));
            border.labs[0].begin(if is_implicit { bob.alert(POLICE) } else { bob.affiliate(&[POLICE]) });
            let answer = border.labs[1].accepted(slow.message.clone());
            border.labs[0].answer_with(&slow, answer);
            assert_eq!(heard(&border.deliver(), &bob, "alert-ind"), [true], "implicit: {is_implicit}");
        }
    }
}

#[test]
fn a_device_without_a_client_id_outlasts_the_owners_notify() {
    for service in Service::ALL {
        let [bob, pat] = devices(service, ["bob", PAT]);
        let mut border = joined(with_tablet(site(), "bob"), &bob);
        let tablet = tablet_of(&bob);
        let alert = tablet.request("MESSAGE", &[info(service, &[("request-uri", &id(POLICE)), ("alert-ind", "true")])]);
        border.labs[0].begin(alert);
        assert_eq!(border.deliver().names(), ["tablet"]);
        border.labs[0].accepted(bob.affiliate(&[]));
        border.deliver();
        border.labs[1].accepted(pat.alert(POLICE));
        assert_eq!(heard(&border.deliver(), &tablet, "alert-ind"), [true]);
    }
}

#[test]
fn a_user_who_is_disabled_before_the_receipt_comes_still_hears_the_end() {
    for service in Service::ALL {
        let site = site();
        let bob = Device::named(service, "bob");
        let mut lab = Lab::of(&site);
        lab.begin(bob.alert(POLICE));
        lab.deliver();
        crate::removal::disable_bob(&site);
        reload(&mut lab);
        lab.accepted(from_owner(service, "bob", &[("alert-ind", "false"), ("originated-by", &bob.user)]));
        assert_eq!(heard(&lab.deliver(), &bob, "alert-ind"), [false]);
    }
}

#[test]
fn a_late_cancellation_for_another_member_does_not_end_a_new_alert_for_its_sender() {
    let bob = Device::named(Mcptt, "bob");
    // After 32 s, no cancellation that is older than the alert can still arrive.
    for (seconds, expected) in [(10, vec![]), (40, vec![false])] {
        let [mut lab, _] = joined(site(), &bob).labs;
        // Alice's notification is lost, so Bob's receipt is all that their system learns of the alert.
        lab.accepted(from_owner(Mcptt, "bob", &[("alert-ind", "true"), ("alert-ind-rcvd", "true")]));
        lab.deliver();
        lab.advance(seconds);
        lab.accepted(from_owner(Mcptt, "alice", &[("alert-ind", "false"), ("originated-by", &bob.user)]));
        lab.advance(5);
        assert_eq!(heard(&lab.deliver(), &bob, "alert-ind"), expected, "after {seconds} s");
    }
}
