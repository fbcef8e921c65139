//! Signalling protection under each host, with the commands, and against others' software.

mod peer;

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use base64::prelude::{BASE64_STANDARD, Engine};
use mcx_host::{Environment, System};
use mcx_protection::mikey::Draft;
use mcx_protection::{Key, KeyId, Purpose};

use crate::http::{self, Admin};
use crate::keys::*;
use crate::postgres::{Postgres, stored_in};
use crate::prelude::*;
use crate::tokens;

under_both_hosts! {
    keys_outlive_a_kill_and_a_swap_and_are_shown_nowhere,
    a_key_that_one_node_has_taken_serves_on_every_other,
    two_systems_share_an_spk,
    a_storm_of_uploads_is_served_or_put_off_and_an_alert_gets_through,
}

const CERTIFICATE: &str = "documents/keys/test-kms-certificate.xml";

fn hex(octets: &[u8]) -> String {
    octets.iter().map(|octet| format!("{octet:02x}")).collect()
}

fn join(server: &Server, name: &str) -> Handset {
    let handset = Handset::new(&Device::named(Mcptt, name), System.now());
    server.accepted(handset.upload());
    server.accepted(handset.seal(handset.affiliate(&["fire"])));
    handset
}

fn keys_outlive_a_kill_and_a_swap_and_are_shown_nowhere(host: Host) {
    let (site, port) =
        http::with_interface(with_keys(site(), System.now()).settings("[log]\nlevel = \"debug\""), "admin");
    let mut server = Server::start(host, site.file("next.wasm", [mcx_builtin::COMPONENT, b"\x00\x03\x02v2"].concat()));
    let alice = join(&server, "alice");
    let mut bob = join(&server, "bob");
    let csk = random();
    let id = KeyId::new(Purpose::Csk, 7);
    let keys = key_set(&bob.user, System.now());
    let upload =
        Draft { is_hidden: true, ..draft(&KMS, &keys, &bob, System.now()) }.carrying(&csk, id, &random()).unwrap();
    (bob.protection.key, bob.protection.upload) = (Key::derive(&csk, id, &bob.user), upload);
    server.accepted(bob.upload());
    assert_eq!(server.request(alice.seal(bob.alert("fire"))).code(), 403);
    server.process.says("signalling protection failed");
    server.counts("protection_failures", 1);
    server.counts("keys_uploaded", 3);
    let mut shown = server.process.output();

    server.crash();
    server.run("plugin swap next.wasm");
    server.accepted(alice.seal(alice.alert("fire")));
    assert_eq!(bob.read(&server.core.expect_for("MESSAGE", &bob)).text("calling-user-id"), Some(alice.user.clone()));
    server.settles();

    for (request, step) in [(bob.upload(), "has signed the key upload"), (bob.alert("fire"), "it has no signed XML")] {
        server.site.write("capture.txt", request.to_bytes());
        shown += &server.run("explain capture.txt");
        assert!(shown.contains(step), "{shown}");
    }
    shown.extend(
        ["alerts", "alerts --json", "status --json", "audit --json", "check", "reload"].map(|it| server.run(it)),
    );
    let _admin = Admin::of(&server, port);
    shown.extend(
        ["/", "/status.json", "/affiliations.json", "/metrics"].map(|it| http::call(port, it, http::TOKEN, None).1),
    );
    shown += &server.process.output();
    let own = key_set(&bob.server, System.now());
    let derived = bob.protection.key.derived().map(|key| &key.0[..]);
    for secret in derived.into_iter().chain([&csk.0[..], &own.decryption.0[1..], &own.signing.as_ref().unwrap().ssk.0])
    {
        let spellings = [hex(&secret[..6]), hex(&secret[..6]).to_uppercase(), BASE64_STANDARD.encode(&secret[..6])];
        let listed = format!("{:?}", &secret[..6]).replace(['[', ']'], "");
        assert!(spellings.iter().chain([&listed]).all(|spelling| !shown.contains(spelling)));
    }
}

fn a_key_that_one_node_has_taken_serves_on_every_other(host: Host) {
    let postgres = Postgres::new();
    let site = with_keys(site(), System.now());
    let twin = ["kms.xml", "keys.xml"].iter().fold(crate::prelude::site(), |twin, name| {
        twin.file(&format!("documents/{name}"), site.read(&format!("documents/{name}")))
    });
    let one = Server::start(host, stored_in(site, &postgres.url()));
    let other = Server::behind(one.core.clone(), Host::Edge, stored_in(twin, &postgres.url()), "");
    let alice = join(&other, "alice");
    let mut bob = join(&one, "bob");
    for (stands, serves, takes) in [(true, &other, &one), (false, &one, &other), (true, &other, &one)] {
        serves.accepted(alice.seal(if stands { alice.alert("fire") } else { alice.cancel("fire") }));
        let says_so = |it: &Message| bob.can_read(it) && bob.read(it).flag("alert-ind") == Some(stands);
        one.core.expect(|it| it.uri() == Some(&bob.identity) && it.method() == Some("MESSAGE") && says_so(it));
        let old = std::mem::replace(&mut bob, Handset::new(&Device::named(Mcptt, "bob"), System.now()));
        takes.accepted(bob.upload());
        assert_eq!(serves.request(old.seal(old.alert("fire"))).code(), 403);
    }
}

fn two_systems_share_an_spk(host: Host) {
    let police = "police@partner.example";
    let pat = Device::named(Mcptt, "pat@partner.example");
    let ours = Server::start(host, with_keys(site(), System.now()).settings("[policy]\nprotection = \"required\""));
    fails(&mut mcx(&ours.site, "kms spk --partner typo.example"), "no [[partner]]");
    ours.run("kms spk --partner partner.example");
    let spk = ours.site.read("documents/keys/spk-partner.example.xml").replace("partner.example", "mc.example");
    let theirs =
        Site::of_domain("partner.example").user(&pat.user).profiles("alice", |_| {}).file("documents/spk.xml", spk);
    let theirs = theirs.group(police, &["alice", "bob", &pat.user]).partner("mc.example");
    let theirs = Server::start(host, theirs.settings(&format!("next-hop = \"sip:127.0.0.1:{}\"", ours.port)));
    ours.site.edit("mcx.toml", "asserted =", &format!("next-hop = \"sip:127.0.0.1:{}\"\nasserted =", theirs.port));
    ours.run("reload");
    let [alice, bob] = ["alice", "bob"].map(|name| join(&ours, name));
    theirs.accepted(pat.affiliate(&[police]));
    ours.accepted(bob.seal(bob.affiliate(&[police])));
    for stands in [true, false] {
        ours.accepted(alice.seal(if stands { alice.alert(police) } else { alice.cancel(police) }));
        assert_eq!(theirs.core.told(&pat, stands).text("calling-user-id"), Some(id("alice")));
        ours.core.expect(|it| it.uri() == Some(&bob.identity) && bob.read(it).flag("alert-ind") == Some(stands));
    }
}

fn a_storm_of_uploads_is_served_or_put_off_and_an_alert_gets_through(host: Host) {
    let (site, members) = crowd(40);
    let server = Server::start(host, with_keys(site, System.now()));
    server.affiliate(&members[..2]);
    let handsets: Vec<_> = members[2..].iter().map(|device| Handset::new(device, System.now())).collect();
    let via = server.core.tcp(server.port);
    let uploads = handsets.iter().map(Handset::upload).collect::<Vec<_>>();
    let sent: Vec<_> = uploads.into_iter().map(|upload| server.core.send(&via, upload)).collect();
    server.accepted(members[0].alert("fire"));
    server.core.told(&members[1], true);
    for (handset, upload) in handsets.iter().zip(&sent) {
        let response = server.core.response_to(upload);
        if response.code() != 200 {
            is_asked_to_retry(&response);
            server.comes_to_accept(|| handset.upload());
        }
    }
    server.counts("keys_uploaded", 38);
}

#[test]
fn xmlsec1_verifies_and_decrypts_what_we_send() {
    let server = Server::start(Host::Edge, with_keys(site(), System.now()));
    let bob = join(&server, "bob");
    server.accepted(Device::named(Mcptt, "alice").alert("fire"));
    let told = server.core.expect_for("MESSAGE", &bob);
    let site = &server.site;
    let [encryption, signing] = bob.protection.key.derived();
    for (name, key) in [("aes.key", encryption), ("hmac.key", signing)].iter() {
        site.write(name, key.0);
    }
    let xmlsec1 = |words: &str| {
        let words = words.replace("NAME", &BASE64_STANDARD.encode(bob.protection.key.id().0));
        let output = Command::new("xmlsec1").current_dir(site.path("")).args(words.split(' ')).output().unwrap();
        output.status.success().then(|| String::from_utf8(output.stdout).unwrap())
    };
    site.write("signatures.xml", told.part("-signed+xml").unwrap());
    for (number, kind, plain) in
        [(1, "mcptt-info", "<mcpttURI>sip:bob@mc.example<"), (2, "location", "<threebytes>12582912<")]
    {
        let verify = format!(
            "--verify --hmackey:NAME hmac.key --url-map:cid:{number}@mcx part.xml --node-xpath /*/*[{number}] signatures.xml"
        );
        site.write("part.xml", told.part(kind).unwrap());
        assert!(xmlsec1(&verify).is_some());
        assert!(xmlsec1("--decrypt --aeskey:NAME aes.key part.xml").unwrap().contains(plain));
        site.write("part.xml", told.part(kind).unwrap() + " ");
        assert!(xmlsec1(&verify).is_none());
    }
}

#[test]
fn a_newcomer_makes_a_test_kms_and_protects_two_clients() {
    let site = crate::commands::lab();
    fails(&mut mcx(&site, "kms issue --user bob"), "run `mcx kms init`");
    let written = succeeds(&mut mcx(&site, "kms init"));
    fails(&mut mcx(&site, "kms init"), "already exists");
    for file in written.lines().filter_map(|line| line.strip_prefix("wrote ")).filter(|file| *file != CERTIFICATE) {
        assert_eq!(site.path(file).metadata().unwrap().permissions().mode() & 0o007, 0, "{file}");
    }
    for words in ["kms issue --user alice", "kms issue --user bob", "kms issue --periods 4"] {
        succeeds(&mut mcx(&site, words));
    }
    assert_eq!(succeeds(&mut mcx(&site, "check")).lines().count(), 1);
    let server = Process::start(&mut mcx(&site, "serve"));
    server.says("ready");
    let client = |name: &str, words: &str| {
        mcx(&site, &format!("client --user {name} --keys kms/users/{name}@mc.example.xml {words}"))
    };
    let bob = Process::start(&mut client("bob", "listen --group fire"));
    bob.says("listening");
    // A second run of his client leaves the first its key.
    succeeds(&mut client("bob", "--bind 127.0.0.1:0 cancel --group fire"));
    assert!(succeeds(&mut client("alice", "alert --group fire --position -22.5,45")).contains("ALERT RECEIPT"));
    bob.says("ALERT of sip:alice@mc.example in sip:fire@mc.example, organisation City Fire, at -22.50000,45.00000");
    fails(&mut mcx(&site, "client --user alice cancel --group fire"), "139 integrity protection check failed");
    fails(&mut mcx(&site, "client --user carol --keys kms/users/bob@mc.example.xml listen"), "no key set of sip:carol");
    fails(&mut mcx(&site, "client --user carol --keys roster.csv listen"), "cannot use roster.csv");
    succeeds(&mut client("alice", "sign-out"));
    succeeds(&mut mcx(&site, "client --user alice cancel --group fire"));
    bob.says("ALERT CANCELLED");
}
