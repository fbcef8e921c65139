//! The WIT glue that makes the procedures a component.

#[cfg(target_family = "wasm")]
mod allocator;
#[cfg(any(target_family = "wasm", test))]
mod compare;

// The component that the tests plant faults in includes the same glue, with its own `after_request`.
#[cfg(target_family = "wasm")]
include!("glue.rs");

#[cfg(target_family = "wasm")]
fn after_request(_: &Request) {}
