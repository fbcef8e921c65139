//! A reload, in every process of a store: all of them take it, or none does.
//!
//! The documents and the component's keys are in the store, so one commit changes them everywhere. The host's keys are
//! not: they hold secrets, and name each machine's own files. So each running process reads its own `mcx.toml`.
//!
//! 1. Whoever reloads (`leader.rs`) asks, by a number in the store.
//! 2. Each process (`follower.rs`) reads its file and makes ready, but changes nothing. Its next report has its verdict.
//! 3. If none has a fault, the leader commits the site, and with it that the reload is made.
//! 4. Each process changes over, and reports that. Only then does the leader say "reloaded".

mod alone;
mod follower;
mod grants;
mod leader;
mod presence;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::Config;
use crate::transaction::Transaction;
pub use alone::Following;
pub(crate) use follower::Follower;
pub use leader::Unconfirmed;
pub(crate) use leader::{Leader, receivers_of_nodes};
pub use presence::check_store;

const ROUND_KEY: &str = "reload";

/// Puts into effect what a [`Part`] has made ready. It cannot fail, and what arrives after it has returned meets the new.
pub type Change = Box<dyn FnOnce() + Send>;

type Prepare = dyn Fn(&Config) -> Result<Change> + Send + Sync;

/// A part of a process that has its own copy of some keys, such as a listener.
pub struct Part {
    read_at_start: &'static [&'static str],
    serves_http: bool,
    prepare: Box<Prepare>,
}

impl Part {
    /// A change to a key or a table in `read_at_start` refuses the reload, and so does an error of `prepare`. That is
    /// called on a thread of its own, and must itself change nothing.
    pub fn new(
        read_at_start: &'static [&'static str],
        prepare: impl Fn(&Config) -> Result<Change> + Send + Sync + 'static,
    ) -> Self {
        Self { read_at_start, serves_http: false, prepare: Box::new(prepare) }
    }

    /// It needs `[admin]`, `[lmr]` and `[[operator]]`. No other process needs those, or their secret files.
    pub fn serving_http(self) -> Self {
        Self { serves_http: true, ..self }
    }
}

/// The numbers of the latest reloads. Each is the time of its asking, and greater than any before.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Round {
    asked: u64,
    made: u64,
}

impl Round {
    pub(crate) fn read(transaction: &mut Transaction) -> Result<Self> {
        // A damaged one must not stop the timers, and the next reload writes it anew.
        let bytes = transaction.host_bytes(ROUND_KEY)?;
        Ok(bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default())
    }

    fn write(self, transaction: &mut Transaction) -> Result<()> {
        transaction.put_host_value(ROUND_KEY, &self, None)
    }
}

fn real_path(config: &Config) -> String {
    config.file.canonicalize().as_ref().unwrap_or(&config.file).to_string_lossy().into_owned()
}
