//! TS 24.379 6.6.2.4 and 6.6.3.4: what fails gets 403 with warning 139 or 140, and nothing is done.

use super::*;

const LAST: &str = "--mcx-part--";

#[test]
fn nothing_unsigned_or_changed_is_taken_from_a_client_that_has_a_key() {
    for service in Service::ALL {
        let mut lab = Lab::of(&keyed());
        let [alice, bob] = join(&mut lab, service, ["alice", "bob"]);
        let requests = || [alice.alert("fire"), alice.affiliate(&[]), alice.subscribe("alice"), alice.call("bob", &[])];
        for clear in requests() {
            let sealed = alice.seal(clear.clone());
            let with_part = |head: &str, content: &str| {
                sealed.clone().replacing(LAST, &format!("--mcx-part\r\n{head}\r\n\r\n{content}\r\n{LAST}"))
            };
            let (kind, extra) = location(service);
            let signatures = sealed.part("-signed+xml").unwrap();
            for bad in [
                clear.clone(),
                alice.switched(true, false).seal(clear.clone()),
                bob.seal(clear.clone()),
                damaged(sealed.clone(), "<CipherValue>"),
                damaged(sealed.clone(), "<DigestValue>"),
                damaged(sealed.clone(), "<SignatureValue>"),
                sealed.clone().replacing("-Params>", "-Params >"),
                sealed.clone().replacing(&signatures, "<signatures/>"),
                sealed.clone().replacing(&signatures, "no XML"),
                sealed.clone().replacing("<signatures ", "<!DOCTYPE signatures><signatures "),
                sealed.clone().replacing("</signatures>", &("<a>".repeat(40) + &"</a>".repeat(40) + "</signatures>")),
                sealed.clone().replacing("Content-ID: <1@mcx>\r\n", ""),
                with_part(&format!("Content-Type: {kind}"), &extra),
                with_part(&format!("Content-Type: {kind}\r\nContent-ID: <9@mcx>"), &extra),
                with_part(&format!("Content-Type: {kind}\r\nContent-ID: <1@mcx>"), &extra),
                with_part("Content-Type: text/plain\r\ncontent-id: 1@mcx", "text"),
                with_part("Content-Type: application/vnd.3gpp.mcptt-signed+xml", &signatures),
            ] {
                refuses(&mut lab, bad, INTEGRITY);
            }
        }
        refuses(&mut lab, authorisation(&alice), INTEGRITY);
        refuses(&mut lab, settings(&alice, ("access-token", "")), INTEGRITY);
        refuses(&mut lab, authorisation(&alice).with("Expires", "0"), INTEGRITY);
        refuses(&mut lab, settings(&alice, ("request-uri", &alice.user)), INTEGRITY);
        refuses(&mut lab, damaged(alice.seal(authorisation(&alice)), "<SignatureValue>"), DECRYPTION);
        for clear in requests().into_iter().take(3) {
            lab.accepted(alice.seal(clear));
        }
    }
}

#[test]
fn what_cannot_be_decrypted_gets_140() {
    let switches = "<signalling-protection><integrity-protection>false</integrity-protection></signalling-protection>";
    for service in Service::ALL {
        let mut lab = Lab::of(&configured(keyed(), switches));
        let [alice, bob] = join(&mut lab, service, ["alice", "bob"]).map(|it| it.switched(true, false));
        let alert = alice.seal(alice.alert("fire"));
        let affiliation = alice.seal(alice.affiliate(&["medics"]));
        let carol = Device::named(service, "carol");
        for bad in [
            bob.seal(alice.alert("fire")),
            bob.seal(carol.alert("fire")),
            damaged(alert.clone(), "<CipherValue>"),
            damaged(alert.clone(), "<KeyName>"),
            alert.clone().replacing("aes128-gcm", "aes128-cbc"),
            alert.clone().replacing("CipherValue>", "CipherReference>"),
            alice.alert("fire").replacing("<alert-ind type=\"Normal\"", "<alert-ind type=\"Encrypted\""),
            alice.alert("fire").replacing("<latitude type='Normal'", "<latitude type='Encrypted'"),
            carol.alert("fire").replacing("<latitude type='Normal'", "<latitude type='Encrypted'"),
            damaged(affiliation.clone(), "group=\"sip:"),
            affiliation.clone().replacing(";iv=", ";vi="),
            affiliation.clone().replacing("128-aes-gcm", "256-aes-gcm"),
        ] {
            refuses(&mut lab, bad, DECRYPTION);
        }
        for sound in [alert, affiliation] {
            lab.accepted(sound);
        }
    }
}

#[test]
fn another_device_cannot_speak_in_clear_for_a_client_that_has_a_key() {
    let mut lab = Lab::of(&with_tablet(keyed(), "alice"));
    let [alice] = join(&mut lab, Mcptt, ["alice"]);
    let tablet = tablet_of(&alice);
    let posing = Device { client: alice.client.clone(), ..tablet.clone() };
    for request in [posing.alert("fire"), posing.affiliate(&[]), authorisation(&posing)] {
        refuses(&mut lab, request, INTEGRITY);
    }
    lab.accepted(tablet.alert("fire"));
    assert_eq!(lab.deliver().only(&tablet).flag("alert-ind"), Some(true));
}

#[test]
fn the_next_user_of_a_handset_does_not_inherit_its_key() {
    let mut lab = Lab::of(&keyed());
    let [alice] = join(&mut lab, Mcptt, ["alice"]);
    let bob = Device { identity: alice.identity.clone(), ..Device::named(Mcptt, "bob") };
    refuses(&mut lab, alice.seal(authorisation(&bob)), DECRYPTION);
    let next = sign_in(&mut lab, &bob);
    refuses(&mut lab, alice.seal(alice.alert("fire")), INTEGRITY);
    lab.accepted(next.seal(next.alert("fire")));
}

#[test]
fn a_whole_body_may_be_encrypted() {
    let switches = "<signalling-protection><integrity-protection>0</integrity-protection></signalling-protection>";
    let mut lab = Lab::of(&configured(keyed(), switches));
    let [alice, bob] = join(&mut lab, Mcptt, ["alice", "bob"]).map(|it| it.switched(true, false));
    let (kind, xml) = alice.info("fire", &[("alert-ind", "true")]);
    let inner = format!("<alert-ind>{}</alert-ind>", xml.split_once("?>").unwrap().1);
    let sealed = alice.seal(alice.request("MESSAGE", &[(kind.clone(), inner)])).part("info").unwrap();
    let whole = &sealed[sealed.find("<EncryptedData").unwrap()..sealed.find("</alert-ind>").unwrap()];
    lab.accepted(alice.request("MESSAGE", &[(kind, whole.into())]));
    assert_eq!(bob.read(&lab.deliver().only(&bob)).flag("alert-ind"), Some(true));
}

#[test]
fn a_protected_alert_that_is_refused_is_recorded_whether_or_not_it_can_be_opened() {
    for service in Service::ALL {
        let mut lab = Lab::of(&keyed());
        let eve = Device::named(service, "eve");
        let handset = sign_in(&mut lab, &eve);
        lab.refused(handset.seal(eve.cancel_for("fire", "alice")), 403);
        lab.refused(handset.seal(eve.alert("fire")), 403);
        crate::control_room::has_refused(&mut lab, "eve", "fire", "403: 120 ");
        assert!(lab.host.refusals(1).unwrap()[0].position.is_some());
        lab.advance(1);
        lab.refused(Handset::new(&eve, lab.now()).seal(eve.alert("fire")), 403);
        let unopened = crate::control_room::refused(&mut lab).remove(1);
        assert!(unopened[0] == eve.user && unopened[2].starts_with("403: 1"), "{unopened:?}");
    }
}
