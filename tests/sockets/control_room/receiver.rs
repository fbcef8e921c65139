//! A webhook's receiver. It checks each request with the specification's own library.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use serde_json::Value;
use ureq::http::{HeaderMap, HeaderName};

use crate::prelude::*;

pub(crate) const SECRET: &str = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw";
/// What each 429 asks for. It is longer than another node takes to take over.
pub(crate) const PAUSE: Duration = Duration::from_secs(9);

/// One request whose signature was good.
#[derive(Clone, Debug)]
pub(crate) struct Attempt {
    pub(crate) id: String,
    pub(crate) event: Value,
    pub(crate) authorization: Option<String>,
    pub(crate) arrival: Instant,
    /// None if it was left without a response.
    pub(crate) status: Option<u16>,
}

type Policy = Box<dyn Fn(&Value) -> Option<u16> + Send>;

pub(crate) struct Receiver {
    pub(crate) url: String,
    shared: Arc<Mutex<(Policy, Vec<Attempt>)>>,
}

impl Receiver {
    /// With a site's folder, it shows `own.pem` over TLS.
    pub(crate) fn start(tls: Option<&Site>) -> Self {
        let listener = TcpListener::bind(("127.0.0.1", free_port())).unwrap();
        let url = format!("http{}://{}/hooks/private-path", tls.map_or("", |_| "s"), listener.local_addr().unwrap());
        let tls = tls.map(|site| {
            let verifier = rustls::server::WebPkiClientVerifier::no_client_auth();
            Arc::new(mcx_host::tls::server(verifier, &site.path("own.pem"), &site.path("own.key")).unwrap())
        });
        let receiver = Self { url, shared: Arc::new(Mutex::new((Box::new(|_| Some(204)), Vec::new()))) };
        let shared = receiver.shared.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let shared = shared.clone();
                let tls = tls.clone();
                std::thread::spawn(move || match tls.map(|tls| rustls::ServerConnection::new(tls).unwrap()) {
                    Some(connection) => serve(rustls::StreamOwned::new(connection, stream), &shared),
                    None => serve(stream, &shared),
                });
            }
        });
        receiver
    }

    pub(crate) fn table(&self) -> String {
        format!("[[webhook]]\nurl = \"{}\"\nsecret = \"{SECRET}\"", self.url)
    }

    pub(crate) fn answer_by(&self, policy: impl Fn(&Value) -> Option<u16> + Send + 'static) {
        self.shared.lock().unwrap().0 = Box::new(policy);
    }

    pub(crate) fn attempts(&self) -> Vec<Attempt> {
        self.shared.lock().unwrap().1.clone()
    }

    /// Waits until it has taken this many events with different IDs.
    #[track_caller]
    pub(crate) fn taken(&self, count: usize) -> Vec<Attempt> {
        eventually("the webhooks", || {
            let mut taken = self.attempts();
            let mut ids = std::collections::HashSet::new();
            taken.retain(|attempt| attempt.status == Some(204) && ids.insert(attempt.id.clone()));
            (taken.len() >= count).then_some(taken)
        })
    }
}

fn serve(stream: impl Read + Write, shared: &Mutex<(Policy, Vec<Attempt>)>) -> Option<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let lines: Vec<_> = (&mut stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
        let field = |line: &String| {
            let (name, value) = line.split_once(": ")?;
            Some((name.parse::<HeaderName>().ok()?, value.parse().ok()?))
        };
        let headers: HeaderMap = lines.iter().filter_map(field).collect();
        let mut body = vec![0; headers.get("content-length")?.to_str().ok()?.parse().ok()?];
        stream.read_exact(&mut body).ok()?;
        let is_signed = standardwebhooks::Webhook::new(SECRET).unwrap().verify(&body, &headers).is_ok();
        let mut status = Some(401);
        if is_signed && headers["content-type"] == "application/json" {
            let event = serde_json::from_slice(&body).ok()?;
            let (policy, attempts) = &mut *shared.lock().unwrap();
            status = policy(&event);
            let text = |name| Some(headers.get(name)?.to_str().ok()?.to_owned());
            let id = text("webhook-id")?;
            let authorization = text("authorization");
            attempts.push(Attempt { id, event, authorization, arrival: Instant::now(), status });
        }
        if let Some(status) = status {
            let pause = if status == 429 { format!("Retry-After: {}\r\n", PAUSE.as_secs()) } else { String::new() };
            let response = format!("HTTP/1.1 {status} X\r\n{pause}Location: /elsewhere\r\nContent-Length: 0\r\n\r\n");
            stream.get_mut().write_all(response.as_bytes()).and_then(|()| stream.get_mut().flush()).ok()?;
        }
    }
}
