//! What a callee's clients are sent: TS 24.379, 11.1.1.3.2; TS 24.282, 9.2.5.2.2.2; RFC 3261, 16.7; RFC 5373.

use super::*;
use crate::tokens::{claims, sign};

fn answering(device: &Device, mode: &str) -> Message {
    let xml = format!(
        "<poc-settings><entity id=\"1\"><am-settings><answer-mode>{mode}</answer-mode></am-settings></entity></poc-settings>"
    );
    device.publish(&[("application/poc-settings+xml".into(), xml)]).with("Event", "poc-settings")
}

fn partners_call(service: Service) -> Message {
    let server = Device { identity: format!("sip:{service}-cf@partner.example"), ..Device::named(service, "alice") };
    let values =
        [server.kind(false), ("request-uri", "sip:bob@mc.example"), ("calling-user-id", "sip:pat@partner.example")];
    server.invite(&[info(service, &values)])
}

#[test]
fn an_invite_names_its_callee_and_comes_from_their_participating_function() {
    for service in Service::ALL {
        let [alice, bob] = devices(service, ["alice", "bob"]);
        for request in [alice.call("bob", START), alice.call_group("fire", START_WITH_ALERT), partners_call(service)] {
            let mut lab = lab_with(&calling().settings("[policy]\nforwarded-identity = \"server\""), &[&bob]);
            lab.begin(request);
            let invite = lab.take().only(&bob);
            assert_eq!(invite.text("called-party-id"), Some(id("bob")));
            for name in ["From", "P-Asserted-Identity"] {
                assert!(invite.header(name).unwrap().starts_with(&format!("<{}>", bob.server)), "{name}");
            }
        }
    }
}

#[test]
fn a_client_answers_by_itself_only_if_neither_side_asks_for_manual() {
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    for (setting, asked, expected) in [
        (None, None, None),
        (None, Some("auto;require"), Some("Auto")),
        (Some("automatic"), None, Some("Auto")),
        (Some("manual"), None, Some("Manual")),
        (Some("manual"), Some("Auto"), Some("Manual")),
        (Some("automatic"), Some("Manual"), Some("Manual")),
    ] {
        for request in [alice.call("bob", &[]), partners_call(Mcptt)] {
            let mut lab = Lab::of(&calling());
            if let Some(mode) = setting {
                lab.accepted(answering(&bob, mode));
            }
            lab.begin(asked.iter().fold(request, |request, mode| request.with("Answer-Mode", mode)));
            assert_eq!(lab.take().single().header("Answer-Mode").as_deref(), expected, "{setting:?} {asked:?}");
        }
    }
}

#[test]
fn each_client_has_its_own_answer_mode_in_a_group_call_too() {
    let [alice, frank] = devices(Mcptt, ["alice", "frank"]);
    let mut lab = Lab::of(&crate::authorisation::field());
    let tablet = tablet_of(&frank);
    for (device, mode) in [(&frank, "automatic"), (&tablet, "manual")] {
        let setting = format!("<am-settings><answer-mode>{mode}</answer-mode></am-settings>");
        lab.accepted(crate::authorisation::settings(device, &sign(&claims(device)), &setting));
        lab.accepted(device.publish(&[]).with("Event", "poc-settings"));
        lab.accepted(device.affiliate(&["fire"]));
    }
    lab.accepted(alice.call_group("fire", START));
    let sent = lab.take();
    assert_eq!([&frank, &tablet].map(|device| sent.only(device).header("Answer-Mode").unwrap()), ["Auto", "Manual"]);
}

/// The caller's transaction, and the INVITEs to Bob's radio and to his tablet, which both ring.
fn ring_both(request: Message, service: Service) -> (Lab, usize, [Sent; 2]) {
    let mut lab = Lab::of(&with_tablet(calling(), "bob"));
    let bob = Device::named(service, "bob");
    let transaction = lab.begin(request);
    let sent = lab.take();
    let invites = [sent.only(&bob), sent.only(&tablet_of(&bob))];
    for invite in invites.iter() {
        lab.answer(invite, 180);
    }
    (lab, transaction, invites)
}

#[test]
fn a_call_rings_each_client_and_the_first_to_answer_has_it() {
    for (service, winner) in Service::ALL.into_iter().zip([0, 1, 1]) {
        for request in [Device::named(service, "alice").call("bob", START), partners_call(service)] {
            let (mut lab, transaction, invites) = ring_both(request, service);

            let mut callee = pick_up(&mut lab, &invites[winner]);
            assert_eq!(lab.take().of("CANCEL").single().header("Call-ID"), invites[1 - winner].header("Call-ID"));
            // The other's 200 has crossed the CANCEL.
            lab.answer_with(&invites[1 - winner], answer(&invites[1 - winner], 3000));
            assert_eq!(lab.deliver().single().method(), Some("BYE"));
            assert_eq!(lab.response(transaction).part("sdp"), Some(sdp(2000).1));
            let mut caller = confirm(&mut lab, transaction);
            caller.port = 1001;
            assert_eq!(
                change(&mut lab, &mut caller, service, &[]).0.header("Call-ID"),
                invites[winner].header("Call-ID")
            );
            lab.accepted(callee.request("BYE"));
            assert!(lab.deliver().of("BYE").len() == 1 && is_clear(&lab));
        }
    }
}

#[test]
fn the_caller_is_refused_once_all_have_refused_or_one_declines_for_all() {
    let call = || Device::named(Mcptt, "alice").call("bob", &[]);
    for (statuses, expected) in [([486, 480], 486), ([408, 486], 486), ([503, 404], 404), ([480, 200], 200)] {
        let (mut lab, transaction, invites) = ring_both(call(), Mcptt);
        lab.answer(&invites[0], statuses[0]);
        assert!(lab.take().is_empty() && lab.responses(transaction).iter().all(|response| response.code() < 200));
        lab.answer(&invites[1], statuses[1]);
        assert_eq!((lab.response(transaction).code(), is_clear(&lab)), (expected, expected != 200));
    }
    let (mut lab, transaction, invites) = ring_both(call(), Mcptt);
    lab.answer(&invites[1], 603);
    assert_eq!((lab.response(transaction).code(), lab.take().of("CANCEL").names()), (603, vec!["bob"]));

    let request = call();
    let (mut lab, ..) = ring_both(request.clone(), Mcptt);
    lab.accepted(
        Message { start: Message::request("CANCEL", request.uri().unwrap()).start, ..request }.with("CSeq", "1 CANCEL"),
    );
    assert_eq!(lab.take().of("CANCEL").names(), ["bob", "tablet"]);
}

/// Bob's radio has a pre-established session, and his tablet has none.
fn standing_by(service: Service) -> (Lab, Message) {
    let mut lab = Lab::of(&with_tablet(calling(), "bob"));
    let transaction = lab.begin(Device::named(service, "bob").invite(&[]));
    confirm(&mut lab, transaction);
    let session = lab.response(transaction);
    (lab, session)
}

#[test]
fn a_client_with_a_pre_established_session_is_called_in_it() {
    for service in Service::ALL {
        let (mut lab, session) = standing_by(service);
        let [alice, bob] = devices(service, ["alice", "bob"]);
        let state = |sent: &Sent| sent.text("communication-state").filter(|_| service == Mcdata);
        let expected = |name: &str| Some(name.to_owned()).filter(|_| service == Mcdata);
        for by_radio in [true, false, true] {
            let transaction = lab.begin(alice.call("bob", START));
            let sent = lab.take();
            let offer = sent.only(&bob);
            let tablets = sent.only(&tablet_of(&bob));
            assert_eq!((offer.header("Call-ID"), offer.part("sdp")), (session.header("Call-ID"), session.part("sdp")));
            assert_eq!(
                (state(&offer), offer.text("calling-user-id"), priority(&offer)),
                (expected("establish-request"), Some(id("alice")), EMERGENCY.into())
            );
            let (winner, loser) = if by_radio { (offer, tablets) } else { (tablets, offer) };
            pick_up(&mut lab, &winner);
            assert_eq!(lab.take().of("CANCEL").single().header("Call-ID"), loser.header("Call-ID"));
            lab.answer(&loser, 487);
            // The caller's media end at the media server too.
            assert!(lab.response(transaction).part("sdp").unwrap().contains("o=mcx"));
            let mut caller = confirm(&mut lab, transaction);
            lab.accepted(caller.request("BYE"));
            let sent = lab.deliver();
            assert_eq!(
                (state(&sent.only(&bob)), sent.of("BYE").len()),
                (expected("terminated"), usize::from(!by_radio))
            );
        }
    }
}

#[test]
fn a_pre_established_session_that_its_client_has_lost_gives_way_to_a_new_invite() {
    let (mut lab, session) = standing_by(Mcdata);
    let [alice, bob] = devices(Mcdata, ["alice", "bob"]);
    let transaction = lab.begin(alice.call("bob", START));
    let sent = lab.take();
    lab.answer(&sent.only(&tablet_of(&bob)), 480);
    lab.answer(&sent.only(&bob), 481);
    let invite = lab.take().single();
    assert!(invite.header("Call-ID") != session.header("Call-ID") && invite.text("communication-state").is_none());
    pick_up(&mut lab, &invite);
    let mut caller = confirm(&mut lab, transaction);
    lab.accepted(caller.request("BYE"));
    assert!(lab.deliver().of("BYE").len() == 1 && is_clear(&lab));
}

#[test]
fn both_legs_of_a_call_in_a_pre_established_session_are_in_one_call_at_the_media_server() {
    let mut lab = Lab::of(&calling().settings("[media]\nserver = \"http://media.invalid\""));
    let [alice, bob] = devices(Mcdata, ["alice", "bob"]);
    let serve = |lab: &mut Lab| {
        let token = lab.media.last().unwrap().token.clone();
        lab.process(mcx_host::Event::Media(token, Ok(sdp(7000).1.into())));
    };
    let session = lab.begin(bob.invite(&[]));
    serve(&mut lab);
    confirm(&mut lab, session);
    lab.begin(alice.call("bob", &[]));
    let offer = lab.take().single();
    pick_up(&mut lab, &offer);
    let [own, moved, callers] = &lab.media[..] else { panic!("{:?}", lab.media) };
    assert!(moved.leg == own.leg && moved.call == callers.call && own.call != callers.call);
}
