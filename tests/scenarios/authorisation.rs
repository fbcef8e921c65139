//! Service authorisation: TS 24.282 and TS 24.379, 7.3.

use jsonwebtoken::{Algorithm, EncodingKey, Header, encode};

use crate::prelude::*;
use crate::tokens::{self, claims, credentials, nested, register, sign, third_party};

/// Frank has profiles, and no static binding.
pub(crate) fn field() -> Site {
    tokens::trusting(site().profiles("frank", |_| {}).group("fire", &["alice", "frank"]))
}

pub(crate) fn settings(device: &Device, token: &str, more: &str) -> Message {
    let xml = format!(
        "<poc-settings xmlns=\"urn:oma:params:xml:ns:poc:poc-settings\"><entity id=\"1\">{more}</entity></poc-settings>"
    );
    device
        .publish(&[credentials(device, token), ("application/poc-settings+xml".into(), xml)])
        .with("Event", "poc-settings")
}

#[test]
fn a_register_or_a_publish_with_a_token_binds_the_identity() {
    for service in Service::ALL {
        let frank = Device::named(service, "frank");
        let token = sign(&claims(&frank));
        let its_200 = ("message/sip".to_owned(), "SIP/2.0 200 OK\r\nCSeq: 1 REGISTER\r\n\r\n".to_owned());
        for request in
            [register(&frank), third_party(&frank, &[nested(&frank, &token), its_200]), settings(&frank, &token, "")]
        {
            let mut lab = Lab::of(&field());
            lab.refused(frank.alert("fire"), 404);
            lab.accepted(request);
            lab.restart();
            lab.accepted(frank.alert("fire"));
            assert_eq!(lab.deliver().only(&frank).text("request-uri"), Some(id("frank")));
            // The binding is for one service.
            lab.refused(Device::named(if service == Mcptt { Mcdata } else { Mcptt }, "frank").alert("fire"), 404);
        }
    }
}

#[test]
fn a_bad_token_binds_nothing_and_gets_403_with_warning_101() {
    let site = field();
    let frank = Device::named(Mcptt, "frank");
    let mut lab = Lab::of(&site);
    let with = |name: &str, value: serde_json::Value| {
        let mut claims = claims(&frank);
        claims[name] = value;
        claims.as_object_mut().unwrap().retain(|_, value| !value.is_null());
        sign(&claims)
    };
    let now = lab.now() / 1000;
    let good = sign(&claims(&frank));
    for token in [
        with("iss", "other".into()),
        with("iss", ().into()),
        with("aud", "other".into()),
        with("aud", ().into()),
        with("exp", (now - 1).into()),
        with("exp", ().into()),
        with("nbf", (now + 3600).into()),
        with("mcptt_id", id("stranger").into()),
        with("mcptt_id", id(PAT).into()),
        sign(&claims(&Device::named(Mcdata, "frank"))),
        encode(&Header::new(Algorithm::ES256), &claims(&frank), &tokens::new_key()).unwrap(),
        encode(
            &Header::new(Algorithm::HS256),
            &claims(&frank),
            &EncodingKey::from_secret(site.read("keys.json").as_bytes()).unwrap(),
        )
        .unwrap(),
        // The header says {"alg":"none"}.
        format!("eyJhbGciOiJub25lIn0.{}.", good.split('.').nth(1).unwrap()),
        "junk".into(),
    ] {
        for request in [settings(&frank, &token, ""), third_party(&frank, &[nested(&frank, &token)])] {
            assert_eq!(lab.refused(request, 403).warning(), "101 service authorisation failed");
        }
    }
    Lab::of(&crate::prelude::site().profiles("frank", |_| {})).refused(register(&frank), 403);
}

#[test]
fn a_binding_is_refreshed_without_a_token_and_ends_by_expiry_or_deregistration() {
    let mut lab = Lab::of(&field());
    let frank = Device::named(Mcdata, "frank");
    lab.accepted(register(&frank));
    lab.advance(500);
    lab.accepted(third_party(&frank, &[]));
    lab.advance(599);
    lab.accepted(frank.affiliate(&["fire"]));
    lab.advance(1);
    lab.refused(frank.affiliate(&["fire"]), 404);
    lab.accepted(third_party(&frank, &[]));
    lab.refused(frank.affiliate(&["fire"]), 404);
    lab.accepted(register(&frank));
    lab.accepted(third_party(&frank, &[]).with("Expires", "0"));
    lab.refused(frank.affiliate(&["fire"]), 404);
}

#[test]
fn a_client_that_registers_again_is_back_in_coverage() {
    let mut lab = Lab::of(&field());
    let [alice, frank] = devices(Mcptt, ["alice", "frank"]);
    lab.accepted(register(&frank));
    lab.accepted(frank.affiliate(&["fire"]));
    lab.advance(601);
    lab.accepted(alice.alert("fire"));
    assert_eq!(lab.deliver().names(), ["alice"]);
    assert_eq!(lab.host.alerts().unwrap()[0].recipients[0].waiting.as_deref(), Some("no binding"));
    for request in [register(&frank), third_party(&frank, &[])] {
        lab.accepted(request);
        assert_eq!(lab.deliver().only(&frank).flag("alert-ind"), Some(true));
    }
}

#[test]
fn a_second_client_adds_a_binding_and_gets_multiple_devices_ind() {
    let mut lab = Lab::of(&field());
    let [alice, frank] = devices(Mcptt, ["alice", "frank"]);
    let tablet = Device { identity: id("tablet@ims.mc.example"), client: "urn:client:tablet".into(), ..frank.clone() };
    assert_eq!(lab.accepted(register(&frank)).flag("multiple-devices-ind"), None);
    assert_eq!(lab.accepted(settings(&tablet, &sign(&claims(&tablet)), "")).flag("multiple-devices-ind"), Some(true));
    lab.accepted(frank.affiliate(&["fire"]));
    lab.accepted(tablet.affiliate(&["fire"]));
    lab.accepted(alice.alert("fire"));
    assert_eq!(lab.deliver().names(), ["alice", "frank", "tablet"]);
    // 7.3.5.
    lab.accepted(tablet.publish(&[]).with("Event", "poc-settings").with("Expires", "0"));
    lab.refused(tablet.alert("fire"), 404);
    lab.accepted(alice.alert("fire"));
    assert_eq!(lab.deliver().names(), ["alice", "frank"]);
}

#[test]
fn the_chosen_profile_counts_and_its_implicit_affiliations_take_effect() {
    let site = field().profiles("frank", |profile| (profile.index, profile.implicit_groups) = (2, vec![uri("fire")]));
    let mut lab = Lab::of(&site);
    let frank = Device::named(Mcdata, "frank");
    lab.accepted(register(&frank));
    assert!(affiliated(&mut lab, "fire").is_empty());
    let choice =
        "<selected-user-profile-index><user-profile-index>2</user-profile-index></selected-user-profile-index>";
    lab.accepted(settings(&frank, &sign(&claims(&frank)), choice));
    assert_eq!(status_of(&mut lab, &frank), ["sip:fire@mc.example affiliated"]);
}

#[test]
fn a_subscriber_cannot_register_or_deregister_another() {
    let mut lab = Lab::of(&field());
    let frank = Device::named(Mcptt, "frank");
    lab.accepted(register(&frank));
    lab.refused(
        third_party(&frank, &[]).with("Expires", "0").with("P-Asserted-Identity", "<sip:eve@ims.mc.example>"),
        403,
    );
    lab.origin = Origin::Untrusted;
    lab.refused(register(&frank), 403);
}

#[test]
fn with_check_scope_a_token_needs_its_services_scope_and_no_audience() {
    let scopes = ["3gpp:mc:ptt_service", "3gpp:mc:data_service", "3gpp:mc:video_service"];
    for (service, own) in Service::ALL.into_iter().zip(scopes) {
        let site = field();
        let frank = Device::named(service, "frank");
        let token = |scope: serde_json::Value| {
            let mut claims = claims(&frank);
            claims.as_object_mut().unwrap().remove("aud");
            claims["scope"] = scope;
            sign(&claims)
        };
        site.edit("mcx.toml", "audience", "check-scope = true\naudience");
        Lab::of(&site).refused(settings(&frank, &token(own.into()), ""), 403);
        site.edit("mcx.toml", "audience = \"mcx\"", "");
        let mut lab = Lab::of(&site);
        let others = scopes.join(" ").replace(own, "openid");
        for wrong in [().into(), others.into(), format!("{own}s").into()].map(token) {
            lab.refused(settings(&frank, &wrong, ""), 403);
            lab.refused(third_party(&frank, &[nested(&frank, &wrong)]), 403);
        }
        lab.accepted(settings(&frank, &token(format!("openid {own}").into()), ""));
        lab.accepted(settings(&frank, &token(["openid", own].into()), ""));
    }
}

#[test]
fn an_empty_client_id_names_no_client() {
    for service in Service::ALL {
        let [alice, bob] = devices(service, ["alice", "bob"]);
        let mut lab = lab_with(&site(), &[&alice, &bob]);
        let unnamed = Device { client: String::new(), ..alice.clone() };
        lab.accepted(unnamed.call_group("fire", &[("emergency-ind", "true"), ("alert-ind", "false")]));
        lab.accepted(unnamed.alert("fire"));
        assert_eq!(lab.deliver().of("MESSAGE").only(&alice).text("client-id"), None);
        lab.accepted(unnamed.affiliate(&["medics"]));
        assert_eq!(status_of(&mut lab, &alice), ["sip:medics@mc.example affiliated"]);

        let frank = Device { client: String::new(), ..Device::named(service, "frank") };
        let tablet = Device { identity: id("tablet@ims.mc.example"), ..frank.clone() };
        let mut lab = Lab::of(&field());
        for device in [&frank, &tablet] {
            lab.accepted(register(device));
            lab.accepted(device.affiliate(&["fire"]));
        }
        lab.accepted(alice.alert("fire"));
        assert_eq!(lab.deliver().names(), ["alice", "frank", "tablet"]);
    }
}
