//! Final responses, kept in the store, so that a request which comes again is answered again and runs only once.
//!
//! The SIP stack absorbs most copies. This takes the rest: after tm's five seconds, after a restart, at another node,
//! or on another connection.

use anyhow::Result;
use mcx_syntax::Headers;
use mcx_syntax::header::{bare, header, parameter};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::Host;
use crate::sip::bare_response;
use crate::store::{RESPONSE_PREFIX, Stored};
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
struct Cached {
    response: Response,
    to_tag: Option<String>,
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

fn merged() -> Reply {
    let headers = vec![header("Warning", "399 mcx \"the same request has come by another path\"")];
    Reply::to(String::new(), Response { headers, ..bare_response(482) })
}

/// Leads from a transaction that has no final response yet to its request's key.
fn deferral_key(transaction: &str) -> String {
    format!("{RESPONSE_PREFIX}for {transaction}")
}

impl Host {
    fn record(&mut self, key: &str) -> Result<Option<Vec<u8>>> {
        // What a refused or trapped call wrote is still there, and must not be read.
        self.transaction.call.clear();
        let found = self.transaction.get_many(&[key.to_owned()]).map_err(|error| self.transaction.fail(error))?;
        Ok(found.into_iter().flatten().next())
    }

    fn put_record(&mut self, key: String, value: Vec<u8>, lifetime: u64) {
        self.expiring += 1;
        self.transaction
            .changes
            .state
            .insert(key, Some(Stored { value, expires: Some(self.transaction.now + lifetime) }));
    }

    fn read_record(&mut self, key: &str) -> Result<Option<Record>> {
        Ok(self.record(key)?.and_then(|bytes| serde_json::from_slice(&bytes).ok()))
    }

    /// The response to a request that must not run, since a copy of it has.
    pub(crate) fn earlier_reply(&mut self, Fingerprint { key, path: new }: &Fingerprint) -> Result<Option<Reply>> {
        Ok(match self.read_record(key)? {
            Some(Record::Answered { path, reply, .. }) if path.vias[0] == new.vias[0] => {
                Some(Reply { to_tag: reply.to_tag, ..Reply::to(String::new(), reply.response) })
            }
            Some(Record::Answered { time, .. }) => {
                (new.may_merge && self.transaction.now < time + MERGING).then(merged)
            }
            // Another node may have died with it, and then this copy is the one that counts.
            Some(Record::Waiting { path, transaction }) => {
                let is_here = transaction.split(' ').next() == self.node.as_deref();
                (new.may_merge && is_here && path.vias != new.vias).then(merged)
            }
            None => None,
        })
    }

    /// Keeps the response to a request that has just run, or notes that it comes later.
    pub(crate) fn expect_reply(&mut self, request: Fingerprint, transaction: &str, effects: &[Effect]) -> Result<()> {
        let Fingerprint { key, path } = request;
        match effects.iter().find_map(|effect| final_reply(effect).filter(|reply| reply.transaction == transaction)) {
            // A bare refusal may as well run again, and a flood of them then writes nothing.
            Some(reply) if reply.response.status >= 300 && effects.len() == 1 => {}
            Some(reply) => self.keep_reply(key, path, reply)?,
            None => {
                let lifetime = self.serving.as_ref().map_or(0, |it| it.info.longest_deferral.into());
                let deferral = serde_json::to_vec(&(&key, &path))?;
                self.put_record(deferral_key(transaction), deferral, lifetime);
                let waiting = Record::Waiting { path, transaction: transaction.to_owned() };
                self.put_record(key, serde_json::to_vec(&waiting)?, lifetime);
            }
        }
        Ok(())
    }

    /// Keeps the responses that earlier requests have waited for. That of `current` is none of them.
    pub(crate) fn keep_deferred_replies(&mut self, effects: &[Effect], current: &str) -> Result<()> {
        for reply in effects.iter().filter_map(final_reply).filter(|reply| reply.transaction != current) {
            let deferral = self.record(&deferral_key(&reply.transaction))?;
            if let Some((key, path)) = deferral.and_then(|bytes| serde_json::from_slice(&bytes).ok()) {
                self.keep_reply(key, path, reply)?;
            }
        }
        Ok(())
    }

    fn keep_reply(&mut self, key: String, path: Path, reply: &Reply) -> Result<()> {
        if !reply.cache {
            return Ok(());
        }
        let time = self.transaction.now;
        let reply = Cached { response: reply.response.clone(), to_tag: reply.to_tag.clone() };
        self.put_record(key, serde_json::to_vec(&Record::Answered { path, time, reply })?, LIFETIME);
        Ok(())
    }
}

fn final_reply(effect: &Effect) -> Option<&Reply> {
    if let Effect::Reply(reply) = effect { Some(reply).filter(|reply| reply.response.status >= 200) } else { None }
}
