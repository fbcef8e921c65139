//! SUBSCRIBE and NOTIFY: TS 24.282 8.3.2.4, 8.3.2.5, 8.3.3.4 and 8.3.3.5, with RFC 6665.

use crate::guests;
use crate::prelude::*;

fn subscribed(seconds: &str) -> (Lab, Device, Message) {
    let mut lab = Lab::of(&site());
    let alice = Device::named(Mcptt, "alice");
    let response =
        lab.accepted(alice.subscribe("alice").with("Expires", seconds).with("Record-Route", "<sip:proxy.example;lr>"));
    (lab, alice, response)
}

#[test]
fn a_notify_follows_in_the_dialog_and_each_change_brings_another() {
    let (mut lab, alice, response) = subscribed("600");
    let first = lab.deliver().only(&alice);
    assert_eq!((first.tag("From"), first.tag("To")), (response.tag("To"), response.tag("From")));
    let headers = ["Call-ID", "Event", "Subscription-State", "Route"].map(|name| first.header(name).unwrap());
    assert_eq!(
        headers,
        [&response.header("Call-ID").unwrap(), "presence", "active;expires=600", "<sip:proxy.example;lr>"]
    );
    assert_eq!(first.destination.as_deref(), Some("sip:proxy.example;lr"));
    assert!(listed(&first).is_empty());
    lab.accepted(alice.affiliate(&["fire"]));
    let second = lab.deliver().single();
    assert_eq!(
        (listed(&second), second.text("p-id")),
        (vec!["sip:fire@mc.example affiliated".into()], Some("p-17".into()))
    );
    assert_eq!(second.elements("tuple")[0].attribute("id"), Some(&*alice.client));
    lab.accepted(alice.alert("medics"));
    let implicit = lab.deliver().of("NOTIFY").single();
    assert_eq!((listed(&implicit).len(), implicit.text("p-id")), (2, None));
}

#[test]
fn notifies_keep_their_order_across_a_swap_and_a_restart() {
    let (mut lab, alice, _) = subscribed("4294967295");
    let first = lab.take().single();
    lab.accepted(alice.affiliate(&["fire"]));
    lab.accepted(alice.affiliate(&["medics"]));
    assert!(lab.take().is_empty());
    lab.host.swap(guests::rebuilt()).unwrap();
    lab.restart();
    lab.answer(&first, 200);
    let rest: Vec<_> = lab.deliver().iter().map(|sent| (sent.header("CSeq").unwrap(), listed(sent).concat())).collect();
    assert_eq!(
        rest,
        [
            ("2 NOTIFY".into(), "sip:fire@mc.example affiliated".into()),
            ("3 NOTIFY".into(), "sip:medics@mc.example affiliated".into())
        ]
    );
}

#[test]
fn a_subscription_is_refreshed_and_ends_by_expiry_by_request_or_by_481() {
    let state = |lab: &mut Lab| lab.deliver().single().header("Subscription-State").unwrap();
    for ending in ["expiry", "request", "481"] {
        let (mut lab, alice, response) = subscribed("600");
        let again =
            |seconds, sequence| in_dialog(alice.subscribe("alice").with("Expires", seconds), &response, sequence);
        lab.deliver();
        lab.advance(500);
        lab.accepted(again("600", 3));
        let refreshed = lab.take().single();
        lab.answer(&refreshed, if ending == "481" { 481 } else { 200 });
        if ending != "481" {
            lab.refused(again("600", 2), 500);
            lab.advance(599);
            if ending == "expiry" {
                lab.advance(1)
            } else {
                drop(lab.accepted(again("0", 4)))
            }
            assert!(state(&mut lab).starts_with("terminated"));
        }
        lab.refused(again("600", 5), 481);
        assert!(lab.state().iter().all(|(key, _)| key.starts_with("site ")), "{ending}");
    }
}

#[test]
fn nobody_watches_another_user_and_subscriptions_have_a_limit() {
    let mut lab = Lab::of(&site());
    let alice = Device::named(Mcdata, "alice");
    lab.refused(alice.subscribe("bob"), 403);
    assert!(lab.refused(alice.subscribe("alice").without("Contact"), 400).warning().contains("Contact"));
    for _ in 0..32 {
        lab.accepted(alice.subscribe("alice"));
    }
    assert!(lab.refused(alice.subscribe("alice"), 500).warning().contains("limit of 32 subscriptions"));
}

#[test]
fn the_owner_checks_expiry_membership_and_filter() {
    let mut lab = Lab::of(&site());
    let [pat, quinn] = [PAT, QUINN].map(|name| remote(Mcdata, name));
    let filtered = |user: &str| {
        let filter = format!(
            "<filter-set><filter id=\"1\"><what><include>//presence/tuple[@id=\"{user}\"]</include></what></filter></filter-set>"
        );
        pat.subscribe("fire").with_parts(&[pat.info("fire", &[]), ("application/simple-filter+xml".into(), filter)])
    };
    assert_eq!(
        lab.refused(pat.subscribe("fire").with("Expires", "3600"), 423).header("Min-Expires").unwrap(),
        "4294967295"
    );
    lab.refused(pat.subscribe("nowhere"), 403);
    lab.refused(remote(Mcdata, "stranger@partner.example").subscribe("fire"), 403);
    lab.refused(filtered(&quinn.user), 403);
    lab.accepted(filtered(&pat.user));
    lab.deliver();
    lab.accepted(quinn.affiliate_at_owner("fire", &["other"]));
    assert!(lab.take().is_empty());
    lab.accepted(pat.affiliate_at_owner("fire", &["one"]));
    assert_eq!(listed(&lab.deliver().single()), ["one"]);
}
