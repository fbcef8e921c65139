//! The WIT glue that makes the procedures a component.
#![cfg(target_family = "wasm")]

mod allocator;

// The component that the tests plant faults in includes the same glue, with its own `after_request`.
include!("glue.rs");

fn after_request(_: &Request) {}
