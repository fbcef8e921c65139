//! Chooses what a host does next, so that an emergency waits for one short piece of other work at most.
//!
//! A [`Scheduler`] does no I/O and reads no clock. Its caller loops: [`Scheduler::poll`] names a [`Work`], the caller
//! meets [`Work::Receive`] with [`admit`], and passes any other to [`execute`]. [`crate::engine`] runs that loop on a
//! thread and the real clock.

pub(crate) mod backlog;
pub mod engine;
mod execute;
mod flood;
mod poll;

pub use execute::{Done, Driver, Input, admit, execute};
pub use poll::{Scheduler, Slice, Work};
