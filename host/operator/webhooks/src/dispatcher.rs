//! Keeps one queue running for each `[[webhook]]`.

use anyhow::Result;

use crate::outbox::Outbox;
use crate::queue::QueueHandle;
use crate::route::{Route, Settings};

/// Sends a node's webhooks until it is dropped. An `Engine` has its own.
pub struct Dispatcher(Vec<QueueHandle>);

impl Dispatcher {
    /// It starts while the store is down too. Without a `[[webhook]]` it starts no thread.
    pub fn start<'a>(settings: impl Into<Settings<'a>>) -> Result<Self> {
        let settings = settings.into();
        let mut dispatcher = Self(Vec::new());
        dispatcher.change(Route::all(settings)?, settings)?;
        Ok(dispatcher)
    }

    /// From now on it sends by these routes, and by no other.
    pub fn change<'a>(&mut self, routes: Vec<Route>, settings: impl Into<Settings<'a>>) -> Result<()> {
        let Settings { store, timeouts, .. } = settings.into();
        let is_kept = |queue: &QueueHandle| routes.iter().any(|route| route.receiver.key == queue.receiver.key);
        for gone in self.0.extract_if(.., |queue| !is_kept(queue)) {
            tracing::warn!("webhook {} is no longer configured with that URL, and is sent nothing more", gone.receiver);
        }
        for route in routes {
            match self.0.iter_mut().find(|queue| queue.receiver.key == route.receiver.key) {
                Some(queue) => queue.change(route),
                None => self.0.push(QueueHandle::start(route, Outbox::new(store.open_later(timeouts)))?),
            }
        }
        Ok(())
    }
}
