//! Webhooks, as the Standard Webhooks specification has them.
//!
//! Each of the component's notices becomes one stored [`Message`] for each [`Receiver`], in the transaction of its
//! event: see [`enqueue`]. A [`Dispatcher`] sends them later, on threads of its own, and removes each when its receiver
//! has taken it.

mod dispatcher;
pub mod json;
mod message;
mod outbox;
mod queue;
mod receiver;
mod route;
mod schedule;
mod url_change;

pub use dispatcher::Dispatcher;
pub use message::Message;
pub use outbox::{Progress, enqueue, progress};
pub use receiver::Receiver;
pub use route::{Route, Settings};
