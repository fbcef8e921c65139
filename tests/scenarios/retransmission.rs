//! A request that comes again, after its transaction has been forgotten (RFC 3261, 17.2).

use crate::prelude::*;

/// With its sender's Via.
fn sent(request: Message, branch: &str) -> Message {
    request.with("Via", &format!("SIP/2.0/UDP handset.invalid;branch=z9hG4bK{branch}"))
}

/// `first` is accepted, `then` undoes it, and `first` comes again: it gets the same response, and nothing happens.
#[track_caller]
fn comes_again_in_vain(lab: &mut Lab, first: Message, then: Message) {
    let first = sent(first, "1");
    let transaction = lab.begin(first.clone());
    lab.deliver();
    let response = lab.response(transaction);
    assert_eq!(response.code(), 200);
    lab.begin(then);
    lab.deliver();
    lab.advance(120);
    lab.deliver();
    lab.restart();
    let before = lab.state();
    // A proxy that has forgotten it too gives it a Via of its own anew.
    let mut again = first;
    again.headers.insert(0, mcx_syntax::header("Via", "SIP/2.0/TCP proxy.invalid;branch=z9hG4bK2"));
    assert_eq!(lab.request(again).without("Via").without("To"), response.without("Via").without("To"));
    assert!(lab.take().is_empty() && lab.state() == before);
}

#[test]
fn it_is_answered_as_before_and_undoes_nothing() {
    for service in Service::ALL {
        let [alice, bob] = devices(service, ["alice", "bob"]);
        let pat = remote(service, "pat@partner.example");
        for (first, then) in [
            (alice.alert("fire"), alice.cancel("fire")),
            (alice.cancel("fire"), alice.alert("fire")),
            (alice.alert("police@partner.example"), alice.cancel("police@partner.example")),
            (pat.alert("fire"), pat.cancel("fire")),
            (alice.affiliate(&["fire"]), alice.affiliate(&[])),
            (alice.affiliate(&[]), alice.affiliate(&["fire"])),
            (alice.call_group("fire", &[("emergency-ind", "true"), ("alert-ind", "true")]), alice.cancel("fire")),
        ] {
            comes_again_in_vain(&mut lab_with(&site(), &[&bob]), first, then);
        }
    }
}

#[test]
fn a_new_request_is_never_taken_for_a_copy() {
    let mut lab = Lab::of(&site());
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let first = sent(alice.alert("fire"), "1");
    for request in [
        first.clone(),
        first.clone().with("CSeq", "2 MESSAGE"),
        first.clone().replacing("</Report>", " </Report>"),
        first.clone().with("P-Asserted-Identity", &format!("<{}>", bob.identity)),
    ] {
        lab.accepted(request);
        assert_eq!(lab.host.alerts().unwrap().len(), 1);
        for user in [&alice, &bob].iter() {
            lab.accepted(user.cancel("fire"));
        }
    }
}

/// 8.2.2.2. Timer J ends the first one's transaction.
#[test]
fn one_that_comes_by_two_paths_runs_once_and_the_second_gets_482() {
    let by = |request: &Message, proxy: &str| {
        let mut request = request.clone();
        request
            .headers
            .insert(0, mcx_syntax::header("Via", format!("SIP/2.0/UDP {proxy}.invalid;branch=z9hG4bK{proxy}")));
        request
    };
    for service in Service::ALL {
        let [alice, bob] = devices(service, ["alice", "bob"]);
        let mut lab = lab_with(&site(), &[&bob]);
        for waiting in [alice.call("bob", &[]), alice.alert(POLICE)].map(|request| sent(request, "1")) {
            lab.begin(by(&waiting, "east"));
            assert_eq!(lab.take().len(), 1);
            lab.refused(by(&waiting, "west"), 482);
            lab.refused(sent(waiting, "2"), 482);
        }
        for answered in [alice.alert("fire"), alice.call_group("fire", &[]), alice.subscribe("alice")] {
            lab.accepted(sent(answered.clone(), "1"));
            lab.refused(sent(answered, "2"), 482);
        }
        let alert = bob.alert("fire");
        lab.accepted(sent(alert.clone(), "1"));
        lab.advance(32);
        lab.accepted(sent(alert, "2"));
    }
}

/// Its first copy may have died with its node before it went to the partner.
#[test]
fn one_that_has_no_response_yet_runs_again() {
    let mut lab = Lab::of(&site());
    let alert = sent(Device::named(Mcdata, "alice").alert("police@partner.example"), "1");
    for branch in ["1", "1", "2"] {
        lab.begin(sent(alert.clone(), branch));
        assert_eq!(lab.take().of("MESSAGE").len(), 1);
        lab.restart();
    }
}

#[test]
fn the_response_to_a_refused_request_is_not_kept() {
    let mut lab = Lab::of(&site());
    let before = lab.state();
    lab.refused(sent(Device::named(Mcptt, "alice").alert("unknown"), "1"), 404);
    assert!(lab.state_without_refusals() == before);
}
