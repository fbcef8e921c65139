//! What an instance can reach, and what a call leaves there.

use std::sync::Arc;

use mcx_syntax::text::one_line;
use wasmtime::StoreLimits;

use crate::Environment;
use crate::bindings::mcx::plugin::system::Level;
use crate::config::Config;
use crate::transaction::Transaction;

pub(crate) struct HostState {
    pub(crate) config: Arc<Config>,
    pub(crate) environment: Arc<dyn Environment>,
    /// Not yet used. An instance that crosses a fork is a screen's, whose writes and effects are thrown away.
    pub(crate) random: Vec<u64>,
    pub(crate) limits: StoreLimits,
    /// Lent for the length of a call.
    pub(crate) transaction: Transaction,
    pub(crate) written_bytes: usize,
    /// The call may then only get keys that begin with one of `classify_reads`.
    pub(crate) is_classifying: bool,
    pub(crate) classify_reads: Vec<String>,
    pub(crate) report: Report,
    pub(crate) hashes: mcx_crypto::Sha256Series,
}

/// What calls have logged and counted. It is held back until they commit, so that a log never tells of an alert
/// that does not stand.
#[derive(Default)]
pub(crate) struct Report {
    pub(crate) lines: Vec<(Level, String, String)>,
    pub(crate) counts: Vec<(String, u64)>,
}

impl Report {
    pub(crate) fn log(&mut self) {
        for (level, line, call_id) in self.lines.drain(..) {
            let line = one_line(&line);
            let call_id = (!call_id.is_empty()).then_some(call_id.as_str());
            match level {
                Level::Debug => tracing::debug!(call_id, "{line}"),
                Level::Info => tracing::info!(call_id, "{line}"),
                Level::Warning => tracing::warn!(call_id, "{line}"),
                Level::Error => tracing::error!(call_id, "{line}"),
            }
        }
    }
}
