//! Work that a SIP worker leaves to the module's own process.

use std::net::SocketAddr;

use mcx_host::wit::{AffiliationChange, Arrival, Urgency};
use serde::{Deserialize, Serialize};
use serde_bytes::Bytes;

use crate::kamailio::Speaker;
use crate::module::Module;

#[derive(Serialize, Deserialize)]
pub(crate) enum Task<'a> {
    /// The message as it arrived, and its current Request-URI. It counts in `Shared::busy`.
    Request(#[serde(borrow)] &'a Bytes, &'a str, Arrival, Urgency, Reception),
    /// It counts in `Shared::changes`.
    Change(AffiliationChange),
    Command(Command),
    Serving(mcx_host::Worker),
}

/// What only the worker knows of a request.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Reception {
    pub(crate) source: Option<(String, SocketAddr)>,
    /// The SIP URI of the socket that took it.
    pub(crate) local: Option<String>,
    /// None for a request that the module has made itself.
    pub(crate) speaker: Option<Speaker>,
}

/// An RPC command.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Command {
    /// The address of the C's `mcx_rpc_call_t`.
    pub(crate) call: usize,
    pub(crate) name: String,
    pub(crate) arguments: Vec<String>,
}

impl Task<'_> {
    /// False if shared memory is full.
    pub(crate) fn post(&self, module: &Module) -> bool {
        let is_posted = module.shared.tasks.push(self);
        module.wake();
        is_posted
    }
}
