//! A SIP endpoint: the network under both kinds of transaction.

use std::time::{Duration, Instant};

use anyhow::Result;
use mcx_host::Config;
use mcx_host::config::{Limits, Sip, Timeouts};
use mcx_host::wit::{Outgoing, Reply, Response};
use tokio::time::{Interval, MissedTickBehavior};

use crate::client::Clients;
use crate::incoming::Incoming;
use crate::network::Network;
use crate::server::Servers;
use crate::signal::Signal;

const TIMER_RESOLUTION: Duration = Duration::from_millis(25);

/// Sends and receives SIP. It works only while [`Endpoint::next`] is awaited, inside a tokio runtime.
pub struct Endpoint {
    pub(crate) network: Network,
    pub(crate) clients: Clients,
    pub(crate) servers: Servers,
    timer: Interval,
}

impl Endpoint {
    /// Listens on `sip.listen`, with the default deadlines and the system's DNS servers.
    pub async fn bind(sip: &Sip, limits: &Limits) -> Result<Self> {
        Network::bind(sip, limits, Timeouts::default(), &[]).map(Self::on)
    }

    /// Listens as a site's configuration says.
    pub async fn of_site(config: &Config) -> Result<Self> {
        Network::bind(&config.sip, &config.limits, config.timeouts, &config.dns_servers).map(Self::on)
    }

    fn on(network: Network) -> Self {
        let mut timer = tokio::time::interval(TIMER_RESOLUTION);
        timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self { clients: Clients::new(), network, servers: Servers::default(), timer }
    }

    /// The settings, with the ports that were granted in place of any 0.
    pub fn sip(&self) -> &Sip {
        &self.network.sip
    }

    /// Starts a client transaction for each copy.
    pub fn send(&mut self, outgoing: Outgoing) {
        self.clients.start(&mut self.network, outgoing);
    }

    /// Answers a request.
    pub fn reply(&mut self, reply: Reply) {
        self.servers.reply(&mut self.network, reply);
    }

    /// Answers a request, with a To tag of the endpoint's choice.
    pub fn answer(&mut self, transaction: &str, response: Response) {
        self.servers.answer(&mut self.network, transaction, response);
    }

    /// The next request or outcome. It is safe to cancel.
    pub async fn next(&mut self) -> Incoming {
        let Self { network, clients, servers, timer } = self;
        loop {
            if let Some(incoming) = clients.ready.pop_front() {
                return incoming;
            }
            let signal = tokio::select! {
                signal = network.next() => signal,
                _ = timer.tick(), if !clients.is_idle() || !servers.is_idle() => {
                    clients.tick(network, Instant::now());
                    servers.tick(network, Instant::now());
                    continue;
                }
            };
            match signal {
                Signal::Received(Ok(message), _) if message.status().is_some() => _ = clients.receive(network, message),
                Signal::Received(parsed, peer) => clients.ready.extend(servers.receive(network, parsed, peer)),
                Signal::Closed { peer, was_open } => clients.closed(network, peer, was_open),
                Signal::Resolved(hop, result) => clients.resolved(network, &hop, result.is_ok()),
                Signal::Accepted(..) | Signal::Ping(_) => {}
            }
        }
    }
}
