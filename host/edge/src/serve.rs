//! The server: an [`Endpoint`] on this thread, and the component on another.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use mcx_host::config::Sip;
use mcx_host::wit::{Arrival, MediaRequest, Outcome, Request, Response};
use mcx_host::{Action, Backlog, Config, Event, Host, Runtime, Waiting, sip};
use mcx_syntax::uri::SipUri;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::time::{Instant, sleep_until};

use crate::engine::{Engine, Gauges, Work};
use crate::{Endpoint, Incoming};

/// How long outcomes that nobody awaits gather, so that one commit records many.
const GATHERING: Duration = Duration::from_millis(20);
/// With this much waiting for the next hop, the host is congested.
const CONGESTED_BYTES: usize = 8 << 20;
/// How long a stop waits for the answers that are owed.
const DRAINING: Duration = Duration::from_secs(2);

/// Serves until `stop` completes, and then answers what it has taken. `ready` is called once requests are served.
pub async fn serve(
    runtime: &Runtime,
    mut config: Config,
    ready: impl FnOnce(&Sip),
    stop: impl Future<Output = ()>,
) -> Result<()> {
    ensure!(!config.sip.listen.is_empty(), "sip.listen is missing, so there is nothing to serve on");
    if config.sip.contact.is_none() && config.sip.listen[0].1.ip().is_unspecified() {
        let mut guessed = config.sip.clone();
        guessed.listen[0].1.set_ip(outward_address(&config.sip));
        config.sip.contact = Some(guessed.contact());
    }
    // The ports come first: a second server started by mistake must not load its documents into the store.
    let endpoint = Endpoint::bind(&config.sip, &config.limits).await?;
    config.sip = endpoint.sip().clone();
    let ((work, inbox), (outbox, actions)) = (mpsc::channel(), unbounded_channel());
    let (started, starting) = tokio::sync::oneshot::channel();
    let gauges = Arc::<Gauges>::default();
    let descriptions = work.clone();
    let media = config.media.clone().spawn(move |event| _ = descriptions.send(Work::Event(event)));
    let server = Server {
        endpoint,
        work,
        actions,
        media,
        outcomes: Vec::new(),
        gauges: gauges.clone(),
        queue: config.limits.queue,
    };
    let runtime = runtime.clone();
    // The store's calls block, and PostgreSQL's client brings a runtime of its own.
    let engine =
        std::thread::Builder::new().name("engine".into()).spawn(move || match Host::start(&runtime, config) {
            Ok(host) => {
                let _ = started.send(Ok(()));
                Engine { host, work: inbox, actions: outbox, gauges }.run();
            }
            Err(error) => drop(started.send(Err(error))),
        })?;
    starting.await.context("the engine did not start")??;
    ready(server.endpoint.sip());
    server.run(stop).await?;
    tokio::task::spawn_blocking(|| engine.join()).await?.map_err(|_| anyhow!("the engine panicked"))
}

/// The address from which this machine reaches the next hop. Connecting a UDP socket sends nothing.
fn outward_address(sip: &Sip) -> IpAddr {
    let find = || {
        let hop = SipUri::split(sip.next_hop.as_deref()?)?;
        let any = sip.listen[0].1.ip();
        let mut addresses = (hop.host.trim_matches(['[', ']']), 5060).to_socket_addrs().ok()?;
        let socket = UdpSocket::bind(SocketAddr::new(any, 0)).ok()?;
        socket.connect(addresses.find(|address| address.is_ipv4() == any.is_ipv4())?).ok()?;
        Some(socket.local_addr().ok()?.ip())
    };
    find().unwrap_or(IpAddr::from([127, 0, 0, 1]))
}

struct Server {
    endpoint: Endpoint,
    work: mpsc::Sender<Work>,
    actions: UnboundedReceiver<Vec<Action>>,
    media: mpsc::Sender<MediaRequest>,
    outcomes: Vec<Outcome>,
    gauges: Arc<Gauges>,
    queue: usize,
}

impl Server {
    async fn run(mut self, stop: impl Future<Output = ()>) -> Result<()> {
        let mut stop = std::pin::pin!(stop);
        let mut timer = std::pin::pin!(sleep_until(Instant::now()));
        let mut stopping: Option<Instant> = None;
        loop {
            tokio::select! {
                incoming = self.endpoint.next() => match incoming {
                    Incoming::Request { transaction, .. } if stopping.is_some() => {
                        self.endpoint.answer(&transaction, mcx_host::unavailable("the server is stopping"));
                    }
                    Incoming::Request { request, transaction, source } => self.request(request, transaction, source),
                    Incoming::Outcome { outcome, awaited } => {
                        if self.outcomes.is_empty() {
                            timer.as_mut().reset(Instant::now() + GATHERING);
                        }
                        self.outcomes.push(outcome);
                        if awaited {
                            self.pass_outcomes();
                        }
                    }
                },
                actions = self.actions.recv() => {
                    actions.context("the engine has stopped")?.into_iter().for_each(|action| self.act(action));
                }
                () = &mut timer, if !self.outcomes.is_empty() || stopping.is_some() => {
                    let is_quiet = self.outcomes.is_empty() && self.endpoint.servers.unanswered() == 0;
                    self.pass_outcomes();
                    if stopping.is_some_and(|since| is_quiet || since.elapsed() > DRAINING) {
                        return Ok(());
                    }
                    timer.as_mut().reset(Instant::now() + GATHERING);
                }
                () = &mut stop, if stopping.is_none() => {
                    stopping = Some(Instant::now());
                    timer.as_mut().reset(Instant::now() + 5 * GATHERING);
                }
            }
        }
    }

    fn request(&mut self, request: Request, transaction: String, source: IpAddr) {
        if request.method == "OPTIONS" {
            let allow = mcx_syntax::header(
                "Allow",
                "INVITE, ACK, CANCEL, BYE, INFO, REFER, UPDATE, MESSAGE, PUBLISH, SUBSCRIBE, NOTIFY, REGISTER, OPTIONS",
            );
            return self.endpoint.answer(&transaction, Response { headers: vec![allow], ..sip::bare_response(200) });
        }
        let (waiting, is_behind) = (self.endpoint.servers.unanswered(), self.gauges.is_behind.load(Relaxed));
        if let Some(refusal) = Backlog::early_refusal(&request.method, waiting, self.queue, is_behind) {
            self.gauges.queue_overflows.fetch_add(1, Relaxed);
            return self.endpoint.answer(&transaction, refusal);
        }
        // A cancellation should find the alert's copies ended, or it is sent twice.
        self.pass_outcomes();
        let congested = self.endpoint.network.unsent_bytes() > CONGESTED_BYTES;
        let arrival = Arrival { transaction, origin: self.endpoint.sip().origin(source), congested };
        let _ = self.work.send(Work::Request(Waiting { request, arrival, since: std::time::Instant::now() }));
    }

    fn pass_outcomes(&mut self) {
        if !self.outcomes.is_empty() {
            self.gauges.udp_fallbacks.store(self.endpoint.clients.udp_fallbacks, Relaxed);
            let _ = self.work.send(Work::Event(Event::Outcomes(std::mem::take(&mut self.outcomes))));
        }
    }

    fn act(&mut self, action: Action) {
        match action {
            Action::Reply(reply) | Action::Pass(reply) => self.endpoint.reply(reply),
            Action::Send(outgoing) => self.endpoint.send(outgoing),
            Action::Media(request) => drop(self.media.send(request)),
        }
    }
}
