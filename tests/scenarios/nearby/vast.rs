//! An audience that is too large for one event.

use std::collections::BTreeMap;

use super::*;

const CROWD: usize = 5200;

/// Runs the timers that are due, and gives each user's last word.
fn last_words(lab: &mut Lab) -> BTreeMap<String, bool> {
    lab.advance(0);
    told(lab).iter().filter_map(|word| word.split_once(' ')).map(|(name, said)| (name.into(), said == "true")).collect()
}

#[test]
fn each_device_in_a_crowd_is_told_of_the_start_of_a_change_and_of_the_end() {
    let crowd: Vec<_> = (0..CROWD).map(|number| Device::named(Mcptt, &format!("u{number}"))).collect();
    let binding = |it: &Device| format!("[[binding]]\nuser = \"{}\"\nidentity = \"{}\"\n", it.user, it.identity);
    let site = tracking("").settings(&crowd.iter().map(binding).collect::<String>());
    let placed: Vec<_> = crowd.iter().zip([100.0, 900.0].into_iter().cycle()).collect();
    let alice = Device::named(Mcptt, "alice");
    let mut lab = lab_at(&site, &placed);
    let every = |step, first, said| (first..CROWD).step_by(step).map(move |it| (format!("u{it}"), said)).collect();

    let group = raise(&mut lab, &alice, "near:1000");
    let first = told(&mut lab).len();
    assert!((1..CROWD).contains(&first), "{first}");
    // The rest is owed through a restart, and is not put off by a move.
    lab.restart();
    lab.accepted(alice.report(north(10.0)));
    assert_eq!(first + last_words(&mut lab).len(), CROWD);

    lab.accepted(alice.modify(&group, "near:500"));
    assert!(last_words(&mut lab) == every(2, 1, false));

    lab.accepted(alice.call_off(&group));
    lab.restart();
    lab.advance(40);
    let mut heard = last_words(&mut lab);
    heard.remove("alice");
    assert!(heard == every(2, 0, false));
    lab.advance(60);
    assert!(kinds(&lab).iter().all(|kind| !["recipients", "standing", "ended", "watch"].contains(&kind.as_str())));
}

#[test]
fn nor_is_a_large_group_that_the_criteria_name_cut_short() {
    let radios: Vec<_> = (0..CROWD).map(|number| format!("{number}@lmr.example")).collect();
    let site = tracking("").settings("[iwf]\ndomain = \"lmr.example\"");
    let mut lab = Lab::of(&site.group("all", &Vec::from_iter(radios.iter().map(String::as_str))));
    raise(&mut lab, &Device::named(Mcptt, "alice"), "member:all");
    lab.advance(0);
    let events = lab.host.radio_events(10_000).unwrap();
    assert!(events.len() == radios.len() && events.iter().all(|it| it.kind == mcx_host::wit::RadioEventKind::Alert));
}
