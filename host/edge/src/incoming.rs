//! What the transactions pass up to their user.

use std::net::IpAddr;

use mcx_host::wit::{Arrival, Outcome, Request};

/// What an [`Endpoint`](crate::Endpoint) has for its user.
#[derive(Debug)]
pub enum Incoming {
    /// A new request. Its retransmissions are absorbed.
    Request {
        /// The request.
        request: Request,
        /// Its origin is untrusted until the user has judged `source`. An ACK has no transaction.
        arrival: Arrival,
        /// The address that it came from.
        source: IpAddr,
    },
    /// The ends of requests that were sent.
    Outcomes(Vec<Outcome>),
}
