//! The settings and the documents: how a component reads them, and how they and the component get into the store.

pub(crate) mod activation;
mod definitions;
pub(crate) mod install;
mod reading;

pub use reading::{Checked, check};
