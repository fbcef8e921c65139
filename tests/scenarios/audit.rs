//! The audit trail.

use mcx_host::wit::RadioAction;
use mcx_host::wit::Verb;

use crate::control_room::{give, order};
use crate::iwf::{RADIO, interworking, radio};
use crate::places::{Roaming, allow_all};
use crate::prelude::*;

const DAY: u64 = 86_400;

/// The users in the entries of this event.
pub(crate) fn users_in(lab: &mut Lab, event: &str) -> Vec<String> {
    let entries = lab.host.audit(0, u64::MAX).unwrap().into_iter();
    entries.filter(|entry| entry.event == event).map(|entry| entry.user).collect()
}

fn stored_records(lab: &Lab) -> usize {
    lab.state().iter().filter(|(key, _)| key.starts_with("audit ")).count()
}

fn trail(lab: &mut Lab, start: u64, end: u64) -> Vec<String> {
    let entries = lab.host.audit(start, end).unwrap();
    assert!(entries.iter().all(|entry| entry.originator == id("alice") && entry.target == id("fire")));
    entries
        .iter()
        .map(|entry| format!("{} {} {}", (entry.time - Clock::START) / 1000, entry.event, entry.user))
        .collect()
}

#[test]
fn it_says_who_raised_heard_and_cancelled_and_is_kept_for_the_set_time() {
    let [alice, bob, carol] = devices(Mcptt, ["alice", "bob", "carol"]);
    let mut lab = lab_with(&site().settings("[policy]\naudit-retention-days = 2"), &[&bob, &carol]);
    lab.accepted(alice.alert("fire"));
    let sent = lab.take();
    lab.advance(1);
    lab.answer(&sent.only(&bob), 200);
    lab.answer(&sent.only(&carol), 404);
    lab.advance(1);
    lab.accepted(bob.cancel_for("fire", "alice"));
    let sent = lab.take();
    lab.advance(1);
    lab.answer(&sent.only(&carol), 200);
    let all = [
        "0 raised sip:alice@mc.example",
        "1 told sip:bob@mc.example",
        "2 cancelled sip:bob@mc.example",
        "3 told-cancelled sip:carol@mc.example",
    ];
    assert_eq!(trail(&mut lab, 0, u64::MAX), all);
    assert_eq!(trail(&mut lab, Clock::START + 1, Clock::START + 3000), all[1..3]);
    lab.advance(2 * 86_400 - 1);
    assert_eq!(trail(&mut lab, 0, u64::MAX), all[3..]);
}

#[test]
fn an_answer_that_comes_after_the_cancellation_counts_whoever_has_cancelled() {
    for service in Service::ALL {
        let [alice, bob, carol, dave] = devices(service, ["alice", "bob", "carol", "dave"]);
        let by_partner = remote(service, PAT).cancel_for("fire", "alice");
        for cancellation in [Some(alice.cancel("fire")), Some(dave.cancel_for("fire", "alice")), Some(by_partner), None]
        {
            let mut lab = lab_with(&site(), &[&bob, &carol]);
            lab.accepted(alice.alert("fire"));
            let sent = lab.take();
            match cancellation {
                Some(request) => drop(lab.accepted(request)),
                None => give(&mut lab, &order(Verb::Cancel, "alice")).unwrap(),
            }
            lab.deliver();
            lab.answer(&sent.only(&alice), 200);
            lab.answer(&sent.only(&bob), 200);
            lab.answer(&sent.only(&carol), 480);
            assert_eq!(users_in(&mut lab, "told"), [&*bob.user]);
        }
    }
}

#[test]
fn so_does_one_that_a_repeat_or_a_leaving_has_overtaken() {
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    for request in [alice.alert("fire"), bob.affiliate(&[])] {
        let mut lab = lab_with(&site(), &[&bob]);
        lab.accepted(alice.alert("fire"));
        let first = lab.take().only(&bob);
        lab.accepted(request);
        lab.answer(&first, 200);
        assert_eq!(users_in(&mut lab, "told"), [&*bob.user]);
    }
}

#[test]
fn so_does_one_to_an_ad_hoc_alert_or_to_an_invite() {
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let call = alice.call_group("fire", &[("emergency-ind", "true"), ("alert-ind", "true")]);
    for request in [alice.raise("affiliated:fire", None), call] {
        let mut lab = lab_with(&allow_all(site(), &["alice"]), &[&bob]);
        lab.accepted(request);
        let copy = lab.take().only(&bob);
        give(&mut lab, &order(Verb::Cancel, "alice")).unwrap();
        lab.answer_with(&copy, answer(&copy, 2000));
        assert_eq!(users_in(&mut lab, "told"), [&*bob.user]);
    }
}

#[test]
fn so_does_a_gateways_acknowledgement_but_only_once() {
    let alice = Device::named(Mcdata, "alice");
    let mut lab = Lab::of(&interworking());
    radio(&mut lab, "fire", RadioAction::Affiliate).unwrap();
    lab.accepted(alice.alert("fire"));
    let read = lab.host.radio_events(9).unwrap()[0].id;
    lab.accepted(alice.cancel("fire"));
    assert!(users_in(&mut lab, "told").is_empty());
    let end = lab.host.radio_events(9).unwrap()[0].id;
    for entry in [read, end, read, end] {
        lab.host.acknowledge(&[entry]).unwrap();
    }
    assert_eq!([users_in(&mut lab, "told"), users_in(&mut lab, "told-cancelled")], [[id(RADIO)], [id(RADIO)]]);
}

#[test]
fn a_shorter_retention_applies_to_what_is_stored_at_a_reload_or_a_restart() {
    for restarts in [false, true] {
        let alice = Device::named(Mcptt, "alice");
        let site = site();
        let mut lab = Lab::of(&site);
        for days_later in [60, 19, 1] {
            lab.accepted(alice.alert("fire"));
            lab.deliver();
            lab.advance(days_later * DAY);
        }
        let _site = site.settings("[policy]\naudit-retention-days = 30");
        if restarts {
            lab.restart();
        }
        lab.host.reload().unwrap();
        assert_eq!((users_in(&mut lab, "raised").len(), lab.host.history(u64::MAX, 9).unwrap().len()), (2, 2));
        lab.advance(0);
        assert_eq!(stored_records(&lab), 2);
        lab.advance(10 * DAY - 1);
        assert_eq!(stored_records(&lab), 2);
        lab.advance(1);
        assert_eq!((stored_records(&lab), users_in(&mut lab, "raised").len()), (1, 1));
    }
}

#[test]
fn a_retention_of_none_empties_a_long_trail_in_steps_that_outlive_a_crash() {
    let alice = Device::named(Mcptt, "alice");
    let site = site().settings("[policy]\naudit-retention-days = 400");
    let mut lab = Lab::of(&site);
    lab.accepted(alice.alert("fire"));
    lab.deliver();
    lab.advance(300 * DAY);
    for _ in 0..1200 {
        give(&mut lab, &order(Verb::Acknowledge, "alice")).unwrap();
        lab.clock.advance(10);
    }
    site.edit("mcx.toml", "days = 400", "days = 0");
    lab.host.reload().unwrap();
    assert!(lab.host.audit(0, u64::MAX).unwrap().is_empty() && lab.host.history(u64::MAX, 9).unwrap().is_empty());
    for _ in 0..100 {
        if stored_records(&lab) == 1201 {
            lab.host.tick();
        }
    }
    assert!((200..1201).contains(&stored_records(&lab)), "{}", stored_records(&lab));
    lab.restart();
    lab.advance(0);
    assert_eq!(stored_records(&lab), 0);
}
