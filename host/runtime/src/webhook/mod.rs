//! Webhooks. `mcx-webhooks` sends them; a host stores them with the commit of their event.

use anyhow::Result;
pub use mcx_webhooks::{Dispatcher, Message, Progress, Receiver, Route, Settings};

use crate::wit::Notice;
use crate::{Config, Host};

impl<'a> From<&'a Config> for Settings<'a> {
    fn from(config: &'a Config) -> Self {
        Self { receivers: &config.webhooks, store: &config.store, timeouts: &config.timeouts }
    }
}

impl Host {
    pub(crate) fn queue_webhooks(&mut self, notice: &Notice) -> Result<()> {
        let message = Message::of(&*self.environment, self.transaction.now, notice);
        mcx_webhooks::enqueue(&mut self.transaction.changes, &self.receivers, &message, self.transaction.now)
    }

    /// For each of [`crate::Config::webhooks`]. None while no node sends to it.
    pub fn webhook_progress(&mut self) -> Result<Vec<Option<Progress>>> {
        let config = self.config.clone();
        self.read(|transaction| {
            config
                .webhooks
                .iter()
                .map(|it| mcx_webhooks::progress(&mut *transaction.store, &it.key, transaction.now))
                .collect()
        })
    }
}
