//! Other vendors' keys and messages. They are not ours to ship, so these need `MCX_REFERENCE`.

use mcx_protection::eccsi::SigningKey;
use mcx_protection::kms::{Certificate, KeySet, Response, UidForm};
use mcx_protection::mikey::{IMessage, Name};
use mcx_protection::{Fault, Key, KeyId, Received, SIGNATURES_TYPE, Secret, sakke};
use mcx_syntax::header;
use mcx_wire::xml::Element;
use serde_json::Value;

use super::*;

fn file(name: &str) -> String {
    std::fs::read_to_string(crate::reference::path("protection/vectors").join(name)).unwrap()
}

fn load(name: &str) -> Value {
    serde_json::from_str(&file(&format!("{name}.json"))).unwrap()
}

fn word(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn each(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn octets(value: &Value) -> Vec<u8> {
    let pairs = word(value).as_bytes().rchunks(2).rev();
    pairs.map(|pair| u8::from_str_radix(str::from_utf8(pair).unwrap(), 16).unwrap()).collect()
}

fn array<const N: usize>(value: &Value) -> [u8; N] {
    [vec![0; N - octets(value).len()], octets(value)].concat().try_into().unwrap()
}

fn certificate(kms: &Value) -> Certificate {
    let [period, offset] = ["period", "offset"].map(|it| kms[it].as_u64().unwrap());
    Certificate {
        uri: word(&kms["uri"]).into(),
        period,
        offset,
        encryption_key: array(&kms["Z"]),
        authentication_key: array(&kms["KPAK"]),
    }
}

fn key_set_of(kms: &Certificate, keys: &Value) -> KeySet {
    KeySet {
        kms: kms.uri.clone(),
        user: word(&keys["uri"]).into(),
        period: keys["period_number"].as_u64().unwrap(),
        decryption: Secret(array(&keys["RSK"])),
        signing: Some(SigningKey { ssk: Secret(array(&keys["SSK"])), pvt: array(&keys["PVT"]) }),
    }
}

#[test]
#[ignore = "needs MCX_REFERENCE"]
fn uids_and_layouts_are_as_others_have_them() {
    let uids = load("uid");
    let layouts = load("layout-only");
    assert_eq!([each(&uids).len(), each(&layouts).len()], [6, 2]);
    for vector in each(&uids) {
        let [period, offset, number] = ["period", "offset", "period_number"].map(|it| vector[it].as_u64().unwrap());
        let kms = Certificate { uri: word(&vector["kms_uri"]).into(), period, offset, ..KMS.certificate.clone() };
        assert_eq!(kms.uid(word(&vector["uri"]), number), array(&vector["uid"]));
    }
    let [softil, older] = [0, 1].map(|index| IMessage::parse(word(&layouts[index]["base64"]).as_bytes()).unwrap());
    assert!(
        matches!((softil.sender, softil.receiver), (Name::Uri(uri), Some(Name::Uri(_))) if uri.starts_with("sip:"))
    );
    assert!(matches!((older.sender, older.receiver), (Name::Uid(_), Some(Name::Uid(_)))));
}

#[test]
#[ignore = "needs MCX_REFERENCE"]
fn every_vendors_i_message_gives_its_key() {
    let mut count = 0;
    for vector in ["own", "alea", "streamwide", "openmcx"].map(|name| load(&format!("mikey-{name}"))) {
        let kms = certificate(&vector["kms"]);
        let key_sets: Vec<_> = each(&vector["key_sets"]).iter().map(|keys| key_set_of(&kms, keys)).collect();
        for keys in &key_sets {
            assert_eq!(format!("{:?}", keys.validate(&kms).unwrap()).to_lowercase(), word(&vector["kms"]["uid_form"]));
        }
        for sample in each(&vector["messages"]) {
            let receiver = key_sets.iter().find(|keys| keys.user == word(&sample["to"])).unwrap();
            let opened = IMessage::parse(word(&sample["base64"]).as_bytes()).and_then(|message| {
                anyhow::ensure!(message.is_for(&kms, receiver));
                assert_eq!(message.sender.uid(&kms, receiver.period), kms.uid(word(&sample["from"]), receiver.period));
                Ok((
                    message.verify(&kms, receiver)?.unwrap_key(&sakke::Receiver::new(&receiver.decryption)?)?.0,
                    message.key_id.0,
                ))
            });
            let expected = sample.get("key").map(|key| (array(key), array(&sample["csb_id"])));
            assert_eq!(opened.ok(), expected, "{}", sample["name"]);
            count += 1;
        }
    }
    assert_eq!(count, 14);
}

#[test]
#[ignore = "needs MCX_REFERENCE"]
fn others_kms_responses_are_read_with_their_form_and_their_epoch() {
    // The first has 2021-05-17 as its time, and counts periods from 1970.
    for (name, form, time) in [("hex", UidForm::Hex, 1_621_257_916), ("own", UidForm::Raw, 1_798_761_600)] {
        let [init, provision] = ["init", "keyprov"].map(|kind| {
            let root = Element::parse(file(&format!("kms-{name}-{kind}.xml")).as_bytes()).unwrap();
            Response::read(&root, &mut Vec::new()).unwrap().unwrap()
        });
        let kms = &init.certificates[0].0;
        let keys = &provision.key_sets[0].0;
        assert_eq!(keys.validate(kms).unwrap(), form);
        assert!(kms.span(keys.period, time).contains(&time));
    }
}

/// The parts of a body, each with its type and Content-ID, once it is opened.
fn open(key: &Key, parts: &[(&str, &str, &str)]) -> Result<Vec<String>, Fault> {
    let part = |(kind, id, content): &(&str, &str, &str)| {
        format!("--b\r\nContent-Type: {kind}\r\nContent-ID: <{id}>\r\n\r\n{content}\r\n")
    };
    open_body(key, "multipart/mixed;boundary=b", &(parts.iter().map(part).collect::<String>() + "--b--\r\n"))
}

fn open_body(key: &Key, kind: &str, body: &str) -> Result<Vec<String>, Fault> {
    let body = mcx_wire::Body::parse(&[header("Content-Type", kind)], body.as_bytes()).unwrap();
    Ok(Received::new(&body).open(key)?.0.iter().map(|it| String::from_utf8_lossy(&it.bytes).into()).collect())
}

/// Documents that differ only in their spelling give the same.
fn meaning(text: &str) -> String {
    let mut written = String::new();
    Element::parse(text.as_bytes()).map_or(text.into(), |root| (root.write(&mut written, ""), written).1)
}

#[test]
#[ignore = "needs MCX_REFERENCE"]
fn others_protected_xml_is_opened_and_only_with_its_key() {
    let mut count = 0;
    for vector in ["xml-openmcx", "xml-own"].map(load) {
        let derive = |user: &str| Key::derive(&Secret(array(&vector["key"])), KeyId(array(&vector["key_id"])), user);
        let key = derive(word(&vector["user"]));
        let stranger = derive("sip:stranger@example.org");
        assert_eq!(key.derived().map(|it| it.0), ["confidentiality_key", "integrity_key"].map(|it| array(&vector[it])));
        let as_entry = |uri: &Value| format!("<entry uri=\"{}\"/>", word(uri));
        let documents =
            each(&vector["documents"]).iter().map(|it| [&it["encrypted"], &it["plain"]].map(|it| word(it).to_owned()));
        for [sealed, plain] in
            documents.chain(each(&vector["uris"]).iter().map(|it| [&it["encrypted"], &it["plain"]].map(as_entry)))
        {
            let parts = [("application/xml", "1", sealed.as_str())];
            assert_eq!(meaning(&open(&key, &parts).unwrap()[0]), meaning(&plain));
            assert!(matches!(open(&stranger, &parts), Err(Fault::Decryption(_))));
            count += 1;
        }
        for sample in each(&vector["signatures"]) {
            let holds = |key: &Key, change: fn(&str) -> String| {
                let bodies: Vec<_> =
                    sample["bodies"].as_object().unwrap().iter().map(|(id, body)| (id, change(word(body)))).collect();
                let parts = bodies.iter().map(|(id, body)| ("application/xml", id.as_str(), body.as_str()));
                let parts: Vec<_> = parts.chain([(SIGNATURES_TYPE, "all", word(&sample["signatures"]))]).collect();
                !matches!(open(key, &parts), Err(Fault::Integrity(_)))
            };
            assert_eq!(holds(&key, str::to_owned), sample.get("refused").is_none(), "{}", sample["name"]);
            assert!(!holds(&stranger, str::to_owned) && !holds(&key, |body| body.replacen("urn:", "URN:", 1)));
            count += 1;
        }
        for sample in each(&vector["messages"]) {
            let opened = open_body(&key, word(&sample["content_type"]), word(&sample["body"])).unwrap();
            let expected: Vec<_> = each(&sample["plain"]).iter().map(|part| meaning(word(&part[1]))).collect();
            assert_eq!(opened.iter().map(|it| meaning(it)).collect::<Vec<_>>(), expected);
            count += 1;
        }
    }
    assert_eq!(count, 20);
}

#[test]
#[ignore = "needs MCX_REFERENCE"]
fn the_component_takes_each_vendors_csk_upload() {
    let mut count = 0;
    for vector in ["own", "alea", "streamwide"].map(|name| load(&format!("mikey-{name}"))) {
        let kms = certificate(&vector["kms"]);
        let is_csk = |it: &&Value| it.get("csb_id").is_some_and(|id| word(id).starts_with('2'));
        for sample in each(&vector["messages"]).iter().filter(is_csk) {
            let receiver = each(&vector["key_sets"]).iter().find(|keys| keys["uri"] == sample["to"]).unwrap();
            let user = word(&sample["from"]);
            let site = tokens::trusting(Site::new());
            let site = site
                .file("documents/kms.xml", kms.to_xml())
                .file("documents/user.xml", permissive_profile(Mcptt, user).to_xml());
            let site = site.file("documents/keys.xml", kms.key_sets_xml(&[key_set_of(&kms, receiver)]));
            // They were made years ago.
            let mut lab = Lab::of(&site.settings("[policy]\nupload-skew-seconds = 400000000"));
            let key = Key::derive(&Secret(array(&sample["key"])), KeyId(array(&sample["csb_id"])), user);
            let upload = word(&sample["base64"]).into();
            let switches = mcx_wire::documents::Switches::ON;
            let device = Device { user: user.into(), ..Device::named(Mcptt, "handset") };
            let handset = Handset { device, protection: mcx_client::Protection { key, upload, switches } };
            lab.accepted(handset.seal_with_upload(authorisation(&handset)));
            lab.accepted(handset.seal(handset.subscribe(user)));
            assert_eq!(handset.read(&lab.take().single()).elements("presence")[0].attribute("entity"), Some(user));
            count += 1;
        }
    }
    assert_eq!(count, 6);
}
