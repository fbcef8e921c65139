//! Webhooks. `mcx-webhooks` sends them; a host stores them with the commit of their event.

use anyhow::Result;
pub use mcx_webhooks::{Dispatcher, Message, Progress, Receiver, Route, Settings};

use crate::instance::Allowance;
use crate::{Config, Host};

const NOTICE_PREFIX: &str = "notice ";

impl<'a> From<&'a Config> for Settings<'a> {
    fn from(config: &'a Config) -> Self {
        Self { receivers: &config.webhooks, store: &config.store, timeouts: &config.timeouts }
    }
}

impl Host {
    /// Takes them out of the writes of the call that has just returned.
    pub(crate) fn take_notices(&mut self) -> Vec<Vec<u8>> {
        let notices = self.transaction.call.extract_if(.., |key, _| key.starts_with(NOTICE_PREFIX));
        notices.filter_map(|(_, write)| Some(write?.value)).collect()
    }

    /// A notice that cannot be read costs its webhooks, and never its alert.
    pub(crate) fn queue_webhooks(&mut self, notices: &[Vec<u8>]) -> Result<()> {
        let Self { serving: Some(serving), transaction, receivers, environment, .. } = self else { return Ok(()) };
        for value in notices.iter().filter(|_| !receivers.is_empty()) {
            let read = serving.instance.call(transaction, Allowance::Event, |exports, store| {
                exports.control_room().map_or(Ok(None), |guest| guest.call_read_notice(store, value))
            });
            match read.map(|(notice, _)| notice) {
                Ok(Some(notice)) => {
                    let message = Message::of(&**environment, transaction.now, &notice);
                    mcx_webhooks::enqueue(&mut transaction.changes, receivers, &message, transaction.now)?;
                }
                Err(error) if transaction.failure.is_some() => return Err(error),
                Err(error) => tracing::error!("an event has no webhook: {error:#}"),
                Ok(None) => tracing::error!("an event has no webhook: the component cannot read its own notice"),
            }
        }
        Ok(())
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
