//! Final responses, kept in the store, so that a request which comes again is answered again and runs only once.
//!
//! The SIP stack absorbs most copies. This takes the rest: after tm's five seconds, after a restart, at another node,
//! or on another connection.

use anyhow::Result;
use mcx_syntax::Headers;
use mcx_syntax::header::{bare, header, parameter};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::Runner;
use crate::sip::bare_response;
use crate::store::{RESPONSE_PREFIX, Stored};
use crate::transaction::Transaction;
use crate::wit::{Effect, Origin, Reply, Request, Response};

/// Timer F of a handset, whose T1 is two seconds (TS 24.229, table 7.7.1), in milliseconds.
const LIFETIME: u64 = 128_000;

/// Timer J. Until then a request's transaction is ongoing, and another with its identifiers is a merged one.
const MERGING: u64 = 32_000;

pub(crate) struct Fingerprint {
    /// The same for each copy of a request, by whichever path it comes, and for nothing that another sender could write.
    key: String,
    path: Path,
}

/// What tells one copy from another.
#[derive(Clone, Serialize, Deserialize)]
struct Path {
    /// Of the sender's own Via and of the last hop's, hashed.
    vias: [u64; 2],
    /// It starts something, and so may have been forked on its way (RFC 3261, 8.2.2.2).
    #[serde(skip)]
    may_merge: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Cached {
    pub(crate) response: Response,
    pub(crate) to_tag: Option<String>,
}

#[derive(Serialize, Deserialize)]
enum Record {
    Answered { path: Path, time: u64, reply: Cached },
    Waiting { path: Path, transaction: String },
}

impl Fingerprint {
    pub(crate) fn of(request: &Request, origin: &Origin) -> Option<Self> {
        let all = request.headers.items("Via");
        let hash = |via: &String| {
            let digest = Sha256::digest(format!("{} {}", bare(via), parameter(via, "branch").unwrap_or_default()));
            digest.iter().take(8).fold(0, |hash, byte| hash << 8 | u64::from(*byte))
        };
        let vias = [all.last().filter(|_| request.method != "ACK")?, all.first()?].map(hash);
        let has_tag = request.headers.value("To").is_some_and(|to| parameter(&to, "tag").is_some());
        let may_merge = !has_tag && request.method != "CANCEL";
        let mut digest = Sha256::new_with_prefix(format!("{origin:?} {}\n", request.uri));
        for name in ["Call-ID", "CSeq", "From", "To", "P-Asserted-Identity"] {
            digest.update(request.headers.value(name).unwrap_or_default().as_bytes());
            digest.update(b"\n");
        }
        let key = format!("{RESPONSE_PREFIX}{:.32x}", digest.chain_update(&request.body).finalize());
        Some(Self { key, path: Path { vias, may_merge } })
    }
}

fn merged() -> Cached {
    let headers = vec![header("Warning", "399 mcx \"the same request has come by another path\"")];
    Cached { response: Response { headers, ..bare_response(482) }, to_tag: None }
}

/// Leads from a transaction that has no final response yet to its request's key.
fn deferral_key(transaction: &str) -> String {
    format!("{RESPONSE_PREFIX}for {transaction}")
}

fn get<T: DeserializeOwned>(transaction: &mut Transaction, key: &str) -> Result<Option<T>> {
    let found = transaction.get_many(&[key.to_owned()]).map_err(|error| transaction.fail(error))?;
    Ok(found.into_iter().flatten().next().and_then(|bytes| serde_json::from_slice(&bytes).ok()))
}

fn put(transaction: &mut Transaction, key: String, value: &impl Serialize, lifetime: u64) -> Result<()> {
    let stored = Stored { value: serde_json::to_vec(value)?, expires: Some(transaction.now + lifetime) };
    transaction.changes.state.insert(key, Some(stored));
    transaction.short_lived += 1;
    Ok(())
}

/// The response to a request that must not run, since a copy of it has.
pub(crate) fn earlier(runner: &mut Runner, Fingerprint { key, path: new }: &Fingerprint) -> Result<Option<Cached>> {
    Ok(match get(&mut runner.transaction, key)? {
        Some(Record::Answered { path, reply, .. }) if path.vias[0] == new.vias[0] => Some(reply),
        Some(Record::Answered { time, .. }) => (new.may_merge && runner.transaction.now < time + MERGING).then(merged),
        // Another node may have died with it, and then this copy is the one that counts.
        Some(Record::Waiting { path, transaction }) => {
            let is_here = transaction.split(' ').next() == runner.node.as_deref();
            (new.may_merge && is_here && path.vias != new.vias).then(merged)
        }
        None => None,
    })
}

/// Keeps the response to a request that has just run, or notes that it comes later.
pub(crate) fn keep(runner: &mut Runner, request: Fingerprint, transaction: &str, effects: &[Effect]) -> Result<()> {
    let Fingerprint { key, path } = request;
    match effects.iter().filter_map(final_reply).find(|reply| reply.transaction == transaction) {
        // A bare refusal may as well run again, and a flood of them then writes nothing.
        Some(reply) if reply.response.status >= 300 && effects.len() == 1 => Ok(()),
        Some(reply) => keep_reply(&mut runner.transaction, key, path, reply),
        None => {
            let lifetime = runner.serving.as_ref().map_or(0, |serving| serving.info.longest_deferral.into());
            put(&mut runner.transaction, deferral_key(transaction), &(&key, &path), lifetime)?;
            put(&mut runner.transaction, key, &Record::Waiting { path, transaction: transaction.to_owned() }, lifetime)
        }
    }
}

/// Keeps the responses that earlier requests have waited for. That of `current` is none of them.
pub(super) fn keep_deferred(transaction: &mut Transaction, effects: &[Effect], current: &str) -> Result<()> {
    for reply in effects.iter().filter_map(final_reply).filter(|reply| reply.transaction != current) {
        if let Some((key, path)) = get(transaction, &deferral_key(&reply.transaction))? {
            keep_reply(transaction, key, path, reply)?;
        }
    }
    Ok(())
}

fn keep_reply(transaction: &mut Transaction, key: String, path: Path, reply: &Reply) -> Result<()> {
    if !reply.cache {
        return Ok(());
    }
    let reply = Cached { response: reply.response.clone(), to_tag: reply.to_tag.clone() };
    put(transaction, key, &Record::Answered { path, time: transaction.now, reply }, LIFETIME)
}

fn final_reply(effect: &Effect) -> Option<&Reply> {
    if let Effect::Reply(reply) = effect { Some(reply).filter(|reply| reply.response.status >= 200) } else { None }
}
