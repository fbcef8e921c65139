//! Both directions against `protect.py`, which shares no code with mcx. It is not ours to ship.

use std::process::{Command, Stdio};

use serde_json::{Value, json};

use super::*;

/// One end of a hop: its `key`, `id` and `user`.
struct Peer(Value);

fn run(step: &str, [known, given]: [&Value; 2]) -> Value {
    let input: serde_json::Map<_, _> = [known, given].iter().flat_map(|it| it.as_object().unwrap().clone()).collect();
    let mut python = Command::new("/usr/bin/python3");
    python.arg(repository("tests/sockets/protection/peer.py")).arg(step).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut child = python.stderr(Stdio::piped()).spawn().unwrap();
    serde_json::to_writer(child.stdin.take().unwrap(), &input).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

fn unhex(value: &Value) -> Vec<u8> {
    let digits = value.as_str().unwrap().as_bytes().chunks(2);
    digits.map(|pair| u8::from_str_radix(str::from_utf8(pair).unwrap(), 16).unwrap()).collect()
}

impl Peer {
    fn new(user: &str, purpose: char) -> Self {
        Self(
            json!({ "key": hex(&random::<16>().0), "id": format!("{purpose}0{}", hex(&random::<3>().0)), "user": user }),
        )
    }

    fn seal_with(&self, message: Message, upload: Option<Vec<u8>>) -> Message {
        let body = mcx_wire::Body::parse(&message.headers, &message.body).unwrap();
        let parts = body.0.iter().map(|part| [part.content_type.clone(), hex(&part.bytes)]);
        let parts: Vec<_> = parts.chain(upload.map(|it| ["application/mikey".into(), hex(&it)])).collect();
        let sealed = run("seal", [&self.0, &json!({ "parts": parts })]);
        Message { body: unhex(&sealed["body"]), ..message.with("Content-Type", sealed["type"].as_str().unwrap()) }
    }

    fn seal(&self, message: Message) -> Message {
        self.seal_with(message, None)
    }

    /// It must be signed, and name nobody in clear.
    fn read(&self, message: &Message) -> Message {
        assert!(!String::from_utf8_lossy(&message.body).contains("@mc.example"));
        let opened =
            run("unseal", [&self.0, &json!({ "type": message.header("Content-Type"), "body": hex(&message.body) })]);
        message.clone().with_parts(&serde_json::from_value::<Vec<_>>(opened["parts"].clone()).unwrap())
    }

    /// The I_MESSAGE is binary, and its keys are from `mcx kms`.
    fn upload(&self, site: &Site, device: &Device, request: Message, hide: bool) -> Message {
        let keys = site.path(format!("kms/users/{}.xml", &device.user[4..]));
        let given = json!({ "init": site.path(CERTIFICATE), "keys": keys, "server": device.server, "hide": hide });
        self.seal_with(request, Some(unhex(&run("upload", [&self.0, &given])["message"])))
    }
}

fn lab(site: Site) -> Site {
    for words in ["kms init", "kms issue --user alice", "kms issue --user frank"] {
        succeeds(&mut mcx(&site, words));
    }
    site
}

fn as_clients(host: Host) {
    let server = Server::start(host, lab(tokens::trusting(site())));
    let route = format!("<sip:127.0.0.1:{};lr>", server.core.port);
    for service in Service::ALL {
        let [alice, frank, carol] = devices(service, ["alice", "frank", "carol"]);
        let [hers, his] = [&alice, &frank].map(|device| Peer::new(&device.user, '2'));
        // A REGISTER brings the other services' standing alerts again.
        let is_told = |it: &Message| it.method() == Some("MESSAGE") && it.part(service.names().info_type).is_some();
        let told = |device: &Device| server.core.expect(|it| is_told(it) && it.uri() == Some(&device.identity));
        let token = |device| tokens::sign(&tokens::claims(device));
        server.accepted(hers.upload(&server.site, &alice, settings(&alice, ("access-token", &token(&alice))), false));
        let own = frank.request("REGISTER", &[tokens::credentials(&frank, &token(&frank))]);
        let body = his.upload(&server.site, &frank, own, true).to_bytes();
        server.accepted(Message { body, ..tokens::third_party(&frank, &[]).with("Content-Type", "message/sip") });

        server.affiliate([&carol]);
        server.accepted(his.seal(frank.affiliate(&["fire"])));
        server.accepted(his.seal(frank.subscribe("frank").with("Record-Route", &route).with("Expires", "0")));
        let status = his.read(&server.core.expect_for("NOTIFY", &frank));
        assert_eq!(status.elements("affiliation")[0].attribute("group"), Some(&*id("fire")));

        assert!(server.request(alice.alert("fire")).warning().starts_with("139"));
        server.accepted(hers.seal(alice.alert("fire")));
        for heard in [his.read(&told(&frank)), told(&carol).message] {
            let values = ["calling-user-id", "alert-ind", "latitude"].map(|name| heard.text(name).unwrap());
            assert_eq!(values, [&alice.user, "true", "4194304"]);
        }
        assert_eq!(hers.read(&told(&alice)).flag("alert-ind-rcvd"), Some(true));

        let call = server.send(hers.seal(alice.call("frank", &[("emergency-ind", "true"), ("alert-ind", "false")])));
        let invite = server.core.expect_for("INVITE", &frank);
        assert_eq!(his.read(&invite).flag("emergency-ind"), Some(true));
        let denial = invite.response(403, "Forbidden", "far").with_parts(&[info(service, &[("alert-ind", "false")])]);
        invite.via.send(&his.seal(denial).to_bytes());
        assert_eq!(hers.read(&server.core.response_to(&call)).flag("alert-ind"), Some(false));
        assert!(server.core.expect_for("ACK", &frank).body.is_empty());
        server.settles();
    }
}

fn as_a_partner(host: Host) {
    let theirs = Peer::new("sip:mcdata-pf@partner.example", '3');
    let [id, key] = ["id", "key"].map(|it| theirs.0[it].as_str().unwrap());
    let ours = Peer(json!({ "key": key, "id": id, "user": "sip:mcdata-cf@mc.example" }));
    let spk =
        format!("<signalling-protection-key partner='partner.example' id='{id}'>{key}</signalling-protection-key>");
    let [bob, pat] = devices(Mcdata, ["bob", "pat@partner.example"]);
    let site = site().file("documents/spk.xml", spk).profiles(&pat.user, |_| {}).group("fire", &["bob", &pat.user]);
    let server = Server::start(host, site);
    server.affiliate([&bob]);
    server.accepted(theirs.seal(pat.through("mcdata-cf").alert("fire")));
    assert_eq!(server.core.told(&bob, true).text("calling-user-id"), Some(pat.user.clone()));
    let receipt = server.core.expect(|it| it.uri() == Some(&pat.server));
    assert_eq!(ours.read(&receipt).text("request-uri"), Some(pat.user));
}

#[test]
#[ignore = "needs MCX_REFERENCE"]
fn the_edge_serves_its_clients_and_its_partner() {
    as_clients(Host::Edge);
    as_a_partner(Host::Edge);
}

#[test]
#[ignore = "needs MCX_REFERENCE"]
fn kamailio_serves_its_clients_and_its_partner() {
    as_clients(Host::Kamailio);
    as_a_partner(Host::Kamailio);
}

#[test]
#[ignore = "needs MCX_REFERENCE"]
fn as_a_server_it_takes_our_clients_upload_and_alert() {
    let site = lab(site());
    let core = Core::new();
    let words =
        format!("client --user alice --keys kms/users/alice@mc.example.xml --server sip:127.0.0.1:{}", core.port);
    let _client = Process::start(&mut mcx(&site, &format!("{words} alert --group fire --position 45,-90")));
    let publish = core.expect(|it| it.method() == Some("PUBLISH"));
    let files = json!({ "init": site.path(CERTIFICATE), "keys": site.path("documents/keys/test-kms-server-keys.xml") });
    let given = json!({ "server": publish.uri(), "user": id("alice"), "message": publish.part("mikey") });
    let peer = Peer(run("take_upload", [&files, &given]));
    assert_eq!(peer.read(&publish).text("request-uri"), Some(id("alice")));
    let alert = peer.read(&core.expect(|it| it.method() == Some("MESSAGE")));
    assert_eq!(
        ["request-uri", "alert-ind", "latitude"].map(|it| alert.text(it).unwrap()),
        [&id("fire"), "true", "4194304"]
    );
}
