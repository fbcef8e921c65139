//! Slow answers are recorded together, and no other event can tell that they were kept back.

use mcx_host::wit::Verb;

use crate::audit::users_in;
use crate::control_room::order;
use crate::guests;
use crate::prelude::*;

/// Alice has alerted, and half a second later all but Dave have answered. Gives Dave's copy too.
fn answered_slowly(service: Service) -> (Lab, Sent, [Device; 4]) {
    let all @ [alice, bob, carol, dave] = &devices(service, ["alice", "bob", "carol", "dave"]);
    let mut lab = lab_with(&site(), &[alice, bob, carol, dave]);
    lab.host.start_holding_outcomes();
    lab.accepted(alice.alert("fire"));
    let sent = lab.take();
    let before = lab.state();
    lab.clock.advance(500);
    for device in [alice, bob, carol] {
        lab.answer(&sent.only(device), 200);
    }
    lab.advance(0);
    assert!(lab.state() == before);
    (lab, sent.only(dave), all.clone())
}

fn waiting(lab: &mut Lab) -> Vec<String> {
    let recipients = lab.host.alerts().unwrap().remove(0).recipients;
    recipients.into_iter().filter(|it| it.waiting.is_some()).map(|it| it.user).collect()
}

#[test]
fn an_operator_sees_who_was_told_once_the_answers_pause_for_a_second() {
    let (mut lab, _, [.., dave]) = answered_slowly(Mcptt);
    lab.clock.advance(1000);
    lab.advance(0);
    assert_eq!(waiting(&mut lab), [dave.user]);
}

#[test]
fn answers_that_keep_coming_are_recorded_at_one_go_before_the_first_retry() {
    let names: Vec<_> = (0..20).map(|number| format!("m{number}")).collect();
    let names: Vec<_> = names.iter().map(String::as_str).collect();
    let members: Vec<_> = names.iter().map(|name| Device::named(Mcptt, name)).collect();
    let site = names.iter().fold(site(), |site, name| site.user(name)).group("fire", &names);
    let mut lab = lab_with(&site, &members.iter().collect::<Vec<_>>());
    lab.host.start_holding_outcomes();
    lab.accepted(members[0].alert("fire"));
    let sent = lab.take();
    let mut untold = Vec::new();
    for member in &members[1..8] {
        lab.clock.advance(500);
        lab.answer(&sent.only(member), 200);
        lab.advance(0);
        untold.push(waiting(&mut lab).len());
    }
    assert_eq!(untold, [19, 19, 19, 19, 19, 19, 12]);
}

#[test]
fn a_cancellation_does_not_overtake_them() {
    for service in Service::ALL {
        let (mut lab, _, [alice, bob, carol, _]) = answered_slowly(service);
        lab.accepted(alice.cancel("fire"));
        let mut sent = lab.deliver();
        lab.advance(3);
        sent.0.append(&mut lab.take().0);
        assert_eq!([&bob, &carol].map(|device| heard(&sent, device, "alert-ind")), [[false]; 2]);
        let trail = lab.host.audit(0, u64::MAX).unwrap();
        assert_eq!(trail.iter().filter(|entry| entry.event == "told").count(), 2);
    }
}

#[test]
fn a_call_that_takes_them_and_then_traps_puts_them_back() {
    let (mut lab, _, [alice, .., dave]) = answered_slowly(Mcptt);
    lab.host.swap(guests::faulty()).unwrap();
    lab.refused(alice.cancel("fire").with("X-Fault", "trap"), 500);
    lab.advance(0);
    assert_eq!(waiting(&mut lab), [dave.user]);
}

#[test]
fn a_retry_does_not_overtake_them() {
    let (mut lab, late, _) = answered_slowly(Mcptt);
    lab.accepted(Device::named(Mcptt, "bob").alert("fire"));
    let second = lab.take();
    lab.answer(&late, 200);
    lab.clock.advance(3900);
    for sent in second.iter().skip(1) {
        lab.answer(sent, 200);
    }
    lab.clock.advance(100);
    lab.advance(0);
    assert_eq!(lab.take().single().uri(), second.0[0].uri());
}

#[test]
fn an_answer_that_has_something_to_set_right_does_not_wait() {
    let (mut lab, late, [alice, .., dave]) = answered_slowly(Mcptt);
    lab.accepted(alice.cancel("fire"));
    lab.take();
    lab.answer(&late, 200);
    lab.advance(0);
    assert_eq!(heard(&lab.take(), &dave, "alert-ind"), [false]);
}

#[test]
fn a_failure_does_not_wait() {
    let (mut lab, late, [alice, bob, ..]) = answered_slowly(Mcptt);
    lab.answer(&late, 200);
    lab.accepted(bob.alert("fire"));
    let sent = lab.take();
    lab.clock.advance(500);
    lab.answer(&sent.only(&alice), 480);
    lab.advance(0);
    let recipients = lab.host.alerts().unwrap().into_iter().flat_map(|alert| alert.recipients);
    let causes: Vec<_> = recipients.filter(|it| it.user == alice.user).filter_map(|it| it.waiting).collect();
    assert!(matches!(&causes[..], [cause] if cause.contains("480")), "{causes:?}");
}

#[test]
fn a_crash_that_loses_them_costs_only_duplicates() {
    let (mut lab, _, [_, bob, carol, dave]) = answered_slowly(Mcptt);
    lab.restart();
    lab.advance(5);
    let sent = lab.take();
    assert_eq!([bob, carol, dave].map(|device| heard(&sent, &device, "alert-ind")), [[true]; 3]);
}

#[test]
fn a_cancellation_by_a_command_or_another_node_does_not_cost_them_their_entries() {
    for service in Service::ALL {
        let (mut lab, _, [_, bob, carol, _]) = answered_slowly(service);
        lab.other_host().order(&order(Verb::Cancel, "alice")).unwrap().unwrap();
        lab.clock.advance(1000);
        lab.advance(0);
        let mut told = users_in(&mut lab, "told");
        told.sort();
        assert_eq!(told, [bob.user, carol.user]);
    }
}
