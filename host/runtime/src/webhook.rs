//! Webhooks. `mcx-webhooks` sends them; a host stores them with the commit of their event.

pub use mcx_webhooks::{Dispatcher, Message, Progress, Receiver, Route, Settings};

use crate::config::Config;

impl<'a> From<&'a Config> for Settings<'a> {
    fn from(config: &'a Config) -> Self {
        Self { receivers: &config.webhooks, store: &config.store, timeouts: &config.timeouts }
    }
}
