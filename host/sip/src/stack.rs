//! What a host's SIP stack does for the client transactions.

use std::fmt::Display;
use std::hash::Hash;
use std::sync::Arc;

use mcx_bindings::wit::{Outgoing, RequestCopy};

use crate::flow::Flow;
use crate::message;
use crate::transport::Target;

/// Starts each branch that we write. `mcx.h` of the Kamailio module has the same.
const BRANCH_START: &str = "z9hG4bKmcx.";

/// Sockets and name look-ups. It decides nothing, and no call waits for a peer.
pub trait Stack {
    /// How it names a server: by IP address and port, or by URI if it looks names up as it sends.
    type Address: Clone + Eq + Hash + Display;
    /// One connection, or the way to one address over UDP.
    type Link: Copy + Eq + Hash;
    /// The most that its Via value and any headers of its own add to a request.
    const ADDED_BYTES: usize;

    /// A hop's targets, best first (RFC 3263, 4). None while they are looked up; `Client::located` follows.
    fn locate(&mut self, hop: &str) -> Option<Arc<[Target<Self::Address>]>>;
    /// The way back along a flow, unless that is a connection which has closed.
    fn find_flow(&mut self, flow: Flow) -> Option<(Self::Address, Self::Link)>;
    /// The way to one of a hop's targets, opened if need be. If it fails later, `Client::lost` follows.
    fn connect(&mut self, hop: &str, target: &Target<Self::Address>) -> Option<Self::Link>;
    /// Sends one request, once.
    fn send(&mut self, link: Self::Link, request: &Request<Self::Address>) -> Sent;
    /// Sends the CANCEL of an INVITE that was [`Sent::InTransaction`].
    fn cancel(&mut self, _handle: u64) {}
    /// False for a connection that the peer has opened, which may be the only way to it.
    fn may_give_up(&self, link: Self::Link) -> bool;
    /// No new request takes this connection. Responses may still come on it.
    fn give_up(&mut self, link: Self::Link);
    /// Our own SIP URI.
    fn contact(&self) -> String;
}

/// What a stack has done with a request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sent {
    /// It has left, or is queued in order on its connection.
    Written,
    /// It has left in a transaction of the stack's own, with this handle. The stack retransmits, acknowledges a refusal
    /// and calls `Client::timed_out`.
    InTransaction(u64),
    /// The link takes no more for now. `Client::resume` or `Client::lost` follows.
    Later,
    /// It cannot go.
    Failed,
}

/// One sending of one request. The last byte counts the attempts, and no peer can guess the rest, so that one member
/// cannot answer for another.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct AttemptId(pub u64);

impl AttemptId {
    /// From the branch of a response's top Via, if [`Request::write`] made that.
    pub fn from_branch(branch: &str) -> Option<Self> {
        u64::from_str_radix(branch.strip_prefix(BRANCH_START)?, 16).ok().map(Self)
    }

    pub(crate) fn new(transaction: u64, attempt: u8) -> Self {
        Self(transaction << u8::BITS | u64::from(attempt))
    }

    pub(crate) fn transaction(self) -> u64 {
        self.0 >> u8::BITS
    }

    pub(crate) fn attempt(self) -> u8 {
        self.0 as u8
    }
}

/// One copy of a request, as a stack is to send it.
pub struct Request<'a, Address> {
    /// What all copies share.
    pub outgoing: &'a Outgoing,
    /// This copy.
    pub copy: &'a RequestCopy,
    /// The headers of `outgoing`, as lines.
    pub header_lines: &'a [u8],
    /// Where it goes.
    pub target: &'a Target<Address>,
    /// What a stack that makes its own branch must quote with each response.
    pub id: AttemptId,
    /// It is an OPTIONS that asks whether the hop is there.
    pub is_probe: bool,
    /// The first attempt at this target. Later ones keep its branch, so that the server absorbs a duplicate.
    pub(crate) branch: AttemptId,
    /// Sets our Call-IDs apart from those of other processes.
    pub(crate) process: u32,
}

impl<Address> Request<'_, Address> {
    /// Appends the request. `via` is such as "SIP/2.0/UDP 192.0.2.1:5060".
    pub fn write(&self, out: &mut Vec<u8>, via: &str, own_header_lines: &[u8]) {
        let unique = format_args!("{:08x}{:014x}", self.process, self.id.transaction());
        let branch = format_args!("{BRANCH_START}{:016x}", self.branch.0);
        message::write_start(out, self.outgoing, self.copy, via, (unique, branch), !self.is_probe);
        out.extend_from_slice(own_header_lines);
        out.extend_from_slice(self.header_lines);
        message::write_body(out, self.outgoing, self.copy);
    }
}

/// The size of what [`Request::write`] gives, less the Via value, and at most a few digits too high.
pub(crate) fn size(outgoing: &Outgoing, copy: &RequestCopy, header_lines: &[u8]) -> usize {
    const FIXED: &str = "  SIP/2.0\r\nVia: ;rport;branch=z9hG4bKmcx.0123456789abcdef\r\nMax-Forwards: 70\r\n\
        From: <>;tag=\r\nTo: <>;tag=\r\nCall-ID: \r\nCSeq: 1234 \r\nContent-Length: 1234\r\n\r\n";
    const UNIQUE_BYTES: usize = 22;
    let identifiers = match &outgoing.dialog {
        Some(it) => it.call_id.len() + it.from_tag.len() + it.to_uri.len() + it.to_tag.as_ref().map_or(0, String::len),
        None => copy.uri.len() + 2 * UNIQUE_BYTES,
    };
    let start = 2 * outgoing.method.len() + copy.uri.len() + outgoing.sender.len();
    FIXED.len() + start + identifiers + header_lines.len() + outgoing.body.len() + copy.insert.len()
}
