//! What the host's crates share of the machine: the clock, randomness, files, TLS and the deadlines of waits.

mod environment;
pub mod files;
pub mod http_client;
mod timeouts;
pub mod tls;

pub use environment::{Environment, System};
pub use timeouts::Timeouts;
