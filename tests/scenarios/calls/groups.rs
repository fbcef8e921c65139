//! Group communications, and the in-progress emergency and imminent peril states.

use mcx_client::{CallState, GroupState};
use mcx_host::Event;
use mcx_host::wit::MediaAction;

use super::*;
use crate::border::Border;
use crate::client::{client_of, hear};

const START_PERIL: Values = &[("imminentperil-ind", "true")];
const END_PERIL: Values = &[("imminentperil-ind", "false")];

/// Alice and Bob are in the call, and Carol has declined.
pub(super) struct Ongoing {
    pub(super) lab: Lab,
    pub(super) devices: [Device; 3],
    alice: Dialog,
    bob: Dialog,
    /// All that Bob and Carol were sent on the way.
    sent: Traffic,
}

pub(super) fn ongoing(site: &Site, service: Service, group: &str, values: Values) -> Ongoing {
    let mut lab = Lab::of(site);
    let devices = devices(service, ["alice", "bob", "carol"]);
    for device in &devices {
        lab.accepted(device.affiliate(&[group]));
    }
    let transaction = lab.begin(devices[0].call_group(group, values));
    let alice = confirm(&mut lab, transaction);
    let mut sent = lab.take();
    assert_eq!((sent.of("INVITE").names(), sent.len()), (vec!["bob", "carol"], 2));
    let bob = pick_up(&mut lab, &sent.only(&devices[1]));
    lab.answer(&sent.only(&devices[2]), 486);
    sent.0.extend(lab.deliver().0);
    Ongoing { lab, devices, alice, bob, sent }
}

impl Ongoing {
    /// Alice's re-INVITE. Gives its response, and all that follows.
    fn change(&mut self, values: Values) -> (Message, Traffic) {
        let response = self.lab.accepted(self.alice.reinvite(self.devices[0].service, values));
        self.lab.begin(self.alice.request("ACK"));
        (response, self.lab.deliver())
    }

    /// Bob, who has joined, got one re-INVITE; and Carol one MESSAGE.
    fn told(&self, sent: &Traffic) -> (String, [Option<bool>; 3], [Option<bool>; 3]) {
        assert_eq!((sent.of("INVITE").names(), sent.of("MESSAGE").names()), (vec!["bob"], vec!["carol"]));
        let bob = sent.only(&self.devices[1]);
        let carol = sent.only(&self.devices[2]);
        assert_eq!(
            [bob.text("calling-group-id"), carol.text("calling-user-id")],
            [Some(id("fire")), Some(id("alice"))]
        );
        (priority(&bob), indicators(&bob), indicators(&carol))
    }

    fn states(&mut self) -> Vec<(bool, bool)> {
        self.lab.host.group_states().unwrap().iter().map(|state| (state.emergency, state.imminent_peril)).collect()
    }
}

#[test]
fn the_states_are_set_upgraded_and_cancelled() {
    const T: Option<bool> = Some(true);
    const F: Option<bool> = Some(false);
    for service in Service::ALL {
        let mut call = ongoing(&calling(), service, "fire", &[]);
        assert_eq!((priority(&call.sent[0]), call.sent.len()), (NORMAL.into(), 2));
        for (values, level, to_joined, to_others, states) in [
            (START_PERIL, PERIL, [None, None, T], [None, None, T], &[(false, true)][..]),
            (END_PERIL, NORMAL, [None, None, F], [None, None, F], &[]),
            (START, EMERGENCY, [T, F, None], [T, None, None], &[(true, false)]),
            (END, NORMAL, [F, None, None], [F, None, None], &[]),
            (START_PERIL, PERIL, [None, None, T], [None, None, T], &[(false, true)]),
            (START_WITH_ALERT, EMERGENCY, [T, T, F], [T, T, F], &[(true, false)]),
            (END_WITH_ALERT, NORMAL, [F, F, None], [F, F, None], &[]),
        ] {
            let (_, sent) = call.change(values);
            assert_eq!(call.told(&sent), (level.into(), to_joined, to_others), "{values:?}");
            assert_eq!(call.states(), states);
        }
        call.lab.advance(600);
        assert!(call.lab.take().is_empty());
    }
}

#[test]
fn an_alert_on_an_invite_is_an_alert_like_any_other() {
    let mut call = ongoing(&calling(), Mcdata, "fire", START_WITH_ALERT);
    let [_, bob, carol] = &call.devices;
    assert_eq!(
        (priority(&call.sent.only(bob)), indicators(&call.sent.only(bob))),
        (EMERGENCY.into(), [Some(true), Some(true), None])
    );
    assert_eq!(call.sent.of("MESSAGE").only(carol).text("mc-org").unwrap(), "City Fire");
    assert!(call.lab.host.alerts().unwrap()[0].recipients.iter().all(|recipient| recipient.waiting.is_none()));
    // It outlasts the call, as the emergency does.
    call.lab.accepted(call.alice.request("BYE"));
    call.lab.accepted(call.bob.request("BYE"));
    assert!(is_clear(&call.lab) && call.states() == [(true, false)]);
    let dave = Device::named(Mcdata, "dave");
    call.lab.accepted(dave.affiliate(&["fire"]));
    assert!(call.lab.deliver().of("MESSAGE").iter().any(|sent| sent.flag("alert-ind") == Some(true)));
}

#[test]
fn a_member_whose_phone_only_rings_gets_the_message_within_five_seconds() {
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut lab = lab_with(&calling(), &[&bob]);
    lab.accepted(alice.call_group("fire", START_WITH_ALERT));
    let invite = lab.take().only(&bob);
    lab.answer(&invite, 180);
    lab.advance(5);
    assert_eq!(indicators(&lab.take().of("MESSAGE").only(&bob)), [Some(true), Some(true), None]);
}

#[test]
fn clause_6_3_7_2_6_for_groups_at_both_functions() {
    for service in Service::ALL {
        let dedicated = |group| move |profile: &mut Profile| profile.emergency_group = Target::Only(uri(group));
        let forbidding = calling();
        forbidding.edit("documents/fire.xml", service.names().group_emergency_action, "allow-other");
        let both = |change: &dyn Fn(&mut Profile)| calling().profiles("alice", change).profiles(PAT, change);
        for site in [both(&forbid(Permission::GroupEmergency)), both(&dedicated("medics")), forbidding] {
            for device in [Device::named(service, "alice"), remote(service, PAT)] {
                assert_eq!(
                    indicators(&Lab::of(&site).refused(device.call_group("fire", START), 403)),
                    [Some(false), Some(false), None]
                );
            }
        }
        let mut lab = Lab::of(&both(&dedicated("fire")));
        let alice = Device::named(service, "alice");
        lab.refused(alice.call_group(POLICE, START), 403);
        lab.accepted(alice.call_group("fire", START));
        lab.accepted(remote(service, PAT).call_group("fire", START));
        assert_eq!(affiliated(&mut lab, "fire"), ["alice", "pat"]);
    }
}

#[test]
fn only_an_urgent_call_affiliates_and_a_preconfigured_group_takes_none() {
    let site = calling();
    let [alice, eve] = devices(Mcptt, ["alice", "eve"]);
    assert!(Lab::of(&site).refused(alice.call_group("fire", &[]), 403).warning().starts_with("120"));
    assert!(Lab::of(&site).refused(eve.call_group("fire", START), 403).warning().starts_with("120"));
    site.edit(
        "documents/fire.xml",
        "</list-service>",
        "<gi:preconfigured-group-use-only>true</gi:preconfigured-group-use-only></list-service>",
    );
    assert!(Lab::of(&site).refused(alice.call_group("fire", START), 403).warning().starts_with("167"));
}

#[test]
fn starting_peril_and_ending_either_state_need_permission() {
    let alice = Device::named(Mcptt, "alice");
    let refusal = Lab::of(&calling().profiles("alice", forbid(Permission::ImminentPeril)))
        .refused(alice.call_group("fire", START_PERIL), 403);
    assert_eq!(indicators(&refusal), [None, None, Some(false)]);
    for (permission, start, end, stands) in [
        (Permission::CancelGroupEmergency, START, END, [Some(true), None, None]),
        (Permission::CancelImminentPeril, START_PERIL, END_PERIL, [None, None, Some(true)]),
    ] {
        let mut call = ongoing(&calling().profiles("alice", forbid(permission)), Mcptt, "fire", start);
        assert_eq!(indicators(&call.lab.refused(call.alice.reinvite(Mcptt, end), 403)), stands);
        assert_eq!(indicators(&call.lab.refused(alice.message("fire", end), 403)), stands);
    }
}

#[test]
fn peril_in_an_emergency_gets_warning_149_and_an_info() {
    let mut call = ongoing(&calling(), Mcptt, "fire", START);
    let (response, sent) = call.change(START_PERIL);
    assert!(response.warning().starts_with("149"));
    assert_eq!(
        (sent.single().method(), sent.single().flag("emergency-ind"), call.states()),
        (Some("INFO"), Some(true), vec![(true, false)])
    );
}

#[test]
fn an_info_that_may_arrive_after_the_emergencys_end_is_followed_by_that_end() {
    for service in Service::ALL {
        let mut call = ongoing(&calling(), service, "fire", START);
        call.change(START_PERIL);
        call.change(END);
        call.lab.advance(40);
        assert_eq!(heard(&call.lab.deliver(), &call.devices[0], "emergency-ind").last(), Some(&false));
    }
}

#[test]
fn an_info_says_what_is_true_when_the_ack_comes() {
    for service in Service::ALL {
        let mut call = ongoing(&calling(), service, "fire", START);
        call.lab.accepted(call.alice.reinvite(service, START_PERIL));
        call.lab.accepted(call.bob.reinvite(service, END));
        call.lab.begin(call.alice.request("ACK"));
        assert_eq!(call.lab.take().of("INFO").single().flag("emergency-ind"), Some(false));
    }
}

#[test]
fn the_states_time_out_as_the_group_document_says() {
    for (state, values, ended) in
        [("emergency", START, [Some(false), None, None]), ("imminent-peril", START_PERIL, [None, None, Some(false)])]
    {
        let site = calling();
        let element = format!("gi:on-network-in-progress-{state}-state-cancellation-timeout");
        site.edit("documents/fire.xml", "</list-service>", &format!("<{element}>PT2M</{element}></list-service>"));
        let mut call = ongoing(&site, Mcptt, "fire", values);
        call.lab.restart();
        call.lab.advance(119);
        assert!(call.lab.take().is_empty());
        call.lab.advance(1);
        let sent = call.lab.deliver();
        assert_eq!(
            (sent.of("INVITE").names(), sent.of("MESSAGE").names(), call.states()),
            (vec!["alice", "bob"], vec!["carol"], vec![])
        );
        assert!(sent.iter().all(|sent| indicators(sent) == ended) && priority(&sent.of("INVITE")[0]) == NORMAL);
    }
}

#[test]
fn a_message_that_ends_only_the_emergency_gets_its_receipt() {
    for service in Service::ALL {
        let mut call = ongoing(&calling(), service, "fire", START_WITH_ALERT);
        let carol = call.devices[2].clone();
        call.lab.accepted(carol.message("fire", END));
        let sent = call.lab.deliver();
        assert_eq!(sent.of("INVITE").names(), ["alice", "bob"]);
        let receipt = sent.only(&carol);
        assert_eq!(
            (indicators(&receipt), receipt.flag("emergency-ind-rcvd"), receipt.text("client-id")),
            ([Some(false), None, None], Some(true), Some(carol.client))
        );
        assert_eq!((call.states().len(), call.lab.host.alerts().unwrap().len()), (0, 1));
    }
}

#[test]
fn a_retried_alert_does_not_tell_of_an_emergency_that_has_ended() {
    let mut call = ongoing(&calling(), Mcptt, "fire", &[]);
    call.lab.accepted(call.alice.reinvite(Mcptt, START_WITH_ALERT));
    for sent in call.lab.take().iter() {
        call.lab.answer(sent, if sent.method() == Some("INVITE") { 200 } else { 480 });
    }
    call.change(END);
    call.lab.advance(5);
    assert_eq!(indicators(&call.lab.take().only(&call.devices[2])), [None, Some(true), None]);
}

#[test]
fn during_a_call_a_newcomer_is_invited_and_gets_the_message_only_if_that_fails() {
    for status in [200, 486] {
        let mut call = ongoing(&calling(), Mcdata, "fire", START_WITH_ALERT);
        let dave = Device::named(Mcdata, "dave");
        call.lab.accepted(dave.affiliate(&["fire"]));
        let invite = call.lab.take().single();
        assert_eq!(
            (invite.method(), priority(&invite), indicators(&invite)),
            (Some("INVITE"), EMERGENCY.into(), [Some(true), Some(true), None])
        );
        assert_eq!(invite.text("calling-user-id"), Some(id("alice")));
        if status == 200 {
            drop(pick_up(&mut call.lab, &invite))
        } else {
            call.lab.answer(&invite, status)
        }
        let alerts = call.lab.deliver().iter().filter(|sent| sent.flag("alert-ind") == Some(true)).count();
        call.lab.advance(60);
        assert_eq!((alerts, call.lab.take().len()), (usize::from(status != 200), 0));
    }
}

#[test]
fn our_own_re_invite_is_sent_again_after_glare() {
    let mut call = ongoing(&calling(), Mcptt, "fire", &[]);
    call.lab.accepted(call.alice.reinvite(Mcptt, START));
    let first = call.lab.take().of("INVITE").single();
    call.lab.refused(call.bob.reinvite(Mcptt, START), 491);
    call.lab.answer(&first, 491);
    call.lab.advance(2);
    assert!(call.lab.take().is_empty());
    call.lab.advance(2);
    assert_eq!(call.lab.take().of("INVITE").single().body, first.body);
}

#[test]
fn whoever_leaves_the_group_leaves_its_call() {
    let mut call = ongoing(&calling(), Mcptt, "fire", &[]);
    call.lab.accepted(call.devices[1].affiliate(&[]));
    assert_eq!(call.lab.deliver().of("BYE").names(), ["bob"]);
}

#[test]
fn the_built_in_media_describe_the_configured_address() {
    let mut lab = Lab::of(&calling().settings("[media]\naddress = \"198.51.100.7:2855\""));
    let sdp = lab.accepted(Device::named(Mcdata, "alice").call_group("fire", START)).part("sdp").unwrap();
    for line in [
        "c=IN IP4 198.51.100.7\r\n",
        "m=message 2855 TCP/MSRP *\r\n",
        "a=path:msrp://198.51.100.7:2855/",
        "a=setup:passive\r\n",
    ] {
        assert!(sdp.contains(line), "{sdp}");
    }
}

#[test]
fn an_outside_media_server_is_asked_and_its_failure_loses_no_alert() {
    for outcome in [Some(Ok(sdp(7000).1.into_bytes())), Some(Err("down".into())), None] {
        let [alice, bob] = devices(Mcdata, ["alice", "bob"]);
        let mut lab = lab_with(&calling().settings("[media]\nserver = \"http://127.0.0.1:9/\""), &[&bob]);
        let transaction = lab.begin(alice.call_group("fire", START_WITH_ALERT));
        let asked = std::mem::take(&mut lab.media);
        assert_eq!(
            [&asked[0].action, &asked[1].action],
            [&MediaAction::Answer(sdp(1000).1.into()), &MediaAction::Offer(sdp(1000).1.into())]
        );
        assert!(asked[0].call == asked[1].call && lab.responses(transaction).is_empty() && lab.take().is_empty());
        if let Some(outcome) = &outcome {
            for request in asked.iter() {
                lab.process(Event::Media(request.token.clone(), outcome.clone()));
            }
        }
        lab.advance(if outcome.is_some() { 0 } else { 10 });
        let response = lab.response(transaction);
        let told = lab.take().to(&bob.identity)[0].clone();
        assert_eq!(told.flag("alert-ind"), Some(true));
        if let Some(Ok(_)) = outcome {
            assert_eq!([response.part("sdp"), told.part("sdp")], [Some(sdp(7000).1), Some(sdp(7000).1)]);
        } else {
            assert!(response.code() >= 400 && told.method() == Some("MESSAGE") && is_clear(&lab));
            assert_eq!(lab.media.iter().filter(|request| request.action == MediaAction::Release).count(), 2);
        }
    }
}

#[test]
fn the_clients_states_follow_from_what_the_server_sends() {
    let mut call = ongoing(&calling(), Mcptt, "fire", &[]);
    let [mut alice, mut bob, mut carol] = call.devices.each_ref().map(client_of);
    alice.group_mut(&uri("fire")).call_requested(true);
    assert_eq!(alice.group(&uri("fire")).emergency, GroupState::ConfirmPending);
    for (values, emergency, peril) in
        [(START_PERIL, GroupState::None, GroupState::InProgress), (START, GroupState::InProgress, GroupState::None)]
    {
        let (_, sent) = call.change(values);
        for client in [&mut bob, &mut carol] {
            hear(client, &sent);
            assert_eq!((client.group(&uri("fire")).emergency, client.group(&uri("fire")).peril), (emergency, peril));
        }
    }
    alice.group_mut(&uri("fire")).call_answered(true, 200);
    assert_eq!(alice.group(&uri("fire")).emergency_call, CallState::Granted);
    call.lab.accepted(call.devices[2].message("fire", END));
    let sent = call.lab.deliver();
    for client in [&mut alice, &mut bob, &mut carol] {
        hear(client, &sent);
        assert_eq!(client.group(&uri("fire")), Default::default());
    }
}

#[test]
fn a_partners_group_call_reaches_members_on_both_sides() {
    let mut border = Border::new(calling());
    let [alice, bob, pat] = devices(Mcptt, ["alice", "bob", PAT]);
    border.labs[0].accepted(bob.affiliate(&[POLICE]));
    border.labs[1].accepted(pat.affiliate(&[POLICE]));
    border.deliver();
    let transaction = border.labs[0].begin(alice.call_group(POLICE, START_WITH_ALERT));
    let invites = border.carry();
    assert_eq!(invites.len(), 2);
    for (side, invite) in &invites {
        assert_eq!((priority(invite), indicators(invite)), ("partner.6".into(), [Some(true), Some(true), None]));
        pick_up(&mut border.labs[*side], invite);
    }
    let mut caller = confirm(&mut border.labs[0], transaction);
    border.carry();
    let ending = border.labs[0].begin(caller.reinvite(Mcptt, END_WITH_ALERT));
    let sent = border.deliver();
    assert_eq!(
        (border.labs[0].response(ending).code(), sent.names(), priority(&sent.only(&bob))),
        (200, vec!["bob", "pat"], "partner.2".into())
    );
    assert!(border.labs[1].host.alerts().unwrap().is_empty());
}

#[test]
fn a_re_invite_that_has_waited_tells_what_is_true_when_it_goes() {
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut lab = lab_with(&calling(), &[&alice, &bob]);
    let transaction = lab.begin(alice.call_group("fire", &[]));
    let mut caller = confirm(&mut lab, transaction);
    let ringing = lab.take().only(&bob);
    lab.answer(&ringing, 180);
    lab.accepted(caller.reinvite(Mcptt, START_WITH_ALERT));
    lab.begin(caller.request("ACK"));
    lab.accepted(alice.cancel("fire"));
    assert_eq!(heard(&lab.deliver(), &bob, "alert-ind").last(), Some(&false));
    pick_up(&mut lab, &ringing);
    let reinvite = lab.deliver().only(&bob);
    assert_eq!((priority(&reinvite), indicators(&reinvite)), (EMERGENCY.into(), [Some(true), Some(false), None]));
    assert_eq!(reinvite.part("location"), None);
}

#[test]
fn the_end_of_an_emergency_is_owed_whatever_becomes_of_the_alert_that_it_went_with() {
    let mut call = ongoing(&calling(), Mcdata, "fire", START_WITH_ALERT);
    let [alice, _, carol] = call.devices.clone();
    call.lab.accepted(alice.message("fire", END_WITH_ALERT));
    call.lab.accepted(alice.alert("fire"));
    fail_all(&mut call.lab, 480);
    call.lab.advance(5);
    let sent = call.lab.deliver();
    assert_eq!(
        [heard(&sent, &carol, "emergency-ind").last(), heard(&sent, &carol, "alert-ind").last()],
        [Some(&false), Some(&true)]
    );
}

#[test]
fn a_requester_whose_200_is_not_acknowledged_is_told_by_message() {
    let mut call = ongoing(&calling(), Mcptt, "fire", START);
    call.lab.accepted(call.alice.reinvite(Mcptt, END));
    call.lab.deliver();
    call.lab.advance(5);
    assert_eq!(heard(&call.lab.deliver().of("MESSAGE"), &call.devices[0], "emergency-ind"), [false]);
}

#[test]
fn nobody_is_invited_into_a_chat() {
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut lab = lab_with(&calling(), &[&alice]);
    lab.accepted(alice.call_group("fire", START_WITH_ALERT).replacing("prearranged", "chat"));
    lab.accepted(bob.affiliate(&["fire"]));
    let sent = lab.deliver();
    assert_eq!((sent.of("INVITE").len(), heard(&sent, &bob, "alert-ind")), (0, vec![true]));
}

#[test]
fn a_state_that_times_out_while_its_document_is_missing_is_over() {
    let site = calling();
    let element = "gi:on-network-in-progress-emergency-state-cancellation-timeout";
    site.edit("documents/fire.xml", "</list-service>", &format!("<{element}>PT2M</{element}></list-service>"));
    let mut call = ongoing(&site, Mcptt, "fire", START);
    let document = site.read("documents/fire.xml");
    std::fs::remove_file(site.path("documents/fire.xml")).unwrap();
    reload(&mut call.lab);
    call.lab.advance(120);
    assert_eq!(heard(&call.lab.deliver(), &call.devices[2], "emergency-ind"), [false]);
    site.write("documents/fire.xml", document);
    reload(&mut call.lab);
    call.lab.accepted(Device::named(Mcptt, "dave").affiliate(&["fire"]));
    assert!(call.lab.take().is_empty() && call.states().is_empty());
}
