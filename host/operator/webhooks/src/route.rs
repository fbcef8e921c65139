//! What the configuration says of webhooks, and the HTTP client for each.

use anyhow::Result;
use mcx_store::Location;
use mcx_system::Timeouts;

use crate::receiver::Receiver;

/// The part of a site's configuration that webhooks need. A `&mcx_host::Config` converts into it.
#[derive(Clone, Copy)]
pub struct Settings<'a> {
    /// Each `[[webhook]]`.
    pub receivers: &'a [Receiver],
    /// Where their messages wait.
    pub store: &'a Location,
    /// For the store, and for each request.
    pub timeouts: &'a Timeouts,
}

/// A receiver and its HTTP client, as one configuration has them.
pub struct Route {
    pub(crate) receiver: Receiver,
    pub(crate) agent: ureq::Agent,
    /// The keys of all receivers.
    pub(crate) configured: Vec<String>,
}

impl Route {
    /// One for each receiver. It reads their certificate authorities, so a reload calls it before it commits.
    pub fn all<'a>(settings: impl Into<Settings<'a>>) -> Result<Vec<Self>> {
        let Settings { receivers, timeouts, .. } = settings.into();
        let configured: Vec<_> = receivers.iter().map(|receiver| receiver.key.clone()).collect();
        let route = |receiver: &Receiver| {
            let agent = receiver.agent(timeouts.webhook)?;
            Ok(Self { receiver: receiver.clone(), agent, configured: configured.clone() })
        };
        receivers.iter().map(route).collect()
    }
}
