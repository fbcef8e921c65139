//! The lists of an ad hoc alert's participants.

use super::*;

/// Each list's addressee, its participants, and those who have yet to acknowledge.
fn lists(sent: &Traffic) -> Vec<[String; 3]> {
    let name = |uri: &str| uri.split([':', '@']).nth(1).unwrap().to_owned();
    let read = |it: &Sent, list| {
        let entries = it.elements(list).pop()?;
        Some(entries.all(&["entry", "uri-entry"]).iter().map(|entry| name(&entry.text)).collect::<Vec<_>>().join(" "))
    };
    let view = |it: &Sent| {
        Some([
            name(it.uri()?),
            read(it, "adhoc-alert-participant-list")?,
            read(it, "adhoc-alert-participant-not-ack-list")?,
        ])
    };
    let mut all: Vec<_> = sent.iter().filter_map(view).collect();
    all.sort();
    all
}

#[test]
fn they_go_to_those_who_may_have_them_with_each_change_and_at_most_once_a_second() {
    for service in Service::ALL {
        let site =
            ["alice", "bob", "eve"].into_iter().fold(tracking(""), |site, it| allow(site, it, AdHocPermission::ALL));
        let [alice, bob, carol, dave] = devices(service, ["alice", "bob", "carol", "dave"]);
        let mut lab = lab_at(&site, &[(&bob, 0.0), (&carol, 0.0)]);
        let group = raise(&mut lab, &alice, "near:500");
        let sent = lab.take();
        for device in [&alice, &bob] {
            lab.answer(&sent.only(device), 200);
        }
        lab.advance(1);
        let first = lab.deliver();
        assert_eq!(lists(&first), [["alice", "bob carol", "carol"], ["bob", "bob carol", "carol"]]);
        assert!(
            first
                .iter()
                .all(|it| it.text("calling-group-id").as_ref() == Some(&group) && it.flag("adhoc-alert-ind").is_none())
        );

        lab.answer(&sent.only(&carol), 200);
        for request in [bob.report(north(900.0)), dave.report(SCENE)] {
            lab.accepted(request);
        }
        assert!(lists(&lab.deliver()).is_empty());
        lab.advance(1);
        assert_eq!(lists(&lab.deliver()), [["alice", "carol dave", ""]]);
        lab.accepted(alice.report(north(5.0)));
        lab.advance(500);
        assert!(lab.take().is_empty());

        lab.accepted(bob.report(SCENE));
        lab.accepted(alice.call_off(&group));
        lab.advance(2);
        assert!(
            lists(&lab.deliver()).is_empty() && !kinds(&lab).contains("lists") && !kinds(&lab).contains("briefings")
        );
    }
}
