//! A sample SIP edge on `mcx-host`: UDP, TCP and TLS, with the transactions of RFC 3261.
//!
//! [`serve`] is the whole server. [`Endpoint`] is its SIP half, which a client can use too.

mod connection;
mod datagrams;
mod directory;
mod endpoint;
mod incoming;
mod locate;
mod network;
mod serve;
mod server;
mod settings;
mod signal;
mod stack;
mod tls;
mod via;

pub use endpoint::Endpoint;
pub use incoming::Incoming;
pub use serve::serve;
