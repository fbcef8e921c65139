//! The HTTP interfaces: `[admin]` for operators and their console, and `[lmr]` for gateways. Start at [`Interfaces`].
//!
//! The commands print the same [`json`] views.

mod admin;
mod auth;
mod csrf;
mod error;
mod host_thread;
mod interfaces;
pub mod json;
mod lmr;
mod server;
mod throttle;
mod time;

pub use interfaces::Interfaces;
pub use time::parse_time;
