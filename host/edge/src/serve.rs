//! The server: an [`Endpoint`] on this thread, and the component on another.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mcx_host::config::Sip;
use mcx_host::engine::{Engine, Output, Setup};
use mcx_host::reload::Part;
use mcx_host::store::Outage;
use mcx_host::wit::{Arrival, Request, Response};
use mcx_host::{Action, Backlog, Config, Event, Runtime, Waiting, sip};
use mcx_sip::timers;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::time::{Instant, interval, timeout};

use crate::locate::Hop;
use crate::{Endpoint, Incoming, datagrams, settings};

/// With this much waiting for the next hop, the host is congested.
const CONGESTED_BYTES: usize = 8 << 20;
/// How long a stop waits for the responses that are still to be sent.
const DRAINING: Duration = Duration::from_secs(2);
/// Of the look for overdue requests, and of the node's counters.
const HOUSEKEEPING: Duration = Duration::from_millis(100);

/// Serves until `stop` completes, and then answers what it has taken. `ready` is called once requests are served.
/// Until then, while the store is out of service, they are refused.
/// `parts` are what else a reload is to change in this process.
pub async fn serve(
    runtime: &Runtime,
    mut config: Config,
    parts: Vec<Part>,
    ready: impl FnOnce(&Sip),
    stop: impl Future<Output = ()>,
) -> Result<()> {
    ensure!(!config.sip.listen.is_empty(), "sip.listen is missing, so there is nothing to serve on");
    // The ports come first: a second server started by mistake must not load its documents into the store.
    let mut endpoint = Endpoint::bind(&config.sip, &config.limits, config.timeouts, &config.dns_servers)?;
    let next_hop = config.sip.next_hop.as_deref().and_then(Hop::of);
    if config.sip.contact.is_none() && config.sip.listen[0].1.ip().is_unspecified() {
        endpoint.network.sip.contact = Some(guess_contact(&endpoint, next_hop.as_ref()).await);
    }
    // So that the first alert does not wait for DNS.
    if let Some(hop) = &next_hop {
        endpoint.network.targets(hop);
    }
    config.sip = endpoint.sip().clone();
    let (outbox, outputs) = unbounded_channel();
    let queue = config.limits.queue;
    let mut setup = Setup::of("edge");
    setup.parts = parts;
    setup.parts.push(settings::part(endpoint.network.updater.clone()));
    let engine = Engine::start(runtime, config, setup, move |output| _ = outbox.send(output))?;
    let mut server = Server { endpoint, engine, outputs, queue, ready: Some(ready) };
    // Requests wait in the sockets for the first try at loading the site.
    loop {
        let output = server.outputs.recv().await;
        let has_tried = !matches!(output, Some(Output::Done(_)));
        server.take(output)?;
        if has_tried {
            break;
        }
    }
    server.run(stop).await?;
    drop(server.engine);
    let _ = timeout(DRAINING, async { while server.outputs.recv().await.is_some() {} }).await;
    Ok(())
}

/// The first listener, at the address from which this machine reaches the next hop.
async fn guess_contact(Endpoint { network, .. }: &Endpoint, next_hop: Option<&Hop>) -> String {
    let mut guessed = network.sip.clone();
    let targets = match next_hop {
        Some(hop) => network.locator.locate(hop).await.map_or(Vec::new(), |located| located.targets),
        None => Vec::new(),
    };
    let is_wildcard_for = |own: IpAddr, other: IpAddr| own.is_unspecified() && own.is_ipv4() == other.is_ipv4();
    let reachable =
        targets.iter().find(|it| guessed.listen.iter().any(|(_, own)| is_wildcard_for(own.ip(), it.address.ip())));
    let outward = reachable.and_then(|target| datagrams::outward_address(target.address));
    guessed.listen[0].1.set_ip(outward.unwrap_or(IpAddr::from([127, 0, 0, 1])));
    guessed.contact()
}

struct Server<R> {
    endpoint: Endpoint,
    engine: Engine,
    outputs: UnboundedReceiver<Output>,
    queue: usize,
    /// Until it has been called.
    ready: Option<R>,
}

impl<R: FnOnce(&Sip)> Server<R> {
    async fn run(&mut self, stop: impl Future<Output = ()>) -> Result<()> {
        let mut stop = std::pin::pin!(stop);
        let mut housekeeping = interval(HOUSEKEEPING);
        let mut stopping: Option<Instant> = None;
        loop {
            tokio::select! {
                incoming = self.endpoint.next() => match incoming {
                    Incoming::Request { arrival: Arrival { transaction, .. }, .. } if stopping.is_some() => {
                        self.endpoint.respond(&transaction, mcx_host::unavailable("the server is stopping"));
                    }
                    Incoming::Request { request, arrival, source } => self.request(request, arrival, source),
                    Incoming::Outcomes(outcomes) => self.engine.event(Event::Outcomes(outcomes)),
                },
                output = self.outputs.recv() => self.take(output)?,
                _ = housekeeping.tick() => {
                    self.keep_house();
                    let waited = stopping.map_or(Duration::ZERO, |since| since.elapsed());
                    if waited > DRAINING || (waited >= HOUSEKEEPING && self.endpoint.servers.unanswered() == 0) {
                        self.pass_outcomes();
                        return Ok(());
                    }
                }
                () = &mut stop, if stopping.is_none() => stopping = Some(Instant::now()),
            }
        }
    }

    fn request(&mut self, request: Request, arrival: Arrival, source: IpAddr) {
        let transaction = &arrival.transaction;
        if request.method == "OPTIONS" && self.ready.is_some() {
            let refusal = mcx_host::unavailable("the store is unavailable");
            return self
                .endpoint
                .respond(transaction, Response { headers: refusal.headers, ..sip::bare_response(503) });
        } else if request.method == "OPTIONS" {
            let allow = mcx_syntax::header(
                "Allow",
                "INVITE, ACK, CANCEL, BYE, INFO, PRACK, REFER, UPDATE, MESSAGE, PUBLISH, SUBSCRIBE, NOTIFY, REGISTER, OPTIONS",
            );
            return self.endpoint.respond(transaction, Response { headers: vec![allow], ..sip::bare_response(200) });
        }
        let waiting = self.endpoint.servers.unanswered().max(self.engine.waiting());
        let is_behind = self.engine.is_behind();
        if let Some(refusal) = Backlog::early_refusal(&request.method, waiting, self.queue, is_behind) {
            self.count("queue_overflows", 1);
            return self.endpoint.respond(transaction, refusal);
        }
        // A cancellation should find the alert's copies ended, or it is sent twice.
        self.pass_outcomes();
        let congested = self.endpoint.network.unsent_bytes() > CONGESTED_BYTES;
        let arrival = Arrival { origin: self.endpoint.sip().origin(source), congested, ..arrival };
        self.engine.request(Waiting { request, arrival, since: std::time::Instant::now() }, None);
    }

    fn pass_outcomes(&mut self) {
        let outcomes = self.endpoint.client.take_outcomes();
        if !outcomes.is_empty() {
            self.engine.event(Event::Outcomes(outcomes));
        }
    }

    fn take(&mut self, output: Option<Output>) -> Result<()> {
        match output.context("the engine has stopped")? {
            Output::Ready => {
                if let Some(ready) = self.ready.take() {
                    ready(self.endpoint.sip());
                }
            }
            // Waiting mends neither a fault in the site nor a wrong password.
            Output::NotReady(error) if matches!(Outage::of(&error), None | Some(Outage::Refused)) => return Err(error),
            Output::NotReady(_) => {}
            Output::Done(done) => {
                self.engine.accept(&done);
                for (name, amount) in &done.counts {
                    self.count(name, *amount);
                }
                for action in done.actions {
                    self.act(action);
                }
            }
        }
        Ok(())
    }

    fn keep_house(&mut self) {
        let request_timeout = self.endpoint.network.timeouts.request;
        self.endpoint.servers.lifetime = Some(timers::server_lifetime(request_timeout, self.engine.longest_deferral()));
        let overdue = self.engine.overdue();
        let counts = std::mem::take(&mut self.endpoint.client.counts);
        let dns_failures = std::mem::take(&mut self.endpoint.network.directory.failures);
        self.count("requests_overdue", overdue.len() as u64);
        self.count("udp_fallbacks", counts.udp_fallbacks);
        self.count("silent_hops", counts.silent_hops);
        self.count("dns_failures", dns_failures);
        for action in overdue {
            self.act(action);
        }
    }

    fn count(&self, counter: &str, amount: u64) {
        let counters = &mut self.engine.node().counters;
        match counters.get_mut(counter) {
            Some(sum) => *sum += amount,
            None => _ = counters.insert(counter.to_owned(), amount),
        }
    }

    fn act(&mut self, action: Action) {
        match action {
            Action::Reply(reply) | Action::Pass(reply) => {
                _ = self.endpoint.servers.reply(&mut self.endpoint.network, reply)
            }
            Action::Send(outgoing) => self.endpoint.send(outgoing),
            Action::Media(_) => {}
        }
    }
}
