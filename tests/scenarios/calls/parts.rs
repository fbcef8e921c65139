//! Parts that mean nothing to us pass on whole (RFC 5621).

use super::*;

const WHOLE: &str = "Content-Type: application/vnd.3gpp.mcdata-signalling\r\nContent-ID: <s@x>\r\n\
                     Content-Disposition: render;handling=optional\r\n\r\n\x02\0\r\n--mcx-part\r\x7f \t\r\n--";

fn with_part(message: Message) -> Message {
    let kind = message.header("Content-Type").unwrap();
    let text = String::from_utf8(message.body.clone()).unwrap();
    let body = format!("--outer\r\nContent-Type: {kind}\r\n\r\n{text}\r\n--outer\r\n{WHOLE}outer--\r\n");
    Message { body: body.into(), ..message.with("Content-Type", "multipart/mixed;boundary=outer") }
}

fn has_part(message: &Message) -> bool {
    String::from_utf8_lossy(&message.body).contains(WHOLE) && message.part("signalling").unwrap().ends_with("\x7f \t")
}

#[test]
fn an_unknown_part_passes_with_its_headers_by_every_role() {
    for service in Service::ALL {
        let [alice, bob] = devices(service, ["alice", "bob"]);
        let partner = Device { identity: format!("sip:{service}-cf@partner.example"), ..alice.clone() };
        let from_pat =
            [partner.kind(false), ("request-uri", &bob.user), ("calling-user-id", "sip:pat@partner.example")];
        for request in [
            alice.call("bob", &[]),
            alice.call(PAT, &[]),
            alice.call_group("fire", START),
            alice.call_group(POLICE, &[]),
            partner.invite(&[info(service, &from_pat)]),
            alice.alert(POLICE),
        ] {
            let mut lab = lab_with(&calling(), &[&bob]);
            lab.begin(with_part(request));
            assert!(has_part(&lab.take().single()));
        }
        let mut lab = Lab::of(&calling());
        let (mut caller, ..) = connect(&mut lab, alice.call("bob", &[]));
        let transaction = lab.begin(with_part(caller.reinvite(service, &[])));
        let update = lab.take().single();
        lab.answer_with(&update, with_part(answer(&update, 2000)));
        assert!(has_part(&update) && has_part(&lab.response(transaction)));
    }
}

#[test]
fn parts_too_large_for_a_group_refuse_an_ordinary_call_and_never_an_emergency() {
    let names: Vec<_> = (0..100).map(|number| format!("u{number}")).chain(["alice".into(), "bob".into()]).collect();
    let [alice, bob] = devices(Mcdata, ["alice", "bob"]);
    let mut lab =
        lab_with(&calling().group("fire", &Vec::from_iter(names.iter().map(String::as_str))), &[&alice, &bob]);
    let large = |values| with_part(alice.call_group("fire", values)).replacing("\x7f", &"x".repeat(100_000));
    lab.refused(large(&[]), 413);
    lab.accepted(large(START));
    assert_eq!(lab.take().only(&bob).part("signalling"), None);
}
