//! The identity server's keys, by OpenID Connect discovery.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use mcx_host::tls;
use serde_json::{Value, json};

use crate::prelude::*;
use crate::tokens::{KEY, claims, nested, new_key, third_party};

under_both_hosts! {
    keys_are_found_followed_and_kept_through_an_outage_and_a_restart,
    a_hung_identity_server_holds_up_no_request,
}

const LATE: &str = "no response within timeouts.keys-ms";

#[derive(Default)]
struct State {
    discovery: Value,
    /// Null gives 503.
    keys: Value,
    hangs: bool,
    /// How many requests it has left unanswered.
    held: usize,
}

struct IdentityServer {
    issuer: String,
    state: Arc<Mutex<State>>,
}

fn key_set(name: &str, key: &EncodingKey) -> Value {
    let mut public = Jwk::from_encoding_key(key, Algorithm::ES256).unwrap();
    public.common.key_id = Some(name.into());
    json!({ "keys": [{ "kty": "unheard-of" }, public] })
}

impl IdentityServer {
    /// It publishes `KEY` as "first". The site trusts it, and has these lines too in `[tokens]`.
    fn start(more: &str) -> (Self, Site) {
        let site = certificates(site());
        let port = free_port();
        let issuer = format!("https://127.0.0.1:{port}/realms/mc");
        let discovery = json!({ "issuer": issuer, "jwks_uri": format!("{issuer}/certs") });
        let state = Arc::new(Mutex::new(State { discovery, keys: key_set("first", &KEY), ..State::default() }));
        let config =
            rustls::ServerConfig::builder_with_provider(tls::provider()).with_safe_default_protocol_versions().unwrap();
        let chain = tls::certificates(&site.path("own.pem")).unwrap();
        let key = tls::private_key(&site.path("own.key")).unwrap();
        let config = Arc::new(config.with_no_client_auth().with_single_cert(chain, key).unwrap());
        let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
        let shared = state.clone();
        std::thread::spawn(move || {
            let mut open = Vec::new();
            for socket in listener.incoming().flatten() {
                let mut stream =
                    rustls::StreamOwned::new(rustls::ServerConnection::new(config.clone()).unwrap(), socket);
                let head: String =
                    BufReader::new(&mut stream).lines().map_while(Result::ok).take_while(|it| !it.is_empty()).collect();
                let mut state = shared.lock().unwrap();
                let is_discovery = head.starts_with("GET /realms/mc/.well-known/openid-configuration ");
                state.held += usize::from(state.hangs);
                let body = if is_discovery { &state.discovery } else { &state.keys };
                let status = if body.is_null() { 503 } else { 200 };
                let body = body.to_string();
                if !state.hangs {
                    let head =
                        format!("HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: {}\r\n\r\n", body.len());
                    let _ = stream.write_all((head + &body).as_bytes()).and_then(|()| stream.flush());
                }
                open.push(stream);
            }
        });
        let site = site.settings(&format!("[tokens]\nissuer = \"{issuer}\"\ncheck-scope = true\n{more}"));
        (Self { issuer, state }, site)
    }

    fn state(&self) -> std::sync::MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    fn token(&self, name: &str, key: &EncodingKey) -> String {
        let mut claims = claims(&Device::named(Mcptt, "frank"));
        (claims["iss"], claims["scope"]) = (self.issuer.clone().into(), "openid 3gpp:mc:ptt_service".into());
        jsonwebtoken::encode(&Header { kid: Some(name.into()), ..Header::new(Algorithm::ES256) }, &claims, key).unwrap()
    }
}

fn register(token: &str) -> Message {
    let frank = Device::named(Mcptt, "frank");
    third_party(&frank, &[nested(&frank, token)])
}

fn keys_are_found_followed_and_kept_through_an_outage_and_a_restart(host: Host) {
    let (issuer, site) = IdentityServer::start("ca = \"ca.pem\"");
    let second_key = new_key();
    let mut server = Server::start(host, site);
    let first = issuer.token("first", &KEY);
    let second = issuer.token("second", &second_key);
    server.comes_to_accept(|| register(&first));
    issuer.state().keys = key_set("second", &second_key);
    server.comes_to_accept(|| register(&second));
    assert_eq!(server.request(register(&first)).code(), 403);

    const CAUSE: &str = "none of the keys that were last fetched from tokens.issuer has signed it";
    server.process.says(CAUSE);
    server.site.write("capture.txt", register(&first).to_bytes());
    let explained = server.run("explain capture.txt");
    assert!(explained.contains(CAUSE), "{explained}");
    assert!(first.split('.').all(|piece| !(server.process.output() + &explained).contains(piece)));

    for (keys, cause) in [(Value::Null, "503"), (json!({ "error": "busy" }), "is not a JWKS")] {
        issuer.state().keys = keys;
        server.crash();
        server.process.says(cause);
        server.accepted(register(&second));
    }
    server.counts("key_fetch_failures", 1);

    // A set without keys is no failure: it withdraws them all, and a restart does not bring them back.
    issuer.state().keys = json!({ "keys": [] });
    eventually("the withdrawal", || (server.request(register(&second)).code() == 403).then_some(()));
    server.process.says("it holds no signing key, so every access token is refused");
    issuer.state().keys = Value::Null;
    server.crash();
    assert_eq!(server.request(register(&second)).code(), 403);
}

fn a_hung_identity_server_holds_up_no_request(host: Host) {
    let (issuer, site) = IdentityServer::start("ca = \"ca.pem\"\nrefresh-seconds = 1\n[timeouts]\nkeys-ms = 3600000");
    let server = Server::start(host, site);
    let token = issuer.token("first", &KEY);
    server.comes_to_accept(|| register(&token));
    issuer.state().hangs = true;
    eventually("a refresh", || (issuer.state().held > 0).then_some(()));
    for number in 0..20 {
        assert_eq!(server.request(register(&issuer.token(&number.to_string(), &KEY))).code(), 403);
    }
    server.accepted(register(&token));
    server.accepted(Device::named(Mcptt, "frank").alert("fire"));
    assert_eq!(issuer.state().held, 1);
}

#[test]
fn keys_count_only_from_the_issuer_itself_over_tls() {
    let plain = format!("http://127.0.0.1:{}/certs", free_port());
    for (more, change, cause) in [
        ("", None, "comes from the authority \"CN=ca\", which is not among the trusted"),
        ("ca = \"ca.pem\"", Some(("issuer", "https://other.example")), "names the issuer \"https://other.example\""),
        ("ca = \"ca.pem\"", Some(("jwks_uri", &*plain)), "a URL that begins with https://"),
        ("ca = \"ca.pem\"\n[timeouts]\nkeys-ms = 500", None, LATE),
    ] {
        let (issuer, site) = IdentityServer::start(more);
        if let Some((name, value)) = change {
            issuer.state().discovery[name] = value.into();
        }
        issuer.state().hangs = cause == LATE;
        let server = Server::start(Host::Edge, site);
        server.process.says(cause);
        assert_eq!(server.request(register(&issuer.token("first", &KEY))).code(), 403);
        server.process.says("have not been fetched yet");
    }
    for (table, cause) in [
        ("issuer = \"http://idms.example\"\naudience = \"mcx\"", "is not a URL that begins with https://"),
        ("issuer = \"https://idms.example\"", "audience is missing; give it, or check-scope = true"),
    ] {
        fails(&mut mcx(&site().settings(&format!("[tokens]\n{table}")), "check"), cause);
    }
}

#[test]
fn a_reload_fetches_the_keys_and_keeps_none_from_a_place_that_is_given_up() {
    let (issuer, site) = IdentityServer::start("ca = \"ca.pem\"");
    let second_key = new_key();
    let server = Server::start(Host::Edge, site);
    let first = issuer.token("first", &KEY);
    server.comes_to_accept(|| register(&first));
    issuer.state().keys = key_set("second", &second_key);
    server.run("reload");
    assert_eq!(server.request(register(&first)).code(), 403);
    server.accepted(register(&issuer.token("second", &second_key)));

    server.site.edit("mcx.toml", "ca = \"ca.pem\"", "");
    fails(&mut mcx(&server.site, "reload"), "the keys cannot be fetched with the new tokens.jwks or tokens.ca");
}

#[test]
fn a_key_whose_secret_is_published_is_not_used() {
    let (issuer, site) = IdentityServer::start("ca = \"ca.pem\"");
    issuer.state().keys["keys"][1]["d"] = "AQAB".into();
    let server = Server::start(Host::Edge, site);
    server.process.says("its secret is published");
    assert_eq!(server.request(register(&issuer.token("first", &KEY))).code(), 403);
}

#[test]
fn an_issuer_without_discovery_is_served_by_the_url_of_its_keys() {
    let (issuer, site) = IdentityServer::start("ca = \"ca.pem\"");
    issuer.state().discovery = Value::Null;
    let server = Server::start(Host::Edge, site.settings(&format!("jwks = \"{}/certs\"", issuer.issuer)));
    server.comes_to_accept(|| register(&issuer.token("first", &KEY)));
}
