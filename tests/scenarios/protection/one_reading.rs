//! The gate judges the very parts and the very identity that a procedure then uses.

use super::partners::{end, sharing, spk};
use super::spellings::*;
use super::*;
use crate::places::{Roaming, SCENE};
use crate::terminating::from_owner;

fn asserting(request: Message, identities: &[&str]) -> Message {
    let identities: Vec<_> = identities.iter().map(|identity| format!("<{}>", id(identity))).collect();
    request.with("P-Asserted-Identity", &identities.join(", "))
}

#[test]
fn no_spelling_of_a_part_excuses_its_signature_and_each_reaches_members_readable() {
    for service in Service::ALL {
        let mut lab = Lab::of(&keyed());
        let [carol, dave] = devices(service, ["carol", "dave"]);
        let [alice, bob] = join(&mut lab, service, ["alice", "bob"]);
        lab.accepted(dave.affiliate(&["fire"]));
        let forms = TYPES.map(|spelling| (spelling, "")).into_iter().chain(ENCODINGS.map(|it| (TYPES[0], it)));
        for (spelling, encoding) in forms {
            for request in [alice.alert("fire"), alice.cancel("fire"), alice.affiliate(&[])] {
                refuses(&mut lab, respelt(request, spelling, encoding), INTEGRITY);
            }
            lab.accepted(respelt(carol.alert("fire"), spelling, encoding));
            let sent = lab.deliver();
            assert!(text(&sent.only(&dave)).contains(&location(service).1), "{spelling:?} {encoding}");
            assert!(!text(&sent.only(&bob)).contains("4194304"), "{spelling:?} {encoding}");
            assert_eq!(bob.read(&sent.only(&bob)).part("location"), Some(location(service).1));
        }
    }
}

#[test]
fn a_location_that_cannot_be_decoded_is_left_out_and_the_alert_goes() {
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut lab = lab_with(&site(), &[&bob]);
    let about = write(&alice.info("fire", &[("alert-ind", "true")]), TYPES[0], "");
    let (head, _) = write(&location(Mcptt), TYPES[0], "base64");
    for (content, expected) in [("!?".into(), None), (location(Mcptt).1, Some(location(Mcptt).1))] {
        let body = multipart("cut", &[about.clone(), (head.clone(), content.into())]);
        lab.accepted(carrying(alice.alert("fire"), body));
        assert_eq!(lab.deliver().only(&bob).part("location"), expected);
    }
}

#[test]
fn a_signed_part_may_be_given_a_transfer_encoding_on_its_way() {
    use base64::prelude::{BASE64_STANDARD, Engine};
    let mut lab = Lab::of(&keyed());
    let [alice, bob] = join(&mut lab, Mcptt, ["alice", "bob"]);
    let sealed = alice.seal(alice.alert("fire"));
    let part = sealed.part("location").unwrap();
    let encoded = format!("Content-Transfer-Encoding: base64\r\n\r\n{}", BASE64_STANDARD.encode(&part));
    lab.accepted(sealed.replacing(&format!("\r\n{part}"), &encoded));
    assert_eq!(bob.read(&lab.deliver().only(&bob)).part("location"), Some(location(Mcptt).1));
}

#[test]
fn a_second_identity_excuses_no_subscribers_signature() {
    for service in Service::ALL {
        let mut lab = Lab::of(&keyed().profiles("eve", |profile| profile.enabled = false));
        let [alice] = join(&mut lab, service, ["alice"]);
        for other in ["eve@ims.mc.example", "tel:+15550100", "mcptt-pf@partner.example"] {
            for identities in [[other, &alice.identity], [&alice.identity, other]] {
                refuses(&mut lab, asserting(alice.alert("fire"), &identities), INTEGRITY);
                lab.accepted(asserting(alice.seal(alice.alert("fire")), &identities));
            }
        }
    }
}

#[test]
fn a_second_identity_excuses_no_partners_signature() {
    for service in Service::ALL {
        let mut lab = Lab::of(&sharing().partner("other.example"));
        let pat = remote(service, PAT);
        let [theirs, other] = ["partner", "other"].map(|name| format!("sip:{service}-pf@{name}.example"));
        let told = from_owner(service, "bob", &[("alert-ind", "true")]);
        for request in [pat.alert("fire"), pat.affiliate_at_owner("fire", &["one"]), pat.call_group("fire", &[]), told]
        {
            lab.refused(asserting(request.clone(), &[&other, &theirs]), 403);
            refuses(&mut lab, asserting(request, &[&theirs, &other]), INTEGRITY);
        }
        lab.accepted(asserting(end(1, &theirs).seal(pat.alert("fire")), &[&theirs, &other]));
    }
}

#[test]
fn partners_that_list_one_identity_each_need_their_own_key() {
    for has_own_key in [false, true] {
        let olga = "olga@other.example";
        let site = sharing().partner("other.example").profiles(olga, |_| {}).group("fire", &[PAT, olga]);
        site.edit("mcx.toml", "\"ims.partner.example\"", "\"other.example\"");
        if has_own_key {
            site.write("documents/other.xml", spk(2, "").replace("partner.example", "other.example"));
        }
        let mut lab = Lab::of(&site);
        let other = "sip:mcptt-pf@other.example";
        let alert = asserting(remote(Mcptt, PAT).alert("fire"), &[other]);
        let sent_by_other = |alert| if has_own_key { end(2, other).seal(alert) } else { alert };
        lab.refused(sent_by_other(alert), 403);
        lab.accepted(sent_by_other(asserting(remote(Mcptt, olga).alert("fire"), &[other])));
    }
}

#[test]
fn a_request_without_xml_changes_nothing_unless_it_quotes_its_entity_tag() {
    for service in Service::ALL {
        let mut lab = Lab::of(&keyed());
        let alice = Device::named(service, "alice");
        let alice = Handset::new(&alice, lab.now());
        let settings_tag = lab.accepted(alice.seal_with_upload(authorisation(&alice))).header("SIP-ETag").unwrap();
        let presence_tag = lab.accepted(alice.seal(alice.affiliate(&["fire"]))).header("SIP-ETag").unwrap();
        for parts in [Vec::new(), vec![("text/plain".into(), "note".into())]] {
            for (event, expires) in [("presence", "0"), ("poc-settings", "0"), ("poc-settings", "1")] {
                let publish = alice.publish(&parts).with("Event", event).with("Expires", expires);
                refuses(&mut lab, publish.clone(), INTEGRITY);
                lab.refused(publish.with("SIP-If-Match", "guessed"), 412);
            }
            refuses(&mut lab, alice.subscribe("alice").with_parts(&parts).with("SIP-If-Match", "x"), INTEGRITY);
            for expires in ["0", "1"] {
                let register = tokens::third_party(&alice, &parts).with("Expires", expires);
                refuses(&mut lab, asserting(register, &[&alice.identity]), INTEGRITY);
            }
        }
        refuses(&mut lab, alice.affiliate(&[]).with("SIP-If-Match", &presence_tag), INTEGRITY);

        lab.accepted(alice.publish(&[]).with("Event", "poc-settings").with("SIP-If-Match", &settings_tag));
        assert_eq!(affiliated(&mut lab, "fire"), ["alice"]);
        lab.accepted(alice.publish(&[]).with("Expires", "0").with("SIP-If-Match", &presence_tag));
        assert!(affiliated(&mut lab, "fire").is_empty());
        let own = tokens::third_party(&alice, &[alice.info("alice", &[])]).with("Expires", "0");
        lab.accepted(alice.seal(asserting(own, &[&alice.identity])));
    }
}

#[test]
fn an_upload_must_prove_its_key_for_this_service() {
    let mut lab = Lab::of(&keyed());
    let [alice] = join(&mut lab, Mcptt, ["alice"]);
    lab.advance(1);
    let other = Handset::new(&Device::named(Mcdata, "alice"), lab.now());
    let alone = authorisation(&alice).with_parts(&[("application/mikey".into(), other.protection.upload.clone())]);
    refuses(&mut lab, alone, INTEGRITY);
    // Each part has a signature of its own, so some can be taken out of a request that was seen.
    let settings_only = authorisation(&alice).with_parts(&parts_of(&authorisation(&other))[1..]);
    refuses(&mut lab, other.seal_with_upload(settings_only), DECRYPTION);
    lab.accepted(alice.seal(alice.alert("fire")));
}

#[test]
fn one_client_cannot_speak_as_another_that_has_a_key() {
    for service in Service::ALL {
        let mut lab = Lab::of(&with_tablet(keyed(), "alice").settings("[location]"));
        let [alice] = join(&mut lab, service, ["alice"]);
        let tablet = tablet_of(&alice);
        lab.accepted(authorisation(&tablet));
        let from_her_identity = Device { identity: alice.identity.clone(), ..tablet };
        for request in [from_her_identity.alert("fire"), from_her_identity.affiliate(&[]), alice.report(SCENE)] {
            refuses(&mut lab, request, INTEGRITY);
        }
        let second = sign_in(&mut lab, &Device { client: "urn:client:second".into(), ..alice.device.clone() });
        let sign_out = settings(&alice, ("request-uri", &alice.user)).with("Expires", "0");
        for request in [alice.affiliate(&[]), alice.alert("fire"), sign_out, authorisation(&alice)] {
            refuses(&mut lab, second.seal(request), INTEGRITY);
        }
    }
}

#[test]
fn another_users_token_alone_does_not_end_a_binding_that_has_a_key() {
    for service in Service::ALL {
        let mut lab = Lab::of(&keyed());
        let carol = Device::named(service, "carol");
        let [alice] = join(&mut lab, service, ["alice"]);
        let at_her_identity = Device { identity: alice.identity.clone(), ..carol.clone() };
        refuses(&mut lab, authorisation(&at_her_identity), INTEGRITY);
        refuses(&mut lab, tokens::register(&at_her_identity), INTEGRITY);
        lab.accepted(asserting(authorisation(&carol), &[&carol.identity, &alice.identity]));
        lab.accepted(tokens::register(&carol).with("P-Associated-URI", &format!("<{}>", alice.identity)));
        lab.accepted(carol.alert("fire"));
        assert_eq!(alice.read(&lab.deliver().only(&alice)).flag("alert-ind"), Some(true));
    }
}

#[test]
fn a_client_must_still_sign_when_the_servers_keys_have_gone() {
    let site = keyed();
    let mut lab = Lab::of(&site);
    let [alice] = join(&mut lab, Mcptt, ["alice"]);
    for file in ["documents/kms.xml", "documents/keys.xml"] {
        std::fs::remove_file(site.path(file)).unwrap();
    }
    reload(&mut lab);
    refuses(&mut lab, alice.alert("fire"), INTEGRITY);
    refuses(&mut lab, alice.affiliate(&[]), INTEGRITY);
    lab.accepted(alice.seal(alice.alert("fire")));
}

#[test]
fn an_invite_with_the_most_parts_is_protected_and_stays_within_the_limit() {
    for service in Service::ALL {
        let mut lab = Lab::of(&keyed());
        let carol = Device::named(service, "carol");
        let [bob] = join(&mut lab, service, ["bob"]);
        let about = carol.info("fire", &[carol.kind(true), ("emergency-ind", "true"), ("alert-ind", "true")]);
        let notes = vec![("text/plain".into(), "note".into()); 30];
        lab.begin(carol.invite(&[]).with_parts(&[vec![about, location(service)], notes].concat()));
        let invite = lab.take().of("INVITE").only(&bob);
        assert!(!text(&invite).contains(&carol.user) && !text(&invite).contains("4194304"));
        assert_eq!(bob.read(&invite).part("location"), Some(location(service).1));
    }
}

#[test]
fn an_invite_whose_info_cannot_be_protected_is_not_sent_and_a_message_tells_the_member() {
    let mut lab = Lab::of(&keyed());
    let carol = Device::named(Mcptt, "carol");
    let [bob] = join(&mut lab, Mcptt, ["bob"]);
    let extensions = format!("<anyExt>{}</anyExt></mcptt-Params>", "<altitude>1</altitude>".repeat(65));
    let call = carol.call("bob", &[("emergency-ind", "true"), ("alert-ind", "true")]);
    lab.begin(call.replacing("</mcptt-Params>", &extensions));
    lab.advance(5);
    let sent = lab.take().to(&bob.identity);
    assert!(sent.of("INVITE").is_empty());
    assert!(sent.iter().any(|it| bob.read(it).flag("alert-ind") == Some(true)));
}
