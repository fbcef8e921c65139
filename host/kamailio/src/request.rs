//! `mcx_handle()`.

use std::ffi::c_void;
use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use mcx_host::Backlog;
use mcx_host::sip::{self, Message};
use mcx_host::wit::{Arrival, Origin, Reply, Request, Response, Urgency};
use mcx_syntax::header::{header, quote};
use mcx_syntax::message::write_headers;
use serde_bytes::Bytes;

use crate::guard::guarded;
use crate::kamailio::{Str, kamailio};
use crate::module::Module;
use crate::screening::{self, Screening};
use crate::task::Task;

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
    let handle = |module| {
        let served = screening::with(module, |screening| {
            let Received { uri, raw, is_third_party_register, .. } = *received;
            Ok(screening.screen.sieve().admits(uri, raw, is_third_party_register)
                && serve(module, screening, received)?)
        });
        served.unwrap_or(Ok(false))
    };
    guarded(|| Module::get().and_then(handle)).unwrap_or_else(|| {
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
    let (shared, is_short) = (module.shared, is_short_of_memory());
    let is_behind = shared.is_behind.load(Relaxed) || is_short;
    // Requests that only wait for their 500 must leave memory for the proxy's other transactions.
    let is_hopeless = is_short && shared.is_stalled.load(Relaxed) && !["ACK", "CANCEL"].contains(&method);
    let refusal = Backlog::early_refusal(method, shared.busy.load(Relaxed), module.config().limits.queue, is_behind)
        .or_else(|| is_hopeless.then(|| mcx_host::unavailable("the store does not serve, and shared memory is short")));
    module.count("queue_overflows", refusal.is_some().into());
    refusal.map(|refusal| refuse(received, refusal)).is_some()
}

fn serve(module: &Module, screening: &mut Screening, received: &Received) -> Result<bool> {
    // Only in the tests' build.
    #[cfg(debug_assertions)]
    assert!(!received.raw.windows(19).any(|line| line == b"X-Fault: host-panic"), "the planted panic");
    let config = module.config();
    let is_publish = received.raw.starts_with(b"PUBLISH ");
    if is_publish
        && screening.publish_uris.iter().any(|uri| uri == received.uri)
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
    let urgency = screening.screen.classify(&request);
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
            screening.publish_uris.truncate(PUBLISH_URIS - 1);
            screening.publish_uris.insert(0, received.uri.to_vec());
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
    let arrival = Arrival { transaction: transaction.clone(), origin, congested: is_short_of_memory() };
    (request.method != "ACK").then(|| (kamailio().defer)(received.message));
    module.shared.busy.fetch_add(1, Relaxed);
    if !Task::Request(Bytes::new(received.raw), &request.uri, arrival, urgency).post(module) {
        module.shared.busy.fetch_sub(1, Relaxed);
        send_reply(&Reply { transaction, response: mcx_host::unavailable("shared memory is full"), to_tag: None });
    }
    Ok(true)
}

pub(crate) fn send_reply(Reply { transaction, response, to_tag }: &Reply) {
    let read = |(hash, label): (&str, &str)| Some([hash.parse().ok()?, label.parse().ok()?]);
    let Some(numbers) = transaction.split_once(' ').and_then(read) else { return };
    let mut headers = Vec::new();
    write_headers(&mut headers, &response.headers);
    let (reason, to_tag) = (Str::of(&response.reason), Str::of(to_tag.as_deref().unwrap_or_default()));
    (kamailio().reply)(&numbers, response.status.into(), reason, Str::of(&headers), Str::of(&response.body), to_tag);
}
