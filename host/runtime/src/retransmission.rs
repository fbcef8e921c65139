//! Final responses, kept in the store, so that a request which comes again is answered again and runs only once.
//!
//! The SIP stack absorbs most copies. This takes the rest: after tm's five seconds, after a restart, at another node,
//! or on another connection.

use anyhow::Result;
use mcx_syntax::Headers;
use mcx_syntax::header::{bare, parameter};
use sha2::{Digest, Sha256};

use crate::Host;
use crate::store::{RESPONSE_PREFIX, Stored};
use crate::wit::{Effect, Origin, Reply, Request};

/// Timer F of a handset, whose T1 is two seconds (TS 24.229, table 7.7.1), in milliseconds.
const LIFETIME: u64 = 128_000;
/// Longer than a call may ring.
const LONGEST_DEFERRAL: u64 = 200_000;

/// The same for each copy of a request, by whichever proxies it comes, and for nothing that another sender could write.
pub(crate) fn key(request: &Request, origin: &Origin) -> Option<String> {
    let vias = request.headers.items("Via");
    let senders_via = vias.last().filter(|_| request.method != "ACK")?;
    let branch = parameter(senders_via, "branch").unwrap_or_default();
    let mut digest = Sha256::new_with_prefix(format!("{origin:?} {} {} {branch}\n", request.uri, bare(senders_via)));
    for name in ["Call-ID", "CSeq", "From", "To", "P-Asserted-Identity"] {
        digest.update(request.headers.value(name).unwrap_or_default().as_bytes());
        digest.update(b"\n");
    }
    Some(format!("{RESPONSE_PREFIX}{:.32x}", digest.chain_update(&request.body).finalize()))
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

    /// The final response that the request with this key has had.
    pub(crate) fn earlier_reply(&mut self, key: &str) -> Result<Option<Reply>> {
        Ok(self.record(key)?.and_then(|bytes| serde_json::from_slice(&bytes).ok()))
    }

    /// Keeps the response to a request that has just run, or notes that it comes later.
    pub(crate) fn expect_reply(&mut self, key: String, transaction: &str, effects: &[Effect]) -> Result<()> {
        match effects.iter().find_map(|effect| final_reply(effect).filter(|reply| reply.transaction == transaction)) {
            // A bare refusal may as well run again, and a flood of them then writes nothing.
            Some(reply) if reply.response.status >= 300 && effects.len() == 1 => {}
            Some(reply) => self.keep_reply(key, reply)?,
            None => self.put_record(deferral_key(transaction), key.into_bytes(), LONGEST_DEFERRAL),
        }
        Ok(())
    }

    /// Keeps the responses that earlier requests have waited for. That of `current` is none of them.
    pub(crate) fn keep_deferred_replies(&mut self, effects: &[Effect], current: &str) -> Result<()> {
        for reply in effects.iter().filter_map(final_reply).filter(|reply| reply.transaction != current) {
            if let Some(key) = self.record(&deferral_key(&reply.transaction))? {
                self.keep_reply(String::from_utf8_lossy(&key).into_owned(), reply)?;
            }
        }
        Ok(())
    }

    fn keep_reply(&mut self, key: String, reply: &Reply) -> Result<()> {
        self.put_record(key, serde_json::to_vec(&Reply { transaction: String::new(), ..reply.clone() })?, LIFETIME);
        Ok(())
    }
}

fn final_reply(effect: &Effect) -> Option<&Reply> {
    if let Effect::Reply(reply) = effect { Some(reply).filter(|reply| reply.response.status >= 200) } else { None }
}
