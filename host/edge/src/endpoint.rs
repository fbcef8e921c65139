//! A SIP endpoint: the network under both kinds of transaction.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use mcx_host::config::{Limits, Sip, Timeouts};
use mcx_host::wit::{Outgoing, Response};
use mcx_sip::message::{self, Message};
use mcx_sip::{AttemptId, Client, Loss};
use mcx_syntax::header::{Headers, parameter, split};
use tokio::time::{Interval, MissedTickBehavior};

use crate::incoming::Incoming;
use crate::locate::Hop;
use crate::network::Network;
use crate::server::Servers;
use crate::signal::Signal;

const TIMER_RESOLUTION: Duration = Duration::from_millis(25);

/// Sends and receives SIP. It is made inside a tokio runtime, and works only while [`Endpoint::next`] is awaited.
pub struct Endpoint {
    pub(crate) network: Network,
    pub(crate) client: Client<Network>,
    pub(crate) servers: Servers,
    timer: Interval,
}

impl Endpoint {
    /// Listens on `sip.listen`. With no `dns_servers`, the system's are asked.
    pub fn bind(sip: &Sip, limits: &Limits, timeouts: Timeouts, dns_servers: &[SocketAddr]) -> Result<Self> {
        let network = Network::bind(sip, limits, timeouts, dns_servers)?;
        let mut timer = tokio::time::interval(TIMER_RESOLUTION);
        timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let client = Client::new(network.sip.next_hop.clone(), network.timeouts.silence);
        Ok(Self { client, network, servers: Servers::default(), timer })
    }

    /// The settings, with the ports that were granted in place of any 0.
    pub fn sip(&self) -> &Sip {
        &self.network.sip
    }

    /// Starts a client transaction for each copy.
    pub fn send(&mut self, outgoing: Outgoing) {
        self.client.send(&mut self.network, outgoing, Instant::now());
    }

    /// Responds to a request, with a To tag of the endpoint's choice.
    pub fn respond(&mut self, transaction: &str, response: Response) {
        self.servers.respond(&mut self.network, transaction, response);
    }

    /// The next request or outcome. It is safe to cancel.
    pub async fn next(&mut self) -> Incoming {
        let Self { network, client, servers, timer } = self;
        loop {
            if client.are_outcomes_due(Instant::now()) {
                return Incoming::Outcomes(client.take_outcomes());
            }
            let signal = tokio::select! {
                signal = network.next() => signal,
                _ = timer.tick(), if !client.is_idle() || !servers.is_idle() => {
                    client.tick(network, Instant::now());
                    servers.tick(network, Instant::now());
                    continue;
                }
            };
            match signal {
                Signal::Received(Ok(message), _) if message.status().is_some() => {
                    if let (Some(id), Some(response)) = (attempt_of(&message), message::response(message)) {
                        client.receive(network, id, response, Instant::now());
                    }
                }
                Signal::Received(parsed, peer) => {
                    if let Some(request) = servers.receive(network, parsed, peer) {
                        return request;
                    }
                }
                Signal::Closed { peer, was_open } => {
                    client.lost(network, peer, if was_open { Loss::Closed } else { Loss::NeverOpened }, Instant::now());
                }
                Signal::Resolved(hop, result) => {
                    client.located(network, |uri| Hop::of(uri).as_ref() == Some(&hop), result.is_ok(), Instant::now());
                }
                Signal::Accepted(..) | Signal::Ping(_) => {}
            }
        }
    }
}

/// The request of ours that a response is for (RFC 3261, 17.1.3).
fn attempt_of(response: &Message) -> Option<AttemptId> {
    let via = response.headers.value("Via")?;
    AttemptId::from_branch(parameter(split(&via, ',').next()?, "branch")?)
}
