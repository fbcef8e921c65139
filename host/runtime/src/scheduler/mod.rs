//! Chooses what the host does next.

pub(crate) mod backlog;
pub mod engine;
