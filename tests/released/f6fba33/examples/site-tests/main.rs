//! An operator's tests of their own documents, against the real component. They open no socket and no store.
//!
//! To copy this, make a crate whose dev-dependency is `mcx-testkit`, and point `SITE` at your configuration.

use mcx_testkit::{Device, Inspect, Lab, Service};

const SITE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples/lab/mcx.toml");

fn device(name: &str, number: &str) -> Device {
    Device { identity: format!("sip:{number}@ims.example"), ..Device::named(Service::Mcdata, name) }
}

#[test]
fn the_ambulance_service_hears_a_firefighter() {
    let (mut lab, alice, carol) = (Lab::open(SITE), device("alice", "+15550001"), device("carol", "+15550003"));
    lab.accepted(carol.affiliate(&["fire"]));
    lab.accepted(alice.alert("fire"));
    assert_eq!(lab.deliver().only(&carol).text("mc-org").unwrap(), "City Fire");
}

#[test]
fn only_the_officer_may_cancel_anothers_alert() {
    let mut lab = Lab::open(SITE);
    lab.accepted(device("alice", "+15550001").alert("fire"));
    lab.refused(device("dave", "+15550004").cancel_for("fire", "alice"), 403);
    lab.accepted(device("bob", "+15550002").cancel_for("fire", "alice"));
}
