//! The operators' HTTP interface.

use base64::Engine;
use serde_json::{Value, json};

use super::{EMERGENCY, trail};
use crate::http::{Admin, TOKEN, call, with_interface};
use crate::prelude::*;

under_both_hosts! {
    an_operator_does_all_that_the_openapi_file_describes,
}

const DANA: &str = "the token of dana's";
const WALL: &str = "the wall's own token";
const OPERATORS: &str = "[[operator]]\nname = \"Dana Ortiz\"\ntoken = \"the token of dana's\"\nrole = \"act\"\n\
                         [[operator]]\nname = \"Wall display\"\ntoken = \"the wall's own token\"";

fn get(port: u16, path: &str) -> Value {
    let (status, text) = call(port, path, TOKEN, None);
    assert_eq!(status, 200, "{path}: {text}");
    serde_json::from_str(&text).unwrap()
}

/// As much of JSON Schema as the file uses. An object may have no property that the file does not name.
fn conform(api: &Value, schema: &Value, value: &Value, place: &str) {
    if let Some(pointer) = schema["$ref"].as_str() {
        return conform(api, api.pointer(&pointer[1..]).unwrap(), value, place);
    }
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(_) if schema["type"] == "integer" && value.is_u64() => "integer",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    assert!(schema["type"].to_string().contains(kind), "{place} is {value}, and not {}", schema["type"]);
    assert!(schema["enum"].as_array().is_none_or(|all| all.contains(value)), "{place} is {value}");
    for item in value.as_array().into_iter().flatten() {
        conform(api, &schema["items"], item, place);
    }
    for (name, member) in value.as_object().into_iter().flatten() {
        let own = schema["properties"].get(name).or(schema.get("additionalProperties"));
        let own = own.unwrap_or_else(|| panic!("{place}.{name} is not described"));
        if *own != true {
            conform(api, own, member, &format!("{place}.{name}"));
        }
    }
    for name in schema["required"].as_array().into_iter().flatten().filter(|_| value.is_object()) {
        assert!(value.get(name.as_str().unwrap()).is_some(), "{place} lacks {name}");
    }
}

fn an_operator_does_all_that_the_openapi_file_describes(host: Host) {
    let (site, port) = with_interface(site().user("eve").settings(OPERATORS), "admin");
    let server = Server::start(host, site);
    let [alice, bob, eve] = devices(Mcptt, ["alice", "bob", "eve"]);
    let _admin = Admin::of(&server, port);
    let api = get(port, "/openapi.json");
    server.core.answer_by(|request| Some(if request.uri().unwrap().contains("bob") { 480 } else { 200 }));
    server.affiliate([&bob]);
    server.accepted(alice.alert("fire"));
    server.accepted(alice.call_group("fire", EMERGENCY));
    server.request(eve.alert("fire"));
    let answered = |path: &str, method: &str, (status, text): (u16, String)| {
        assert_eq!(status, 200, "{path}: {text}");
        let content = &api["paths"][path][method]["responses"]["200"]["content"];
        let Some(form) = content.get("application/json") else { return assert!(content.is_object(), "{path}") };
        conform(&api, &form["schema"], &serde_json::from_str(&text).unwrap(), path);
    };
    let post = |path: &str, token, body: Value| call(port, path, token, Some(&body.to_string()));
    let alert = json!({ "user": "alice", "reason": "on my way" });
    answered("/v1/acknowledgements", "post", post("/v1/acknowledgements", DANA, alert.clone()));
    eventually("the count", || (get(port, "/v1/board")["alerts"][0]["delivery"]["waiting"] == 1).then_some(()));
    for (path, operations) in api["paths"].as_object().unwrap() {
        let body = operations.get("post").map(|_| "{}");
        assert_eq!(call(port, path, "wrong", body).0, 401, "{path}");
        let query = format!("?service=mcptt&target={}&user={}", id("fire"), id("alice"));
        let asked = path.clone() + if path == "/v1/recipients" { &query } else { "" };
        match body {
            None => answered(
                path,
                "get",
                eventually(path, || Some(call(port, &asked, WALL, None)).filter(|it| it.0 != 503)),
            ),
            Some(_) => assert_eq!([TOKEN, WALL, DANA].map(|token| call(port, path, token, body).0), [403, 403, 400]),
        }
    }
    assert_eq!(post("/v1/cancellations", DANA, json!({ "user": "alice", "by": "Lee" })).0, 400);
    assert_eq!(post("/v1/cancellations", DANA, json!({ "user": "alice", "raised": "2020-01-01T00:00:00Z" })).0, 404);
    let raised = get(port, "/v1/alerts")[0]["raised"].take();
    answered(
        "/v1/cancellations",
        "post",
        post("/v1/cancellations", DANA, json!({ "user": "alice", "raised": raised })),
    );
    server.core.told(&alice, false);
    answered("/v1/emergency-endings", "post", post("/v1/emergency-endings", DANA, json!({ "group": "fire" })));
    assert_eq!(trail(&server.site, "acknowledged", &["operator", "reason"]), [["Dana Ortiz", "on my way"]]);
    assert_eq!(get(port, "/v1/history?limit=1")[0]["event"], "emergency-ended");
}

#[test]
fn the_board_gives_what_has_changed_and_all_of_it_to_a_console_of_another_server() {
    let (site, port) = with_interface(site(), "admin");
    let server = Server::start(Host::Edge, site);
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut shown = serde_json::Map::new();
    let mut version = "f00.1".to_owned();
    let mut comes_to_show = |users: &[&Device], is_first: bool| {
        eventually("the board", || {
            let (status, text) = call(port, &format!("/v1/board?after={version}"), TOKEN, None);
            let board: Value = serde_json::from_str(&text).ok().filter(|_| status == 200)?;
            assert_eq!(board["complete"], is_first && version == "f00.1");
            version = board["version"].as_str().unwrap().to_owned();
            for id in board["ended"].as_array().unwrap() {
                shown.remove(id.as_str().unwrap());
            }
            shown.extend(
                board["alerts"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|it| (it["id"].as_str().unwrap().into(), it["user"].clone())),
            );
            (shown.len() == users.len() && users.iter().all(|it| shown.values().any(|user| *user == it.user)))
                .then_some(())
        });
    };
    server.accepted(alice.alert("fire"));
    comes_to_show(&[&alice], true);
    server.accepted(bob.alert("fire"));
    comes_to_show(&[&alice, &bob], false);
    for request in [alice.cancel("fire"), alice.alert("fire"), bob.cancel("fire")] {
        server.accepted(request);
    }
    comes_to_show(&[&alice], false);
    rusqlite::Connection::open(server.site.path("state.db")).unwrap().execute_batch("DROP TABLE host").unwrap();
    eventually("the failure", || (call(port, "/v1/board", TOKEN, None).0 == 503).then_some(()));
}

#[test]
fn a_request_that_another_site_could_have_caused_changes_nothing() {
    let (site, port) = with_interface(site().settings(OPERATORS), "admin");
    let server = Server::start(Host::Edge, site);
    server.accepted(Device::named(Mcptt, "alice").alert("fire"));
    let agent = ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().new_agent();
    let own = format!("http://127.0.0.1:{port}");
    let password = format!("Basic {}", base64::engine::general_purpose::STANDARD.encode(format!("Lee:{DANA}")));
    let post = |headers: &[(&str, &str)]| {
        let request = agent.post(format!("{own}/v1/acknowledgements")).header("Authorization", &password);
        let request = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        request.send(r#"{"user": "alice"}"#).unwrap().status().as_u16()
    };
    let json = ("Content-Type", "application/json");
    for headers in [
        &[("Content-Type", "text/plain;application/json")][..],
        &[],
        &[json, ("Origin", "http://127.0.0.1:1")],
        &[json, ("Origin", "null")],
        &[json, ("Sec-Fetch-Site", "same-site"), ("Origin", &own)],
        &[json, ("Sec-Fetch-Site", "cross-site")],
        &[json, ("Sec-Fetch-Site", "none")],
        &[json, ("Sec-Fetch-Site", "")],
        &[json, ("Origin", "")],
        &[json, ("Origin", &own), ("Host", "other.example")],
    ] {
        assert_eq!(post(headers), 403, "{headers:?}");
    }
    // After DNS rebinding the other site is its own origin, for which the browser remembers no password.
    let rebound = agent.post(format!("{own}/v1/acknowledgements")).header("Host", "other.example");
    let rebound = rebound.header("Origin", "http://other.example").header(json.0, json.1);
    assert_eq!(rebound.send(r#"{"user": "alice"}"#).unwrap().status(), 401);
    assert!(trail(&server.site, "acknowledged", &[]).is_empty());
    assert_eq!(post(&[json, ("Origin", &own)]), 200);
    assert_eq!(post(&[json, ("Sec-Fetch-Site", "same-origin"), ("Origin", "https://proxy.example")]), 200);
    // The token says who it is, whatever name comes with it.
    assert_eq!(trail(&server.site, "acknowledged", &["operator"]), [["Dana Ortiz"]; 2]);
}

#[test]
fn both_listeners_serve_over_tls_and_follow_a_renewed_certificate() {
    const TLS: &str = "tls = { certificate = \"own.pem\", key = \"own.key\" }";
    let (site, admin) = with_interface(certificates(site()), "admin");
    let (site, lmr) = with_interface(site.settings(TLS), "lmr");
    let server = Server::start(Host::Edge, site.settings(TLS));
    let fetch = |scheme: &str, port: u16| {
        let mut curl = std::process::Command::new("curl");
        curl.args(["--silent", "--fail", "--noproxy", "*", "--cacert", "ca.pem", "--oauth2-bearer", TOKEN]);
        let output =
            curl.arg(format!("{scheme}://127.0.0.1:{port}/openapi.json")).current_dir(server.site.path("")).output();
        String::from_utf8(output.unwrap().stdout).unwrap().contains("openapi")
    };
    // A connection that never shakes hands holds up no other.
    let _silent = std::net::TcpStream::connect(("127.0.0.1", admin)).unwrap();
    assert_eq!([admin, lmr].map(|port| [fetch("https", port), fetch("http", port)]), [[true, false]; 2]);
    let renewed = certificates(Site::new());
    server.site.write("ca.pem", renewed.read("ca.pem"));
    assert!(!fetch("https", admin));
    for name in ["own.pem", "own.key"] {
        server.site.write(name, renewed.read(name));
    }
    assert!(fetch("https", admin) && fetch("https", lmr));
}

#[test]
fn faults_in_operators_tiles_tls_webhooks_and_kinds_are_named() {
    const SECRET: &str = "secret = \"whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw\"";
    let site = certificates(Site::new());
    let check = |tables: &str| {
        site.write("mcx.toml", tables);
        mcx(&site, "check")
    };
    succeeds(&mut check(&format!(
        "[admin]\ntiles = \"https://{{s}}.tiles.example/{{z}}/{{x}}/{{y}}.png\"\n{OPERATORS}"
    )));
    for (tables, cause) in [
        (
            format!("{OPERATORS}\n[admin]\ntoken = \"the wall's own token\""),
            "also that of the operator \"Wall display\"",
        ),
        (
            format!("{OPERATORS}\n[[operator]]\nname = \"Lee\"\ntoken = \"the wall's own token\""),
            "also that of the operator",
        ),
        ("[[operator]]\ntoken = \"sixteen-letters-\"".into(), "name is missing"),
        ("[[operator]]\nname = \"Lee\"\ntoken = \"sixteen-letters-\"\nrole = \"admin\"".into(), "\"watch\" or \"act\""),
        (
            "[admin]\ntoken = \"sixteen-letters-\"\ntiles = \"https://a.example; script-src */{z}/{x}/{y}\"".into(),
            "admin.tiles",
        ),
        ("[lmr]\ntoken = \"sixteen-letters-\"\ntls.key = \"own.key\"".into(), "go together"),
        (
            "[admin]\ntoken = \"sixteen-letters-\"\ntls = { certificate = \"own.pem\", key = \"ca.key\" }".into(),
            "must be the key of",
        ),
        (format!("[[webhook]]\nurl = \"ftp://cad.example\"\n{SECRET}"), "https:// or http://"),
        ("[[webhook]]\nurl = \"https://cad.example\"\nsecret = \"whsec_c2hvcnQ=\"".into(), "at least 16 bytes"),
        ("[[webhook]]\nurl = \"https://cad.example\"".into(), "secret or secret-file is missing"),
        (format!("[[webhook]]\nurl = \"https://cad.example\"\n{SECRET}\n").repeat(2), "the same url"),
        ("[[binding]]\nuser = \"sip:a@b\"\nidentity = \"sip:a@c\"\nkind = \"fax\"".into(), "\"client\" or \"phone\""),
    ] {
        fails(&mut check(&tables), cause);
    }
}
