//! The fuzz targets' invariants, on seeded mutations of sound input, and on all that fuzzing has found.

use mcx_support::{invariants, protection_invariants};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::places::{Roaming, SCENE, north};
use crate::prelude::*;

fn conversations() -> Vec<Vec<Message>> {
    let [alice, bob] = devices(Mcdata, ["alice", "bob"]);
    let emergency = [("emergency-ind", "true"), ("alert-ind", "true")];
    let pat = Device { identity: id("pf@partner.example"), ..remote(Mcdata, PAT) };
    let ok = answer(&alice.call("bob", &[]), 2000);
    // The first tag that the native host's dice give.
    let tag = format!(
        "<sip:a>;tag=mcx{:08x}{:016x}",
        "mc.example".bytes().fold(0_u32, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into())),
        0
    );
    let within = |invite: Message, next: &dyn Fn(&mut Dialog) -> Message| {
        let mut dialog = Dialog::of_caller(&invite.clone().with("To", &tag));
        vec![invite, ok.clone(), dialog.request("ACK"), next(&mut dialog), ok.clone(), dialog.request("BYE")]
    };
    vec![
        vec![
            bob.subscribe("bob"),
            bob.affiliate(&["fire", POLICE]),
            ok.clone(),
            alice.alert("fire"),
            ok.clone(),
            bob.cancel_for("fire", "alice"),
        ],
        vec![
            crate::tokens::third_party(&bob, &[crate::tokens::nested(&bob, &bob.user)]),
            bob.activate(&[]),
            alice.alert(POLICE),
            ok.clone(),
        ],
        vec![pat.affiliate_at_owner("fire", &["one"]), crate::terminating::from_owner(Mcdata, "bob", &emergency)],
        within(alice.call("bob", &emergency), &|dialog| dialog.reinvite(Mcdata, &[("emergency-ind", "false")])),
        within(alice.call_group("fire", &emergency), &|_| bob.affiliate(&["fire"])),
        within(alice.invite(&[]), &|dialog| dialog.request("REFER").with("Refer-To", "<sip:bob@mc.example>")),
        vec![
            bob.report(SCENE),
            alice.raise("near:500,area:Yard,alias:engine-*,member:fire,affiliated:fire", Some(north(100.0))),
            ok.clone(),
            bob.report(north(900_000.0)),
            alice.report(north(-900.0)),
            ok.clone(),
        ],
    ]
}

/// Clear and sealed bodies, whole and in parts; I_MESSAGEs; and keys as documents.
fn protection_samples(messages: &[Message]) -> Vec<Vec<u8>> {
    use crate::keys::{Handset, KMS, key_set};
    let mut handset = Handset::new(&Device::named(Mcdata, "alice"), Clock::START);
    handset.protection.key = protection_invariants::key();
    let chosen = [handset.alert("fire"), handset.affiliate(&["fire"]), handset.call("bob", &[])];
    let sealed = chosen.iter().flat_map(|it| [true, false].map(|signs| handset.switched(true, signs).seal(it.clone())));
    let sealed: Vec<_> = sealed.collect();
    let parts =
        sealed.iter().chain(&messages[..6]).flat_map(|it| ["info+xml", "pidf", "location"].map(|kind| it.part(kind)));
    let spk = format!("<signalling-protection-key partner='a' id='30000001'>{:032}</signalling-protection-key>", 0);
    let documents =
        [KMS.certificate.to_xml(), KMS.certificate.key_sets_xml(&[key_set(&handset.user, Clock::START)]), spk];
    let binary = base64::Engine::decode(&base64::prelude::BASE64_STANDARD, &handset.protection.upload).unwrap();
    let texts = parts.flatten().chain(documents).chain([handset.protection.upload.clone()]).map(String::into_bytes);
    texts.chain(sealed.iter().map(|it| it.body.clone())).chain([binary.clone(), binary]).collect()
}

fn samples(target: &str) -> Vec<Vec<u8>> {
    let messages = conversations().concat();
    let site = site();
    match target {
        "sip" => messages.iter().map(Message::to_bytes).collect(),
        "protection" => protection_samples(&messages),
        "bodies" => {
            let parts = messages
                .iter()
                .flat_map(|message| ["info+xml", "pidf", "location"].map(|kind| message.part(kind)))
                .flatten();
            let documents = ["documents/fire.xml", "documents/alice-mcdata-1.xml"].map(|name| site.read(name));
            parts
                .chain(documents)
                .chain([invariants::AREAS.into()])
                .map(String::into_bytes)
                .chain(messages.iter().map(|message| message.body.clone()))
                .collect()
        }
        _ => conversations()
            .iter()
            .map(|all| all.iter().map(Message::to_bytes).collect::<Vec<_>>().join(invariants::SEPARATOR.as_bytes()))
            .collect(),
    }
}

/// With `MCX_CORPUS` set, it also writes its samples there, for the fuzzer to start from.
fn holds(target: &str, invariant: fn(&[u8])) {
    let samples = samples(target);
    if let Some(corpus) = std::env::var_os("MCX_CORPUS").map(|corpus| std::path::Path::new(&corpus).join(target)) {
        std::fs::create_dir_all(&corpus).unwrap();
        for (number, sample) in samples.iter().enumerate() {
            std::fs::write(corpus.join(number.to_string()), sample).unwrap();
        }
    }
    let found = std::path::Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../../tests/fuzz/found")
        .join(target)
        .read_dir()
        .into_iter()
        .flatten();
    for input in found.map(|file| std::fs::read(file.unwrap().path()).unwrap()).chain(samples.clone()) {
        invariant(&input);
    }

    let awkward = [
        "",
        "\r",
        "\n",
        "\r\n ",
        "\"",
        "<",
        ">",
        "&#10;",
        "%",
        "%0A",
        ";",
        ",",
        "\0",
        "é",
        "99999999999999999999",
        "--cut",
    ]
    .map(|it| it.as_bytes().to_vec());
    let insert = prop_oneof![select(awkward.to_vec()), prop::collection::vec(any::<u8>(), 1..4)];
    let mutated = (select(samples), prop::collection::vec((any::<Index>(), 0..6_usize, insert), 1..4)).prop_map(
        |(mut input, edits)| {
            for (at, removed, insert) in edits {
                let at = at.index(input.len() + 1);
                input.splice(at..input.len().min(at + removed), insert);
            }
            input
        },
    );
    let mut runner = TestRunner::new(Config {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    });
    let outcome = runner.run(&mutated, |input| {
        invariant(&input);
        Ok(())
    });
    outcome.unwrap();
}

#[test]
fn sip_is_read_as_it_is_written() {
    holds("sip", invariants::sip);
}

#[test]
fn bodies_are_read_as_they_are_written() {
    holds("bodies", invariants::bodies);
}

#[test]
fn no_request_traps_or_starts_a_header() {
    holds("requests", invariants::requests);
}

#[test]
fn what_is_sealed_opens_and_no_protected_input_traps() {
    holds("protection", protection_invariants::protection);
}
