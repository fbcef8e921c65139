//! What to send next, where, and what to do when that fails. It does no I/O, and is told the time.
//!
//! [`Client`] has every client transaction of a host, and makes every decision on them. The host gives it a [`Stack`],
//! which finds addresses, opens connections and writes bytes, and tells it what has come back.

mod client;
pub mod flow;
pub mod invite;
mod links;
pub mod message;
mod recovery;
mod router;
pub mod routing;
mod stack;
mod table;
pub mod timers;
mod transaction;
mod transport;

pub use client::{Client, Counts};
pub use recovery::Loss;
pub use stack::{AttemptId, Request, Sent, Stack};
pub use transport::{Target, Transport};
