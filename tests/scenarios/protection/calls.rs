//! INVITE, its responses, and the requests in its dialog.

use super::*;

const START: [(&str, &str); 2] = [("emergency-ind", "true"), ("alert-ind", "true")];

#[test]
fn a_one_to_one_call_is_protected_on_each_hop_and_in_its_dialog() {
    for service in Service::ALL {
        let mut lab = Lab::of(&keyed());
        let [alice, bob] = join(&mut lab, service, ["alice", "bob"]);
        let transaction = lab.begin(alice.seal(alice.call("bob", &[])));
        let invite = lab.take().single();
        assert_eq!(
            (bob.read(&invite).text("calling-user-id"), invite.part("sdp")),
            (Some(id("alice")), Some(sdp(1000).1))
        );
        lab.answer_with(&invite, answer(&invite, 2000));
        let mut caller = Dialog::of_caller(&lab.response(transaction));
        let mut callee = Dialog::of_callee(&invite, 2000);
        lab.begin(caller.request("ACK"));

        refuses(&mut lab, caller.reinvite(service, &START), INTEGRITY);
        refuses(&mut lab, bob.seal(caller.reinvite(service, &START)), INTEGRITY);
        lab.begin(bob.seal(callee.reinvite(service, &START)));
        let upgrade = alice.read(&lab.take().of("INVITE").only(&alice));
        assert_eq!([upgrade.flag("emergency-ind"), upgrade.flag("alert-ind")], [Some(true); 2]);
    }
}

#[test]
fn a_response_is_opened_and_protected_anew_and_a_bad_ones_xml_is_ignored() {
    for service in Service::ALL {
        let mut lab = Lab::of(&keyed());
        let [alice, bob] = join(&mut lab, service, ["alice", "bob"]);
        let mut relayed = |protect: &dyn Fn(Message) -> Message| {
            let transaction = lab.begin(alice.seal(alice.call("bob", &[])));
            let invite = lab.take().of("INVITE").single();
            let refusal =
                invite.response(403, "Forbidden", "far").with_parts(&[info(service, &[("alert-ind", "false")])]);
            lab.answer_with(&invite, protect(refusal));
            let response = lab.response(transaction);
            assert_eq!(response.code(), 403);
            (!response.body.is_empty()).then(|| alice.read(&response).flag("alert-ind").unwrap())
        };
        assert_eq!(relayed(&|it| bob.seal(it)), Some(false));
        assert_eq!([relayed(&|it| it), relayed(&|it| damaged(bob.seal(it), "<CipherValue>"))], [None; 2]);

        let transaction = lab.begin(alice.seal(alice.call("bob", &[])));
        let invite = lab.take().of("INVITE").single();
        lab.answer_with(
            &invite,
            answer(&invite, 2000).with_parts(&[sdp(2000), info(service, &[("alert-ind", "true")])]),
        );
        assert_eq!(
            (lab.response(transaction).part("sdp"), lab.response(transaction).part("xml")),
            (Some(sdp(2000).1), None)
        );
    }
}

#[test]
fn a_group_call_reaches_each_member_under_their_own_key() {
    for service in Service::ALL {
        let mut lab = Lab::of(&keyed().profiles("dave", forbid(Permission::RaiseAlert)));
        let carol = Device::named(service, "carol");
        let [alice, bob] = join(&mut lab, service, ["alice", "bob"]);
        lab.accepted(carol.affiliate(&["fire"]));
        let list =
            "<resource-lists xmlns='urn:ietf:params:xml:ns:resource-lists'><list><entry uri='sip:secret@x'/></list>";
        let note = ("application/note+xml".to_owned(), format!("{list}</resource-lists>"));
        let call = alice.info("fire", &[&[alice.kind(true)], &START[..]].concat());
        lab.accepted(alice.seal(alice.invite(&[call, location(service), note.clone()])));
        let sent = lab.take().of("INVITE");
        assert!(!text(&sent.only(&bob)).contains("sip:secret"));
        for told in [bob.read(&sent.only(&bob)), sent.only(&carol).message] {
            assert_eq!([told.flag("emergency-ind"), told.flag("alert-ind")], [Some(true); 2]);
            assert_eq!([told.part("location"), told.part("note")], [Some(location(service).1), Some(note.1.clone())]);
        }

        // Dave's alert is not granted, and an INFO says so after warning 149.
        let [dave] = join(&mut lab, service, ["dave"]);
        lab.take();
        let response = lab.accepted(dave.seal(dave.call_group("fire", &START)));
        lab.begin(Dialog::of_caller(&response).request("ACK"));
        assert_eq!(dave.read(&lab.take().of("INFO").single()).flag("alert-ind"), Some(false));
    }
}

#[test]
fn a_refer_cannot_bring_unsigned_xml_in_its_header() {
    let mut lab = Lab::of(&keyed());
    let [alice, bob] = join(&mut lab, Mcptt, ["alice", "bob"]);
    refuses(&mut lab, alice.invite(&[]), INTEGRITY);
    let nobody = ("application/resource-lists+xml".into(), "<resource-lists><list/></resource-lists>".into());
    let mut dialog = Dialog::of_caller(&lab.accepted(alice.seal(alice.invite(&[nobody]))));
    lab.begin(dialog.request("ACK"));
    let escaped = |text: &str| text.bytes().map(|byte| format!("%{byte:02X}")).collect::<String>();
    let request = alice.request("MESSAGE", &[info(Mcptt, &[alice.kind(false), START[0], START[1]])]);
    let target = |request: &Message| {
        format!(
            "{}?Content-Type={}&body={}",
            bob.user,
            escaped(&request.header("Content-Type").unwrap()),
            escaped(&text(request))
        )
    };
    let refer = dialog.request("REFER").with("Refer-To", &format!("<{}>", target(&request)));
    assert_eq!(lab.request(refer).warning(), INTEGRITY);
    assert_eq!(lab.request(dialog.request("REFER").with("Refer-To", &format!("<{}>", bob.user))).warning(), INTEGRITY);
    let entry = target(&alice.switched(true, false).seal(request)).replace('&', "&amp;");
    let list = (
        "application/resource-lists+xml".into(),
        format!("<resource-lists><list><entry uri=\"{entry}\"/></list></resource-lists>"),
    );
    lab.accepted(alice.seal(dialog.request("REFER").with("Refer-To", "<cid:list@example>").with_parts(&[list])));
    assert_eq!(bob.read(&lab.take().of("INVITE").only(&bob)).flag("emergency-ind"), Some(true));
}
