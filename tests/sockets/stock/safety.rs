//! Only a password says who is speaking.

use super::*;

#[test]
fn no_identity_counts_without_its_password_even_from_a_trusted_loopback() {
    let stock = Stock::prepare();
    stock.root.edit("etc/mcx/mcx.toml", "trusted = []", "trusted = [\"127.0.0.1\"]");
    let _kamailio = stock.start();
    let [mut alice, bob] = stock.phones();
    bob.register(600, &[]);
    bob.accepted(bob.device.affiliate(&["fire"]));
    alice.password = "wrong".into();
    for request in [alice.device.alert("fire"), alice.device.affiliate(&["fire"]), alice.device.call("bob", &[])] {
        assert_eq!(alice.ask(request).code(), 407);
    }
    let unchallenged = |request: Message| alice.core.request(&alice.via, alice.stamp(request)).code();
    let from = |request: Message, identity: &str| request.with("From", &format!("<{identity}>;tag=1"));
    assert_eq!(unchallenged(from(alice.device.alert("fire"), "sip:alice@elsewhere.example")), 403);
    // As mcx's own notification looks on its way through the script.
    let forged = from(alice.device.alert("fire").to(&bob.device.identity), &alice.device.server);
    assert_eq!(unchallenged(forged.with("Mcx-Own", &"0".repeat(32))), 403);
    let core = crate::tokens::third_party(&alice.device, &[]).to("sip:ims.example");
    assert_eq!(unchallenged(core), 401);
    assert_eq!(stock.run("alerts"), "no alert stands\n");

    // Bob's password, with Alice's name in every header.
    bob.accepted(alice.device.alert("fire"));
    assert!(stock.run("alerts").contains("alert by sip:bob@"));
}

#[test]
fn a_request_in_a_dialog_needs_its_partys_password() {
    let stock = Stock::prepare();
    let _kamailio = stock.start();
    let [alice, bob] = stock.phones();
    bob.register(600, &[]);
    let (mut dialog, _) = alice.call(alice.device.call("bob", &[]), || bob.pick_up(&bob.gets("INVITE")));
    let upgrade = dialog.reinvite(Mcptt, &[("emergency-ind", "true"), ("alert-ind", "true")]);
    for request in [upgrade, dialog.request("BYE")] {
        assert_eq!(bob.ask(request.with("P-Asserted-Identity", "<sip:alice@ims.example>")).code(), 403);
    }
    assert_eq!(stock.run("alerts"), "no alert stands\n");
    alice.accepted(dialog.request("BYE").with("P-Asserted-Identity", "<sip:bob@ims.example>"));
    bob.gets("BYE");
}

#[test]
fn a_peer_is_believed_only_where_both_files_name_it() {
    for (trusted, status) in [("[]", 403), ("[\"127.0.0.1\"]", 200)] {
        let stock = Stock::prepare().define("MCX_PEERS (src_ip == 127.0.0.1)");
        stock.root.edit("etc/mcx/mcx.toml", "trusted = []", &format!("trusted = {trusted}"));
        let kamailio = stock.start();
        let [alice, _] = stock.phones();
        assert_eq!(alice.core.request(&alice.via, alice.device.alert("fire")).code(), status);
        assert!(!kamailio.output().contains("UNSAFE"));
    }
}

#[test]
fn without_passwords_it_does_not_start() {
    let stock = Stock::prepare();
    stock.root.edit("etc/kamailio/kamailio-local.cfg", "#!define WITH_AUTH", "");
    let mut kamailio = stock.launch();
    assert!(!eventually("Kamailio to stop", || kamailio.has_ended()).success());
    kamailio.says("needs_WITH_AUTH");
}

#[test]
fn a_script_that_would_believe_subscribers_is_warned_of() {
    for (call, warning) in [
        ("mcx_handle()", "UNSAFE: this proxy has subscribers"),
        ("mcx_handle_as(\"$fu\")", "UNSAFE: mcx_handle_as() has taken a request whose password was not checked"),
    ] {
        let stock = Stock::prepare();
        stock.root.edit("etc/mcx/mcx.toml", "trusted = []", "");
        stock.root.edit("etc/kamailio/kamailio.cfg", "route(MCX);", &format!("if ({call}) exit;"));
        let kamailio = stock.start();
        let [alice, _] = stock.phones();
        alice.core.request(&alice.via, alice.device.alert("fire"));
        kamailio.says(warning);
    }
    let site = site().settings("[sip]\ntrusted = [\"0.0.0.0/0\"]");
    assert!(succeeds(&mut mcx(&site, "check")).contains("warning: sip.trusted has 0.0.0.0/0"));
}

/// Kamailio checks the credentials of its own realm, and `$au` reads the first.
#[test]
fn credentials_that_nobody_has_checked_name_nobody() {
    let stock = Stock::prepare();
    let _kamailio = stock.start();
    let [alice, bob] = stock.phones();
    let as_alice = |mut request: Message| {
        let unchecked = "Digest username=\"alice\", realm=\"other\", nonce=\"1\", uri=\"sip:a\", response=\"0\"";
        request.headers.insert(1, mcx_syntax::header("Proxy-Authorization", unchecked));
        bob.core.request(&bob.via, request).code()
    };
    assert_eq!(as_alice(bob.authorise(alice.device.alert("fire"))), 403);
    assert_eq!(stock.run("alerts"), "no alert stands\n");
}

#[test]
fn a_password_of_one_domain_speaks_for_nobody_in_another() {
    let stock = Stock::prepare().define("WITH_MULTIDOMAIN");
    stock.sql(&std::fs::read_to_string("/usr/share/kamailio/db_sqlite/domain-create.sql").unwrap());
    stock.sql(
        "INSERT INTO domain (domain) VALUES ('ims.example'), ('other.example');
               INSERT INTO subscriber (username, domain, password) VALUES ('alice', 'other.example', 'others')",
    );
    let _kamailio = stock.start();
    let [alice, _] = stock.phones();
    let namesake =
        Phone { name: "alice@other.example".into(), password: "others".into(), ..Phone::new("alice", stock.port) };
    assert_eq!(namesake.ask(alice.device.alert("fire")).code(), 403);
    alice.accepted(alice.device.alert("fire"));
}
