//! What a proxy's workers need in order to tell our requests from others', with no store and no compiler.
//!
//! One host, which has the store, makes a [`Snapshot`] and keeps it current. Each worker reads it through a [`Screen`].

mod screen;
mod sieve;
mod snapshot;
mod tables;
mod writer;

pub use screen::Screen;
pub use sieve::Sieve;
pub use snapshot::Snapshot;
pub(crate) use writer::SnapshotWriter;
