//! `mcx_handle()`.

use std::ffi::c_void;
use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use anyhow::Result;
use mcx_host::sip::{self, Message};
use mcx_host::wit::{Arrival, Origin, Reply, Request, Response, Urgency};
use mcx_host::{Action, Backlog, Event, Waiting};
use mcx_syntax::header::{header, quote};
use mcx_syntax::message::write_headers;
use serde_bytes::Bytes;

use crate::client_transaction::take_outcomes;
use crate::kamailio::{Str, kamailio};
use crate::module::Module;
use crate::worker::{self, Worker, guarded, send_reply};

const CONGESTED_MEMORY_PERCENT: i32 = 85;
const PUBLISH_URIS: usize = 8;

/// As the C passed it in.
pub(crate) struct Received<'a> {
    pub(crate) message: *mut c_void,
    pub(crate) raw: &'a [u8],
    /// As the script has left it.
    pub(crate) uri: &'a [u8],
    /// Four bytes or sixteen.
    pub(crate) source: &'a [u8],
    pub(crate) is_third_party_register: bool,
    pub(crate) identity: Option<Str<'a>>,
}

/// Whether the request was ours.
pub(crate) fn handle(received: &Received) -> bool {
    if !worker::may_be_ours(|sieve| sieve.admits(received.uri, received.raw, received.is_third_party_register)) {
        return false;
    }
    guarded(|| worker::with(|worker| serve(worker, received))).unwrap_or_else(|| {
        refuse(received, mcx_host::unavailable("the module failed"));
        true
    })
}

/// The transaction's name. None for a retransmission, which tm has dealt with.
fn begin(received: &Received) -> Option<String> {
    let mut numbers = [u32::MAX; 2];
    ((kamailio().begin)(received.message, &mut numbers) > 0).then(|| format!("{} {}", numbers[0], numbers[1]))
}

/// Without a transaction if it can, since tm would hold memory for five seconds, and a flood leave none for alerts.
fn refuse(received: &Received, response: Response) {
    let mut headers = Vec::new();
    write_headers(&mut headers, &response.headers);
    let (status, reason) = (response.status.into(), Str::of(&response.reason));
    if (kamailio().reply_statelessly)(received.message, status, reason, Str::of(&headers)) == 0 {
        return;
    }
    begin(received)
        .into_iter()
        .for_each(|transaction| send_reply(&Reply { transaction, response: response.clone(), to_tag: None }));
}

fn is_short_of_memory() -> bool {
    (kamailio().memory_percent)() > CONGESTED_MEMORY_PERCENT
}

/// Refuses a request of ours for which there is no room.
fn refuse_if_overloaded(module: &Module, received: &Received, method: &str) -> bool {
    let is_behind = module.shared.is_behind.load(Relaxed) || is_short_of_memory();
    let refusal =
        Backlog::early_refusal(method, module.shared.busy.load(Relaxed), module.config().limits.queue, is_behind);
    module.count("queue_overflows", refusal.is_some().into());
    refusal.map(|refusal| refuse(received, refusal)).is_some()
}

fn serve(worker: &mut Worker, received: &Received) -> Result<bool> {
    // Only in the tests' build.
    #[cfg(debug_assertions)]
    assert!(!received.raw.windows(19).any(|line| line == b"X-Fault: host-panic"), "the planted panic");
    let (module, config) = (worker.module, worker.module.config());
    let is_publish = received.raw.starts_with(b"PUBLISH ");
    if is_publish
        && worker.publish_uris.iter().any(|uri| uri == received.uri)
        && refuse_if_overloaded(module, received, "PUBLISH")
    {
        return Ok(true);
    }
    let (message, defect) =
        match Message::parse(received.raw).and_then(|it| it.within(received.raw.len(), config.limits.message_bytes)) {
            Ok(message) => (Some(message), None),
            Err(malformed) => (Message::parse_nested(received.raw).ok(), Some(malformed)),
        };
    let Some(request) = message.and_then(sip::request) else { return Ok(false) };
    let request = Request { uri: String::from_utf8_lossy(received.uri).into_owned(), ..request };
    let urgency = worker.host.classify(&[&request])?[0];
    if urgency == Urgency::NotOurs {
        return Ok(false);
    }
    if let Some(defect) = defect {
        let headers = vec![header("Warning", format!("399 mcx {}", quote(&defect.cause)))];
        refuse(received, Response { headers, ..sip::bare_response(defect.status) });
        return Ok(true);
    }
    if refuse_if_overloaded(module, received, &request.method) {
        if is_publish {
            worker.publish_uris.truncate(PUBLISH_URIS - 1);
            worker.publish_uris.push_front(received.uri.to_vec());
        }
        return Ok(true);
    }
    let Some(transaction) = begin(received) else { return Ok(true) };
    let source = <[u8; 4]>::try_from(received.source)
        .map(IpAddr::from)
        .or(<[u8; 16]>::try_from(received.source).map(IpAddr::from))?;
    let origin = match received.identity.map(Str::text) {
        // That is how a script spells a variable that is not set.
        Some(identity) if identity.is_empty() || identity.contains("<null>") => Origin::Untrusted,
        Some(identity) => Origin::Authenticated(identity),
        None => config.sip.origin(source),
    };
    let arrival = Arrival { transaction, origin, congested: is_short_of_memory() };
    let (ahead, in_flight) = (module.shared.busy.fetch_add(1, Relaxed), InFlight(module, 1));
    if ahead == 0 {
        serve_here(worker, received, request, arrival);
        return Ok(true);
    }
    // The store has one writer, so waiting for it here would only stop this worker from reading.
    (request.method != "ACK").then(|| (kamailio().defer)(received.message));
    let queued: Queued = (Bytes::new(received.raw), &request.uri, arrival, urgency);
    if module.shared.requests.push(&queued) {
        std::mem::forget(in_flight);
        module.wake();
    } else {
        let response = mcx_host::unavailable("shared memory is full");
        send_reply(&Reply { transaction: queued.2.transaction, response, to_tag: None });
    }
    Ok(true)
}

fn serve_here(worker: &mut Worker, received: &Received, request: Request, arrival: Arrival) {
    let (is_ack, transaction) = (request.method == "ACK", arrival.transaction.clone());
    // A cancellation should find the alert's copies ended, or it is sent twice.
    let outcomes = take_outcomes(worker.module);
    let actions =
        worker.host.process(&outcomes.into_iter().chain([Event::Request(request, arrival)]).collect::<Vec<_>>());
    let answers = |action: &Action| match action {
        Action::Reply(reply) | Action::Pass(reply) => reply.transaction == transaction && reply.response.status >= 200,
        _ => false,
    };
    if !is_ack && !actions.iter().any(answers) {
        (kamailio().defer)(received.message);
    }
    worker.carry_out(actions);
}

/// So many requests, which stop counting in `Shared::busy` when it is dropped, by a panic too.
pub(crate) struct InFlight<'a>(pub(crate) &'a Module, pub(crate) usize);

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.0.shared.busy.fetch_sub(self.1, Relaxed);
    }
}

/// The message as it arrived, and its current Request-URI.
type Queued<'a> = (&'a Bytes, &'a str, Arrival, Urgency);

/// The requests that workers have left. Each still counts in `Shared::busy`.
pub(crate) fn take_queued(module: &Module) -> Vec<(Waiting, Urgency)> {
    module.shared.requests.take(|bytes| {
        let (raw, uri, arrival, urgency): Queued = postcard::from_bytes(bytes).ok()?;
        let request = Request { uri: uri.to_owned(), ..sip::request(Message::parse(raw).ok()?)? };
        Some((Waiting { request, arrival, since: Instant::now() }, urgency))
    })
}
