//! The audit trail.

use crate::prelude::*;

fn trail(lab: &mut Lab, start: u64, end: u64) -> Vec<String> {
    let entries = lab.host.audit(start, end).unwrap();
    assert!(entries.iter().all(|entry| entry.originator == id("alice") && entry.target == id("fire")));
    entries
        .iter()
        .map(|entry| format!("{} {} {}", (entry.time - Clock::START) / 1000, entry.event, entry.user))
        .collect()
}

#[test]
fn it_says_who_raised_heard_and_cancelled_and_is_kept_for_the_set_time() {
    let [alice, bob, carol] = devices(Mcptt, ["alice", "bob", "carol"]);
    let mut lab = lab_with(&site().settings("[policy]\naudit-retention-days = 2"), &[&bob, &carol]);
    lab.accepted(alice.alert("fire"));
    let sent = lab.take();
    lab.advance(1);
    lab.answer(&sent.only(&bob), 200);
    lab.answer(&sent.only(&carol), 404);
    lab.advance(1);
    lab.accepted(bob.cancel_for("fire", "alice"));
    let sent = lab.take();
    lab.advance(1);
    lab.answer(&sent.only(&carol), 200);
    let all = [
        "0 raised sip:alice@mc.example",
        "1 told sip:bob@mc.example",
        "2 cancelled sip:bob@mc.example",
        "3 told-cancelled sip:carol@mc.example",
    ];
    assert_eq!(trail(&mut lab, 0, u64::MAX), all);
    assert_eq!(trail(&mut lab, Clock::START + 1, Clock::START + 3000), all[1..3]);
    lab.advance(2 * 86_400 - 1);
    assert_eq!(trail(&mut lab, 0, u64::MAX), all[3..]);
}
