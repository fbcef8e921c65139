//! The interworking function: TS 29.582 X.1 and X.2, and its LMR side.

use mcx_host::wit::{Position, RadioAction, RadioEvent, RadioEventKind as Kind, RadioRequest};

use crate::prelude::*;
use crate::terminating::from_owner;

pub(crate) const RADIO: &str = "7001@lmr.example";
pub(crate) const PATROL: &str = "patrol@lmr.example";
const PLACE: Position = Position { latitude: -45.0, longitude: 90.0 };

pub(crate) fn interworking() -> Site {
    let members = ["alice", "bob", "carol", "dave", RADIO, PAT];
    site()
        .settings("[iwf]\ndomain = \"lmr.example\"")
        .profiles(RADIO, |_| {})
        .group("fire", &members)
        .group(PATROL, &members)
}

pub(crate) fn radio(lab: &mut Lab, group: &str, action: RadioAction) -> Result<(), (u16, String)> {
    let request = RadioRequest { service: "mcdata".into(), user: id(RADIO), group: id(group), action };
    lab.host
        .radio(&request)
        .unwrap()
        .map(|actions| lab.carry_out(actions))
        .map_err(|refusal| (refusal.status, refusal.cause))
}

/// The events, acknowledged.
pub(crate) fn drain(lab: &mut Lab) -> Vec<RadioEvent> {
    let events = lab.host.radio_events(100).unwrap();
    let actions = lab.host.acknowledge(&events.iter().map(|event| event.id).collect::<Vec<_>>()).unwrap();
    lab.carry_out(actions);
    events
}

fn kinds(lab: &mut Lab) -> Vec<Kind> {
    drain(lab).iter().map(|event| event.kind).collect()
}

#[test]
fn x_1_1_a_radios_alert_goes_to_a_partners_controlling_function() {
    let mut lab = Lab::of(&interworking());
    radio(&mut lab, POLICE, RadioAction::Alert(Some(PLACE))).unwrap();
    let sent = lab.take().single();
    assert_eq!(sent.uri(), Some("sip:mcdata-cf@partner.example"));
    assert_eq!(sent.header("P-Asserted-Identity").unwrap(), "<sip:iwf@lmr.example>");
    assert_eq!(
        ["request-uri", "calling-user-id", "alert-ind"].map(|it| sent.text(it).unwrap()),
        [&id(POLICE), &id(RADIO), "true"]
    );
    assert!(sent.text("client-id").is_some() && mcx_wire::headers::accepts(&sent.headers, Mcdata));
    // TS 23.032: the sign bit and half the range; a quarter of the circle.
    assert_eq!([sent.text("latitude").unwrap(), sent.text("longitude").unwrap()], ["12582912", "4194304"]);
    lab.answer_with(
        &sent,
        sent.response(403, "Forbidden", "x").with("Warning", "399 x \"120 user is not affiliated to this group\""),
    );
    let events = drain(&mut lab);
    assert_eq!(
        (events[0].kind, events[0].cause.as_deref()),
        (Kind::Refusal, Some("403 120 user is not affiliated to this group"))
    );
    assert!(lab.state().iter().all(|(key, _)| !key.starts_with("user ")));
}

#[test]
fn x_1_1_step_4_n2_stops_a_radios_alert() {
    let mut lab = Lab::of(&interworking().profiles(RADIO, |profile| profile.max_affiliations = Some(0)));
    assert_eq!(radio(&mut lab, POLICE, RadioAction::Alert(None)).unwrap_err().0, 486);
    assert!(lab.take().is_empty());
}

#[test]
fn x_1_2_and_x_1_3_notifications_and_receipts_for_a_radio_are_queued() {
    let mut lab = Lab::of(&interworking());
    let to_iwf = |user, values: &[_]| from_owner(Mcdata, user, values).to("sip:iwf@lmr.example");
    lab.refused(to_iwf("9999@lmr.example", &[("alert-ind", "true")]), 404);
    lab.accepted(to_iwf(RADIO, &[("alert-ind", "true")]));
    let event = drain(&mut lab).remove(0);
    assert_eq!(
        (event.kind, event.user, event.originator, event.group),
        (Kind::Alert, id(RADIO), Some(id(PAT)), Some(id(POLICE)))
    );
    assert_eq!(event.position, Some(Position { latitude: 45.0, longitude: -90.0 }));
    lab.accepted(to_iwf(RADIO, &[("alert-ind", "true"), ("alert-ind-rcvd", "true")]));
    assert_eq!(kinds(&mut lab), [Kind::AlertReceipt]);
}

#[test]
fn x_2_the_iwf_controls_its_own_groups() {
    let mut lab = Lab::of(&interworking());
    let bob = Device::named(Mcdata, "bob");
    let pat = Device::named(Mcdata, PAT).through("iwf@lmr.example");
    lab.accepted(bob.affiliate(&[PATROL]));
    radio(&mut lab, PATROL, RadioAction::Affiliate).unwrap();
    lab.refused(pat.alert(PATROL).without("Accept-Contact"), 403);
    lab.accepted(pat.alert(PATROL));
    assert_eq!(lab.deliver().only(&bob).header("P-Asserted-Identity").unwrap(), "<sip:iwf@lmr.example>");
    assert_eq!(kinds(&mut lab), [Kind::Alert]);
    radio(&mut lab, PATROL, RadioAction::Cancel(Some(id(PAT)))).unwrap();
    assert_eq!(lab.deliver().only(&bob).text("originated-by"), Some(id(PAT)));
    assert!(kinds(&mut lab).contains(&Kind::CancellationReceipt));
}

#[test]
fn a_radio_alerts_one_of_our_groups_and_a_bad_request_changes_nothing() {
    let bob = Device::named(Mcdata, "bob");
    let mut lab = lab_with(&interworking(), &[&bob]);
    let before = lab.state();
    let (status, cause) =
        radio(&mut lab, "fire", RadioAction::Alert(Some(Position { latitude: 91.0, ..PLACE }))).unwrap_err();
    assert!(status == 400 && cause.contains("latitude"), "{cause}");
    assert_eq!(radio(&mut lab, "medics", RadioAction::Alert(None)).unwrap_err().0, 403);
    let not_a_radio = RadioRequest {
        service: "mcdata".into(),
        user: id("alice"),
        group: id("fire"),
        action: RadioAction::Alert(None),
    };
    assert_eq!(lab.host.radio(&not_a_radio).unwrap().unwrap_err().status, 404);
    assert!(lab.state_without_refusals() == before);
    radio(&mut lab, "fire", RadioAction::Alert(Some(PLACE))).unwrap();
    assert_eq!(lab.deliver().only(&bob).text("calling-user-id"), Some(id(RADIO)));
    assert_eq!((kinds(&mut lab), lab.host.alerts().unwrap()[0].position), (vec![Kind::AlertReceipt], Some(PLACE)));
}

#[test]
fn the_queue_keeps_an_event_until_it_is_acknowledged_or_untrue() {
    let mut lab = Lab::of(&interworking());
    let alice = Device::named(Mcdata, "alice");
    radio(&mut lab, "fire", RadioAction::Affiliate).unwrap();
    lab.accepted(alice.alert("fire"));
    lab.deliver();
    lab.restart();
    lab.advance(7 * 86_400);
    let alert = lab.host.radio_events(10).unwrap();
    assert_eq!(lab.host.alerts().unwrap()[0].recipients[0].waiting.as_deref(), Some("in the LMR queue"));
    lab.accepted(alice.cancel("fire"));
    // The gateway had fetched the alert, and its late acknowledgement must not take the cancellation.
    lab.host.acknowledge(&[alert[0].id]).unwrap();
    assert_eq!((alert.len(), kinds(&mut lab), kinds(&mut lab)), (1, vec![Kind::Cancellation], vec![]));
    radio(&mut lab, "fire", RadioAction::Deaffiliate).unwrap();
    lab.accepted(alice.alert("fire"));
    assert!(kinds(&mut lab).is_empty());
}
