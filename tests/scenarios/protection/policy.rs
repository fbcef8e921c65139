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
    let alice = Handset::new(&Device::named(Mcptt, "alice"), lab.now());
    let bob = Device::named(Mcptt, "bob");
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
        let [alice] = join(&mut lab, service, ["alice"]);
        let bob = Device::named(service, "bob");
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
        let site = keyed();
        let [bob, carol] = devices(service, ["bob", "carol"]);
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
fn a_client_whose_key_is_damaged_is_sent_nothing_in_clear_and_is_told_once_it_uploads_again() {
    for (service, is_required) in Service::ALL.into_iter().flat_map(|service| [(service, false), (service, true)]) {
        let site = with_tablet(keyed(), "bob");
        let mut lab = Lab::of(&if is_required { site.settings(REQUIRED) } else { site });
        let [alice, bob] = join(&mut lab, service, ["alice", "bob"]);
        assert_eq!(lab.damage(&format!("bindings {service} {}", bob.user)), 1);
        // These write the damaged record anew.
        lab.accepted(tokens::third_party(&bob, &[]));
        sign_in(&mut lab, &tablet_of(&bob));

        lab.accepted(alice.seal(alice.alert("fire")));
        lab.accepted(alice.seal(alice.call_group("fire", &[("emergency-ind", "true"), ("alert-ind", "true")])));
        lab.advance(10);
        assert!(lab.deliver().to(&bob.identity).is_empty());
        assert_eq!(waiting(&mut lab), [(id("bob"), "no key".into())]);
        refuses(&mut lab, bob.seal(bob.alert("fire")), DECRYPTION);
        refuses(&mut lab, bob.affiliate(&[]), INTEGRITY);

        let bob = sign_in(&mut lab, &bob);
        let told = lab.deliver().to(&bob.identity);
        assert!(told.iter().any(|it| bob.read(it).flag("alert-ind") == Some(true)));
    }
}

#[test]
fn a_client_that_had_no_key_is_still_served_when_its_binding_is_damaged() {
    for service in Service::ALL {
        let mut lab = Lab::of(&keyed());
        let [alice, bob] = devices(service, ["alice", "bob"]);
        lab.accepted(authorisation(&bob));
        lab.accepted(bob.affiliate(&["fire"]));
        assert_eq!(lab.damage(&format!("bindings {service} {}", bob.user)), 1);
        lab.accepted(alice.alert("fire"));
        assert_eq!(lab.deliver().only(&bob).flag("alert-ind"), Some(true));
        lab.accepted(bob.alert("fire"));
    }
}

#[test]
fn a_disabled_user_hears_the_end_under_their_key_and_starts_afresh_once_enabled() {
    for (service, policy) in Service::ALL.into_iter().flat_map(|service| [(service, ""), (service, REQUIRED)]) {
        let site = keyed().settings(policy);
        let mut lab = Lab::of(&site);
        let [alice, bob] = join(&mut lab, service, ["alice", "bob"]);
        lab.accepted(alice.seal(alice.alert("fire")));
        lab.deliver();
        crate::removal::disable_bob(&site);
        reload(&mut lab);
        lab.refused(bob.seal(bob.alert("fire")), 403);
        lab.accepted(alice.seal(alice.cancel("fire")));
        assert_eq!(bob.read(&lab.deliver().only(&bob)).flag("alert-ind"), Some(false));

        let _site = site.profiles("bob", |_| {});
        reload(&mut lab);
        assert!(lab.state().iter().all(|(key, _)| !key.starts_with("parting-keys")));
    }
}

#[test]
fn no_register_turns_off_the_protection_of_a_client_at_a_configured_binding() {
    for (service, seconds) in Service::ALL.into_iter().flat_map(|service| [(service, "0"), (service, "1")]) {
        let mut lab = Lab::of(&keyed());
        let [alice, bob] = join(&mut lab, service, ["alice", "bob"]);
        lab.accepted(tokens::third_party(&bob, &[]).with("Expires", seconds));
        lab.advance(2);
        refuses(&mut lab, bob.affiliate(&[]), INTEGRITY);
        lab.accepted(alice.seal(alice.alert("fire")));
        assert_eq!(bob.read(&lab.deliver().only(&bob)).flag("alert-ind"), Some(true));
    }
}
