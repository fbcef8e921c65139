//! The stock registrar and NAT handling serve mcx, and all else as before.

use super::*;
use crate::tokens::{claims, credentials, sign, trusting};

const EMERGENCY: [(&str, &str); 2] = [("emergency-ind", "true"), ("alert-ind", "false")];

fn is_alert(message: &Message) -> bool {
    message.flag("alert-ind") == Some(true) && message.flag("alert-ind-rcvd").is_none()
}

#[test]
fn a_registration_brings_the_standing_alerts_at_once() {
    let stock = Stock::prepare();
    let _kamailio = stock.start();
    let [alice, bob] = stock.phones();
    bob.accepted(bob.device.affiliate(&["fire"]));
    alice.accepted(alice.device.alert("fire"));
    eventually("the failed attempt", || stock.run("alerts").contains("480").then_some(()));
    // No retry is pending for the second.
    for _ in 0..2 {
        bob.register(600, &[]);
        assert_eq!(bob.core.expect(is_alert).text("calling-user-id"), Some(id("alice")));
        eventually("Bob to be told", || (!stock.run("alerts").contains("not told")).then_some(()));
    }
}

#[test]
fn a_token_in_the_register_authorises_the_service_until_it_is_removed() {
    let stock = Stock::prepare();
    let issuer = trusting(Site::new().file("mcx.toml", ""));
    stock.root.edit("etc/mcx/mcx.toml", "sip:bob@ims.example", "sip:elsewhere@ims.example");
    stock.root.write("etc/mcx/mcx.toml", stock.root.read("etc/mcx/mcx.toml") + &issuer.read("mcx.toml"));
    stock.root.write("etc/mcx/keys.json", issuer.read("keys.json"));
    let _kamailio = stock.start();
    let [_, bob] = stock.phones();
    let status = || bob.ask(bob.device.affiliate(&["fire"])).code();
    assert_eq!(status(), 404);
    bob.register(600, &[credentials(&bob.device, &sign(&claims(&bob.device)))]);
    eventually("the binding", || (status() == 200).then_some(()));
    bob.register(0, &[]);
    eventually("its end", || (status() == 404).then_some(()));
}

#[test]
fn a_key_in_the_register_protects_what_follows() {
    use mcx_host::{Environment, System};
    let stock = Stock::prepare();
    let issuer = crate::keys::with_keys(trusting(Site::new().file("mcx.toml", "")), System.now());
    stock.root.write("etc/mcx/mcx.toml", stock.root.read("etc/mcx/mcx.toml") + &issuer.read("mcx.toml"));
    for file in ["keys.json", "documents/kms.xml", "documents/keys.xml"] {
        stock.root.write(&format!("etc/mcx/{file}"), issuer.read(file));
    }
    let _kamailio = stock.start();
    let [alice, bob] = stock.phones();
    let handset = crate::keys::Handset::new(&bob.device, System.now());
    let register = bob.plain("REGISTER", &handset.identity, &[credentials(&handset, &sign(&claims(&handset)))]);
    bob.accepted(handset.seal_with_upload(register.to("sip:ims.example").with("Expires", "600")));
    eventually("the key", || (bob.ask(handset.seal(handset.affiliate(&["fire"]))).code() == 200).then_some(()));
    alice.accepted(alice.device.alert("fire"));
    assert!(is_alert(&handset.read(&bob.gets("MESSAGE"))));
}

#[test]
fn clients_behind_a_nat_get_alerts_notifies_and_calls() {
    let stock = Stock::prepare().with_nat();
    let _kamailio = stock.start();
    for over_tcp in [false, true] {
        let [alice, bob] = stock.phones().map(|phone| {
            let via = if over_tcp { phone.core.tcp(stock.port) } else { phone.via.clone() };
            Phone { via, ..phone }.behind_nat()
        });
        for phone in &[&alice, &bob] {
            phone.register(600, &[]);
        }
        bob.accepted(bob.device.subscribe("bob"));
        bob.gets("NOTIFY");
        bob.accepted(bob.device.affiliate(&["fire"]));
        bob.gets("NOTIFY");
        // Past Kamailio's default of 16 KB.
        let padding = " ".repeat(if over_tcp { 40_000 } else { 0 });
        alice.accepted(alice.device.alert("fire").replacing("</Report>", &format!("{padding}</Report>")));
        assert!(bob.core.expect(is_alert).body.len() > padding.len());
        alice.accepted(alice.device.cancel("fire"));

        let (_, (mut callee, routes)) = alice.call(alice.device.call("bob", &[]), || bob.pick_up(&bob.gets("INVITE")));
        bob.gets("ACK");
        let upgrade = bob.core.send(&bob.via, bob.authorise(callee.reinvite(Mcptt, &EMERGENCY).with("Route", &routes)));
        let offered = alice.gets("INVITE");
        assert_eq!(offered.flag("emergency-ind"), Some(true));
        offered.via.send(&answer(&offered, 1000).with("Contact", &alice.contact()).to_bytes());
        alice.gets("ACK");
        assert_eq!(bob.core.response_to(&upgrade).code(), 200);
        callee.sequence += 1;
        bob.core.send(&bob.via, bob.stamp(callee.request("ACK").with("Route", &routes)));
        bob.accepted(callee.request("BYE").with("Route", &routes));
        alice.gets("BYE");

        let (mut caller, _) = alice.call(alice.device.call("bob", &[]), || bob.pick_up(&bob.gets("INVITE")));
        alice.accepted(caller.request("BYE"));
        bob.gets("BYE");
        for phone in &[&alice, &bob] {
            phone.register(0, &[]);
        }
    }
}

#[test]
fn a_call_through_mcx_rings_reliably_and_is_cancelled() {
    let stock = Stock::prepare();
    let _kamailio = stock.start();
    let [alice, bob] = stock.phones();
    bob.register(600, &[]);
    let invite = alice.core.send(&alice.via, alice.authorise(alice.device.call("bob", &[]).with("Require", "100rel")));
    let rung = bob.gets("INVITE");
    let reliable = rung.response(180, "Ringing", "far").with("Require", "100rel").with("RSeq", "1");
    rung.via.send(
        &reliable
            .with("Contact", &bob.contact())
            .with("Record-Route", &rung.header("Record-Route").unwrap())
            .to_bytes(),
    );
    bob.gets("PRACK");
    let ringing = alice.core.expect(|response| response.status() == Some(180));
    let prack = Dialog::of_caller(&ringing).request("PRACK").with("CSeq", "3 PRACK");
    let prack = prack.with("RAck", &(ringing.header("RSeq").unwrap() + " 2 INVITE"));
    assert_eq!(alice.core.request(&alice.via, prack).code(), 200);
    let cancel = Message { start: Message::request("CANCEL", &alice.device.server).start, ..invite.clone() };
    assert_eq!(alice.core.request(&alice.via, cancel.with("CSeq", "2 CANCEL").with_parts(&[])).code(), 200);
    assert_eq!(alice.core.response_to(&invite).code(), 487);
    bob.gets("CANCEL");
}

#[test]
fn ordinary_calls_messages_and_presence_work_as_before() {
    let stock = Stock::prepare().define("WITH_PRESENCE");
    stock.sql(&std::fs::read_to_string("/usr/share/kamailio/db_sqlite/presence-create.sql").unwrap());
    let _kamailio = stock.start();
    let [alice, bob] = stock.phones();
    bob.register(600, &[]);
    alice.accepted(alice.plain(
        "MESSAGE",
        &bob.device.identity,
        &[("text/plain".into(), "what is an alert-ind?".into())],
    ));
    assert_eq!(bob.gets("MESSAGE").body, b"what is an alert-ind?");

    let (mut caller, (_, routes)) =
        alice.call(alice.plain("INVITE", &bob.device.identity, &[sdp(1000)]), || bob.pick_up(&bob.gets("INVITE")));
    bob.gets("ACK");
    assert_eq!(alice.core.request(&alice.via, caller.request("BYE").with("Route", &routes)).code(), 200);

    let open = "<presence xmlns=\"urn:ietf:params:xml:ns:pidf\" entity=\"sip:bob@ims.example\">\
                <tuple id=\"t\"><status><basic>open</basic></status></tuple></presence>";
    let presence = |request: Message| request.with("Event", "presence").with("Expires", "600");
    bob.accepted(presence(bob.plain("PUBLISH", &bob.device.identity, &[("application/pidf+xml".into(), open.into())])));
    assert!((200..300).contains(&alice.ask(presence(alice.plain("SUBSCRIBE", &bob.device.identity, &[]))).code()));
    assert_eq!(alice.gets("NOTIFY").text("basic").unwrap(), "open");
}

#[test]
fn a_group_of_300_is_told_with_debians_memory() {
    let stock = Stock::prepare();
    let names = Vec::from_iter((0..300).map(|number| format!("u{number}")));
    let rows: String = names.iter().map(|name| format!("{name},fire,sip:{name}@ims.example,\n")).collect();
    stock.root.write("etc/mcx/roster.csv", stock.root.read("etc/mcx/roster.csv") + &rows);
    stock.run("import etc/mcx/roster.csv");
    let values = Vec::from_iter(names.iter().map(|name| format!("('{name}', 'bob-secret')")));
    stock.sql(&format!("INSERT INTO subscriber (username, password) VALUES {}", values.join(", ")));
    let _kamailio = stock.start();
    let [alice, mut member] = stock.phones();
    for name in names {
        member.device = Device { identity: format!("sip:{name}@ims.example"), ..Device::named(Mcptt, &name) };
        member.name = name;
        member.register(600, &[]);
        member.accepted(member.device.affiliate(&["fire"]));
    }
    alice.accepted(alice.device.alert("fire"));
    eventually("all to be told", || (!stock.run("alerts").contains("not told")).then_some(()));
    let told =
        std::collections::BTreeSet::from_iter(member.core.drain().iter().filter_map(|it| it.text("request-uri")));
    assert_eq!(told.len(), 300);
}
