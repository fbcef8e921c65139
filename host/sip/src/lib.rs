//! What to send next, where, and what to do when that fails. It does no I/O, and is told the time.

pub mod flow;
pub mod invite;
pub mod message;
pub mod routing;
pub mod silence;
mod transport;
pub mod udp_only;

pub use transport::Transport;
