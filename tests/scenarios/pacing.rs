//! A member who is behind on many alerts is answered first, and then hears them all (TS 24.282 16.2.3.3).

use mcx_host::wit::RadioAction;

use crate::iwf::{RADIO, drain, interworking, radio};
use crate::prelude::*;

const ORIGINATORS: [&str; 9] = ["o1", "o2", "o3", "o4", "o5", "o6", "o7", "o8", "o9"];

/// Each originator's alert stands in `fire`. These are affiliated, and have answered with this status.
fn incident(service: Service, affiliated: &[&Device], status: u16) -> Lab {
    let members = [&ORIGINATORS[..], &["bob", "dave", RADIO, PAT]].concat();
    let site = ORIGINATORS.into_iter().fold(with_tablet(interworking(), "bob"), Site::user);
    let mut lab = lab_with(&site.group("fire", &members), affiliated);
    for originator in devices(service, ORIGINATORS).iter() {
        lab.accepted(originator.alert("fire"));
    }
    lab.advance(0);
    for sent in lab.take().iter() {
        let is_theirs = affiliated.iter().any(|device| sent.uri() == Some(&device.identity));
        lab.answer(sent, if is_theirs { status } else { 200 });
    }
    lab
}

/// Whose alerts a device hears of before any time passes, and what it hears.
fn news(lab: &mut Lab, device: &Device) -> Vec<(String, bool)> {
    lab.advance(0);
    let view = |sent: &Sent| (sent.text("calling-user-id").unwrap(), sent.flag("alert-ind").unwrap());
    let mut news: Vec<_> = lab.deliver().to(&device.identity).iter().map(view).collect();
    news.sort();
    news
}

fn all(originators: &[&str], stands: bool) -> Vec<(String, bool)> {
    originators.iter().map(|name| (id(name), stands)).collect()
}

#[test]
fn a_newcomer_is_answered_first_and_hears_each_alert_once_even_after_a_crash() {
    for service in Service::ALL {
        let mut lab = incident(service, &[], 200);
        let dave = Device::named(service, "dave");
        lab.accepted(dave.affiliate(&["fire"]));
        assert!(lab.take().is_empty());
        lab.restart();
        assert_eq!(news(&mut lab, &dave), all(&ORIGINATORS, true));
        lab.advance(600);
        assert!(lab.take().is_empty() && !lab.state().iter().any(|(key, _)| key.starts_with("arrears")));
    }
}

#[test]
fn a_second_device_hears_them_all_and_the_first_nothing_again() {
    let bob = Device::named(Mcptt, "bob");
    let mut lab = incident(Mcptt, &[&bob], 200);
    let tablet = tablet_of(&bob);
    lab.accepted(tablet.affiliate(&["fire"]));
    assert!(lab.take().is_empty());
    lab.advance(0);
    let sent = lab.deliver();
    assert_eq!([&tablet, &bob].map(|device| heard(&sent, device, "alert-ind")), [vec![true; 9], vec![]]);
}

#[test]
fn a_land_mobile_radio_that_joins_has_them_all_queued() {
    let mut lab = incident(Mcdata, &[], 200);
    radio(&mut lab, "fire", RadioAction::Affiliate).unwrap();
    lab.advance(0);
    let mut originators: Vec<_> = drain(&mut lab).into_iter().filter_map(|event| event.originator).collect();
    originators.sort();
    assert_eq!(originators, ORIGINATORS.map(id));
}

#[test]
fn a_partners_user_who_joins_hears_them_all_through_the_partner() {
    let mut lab = incident(Mcdata, &[], 200);
    let pat = remote(Mcdata, PAT);
    lab.accepted(pat.affiliate_at_owner("fire", &[&pat.client]));
    assert!(lab.take().is_empty());
    let partner = Device { identity: id("mcdata-pf@partner.example"), ..pat };
    assert_eq!(news(&mut lab, &partner), all(&ORIGINATORS, true));
}

#[test]
fn an_alert_that_ends_before_its_turn_is_not_told() {
    let (mut lab, [first, dave]) = (incident(Mcptt, &[], 200), devices(Mcptt, ["o1", "dave"]));
    lab.accepted(dave.affiliate(&["fire"]));
    lab.accepted(first.cancel("fire"));
    assert_eq!(news(&mut lab, &dave), [all(&["o1"], false), all(&ORIGINATORS[1..], true)].concat());
}

#[test]
fn whoever_leaves_is_not_sent_the_alerts_again() {
    let bob = Device::named(Mcdata, "bob");
    let mut lab = incident(Mcdata, &[&bob], 480);
    lab.accepted(bob.affiliate(&[]));
    lab.advance(600);
    assert!(lab.take().is_empty());
}

#[test]
fn whoever_leaves_and_joins_again_at_once_hears_them_again() {
    let bob = Device::named(Mcptt, "bob");
    let mut lab = incident(Mcptt, &[&bob], 200);
    lab.accepted(bob.affiliate(&[]));
    lab.accepted(bob.affiliate(&["fire"]));
    assert_eq!(news(&mut lab, &bob), all(&ORIGINATORS, true));
}

#[test]
fn a_member_back_in_coverage_hears_what_stands_and_the_ends_that_it_missed() {
    for ended in [0, 3, 6, 9] {
        let bob = Device::named(Mcptt, "bob");
        let mut lab = incident(Mcptt, &[&bob], 480);
        for name in ORIGINATORS[..ended].iter() {
            lab.accepted(Device::named(Mcptt, name).cancel("fire"));
        }
        fail_all(&mut lab, 480);
        report(&mut lab, "bob", Change::InCoverage).unwrap();
        assert_eq!(
            news(&mut lab, &bob),
            [all(&ORIGINATORS[..ended], false), all(&ORIGINATORS[ended..], true)].concat()
        );
    }
}

#[test]
fn a_groups_emergency_does_not_wait_for_the_alerts() {
    let (mut lab, [bob, dave]) = (incident(Mcptt, &[], 200), devices(Mcptt, ["bob", "dave"]));
    lab.accepted(bob.call_group("fire", &[("emergency-ind", "true"), ("alert-ind", "true")]));
    lab.take();
    lab.accepted(dave.affiliate(&["fire"]));
    let first = lab.take().only(&dave);
    assert_eq!(["emergency-ind", "alert-ind"].map(|name| first.flag(name)), [Some(true); 2]);
}
