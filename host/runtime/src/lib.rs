//! Runs the mcx component: wasmtime, limits, one transaction for each event, stores and hot swap.
//!
//! It opens no SIP socket, and needs no thread of its own. Read a [`Config`], open a [`Host`], pass it each [`Event`] and call
//! [`Host::tick`] a few times a second; then carry out the [`Action`]s that come back. [`sip`] turns these into
//! messages and back. [`engine`] does all that on a thread of its own.

mod answers;
mod backlog;
mod cache;
mod choice;
pub mod config;
pub mod control_room;
mod definitions;
mod discovery;
pub mod engine;
mod environment;
mod events;
pub mod files;
mod finding;
pub mod flow;
mod gathering;
mod hash;
mod health;
mod host;
mod http_client;
mod imports;
mod instance;
pub mod invite;
pub mod json;
mod lifecycle;
mod loading;
pub mod media;
mod mirroring;
mod nodes;
mod process;
mod queries;
mod refusals;
pub mod reload;
mod retransmission;
mod routing;
mod runtime;
mod sieve;
pub mod silence;
pub mod sip;
mod site;
mod site_change;
pub mod snapshot;
mod staging;
mod standing;
pub mod store;
mod ticks;
mod timeouts;
pub mod tls;
mod tokens;
mod transaction;
pub mod udp_only;
pub mod webhook;

pub use backlog::{Backlog, ROUTINE_METHODS, Waiting};
pub use choice::ComponentInfo;
pub use config::Config;
pub use environment::{Environment, System};
pub use events::{Action, Event, unavailable};
pub use finding::{Faults, Finding};
pub use host::{Host, Options};
pub use lifecycle::Status;
pub use nodes::{Node, Worker};
pub use process::log_refusal;
pub use runtime::Runtime;
pub use sieve::Sieve;
pub use site::check;

#[allow(missing_docs, unreachable_pub, reason = "generated; `wit/` documents it")]
mod bindings {
    wasmtime::component::bindgen!({
        path: "../../wit",
        world: "plugin",
        imports: { default: trappable },
        additional_derives: [PartialEq, serde::Serialize, serde::Deserialize],
    });
}

#[allow(missing_docs, unreachable_pub, reason = "generated; `wit/` documents it")]
mod extension {
    wasmtime::component::bindgen!({
        path: ["../../wit", "../../wit/operator"],
        world: "mcx:operator/extension",
        additional_derives: [PartialEq, serde::Serialize, serde::Deserialize],
        with: { "mcx:plugin/types": crate::bindings::mcx::plugin::types },
    });
}

/// The types of the `mcx:plugin` WIT package, whose comments are their reference.
pub mod wit {
    pub use crate::bindings::exports::mcx::plugin::inspect::{
        Affiliation, Alert, AuditEntry, GroupState, Recipient, Step,
    };
    pub use crate::bindings::exports::mcx::plugin::lmr::{
        RadioAction, RadioEvent, RadioEventKind, RadioRefusal, RadioRequest,
    };
    pub use crate::bindings::exports::mcx::plugin::site::{Description, Setting, Table, Value};
    pub use crate::bindings::mcx::plugin::types::*;
}
