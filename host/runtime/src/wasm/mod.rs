//! wasmtime: compiled components, their instances and limits, and the functions that they import.

mod cache;
mod crypto;
mod imports;
mod instance;
mod runtime;
mod state;

pub(crate) use instance::{Allowance, Exports, Instance, WasmStore};
pub use runtime::Runtime;
pub(crate) use runtime::{Compilation, WIT_VERSION};
pub(crate) use state::Report;
