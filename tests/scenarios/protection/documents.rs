//! A KMS's responses and SPKs as documents, and what `mcx check` says of them.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;

use mcx_host::{Environment, System};
use mcx_protection::kms::Issuer;

use super::*;

fn sound() -> Site {
    with_keys(Site::new().priorities("test", [1, 5, 9]), System.now())
}

fn findings(site: &Site) -> Vec<String> {
    let found = mcx_host::check(runtime(), &site.config()).unwrap().findings;
    found.iter().map(|it| it.to_string().replace(&site.path("documents").display().to_string(), "")).collect()
}

#[track_caller]
fn finds(site: &Site, pieces: &[&str]) {
    let found = findings(site);
    assert!(found.iter().any(|line| pieces.iter().all(|piece| line.contains(piece))), "{found:#?}");
    assert!(found.iter().all(|line| !line.as_bytes().windows(16).any(|it| it.iter().all(u8::is_ascii_hexdigit))));
}

fn value<'a>(xml: &'a str, element: &str) -> &'a str {
    xml.split_once(&format!("<{element}>")).unwrap().1.split('<').next().unwrap()
}

#[test]
fn sound_keys_pass_and_a_file_that_others_can_read_is_named() {
    let site = sound();
    assert_eq!(findings(&site), [""; 0]);
    std::fs::set_permissions(site.path("documents/keys.xml"), Permissions::from_mode(0o644)).unwrap();
    finds(&site, &["/keys.xml: warning", "others can read"]);
    assert_eq!(findings(&site).len(), 1);
}

#[test]
fn a_damaged_response_is_a_fault_with_its_line() {
    let keys = sound().read("documents/keys.xml");
    let kms = sound().read("documents/kms.xml");
    let rsk = value(&keys, "UserDecryptKey");
    let z = value(&kms, "PubEncKey");
    let off_curve = |point: &str| format!("{}00000000", &point[..point.len() - 8]);
    for (file, old, new, cause) in [
        ("keys.xml", rsk, off_curve(rsk), ":10: error: <UserDecryptKey> is not a point"),
        ("keys.xml", rsk, rsk[2..].into(), ":10: error: <UserDecryptKey> is not 257 octets"),
        ("keys.xml", rsk, "<EncryptedKey/>".into(), "wrapped under a transport key"),
        ("keys.xml", "KeyPeriodNo>", "Other>".into(), ":5: error: <KmsKeySet> has no <KeyPeriodNo>"),
        ("kms.xml", z, off_curve(z), ":10: error: <PubEncKey> is not a point"),
        ("kms.xml", ">2592000<", ">0<".into(), ":8: error: <UserKeyPeriod>"),
        ("kms.xml", "<ParameterSet>1", "<ParameterSet>2".into(), "<ParameterSet> is not 1"),
        ("kms.xml", "KmsInit", "KmsError".into(), "error: <KmsResponse> has no <KmsInit>"),
    ] {
        let site = sound();
        site.edit(&format!("documents/{file}"), old, &new);
        finds(&site, &[file, cause]);
    }
}

#[test]
fn keys_that_their_kms_did_not_issue_are_a_fault() {
    let period = KMS.certificate.period_at(System.now() / 1000);
    let own = key_set("sip:mcptt-pf@mc.example", System.now());
    let other = Issuer::new("kms.example", PERIOD, random()).unwrap();
    let foreign = other.issue(&own.user, period).unwrap();
    let mixed = mcx_protection::kms::KeySet { decryption: foreign.decryption.clone(), ..own.clone() };
    let unsigned = mcx_protection::kms::KeySet { signing: None, ..foreign.clone() };
    for (keys, cause) in [(foreign, "signing key"), (mixed, "decryption key"), (unsigned, "decryption key")] {
        let site = sound().file("documents/keys.xml", KMS.certificate.key_sets_xml(&[keys]));
        finds(&site, &["/keys.xml:5: error", cause, "was not issued"]);
    }
    let site = sound();
    std::fs::remove_file(site.path("documents/kms.xml")).unwrap();
    finds(&site, &["/keys.xml:5: error", "no document has the KmsInit of kms.example"]);
    finds(&sound().file("documents/second.xml", other.certificate.to_xml()), &["error", "already defined"]);
}

#[test]
fn a_key_period_that_is_about_to_end_or_has_is_warned_of() {
    let now = System.now() / 1000;
    let mut kms = Issuer::new("kms.example", PERIOD, random()).unwrap();
    kms.certificate.offset = kms.certificate.span(kms.certificate.period_at(now), now).start.abs_diff(now) + 86_400;
    let period = kms.certificate.period_at(now);
    let with = |periods: &[u64]| with_keys_of(sound(), &kms, periods);
    finds(&with(&[period]), &["warning", "keys.xml", "last key period of sip:mcptt-pf@mc.example ends at"]);
    finds(&with(&[period, period + 2]), &["warning", "ends at"]);
    finds(&with(&[period - 1, period + 1]), &["warning", "no key set for the current key period"]);
    assert_eq!(findings(&with(&[period, period + 1])), [""; 0]);
}

#[test]
fn an_spk_and_the_policy_are_checked() {
    let spk = |attributes: &str, digits| {
        format!("<signalling-protection-key {attributes}>{}</signalling-protection-key>", "a".repeat(digits))
    };
    let with = |content: String| sound().partner("partner.example").file("documents/spk.xml", content);
    let own = "partner='partner.example' id='30000001'";
    finds(&with(spk(own, 31)), &["spk.xml:1: error", "32 hexadecimal digits"]);
    finds(&with(spk("partner='partner.example' id='20000001'", 32)), &["error", "the first of them 3"]);
    finds(&with(spk(&format!("{own} recieve-only='1'"), 32)), &["error", "no attribute recieve-only"]);
    finds(&with(spk("partner='typo.example' id='30000001'", 32)), &["warning", "no [[partner]]'s domain"]);
    finds(
        &with(spk(own, 32)).file("documents/two.xml", spk(&own.replace("01'", "02'"), 32)),
        &["error", "already defined"],
    );
    finds(&sound().partner("partner.example").settings(REQUIRED), &["warning", "partner.example has no SPK"]);
    finds(&Site::new().settings(REQUIRED), &["warning", "no client can upload a key"]);
    finds(&sound().settings("[policy]\nprotection = true"), &["error", "\"optional\" or \"required\""]);
    let unreadable = "<signalling-protection><integrity-protection>no</integrity-protection></signalling-protection>";
    finds(&configured(sound(), unreadable), &["service.xml:1: warning", "neither true nor false"]);
}
