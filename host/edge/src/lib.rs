//! A sample SIP edge on `mcx-host`: UDP, TCP and TLS, with the transactions of RFC 3261.
//!
//! [`serve`] is the whole server. [`Endpoint`] is its SIP half, which a client can use too.

mod client;
mod connection;
mod datagrams;
mod directory;
mod endpoint;
mod incoming;
mod locate;
mod network;
mod pending;
mod serve;
mod server;
mod settings;
mod signal;
mod tls;
mod via;

use std::time::Duration;

pub use endpoint::Endpoint;
pub use incoming::Incoming;
pub use serve::{serve, serve_with};

/// RFC 3261, 17.1.1.1.
const T1: Duration = Duration::from_millis(500);
const T2: Duration = Duration::from_secs(4);
/// Timers B, F, H and J.
const TIMEOUT: Duration = Duration::from_secs(32);
