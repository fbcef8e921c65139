//! The CSK upload: TS 24.379 7.3.2 to 7.3.4, and TS 33.180 5.4.

use base64::prelude::{BASE64_STANDARD, Engine};
use mcx_protection::kms::{Issuer, UidForm};
use mcx_protection::mikey::Draft;
use mcx_protection::{KeyId, Purpose, Secret, sakke};

use super::*;

/// Frank has no `[[binding]]`, so only his upload says who he is.
fn with_frank() -> Site {
    keyed().profiles("frank", |_| {}).group("fire", &["alice", "frank"])
}

#[track_caller]
fn is_served(lab: &mut Lab, handset: &Handset) {
    lab.accepted(handset.seal(handset.alert("fire")));
    let sent = lab.deliver().to(&handset.identity);
    assert!(sent.iter().any(|it| handset.read(it).flag("alert-ind-rcvd") == Some(true)));
}

/// The core's REGISTER, around a client's own.
fn reported(device: &Device, own: &Message) -> Message {
    let mut register = tokens::third_party(device, &[]).with("Content-Type", "message/sip");
    register.body = own.to_bytes();
    register
}

#[test]
fn every_form_of_uid_is_taken_hidden_or_not() {
    for (form, service) in UidForm::ALL.into_iter().zip(Service::ALL) {
        let mut kms = Issuer::new("https://kms.example:8443", 86_400, random()).unwrap();
        (kms.form, kms.certificate.offset) = (form, 100);
        let period = kms.certificate.period_at(Clock::START / 1000);
        let mut lab = Lab::of(&with_keys_of(with_frank(), &kms, &[period]));
        let frank = Device::named(service, "frank");
        let keys = kms.issue(&id("frank"), period).unwrap();
        for is_hidden in [true, false] {
            let handset = Handset::of(&frank, &Draft { is_hidden, ..draft(&kms, &keys, &frank, lab.now()) });
            lab.accepted(handset.seal_with_upload(authorisation(&frank)));
            is_served(&mut lab, &handset);
        }
    }
}

#[test]
fn a_register_brings_a_key_in_any_encoding_and_may_repeat_it() {
    let encodings: [fn(&str) -> Vec<u8>; 3] =
        [|it| it.into(), |it| BASE64_STANDARD.decode(it).unwrap(), |it| format!("mikey {it}\r\n").into()];
    for (encode, service) in encodings.into_iter().zip(Service::ALL) {
        let mut lab = Lab::of(&with_frank());
        let frank = Handset::new(&Device::named(service, "frank"), lab.now());
        let clear = frank.request("REGISTER", &[tokens::credentials(&frank, &token(&frank))]);
        let mut own = frank.seal_with_upload(clear.clone());
        let at = text(&own).find(&frank.protection.upload).unwrap();
        own.body.splice(at..at + frank.protection.upload.len(), encode(&frank.protection.upload));
        lab.accepted(reported(&frank, &own));
        is_served(&mut lab, &frank);
        refuses(&mut lab, reported(&frank, &clear), INTEGRITY);

        lab.advance(500);
        lab.accepted(reported(&frank, &own));
        lab.advance(500);
        lab.accepted(reported(&frank, &frank.seal(clear)));
        lab.accepted(tokens::third_party(&frank, &[]));
        is_served(&mut lab, &frank);
        lab.accepted(tokens::third_party(&frank, &[]).with("Expires", "0"));
        refuses(&mut lab, frank.seal(frank.alert("fire")), DECRYPTION);
    }
}

#[test]
fn one_register_may_authorise_every_service_under_one_key() {
    let mut lab = Lab::of(&with_frank());
    let first = Handset::new(&Device::named(Mcptt, "frank"), lab.now());
    let all = Service::ALL.map(|it| Device::named(it, "frank"));
    let parts = all.each_ref().map(|device| tokens::credentials(device, &token(device)));
    lab.accepted(reported(&first, &first.seal_with_upload(first.request("REGISTER", &parts))));
    for device in all {
        is_served(&mut lab, &Handset { device, ..first.clone() });
    }
}

#[test]
fn each_service_has_its_own_key() {
    let mut lab = Lab::of(&keyed());
    let [talk] = join(&mut lab, Mcptt, ["alice"]);
    let [data] = join(&mut lab, Mcdata, ["alice"]);
    refuses(&mut lab, talk.seal(data.alert("fire")), INTEGRITY);
    is_served(&mut lab, &data);
    lab.accepted(Device::named(Service::Mcvideo, "alice").alert("fire"));
}

#[test]
fn without_a_token_only_a_known_client_or_a_configured_binding_may_upload() {
    let mut lab = Lab::of(&with_frank());
    let [alice, frank] = devices(Mcptt, ["alice", "frank"]).map(|device| Handset::new(&device, lab.now()));
    assert!(lab.refused(frank.upload(), 403).warning().starts_with("101"));
    refuses(&mut lab, frank.seal_with_upload(settings(&alice, ("request-uri", &alice.user))), DECRYPTION);
    lab.accepted(alice.upload());
    let sign_out = settings(&alice, ("request-uri", &alice.user)).with("Expires", "0");
    refuses(&mut lab, frank.seal_with_upload(sign_out), DECRYPTION);
    is_served(&mut lab, &alice);
    sign_in(&mut lab, &frank);
    let stranger = Handset::new(&Device { client: "urn:client:other".into(), ..frank.device.clone() }, lab.now());
    assert!(lab.refused(stranger.upload(), 403).warning().starts_with("101"));
    lab.accepted(frank.upload());
    is_served(&mut lab, &frank);
}

#[test]
fn an_upload_without_a_token_binds_only_for_as_long_as_the_configuration_does() {
    let site = keyed();
    let mut lab = Lab::of(&site);
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]).map(|device| Handset::new(&device, lab.now()));
    for handset in [&alice, &alice, &bob].iter() {
        lab.accepted(handset.upload());
    }
    lab.accepted(bob.seal(authorisation(&bob)));
    lab.accepted(bob.upload());
    reload(&mut lab);
    is_served(&mut lab, &alice);
    for handset in [&alice, &bob].iter() {
        site.edit("mcx.toml", &handset.identity, &format!("{}.old", handset.identity));
    }
    reload(&mut lab);
    lab.refused(alice.alert("fire"), 404);
    is_served(&mut lab, &bob);
}

#[test]
fn keys_go_on_through_the_change_of_key_period() {
    let site = with_frank();
    let frank = Device::named(Mcptt, "frank");
    let mut lab = Lab::of(&site);
    let old = sign_in(&mut lab, &frank);
    let period = KMS.certificate.period_at(lab.now() / 1000);
    lab.advance(KMS.certificate.span(period, lab.now() / 1000).end - lab.now() / 1000 - 1);
    let [late, later] = ["a", "b"].map(|name| Device { identity: id(name), client: name.into(), ..frank.clone() });
    let late = Handset::new(&late, lab.now());
    lab.advance(60);
    lab.accepted(late.seal_with_upload(authorisation(&late)));
    let later = sign_in(&mut lab, &later);
    for handset in [&late, &later, &old] {
        is_served(&mut lab, handset);
    }

    lab.advance(PERIOD);
    let unserved = Handset::new(&Device { identity: id("c"), ..frank.clone() }, lab.now());
    refuses(&mut lab, unserved.seal_with_upload(authorisation(&unserved)), DECRYPTION);
    lab.accepted(old.seal_with_upload(authorisation(&old)));
    let _site = with_keys(site, lab.now());
    reload(&mut lab);
    lab.accepted(unserved.seal_with_upload(authorisation(&unserved)));
}

#[test]
fn a_hidden_sender_is_found_among_thousands_and_after_a_reload() {
    let site = keyed();
    for number in 0..2500 {
        site.write(&format!("documents/u{number}.xml"), permissive_profile(Mcptt, &format!("u{number}")).to_xml());
    }
    let mut lab = Lab::of(&site);
    for name in ["u0", "u1", "u2", "u3", "u2499"] {
        let handset = Handset::new(&Device::named(Mcptt, name), lab.now());
        let mut upload = || lab.request(handset.seal_with_upload(authorisation(&handset)));
        // Before its timer has run, the table is filled by those who wait for it.
        let statuses: Vec<_> = (0..3).map(|_| upload().code()).collect();
        assert!(statuses.iter().all(|it| [200, 500].contains(it)) && statuses[2] == 200, "{statuses:?}");
    }
    let _site = site.profiles("newcomer", |_| {});
    reload(&mut lab);
    sign_in(&mut lab, &Device::named(Mcdata, "newcomer"));
}

#[test]
fn a_bad_upload_is_refused_and_binds_nobody() {
    for service in Service::ALL {
        let mut lab = Lab::of(&with_frank());
        let now = lab.now();
        let [alice, frank] = devices(service, ["alice", "frank"]);
        let keys = key_set(&frank.user, now);
        let others = key_set(&alice.user, now);
        let sound = || draft(&KMS, &keys, &frank, now);
        let rogue = Issuer::new(&KMS.certificate.uri, PERIOD, random()).unwrap();
        let forged = rogue.issue(&frank.user, keys.period).unwrap();
        let unknown = key_set(&id("nobody"), now);
        let mut bad: Vec<_> = [
            Draft { sender: &others, ..sound() },
            Draft { sender: &others, is_hidden: true, ..sound() },
            Draft { sender: &unknown, is_hidden: true, ..sound() },
            Draft { sender: &forged, ..sound() },
            Draft { receiver: "sip:elsewhere@mc.example", ..sound() },
            Draft { time: now / 1000 - 301, ..sound() },
            Draft { time: now / 1000 + 301, ..sound() },
        ]
        .iter()
        .map(|draft| Handset::of(&frank, draft))
        .collect();

        let good = Handset::of(&frank, &sound());
        let key = Secret([1; 16]);
        let id = good.protection.key.id();
        let wrapped =
            |receiver| sakke::wrap(&key, &KMS.certificate.encryption_key, &KMS.certificate.uid(receiver, keys.period));
        let with_octet = |index: usize| {
            let mut data = wrapped(&frank.server).unwrap();
            data[index] ^= 1;
            data
        };
        let of_order_two = std::array::from_fn(|index| if index == 0 { 4 } else { 0 });
        let signed = [with_octet(200), with_octet(270), of_order_two, wrapped(&alice.user).unwrap()]
            .map(|data| sound().carrying_wrapped(&data, id, &random()).unwrap());
        let octets = BASE64_STANDARD.decode(&good.protection.upload).unwrap();
        let changed = [7, 100, octets.len() - 100, octets.len() - 1].map(|index| {
            let mut octets = octets.clone();
            octets[index] ^= 1;
            BASE64_STANDARD.encode(octets)
        });
        let other_purpose = sound().carrying(&key, KeyId::new(Purpose::Spk, 1), &random()).unwrap();
        for upload in
            signed.into_iter().chain(changed).chain([other_purpose, good.protection.upload[..400].into(), "?".into()])
        {
            let key = mcx_protection::Key::derive(&key, id, &frank.user);
            bad.push(Handset {
                protection: mcx_client::Protection { upload, key, ..good.protection.clone() },
                ..good.clone()
            });
        }
        lab.advance(0);
        for handset in bad {
            refuses(&mut lab, handset.seal_with_upload(authorisation(&frank)), DECRYPTION);
            let own = frank.request("REGISTER", &[tokens::credentials(&frank, &token(&frank))]);
            (service == Mcptt).then(|| refuses(&mut lab, reported(&frank, &handset.seal_with_upload(own)), DECRYPTION));
        }
        refuses(&mut lab, damaged(good.seal_with_upload(authorisation(&frank)), "<SignatureValue>"), DECRYPTION);
        refuses(&mut lab, good.switched(true, false).seal_with_upload(authorisation(&frank)), INTEGRITY);
        lab.accepted(good.seal_with_upload(authorisation(&frank)));
    }
}

#[test]
fn an_old_upload_cannot_take_a_newer_key_away() {
    let mut lab = Lab::of(&keyed());
    let alice = Device::named(Mcptt, "alice");
    let old = sign_in(&mut lab, &alice);
    lab.advance(1);
    let new = sign_in(&mut lab, &alice);
    refuses(&mut lab, old.seal_with_upload(authorisation(&alice)), DECRYPTION);
    is_served(&mut lab, &new);
}

#[test]
fn the_token_and_the_client_id_are_encrypted_together_or_not_at_all() {
    let switches = "<signalling-protection><integrity-protection>false</integrity-protection></signalling-protection>";
    let mut lab = Lab::of(&configured(keyed(), switches));
    let alice = Handset::new(&Device::named(Mcptt, "alice"), lab.now()).switched(true, false);
    for (request, name) in
        [(authorisation(&alice), "access-token"), (settings(&alice, ("request-uri", &alice.user)), "request-uri")]
    {
        for left_clear in [name, "client-id"] {
            let hidden = request.clone().replacing(&format!("mcptt-{left_clear}"), "other");
            let half = alice.seal_with_upload(hidden).replacing("other", &format!("mcptt-{left_clear}"));
            refuses(&mut lab, half, DECRYPTION);
        }
    }
    // With nothing under its key, anyone could have copied the upload.
    refuses(&mut lab, alice.switched(false, false).seal_with_upload(authorisation(&alice)), DECRYPTION);
    lab.accepted(alice.switched(false, true).seal_with_upload(authorisation(&alice)));
    is_served(&mut lab, &alice);
}

#[test]
fn uploads_are_limited_and_neither_a_repeat_nor_a_forgery_counts() {
    let mut lab = Lab::of(&keyed().settings("[policy]\nuploads-per-second = 1"));
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let forged = damaged(Handset::new(&bob, lab.now()).upload(), "application/mikey\r\n\r\nARoF");
    for _ in 0..20 {
        refuses(&mut lab, forged.clone(), DECRYPTION);
    }
    let last = (0..10).map(|_| sign_in(&mut lab, &alice)).last().unwrap();
    let refused = Handset::new(&bob, lab.now());
    assert!(lab.refused(refused.upload(), 500).header("Retry-After").is_some());
    lab.accepted(last.upload());
    is_served(&mut lab, &last);
    lab.advance(1);
    lab.accepted(refused.upload());
}

#[test]
fn one_user_cannot_use_up_the_sites_uploads() {
    let mut lab = Lab::of(&keyed());
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    for _ in 0..32 {
        sign_in(&mut lab, &alice);
    }
    let one_more = Handset::new(&alice, lab.now()).upload();
    lab.refused(one_more, 500);
    sign_in(&mut lab, &bob);
}
