//! The originating participating function: TS 24.282 16.2.2.1 and TS 24.379 12.1.2.1.

use crate::prelude::*;

#[test]
fn step_1_congestion_refuses_other_work_and_takes_an_alert() {
    let site = site();
    let [alice, bob] = devices(Mcdata, ["alice", "bob"]);
    let mut lab = lab_with(&site, &[&bob]);
    lab.congested = true;
    assert!(lab.refused(bob.affiliate(&["medics"]), 500).header("Retry-After").is_some());
    lab.accepted(alice.alert("fire"));
    assert_eq!(lab.deliver().names(), ["alice", "bob"]);
    // Only the repeat of a standing alert may wait.
    assert!(lab.refused(alice.alert("fire"), 500).header("Retry-After").is_some());
    lab.accepted(alice.alert("medics"));
    lab.accepted(alice.cancel("fire"));
}

#[test]
fn step_2_an_unknown_caller_gets_404_with_warning_141() {
    for service in Service::ALL {
        let mut lab = Lab::of(&site());
        let [alice, stranger] = devices(service, ["alice", "stranger"]);
        for alert in [stranger.alert("fire"), alice.alert("fire").without("P-Asserted-Identity")] {
            assert_eq!(lab.refused(alert, 404).warning(), "141 user unknown to the participating function");
        }
    }
}

#[test]
fn steps_2_and_9_the_caller_is_whom_the_binding_says() {
    let site = site();
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut lab = lab_with(&site, &[&bob]);
    let forged =
        alice.message("fire", &[("calling-user-id", &id("carol")), ("alert-ind", "true"), ("mc-org", "Forged")]);
    lab.accepted(forged.with("From", "<sip:carol@ims.mc.example>;tag=1"));
    let told = lab.deliver().only(&bob);
    assert_eq!([told.text("calling-user-id").unwrap(), told.text("mc-org").unwrap()], [&alice.user, "City Fire"]);
}

#[test]
fn only_a_trusted_address_or_the_hosts_own_word_identifies_a_caller() {
    let site = site();
    let [alice, bob, carol] = devices(Mcptt, ["alice", "bob", "carol"]);
    let mut lab = lab_with(&site, &[&bob]);
    lab.origin = Origin::Untrusted;
    lab.refused(alice.alert("fire"), 403);
    lab.refused(alice.affiliate(&["fire"]), 403);
    lab.origin = Origin::Authenticated(carol.identity.clone());
    lab.accepted(alice.alert("fire"));
    assert_eq!(lab.deliver().only(&bob).text("calling-user-id"), Some(carol.user));
}

#[test]
fn step_3_an_alert_affiliates_its_sender() {
    for service in Service::ALL {
        let mut lab = Lab::of(&site());
        let [alice, bob] = devices(service, ["alice", "bob"]);
        lab.accepted(alice.alert("fire"));
        assert_eq!(status_of(&mut lab, &alice), ["sip:fire@mc.example affiliated"]);
        lab.accepted(bob.alert("fire"));
        assert_eq!(lab.deliver().only(&alice).text("calling-user-id"), Some(bob.user));
    }
}

#[test]
fn step_4_n2_gives_486_with_warning_102() {
    for service in Service::ALL {
        let site = site().profiles("alice", |profile| profile.max_affiliations = Some(1));
        let alice = Device::named(service, "alice");
        let mut lab = lab_with(&site, &[&alice]);
        assert_eq!(lab.refused(alice.alert("medics"), 486).warning(), "102 too many simultaneous affiliations");
        // N2 counts groups over all of a user's clients, so a second client may join the same one.
        let second = Device { client: "urn:client:second".into(), ..alice.clone() };
        lab.refused(second.alert("medics"), 486);
        lab.accepted(second.alert("fire"));
    }
}

#[test]
fn note_4_policy_may_accept_an_alert_beyond_n2() {
    let site =
        site().profiles("alice", |it| it.max_affiliations = Some(0)).settings("[policy]\nemergency-beyond-n2 = true");
    let mut lab = Lab::of(&site);
    lab.accepted(Device::named(Mcdata, "alice").alert("fire"));
    assert_eq!(affiliated(&mut lab, "fire"), ["alice"]);
}

#[test]
fn steps_5_to_13_forward_to_a_partners_controlling_function() {
    for service in Service::ALL {
        let mut lab = Lab::of(&site());
        let alice = Device::named(service, "alice");
        let extension = "<anyExt><x:note xmlns:x=\"urn:example\">kept</x:note></anyExt>";
        let end = format!("</{service}-Params>");
        let alert = lab.begin(alice.alert(POLICE).replacing(&end, &format!("{extension}{end}")));
        let forwarded = lab.take().single();
        assert!(lab.responses(alert).is_empty());
        assert_eq!(forwarded.uri(), Some(&*format!("sip:{service}-cf@partner.example")));
        assert_eq!(forwarded.header("P-Asserted-Identity").unwrap(), "<sip:alice@ims.mc.example>");
        let values = ["request-uri", "calling-user-id", "client-id", "alert-ind", "note"]
            .map(|name| forwarded.text(name).unwrap());
        assert_eq!(values, [&id(POLICE), &alice.user, &alice.client, "true", "kept"]);
        assert_eq!(forwarded.part("location"), Some(location(service).1));
        assert_eq!(status_of(&mut lab, &alice), ["sip:police@partner.example affiliating"]);

        lab.answer_with(
            &forwarded,
            forwarded.response(202, "Accepted", "x").with("P-Asserted-Identity", "<sip:cf@partner.example>"),
        );
        assert_eq!(lab.response(alert).code(), 200);
        assert_eq!(lab.response(alert).header("P-Asserted-Identity").unwrap(), "<sip:cf@partner.example>");
        assert_eq!(status_of(&mut lab, &alice), ["sip:police@partner.example affiliated"]);
    }
}

#[test]
fn step_11_policy_may_assert_our_own_identity() {
    let mut lab = Lab::of(&site().settings("[policy]\nforwarded-identity = \"server\""));
    lab.begin(Device::named(Mcptt, "alice").alert(POLICE));
    assert_eq!(lab.take().single().header("P-Asserted-Identity").unwrap(), "<sip:mcptt-pf@mc.example>");
    // Towards clients too. A partner's participating function still sees the controlling function.
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    lab.accepted(bob.affiliate(&["fire"]));
    lab.accepted(remote(Mcptt, PAT).affiliate_at_owner("fire", &["one"]));
    lab.accepted(alice.alert("fire"));
    lab.accepted(alice.call_group("fire", &[]));
    let sent = lab.take();
    assert_eq!(sent.names(), ["alice", "bob", "bob", "mcptt-pf", "mcptt-pf"]);
    for sent in sent.iter() {
        let role = if sent.uri().unwrap().contains("partner") { "cf" } else { "pf" };
        assert_eq!(sent.header("P-Asserted-Identity").unwrap(), format!("<sip:mcptt-{role}@mc.example>"));
    }
}

#[test]
fn a_partners_refusal_is_relayed_and_undoes_the_implicit_affiliation() {
    for status in [302, 403, 408, 503, 603] {
        let mut lab = Lab::of(&site());
        let alice = Device::named(Mcdata, "alice");
        let alert = lab.begin(alice.alert(POLICE));
        let forwarded = lab.take().single();
        let refusal = forwarded.response(status, "No", "x").with("Warning", "399 partner.example \"120 not here\"");
        lab.answer_with(&forwarded, refusal.with_parts(&[info(Mcdata, &[("alert-ind", "false")])]));
        let relayed = lab.response(alert);
        assert_eq!(
            (relayed.code(), &*relayed.warning(), relayed.flag("alert-ind")),
            // RFC 3261, 16.7.
            (if status == 503 { 500 } else { status }, "120 not here", Some(false))
        );
        assert!(status_of(&mut lab, &alice).is_empty());
    }
}

#[test]
fn an_outcome_that_never_comes_gives_408_and_undoes_the_implicit_affiliation() {
    let mut lab = Lab::of(&site());
    let alice = Device::named(Mcptt, "alice");
    let alert = lab.begin(alice.alert(POLICE));
    lab.advance(40);
    assert_eq!(lab.response(alert).code(), 408);
    assert!(status_of(&mut lab, &alice).is_empty());
}

#[test]
fn a_refusal_leaves_an_earlier_affiliation_alone() {
    let site = site().profiles("alice", forbid(Permission::RaiseAlert));
    let alice = Device::named(Mcptt, "alice");
    let mut lab = lab_with(&site, &[&alice]);
    lab.refused(alice.alert("fire"), 403);
    lab.refused(alice.alert("medics"), 403);
    assert_eq!(status_of(&mut lab, &alice), ["sip:fire@mc.example affiliated"]);
}

#[test]
fn requests_that_are_not_ours_pass_through() {
    let mut lab = Lab::of(&site());
    let alice = Device::named(Mcdata, "alice");
    let before = lab.state_without_refusals();
    let text = [("text/plain".to_owned(), "hello".to_owned())];
    assert!(lab.passes(alice.request("MESSAGE", &text).to("sip:bob@ims.mc.example")));
    assert!(lab.passes(alice.alert("fire").to("sip:mcdata-pf@elsewhere.example")));
    assert!(lab.passes(alice.request("INVITE", &[]).to("sip:bob@ims.mc.example")));
    assert!(
        lab.passes(alice.request("REGISTER", &[]).to("sip:ims.mc.example").with("To", "<sip:alice@ims.mc.example>"))
    );
    // Short data has the same Request-URI, and is another server's.
    assert!(lab.passes(alice.message("fire", &[("request-type", "group-sds")])));
    assert!(lab.state_without_refusals() == before && lab.take().is_empty());
}
