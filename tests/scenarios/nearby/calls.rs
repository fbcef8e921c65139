//! An emergency call on an ad hoc alert's group.

use super::*;

const EMERGENCY: &str =
    "<adhoc-grp-emg-alert-grp-ind>true</adhoc-grp-emg-alert-grp-ind><adhoc-emergency-ind>true</adhoc-emergency-ind>";

fn call(device: &Device, group: &str) -> Message {
    device.invite(&[device.extended(Some(group), EMERGENCY)])
}

fn pick_up(lab: &mut Lab, invite: &Sent) -> Dialog {
    lab.answer_with(invite, answer(invite, 2000));
    Dialog::of_callee(invite, 2000)
}

#[test]
fn it_invites_the_participants_as_they_come_and_go_and_its_emergency_ends_with_it() {
    for service in Service::ALL {
        let [alice, bob, carol, dave] = devices(service, ["alice", "bob", "carol", "dave"]);
        let mut lab =
            lab_at(&tracking("").priorities("test", [1, 5, 9]), &[(&bob, 0.0), (&carol, 0.0), (&dave, 900.0)]);
        let group = raise(&mut lab, &alice, "near:500");
        lab.deliver();
        let mut caller = Dialog::of_caller(&lab.accepted(call(&bob, &group)));
        lab.begin(caller.request("ACK"));
        let invites = lab.take();
        assert_eq!((invites.of("INVITE").names(), invites.len()), (vec!["alice", "carol"], 2));
        let invite = invites.only(&carol);
        let names = [
            "calling-group-id",
            "calling-user-id",
            "adhoc-grp-emg-alert-grp-ind",
            "adhoc-emergency-ind",
            "emergency-ind",
        ];
        assert_eq!(names.map(|it| invite.text(it).unwrap()), [&group, &bob.user, "true", "true", "true"]);
        assert_eq!(
            (invite.header("Resource-Priority").unwrap(), invite.flag("adhoc-alert-ind")),
            ("test.9".into(), None)
        );
        pick_up(&mut lab, &invite);
        lab.answer(&invites.only(&alice), 486);
        lab.deliver();

        for request in [dave.report(SCENE), carol.report(north(900.0))] {
            lab.accepted(request);
        }
        let sent = lab.take();
        assert_eq!([sent.of("INVITE").names(), sent.of("BYE").names()], [["dave"], ["carol"]]);
        assert_eq!(heard(&sent, &dave, "adhoc-alert-ind"), [true]);
        let mut newcomer = pick_up(&mut lab, &sent.of("INVITE").single());
        for it in sent.iter().filter(|it| it.method() != Some("INVITE")) {
            lab.answer(it, 200);
        }
        for request in [caller.request("BYE"), newcomer.request("BYE")] {
            lab.accepted(request);
        }
        assert_eq!(words(&mut lab, "adhoc-emergency-ind"), ["alice false", "bob false", "carol false", "dave false"]);
        assert!(lab.host.group_states().unwrap().is_empty() && lab.host.affiliations().unwrap().is_empty());
        assert_eq!(lab.host.alerts().unwrap().len(), 1);
    }
}

#[test]
fn only_a_participant_with_the_permission_starts_it_and_only_while_the_alert_stands() {
    let [alice, bob, dave] = devices(Mcptt, ["alice", "bob", "dave"]);
    let mut lab = lab_at(&allow(tracking(""), "bob", &[]), &[(&bob, 0.0)]);
    let group = raise(&mut lab, &alice, "near:500");
    lab.deliver();
    for device in [&bob, &dave] {
        lab.refused(call(device, &group), 403);
    }
    let ordinary = [("emergency-ind", "true"), ("alert-ind", "false")];
    let mut caller = Dialog::of_caller(&lab.accepted(alice.call_group(&group, &ordinary)));
    lab.begin(caller.request("ACK"));
    fail_all(&mut lab, 486);
    lab.deliver();
    lab.accepted(bob.call_group(&group, &[]));
    lab.accepted(caller.reinvite(Mcptt, &[("emergency-ind", "false"), ("alert-ind", "false")]));
    assert_eq!((lab.host.group_states().unwrap().len(), lab.host.alerts().unwrap().len()), (0, 1));
    lab.accepted(alice.call_off(&group));
    lab.refused(call(&alice, &group), 404);
}
