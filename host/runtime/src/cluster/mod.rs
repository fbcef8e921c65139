//! What the hosts of one store do together: they report themselves, swap the component, and reload.

pub(crate) mod nodes;
mod progress;
pub mod reload;
pub(crate) mod swap;

pub use nodes::{Node, Worker};
pub use swap::Status;
