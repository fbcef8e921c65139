//! PUBLISH at the group's owner: TS 24.282 8.3.3.3, step by step.

use crate::prelude::*;

#[test]
fn condition_3_p_asserted_service_must_name_the_service() {
    Lab::of(&site())
        .refused(remote(Mcdata, PAT).affiliate_at_owner("fire", &["one"]).without("P-Asserted-Service"), 403);
}

#[test]
fn step_3_a_missing_or_short_expiry_gets_423() {
    let publish = || remote(Mcdata, PAT).affiliate_at_owner("nowhere", &["one"]);
    for short in [publish().without("Expires"), publish().with("Expires", "4294967294")] {
        assert_eq!(Lab::of(&site()).refused(short, 423).header("Min-Expires").unwrap(), "4294967295");
    }
}

#[test]
fn steps_4_and_5_an_unknown_group_or_a_non_member_gets_403() {
    let mut lab = Lab::of(&site());
    lab.refused(remote(Mcdata, PAT).affiliate_at_owner("nowhere", &["one"]), 403);
    lab.refused(remote(Mcdata, "stranger@partner.example").affiliate_at_owner("fire", &["one"]), 403);
}

#[test]
fn steps_7_and_8_a_pidf_about_another_gets_200_and_changes_nothing() {
    let mut lab = Lab::of(&site());
    let publish = || remote(Mcdata, PAT).affiliate_at_owner("fire", &["one"]);
    lab.refused(publish().replacing("entity=\"sip:fire", "entity=\"sip:medics"), 200);
    lab.refused(publish().replacing("id=\"sip:pat", "id=\"sip:quinn"), 200);
}

#[test]
fn steps_6_and_9_to_13_set_the_clients_and_notify_with_the_p_id() {
    for service in Service::ALL {
        let mut lab = Lab::of(&site());
        let pat = remote(service, PAT);
        lab.accepted(pat.subscribe("fire"));
        lab.deliver();
        for clients in [&["one", "two"][..], &["two"]] {
            let response = lab.accepted(pat.affiliate_at_owner("fire", clients));
            assert_eq!(response.header("Expires").unwrap(), "4294967295");
            let notify = lab.deliver().single();
            assert_eq!(
                (listed(&notify), notify.text("p-id").unwrap()),
                (clients.iter().map(|it| it.to_string()).collect(), "p-17".into())
            );
            assert!(notify.elements("affiliation")[0].attribute("expires").is_some());
            assert_eq!(notify.elements("presence")[0].attribute("entity"), Some("sip:fire@mc.example"));
        }
        // Step 10.
        let response = lab.accepted(pat.affiliate_at_owner("fire", &["two"]).with("Expires", "0"));
        assert_eq!(response.header("Expires").unwrap(), "0");
        assert!(listed(&lab.deliver().single()).is_empty() && affiliated(&mut lab, "fire").is_empty());
    }
}

#[test]
fn step_14_only_a_new_client_hears_the_standing_alert() {
    let mut lab = Lab::of(&site());
    let pat = remote(Mcdata, PAT);
    lab.accepted(Device::named(Mcdata, "alice").alert("fire"));
    lab.deliver();
    for (clients, told) in [(&["one"][..], 1), (&["one"], 0), (&["one", "two"], 1), (&["two"], 0)] {
        lab.accepted(pat.affiliate_at_owner("fire", clients));
        assert_eq!(lab.deliver().to("sip:mcdata-pf@partner.example").len(), told, "{clients:?}");
    }
}
