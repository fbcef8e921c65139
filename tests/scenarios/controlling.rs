//! The controlling function: TS 29.582 X.2.1, and TS 24.282 16.2.3.1 with 6.3.7.2.1.

use crate::prelude::*;

#[test]
fn step_2_accept_contact_must_name_the_service() {
    let mut lab = Lab::of(&site());
    let icsi =
        |name: &str| format!("*;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.{name}\";require;explicit");
    for device in [remote(Mcdata, PAT), Device::named(Mcdata, "alice")] {
        lab.refused(device.alert("fire").without("Accept-Contact"), 403);
        for other in ["mcptt", "mcdata.other", "mcdatax"] {
            lab.refused(device.alert("fire").with("Accept-Contact", &icsi(other)), 403);
        }
        for own in ["mcdata", "mcdata.sds", "mcdata.fd"] {
            lab.accepted(device.alert("fire").with("Accept-Contact", &icsi(own)));
        }
    }
}

#[test]
fn step_4_a_an_unauthorised_alert_gets_403_with_alert_ind_false() {
    let dedicated = |group| move |profile: &mut Profile| profile.alert_group = Target::Only(uri(group));
    for service in Service::ALL {
        let forbidding_group = site();
        let action = service.names().group_alert_action;
        forbidding_group.edit("documents/fire.xml", &format!("{action}>true"), &format!("{action}>false"));
        let silent_group = site();
        silent_group.edit("documents/fire.xml", action, "allow-something-else");
        for site in [
            site().profiles("alice", forbid(Permission::RaiseAlert)),
            site().profiles("alice", dedicated("medics")),
            site().profiles("alice", |profile| profile.alert_group = Target::Nobody),
            site().profiles("alice", |profile| profile.enabled = false),
            forbidding_group,
            silent_group,
        ] {
            let response = Lab::of(&site).refused(Device::named(service, "alice").alert("fire"), 403);
            assert_eq!(response.flag("alert-ind"), Some(false));
        }
        Lab::of(&site().profiles("alice", dedicated("fire"))).accepted(Device::named(service, "alice").alert("fire"));
        // Quinn has no profile here.
        assert_eq!(Lab::of(&site()).refused(remote(service, QUINN).alert("fire"), 403).flag("alert-ind"), Some(false));
    }
}

#[test]
fn a_preconfigured_group_gets_403_with_warning_168() {
    let site = site();
    site.edit(
        "documents/fire.xml",
        "</list-service>",
        "<gi:preconfigured-group-use-only>true</gi:preconfigured-group-use-only></list-service>",
    );
    for service in Service::ALL {
        let response = Lab::of(&site).refused(Device::named(service, "alice").alert("fire"), 403);
        assert_eq!(response.warning(), "168 alert is not allowed on the preconfigured group");
    }
}

#[test]
fn step_4_b_i_a_non_member_gets_403_with_warning_120_and_a_member_is_affiliated() {
    let mut lab = Lab::of(&site());
    for service in Service::ALL {
        let response = lab.refused(Device::named(service, "eve").alert("fire"), 403);
        assert_eq!(response.warning(), "120 user is not affiliated to this group");
    }
    lab.accepted(remote(Mcdata, PAT).alert("fire"));
    assert_eq!(affiliated(&mut lab, "fire"), ["pat"]);
}

#[test]
fn an_unknown_group_gets_404_with_warning_163() {
    let response = Lab::of(&site()).refused(Device::named(Mcdata, "alice").alert("nowhere"), 404);
    assert_eq!(response.warning(), "163 the group identity indicated in the request does not exist");
}

#[test]
fn step_4_b_ii_each_other_affiliated_member_is_told_who_and_where() {
    for service in Service::ALL {
        let [alice, bob, carol, dave] = devices(service, ["alice", "bob", "carol", "dave"]);
        let mut lab = lab_with(&site(), &[&alice, &bob, &carol]);
        lab.accepted(dave.affiliate(&["medics"]));
        lab.accepted(Device::named(if service == Mcptt { Mcdata } else { Mcptt }, "dave").affiliate(&["fire"]));
        lab.accepted(alice.alert("fire"));
        let sent = lab.deliver();
        assert_eq!(sent.names(), ["alice", "bob", "carol"]);
        for member in [&bob, &carol] {
            let told = sent.only(member);
            let values = ["request-uri", "calling-user-id", "calling-group-id", "alert-ind", "mc-org"]
                .map(|it| told.text(it).unwrap());
            assert_eq!(values, [&member.user, &alice.user, "sip:fire@mc.example", "true", "City Fire"]);
            assert_eq!(told.part(&format!("{service}-location-info+xml")), Some(location(service).1));
            assert_eq!(told.header("P-Asserted-Identity").unwrap(), format!("<sip:{service}-cf@mc.example>"));
            assert_eq!(
                told.header("P-Asserted-Service").unwrap(),
                format!("urn:urn-7:3gpp-service.ims.icsi.{service}")
            );
            assert!(mcx_wire::headers::accepts(&told.headers, service));
            assert_eq!([told.text("alert-ind-rcvd"), told.text("client-id")], [None, None]);
        }
    }
}

#[test]
fn steps_4_b_iii_to_vi_cache_the_alert_and_send_a_receipt() {
    for service in Service::ALL {
        let mut lab = Lab::of(&site());
        let alice = Device::named(service, "alice");
        let response = lab.accepted(alice.alert("fire"));
        assert_eq!(response.header("P-Asserted-Identity").unwrap(), format!("<sip:{service}-cf@mc.example>"));
        let receipt = lab.deliver().only(&alice);
        let values =
            ["request-uri", "alert-ind", "alert-ind-rcvd", "client-id"].map(|name| receipt.text(name).unwrap());
        assert_eq!(values, [&alice.user, "true", "true", &alice.client]);
        lab.restart();
        let alerts = lab.host.alerts().unwrap();
        let position = alerts[0].position.unwrap();
        assert_eq!(
            (alerts.len(), &alerts[0].id.user, position.latitude, position.longitude),
            (1, &alice.user, 45.0, -90.0)
        );
    }
}

#[test]
fn an_alert_needs_no_location_and_a_repeat_brings_a_new_one() {
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut lab = lab_with(&site(), &[&bob]);
    lab.accepted(alice.message("fire", &[("alert-ind", "true")]));
    assert_eq!(lab.deliver().only(&bob).part("location"), None);
    lab.accepted(alice.alert("fire"));
    assert_eq!(lab.deliver().only(&bob).part("location"), Some(location(Mcptt).1));
    assert_eq!(lab.host.alerts().unwrap().len(), 1);
}

#[test]
fn a_partners_member_is_told_through_its_participating_function() {
    let mut lab = Lab::of(&site());
    let pat = remote(Mcdata, PAT);
    lab.accepted(pat.affiliate_at_owner("fire", &["one", "two"]));
    lab.accepted(Device::named(Mcdata, "alice").alert("fire"));
    assert_eq!(lab.deliver().to("sip:mcdata-pf@partner.example").single().text("request-uri"), Some(pat.user));
}

#[test]
fn each_affiliated_clients_identity_is_told_once() {
    let site = site().settings("[[binding]]\nuser = \"sip:bob@mc.example\"\nidentity = \"sip:tablet@ims.mc.example\"");
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let same_identity = Device { client: "urn:client:other".into(), ..bob.clone() };
    let tablet = Device { client: "urn:client:tablet".into(), identity: id("tablet@ims.mc.example"), ..bob.clone() };
    let mut lab = lab_with(&site, &[&bob, &same_identity]);
    lab.accepted(alice.alert("fire"));
    assert_eq!(lab.deliver().names(), ["alice", "bob"]);
    lab.accepted(tablet.affiliate(&["fire"]));
    assert_eq!(lab.deliver().names(), ["tablet"]);
    lab.accepted(alice.cancel("fire"));
    assert_eq!(lab.deliver().to(&tablet.identity).len(), 1);
}

#[test]
fn nobody_speaks_as_a_server_or_for_another_systems_user() {
    let mut lab = Lab::of(&site().partner("third.example"));
    let pat = remote(Mcptt, PAT);
    let as_identity = |identity: &str| Device { identity: id(identity), ..pat.clone() };
    for impostor in [
        remote(Mcptt, "alice"),
        as_identity("alice@ims.mc.example"),
        as_identity("mcptt-pf@mc.example"),
        as_identity("someone@unknown.example"),
        as_identity("mcptt-pf@third.example"),
        Device { user: id("alice"), ..pat.clone() },
    ] {
        lab.refused(impostor.alert("fire"), 403);
        lab.refused(impostor.affiliate_at_owner("fire", &["one"]), 403);
    }
    lab.refused(
        pat.alert("fire").with("P-Asserted-Identity", "<sip:pat@ims.partner.example>, <sip:eve@ims.mc.example>"),
        403,
    );
    lab.accepted(as_identity("mcptt-pf@partner.example").alert("fire"));
}

#[test]
fn an_alert_aimed_at_one_user_follows_the_second_half_of_6_3_7_2_1() {
    for service in Service::ALL {
        let [alice, bob, carol] = devices(service, ["alice", "bob", "carol"]);
        let mut lab = Lab::of(&site().profiles("alice", |profile| profile.alert_user = Target::Only(uri("bob"))));
        assert_eq!(lab.refused(alice.alert("carol"), 403).flag("alert-ind"), Some(false));
        lab.accepted(alice.alert("bob"));
        let sent = lab.deliver();
        assert_eq!(sent.names(), ["alice", "bob"]);
        assert_eq!(
            [sent.only(&bob).text("calling-user-id"), sent.only(&bob).text("calling-group-id")],
            [Some(id("alice")), None]
        );
        lab.accepted(alice.cancel("bob"));
        assert_eq!(lab.deliver().only(&bob).flag("alert-ind"), Some(false));
        // Bob's entry is LocallyDetermined.
        lab.accepted(bob.alert("carol"));
        assert_eq!(lab.deliver().only(&carol).flag("alert-ind"), Some(true));
        let no_entry = site().profiles("alice", |profile| profile.alert_user = Target::Nobody);
        Lab::of(&no_entry).refused(alice.alert("bob"), 403);
        Lab::of(&site().profiles("alice", forbid(Permission::RaiseAlert))).refused(alice.alert("bob"), 403);
    }
}
