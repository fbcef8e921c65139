//! The mcx component, built with this crate and embedded as bytes.

/// `mcx_plugin.wasm`.
pub const COMPONENT: &[u8] = include_bytes!(env!("MCX_COMPONENT_FILE"));
