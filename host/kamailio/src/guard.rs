//! What stands between the Rust and the C that calls it.

use std::panic::{AssertUnwindSafe, catch_unwind};

use anyhow::Result;

/// No panic crosses into C. An error is logged.
pub(crate) fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Option<T> {
    catch_unwind(AssertUnwindSafe(work)).ok()?.inspect_err(log).ok()
}

/// A line at a time.
pub(crate) fn log(error: &anyhow::Error) {
    for line in format!("{error:#}").lines() {
        tracing::error!("{line}");
    }
}
