//! Calls that need a media server, where none is configured or it fails.

use mcx_host::Event;

use super::*;
use crate::border::Border;
use crate::iwf::{PATROL, drain, interworking, radio};
use crate::places::{Roaming, allow_all};

const CAUSE: &str = "no media server is configured";

fn receipts(sent: &Traffic, device: &Device) -> usize {
    sent.to(&device.identity).iter().filter(|it| it.flag("alert-ind-rcvd") == Some(true)).count()
}

#[test]
fn a_group_call_gets_488_and_its_alert_and_its_emergency_go_by_message() {
    for service in Service::ALL {
        let [alice, bob] = devices(service, ["alice", "bob"]);
        let chat = [&[(alice.kind(true).0, "chat")], START_WITH_ALERT].concat();
        let without_offer = alice.request("INVITE", &[alice.info("fire", START_WITH_ALERT)]);
        for invite in [
            alice.call_group("fire", START_WITH_ALERT),
            alice.invite(&[alice.info("fire", &chat)]),
            without_offer.with("Contact", "<sip:alice@192.0.2.1>"),
        ] {
            let mut lab = lab_with(&calling().without_media(), &[&bob]);
            let response = lab.request(invite);
            assert!(response.code() == 488 && response.warning().contains(CAUSE), "{}", response.warning());
            assert_eq!((indicators(&response), response.part("sdp")), ([Some(true), Some(true), None], None));
            let sent = lab.deliver();
            assert_eq!(sent.of("MESSAGE").len(), sent.len());
            assert_eq!(indicators(&sent.only(&bob)), [Some(true), Some(true), None]);
            assert_eq!((receipts(&sent, &alice), heard(&sent, &alice, "emergency-ind")), (1, vec![true]));
            assert!(lab.host.alerts().unwrap().len() == 1 && lab.host.group_states().unwrap()[0].emergency);
            assert!(is_clear(&lab) && lab.host.refusals(9).unwrap().is_empty());
            assert_eq!(affiliated(&mut lab, "fire"), ["alice", "bob"]);

            lab.accepted(alice.message("fire", END_WITH_ALERT));
            assert_eq!(indicators(&lab.deliver().only(&bob)), [Some(false), Some(false), None]);
            lab.advance(600);
            assert!(lab.take().is_empty());
        }
    }
}

#[test]
fn an_ordinary_call_and_a_pre_established_session_get_488_and_nobody_is_rung() {
    for service in Service::ALL {
        let [alice, bob] = devices(service, ["alice", "bob"]);
        let mut lab = lab_with(&calling().without_media(), &[&alice, &bob]);
        for invite in [alice.call_group("fire", &[]), alice.invite(&[])] {
            let response = lab.request(invite);
            assert!(response.code() == 488 && response.warning().contains(CAUSE) && response.body.is_empty());
            lab.advance(60);
            assert!(lab.take().is_empty() && is_clear(&lab));
        }
    }
}

#[test]
fn a_one_to_one_call_needs_none() {
    for service in Service::ALL {
        let mut lab = Lab::of(&calling().without_media());
        let transaction = lab.begin(Device::named(service, "alice").call("bob", START));
        let offered = lab.take().single();
        pick_up(&mut lab, &offered);
        assert_eq!(
            [offered.part("sdp"), lab.response(transaction).part("sdp")],
            [Some(sdp(1000).1), Some(sdp(2000).1)]
        );
    }
}

#[test]
fn a_partners_user_gets_488_and_a_receipt_and_their_system_records_no_refused_alert() {
    let [pat, bob] = devices(Mcptt, [PAT, "bob"]);
    let mut border = Border::new(calling().without_media());
    border.labs[0].accepted(bob.affiliate(&["fire"]));
    let transaction = border.labs[1].begin(pat.call_group("fire", START_WITH_ALERT));
    let sent = Traffic(border.carry().into_iter().map(|(_, sent)| sent).collect());
    let response = border.labs[1].response(transaction);
    assert!(response.code() == 488 && response.warning().contains(CAUSE));
    assert_eq!((heard(&sent, &bob, "alert-ind"), receipts(&sent, &pat)), (vec![true], 1));
    assert!(sent.of("INVITE").is_empty() && border.labs[1].host.refusals(9).unwrap().is_empty());
}

#[test]
fn a_call_in_a_partners_group_needs_none_here() {
    let mut border = Border::new(calling().without_media());
    let transaction = border.labs[0].begin(Device::named(Mcptt, "alice").call_group(POLICE, START));
    border.carry();
    assert_eq!(border.labs[0].response(transaction).code(), 200);
}

#[test]
fn radios_hear_of_the_emergency_in_a_group_of_the_iwf() {
    let mut lab = Lab::of(&interworking().without_media());
    radio(&mut lab, PATROL, mcx_host::wit::RadioAction::Affiliate).unwrap();
    assert_eq!(lab.request(Device::named(Mcdata, "alice").call_group(PATROL, START)).code(), 488);
    assert_eq!(drain(&mut lab).iter().map(|event| event.emergency).collect::<Vec<_>>(), [Some(true)]);
}

#[test]
fn an_ad_hoc_alert_outlasts_the_call_on_its_group() {
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut lab = lab_with(&allow_all(calling(), &["alice"]).without_media(), &[&bob]);
    let group = lab.accepted(alice.raise("affiliated:fire", None)).text("calling-group-id").unwrap();
    lab.deliver();
    let response = lab.request(alice.call_group(&group, START));
    assert_eq!((response.code(), response.flag("emergency-ind")), (488, None));
    assert!(lab.deliver().of("INVITE").is_empty() && lab.host.alerts().unwrap().len() == 1);
}

#[test]
fn a_media_server_that_fails_or_is_silent_comes_to_the_same() {
    for answers in [true, false] {
        let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
        let mut lab = lab_with(&calling().settings("[media]\nserver = \"http://media.invalid\""), &[&bob]);
        let transaction = lab.begin(alice.call_group("fire", START_WITH_ALERT));
        if answers {
            lab.process(Event::Media(lab.media[0].token.clone(), Err("the media server failed".into())));
        } else {
            lab.advance(10);
        }
        let response = lab.response(transaction);
        let sent = lab.deliver();
        assert!(response.code() == 488 && response.warning().contains("the media server failed"));
        assert_eq!((response.flag("alert-ind"), receipts(&sent, &alice)), (Some(true), 1));
        assert!(sent.of("INVITE").is_empty() && heard(&sent, &bob, "alert-ind").contains(&true));
    }
}

#[test]
fn a_large_group_hears_the_alert_at_once() {
    let names: Vec<_> = (0..2000).map(|number| format!("m{number}@partner.example")).collect();
    let members: Vec<_> = names.iter().map(String::as_str).chain(["alice"]).collect();
    let mut lab = Lab::of(&calling().without_media().group("fire", &members));
    for name in &names {
        lab.accepted(remote(Mcptt, name).affiliate_at_owner("fire", &["one"]));
    }
    assert_eq!(lab.request(Device::named(Mcptt, "alice").call_group("fire", START_WITH_ALERT)).code(), 488);
    let sent = lab.take().of("MESSAGE").to("sip:mcptt-pf@partner.example");
    assert!(sent.len() == names.len() && is_clear(&lab), "{}", sent.len());
}
