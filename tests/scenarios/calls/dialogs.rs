//! The back-to-back user agent: RFC 3261 and RFC 4028.

use super::*;
use crate::guests;

fn alice() -> Device {
    Device::named(Mcdata, "alice")
}

#[test]
fn a_call_rings_is_answered_and_ends_from_either_side_across_a_swap_and_a_restart() {
    for by_caller in [true, false] {
        let mut lab = Lab::of(&calling());
        let transaction = lab.begin(alice().call("bob", &[]).with("Record-Route", "<sip:near.example;lr>"));
        let invite = lab.take().only(&Device::named(Mcdata, "bob"));
        assert_eq!((invite.part("sdp"), invite.text("calling-user-id")), (Some(sdp(1000).1), Some(id("alice"))));
        lab.answer(&invite, 180);
        lab.answer_with(&invite, answer(&invite, 2000).with("Record-Route", "<sip:b.example;lr>, <sip:a.example;lr>"));
        let [ringing, ok] = lab.responses(transaction) else { panic!() };
        assert_eq!((ringing.code(), ringing.tag("To"), ok.part("sdp")), (180, ok.tag("To"), Some(sdp(2000).1)));
        let mut caller = confirm(&mut lab, transaction);
        let mut callee = Dialog::of_callee(&invite, 2000);
        lab.host.swap(guests::rebuilt()).unwrap();
        lab.restart();
        lab.accepted(if by_caller { caller.request("BYE") } else { callee.request("BYE") });
        let bye = lab.deliver().of("BYE").single();
        let route = if by_caller { "sip:a.example;lr" } else { "sip:near.example;lr" };
        assert_eq!((bye.header("Route"), bye.destination.as_deref()), (Some(format!("<{route}>")), Some(route)));
        assert!(is_clear(&lab));
        lab.refused(caller.request("BYE"), 481);
    }
}

/// RFC 3261 12.2.2: only a target refresh request moves the remote target, and with it the flow (RFC 5626).
#[test]
fn our_requests_take_the_flow_of_the_last_target_refresh() {
    for (method, expected) in [("INVITE", "second"), ("UPDATE", "second"), ("OPTIONS", "first")] {
        let mut lab = Lab::of(&calling());
        lab.flow = Some("first".into());
        let (mut caller, mut callee, _) = connect(&mut lab, alice().call("bob", &[]));
        lab.flow = Some("second".into());
        lab.accepted(caller.request(method).with("Contact", "<sip:alice@192.0.2.7>"));
        if method == "INVITE" {
            lab.begin(caller.request("ACK"));
        }
        lab.flow = Some("callee".into());
        lab.accepted(callee.request("BYE"));
        assert_eq!(lab.take().of("BYE").single().flow.as_deref(), Some(expected), "after {method}");
    }
}

#[test]
fn a_callees_refusal_is_relayed() {
    let mut lab = Lab::of(&calling());
    let transaction = lab.begin(alice().call("bob", &[]));
    let invite = lab.take().single();
    lab.answer(&invite, 486);
    assert!(lab.response(transaction).code() == 486 && lab.take().is_empty() && is_clear(&lab));
}

#[test]
fn a_cancel_ends_both_sides_even_when_it_crosses_a_200() {
    for crosses in [false, true] {
        let mut lab = Lab::of(&calling());
        let request = alice().call("bob", &[]);
        let cancel = Message { start: Message::request("CANCEL", &alice().server).start, ..request.clone() }
            .with("CSeq", "1 CANCEL")
            .with_parts(&[]);
        lab.refused(cancel.clone(), 481);
        let transaction = lab.begin(request);
        let invite = lab.take().single();
        lab.accepted(cancel);
        assert_eq!(lab.response(transaction).code(), 487);
        let passed_on = lab.take().single();
        assert_eq!(
            (passed_on.header("Call-ID"), passed_on.header("CSeq").unwrap()),
            (invite.header("Call-ID"), "1 CANCEL".into())
        );
        if crosses {
            pick_up(&mut lab, &invite);
        } else {
            lab.answer(&invite, 487);
        }
        assert_eq!(lab.deliver().of("BYE").len(), usize::from(crosses));
        assert!(is_clear(&lab));
    }
}

#[test]
fn glare_gets_491_and_an_overlap_500() {
    let mut lab = Lab::of(&calling());
    let (mut caller, mut callee, _) = connect(&mut lab, alice().call("bob", &[]));
    let upgrade = lab.begin(caller.reinvite(Mcdata, START));
    let offered = lab.take().single();
    lab.refused(callee.reinvite(Mcdata, START), 491);
    assert!(lab.refused(caller.reinvite(Mcdata, START), 500).header("Retry-After").is_some());
    lab.answer(&offered, 491);
    assert_eq!(lab.response(upgrade).code(), 491);
    assert_eq!(change(&mut lab, &mut callee, Mcdata, START).1.code(), 200);
}

#[test]
fn a_malformed_or_misordered_request_disturbs_no_call() {
    let mut lab = Lab::of(&calling());
    lab.refused(alice().call("bob", &[]).replacing("v=0", "junk"), 488);

    lab.refused(alice().call("bob", &[]).without("Contact"), 400);
    assert_eq!(
        lab.refused(alice().call("bob", &[]).with("Require", "precondition"), 420).header("Unsupported").unwrap(),
        "precondition"
    );
    assert!(lab.refused(alice().invite(&[info(Mcdata, &[alice().kind(false)])]), 403).warning().starts_with("145"));
    lab.refused(alice().call("stranger", &[]), 404);
    let (mut caller, ..) = connect(&mut lab, alice().call("bob", &[]));
    lab.refused(caller.request("BYE").with("CSeq", "1 BYE"), 500);
    lab.refused(caller.request("BYE").with("Call-ID", "other"), 481);
    lab.refused(caller.request("BYE").with("From", "<sip:alice@ims.mc.example>;tag=other"), 481);
    lab.refused(caller.reinvite(Mcdata, &[("emergency-ind", "maybe")]), 400);
    lab.refused(caller.request("INFO").with("Info-Package", "other"), 469);
    lab.refused(caller.request("PUBLISH"), 405);
    lab.refused(caller.request("REFER").with("Refer-To", "<sip:carol@mc.example>"), 403);
    assert_eq!(change(&mut lab, &mut caller, Mcdata, START).1.code(), 200);
}

#[test]
fn new_media_pass_end_to_end_and_a_refresh_stops_here() {
    let mut lab = Lab::of(&calling());
    let (mut caller, ..) = connect(&mut lab, alice().call("bob", &[]));
    assert_eq!(lab.accepted(caller.reinvite(Mcdata, &[])).part("sdp"), Some(sdp(2000).1));
    assert!(lab.take().is_empty());
    caller.port = 3000;
    assert_eq!(change(&mut lab, &mut caller, Mcdata, &[]).0.part("sdp"), Some(sdp(3000).1));
}

#[test]
fn a_session_that_its_refresher_abandons_is_cleared() {
    let mut lab = Lab::of(&calling());
    let timed = |seconds| alice().call("bob", &[]).with("Supported", "timer").with("Session-Expires", seconds);
    assert_eq!(lab.refused(timed("30"), 422).header("Min-SE").unwrap(), "90");
    let transaction = lab.begin(timed("120"));
    let invite = lab.take().single();
    pick_up(&mut lab, &invite);
    assert_eq!(
        ["Session-Expires", "Require"].map(|name| lab.response(transaction).header(name).unwrap()),
        ["120;refresher=uac", "timer"]
    );
    let mut caller = confirm(&mut lab, transaction);
    lab.advance(60);
    lab.accepted(caller.request("UPDATE").with("Supported", "timer").with("Session-Expires", "120"));
    lab.advance(87);
    assert!(lab.take().is_empty());
    lab.advance(1);
    assert_eq!(lab.deliver().of("BYE").names(), ["alice", "bob"]);
    assert!(is_clear(&lab));
}

#[test]
fn where_nobody_else_refreshes_we_do_and_silence_ends_the_call() {
    let mut lab = Lab::of(&calling());
    connect(&mut lab, alice().call("bob", START));
    for _ in 0..3 {
        lab.advance(900);
        let refreshes = lab.take();
        assert_eq!(refreshes.of("INVITE").names(), ["alice", "bob"]);
        for refresh in refreshes.iter() {
            assert_eq!(priority(refresh), EMERGENCY);
            lab.answer_with(
                refresh,
                answer(refresh, if refresh.uri() == Some(&alice().identity) { 1000 } else { 2000 }),
            );
        }
    }
    lab.advance(1000);
    assert!(is_clear(&lab));
}

#[test]
fn a_callees_422_is_met_with_a_longer_interval() {
    let mut lab = Lab::of(&calling());
    lab.begin(alice().call("bob", &[]));
    let invite = lab.take().single();
    lab.answer_with(&invite, invite.response(422, "Too Small", "x").with("Min-SE", "3600"));
    assert_eq!(lab.take().single().header("Session-Expires").unwrap(), "3600");
}

#[test]
fn a_call_with_no_answer_or_no_ack_is_cleared() {
    for (status, seconds, expected) in [(None, 36, 408), (Some(180), 186, 408), (Some(200), 36, 200)] {
        let mut lab = Lab::of(&calling());
        let transaction = lab.begin(alice().call("bob", &[]));
        let invite = lab.take().single();
        if status == Some(200) {
            pick_up(&mut lab, &invite);
        } else if let Some(status) = status {
            lab.answer(&invite, status);
        }
        lab.advance(seconds);
        assert_eq!(lab.response(transaction).code(), expected);
        assert_eq!(lab.take().of("BYE").len(), if expected == 200 { 2 } else { 0 });
        lab.advance(36);
        assert!(is_clear(&lab));
    }
}
