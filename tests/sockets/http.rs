//! The HTTP interfaces: the LMR gateways', and the operator's with its page.

use serde_json::{Value, json};

use crate::prelude::*;

const TOKEN: &str = "open-sesame";

fn with_interface(site: Site, table: &str) -> (Site, u16) {
    let port = free_port();
    (site.settings(&format!("[{table}]\nlisten = \"127.0.0.1:{port}\"\ntoken = \"{TOKEN}\"")), port)
}

fn call(port: u16, path: &str, token: &str, body: Option<&str>) -> (u16, String) {
    let agent = ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().new_agent();
    let request = ureq::http::Request::builder()
        .method(if body.is_some() { "POST" } else { "GET" })
        .uri(format!("http://127.0.0.1:{port}{path}"));
    let mut response = agent
        .run(request.header("Authorization", format!("Bearer {token}")).body(body.unwrap_or_default()).unwrap())
        .unwrap();
    (response.status().as_u16(), response.body_mut().read_to_string().unwrap())
}

#[test]
fn a_gateway_does_all_that_its_openapi_file_describes() {
    let ((site, port), bob) = (with_interface(site(), "lmr"), Device::named(Mcdata, "bob"));
    let server = Server::start(Host::Edge, site);
    let get = |path: &str| serde_json::from_str::<Value>(&call(port, path, TOKEN, None).1).unwrap();
    let post = |path, body: &Value| call(port, path, TOKEN, Some(&body.to_string()));
    let (api, radio) = (get("/openapi.json"), json!({ "user": "sip:7001@lmr.example", "group": id("fire") }));
    for (path, operations) in api["paths"].as_object().unwrap() {
        let body = operations.get("post").map(|_| "{}");
        assert_eq!(
            [call(port, path, "wrong", body).0, call(port, path, TOKEN, body).0],
            [401, if body.is_some() { 400 } else { 200 }],
            "{path}"
        );
    }
    server.affiliate([&bob]);
    assert_eq!(post("/v1/affiliations", &radio).0, 204);
    let waiting = std::thread::scope(|scope| {
        let waiting = scope.spawn(|| get("/v1/events?wait=60"));
        server.accepted(bob.alert("fire"));
        waiting.join().unwrap()
    });
    let keys = |object: &Value| object.as_object().unwrap().keys().cloned().collect::<Vec<_>>();
    assert_eq!(keys(&waiting[0]), keys(&api["components"]["schemas"]["Event"]["properties"]));
    assert_eq!(waiting[0]["position"], json!({ "latitude": 45.0, "longitude": -90.0 }));
    assert_eq!(
        (post("/v1/acknowledgements", &json!({ "ids": [waiting[0]["id"]] })).0, get("/v1/events")),
        (204, json!([]))
    );

    let at = |latitude: f64| json!({ "user": radio["user"], "group": radio["group"], "position": { "latitude": latitude, "longitude": 0 } });
    assert!(matches!(post("/v1/alerts", &at(91.0)), (400, cause) if cause.contains("latitude")));
    assert_eq!(post("/v1/alerts", &at(45.0)).0, 204);
    assert_eq!(server.core.told(&bob, true).text("latitude").unwrap(), "4194304");
    assert_eq!([post("/v1/cancellations", &radio).0, post("/v1/deaffiliations", &radio).0], [204, 204]);
    server.core.told(&bob, false);
}

#[test]
fn an_interface_opens_only_with_a_token() {
    fails(&mut mcx(&site().settings("[lmr]"), "check"), "token or token-file is missing");
    fails(&mut mcx(&site().settings("[admin]\ntoken = \"\""), "check"), "the token is empty");
    fails(&mut mcx(&site(), "admin"), "neither [admin] nor [lmr]");
}

#[test]
fn metrics_health_and_readiness_serve_a_kamailio_site() {
    let (site, port) = with_interface(site(), "admin");
    let mut server = Server::start(Host::Kamailio, site);
    let admin = Process::start(&mut mcx(&server.site, "admin"));
    admin.says("is on http");
    for path in ["/", "/status.json", "/metrics", "/healthz", "/readyz"] {
        assert_eq!(call(port, path, "wrong", None).0, 401);
        eventually(path, || (call(port, path, TOKEN, None).0 == 200).then_some(()));
    }
    server.accepted(Device::named(Mcptt, "alice").alert("fire"));
    server.counts("alerts_raised", 1);
    let metrics = call(port, "/metrics", TOKEN, None).1;
    assert!(
        metrics.contains("\nmcx_standing_alerts 1\n")
            && metrics.lines().any(|line| line.starts_with("mcx_alerts_raised_total{node=") && line.ends_with(" 1"))
    );
    server.process.kill();
    eventually("readiness to end", || (call(port, "/readyz", TOKEN, None).0 == 503).then_some(()));
    rusqlite::Connection::open(server.site.path("state.db")).unwrap().execute_batch("DROP TABLE host").unwrap();
    assert_eq!(call(port, "/healthz", TOKEN, None).0, 503);
}

#[test]
fn the_status_page_works_in_chromium() {
    let (site, port) = with_interface(
        site().profiles("carol", |it| it.organisation = Some("<img src=x onerror=\"window.ran=1\">".into())),
        "admin",
    );
    let (server, [alice, bob, carol, dave]) =
        (Server::start(Host::Edge, site), devices(Mcptt, ["alice", "bob", "carol", "dave"]));
    server.core.answer_by(|request| {
        Some(if request.uri().unwrap().contains("dave") || request.method() == Some("INVITE") { 480 } else { 200 })
    });
    server.affiliate([&bob, &carol, &dave]);
    server.accepted(alice.alert("fire"));
    server.accepted(bob.call_group("fire", &[("emergency-ind", "true"), ("alert-ind", "false")]));
    let mut node = std::process::Command::new("node");
    let mut browser = Process::start(
        node.arg(repository("tests/browser/status-page.mjs")).args([&format!("http://127.0.0.1:{port}/"), TOKEN]),
    );
    browser.says("raise another");
    server.accepted(carol.alert("fire"));
    assert!(eventually("the browser to end", || browser.has_ended()).success());
}
