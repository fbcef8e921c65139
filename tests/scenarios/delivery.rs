//! Nobody who can be reached is left untold, and nobody is left showing a cancelled alert.

use crate::audit::users_in;
use crate::prelude::*;

/// Alice has raised an alert, and Bob's copy is on its way.
fn in_flight() -> (Lab, Device, Device, Sent) {
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut lab = lab_with(&site(), &[&bob]);
    lab.accepted(alice.alert("fire"));
    let sent = lab.take();
    lab.answer(&sent.only(&alice), 200);
    let copy = sent.only(&bob);
    (lab, alice, bob, copy)
}

fn waiting(lab: &mut Lab) -> Option<String> {
    lab.host.alerts().unwrap()[0].recipients[0].waiting.clone()
}

#[test]
fn silence_and_any_answer_but_a_2xx_are_tried_again_within_five_seconds() {
    for status in [None].into_iter().chain([302, 400, 403, 404, 408, 477, 480, 486, 500, 503, 603].map(Some)) {
        let (mut lab, _, bob, copy) = in_flight();
        if let Some(status) = status {
            lab.answer(&copy, status);
        }
        lab.advance(5);
        assert!(waiting(&mut lab).is_some());
        assert_eq!(lab.deliver().only(&bob).body, copy.body);
        assert_eq!(waiting(&mut lab), None);
        lab.advance(3600);
        assert!(lab.take().is_empty());
    }
}

#[test]
fn retries_back_off_with_jitter_for_as_long_as_the_alert_stands() {
    let (mut lab, _, _, copy) = in_flight();
    lab.answer(&copy, 480);
    let mut times = vec![0];
    for second in 1..=900 {
        lab.advance(1);
        for sent in lab.take().iter() {
            lab.answer(sent, 480);
            times.push(second);
        }
    }
    let gaps: Vec<_> = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
    assert!(gaps[..4].is_sorted() && gaps[0] <= 5 && gaps[4..].iter().all(|gap| (44..=61).contains(gap)), "{gaps:?}");
    assert!(gaps[4..].iter().any(|gap| *gap != gaps[4]), "{gaps:?}");
    assert_eq!(waiting(&mut lab).unwrap(), "failed with 480");
    lab.advance(2 * 86_400);
    lab.take();
    lab.advance(61);
    assert!(!lab.take().is_empty());
}

#[test]
fn a_member_who_is_back_is_told_at_once() {
    let (mut lab, _, bob, copy) = in_flight();
    lab.answer(&copy, 404);
    lab.advance(600);
    lab.take();
    assert_eq!(waiting(&mut lab).unwrap(), "failed with 404");
    report(&mut lab, "bob", Change::InCoverage).unwrap();
    assert_eq!(lab.deliver().only(&bob).flag("alert-ind"), Some(true));
}

#[test]
fn a_crash_before_sending_loses_nothing_and_repeats_nothing_confirmed() {
    let [alice, bob, carol] = devices(Mcdata, ["alice", "bob", "carol"]);
    let mut lab = lab_with(&site(), &[&bob, &carol]);
    lab.accepted(alice.alert("fire"));
    let copy = lab.take().only(&bob);
    lab.answer(&copy, 200);
    lab.restart();
    lab.advance(5);
    assert_eq!(lab.deliver().names(), ["alice", "carol"]);
}

#[test]
fn a_member_who_leaves_is_no_longer_tried() {
    let (mut lab, _, bob, copy) = in_flight();
    lab.answer(&copy, 480);
    lab.accepted(bob.affiliate(&[]));
    lab.advance(600);
    assert!(lab.take().is_empty());
}

#[test]
fn a_cancellation_replaces_an_undelivered_alert_and_is_tried_for_a_day() {
    let (mut lab, alice, bob, copy) = in_flight();
    lab.answer(&copy, 480);
    lab.accepted(alice.cancel("fire"));
    lab.advance(86_000);
    assert!(lab.take().to(&bob.identity).iter().all(|sent| sent.flag("alert-ind") == Some(false)));
    report(&mut lab, "bob", Change::InCoverage).unwrap();
    assert_eq!(lab.take().only(&bob).flag("alert-ind"), Some(false));
    lab.advance(500);
    lab.take();
    lab.advance(600);
    assert!(lab.take().is_empty());
    assert!(
        lab.state()
            .iter()
            .all(|(key, _)| !["standing", "ended", "recipients", "owed"].iter().any(|it| key.starts_with(it)))
    );
}

#[test]
fn a_cancellation_is_said_again_when_a_late_alert_has_ended() {
    for outcome_is_lost in [false, true] {
        let (mut lab, alice, bob, copy) = in_flight();
        lab.accepted(alice.cancel("fire"));
        assert_eq!(lab.deliver().only(&bob).flag("alert-ind"), Some(false));
        if outcome_is_lost {
            lab.advance(36)
        } else {
            lab.answer(&copy, 200)
        }
        assert_eq!(lab.deliver().only(&bob).flag("alert-ind"), Some(false));
        lab.advance(600);
        assert!(lab.take().is_empty());
    }
}

#[test]
fn a_new_alert_is_said_again_when_a_late_cancellation_has_ended() {
    let (mut lab, alice, bob, copy) = in_flight();
    lab.answer(&copy, 200);
    lab.accepted(alice.cancel("fire"));
    let cancellation = lab.take().only(&bob);
    lab.accepted(alice.alert("fire"));
    lab.deliver();
    lab.answer(&cancellation, 200);
    assert_eq!(lab.deliver().only(&bob).flag("alert-ind"), Some(true));
}

#[test]
fn receipts_and_partners_are_tried_again_too() {
    let mut lab = Lab::of(&site());
    lab.accepted(remote(Mcdata, PAT).affiliate_at_owner("fire", &["one"]));
    lab.accepted(Device::named(Mcdata, "alice").alert("fire"));
    for sent in lab.take().iter() {
        lab.answer(sent, 503);
    }
    lab.advance(5);
    assert_eq!(lab.deliver().names(), ["alice", "mcdata-pf"]);
}

/// RFC 3428, 4 and 7: the sender of a MESSAGE that gets 202 must not assume that it has been delivered.
#[test]
fn a_202_is_shown_as_stored_and_goes_again_only_when_the_member_is_back() {
    let desk = "[[binding]]\nuser = \"sip:dave@mc.example\"\nidentity = \"sip:desk@ims.mc.example\"\nkind = \"phone\"";
    for service in Service::ALL {
        let [alice, bob] = devices(service, ["alice", "bob"]);
        let mut lab = lab_with(&site().settings(desk), &[&bob]);
        lab.accepted(remote(service, PAT).affiliate_at_owner("fire", &["one"]));
        lab.accepted(alice.alert("fire"));
        fail_all(&mut lab, 202);
        lab.restart();
        lab.advance(3 * 86_400);
        assert!(lab.take().is_empty() && users_in(&mut lab, "told").is_empty());
        let recipients = lab.host.alerts().unwrap().remove(0).recipients;
        let causes: Vec<_> = recipients.iter().map(|it| it.waiting.as_deref()).collect();
        assert_eq!(causes, [Some("stored by the network (202)"); 3]);

        for user in ["alice", "bob", "dave"] {
            report(&mut lab, user, Change::InCoverage).unwrap();
        }
        let sent = lab.deliver();
        assert_eq!(
            (sent.names(), sent.only(&alice).flag("alert-ind-rcvd")),
            (vec!["alice", "bob", "desk"], Some(true))
        );
        assert_eq!(users_in(&mut lab, "told").len(), 2);
    }
}

#[test]
fn whoever_got_a_202_is_owed_the_end_and_a_202_to_that_is_not_told_either() {
    let (mut lab, alice, bob, copy) = in_flight();
    lab.answer(&copy, 202);
    lab.accepted(bob.affiliate(&[]));
    lab.accepted(alice.cancel("fire"));
    let sent = lab.take();
    assert_eq!(heard(&sent, &bob, "alert-ind"), [false]);
    for message in sent.to(&alice.identity).iter() {
        lab.answer(message, 200);
    }
    lab.answer(&sent.only(&bob), 202);
    lab.advance(3600);
    assert!(lab.take().is_empty() && !users_in(&mut lab, "told-cancelled").contains(&bob.user));

    report(&mut lab, "bob", Change::InCoverage).unwrap();
    assert_eq!(heard(&lab.deliver(), &bob, "alert-ind"), [false]);
    assert!(users_in(&mut lab, "told-cancelled").contains(&bob.user));
    // The stored alert is delivered about now, and may come second.
    lab.advance(36);
    assert_eq!(heard(&lab.deliver(), &bob, "alert-ind"), [false]);
    lab.advance(600);
    assert!(lab.take().is_empty() && lab.state().iter().all(|(key, _)| !key.starts_with("recipients")));
}

#[test]
fn a_groups_state_that_got_202_goes_again_when_the_member_is_back() {
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut lab = lab_with(&site().without_media(), &[&bob]);
    let call = alice.call_group("fire", &[("emergency-ind", "true"), ("alert-ind", "false")]);
    for (request, stands) in [(call, true), (alice.message("fire", &[("emergency-ind", "false")]), false)] {
        lab.request(request);
        fail_all(&mut lab, 202);
        lab.advance(600);
        assert!(lab.take().is_empty());
        report(&mut lab, "bob", Change::InCoverage).unwrap();
        assert_eq!(heard(&lab.deliver(), &bob, "emergency-ind"), [stands]);
        lab.advance(60);
    }
}
