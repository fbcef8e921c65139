//! Guest bindings for the `mcx:plugin` WIT package, whose comments are the reference.
//!
//! The types are plain data and build natively too; the imports work only inside a component.
#![allow(missing_docs, reason = "generated; `wit/` documents it")]

wit_bindgen::generate!({
    path: "../../wit",
    world: "plugin",
    pub_export_macro: true,
    default_bindings_module: "mcx_contract",
    additional_derives: [Clone, PartialEq],
});

pub use exports::mcx::plugin::{events, lmr, operator, site};
pub use mcx::plugin::{alerts, crypto, definitions, outcomes, state, system, tokens, types, units};
