//! The late alert: TS 24.282 16.2.3.3.

use crate::prelude::*;

/// The alerts of Alice and Bob stand in `fire`, Carol's was cancelled, and Alice has one in `medics`.
fn standing(service: Service) -> Lab {
    let mut lab = Lab::of(&site());
    let [alice, bob, carol] = devices(service, ["alice", "bob", "carol"]);
    for request in
        [alice.alert("fire"), bob.alert("fire"), carol.alert("fire"), carol.cancel("fire"), alice.alert("medics")]
    {
        lab.accepted(request);
        lab.deliver();
    }
    lab.restart();
    lab
}

fn originators(lab: &mut Lab, device: &Device) -> Vec<String> {
    let sent = lab.deliver();
    assert_eq!(sent.to(&device.identity).len(), sent.len());
    sent.iter().map(|sent| sent.text("calling-user-id").unwrap()).collect()
}

#[test]
fn a_newcomer_hears_each_standing_alert_once_as_it_was_raised() {
    for service in Service::ALL {
        let mut lab = standing(service);
        let dave = Device::named(service, "dave");
        lab.accepted(dave.affiliate(&["fire"]));
        let sent = lab.deliver();
        assert_eq!(
            sent.iter().map(|sent| sent.text("calling-user-id").unwrap()).collect::<Vec<_>>(),
            [id("alice"), id("bob")]
        );
        for told in sent.iter() {
            assert_eq!(
                ["request-uri", "calling-group-id", "alert-ind", "mc-org"].map(|it| told.text(it).unwrap()),
                [&dave.user, &id("fire"), "true", "City Fire"]
            );
            assert_eq!(told.part("location"), Some(location(service).1));
        }
        lab.accepted(dave.affiliate(&["fire"]));
        lab.advance(600);
        assert!(lab.take().is_empty());
    }
}

#[test]
fn whoever_affiliates_by_alerting_hears_the_others() {
    let mut lab = standing(Mcptt);
    let dave = Device::named(Mcptt, "dave");
    lab.accepted(dave.alert("fire"));
    let heard = lab.deliver().to(&dave.identity);
    assert_eq!(
        heard.iter().filter_map(|sent| sent.text("calling-user-id")).collect::<Vec<_>>(),
        [id("alice"), id("bob")]
    );
}

#[test]
fn a_member_back_in_coverage_hears_the_others_alerts() {
    let mut lab = standing(Mcdata);
    let [bob, eve] = devices(Mcdata, ["bob", "eve"]);
    for name in [&bob.user, &bob.identity] {
        report(&mut lab, name, Change::InCoverage).unwrap();
        assert_eq!(originators(&mut lab, &bob), [id("alice")]);
    }
    report(&mut lab, "eve", Change::InCoverage).unwrap();
    assert!(originators(&mut lab, &eve).is_empty());
    assert!(report(&mut lab, "stranger", Change::InCoverage).unwrap_err().contains("sip:stranger@mc.example"));
}

#[test]
fn a_host_may_report_an_affiliation_made_elsewhere() {
    let mut lab = standing(Mcptt);
    let dave = Device::named(Mcptt, "dave");
    report(&mut lab, "dave", Change::Affiliated(id("medics"))).unwrap();
    assert_eq!(originators(&mut lab, &dave), [id("alice")]);
    report(&mut lab, "dave", Change::Deaffiliated(id("medics"))).unwrap();
    assert_eq!(affiliated(&mut lab, "medics"), ["alice"]);
    assert!(report(&mut lab, "eve", Change::Affiliated(id("fire"))).unwrap_err().contains("not a member"));
}
