//! `mcx_handle()` and its kin, in a SIP worker.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use mcx_host::Backlog;
use mcx_host::sip::{self, Message};
use mcx_host::wit::{Arrival, Origin, Reply, Request, Response, Urgency};
use mcx_sip::timers;
use mcx_syntax::header::{header, quote};
use mcx_syntax::message::{Malformed, write_headers};
use serde_bytes::Bytes;

use crate::guard::guarded;
use crate::kamailio::{Received, Speaker, Str, TmId, kamailio};
use crate::module::Module;
use crate::screening::{self, Screening};
use crate::task::{Reception, Task};

const CONGESTED_MEMORY_PERCENT: i32 = 85;
const PUBLISH_URIS: usize = 8;

impl Received<'_> {
    fn passes(&self, screening: &Screening) -> bool {
        screening.screen.sieve().admits(self.uri.bytes(), self.raw.bytes(), self.is_third_party_register != 0)
    }

    /// With its current Request-URI, and what is wrong with it.
    fn read(&self, module: &Module) -> Option<(Request, Option<Malformed>)> {
        let raw = self.raw.bytes();
        let limit = module.config().limits.message_bytes;
        let (message, defect) = match Message::parse(raw).and_then(|message| message.within(raw.len(), limit)) {
            Ok(message) => (message, None),
            Err(malformed) => (Message::parse_nested(raw).ok()?, Some(malformed)),
        };
        Some((Request { uri: self.uri.text(), ..sip::request(message)? }, defect))
    }
}

pub(crate) fn is_ours(module: &Module, received: &Received) -> bool {
    let classify = |screening: &mut Screening| {
        if !received.passes(screening) {
            return None;
        }
        let (request, _) = received.read(module)?;
        Some(screening.screen.classify(&request))
    };
    screening::with(module, classify).flatten().is_some_and(|urgency| urgency != Urgency::NotOurs)
}

/// Whether the request was ours.
pub(crate) fn handle(received: &Received, speaker: Speaker, identity: Str) -> bool {
    let handle = |module| {
        let served = screening::with(module, |screening| {
            Ok(received.passes(screening) && serve(module, screening, received, speaker, identity)?)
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
    let mut tm_id = TmId { hash: u32::MAX, label: u32::MAX };
    ((kamailio().begin)(received.message, &mut tm_id) > 0).then(|| format!("{} {}", tm_id.hash, tm_id.label))
}

/// Without a transaction if it can, since tm would hold memory for five seconds, and a flood leave none for alerts.
fn refuse(received: &Received, response: Response) {
    let mut headers = Vec::new();
    write_headers(&mut headers, &response.headers);
    let status = response.status.into();
    let reason = Str::of(&response.reason);
    if (kamailio().reply_statelessly)(received.message, status, reason, Str::of(&headers)) == 0 {
        return;
    }
    if let Some(transaction) = begin(received) {
        send_reply(&Reply::to(transaction, response));
    }
}

fn is_short_of_memory() -> bool {
    (kamailio().memory_percent)() > CONGESTED_MEMORY_PERCENT
}

/// Refuses a request of ours for which there is no room.
fn refuse_if_overloaded(module: &Module, received: &Received, method: &str) -> bool {
    // The look at shared memory takes its lock, which a flood must not keep from the alerts.
    let shared = module.shared;
    let busy = module.shared.busy.load(Relaxed);
    let is_behind = (1..busy).contains(&shared.room.load(Relaxed)) || is_short_of_memory();
    // Requests that only wait for their 500 must leave memory for the proxy's other transactions.
    let is_hopeless = shared.is_stalled.load(Relaxed) && !["ACK", "CANCEL"].contains(&method) && is_short_of_memory();
    let refusal = Backlog::early_refusal(method, busy, module.config().limits.queue, is_behind)
        .or_else(|| is_hopeless.then(|| mcx_host::unavailable("the store does not serve, and shared memory is short")));
    let Some(refusal) = refusal else { return false };
    module.count("queue_overflows", 1);
    refuse(received, refusal);
    true
}

fn serve(
    module: &Module,
    screening: &mut Screening,
    received: &Received,
    speaker: Speaker,
    identity: Str,
) -> Result<bool> {
    let raw = received.raw.bytes();
    let uri = received.uri.bytes();
    #[cfg(feature = "test-panic")]
    assert!(!raw.windows(19).any(|line| line == b"X-Fault: host-panic"), "the planted panic");
    let is_publish = raw.starts_with(b"PUBLISH ");
    if is_publish
        && screening.publish_uris.iter().any(|known| known == uri)
        && refuse_if_overloaded(module, received, "PUBLISH")
    {
        return Ok(true);
    }
    let Some((request, defect)) = received.read(module) else { return Ok(false) };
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
            screening.publish_uris.insert(0, uri.to_vec());
        }
        return Ok(true);
    }
    let Some(transaction) = begin(received) else { return Ok(true) };
    let source = received.source.bytes();
    let source = <[u8; 4]>::try_from(source).map(IpAddr::from).or(<[u8; 16]>::try_from(source).map(IpAddr::from))?;
    let origin = match (speaker, identity.text()) {
        // Until the module's own process has looked at its source.
        (Speaker::Asserted, _) => Origin::Untrusted,
        (Speaker::Nobody, _) => Origin::Trusted,
        // That is how a script spells a variable that is not set.
        (Speaker::Authenticated, identity) if identity.is_empty() || identity.contains("<null>") => Origin::Untrusted,
        (Speaker::Authenticated, identity) => Origin::Authenticated(identity),
    };
    let reception = Reception {
        source: Some((received.transport.text(), SocketAddr::new(source, received.source_port as u16))),
        local: received.local.optional().filter(|_| !module.has_fixed_contact()).map(Str::text),
        speaker: Some(speaker),
    };
    let arrival = Arrival { congested: is_short_of_memory(), ..Arrival::new(transaction.clone(), origin) };
    if request.method != "ACK" {
        let lifetime = timers::server_lifetime(module.config().timeouts.request, screening.screen.longest_deferral());
        (kamailio().defer)(received.message, lifetime.as_millis().try_into().unwrap_or(u32::MAX));
    }
    module.shared.busy.fetch_add(1, Relaxed);
    if !Task::Request(Bytes::new(raw), &request.uri, arrival, urgency, reception).post(module) {
        module.shared.busy.fetch_sub(1, Relaxed);
        send_reply(&Reply::to(transaction, mcx_host::unavailable("shared memory is full")));
    }
    Ok(true)
}

pub(crate) fn send_reply(Reply { transaction, response, to_tag, .. }: &Reply) {
    let read = |(hash, label): (&str, &str)| Some(TmId { hash: hash.parse().ok()?, label: label.parse().ok()? });
    let Some(tm_id) = transaction.split_once(' ').and_then(read) else { return };
    let mut headers = Vec::new();
    write_headers(&mut headers, &response.headers);
    let reason = Str::of(&response.reason);
    let to_tag = Str::of(to_tag.as_deref().unwrap_or_default());
    (kamailio().reply)(&tm_id, response.status.into(), reason, Str::of(&headers), Str::of(&response.body), to_tag);
}
