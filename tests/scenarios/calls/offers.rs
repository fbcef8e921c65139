//! Offers and answers wherever they may stand (RFC 3261, 13.2.1; RFC 3262), and route sets (RFC 3261, 12.2.1.1).

use super::*;

fn alice() -> Device {
    Device::named(Mcptt, "alice")
}

fn without_offer(invite: Message) -> Message {
    let parts = ["info+xml", "resource-lists"]
        .into_iter()
        .zip(["application/vnd.3gpp.mcptt-info+xml", "application/resource-lists+xml"]);
    let parts: Vec<_> = parts.filter_map(|(word, kind)| Some((kind.to_owned(), invite.part(word)?))).collect();
    invite.with_parts(&parts)
}

fn has_port(message: &Message, port: u16) -> bool {
    message.part("sdp").is_some_and(|sdp| sdp.contains(&format!("m=message {port} ")))
}

/// The o= line's session and version.
fn origin(message: &Message) -> (String, u64) {
    let sdp = message.part("sdp").unwrap();
    let words: Vec<_> = sdp.lines().find(|line| line.starts_with("o=")).unwrap().split(' ').collect();
    (words[1].into(), words[2].parse().unwrap())
}

fn early(invite: &Message, tag: &str, rseq: Option<u32>, port: Option<u16>) -> Message {
    let response = invite.response(183, "Progress", tag).with("Contact", &format!("<sip:{tag}@192.0.2.2>"));
    let reliable = |response: Message, rseq: u32| response.with("Require", "100rel").with("RSeq", &rseq.to_string());
    rseq.into_iter().fold(response, reliable).with_parts(&Vec::from_iter(port.map(sdp)))
}

#[test]
fn an_invite_without_an_offer_gets_one_in_the_200_and_its_answer_reaches_the_callee() {
    let mut lab = Lab::of(&calling());
    let transaction = lab.begin(without_offer(alice().call("bob", START)));
    let invite = lab.take().single();
    assert!(invite.part("sdp").unwrap().contains("c=IN IP4 0.0.0.0\r\n"));
    lab.answer_with(&invite, early(&invite, "far", None, Some(2000)));
    lab.answer_with(&invite, answer(&invite, 2000).replacing("a=sendrecv", "a=recvonly"));
    let [progress, ok] = lab.responses(transaction).to_vec().try_into().unwrap();
    assert!(progress.body.is_empty() && has_port(&ok, 2000) && !ok.part("sdp").unwrap().contains("recvonly"));
    lab.begin(Dialog::of_caller(&ok).request("ACK").with_parts(&[sdp(1000)]));
    let update = lab.take().single();
    assert!(has_port(&update, 1000) && priority(&update) == EMERGENCY);
    // RFC 3264, 8.
    assert_eq!(origin(&update), (origin(&invite).0, origin(&invite).1 + 1));
}

#[test]
fn a_group_call_and_a_pre_established_session_may_begin_without_an_offer() {
    let bob = Device::named(Mcptt, "bob");
    let mut lab = lab_with(&calling(), &[&alice(), &bob]);
    for request in [alice().call_group("fire", START), alice().invite(&[])] {
        assert!(
            lab.accepted(without_offer(request))
                .part("sdp")
                .unwrap()
                .contains("c=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio 9 ")
        );
    }
    assert!(lab.take().of("INVITE").only(&bob).part("sdp").unwrap().contains("m=audio 9 "));
}

#[test]
fn media_that_move_in_an_answer_reach_the_other_party() {
    for by_caller in [true, false] {
        let mut lab = Lab::of(&calling());
        let (caller, callee, _) = connect(&mut lab, alice().call("bob", &[]));
        let (mut moving, other) = if by_caller { (caller, callee) } else { (callee, caller) };
        assert!(has_port(&lab.accepted(moving.request("INVITE")), other.port));
        lab.begin(moving.request("ACK").with_parts(&[sdp(4444)]));
        let update = lab.take().single();
        assert!(has_port(&update, 4444));
        lab.answer_with(&update, answer(&update, other.port));
        assert!(lab.take().is_empty());
        // Parties that move in every answer are not followed for ever.
        lab.accepted(moving.request("INVITE"));
        lab.begin(moving.request("ACK").with_parts(&[sdp(5000)]));
        for port in 5001..5004 {
            let update = lab.take().single();
            assert!(has_port(&update, port - 1));
            lab.answer_with(&update, answer(&update, port));
        }
        assert!(lab.take().is_empty());
    }
}

#[test]
fn each_reliable_provisional_response_gets_one_prack_in_its_own_early_dialog() {
    let mut lab = Lab::of(&calling());
    let transaction = lab.begin(alice().call("bob", &[]));
    let invite = lab.take().single();
    assert!(invite.header("Supported").unwrap().contains("100rel"));
    let mut pracks = |tag, rseq, port| {
        lab.answer_with(&invite, early(&invite, tag, Some(rseq), port).with("Record-Route", "<sip:p.example;lr>"));
        let view = |it: &Sent| {
            [it.uri().map(Into::into), it.tag("To"), it.header("RAck"), it.header("CSeq"), it.header("Route")]
                .map(Option::unwrap)
                .join(" ")
        };
        lab.deliver().iter().map(view).collect::<Vec<_>>()
    };
    assert_eq!(pracks("a", 7, Some(2000)), ["sip:a@192.0.2.2 a 7 1 INVITE 2 PRACK <sip:p.example;lr>"]);
    assert_eq!(pracks("b", 1, Some(3000)), ["sip:b@192.0.2.2 b 1 1 INVITE 3 PRACK <sip:p.example;lr>"]);
    // A repeat, and one that has overtaken another.
    assert!(pracks("a", 7, Some(2000)).is_empty() && pracks("a", 9, None).is_empty());
    assert_eq!(pracks("a", 8, None).len(), 1);

    // The answer stood in the 183. It is not the one that the caller has had, so that is offered again.
    lab.answer_with(&invite, invite.response(200, "OK", "b").with("Contact", "<sip:b@192.0.2.2>"));
    let responses = lab.responses(transaction).to_vec();
    assert!(
        has_port(&responses[0], 2000) && responses[1].body.is_empty() && has_port(&lab.response(transaction), 3000)
    );
    confirm(&mut lab, transaction);
    let update = lab.take().only(&alice());
    assert!(has_port(&update, 3000) && origin(&update).1 > origin(&responses[0]).1);
}

#[test]
fn a_caller_who_requires_it_gets_provisional_responses_reliably() {
    for service in Service::ALL {
        let mut lab = Lab::of(&calling());
        let transaction = lab.begin(Device::named(service, "alice").call("bob", &[]).with("Require", "100rel"));
        let invite = lab.take().single();
        lab.answer(&invite, 180);
        lab.answer(&invite, 183);
        // At 0, 0.5, 1.5 and 3.5 seconds. The 183 waits.
        lab.advance(4);
        let ringing = lab.responses(transaction)[0].clone();
        assert_eq!(
            (lab.responses(transaction), ringing.header("Require").unwrap()),
            (&[(); 4].map(|()| ringing.clone())[..], "100rel".into())
        );
        let rseq = ringing.header("RSeq").unwrap().parse::<u32>().unwrap();
        let mut caller = Dialog::of_caller(&ringing);
        let mut prack = |rseq: u32| caller.request("PRACK").with("RAck", &format!("{rseq} 1 INVITE"));
        lab.refused(prack(rseq + 1), 481);
        lab.accepted(prack(rseq));
        let next = &lab.responses(transaction)[4];
        assert_eq!((next.code(), next.header("RSeq")), (183, Some((rseq + 1).to_string())));
        pick_up(&mut lab, &invite);
        lab.accepted(prack(rseq + 1));
        lab.advance(8);
        assert_eq!((lab.responses(transaction).len(), lab.response(transaction).code()), (6, 200));
    }
}

#[test]
fn without_a_prack_the_call_is_refused_and_after_one_it_can_be_cancelled() {
    for acknowledges in [false, true] {
        let mut lab = Lab::of(&calling());
        let request = alice().call("bob", &[]).with("Require", "100rel");
        let transaction = lab.begin(request.clone());
        let invite = lab.take().single();
        lab.answer(&invite, 180);
        let ringing = lab.responses(transaction)[0].clone();
        if acknowledges {
            lab.accepted(
                Dialog::of_caller(&ringing)
                    .request("PRACK")
                    .with("RAck", &(ringing.header("RSeq").unwrap() + " 1 INVITE")),
            );
            lab.accepted(
                Message { start: Message::request("CANCEL", &alice().server).start, ..request }
                    .with("CSeq", "1 CANCEL"),
            );
        }
        lab.advance(32);
        assert_eq!(lab.response(transaction).code(), if acknowledges { 487 } else { 500 });
        lab.take().of("CANCEL").single();
    }
}

#[test]
fn a_strict_router_finds_itself_in_the_request_uri() {
    let mut lab = Lab::of(&calling());
    let routes = "<sip:old.example>, <sip:new.example;lr>";
    lab.accepted(alice().subscribe("alice").with("Record-Route", routes));
    let notify = lab.deliver().single();
    let (_, mut callee, _) = connect(&mut lab, alice().call("bob", &[]).with("Record-Route", routes));
    lab.accepted(callee.request("BYE"));
    for request in [notify, lab.take().single()] {
        assert_eq!([request.uri(), request.destination.as_deref()], [Some("sip:old.example"); 2]);
        assert_eq!(
            mcx_syntax::Headers::items(&request.headers[..], "Route"),
            ["<sip:new.example;lr>", "<sip:alice@ims.mc.example>"]
        );
    }
}

#[test]
fn a_callees_503_reaches_the_caller_as_500() {
    let mut lab = Lab::of(&calling());
    let (mut caller, ..) = connect(&mut lab, alice().call("bob", &[]));
    for request in [alice().call("carol", &[]), alice().call_group(POLICE, &[]), caller.reinvite(Mcptt, START)] {
        let transaction = lab.begin(request);
        let invite = lab.take().single();
        lab.answer_with(&invite, invite.response(503, "Service Unavailable", "far").with("Retry-After", "300"));
        assert_eq!((lab.response(transaction).code(), lab.response(transaction).header("Retry-After")), (500, None));
    }
}
