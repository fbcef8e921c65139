//! The stored record of which component serves.
//!
//! The choice and the component's bytes are in the store, so one swap reaches every node and outlives a restart.

use std::collections::BTreeSet;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::transaction::Transaction;

const CHOICE_KEY: &str = "choice";
/// Read by every transaction, so it stands apart from the choice.
const GENERATION_KEY: &str = "generation";

/// Stands from a change of component until `events.migrate` is done, so that a crash between them loses nothing.
pub(crate) const MIGRATING_KEY: &str = "migrating";

/// A component that was accepted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ComponentInfo {
    /// As it names itself.
    pub name: String,
    /// As it gives it.
    pub version: String,
    /// The SHA-256 of its file.
    pub sha256: String,
    /// It came with a host, so the start of a newer host replaces it.
    pub built_in: bool,
    /// The names of its counters.
    pub counters: Vec<String>,
    /// The major version of the WIT package that it was built for.
    #[serde(default = "first_wit_version")]
    pub wit_version: u32,
    /// `description.longest-deferral`: for how many milliseconds a SIP stack must keep a server transaction.
    #[serde(default)]
    pub longest_deferral: u32,
}

fn first_wit_version() -> u32 {
    1
}

impl std::fmt::Display for ComponentInfo {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let name = mcx_syntax::text::one_line(&format!("{} {}", self.name, self.version)).into_owned();
        write!(formatter, "{name} sha256:{}{}", self.sha256, if self.built_in { " (built in)" } else { "" })
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Choice {
    pub(crate) active: ComponentInfo,
    pub(crate) previous: Option<ComponentInfo>,
    /// Of every component that has been active.
    pub(crate) formats: BTreeSet<u32>,
}

impl Choice {
    pub(crate) fn read(transaction: &mut Transaction) -> Result<Option<Self>> {
        transaction.host_value(CHOICE_KEY)
    }

    pub(crate) fn write(&self, transaction: &mut Transaction) -> Result<()> {
        transaction.put_host_value(CHOICE_KEY, self, None)
    }
}

pub(crate) fn generation(transaction: &mut Transaction) -> Result<u64> {
    Ok(transaction.host_value(GENERATION_KEY)?.unwrap_or(0))
}

pub(crate) fn bytes_key(hash: &str) -> String {
    format!("component {hash}")
}

/// Has every host make a new instance.
pub(crate) fn advance(transaction: &mut Transaction) -> Result<()> {
    let next = generation(transaction)? + 1;
    transaction.put_host_value(GENERATION_KEY, &next, None)
}
