//! An operator's alert for an area, and what operators see of ad hoc alerts.

use mcx_host::wit::{AreaOrder, Objection, Order, Verb};
use mcx_host::wit::{Arrival, Position};

use super::*;
use crate::control_room::{give, order};

fn for_criteria(criteria: &str) -> AreaOrder {
    let by = "Dana Ortiz".into();
    let reason = Some("Evacuate".into());
    AreaOrder { service: None, criteria: criteria.into(), position: None, by, reason }
}

fn raise_for(lab: &mut Lab, order: &AreaOrder) -> Result<String, Objection> {
    lab.host.raise(order).unwrap().map(|(id, actions)| (lab.carry_out(actions), id.target).1)
}

#[test]
fn it_has_both_indicators_and_only_an_operator_ends_it() {
    for service in Service::ALL {
        let [bob, carol] = devices(service, ["bob", "carol"]);
        let mut lab = lab_at(&tracking(""), &[(&bob, 0.0), (&carol, 2000.0)]);
        let group = raise_for(&mut lab, &AreaOrder { service: Some(service.to_string()), ..for_criteria("area:Yard") })
            .unwrap();
        let sent = lab.deliver().single();
        let names =
            ["alert-ind", "adhoc-alert-ind", "calling-user-id", "calling-group-id", "adhoc-additional-information"];
        assert_eq!(
            names.map(|it| sent.text(it).unwrap()),
            ["true", "true", &id(&format!("{service}-cf")), &group, "Evacuate"]
        );
        for request in [bob.report(north(2000.0)), carol.report(SCENE)] {
            lab.accepted(request);
        }
        assert_eq!(words(&mut lab, "alert-ind"), ["bob false", "carol true"]);
        lab.refused(carol.call_off(&group), 403);
        let shown = lab.host.standing().unwrap().remove(0);
        assert_eq!([shown.ad_hoc.unwrap().operator.unwrap(), shown.acknowledged.unwrap().by], ["Dana Ortiz"; 2]);
        give(&mut lab, &Order { user: None, target: Some(group), ..order(Verb::Cancel, "") }).unwrap();
        assert_eq!(words(&mut lab, "alert-ind"), ["carol false"]);
    }
}

#[test]
fn one_round_a_spot_says_where_and_one_that_could_reach_nobody_is_refused() {
    let bob = Device::named(Mcptt, "bob");
    let mut lab = lab_at(&tracking(""), &[(&bob, 90.0)]);
    let objection = |lab: &mut Lab, criteria| raise_for(lab, &for_criteria(criteria)).unwrap_err().cause().to_owned();
    assert_eq!(objection(&mut lab, "near:100"), "near: needs a position");
    assert_eq!(objection(&mut lab, "area:Moon"), "there is no area \"Moon\"");
    let position = Some(Position { latitude: SCENE.0, longitude: SCENE.1 });
    raise_for(&mut lab, &AreaOrder { position, ..for_criteria("near:100") }).unwrap();
    assert!(lab.deliver().only(&bob).part("location").is_some());
    let untracked = site().file("documents/a.geojson", SCENE.square(9.0, json!({ "name": "Yard" })).to_string());
    assert!(objection(&mut Lab::of(&untracked), "area:Yard").ends_with("no [location]"));
}

#[test]
fn the_trail_has_the_criteria_and_who_came_and_went_and_no_position() {
    let [alice, bob, carol] = devices(Mcptt, ["alice", "bob", "carol"]);
    let mut lab = lab_at(&tracking(""), &[(&bob, 100.0), (&carol, 800.0)]);
    let group = raise(&mut lab, &alice, "near:500");
    for request in [alice.modify(&group, "area:Yard"), bob.report(north(5000.0))] {
        lab.deliver();
        lab.advance(1);
        lab.accepted(request);
    }
    lab.deliver();
    let listed: Vec<_> = lab.host.alerts().unwrap().remove(0).recipients.into_iter().map(|it| it.user).collect();
    assert_eq!(listed, [id("carol")]);
    lab.advance(1);
    give(&mut lab, &order(Verb::Cancel, "alice")).unwrap();
    assert_eq!(told(&mut lab), ["alice false", "carol false"]);
    let view = |it: mcx_host::wit::AuditEntry| format!("{} {} {}", it.event, it.user, it.criteria.unwrap_or_default());
    let mut trail: Vec<_> = lab.host.audit(0, u64::MAX).unwrap().into_iter().map(view).collect();
    trail.retain(|line| !line.starts_with("told-cancelled"));
    let expected = [
        "raised sip:alice@mc.example near:500",
        "told sip:bob@mc.example ",
        "told sip:carol@mc.example ",
        "modified sip:alice@mc.example area:Yard",
        "told-withdrawn sip:bob@mc.example ",
        "cancelled Dana Ortiz ",
    ];
    assert_eq!(trail, expected);
}

#[test]
fn explain_gives_the_permission_the_criteria_and_who_matches() {
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut lab = lab_at(&tracking(""), &[(&bob, 100.0)]);
    let arrival = Arrival::new(String::new(), Origin::Trusted);
    let (steps, _) =
        lab.host.explain(&mcx_host::sip::request(alice.raise("near:500", Some(SCENE))).unwrap(), &arrival).unwrap();
    for finding in [
        "the position is kept as that of the device at sip:alice@ims.mc.example",
        "alice-mcptt-1.xml: <allow-activate-adhoc-group-emergency-alert> is true",
        "the criteria are near:500",
        "devices that match now: 1",
    ] {
        assert!(steps.iter().any(|step| step.finding == finding), "{finding}: {steps:?}");
    }
}
