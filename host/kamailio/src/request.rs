//! `mcx_handle()`.

use std::cell::Cell;
use std::ffi::c_void;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use mcx_host::sip::{self, Message};
use mcx_host::wit::{Arrival, Origin, Reply, Request, Response, Urgency};
use mcx_host::{Action, Event};
use mcx_syntax::header::{header, quote};

use crate::kamailio::{Str, kamailio};
use crate::ticket::take_outcomes;
use crate::worker::{self, Worker, guarded, send_reply};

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

fn refuse(received: &Received, response: Response) {
    begin(received)
        .into_iter()
        .for_each(|transaction| send_reply(&Reply { transaction, response: response.clone(), to_tag: None }));
}

fn serve(worker: &mut Worker, received: &Received) -> Result<bool> {
    // Only in the tests' build.
    #[cfg(debug_assertions)]
    assert!(!received.raw.windows(19).any(|line| line == b"X-Fault: host-panic"), "the planted panic");
    let config = worker.module.config();
    let (message, defect) =
        match Message::parse(received.raw).and_then(|it| it.within(received.raw.len(), config.limits.message_bytes)) {
            Ok(message) => (Some(message), None),
            Err(malformed) => (Message::parse_nested(received.raw).ok(), Some(malformed)),
        };
    let Some(request) = message.and_then(sip::request) else { return Ok(false) };
    let request = Request { uri: String::from_utf8_lossy(received.uri).into_owned(), ..request };
    if worker.host.classify(&[&request])? == [Urgency::NotOurs] {
        return Ok(false);
    }
    if let Some(defect) = defect {
        let headers = vec![header("Warning", format!("399 mcx {}", quote(&defect.cause)))];
        refuse(received, Response { headers, ..sip::bare_response(defect.status) });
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
    let is_ack = request.method == "ACK";
    // A cancellation should find the alert's copies ended, or it is sent twice.
    let outcomes = Some(take_outcomes(worker.module)).filter(|outcomes| !outcomes.is_empty()).map(Event::Outcomes);
    let arrival = Arrival { transaction: transaction.clone(), origin, congested: is_congested(received) };
    let actions =
        worker.host.process(&outcomes.into_iter().chain([Event::Request(request, arrival)]).collect::<Vec<_>>());
    let answers = |action: &Action| matches!(action, Action::Reply(reply) | Action::Pass(reply) if reply.transaction == transaction && reply.response.status >= 200);
    if !is_ack && !actions.iter().any(answers) {
        (kamailio().defer)(received.message);
    }
    worker.carry_out(actions);
    Ok(true)
}

/// Kamailio's only queue is its socket's, where an alert cannot overtake. A burst may fill it for a while; once it has
/// stayed full, ordinary work is refused whenever it has waited at all, so that the queue stays short.
fn is_congested(received: &Received) -> bool {
    const MEMORY: Duration = Duration::from_secs(1);
    thread_local! { static LAST_CONGESTED: Cell<Option<Instant>> = const { Cell::new(None) } }
    let (mut microseconds, mut socket_percent, mut memory_percent) = (0, 0, 0);
    (kamailio().pressure)(received.message, &mut microseconds, &mut socket_percent, &mut memory_percent);
    let patience = match LAST_CONGESTED.get().is_some_and(|when| when.elapsed() < MEMORY) {
        true => 1000,
        false if socket_percent > 50 => 100_000,
        false => 400_000,
    };
    if microseconds > patience {
        LAST_CONGESTED.set(Some(Instant::now()));
    }
    microseconds > patience || memory_percent > 85
}
