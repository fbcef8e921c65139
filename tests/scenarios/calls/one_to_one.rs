//! One-to-one emergencies: TS 24.282 6.3.7.1.4, 6.3.7.1.9, 6.3.7.1.15, 6.3.7.2.3 and 6.3.7.2.6.

use super::*;
use crate::border::Border;

#[test]
fn set_up_cancellation_and_upgrade_carry_the_documents_priorities() {
    for service in Service::ALL {
        let mut lab = Lab::of(&calling());
        let (mut caller, mut callee, invite) = connect(&mut lab, Device::named(service, "alice").call("bob", START));
        assert_eq!((priority(&invite), indicators(&invite)), (EMERGENCY.into(), [Some(true), Some(false), None]));
        let (ended, _) = change(&mut lab, &mut caller, service, END);
        assert_eq!((priority(&ended), indicators(&ended)), (NORMAL.into(), [Some(false), None, None]));
        let (upgraded, response) = change(&mut lab, &mut callee, service, START);
        assert_eq!(
            (priority(&upgraded), upgraded.text("calling-user-id"), upgraded.text("request-uri")),
            (EMERGENCY.into(), Some(id("bob")), Some(id("alice")))
        );
        assert_eq!((response.code(), response.warning()), (200, String::new()));
    }
}

#[test]
fn without_a_service_configuration_a_call_has_no_resource_priority() {
    let (.., invite) = connect(
        &mut Lab::of(&site()),
        Device::named(Mcptt, "alice").call("bob", START).with("Resource-Priority", "mcpttp.15"),
    );
    assert_eq!(invite.header("Resource-Priority"), None);
}

#[test]
fn clause_6_3_7_2_6_refuses_with_both_indicators_false() {
    for service in Service::ALL {
        let alice = Device::named(service, "alice");
        let only = |user| move |profile: &mut Profile| profile.emergency_user = Target::Only(uri(user));
        for site in [
            calling().profiles("alice", forbid(Permission::PrivateEmergency)),
            calling().profiles("alice", only("carol")),
        ] {
            let mut lab = Lab::of(&site);
            assert_eq!(indicators(&lab.refused(alice.call("bob", START), 403)), [Some(false), Some(false), None]);
            let (mut caller, ..) = connect(&mut lab, alice.call("bob", &[]));
            assert_eq!(
                indicators(&lab.refused(caller.reinvite(service, START_WITH_ALERT), 403)),
                [Some(false), Some(false), None]
            );
        }
        connect(&mut Lab::of(&calling().profiles("alice", only("bob"))), alice.call("bob", START));
        // At the controlling function alone, for a partner's user.
        let from_pat =
            remote(service, PAT).call("bob", &[&[("calling-user-id", "sip:pat@partner.example")], START].concat());
        assert_eq!(
            Lab::of(&calling().profiles(PAT, only("carol"))).refused(from_pat.clone(), 403).flag("emergency-ind"),
            Some(false)
        );
        connect(&mut Lab::of(&calling()), from_pat);
    }
}

#[test]
fn clause_6_3_7_2_3_refuses_with_what_still_stands() {
    let site = calling().profiles("alice", |it| {
        it.permissions.retain(|it| ![Permission::CancelPrivateEmergency, Permission::CancelAlert].contains(it))
    });
    let mut lab = Lab::of(&site);
    let (mut caller, mut callee, _) = connect(&mut lab, Device::named(Mcdata, "alice").call("bob", START_WITH_ALERT));
    assert_eq!(indicators(&lab.refused(caller.reinvite(Mcdata, END), 403)), [Some(true), None, None]);
    assert_eq!(indicators(&lab.refused(caller.reinvite(Mcdata, END_WITH_ALERT), 403)), [Some(true), Some(true), None]);
    assert_eq!(priority(&change(&mut lab, &mut callee, Mcdata, END).0), NORMAL);
}

#[test]
fn contradictory_indicators_get_403_with_warning_150() {
    let mut lab = Lab::of(&calling());
    let alice = Device::named(Mcdata, "alice");
    let (mut caller, ..) = connect(&mut lab, alice.call("bob", &[]));
    for values in [
        &[("emergency-ind", "true")][..],
        &[("emergency-ind", "true"), ("alert-ind", "false"), ("imminentperil-ind", "true")],
        &[("emergency-ind", "false"), ("imminentperil-ind", "false")],
        &[("alert-ind", "true"), ("imminentperil-ind", "true")],
    ] {
        for request in [alice.call("bob", values), alice.call_group("fire", values), caller.reinvite(Mcdata, values)] {
            assert_eq!(lab.refused(request, 403).warning(), "150 invalid combinations of data received in MIME body");
        }
    }
}

#[test]
fn nobody_gets_a_priority_by_asking_in_the_header() {
    let mut lab = Lab::of(&calling());
    let alice = Device::named(Mcptt, "alice");
    lab.refused(alice.call("bob", &[]).with("Resource-Priority", EMERGENCY), 403);
    assert_eq!(priority(&connect(&mut lab, alice.call("bob", &[]).with("Resource-Priority", "dsn.flash")).2), NORMAL);
    let (mut caller, _, invite) = connect(&mut lab, alice.call("carol", START).with("Resource-Priority", NORMAL));
    assert_eq!(priority(&invite), EMERGENCY);
    lab.refused(caller.reinvite(Mcptt, END).with("Resource-Priority", EMERGENCY), 403);
    lab.begin(alice.call_group(POLICE, &[]).with("Resource-Priority", EMERGENCY));
    assert_eq!(priority(&lab.take().single()), NORMAL);
}

#[test]
fn an_alert_rides_on_the_call_and_outlives_a_refusal() {
    let mut lab = Lab::of(&calling());
    let [alice, bob] = devices(Mcdata, ["alice", "bob"]);
    let (mut caller, _, invite) = connect(&mut lab, alice.call("bob", START_WITH_ALERT));
    assert_eq!((invite.flag("alert-ind"), invite.text("mc-org").unwrap()), (Some(true), "City Fire".into()));
    assert_eq!(lab.host.alerts().unwrap()[0].recipients[0].waiting, None);
    assert_eq!(indicators(&change(&mut lab, &mut caller, Mcdata, END_WITH_ALERT).0), [Some(false), Some(false), None]);
    lab.advance(60);
    assert!(lab.host.alerts().unwrap().is_empty() && lab.take().is_empty());

    lab.begin(alice.call("bob", START_WITH_ALERT));
    let invite = lab.take().single();
    lab.answer(&invite, 603);
    assert_eq!(lab.deliver().of("MESSAGE").only(&bob).flag("alert-ind"), Some(true));
}

#[test]
fn a_refused_alert_gives_warning_149_and_after_the_ack_an_info() {
    for (forbidden, first, second, told) in [
        (Permission::RaiseAlert, &[][..], START_WITH_ALERT, [Some(true), Some(false), None]),
        (Permission::CancelAlert, START_WITH_ALERT, END_WITH_ALERT, [None, Some(true), None]),
    ] {
        let mut lab = Lab::of(&calling().profiles("alice", forbid(forbidden)));
        let (mut caller, ..) = connect(&mut lab, Device::named(Mcdata, "alice").call("bob", first));
        let transaction = lab.begin(caller.reinvite(Mcdata, second));
        let offered = lab.take().single();
        assert_eq!(offered.flag("alert-ind"), (forbidden == Permission::RaiseAlert).then_some(false));
        pick_up(&mut lab, &offered);
        assert!(lab.response(transaction).warning() == "149 SIP INFO request pending" && lab.take().is_empty());
        lab.begin(caller.request("ACK"));
        let info = lab.take().of("INFO").single();
        assert_eq!((info.header("Info-Package").unwrap(), indicators(&info)), ("g.3gpp.mcdata-info".into(), told));
    }
}

/// The partner's controlling function has called Bob, for Pat.
fn called_by_partner(lab: &mut Lab, service: Service) -> Dialog {
    let server = Device { identity: format!("sip:{service}-cf@partner.example"), ..Device::named(service, "alice") };
    let values =
        [server.kind(false), ("request-uri", "sip:bob@mc.example"), ("calling-user-id", "sip:pat@partner.example")];
    connect(lab, server.invite(&[info(service, &values)])).0
}

#[test]
fn clause_6_3_7_1_15_step_by_step() {
    for service in Service::ALL {
        let mut lab = Lab::of(&calling());
        let mut server = called_by_partner(&mut lab, service);
        let mut upgrade = |user| {
            server.reinvite(service, &[&[("request-uri", user)], START].concat()).with("Resource-Priority", "partner.6")
        };
        // Steps 2 and 3.
        lab.refused(upgrade("sip:stranger@mc.example"), 404);
        // The note to step 1, and steps 4 to 6. It has no SDP of its own.
        lab.congested = true;
        let transaction = lab.begin(upgrade("sip:bob@mc.example").replacing("application/sdp", "text/plain"));
        let offered = lab.take().only(&Device::named(service, "bob"));
        assert_eq!(
            (offered.part("sdp"), priority(&offered), offered.flag("emergency-ind")),
            (Some(sdp(1000).1), "partner.6".into(), Some(true))
        );
        // The 200.
        lab.answer_with(&offered, answer(&offered, 4000));
        let response = lab.response(transaction);
        assert_eq!(
            (response.part("sdp"), response.header("P-Asserted-Identity").unwrap()),
            (Some(sdp(4000).1), "<sip:bob@ims.mc.example>".into())
        );
        // Step 1.
        server.port = 5000;
        assert!(lab.refused(server.reinvite(service, &[]), 500).header("Retry-After").is_some());
        // Any other response.
        lab.congested = false;
        let transaction = lab.begin(server.reinvite(service, &[]));
        let offered = lab.take().single();
        lab.answer(&offered, 180);
        lab.answer(&offered, 488);
        assert_eq!(lab.responses(transaction).iter().map(Inspect::code).collect::<Vec<_>>(), [180, 488]);
    }
}

#[test]
fn clause_6_3_7_1_15_gives_404_once_the_binding_has_gone() {
    let site = calling();
    let mut lab = Lab::of(&site);
    let mut server = called_by_partner(&mut lab, Mcdata);
    site.edit("mcx.toml", "user = \"sip:bob@", "user = \"sip:other@");
    lab.host.reload().unwrap();
    lab.refused(server.reinvite(Mcdata, &[&[("request-uri", "sip:bob@mc.example")], START].concat()), 404);
}

#[test]
fn a_subscriber_cannot_call_as_a_server() {
    let mut lab = Lab::of(&calling());
    let values = [
        ("request-uri", "sip:bob@mc.example"),
        ("calling-user-id", "sip:pat@partner.example"),
        ("calling-group-id", "sip:police@partner.example"),
    ];
    lab.refused(Device::named(Mcptt, "eve").invite(&[info(Mcptt, &values)]), 403);
    lab.refused(remote(Mcptt, "eve").call_group("fire", START), 403);
}

#[test]
fn an_emergency_call_crosses_the_border() {
    let mut border = Border::new(calling());
    let [alice, pat] = devices(Mcdata, ["alice", PAT]);
    let transaction = border.labs[0].begin(alice.call(PAT, START));
    let [(1, invite)] = &border.carry()[..] else { panic!() };
    assert_eq!(
        (invite.uri(), priority(invite), invite.part("sdp")),
        (Some(&*pat.identity), EMERGENCY.into(), Some(sdp(1000).1))
    );
    pick_up(&mut border.labs[1], invite);
    border.carry();
    assert_eq!(border.labs[0].response(transaction).part("sdp"), Some(sdp(2000).1));
    let mut caller = confirm(&mut border.labs[0], transaction);
    border.labs[0].accepted(caller.request("BYE"));
    assert_eq!(border.deliver().of("BYE").names(), ["pat"]);
    assert!(border.labs.iter().all(is_clear));
}
