//! An operator acknowledges and cancels alerts, and ends a group's emergency.

use mcx_client::{AlertState, Kind};
use mcx_host::wit::{RadioAction, RadioEventKind};

use super::*;
use crate::border::Border;
use crate::client::{client_of, hear};
use crate::iwf::{RADIO, drain, interworking, radio};
use crate::terminating::from_owner;

fn cancel(lab: &mut Lab, user: &str) {
    give(lab, &order(Verb::Cancel, user)).unwrap();
}

/// 16.2.3.2 step 2: the end names the originator, and goes to the affiliated and to all who heard the start.
#[test]
fn a_cancellation_reaches_members_leavers_and_each_of_the_originators_radios_through_failures() {
    for service in Service::ALL {
        let [alice, bob, carol, dave] = devices(service, ["alice", "bob", "carol", "dave"]);
        let tablet = tablet_of(&alice);
        let mut lab = lab_with(&with_tablet(site(), "alice"), &[&tablet, &bob, &carol]);
        lab.accepted(alice.alert("fire"));
        lab.deliver();
        lab.accepted(carol.affiliate(&[]));
        lab.accepted(alice.affiliate(&[]));
        cancel(&mut lab, "alice");
        assert_eq!(lab.take().names(), ["alice", "bob", "carol", "tablet"]);
        lab.restart();
        lab.advance(5);
        let sent = lab.deliver();
        for device in [&alice, &tablet, &bob, &carol] {
            let end = sent.only(device);
            assert_eq!((end.flag("alert-ind"), end.text("originated-by")), (Some(false), Some(id("alice"))));
            assert_eq!(end.text("calling-user-id"), Some(id(&format!("{service}-cf"))));
            assert_eq!(end.text("calling-group-id"), Some(id("fire")));
        }
        lab.accepted(dave.affiliate(&["fire"]));
        lab.advance(120);
        assert!(lab.take().is_empty() && lab.host.alerts().unwrap().is_empty());
    }
}

/// TS 24.379 12.1.1.3: a client whose user is the `<originated-by>` leaves its alert state.
#[test]
fn the_originators_client_leaves_its_alert_state() {
    let mut lab = Lab::of(&site());
    let alice = Device::named(Mcptt, "alice");
    let mut client = client_of(&alice);
    let request = client.raise(&uri("fire"), None, None).unwrap().with("P-Asserted-Identity", &alice.identity);
    let headers = alice.request("MESSAGE", &[]).headers.into_iter().take(5);
    lab.accepted(Message { headers: request.headers.iter().cloned().chain(headers).collect(), ..request });
    hear(&mut client, &lab.deliver());
    assert_ne!(client.alert_state(), AlertState::NoAlert);
    cancel(&mut lab, "alice");
    assert_eq!(
        (hear(&mut client, &lab.deliver()), client.alert_state()),
        (vec![Kind::AlertCancelled], AlertState::NoAlert)
    );
}

#[test]
fn a_radios_alert_is_cancelled_by_its_number_and_the_radio_hears_that() {
    let bob = Device::named(Mcdata, "bob");
    let mut lab = lab_with(&interworking(), &[&bob]);
    radio(&mut lab, "fire", RadioAction::Alert(None)).unwrap();
    drop((lab.deliver(), drain(&mut lab)));
    cancel(&mut lab, "7001");
    assert_eq!(heard(&lab.deliver(), &bob, "alert-ind"), [false]);
    let events: Vec<_> = drain(&mut lab).into_iter().map(|it| (it.kind, it.user, it.originator)).collect();
    assert_eq!(events, [(RadioEventKind::Cancellation, id(RADIO), Some(id(RADIO)))]);
}

#[test]
fn a_partners_users_hear_it_in_a_group_and_one_to_one() {
    for service in Service::ALL {
        let mut border = Border::new(site());
        let [alice, bob, pat] = devices(service, ["alice", "bob", PAT]);
        border.labs[0].accepted(bob.affiliate(&[POLICE]));
        border.labs[0].begin(alice.alert(POLICE));
        border.deliver();
        let objection = give(&mut border.labs[0], &order(Verb::Cancel, "alice")).unwrap_err();
        assert!(objection.cause().contains("a partner controls"), "{objection:?}");
        cancel(&mut border.labs[1], "alice@mc.example");
        let sent = border.deliver();
        assert_eq!([&alice, &bob].map(|it| heard(&sent, it, "alert-ind")), [[false], [false]]);

        let private = [alice.kind(false), ("alert-ind", "true")];
        border.labs[0].accepted(alice.message(PAT, &private));
        assert_eq!(heard(&border.deliver(), &pat, "alert-ind"), [true]);
        cancel(&mut border.labs[0], "alice");
        let sent = border.deliver();
        assert_eq!([&alice, &pat].map(|it| heard(&sent, it, "alert-ind")), [[false], [false]]);
    }
}

#[test]
fn an_alert_of_a_removed_user_in_a_removed_group_can_still_be_cancelled() {
    let site = site();
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut lab = lab_with(&site, &[&bob]);
    lab.accepted(alice.alert("fire"));
    lab.deliver();
    for it in ["fire", "alice-mcptt-1"].iter() {
        std::fs::remove_file(site.path(format!("documents/{it}.xml"))).unwrap();
    }
    reload(&mut lab);
    cancel(&mut lab, "alice");
    let sent = lab.deliver();
    assert_eq!([&alice, &bob].map(|it| heard(&sent, it, "alert-ind")), [[false], [false]]);
}

#[test]
fn an_order_must_fit_exactly_one_alert_and_otherwise_changes_nothing() {
    let mut lab = Lab::of(&site());
    let [alice, data] = [Mcptt, Mcdata].map(|it| Device::named(it, "alice"));
    for request in [alice.alert("fire"), alice.alert("medics"), data.alert("fire")] {
        lab.accepted(request);
    }
    lab.accepted(from_owner(Mcptt, "bob", &[("alert-ind", "true")]));
    lab.deliver();
    let before = lab.state();
    let any = order(Verb::Cancel, "alice");
    let in_fire = Order { target: Some("fire".into()), ..any.clone() };
    let one = Order { service: Some("mcptt".into()), ..in_fire.clone() };
    for (order, cause) in [
        (any.clone(), "more than one alert of alice stands: "),
        (in_fire.clone(), "sip:fire@mc.example (mcdata)"),
        (order(Verb::Acknowledge, "bob"), "no such alert of bob"),
        (order(Verb::Cancel, "alice@elsewhere.example"), "no such alert"),
        (order(Verb::Cancel, "pat"), "a partner controls"),
        (order(Verb::EndEmergency, "fire"), "no such emergency"),
        (Order { raised: Some(lab.now() - 1), ..one.clone() }, "no longer stands"),
        (Order { by: " ".into(), ..one.clone() }, "name"),
        (Order { reason: Some("x".repeat(1001)), ..one.clone() }, "reason"),
        (Order { service: Some("tetra".into()), ..one.clone() }, "tetra"),
        (Order { user: None, ..one.clone() }, "the user is missing"),
    ] {
        let objection = give(&mut lab, &order).unwrap_err();
        assert!(objection.cause().contains(cause), "{objection:?}");
    }
    assert!(lab.state() == before && lab.take().is_empty());
    give(&mut lab, &Order { raised: Some(Clock::START), ..one }).unwrap();
    give(&mut lab, &Order { user: Some(id("alice")), ..in_fire }).unwrap();
    cancel(&mut lab, "Alice");
    assert!(lab.host.alerts().unwrap().is_empty());
}

#[test]
fn an_acknowledgement_tells_no_radio_and_lasts_through_repeats_until_the_alert_ends() {
    for service in Service::ALL {
        let [alice, bob] = devices(service, ["alice", "bob"]);
        let mut lab = lab_with(&site(), &[&bob]);
        let in_charge = |lab: &mut Lab| lab.host.standing().unwrap().remove(0).acknowledged.map(|it| it.by);
        lab.accepted(alice.alert("fire"));
        let sent = lab.take();
        give(&mut lab, &order(Verb::Acknowledge, "alice")).unwrap();
        for sent in sent.iter() {
            lab.answer(sent, 200);
        }
        assert!(lab.take().is_empty());
        lab.accepted(alice.alert("fire"));
        lab.restart();
        assert_eq!(in_charge(&mut lab).unwrap(), "Dana Ortiz");
        lab.accepted(alice.cancel("fire"));
        lab.accepted(alice.alert("fire"));
        assert_eq!(in_charge(&mut lab), None);
    }
}

#[test]
fn ending_a_groups_state_tells_those_in_its_call_and_outside_and_leaves_its_alerts() {
    for service in Service::ALL {
        for (indicator, alert) in [("emergency-ind", Some(("alert-ind", "true"))), ("imminentperil-ind", None)] {
            let [alice, bob] = devices(service, ["alice", "bob"]);
            let mut lab = lab_with(&site().priorities("test", [1, 5, 9]), &[&bob]);
            let values: Vec<_> = [(indicator, "true")].into_iter().chain(alert).collect();
            let mut call = Dialog::of_caller(&lab.accepted(alice.call_group("fire", &values)));
            lab.begin(call.request("ACK"));
            fail_all(&mut lab, 486);
            lab.deliver();
            give(&mut lab, &order(Verb::EndEmergency, "fire")).unwrap();
            let sent = lab.take();
            let in_call = sent.of("INVITE").only(&alice);
            let outside = sent.of("MESSAGE").only(&bob);
            assert_eq!([in_call.flag(indicator), outside.flag(indicator)], [Some(false); 2]);
            assert_eq!(in_call.header("Resource-Priority").unwrap(), "test.1");
            assert!(lab.host.group_states().unwrap().is_empty());
            assert_eq!(lab.host.alerts().unwrap().len(), usize::from(alert.is_some()));
            let ended = lab.host.history(u64::MAX, 9).unwrap().into_iter().find(|it| it.operator.is_some()).unwrap();
            assert_eq!(ended.event, if alert.is_some() { "emergency-ended" } else { "peril-ended" });
        }
    }
}

#[test]
fn the_trail_has_who_and_why_and_its_history_pages_backwards_over_days() {
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut lab = lab_with(&site(), &[&bob]);
    lab.accepted(alice.alert("fire"));
    lab.deliver();
    lab.advance(40 * 86_400 + 7);
    give(&mut lab, &order(Verb::Acknowledge, "alice")).unwrap();
    lab.advance(61);
    give(&mut lab, &Order { by: "Lee".into(), reason: Some("radio lost".into()), ..order(Verb::Cancel, "alice") })
        .unwrap();
    lab.deliver();
    let mut pages = Vec::new();
    let mut end = u64::MAX;
    while let [entry] = &lab.host.history(end, 1).unwrap()[..] {
        pages.push(format!("{} {} {:?} {:?}", entry.event, entry.user, entry.operator, entry.reason));
        end = entry.time;
    }
    let expected = [
        "cancelled Lee Some(\"Lee\") Some(\"radio lost\")",
        "acknowledged Dana Ortiz Some(\"Dana Ortiz\") None",
        "raised sip:alice@mc.example None None",
    ];
    assert_eq!(pages, expected);
    // A host of WIT 1.0.0 sees the names too.
    let released_form = lab.host.audit(0, u64::MAX).unwrap();
    assert!(
        released_form.iter().any(|it| (&*it.event, &*it.user, &it.originator) == ("cancelled", "Lee", &id("alice")))
    );
}
