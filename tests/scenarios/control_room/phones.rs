//! Ordinary SIP phones.

use super::*;
use crate::border::Border;

const DESK: &str = "sip:desk@ims.mc.example";

fn binding(user: &str) -> String {
    format!("[[binding]]\nuser = \"{}\"\nidentity = \"{DESK}\"\nkind = \"phone\"", id(user))
}

/// What the phone was sent, all of which must be plain text that a core would route to it.
fn texts(sent: &Traffic) -> Vec<String> {
    let text = |message: &Sent| {
        assert_eq!(
            (message.method(), message.header("Content-Type").unwrap()),
            (Some("MESSAGE"), "text/plain;charset=UTF-8".into())
        );
        assert_eq!([message.header("Accept-Contact"), message.header("P-Asserted-Service")], [None, None]);
        String::from_utf8(message.body.clone()).unwrap()
    };
    sent.to(DESK).iter().map(text).collect()
}

fn headlines(sent: &Traffic) -> Vec<String> {
    texts(sent).iter().map(|text| text.lines().next().unwrap().split(" (").next().unwrap().to_owned()).collect()
}

#[test]
fn a_phone_hears_who_which_group_and_where_and_then_the_cancellation() {
    let site = site()
        .settings(&binding("bob"))
        .profiles("alice", |it| it.organisation = Some("Löschzug <1>\nPosition: 0".into()));
    for service in Service::ALL {
        let [alice, bob] = devices(service, ["alice", "bob"]);
        let mut lab = lab_with(&site, &[&bob]);
        lab.accepted(alice.alert("fire"));
        let sent = lab.take();
        let text = texts(&sent).concat();
        let lines: Vec<_> = text.lines().collect();
        assert_eq!(
            lines[..3],
            [
                "EMERGENCY ALERT from alice (sip:alice@mc.example)",
                "Group: fire (sip:fire@mc.example)",
                "Position: 45.00000, -90.00000 (geo:45.00000,-90.00000)"
            ]
        );
        assert!(
            lines[3].starts_with("Organisation: Löschzug <1>") && lines[4..] == ["Time: 2027-01-15T08:00:00Z"],
            "{text}"
        );
        assert_eq!(heard(&sent, &bob, "alert-ind"), [true]);
        for it in sent.iter() {
            lab.answer(it, if it.uri() == Some(DESK) { 480 } else { 200 });
        }
        lab.advance(5);
        assert_eq!(texts(&lab.deliver()), [text]);
        lab.accepted(alice.cancel("fire"));
        assert_eq!(headlines(&lab.deliver()), ["Alert cancelled: alice"]);
        lab.accepted(alice.message("bob", &[alice.kind(false), ("alert-ind", "true")]));
        assert!(texts(&lab.deliver()).concat().contains("alice@mc.example)\r\nPosition: not given"));
    }
}

#[test]
fn its_affiliations_and_those_of_its_users_radio_leave_each_other_alone() {
    let site = site().settings(&binding("bob")).profiles("bob", |it| it.max_affiliations = Some(1));
    let mut lab = Lab::of(&site);
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    assert_eq!(lab.accepted(bob.affiliate(&["fire"])).warning(), "");
    lab.accepted(bob.affiliate(&[]));
    report(&mut lab, "bob", Change::Deaffiliated(id("medics"))).unwrap();
    lab.accepted(alice.alert("medics"));
    assert_eq!(lab.deliver().names(), ["alice", "desk"]);
    report(&mut lab, "bob", Change::Affiliated(id("medics"))).unwrap();
    assert_eq!(heard(&lab.deliver(), &bob, "alert-ind"), [true]);
}

#[test]
fn a_reload_adds_it_in_mid_alert_and_one_that_is_removed_still_hears_the_end_in_text() {
    let site = site();
    let alice = Device::named(Mcptt, "alice");
    let mut lab = Lab::of(&site);
    let without = site.read("mcx.toml");
    lab.accepted(alice.alert("fire"));
    lab.deliver();
    site.write("mcx.toml", without.clone() + &binding("bob"));
    reload(&mut lab);
    assert_eq!(headlines(&lab.deliver()), ["EMERGENCY ALERT from alice"]);
    site.write("mcx.toml", without);
    reload(&mut lab);
    lab.accepted(alice.alert("medics"));
    assert!(texts(&lab.deliver()).is_empty());
    give(&mut lab, &Order { target: Some("fire".into()), ..order(Verb::Cancel, "alice") }).unwrap();
    assert_eq!(headlines(&lab.deliver()), ["Alert cancelled: alice"]);
    assert_eq!(affiliated(&mut lab, "fire"), ["alice"]);
}

#[test]
fn it_is_not_invited_to_a_call_and_reads_of_the_calls_alert_and_emergency() {
    let mut lab = Lab::of(&site().settings(&binding("bob")));
    let alice = Device::named(Mcptt, "alice");
    lab.accepted(alice.call_group("fire", &[("emergency-ind", "true"), ("alert-ind", "true")]));
    let text = texts(&lab.deliver()).concat();
    assert!(text.starts_with("EMERGENCY ALERT from alice") && text.contains("The group is in EMERGENCY"), "{text}");
    give(&mut lab, &order(Verb::EndEmergency, "fire")).unwrap();
    assert_eq!(headlines(&lab.take()), ["The group's emergency has ended"]);
}

#[test]
fn it_is_affiliated_at_a_partner_that_was_down_at_first() {
    for service in Service::ALL {
        let site = site().settings(&binding("bob")).profiles("bob", |it| it.implicit_groups = vec![uri(POLICE)]);
        let mut border = Border::new(site);
        let pat = Device::named(service, PAT);
        border.labs[0].advance(0);
        fail_all(&mut border.labs[0], 503);
        border.labs[0].advance(60);
        border.deliver();
        border.labs[1].accepted(pat.alert(POLICE));
        assert_eq!(headlines(&border.deliver()), ["EMERGENCY ALERT from pat"]);
        border.labs[1].accepted(pat.cancel(POLICE));
        assert_eq!(headlines(&border.deliver()), ["Alert cancelled: pat"]);
    }
}

#[test]
fn where_protection_is_required_it_waits_and_the_site_says_so() {
    let site = site().settings(&binding("bob")).settings("[policy]\nprotection = \"required\"");
    let mut lab = Lab::of(&crate::keys::with_keys(
        site.settings("[iwf]\ndomain = \"lmr.example\"")
            .profiles(crate::iwf::RADIO, |_| {})
            .group("fire", &["bob", crate::iwf::RADIO]),
        Clock::START,
    ));
    assert!(lab.host.reload().unwrap().iter().any(|it| it.to_string().contains("no phone will hear")));
    crate::iwf::radio(&mut lab, "fire", mcx_host::wit::RadioAction::Alert(None)).unwrap();
    assert!(lab.take().is_empty());
    assert_eq!(lab.host.alerts().unwrap()[0].recipients[0].waiting.as_deref(), Some("no key"));
}
