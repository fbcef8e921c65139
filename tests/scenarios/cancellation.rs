//! Cancelling an alert where no emergency is in progress: TS 29.582 X.2.2, and TS 24.282 16.2.3.2.

use mcx_host::wit::RadioAction;

use crate::iwf::{RADIO, interworking, radio};
use crate::places::{Roaming, allow_all};
use crate::prelude::*;

/// Alice's alert stands, and Bob and Carol have heard it.
fn alerted(site: &Site, service: Service) -> (Lab, [Device; 3]) {
    let [alice, bob, carol] = devices(service, ["alice", "bob", "carol"]);
    let mut lab = lab_with(site, &[&bob, &carol]);
    lab.accepted(alice.alert("fire"));
    lab.deliver();
    (lab, [alice, bob, carol])
}

#[test]
fn step_1_a_an_unauthorised_cancellation_gets_403_with_alert_ind_true() {
    for service in Service::ALL {
        let (mut lab, [alice, ..]) = alerted(&site().profiles("alice", forbid(Permission::CancelAlert)), service);
        let response = lab.refused(alice.cancel("fire"), 403);
        assert_eq!([response.flag("alert-ind"), response.flag("emergency-ind")], [Some(true), None]);
    }
}

#[test]
fn step_2_b_ones_own_alert_is_cleared_and_the_members_are_told() {
    for service in Service::ALL {
        // The permission to raise an alert has no bearing on cancelling.
        let site = site();
        let (mut lab, [alice, bob, _]) = alerted(&site, service);
        let _site = site.profiles("alice", forbid(Permission::RaiseAlert));
        lab.host.reload().unwrap();
        lab.accepted(alice.cancel("fire"));
        let sent = lab.deliver();
        let told = sent.only(&bob);
        let values =
            ["request-uri", "calling-user-id", "calling-group-id", "alert-ind"].map(|it| told.text(it).unwrap());
        assert_eq!(values, [&bob.user, &alice.user, "sip:fire@mc.example", "false"]);
        assert_eq!([told.text("originated-by"), told.text("emergency-ind")], [None, None]);
        let receipts: Vec<_> = sent.iter().filter(|sent| sent.flag("alert-ind-rcvd") == Some(true)).collect();
        assert_eq!((receipts.len(), receipts[0].uri()), (1, Some(&*alice.identity)));
        assert_eq!((receipts[0].flag("alert-ind"), receipts[0].text("client-id")), (Some(false), Some(alice.client)));
        assert!(lab.host.alerts().unwrap().is_empty());
        assert_eq!(affiliated(&mut lab, "fire"), ["alice", "bob", "carol"]);
    }
}

#[test]
fn step_2_a_anothers_alert_is_cleared_by_originated_by() {
    for service in Service::ALL {
        let (mut lab, [alice, bob, carol]) = alerted(&site(), service);
        lab.accepted(bob.alert("fire"));
        lab.deliver();
        lab.accepted(bob.cancel_for("fire", "alice"));
        let sent = lab.deliver();
        for told in [sent.only(&alice), sent.only(&carol)] {
            assert_eq!(
                ["calling-user-id", "originated-by", "alert-ind"].map(|it| told.text(it).unwrap()),
                [&bob.user, &alice.user, "false"]
            );
        }
        assert_eq!(lab.host.alerts().unwrap().iter().map(|alert| &alert.id.user).collect::<Vec<_>>(), [&bob.user]);
    }
}

#[test]
fn anothers_alert_needs_membership_and_in_mcdata_the_any_user_permission() {
    let site = site().profiles("bob", forbid(Permission::CancelAnyAlert));
    let (mut lab, [_, bob, _]) = alerted(&site, Mcdata);
    assert_eq!(lab.refused(bob.cancel_for("fire", "alice"), 403).flag("alert-ind"), Some(true));
    let (mut lab, [_, bob, _]) = alerted(&site, Mcptt);
    lab.refused(Device::named(Mcptt, "eve").cancel_for("fire", "alice"), 403);
    lab.accepted(bob.cancel_for("fire", "alice"));
}

#[test]
fn a_profile_that_denies_the_any_user_permission_holds_in_every_service() {
    let site = site().profiles("bob", |it| it.own_alerts_only = true).profiles(PAT, |it| it.own_alerts_only = true);
    for service in Service::ALL {
        let (mut lab, [_, bob, _]) = alerted(&site, service);
        for request in [
            bob.cancel_for("fire", "alice"),
            remote(service, PAT).cancel_for("fire", "alice"),
            bob.cancel_for(POLICE, PAT),
        ] {
            assert_eq!(lab.refused(request, 403).flag("alert-ind"), Some(true));
        }
        lab.accepted(bob.alert("fire"));
        lab.accepted(bob.cancel_for("fire", "bob"));

        let mut call = Dialog::of_caller(&lab.accepted(bob.call_group("fire", &[])));
        lab.begin(call.request("ACK"));
        let response = lab.accepted(call.reinvite(service, &[("alert-ind", "false"), ("originated-by", &id("alice"))]));
        assert!(response.warning().contains("149"));
        assert_eq!(lab.host.alerts().unwrap().iter().map(|alert| &alert.id.user).collect::<Vec<_>>(), [&id("alice")]);
    }
}

#[test]
fn it_holds_for_a_radio_and_for_an_ad_hoc_alert() {
    let site = allow_all(interworking(), &["alice", "bob"]).profiles(RADIO, |it| it.own_alerts_only = true);
    let denial =
        "<anyExt><allow-cancel-emergency-alert-any-user>false</allow-cancel-emergency-alert-any-user></anyExt>";
    site.edit("documents/bob-mcptt-1.xml", "</cp:actions>", &format!("{denial}</cp:actions>"));
    let (mut lab, _) = alerted(&site, Mcdata);
    assert_eq!(radio(&mut lab, "fire", RadioAction::Cancel(Some(id("alice")))).unwrap_err().0, 403);

    let (mut lab, [alice, bob, _]) = alerted(&site, Mcptt);
    let [hers, his] =
        [&alice, &bob].map(|it| lab.accepted(it.raise("member:fire", None)).text("calling-group-id").unwrap());
    assert_eq!(lab.refused(bob.call_off(&hers), 403).flag("adhoc-alert-ind"), Some(true));
    lab.accepted(bob.call_off(&his));
}

#[test]
fn with_no_alert_standing_only_the_receipt_is_sent() {
    let [alice, bob] = devices(Mcdata, ["alice", "bob"]);
    let mut lab = lab_with(&site(), &[&bob]);
    lab.accepted(alice.cancel("fire"));
    let receipt = lab.deliver().single();
    assert_eq!(
        (receipt.uri(), receipt.flag("alert-ind"), receipt.flag("alert-ind-rcvd")),
        (Some(&*alice.identity), Some(false), Some(true))
    );
}

#[test]
fn an_unaffiliated_canceller_is_affiliated_unless_at_n2() {
    let site = site().profiles("dave", |profile| profile.max_affiliations = Some(0));
    let (mut lab, [alice, ..]) = alerted(&site, Mcptt);
    lab.accepted(Device::named(Mcptt, "dave").cancel_for("fire", "alice"));
    assert!(lab.host.alerts().unwrap().is_empty());
    assert_eq!(affiliated(&mut lab, "fire"), ["alice", "bob", "carol"]);
    lab.accepted(alice.cancel("medics"));
    assert_eq!(affiliated(&mut lab, "medics"), ["alice"]);

    lab.deliver();
    lab.begin(alice.cancel(POLICE));
    assert_eq!(lab.deliver().of("PUBLISH").single().text("request-uri"), Some(id(POLICE)));
}

#[test]
fn it_reaches_those_who_heard_the_alert_and_have_left() {
    let (mut lab, [alice, bob, _]) = alerted(&site(), Mcdata);
    lab.accepted(bob.affiliate(&[]));
    lab.accepted(alice.cancel("fire"));
    assert_eq!(lab.deliver().only(&bob).flag("alert-ind"), Some(false));
}

#[test]
fn it_never_affiliates_beyond_n2_whatever_policy_allows_an_alert() {
    let site =
        site().profiles("dave", |it| it.max_affiliations = Some(0)).settings("[policy]\nemergency-beyond-n2 = true");
    let mut lab = Lab::of(&site);
    lab.accepted(Device::named(Mcdata, "dave").cancel("fire"));
    assert!(affiliated(&mut lab, "fire").is_empty());
}
