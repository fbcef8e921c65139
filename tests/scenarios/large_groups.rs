//! One device's event costs the same in any group.

use std::collections::BTreeSet;

use crate::prelude::*;

/// The size of the records that `event` changes.
fn bytes_written(lab: &mut Lab, event: impl FnOnce(&mut Lab)) -> usize {
    let before = BTreeSet::from_iter(lab.state());
    event(lab);
    lab.state().into_iter().filter(|entry| !before.contains(entry)).map(|(_, value)| value.len()).sum()
}

/// For an affiliation, an answer and a return to coverage, with an alert standing and a call up.
fn costs(size: usize) -> [usize; 3] {
    let names: Vec<_> = (0..size).map(|number| format!("m{number}@partner.example")).collect();
    let members: Vec<_> = names.iter().map(String::as_str).chain(["alice", "bob"]).collect();
    let mut lab = Lab::of(&site().group("fire", &members));
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    lab.accepted(alice.call_group("fire", &[("emergency-ind", "true"), ("alert-ind", "true")]));
    for name in &names {
        lab.accepted(remote(Mcptt, name).affiliate_at_owner("fire", &["one"]));
    }
    assert_eq!(lab.take().of("INVITE").len(), size);
    let joining = bytes_written(&mut lab, |lab| drop(lab.accepted(bob.affiliate(&["fire"]))));
    let invite = lab.take().only(&bob);
    let answering = bytes_written(&mut lab, |lab| lab.answer_with(&invite, answer(&invite, 2000)));
    let returning = bytes_written(&mut lab, |lab| report(lab, "bob", Change::InCoverage).unwrap());
    assert_eq!(lab.host.alerts().unwrap()[0].recipients.len(), size + 1);
    [joining, answering, returning]
}

#[test]
fn what_one_devices_event_writes_does_not_grow_with_the_group() {
    let small = costs(200);
    let large = costs(1000);
    assert!(small.iter().zip(large).all(|(small, large)| *small > 0 && large < 2 * small), "{small:?} {large:?}");
}
