//! Location: clause 17, and TS 24.379 clause 13. Without `[location]` nothing is asked for or kept.

mod areas;
pub(crate) mod configuration;
pub(crate) mod report;
