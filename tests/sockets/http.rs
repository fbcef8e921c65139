//! The HTTP interfaces: the LMR gateways', and the operator's with its page.

use serde_json::{Value, json};

use crate::prelude::*;

pub(crate) const TOKEN: &str = "open-sesame-at-once";

pub(crate) fn with_interface(site: Site, table: &str) -> (Site, u16) {
    let port = free_port();
    (site.settings(&format!("[{table}]\nlisten = \"127.0.0.1:{port}\"\ntoken = \"{TOKEN}\"")), port)
}

pub(crate) fn call(port: u16, path: &str, token: &str, body: Option<&str>) -> (u16, String) {
    let agent = ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().new_agent();
    let request = ureq::http::Request::builder()
        .method(if body.is_some() { "POST" } else { "GET" })
        .uri(format!("http://127.0.0.1:{port}{path}"));
    let mut response = agent
        .run(request.header("Authorization", format!("Bearer {token}")).body(body.unwrap_or_default()).unwrap())
        .unwrap();
    (response.status().as_u16(), response.body_mut().read_to_string().unwrap())
}

/// `/readyz` and `/metrics` of a server. Beside Kamailio, `mcx admin` serves them.
pub(crate) struct Admin {
    port: u16,
    _process: Option<Process>,
}

impl Admin {
    /// `port` is that of the site's `[admin]`.
    pub(crate) fn of(server: &Server, port: u16) -> Self {
        let process = (server.host != Host::Edge).then(|| Process::start(&mut mcx(&server.site, "admin")));
        process.as_ref().unwrap_or(&server.process).says("is on http");
        Self { port, _process: process }
    }

    /// Waits until both name this state of the store.
    #[track_caller]
    pub(crate) fn shows(&self, state: &str) {
        let (status, word, is_up) = if state == "serving" { (200, "ready", 1) } else { (503, state, 0) };
        self.says("/readyz", status, word);
        self.says("/metrics", 200, &format!("\nmcx_store_state{{state=\"{state}\"}} 1\n"));
        self.says("/metrics", 200, &format!("\nmcx_store_up {is_up}\n"));
    }

    /// Waits until the one tells of a trouble that is over, and the other has counted it.
    #[track_caller]
    pub(crate) fn recalls(&self, trouble: &str, counter: &str) {
        self.says("/readyz", 200, trouble);
        let has_grown = |line: &str| line.starts_with(&format!("mcx_{counter}_total{{")) && !line.ends_with(" 0");
        eventually(counter, || call(self.port, "/metrics", TOKEN, None).1.lines().any(has_grown).then_some(()));
    }

    #[track_caller]
    fn says(&self, path: &str, status: u16, text: &str) {
        eventually(text, || {
            Some(call(self.port, path, TOKEN, None)).filter(|it| it.0 == status && it.1.contains(text))
        });
    }
}

#[test]
fn a_caller_that_stops_in_mid_request_is_dropped() {
    use std::io::{Read, Write};
    let (site, port) = with_interface(site().settings("[timeouts]\nread-ms = 200"), "lmr");
    let _server = Server::start(Host::Edge, site);
    let head = format!("POST /v1/alerts HTTP/1.1\r\nAuthorization: Bearer {TOKEN}\r\nContent-Length: 9\r\n");
    let response_to = |start: &str| {
        let mut stream = std::net::TcpStream::connect(("127.0.0.1", port)).unwrap();
        let mut response = String::new();
        stream.set_read_timeout(Some(PATIENCE)).and(stream.write_all(start.as_bytes())).unwrap();
        match stream.read_to_string(&mut response) {
            Err(error) if error.kind() != std::io::ErrorKind::ConnectionReset => panic!("it is not dropped: {error}"),
            _ => response,
        }
    };
    assert_eq!([response_to(""), response_to(&head)], ["", ""]);
    // If this thread stalls before it writes, the head is late too, and gets no response.
    let with_part_of_body = head + "\r\n{";
    eventually("a 408", || response_to(&with_part_of_body).contains("timeouts.read-ms").then_some(()));
}

#[test]
fn a_gateway_does_all_that_its_openapi_file_describes() {
    let (site, port) = with_interface(site(), "lmr");
    let bob = Device::named(Mcdata, "bob");
    let server = Server::start(Host::Edge, site);
    let get = |path: &str| serde_json::from_str::<Value>(&call(port, path, TOKEN, None).1).unwrap();
    let post = |path, body: &Value| call(port, path, TOKEN, Some(&body.to_string()));
    let api = get("/openapi.json");
    let radio = json!({ "user": "sip:7001@lmr.example", "group": id("fire") });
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
    // OpenMetrics 1.0: a family's name is unique, and the text ends with EOF.
    let families: Vec<_> = metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect();
    assert_eq!(families.iter().collect::<std::collections::BTreeSet<_>>().len(), families.len());
    assert!(families.contains(&"mcx_alerts_raised") && metrics.ends_with("\n# EOF\n"), "{metrics}");
    server.process.kill();
    eventually("readiness to end", || (call(port, "/readyz", TOKEN, None).0 == 503).then_some(()));
    rusqlite::Connection::open(server.site.path("state.db")).unwrap().execute_batch("DROP TABLE host").unwrap();
    assert_eq!(call(port, "/healthz", TOKEN, None).0, 503);
}
