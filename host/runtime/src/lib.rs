//! Runs the mcx component: wasmtime, limits, one transaction for each event, stores and hot swap.
//!
//! It opens no SIP socket, and needs no thread of its own. Read a [`Config`], open a [`Host`], pass it each [`Event`] and call
//! [`Host::tick`] a few times a second; then carry out the [`Action`]s that come back. [`sip`] turns these into
//! messages and back. [`engine`] does all that on a thread of its own.

mod answers;
mod cache;
mod choice;
pub mod control_room;
mod definitions;
mod discovery;
mod events;
mod finding;
mod hash;
mod health;
mod held;
mod host;
mod imports;
mod instance;
mod lifecycle;
mod loading;
pub mod media;
mod mirroring;
mod namespace;
mod nodes;
mod process;
mod queries;
mod refusals;
pub mod reload;
mod retransmission;
mod runtime;
pub mod scheduler;
mod sieve;
mod site;
mod site_change;
pub mod snapshot;
mod staging;
mod standing;
mod ticks;
mod tokens;
mod transaction;
pub mod webhook;

pub use choice::ComponentInfo;
pub use config::Config;
pub use events::{Action, Event, unavailable};
pub use finding::{Faults, Finding};
pub use host::{Host, Options};
pub use lifecycle::Status;
pub use nodes::{Node, Worker};
pub use process::log_refusal;
pub use runtime::Runtime;
pub use scheduler::backlog::{Backlog, ROUTINE_METHODS, Waiting};
pub use sieve::Sieve;
pub use site::check;

use mcx_bindings::bindings;
pub use mcx_bindings::wit;
use mcx_sip::routing;
pub use mcx_sip::{flow, invite, message as sip};
pub use mcx_store as store;
use mcx_system::http_client;
pub use mcx_system::{Environment, System, files, tls};
pub use scheduler::engine;
pub use site::config;
