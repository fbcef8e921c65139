//! What was accepted reads back, and a damaged record costs its own subject and no other.

use mcx_host::wit::RadioAction;

use crate::iwf::{RADIO, drain, interworking, radio};
use crate::prelude::*;
use crate::terminating::from_owner;

#[test]
fn a_body_at_the_limit_of_depth_blocks_nothing() {
    let mut lab = Lab::of(&interworking());
    let deep = format!("{}{}</mcdata-Params>", "<x>".repeat(30), "</x>".repeat(30));
    let alert = from_owner(Mcdata, RADIO, &[("alert-ind", "true")]).to("sip:iwf@lmr.example");
    lab.accepted(alert.replacing("</mcdata-Params>", &deep));
    assert_eq!(drain(&mut lab)[0].originator, Some(id(PAT)));
    lab.begin(Device::named(Mcdata, "alice").alert(POLICE).replacing("</mcdata-Params>", &deep));
    assert_eq!(lab.take().single().flag("alert-ind"), Some(true));
}

#[test]
fn a_damaged_record_is_counted_and_spares_every_other_alert() {
    let of_alice = "mcdata sip:fire@mc.example sip:alice@mc.example";
    let keys = [format!("standing {of_alice}"), format!("recipients {of_alice}"), "radio 00000000000000000001".into()];
    let others = ["user mcdata sip:alice", "member mcdata sip:fire@mc.example sip:alice", "radio-last"];
    for key in keys.iter().map(String::as_str).chain(others) {
        let [alice, bob, carol, dave] = devices(Mcdata, ["alice", "bob", "carol", "dave"]);
        let mut lab = lab_with(&interworking(), &[&carol]);
        radio(&mut lab, "fire", RadioAction::Affiliate).unwrap();
        lab.accepted(alice.alert("fire"));
        lab.deliver();
        assert_eq!(lab.damage(key), 1, "{key}");
        lab.accepted(bob.alert("fire"));
        lab.accepted(dave.affiliate(&["fire"]));
        let sent = lab.deliver();
        assert_eq!([heard(&sent, &carol, "alert-ind").len(), heard(&sent, &dave, "alert-ind").len()], [1, 2], "{key}");
        assert_eq!(lab.host.alerts().unwrap().len(), 2, "{key}");
        assert!(drain(&mut lab).iter().any(|event| event.originator == Some(id("bob"))), "{key}");
        // Reading the queue only logs its damage: nothing of a query is counted.
        lab.host.acknowledge(&[1]).unwrap();
        // Even the damaged alert can be cancelled.
        lab.accepted(alice.cancel("fire"));
        assert_eq!(heard(&lab.deliver(), &carol, "alert-ind"), [false], "{key}");
        let counts = lab.host.take_counts();
        assert!(counts.contains_key("records_damaged") && !counts.contains_key("traps"), "{key}: {counts:?}");
    }
}
