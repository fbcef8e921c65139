//! Alerts, affiliation and subscriptions, with a key for each hop.

use super::*;

#[test]
fn protected_and_clear_members_share_a_group() {
    for service in Service::ALL {
        let mut lab = Lab::of(&keyed());
        let [alice, bob, dave] = join(&mut lab, service, ["alice", "bob", "dave"]);
        let carol = Device::named(service, "carol");
        lab.accepted(carol.affiliate(&["fire"]));
        lab.accepted(alice.seal(alice.alert("fire")));
        let sent = lab.deliver();
        for (told, user) in [(bob.read(&sent.only(&bob)), &bob.user), (sent.only(&carol).message, &carol.user)] {
            let values =
                ["request-uri", "calling-user-id", "calling-group-id", "alert-ind"].map(|it| told.text(it).unwrap());
            assert_eq!(values, [user, &alice.user, &id("fire"), "true"]);
            assert_eq!(told.part("location"), Some(location(service).1));
        }
        for secret in ["sip:alice", "sip:bob", "sip:fire", "12582912", "4194304", ">true<"] {
            assert!(!text(&sent.only(&bob)).contains(secret), "{secret}");
        }
        assert!(dave.can_read(&sent.only(&dave)) && !dave.can_read(&sent.only(&bob)));
        assert_eq!(alice.read(&sent.only(&alice)).flag("alert-ind-rcvd"), Some(true));
        assert_eq!(lab.host.alerts().unwrap()[0].position.map(|it| (it.latitude, it.longitude)), Some((45.0, -90.0)));

        lab.accepted(carol.cancel_for("fire", "alice"));
        let sent = lab.deliver();
        for member in [&alice, &bob] {
            assert_eq!(member.read(&sent.only(member)).text("originated-by"), Some(id("alice")));
        }
    }
}

#[test]
fn no_iv_serves_twice() {
    let mut lab = Lab::of(&keyed());
    let [alice, _] = join(&mut lab, Mcptt, ["alice", "bob"]);
    lab.accepted(alice.seal(alice.alert("fire")));
    lab.advance(30);
    let values = lab.take().iter().flat_map(|sent| sent.elements("CipherValue")).collect::<Vec<_>>();
    let ivs: std::collections::BTreeSet<_> = values.iter().map(|value| &value.text[..16]).collect();
    assert!(values.len() > 20 && ivs.len() == values.len());
}

#[test]
fn each_attempt_has_the_key_of_that_moment() {
    for service in Service::ALL {
        let mut lab = Lab::of(&keyed());
        let alice = Device::named(service, "alice");
        let [old] = join(&mut lab, service, ["bob"]);
        lab.accepted(alice.alert("fire"));
        fail_all(&mut lab, 480);
        lab.restart();
        lab.advance(5);
        old.read(&lab.take().only(&old));
        let new = sign_in(&mut lab, &old);
        let again = lab.take().only(&new);
        assert!(new.read(&again).flag("alert-ind") == Some(true) && !old.can_read(&again));
        lab.advance(5);
        new.read(&lab.take().only(&new));
        refuses(&mut lab, old.seal(old.alert("fire")), INTEGRITY);
    }
}

#[test]
fn a_groups_state_that_is_retried_with_an_alert_is_protected_too() {
    let mut lab = Lab::of(&keyed());
    let alice = Device::named(Mcptt, "alice");
    let [bob] = join(&mut lab, Mcptt, ["bob"]);
    lab.accepted(alice.call_group("fire", &[("emergency-ind", "true"), ("alert-ind", "true")]));
    let mut heard = Vec::new();
    for _ in 0..4 {
        let sent = lab.take().to(&bob.identity);
        heard.extend(sent.iter().filter(|it| !it.body.is_empty()).map(|it| bob.read(it).flag("emergency-ind")));
        for it in sent.iter() {
            lab.answer(it, 480);
        }
        lab.restart();
        lab.advance(20);
    }
    assert!(heard.len() >= 4 && heard.contains(&Some(true)), "{heard:?}");
}

#[test]
fn clients_at_one_identity_each_get_a_copy_that_they_can_read() {
    let mut lab = Lab::of(&keyed());
    let alice = Device::named(Mcptt, "alice");
    let [phone] = join(&mut lab, Mcptt, ["bob"]);
    let tablet = sign_in(&mut lab, &Device { client: "urn:client:tablet".into(), ..phone.device.clone() });
    lab.accepted(tablet.seal(tablet.affiliate(&["fire"])));
    let plain = Device { client: "urn:client:plain".into(), ..phone.device.clone() };
    assert_eq!(lab.accepted(authorisation(&plain)).flag("multiple-devices-ind"), Some(true));
    lab.accepted(plain.affiliate(&["fire"]));
    refuses(&mut lab, tablet.affiliate(&[]), INTEGRITY);
    for request in [alice.alert("fire"), alice.alert("bob"), alice.call("bob", &[])] {
        lab.begin(request);
        let copies = lab.deliver().to(&phone.identity);
        let copies: Vec<_> = copies.iter().filter(|it| !it.body.is_empty()).collect();
        let count = |is_read: &dyn Fn(&Message) -> bool| copies.iter().filter(|it| is_read(it)).count();
        let is_clear = |it: &Message| it.text("calling-user-id") == Some(id("alice"));
        assert_eq!([count(&|it| phone.can_read(it)), count(&|it| tablet.can_read(it)), count(&is_clear)], [1; 3]);
    }
}

#[test]
fn a_refusals_body_and_a_notify_are_protected() {
    for service in Service::ALL {
        let mut lab = Lab::of(&keyed().profiles("bob", forbid(Permission::RaiseAlert)));
        let [bob] = join(&mut lab, service, ["bob"]);
        assert_eq!(bob.read(&lab.refused(bob.seal(bob.alert("fire")), 403)).flag("alert-ind"), Some(false));
        let subscribed = lab.accepted(bob.seal(bob.subscribe("bob")));
        let notify = lab.deliver().single();
        assert!(!text(&notify).contains("sip:bob") && !text(&notify).contains("sip:fire"));
        assert_eq!(listed(&bob.read(&notify)), [format!("{} affiliated", id("fire"))]);

        let refresh = |sequence| in_dialog(bob.subscribe("bob"), &subscribed, sequence).without("P-Asserted-Identity");
        refuses(&mut lab, refresh(2), INTEGRITY);
        let bob = sign_in(&mut lab, &bob);
        lab.accepted(bob.seal(refresh(3)));
        bob.read(&lab.deliver().of("NOTIFY").single());
    }
}

#[test]
fn a_warning_names_nobody() {
    let mut lab = Lab::of(&keyed().profiles("frank", |_| {}));
    let carol = Device::named(Mcptt, "carol");
    let [alice] = join(&mut lab, Mcptt, ["alice"]);
    assert!(lab.refused(carol.call("frank", &[]), 404).warning().contains("sip:frank"));
    assert!(!lab.refused(alice.seal(alice.call("frank", &[])), 404).warning().contains("frank"));
    assert!(lab.refused(alice.seal(alice.alert("nowhere")), 404).warning().starts_with("163"));
}

#[test]
fn a_key_ends_with_its_binding_and_its_subscription_says_no_more() {
    let mut lab = Lab::of(&keyed());
    let alice = Device::named(Mcptt, "alice");
    let [bob, carol] = join(&mut lab, Mcptt, ["bob", "carol"]);
    lab.accepted(carol.seal(authorisation(&carol)).with("Expires", "60"));
    lab.accepted(bob.seal(bob.subscribe("bob")));
    lab.deliver();
    let holds = |lab: &Lab, handset: &Handset| {
        let key = handset.protection.key.derived()[0].0;
        lab.state().iter().any(|(_, value)| value.windows(16).any(|window| window == key))
    };
    assert!(holds(&lab, &bob) && holds(&lab, &carol));
    lab.accepted(bob.seal(settings(&bob, ("request-uri", &bob.user))).with("Expires", "0"));
    let last = lab.deliver().single();
    assert!(last.body.is_empty() && last.header("Subscription-State").unwrap().starts_with("terminated"));
    lab.advance(60);
    assert!(!holds(&lab, &bob) && !holds(&lab, &carol));
    refuses(&mut lab, bob.seal(bob.alert("fire")), DECRYPTION);
    // Carol's `[[binding]]` remains, and has no key.
    lab.accepted(alice.alert("fire"));
    assert_eq!(lab.take().only(&carol).flag("alert-ind"), Some(true));
}

#[test]
fn keys_outlive_a_swap_and_the_documents_that_they_came_under() {
    let site = keyed();
    let mut lab = Lab::of(&site);
    let [alice, bob] = join(&mut lab, Mcdata, ["alice", "bob"]);
    lab.host.swap([mcx_builtin::COMPONENT, b"\x00\x03\x02v2"].concat()).unwrap();
    for it in ["documents/kms.xml", "documents/keys.xml"].iter() {
        std::fs::remove_file(site.path(it)).unwrap();
    }
    reload(&mut lab);
    lab.accepted(alice.seal(alice.alert("fire")));
    assert_eq!(bob.read(&lab.deliver().only(&bob)).flag("alert-ind"), Some(true));
}

#[test]
fn any_location_leaves_the_alert_readable_and_gives_nothing_away() {
    let mut lab = Lab::of(&keyed());
    let alice = Device::named(Mcptt, "alice");
    let [bob] = join(&mut lab, Mcptt, ["bob"]);
    let (kind, sound) = location(Mcptt);
    let latin = sound.replace("'1.0'?>", "'1.0' encoding='ISO-8859-1'?><!--é-->").chars().map(|it| it as u8).collect();
    let utf_16 = format!("\u{feff}{sound}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let many = sound.replace("<longitude", &format!("{}<longitude", "<latitude>4194304</latitude>".repeat(100)));
    for (content, is_kept) in [
        (sound.replace(" type='Normal'", "").into_bytes(), true),
        (latin, true),
        (utf_16, true),
        (sound.replace("</Report>", "").into(), false),
        (many.into(), false),
    ] {
        let mut alert =
            alice.request("MESSAGE", &[alice.info("fire", &[("alert-ind", "true")]), (kind.clone(), "HERE".into())]);
        let at = text(&alert).find("HERE").unwrap();
        alert.body.splice(at..at + 4, content);
        lab.accepted(alert);
        let sent = lab.deliver().only(&bob);
        assert!(!text(&sent).replace('\0', "").contains("4194304"));
        let told = bob.read(&sent);
        assert_eq!((told.flag("alert-ind"), told.text("latitude")), (Some(true), is_kept.then(|| "4194304".into())));
    }
}

#[test]
fn a_fan_out_too_large_for_one_event_reaches_everyone() {
    let names: Vec<_> = (0..60).map(|number| format!("u{number}")).collect();
    let names: Vec<_> = names.iter().map(String::as_str).chain(["alice"]).collect();
    let site = names.iter().fold(Site::new(), |site, name| site.user(name)).group("fire", &names);
    let mut lab = Lab::of(&with_keys(tokens::trusting(site), Clock::START));
    let members: Vec<_> = names[..60].iter().flat_map(|name| join(&mut lab, Mcptt, [name])).collect();
    let padding = format!("{}</Report>", " ".repeat(200_000));
    lab.accepted(Device::named(Mcptt, "alice").alert("fire").replacing("</Report>", &padding));
    let first = lab.take();
    lab.advance(0);
    let rest = lab.take();
    assert!(first.len() > 1 && !rest.is_empty());
    for sent in first.iter().chain(rest.iter()) {
        lab.answer(sent, 200);
    }
    let all = Traffic([first.0, rest.0].concat());
    for member in members.iter() {
        assert!(member.can_read(&all.only(member)));
    }
    assert_eq!(waiting(&mut lab), []);
}

#[test]
fn a_protected_request_is_classified_without_its_key() {
    use mcx_host::wit::Urgency::{Emergency, NotOurs, Ordinary};
    let mut lab = Lab::of(&keyed());
    let [alice] = join(&mut lab, Mcptt, ["alice"]);
    let with_prefixes = alice
        .seal(alice.alert("fire"))
        .replacing("<alert-ind", "<m:alert-ind")
        .replacing("</alert-ind", "</m:alert-ind");
    for (request, urgency) in [
        (alice.seal(alice.alert("fire")), Emergency),
        (alice.seal(alice.alert("fire")).to(&id("fire")), Emergency),
        (with_prefixes, Emergency),
        (alice.seal(alice.call("bob", &[("emergency-ind", "true")])), Emergency),
        (alice.seal(alice.call("bob", &[])), Ordinary),
        (alice.upload(), Ordinary),
        (alice.seal(alice.message("fire", &[])), NotOurs),
    ] {
        assert_eq!(lab.host.classify(&[&mcx_host::sip::request(request).unwrap()]).unwrap(), [urgency]);
    }
    lab.congested = true;
    lab.refused(alice.seal(alice.call("bob", &[("emergency-ind", "false")])), 500);
    lab.refused(Handset::new(&alice, lab.now()).upload(), 500);
    lab.accepted(alice.seal(alice.alert("fire")).to(&id("fire")));
}
