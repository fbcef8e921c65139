//! Requests whose retransmissions the component knows by itself, from a record that it writes anyway.
//!
//! A host keeps each response for that purpose. For location reports, that would be most of what goes to the disk.

use mcx_protection::sha256;
use mcx_syntax::header::{self, Headers};
use serde::{Deserialize, Serialize};

use crate::event::{Context, Instant};
use crate::sip::incoming::Incoming;

/// Timer F of a handset (TS 24.229, table 7.7.1), in milliseconds.
const LIFETIME: u64 = 128_000;
/// Any more are left to the host.
const MOST_KEPT: usize = 32;

/// The same for each copy of one sender's request.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct RequestId([u8; 8]);

/// The latest requests of one sender, and when they came.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Recent(Vec<(RequestId, Instant)>);

impl RequestId {
    pub(crate) fn of(request: &Incoming) -> Option<Self> {
        let vias = request.headers.items("Via");
        let branch = header::parameter(vias.last()?, "branch")?;
        let [call, sequence] = ["Call-ID", "CSeq"].map(|name| request.headers.value(name).unwrap_or_default());
        let digest = sha256(&[format!("{branch}\n{call}\n{sequence}\n").as_bytes(), request.bytes]);
        digest.first_chunk().copied().map(Self)
    }
}

impl Recent {
    pub(crate) fn has(&self, cx: &Context, id: RequestId) -> bool {
        self.0.iter().any(|(known, time)| *known == id && cx.now < time + LIFETIME)
    }

    /// Takes the request over from the host, if the record that holds this will last as long as copies may come.
    pub(crate) fn add(&mut self, cx: &Context, id: RequestId, record_expires: Instant) {
        self.0.retain(|(_, time)| cx.now < time + LIFETIME);
        if self.0.len() < MOST_KEPT && record_expires >= cx.now + LIFETIME {
            self.0.push((id, cx.now));
            cx.knows_retransmissions.set(true);
        }
    }
}
