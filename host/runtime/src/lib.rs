//! Runs the mcx component: wasmtime, limits, one transaction for each event, stores and hot swap.
//!
//! It opens no SIP socket, and needs no thread of its own. Read a [`Config`], open a [`Host`], pass it each [`Event`] and call
//! [`Host::tick`] a few times a second; then carry out the [`Action`]s that come back. [`sip`] turns these into
//! messages and back. [`engine`] does all that on a thread of its own.

mod classifier;
mod cluster;
pub mod config;
mod events;
mod hash;
mod host;
pub mod media;
mod runner;
pub mod scheduler;
mod site;
mod tokens;
mod traffic;
mod transaction;
mod wasm;
pub mod webhook;

pub use classifier::Sieve;
pub use cluster::{Node, Status, Worker, reload};
pub use config::{Config, Faults, Finding};
pub use events::{Action, Event, unavailable};
pub use host::{AlertWithRecipients, Host};
pub use runner::{ComponentInfo, Options};
pub use scheduler::backlog::{Backlog, ROUTINE_METHODS, Waiting};
pub use scheduler::engine;
pub use site::{Checked, check};
pub use traffic::log_refusal;
pub use wasm::Runtime;

use mcx_bindings::bindings;
pub use mcx_bindings::wit;
pub use mcx_sip::{flow, invite, message as sip};
pub use mcx_store as store;
use mcx_system::http_client;
pub use mcx_system::{Environment, System, files, tls};

/// How a proxy's workers tell our requests from others', with no store and no compiler.
pub mod snapshot {
    pub use crate::classifier::{Screen, Snapshot};
}
