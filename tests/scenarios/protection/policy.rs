//! The service configuration's switches (TS 24.484 8.4), and `policy.protection`.

use super::*;

fn switches(confidentiality: bool, integrity: bool) -> String {
    format!(
        "<signalling-protection><confidentiality-protection>{confidentiality}</confidentiality-protection>\
         <integrity-protection>{integrity}</integrity-protection></signalling-protection>"
    )
}

#[test]
fn the_switches_say_what_is_sent_and_a_receiver_goes_by_what_it_finds() {
    for (confidentiality, integrity) in [(true, false), (false, true), (false, false)] {
        let mut lab = Lab::of(&configured(keyed(), &switches(confidentiality, integrity)));
        for service in Service::ALL {
            let [alice, bob] = join(&mut lab, service, ["alice", "bob"]);
            lab.accepted(alice.seal(alice.alert("fire")));
            let told = bob.switched(confidentiality, integrity).read(&lab.deliver().only(&bob));
            assert_eq!((told.text("request-uri"), told.part("location")), (Some(id("bob")), Some(location(service).1)));
            assert_eq!(lab.request(alice.cancel("fire")).code(), if integrity { 403 } else { 200 });
            lab.deliver();
        }
    }
}

#[test]
fn each_service_has_its_own_switches() {
    let site = configured(keyed(), &switches(false, false));
    site.edit(
        "documents/service.xml",
        "<service-configuration-info>",
        "<service-configuration-info xmlns='urn:3gpp:ns:mcdataServiceConfig:1.0'>",
    );
    let mut lab = Lab::of(&site);
    for service in Service::ALL {
        let [alice] = join(&mut lab, service, ["alice"]);
        lab.accepted(alice.seal(alice.alert("fire")));
        assert_eq!(lab.deliver().only(&alice).part("-signed+xml").is_none(), service == Mcdata);
    }
}

#[test]
fn a_site_without_keys_takes_what_it_always_did() {
    let mut lab = Lab::of(&tokens::trusting(site()));
    let (alice, bob) = (Handset::new(&Device::named(Mcptt, "alice"), lab.now()), Device::named(Mcptt, "bob"));
    lab.accepted(bob.affiliate(&["fire"]));
    let signing = alice.switched(false, true);
    lab.accepted(signing.seal_with_upload(authorisation(&alice)));
    lab.accepted(signing.seal(alice.alert("fire")));
    assert_eq!(lab.deliver().only(&bob).part("location"), Some(location(Mcptt).1));
    refuses(&mut lab, alice.seal(alice.alert("fire")), DECRYPTION);
    refuses(&mut lab, alice.upload(), DECRYPTION);
}

#[test]
fn where_it_is_required_nothing_clear_is_taken() {
    for service in Service::ALL {
        let mut lab = Lab::of(&keyed().settings(REQUIRED));
        let ([alice], bob) = (join(&mut lab, service, ["alice"]), Device::named(service, "bob"));
        let from_partner = [
            remote(service, PAT).alert("fire"),
            crate::terminating::from_owner(service, "bob", &[("alert-ind", "true")]),
        ];
        let clear = [
            bob.alert("fire"),
            bob.affiliate(&["fire"]),
            bob.subscribe("bob"),
            bob.call("alice", &[]),
            authorisation(&bob),
        ];
        for request in clear.into_iter().chain(from_partner).chain([tokens::register(&bob)]) {
            refuses(&mut lab, request, INTEGRITY);
        }
        refuses(&mut lab, alice.switched(false, true).seal(alice.alert("fire")), DECRYPTION);
        assert!(lab.refused(alice.seal(alice.alert(POLICE)), 403).warning().contains("no SPK"));
        lab.accepted(alice.seal(alice.alert("fire")));
    }
}

#[test]
fn where_it_is_required_a_member_without_a_key_waits_and_is_told_once_it_has_one() {
    for service in Service::ALL {
        let (site, [bob, carol]) = (keyed(), devices(service, ["bob", "carol"]));
        let mut lab = lab_with(&site, &[&bob, &carol]);
        lab.accepted(remote(service, PAT).affiliate_at_owner("fire", &["one"]));
        lab.accepted(carol.subscribe("carol"));
        lab.deliver();
        let _site = site.settings(REQUIRED);
        reload(&mut lab);
        let [alice] = join(&mut lab, service, ["alice"]);
        lab.accepted(alice.seal(alice.alert("fire")));
        lab.accepted(alice.seal(alice.call_group("fire", &[("emergency-ind", "true"), ("alert-ind", "true")])));
        report(&mut lab, "carol", Change::Affiliated(id("medics"))).unwrap();
        let mut sent = lab.deliver().0;
        assert_eq!(waiting(&mut lab), ["bob", "carol", PAT].map(|name| (id(name), "no key".into())));
        lab.advance(100);
        sent.extend(lab.deliver().0);
        assert!(sent.iter().all(|it| it.body.is_empty() || it.uri() == Some(&alice.identity)));

        let bob = sign_in(&mut lab, &bob);
        let told = lab.deliver().to(&bob.identity);
        assert!(told.iter().any(|it| !it.body.is_empty() && bob.read(it).flag("alert-ind") == Some(true)));
        assert_eq!(waiting(&mut lab).len(), 2);
    }
}

#[test]
fn radios_need_no_key() {
    let radio = "7001@lmr.example";
    let site = keyed().settings(REQUIRED).settings("[iwf]\ndomain = \"lmr.example\"");
    let mut lab = Lab::of(&site.profiles(radio, |_| {}).group("fire", &["alice", radio]));
    let [alice] = join(&mut lab, Mcptt, ["alice"]);
    let action = mcx_host::wit::RadioAction::Alert(None);
    let request = mcx_host::wit::RadioRequest { service: "mcptt".into(), user: id(radio), group: id("fire"), action };
    let actions = lab.host.radio(&request).unwrap().unwrap();
    lab.carry_out(actions);
    assert_eq!(alice.read(&lab.deliver().only(&alice)).text("calling-user-id"), Some(id(radio)));
    lab.accepted(alice.seal(alice.alert("fire")));
    assert!(lab.host.radio_events(10).unwrap().iter().any(|event| event.originator == Some(id("alice"))));
}

#[test]
fn a_damaged_binding_takes_its_key_along_and_only_required_protection_keeps_the_alert_from_going_in_clear() {
    for (service, is_required) in Service::ALL.into_iter().flat_map(|service| [(service, false), (service, true)]) {
        let mut lab = Lab::of(&if is_required { keyed().settings(REQUIRED) } else { keyed() });
        let [alice, bob] = join(&mut lab, service, ["alice", "bob"]);
        assert_eq!(lab.damage(&format!("bindings {service} {}", bob.user)), 1);
        lab.accepted(alice.seal(alice.alert("fire")));
        // Bob's `[[binding]]` remains, and has no key.
        let told = lab.deliver().to(&bob.identity);
        if is_required {
            assert!(told.is_empty());
            assert_eq!(waiting(&mut lab), [(id("bob"), "no key".into())]);
        } else {
            assert_eq!(told.single().flag("alert-ind"), Some(true));
        }
        refuses(&mut lab, bob.seal(bob.alert("fire")), DECRYPTION);

        let bob = sign_in(&mut lab, &bob);
        lab.deliver();
        lab.accepted(alice.seal(alice.cancel("fire")));
        assert_eq!(bob.read(&lab.deliver().only(&bob)).flag("alert-ind"), Some(false));
    }
}
