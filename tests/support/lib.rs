//! What the scenarios, the socket tests, the benchmark and the fuzz targets share.

#![allow(missing_docs, reason = "only this repository's tests use it")]

#[cfg(feature = "hosts")]
pub mod guests;
pub mod invariants;
#[cfg(feature = "hosts")]
pub mod keys;
pub mod native;
#[cfg(feature = "hosts")]
pub mod places;
#[cfg(feature = "hosts")]
pub mod postgres;
#[cfg(feature = "hosts")]
pub mod process;
pub mod protection_invariants;
#[cfg(feature = "hosts")]
pub mod tokens;
#[cfg(feature = "hosts")]
pub mod traffic;
