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

pub use exports::mcx::plugin::{events, inspect, lmr, site};
pub use mcx::plugin::{state, system, tokens, types};
pub use operator::exports::mcx::operator::control_room;

/// The package `mcx:operator`. A component that has it calls `export_extension!` beside `export!`.
pub mod operator {
    wit_bindgen::generate!({
        path: ["../../wit", "../../wit/operator"],
        world: "mcx:operator/extension",
        pub_export_macro: true,
        export_macro_name: "export_extension",
        default_bindings_module: "mcx_contract::operator",
        additional_derives: [Clone, PartialEq],
        with: { "mcx:plugin/types@1.0.0": crate::types },
    });
}
