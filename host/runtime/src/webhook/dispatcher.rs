//! Keeps one queue at work for each `[[webhook]]`.

use anyhow::Result;

use super::queue::{Route, Sending};
use crate::Config;

/// Sends a node's webhooks until it is dropped. An `Engine` has its own.
pub struct Dispatcher(Vec<Sending>);

impl Dispatcher {
    /// It starts while the store is down too. Without a `[[webhook]]` it starts no thread.
    pub fn start(config: &Config) -> Result<Self> {
        let mut dispatcher = Self(Vec::new());
        dispatcher.change(Route::all(config)?, config)?;
        Ok(dispatcher)
    }

    /// From now on it sends by these routes, and by no other.
    pub(crate) fn change(&mut self, routes: Vec<Route>, config: &Config) -> Result<()> {
        let is_kept = |sending: &Sending| routes.iter().any(|route| route.receiver.key == sending.receiver.key);
        for gone in self.0.extract_if(.., |sending| !is_kept(sending)) {
            tracing::warn!("webhook {} is no longer configured with that URL, and is sent nothing more", gone.receiver);
        }
        for route in routes {
            match self.0.iter_mut().find(|sending| sending.receiver.key == route.receiver.key) {
                Some(sending) => sending.change(route),
                None => self.0.push(Sending::start(route, config)?),
            }
        }
        Ok(())
    }
}
