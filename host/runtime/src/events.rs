//! What a SIP stack and a host pass each other.

use mcx_syntax::header::address_uri;
use mcx_syntax::{Headers, header, message};
use serde::{Deserialize, Serialize};

use crate::wit::{Arrival, MediaRequest, Origin, Outcome, Outgoing, Reply, Request, Response};

/// Something that the SIP stack saw.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Event {
    /// A new request. `Arrival::transaction` need only be unique within the node.
    Request(Request, Arrival),
    /// Requests that ended.
    Outcomes(Vec<Outcome>),
    /// The token of an [`Action::Media`], and the media server's SDP or the reason why there is none.
    Media(String, Result<Vec<u8>, String>),
}

/// Something for the SIP stack to do, in the order given.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Action {
    /// Answer a request.
    Reply(Reply),
    /// The request is not ours. A proxy routes it as before; any other host sends this reply.
    Pass(Reply),
    /// Send requests, and report each outcome.
    Send(Outgoing),
    /// Ask the outside media server, through `Media::spawn`.
    Media(MediaRequest),
}

/// The 500 for a request that could not be served.
pub fn unavailable(cause: &str) -> Response {
    let headers = vec![header("Retry-After", "2"), header("Warning", format!("399 mcx {}", header::quote(cause)))];
    Response { status: 500, reason: message::reason(500).into(), headers, body: Vec::new() }
}

/// Whom a request says it is from, as far as a host can tell.
pub(crate) fn sender(request: &Request, origin: &Origin) -> String {
    if let Origin::Authenticated(identity) = origin {
        return identity.clone();
    }
    let identity = request.headers.value("P-Asserted-Identity").or_else(|| request.headers.value("From"));
    address_uri(&identity.unwrap_or_default()).to_owned()
}
