//! `[limits]`.

use mcx_settings::Number;
use serde::{Deserialize, Deserializer};

/// `[limits]`.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Limits {
    /// The component's instructions in one event, roughly.
    #[serde(deserialize_with = "Number::<1_000_000>::read")]
    pub fuel: u64,
    /// The component's memory.
    #[serde(rename = "memory-mb", deserialize_with = "megabytes")]
    pub memory_bytes: usize,
    /// One SIP message.
    #[serde(deserialize_with = "Number::<2048, 16_777_216>::read")]
    pub message_bytes: usize,
    /// The connections that the edge accepts.
    #[serde(deserialize_with = "Number::<1, 1_000_000>::read")]
    pub connections: usize,
    /// How long a connection may stay silent.
    #[serde(deserialize_with = "Number::<1, 86_400>::read")]
    pub idle_seconds: u64,
    /// The requests that may wait for the component in the edge.
    #[serde(deserialize_with = "Number::<10, 1_000_000>::read")]
    pub queue: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            fuel: 2_000_000_000,
            memory_bytes: 128 << 20,
            message_bytes: 256 << 10,
            connections: 1000,
            idle_seconds: 600,
            queue: 10_000,
        }
    }
}

fn megabytes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<usize, D::Error> {
    Number::<4, 4096>::read(deserializer).map(|count: usize| count << 20)
}
