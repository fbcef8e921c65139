//! The host library: traps, limits, swap and rollback.

use mcx_host::wit::{Arrival, Urgency};
use mcx_host::{Action, Event, sip};

use crate::guests;
use crate::prelude::*;

#[test]
fn every_key_of_the_state_is_the_components_own() {
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut lab = lab_with(&site(), &[&bob]);
    lab.host.swap(guests::faulty()).unwrap();
    // It traps if it can see the host's keys, or cannot use the same ones for itself.
    lab.accepted(alice.alert("fire").with("X-Fault", "keys"));
    lab.restart();
    lab.accepted(alice.cancel("fire"));
}

#[test]
fn a_trap_costs_one_request_a_500_and_leaves_nothing_behind() {
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut lab = lab_with(&site(), &[&bob]);
    lab.host.swap(guests::faulty()).unwrap();
    for fault in ["trap", "panic", "loop", "memory", "writes", "file"] {
        assert!(
            lab.refused(alice.alert("fire").with("X-Fault", fault), 500).header("Retry-After").is_some(),
            "{fault}"
        );
        lab.accepted(bob.affiliate(&["fire"]));
    }
    let counts = lab.host.take_counts();
    assert_eq!((counts["traps"], counts.get("alerts_raised")), (6, None));
}

#[test]
fn a_trap_spares_the_other_events_of_its_commit() {
    let mut lab = Lab::of(&site());
    lab.host.swap(guests::faulty()).unwrap();
    let event = |(name, fault): (&str, &str)| {
        let request = sip::request(Device::named(Mcptt, name).alert("fire").with("X-Fault", fault)).unwrap();
        Event::Request(request, Arrival::new(name.into(), Origin::Trusted))
    };
    let actions = lab.host.process(&[("alice", ""), ("bob", "trap"), ("carol", "")].map(event));
    let status = |action: &Action| if let Action::Reply(reply) = action { Some(reply.response.status) } else { None };
    assert_eq!(actions.iter().filter_map(status).collect::<Vec<_>>(), [200, 500, 200]);
    assert_eq!(affiliated(&mut lab, "fire"), ["alice", "carol"]);
}

#[test]
fn junk_and_a_wrong_wit_version_are_refused_with_the_reason() {
    let mut lab = Lab::of(&site());
    let before = lab.host.status().unwrap().active;
    let mut other_version = mcx_builtin::COMPONENT.to_vec();
    for at in 0..other_version.len() - 6 {
        if &other_version[at..at + 6] == b"@2.0.0" {
            other_version[at + 1] = b'3';
        }
    }
    for (bytes, reason) in [
        (b"junk".to_vec(), "not WebAssembly"),
        (b"\0asm\x01\0\0\0".to_vec(), "not a component"),
        (b"\0asm\x0d\0\x01\0".to_vec(), "exports nothing of the WIT package"),
        (mcx_builtin::COMPONENT[..50_000].to_vec(), "not a valid component"),
        (other_version, "WIT version mcx:plugin@3.0.0"),
    ] {
        let error = format!("{:#}", lab.host.swap(bytes).unwrap_err());
        assert!(error.contains(reason), "{error}");
    }
    assert!(lab.host.rollback().unwrap_err().to_string().contains("no earlier component"));
    assert_eq!(lab.host.status().unwrap().active, before);
    lab.accepted(Device::named(Mcptt, "alice").alert("fire"));
}

#[test]
fn a_swap_takes_over_what_is_in_flight_and_outlives_a_restart() {
    let site = site();
    let alice = Device::named(Mcdata, "alice");
    let mut lab = Lab::of(&site);
    let built_in = lab.host.status().unwrap().active;
    let alert = lab.begin(alice.alert(POLICE));
    let forwarded = lab.take().single();
    let swapped = lab.host.swap(guests::faulty()).unwrap();
    lab.answer(&forwarded, 200);
    assert_eq!((lab.response(alert).code(), lab.host.serving().unwrap().0), (200, &swapped));
    lab.restart();
    lab.refused(alice.alert("fire").with("X-Fault", "trap"), 500);
    assert_eq!(lab.host.rollback().unwrap(), built_in);
    lab.accepted(alice.alert("fire").with("X-Fault", "trap"));
    assert_eq!(lab.host.status().unwrap().previous, Some(swapped));
}

#[test]
fn classify_and_the_sieve_agree_with_on_request() {
    let mut lab = Lab::of(&site());
    let alice = Device::named(Mcptt, "alice");
    let response = lab.accepted(alice.subscribe("alice"));
    let sieve = lab.host.sieve().unwrap();
    for (message, urgency) in [
        (alice.alert("fire"), Urgency::Emergency),
        (alice.cancel("fire").to("sip:%6Dcptt-pf@mc.example"), Urgency::Emergency),
        (alice.alert("fire").to("sip:fire@mc.example"), Urgency::Emergency),
        (alice.affiliate(&["fire"]), Urgency::Ordinary),
        (in_dialog(alice.subscribe("alice").to("sip:127.0.0.1"), &response, 2), Urgency::Ordinary),
        (alice.request("MESSAGE", &[]).to("sip:bob@ims.mc.example"), Urgency::NotOurs),
    ] {
        let request = sip::request(message.clone()).unwrap();
        let is_ours = urgency != Urgency::NotOurs;
        assert_eq!(lab.host.classify(&[&request]).unwrap(), [urgency]);
        assert_eq!(
            (sieve.admits(request.uri.as_bytes(), &message.to_bytes(), false), !lab.passes(message)),
            (is_ours, is_ours)
        );
    }
}
