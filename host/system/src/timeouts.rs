//! `[timeouts]`: the deadline of each wait on something outside.

use std::time::Duration;

use mcx_settings::Number;
use serde::{Deserialize, Deserializer};

/// `[timeouts]`.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Timeouts {
    /// From a request's arrival until the component has taken it, whatever holds it up.
    #[serde(rename = "request-ms", deserialize_with = "milliseconds")]
    pub request: Duration,
    /// A TCP connection to one address. For PostgreSQL, with TLS and the login.
    #[serde(rename = "connect-ms", deserialize_with = "milliseconds")]
    pub connect: Duration,
    /// One statement of PostgreSQL.
    #[serde(rename = "statement-ms", deserialize_with = "milliseconds")]
    pub statement: Duration,
    /// A commit of PostgreSQL, with its wait for a synchronous standby.
    #[serde(rename = "commit-ms", deserialize_with = "milliseconds")]
    pub commit: Duration,
    /// The store's lock, while another writer has it.
    #[serde(rename = "lock-ms", deserialize_with = "milliseconds")]
    pub lock: Duration,
    /// How long PostgreSQL keeps the locks of a node that has hung in a transaction.
    #[serde(rename = "abandoned-ms", deserialize_with = "milliseconds")]
    pub abandoned: Duration,
    /// The look-up of a name.
    #[serde(rename = "dns-ms", deserialize_with = "milliseconds")]
    pub dns: Duration,
    /// The handshake of SIP over TLS.
    #[serde(rename = "tls-ms", deserialize_with = "milliseconds")]
    pub tls: Duration,
    /// A write to a connection, and its acknowledgement.
    #[serde(rename = "write-ms", deserialize_with = "milliseconds")]
    pub write: Duration,
    /// The rest of a SIP or HTTP request, once it has begun.
    #[serde(rename = "read-ms", deserialize_with = "milliseconds")]
    pub read: Duration,
    /// How long a hop may answer nothing before its connection or its address is given up.
    #[serde(rename = "silence-ms", deserialize_with = "milliseconds")]
    pub silence: Duration,
    /// The media server's response.
    #[serde(rename = "media-ms", deserialize_with = "milliseconds")]
    pub media: Duration,
    /// Each response of the identity server, when its keys are fetched.
    #[serde(rename = "keys-ms", deserialize_with = "milliseconds")]
    pub keys: Duration,
    /// A webhook's receiver, from the look-up of its name to its response.
    #[serde(rename = "webhook-ms", deserialize_with = "milliseconds")]
    pub webhook: Duration,
    /// How long a swap waits for every node to compile the component.
    #[serde(rename = "swap-ms", deserialize_with = "milliseconds")]
    pub swap: Duration,
}

impl Default for Timeouts {
    fn default() -> Self {
        let seconds = Duration::from_secs;
        Self {
            request: seconds(10),
            connect: seconds(2),
            statement: seconds(3),
            commit: seconds(3),
            lock: seconds(5),
            abandoned: seconds(5),
            dns: seconds(2),
            tls: seconds(10),
            write: seconds(10),
            read: seconds(10),
            // Below the four seconds after which the component tries again.
            silence: seconds(3),
            media: seconds(3),
            keys: seconds(5),
            webhook: seconds(15),
            swap: seconds(60),
        }
    }
}

fn milliseconds<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    Number::<50, 3_600_000>::read(deserializer).map(Duration::from_millis)
}
