//! Sockets and connections (RFC 3261, 18).

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mcx_host::config::{Limits, Sip, Timeouts, Transport};
use mcx_host::flow::Flow;
use mcx_host::sip::Message;
use mcx_host::wit::Origin;
use mcx_sip::timers::TIMEOUT;
use mcx_syntax::uri::SipUri;
use socket2::Type;
use tokio::io::Interest;
use tokio::net::{TcpListener, UdpSocket};
use tokio::sync::mpsc::{self, Receiver, Sender, UnboundedReceiver, UnboundedSender};
use tokio::task::{AbortHandle, JoinSet};

use crate::connection::{Connection, Opening};
use crate::directory::Directory;
use crate::locate::{Hop, Locator, Target};
use crate::settings::Certificates;
use crate::signal::{Peer, Signal};
use crate::{datagrams, tls};

const ROUTINE_AT_ONCE: usize = 8;
/// Above a fan-out to the largest group.
const MAX_UNSENT_BYTES: usize = 64 << 20;

/// Our end of a [`Connection`].
struct Link {
    outbox: UnboundedSender<Vec<u8>>,
    unsent: Arc<AtomicUsize>,
    task: AbortHandle,
    /// For an accepted one: whether a trusted peer has spoken on it, and when it was last heard.
    usefulness: Option<(bool, Instant)>,
    /// The peer has stopped sending.
    has_closed: bool,
    /// Our own address on an accepted one.
    local: Option<SocketAddr>,
}

pub(crate) struct Network {
    /// As configured, with the ports that were granted.
    pub(crate) sip: Sip,
    limits: Limits,
    udp: Vec<(Arc<UdpSocket>, SocketAddr)>,
    links: HashMap<usize, Link>,
    last_link: usize,
    /// A TLS connection serves only the name that it has proved (RFC 5922, 7.3), so that is part of the key.
    dialled: HashMap<(Target, String), usize>,
    accepted: HashMap<Flow, Peer>,
    /// `sip.contact` is the operator's, and no guess.
    has_fixed_contact: bool,
    certificates: Certificates,
    /// Of each reload.
    pub(crate) updater: UnboundedSender<(Sip, Certificates)>,
    updates: UnboundedReceiver<(Sip, Certificates)>,
    pub(crate) timeouts: Timeouts,
    pub(crate) locator: Locator,
    pub(crate) directory: Directory,
    /// The start of our Via header, by transport and by whether the peer has IPv4.
    vias: HashMap<(Transport, bool), Arc<str>>,
    sender: Sender<Signal>,
    signals: Receiver<Signal>,
    tasks: JoinSet<()>,
}

impl Network {
    pub(crate) fn bind(sip: &Sip, limits: &Limits, timeouts: Timeouts, dns_servers: &[SocketAddr]) -> Result<Self> {
        let (sender, signals) = mpsc::channel(1024);
        let (updater, updates) = mpsc::unbounded_channel();
        let prefers_ipv4 = sip.listen.iter().any(|(_, own)| own.is_ipv4());
        let mut network = Self {
            sip: sip.clone(),
            limits: limits.clone(),
            udp: Vec::new(),
            links: HashMap::new(),
            last_link: 0,
            dialled: HashMap::new(),
            accepted: HashMap::new(),
            has_fixed_contact: sip.contact.is_some(),
            certificates: Certificates::read(sip)?,
            updater,
            updates,
            timeouts,
            locator: Locator { servers: dns_servers.to_vec(), timeout: timeouts.dns, prefers_ipv4 },
            directory: Directory::default(),
            vias: HashMap::new(),
            sender,
            signals,
            tasks: JoinSet::new(),
        };
        for (index, (transport, address)) in network.sip.listen.clone().into_iter().enumerate() {
            let clashes = |(other, own): &(Transport, SocketAddr)| {
                own.is_ipv4()
                    && own.port() == address.port()
                    && (*other == Transport::Udp) == (transport == Transport::Udp)
            };
            let is_ipv6_only = sip.listen.iter().any(clashes);
            let bound = match transport {
                Transport::Udp => network.listen_udp(address, is_ipv6_only),
                _ => network.listen_stream(transport, address, is_ipv6_only),
            };
            network.sip.listen[index].1 =
                bound.with_context(|| format!("cannot listen on {} {address}", transport.name()))?;
        }
        Ok(network)
    }

    fn listen_udp(&mut self, address: SocketAddr, is_ipv6_only: bool) -> Result<SocketAddr> {
        let socket = datagrams::bind(address, is_ipv6_only)?;
        match datagrams::bind_routine(&socket, is_ipv6_only) {
            Ok(routine) => self.read_udp(Arc::new(UdpSocket::from_std(routine)?), ROUTINE_AT_ONCE),
            Err(error) => tracing::debug!("routine requests share the socket of alerts: {error}"),
        }
        let bound = socket.local_addr()?;
        let socket = Arc::new(UdpSocket::from_std(socket)?);
        self.read_udp(socket.clone(), usize::MAX);
        self.udp.push((socket, bound));
        Ok(bound)
    }

    /// For the link that is added next. After `at_once` datagrams, it yields to the other sockets.
    fn read_udp(&mut self, socket: Arc<UdpSocket>, at_once: usize) {
        let link = self.udp.len();
        let signals = self.sender.clone();
        let limit = self.limits.message_bytes;
        self.tasks.spawn(async move {
            let mut buffer = vec![0; 65_536];
            loop {
                for _ in 0..at_once {
                    let received = socket.async_io(Interest::READABLE, || datagrams::receive(&*socket, &mut buffer));
                    let Ok((length, address, asked)) = received.await else { continue };
                    let parsed = Message::parse(&buffer[..length]).and_then(|message| message.within(length, limit));
                    let _ = signals
                        .send(Signal::Received(parsed, Peer { transport: Transport::Udp, address, link, asked }))
                        .await;
                }
                tokio::task::yield_now().await;
            }
        });
    }

    fn listen_stream(&mut self, transport: Transport, address: SocketAddr, is_ipv6_only: bool) -> Result<SocketAddr> {
        let socket = datagrams::socket(address, Type::STREAM, is_ipv6_only)?;
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        socket.listen(1024)?;
        let listener = TcpListener::from_std(socket.into())?;
        let signals = self.sender.clone();
        let bound = listener.local_addr()?;
        self.tasks.spawn(async move {
            loop {
                match listener.accept().await {
                    Ok((stream, address)) => _ = signals.send(Signal::Accepted(stream, address, transport)).await,
                    Err(error) => {
                        tracing::warn!("cannot accept a connection: {error}");
                        tokio::time::sleep(Duration::from_millis(200)).await;
                    }
                }
            }
        });
        Ok(bound)
    }

    /// The next signal that concerns the transactions. It is safe to cancel.
    pub(crate) async fn next(&mut self) -> Signal {
        loop {
            let signal = tokio::select! {
                // Whatever arrives after a reload is judged by the new keys.
                biased;
                Some((sip, certificates)) = self.updates.recv() => {
                    self.update(sip, certificates);
                    continue;
                }
                signal = self.signals.recv() => signal.expect("the network holds a sender itself"),
            };
            match signal {
                Signal::Accepted(stream, address, transport) => {
                    self.make_room();
                    let acceptor = self.certificates.acceptor.as_mut().filter(|_| transport == Transport::Tls);
                    let acceptor = acceptor.map(|acceptor| acceptor.current().clone());
                    let peer = self.add_link(transport, address, Opening::Accepted(stream, acceptor));
                    self.accepted.insert(Flow::new(transport, address), peer);
                    continue;
                }
                Signal::Ping(peer) => {
                    self.write(peer, b"\r\n".to_vec());
                    continue;
                }
                Signal::Received(_, peer) if peer.transport != Transport::Udp => {
                    if let Some(usefulness) = self.links.get_mut(&peer.link).and_then(|link| link.usefulness.as_mut()) {
                        *usefulness = (self.sip.origin(peer.address.ip()) == Origin::Trusted, Instant::now());
                    }
                }
                Signal::Closed { peer, .. } => {
                    self.dialled.retain(|_, link| *link != peer.link);
                    if let Some(link) = self.links.get_mut(&peer.link) {
                        link.has_closed = true;
                    }
                }
                Signal::Resolved(ref hop, ref result) => self.directory.learn(hop, result),
                Signal::Received(..) => {}
            }
            return signal;
        }
    }

    /// A connection that was proved by an authority which may have been withdrawn is closed. Its peer connects again.
    fn update(&mut self, sip: Sip, certificates: Certificates) {
        let is_any_withdrawn = match (&self.certificates.authorities, &certificates.authorities) {
            (Some(old), Some(new)) => old.iter().any(|authority| !new.contains(authority)),
            (old, new) => old != new,
        };
        let mut to_close = Vec::new();
        if sip.tls.client_certificates && (is_any_withdrawn || !self.sip.tls.client_certificates) {
            to_close.extend(self.accepted.values().filter(|peer| peer.transport == Transport::Tls));
        }
        if is_any_withdrawn {
            for ((Target { transport, address }, _), link) in &self.dialled {
                if *transport == Transport::Tls {
                    to_close.push(Peer { transport: *transport, address: *address, link: *link, asked: None });
                }
            }
        }
        for peer in to_close {
            self.dialled.retain(|_, link| *link != peer.link);
            if let Some(link) = self.links.remove(&peer.link) {
                link.task.abort();
                // The requests that were under way on it go again.
                let signals = self.sender.clone();
                self.tasks.spawn(async move { _ = signals.send(Signal::Closed { peer, was_open: true }).await });
            }
        }
        self.sip.trusted = sip.trusted;
        self.sip.tls = sip.tls;
        self.certificates = certificates;
    }

    /// Refusing the newcomer would let idle strangers lock the SIP core out, so the least useful connection goes.
    fn make_room(&mut self) {
        self.forget_ended();
        let accepted = || self.links.iter().filter_map(|(number, link)| Some((link.usefulness?, *number)));
        if accepted().count() >= self.limits.connections
            && let Some(link) = accepted().min().and_then(|(_, number)| self.links.remove(&number))
        {
            tracing::warn!("closing an idle connection: limits.connections is {}", self.limits.connections);
            link.task.abort();
        }
    }

    fn forget_ended(&mut self) {
        let mut has_any_ended = false;
        while self.tasks.try_join_next().is_some() {
            has_any_ended = true;
        }
        if has_any_ended {
            self.links.retain(|_, link| !link.task.is_finished());
            self.accepted.retain(|_, peer| self.links.contains_key(&peer.link));
        }
    }

    fn add_link(&mut self, transport: Transport, address: SocketAddr, opening: Opening) -> Peer {
        self.last_link += 1;
        let peer = Peer { transport, address, link: self.last_link, asked: None };
        let (outbox, receiver) = mpsc::unbounded_channel();
        let unsent = Arc::<AtomicUsize>::default();
        let usefulness = matches!(opening, Opening::Accepted(..)).then(|| (false, Instant::now()));
        let local = if let Opening::Accepted(stream, _) = &opening { stream.local_addr().ok() } else { None };
        let connection = Connection {
            peer,
            signals: self.sender.clone(),
            unsent: unsent.clone(),
            max_message: self.limits.message_bytes,
            idle: Duration::from_secs(self.limits.idle_seconds),
            timeouts: self.timeouts,
        };
        let task = self.tasks.spawn(connection.run(opening, receiver));
        self.links.insert(peer.link, Link { outbox, unsent, task, usefulness, has_closed: false, local });
        peer
    }

    /// The way to an address, opened if need be. `name` is what a TLS peer must prove.
    pub(crate) fn reach(&mut self, target @ Target { transport, address }: Target, name: &str) -> Result<Peer> {
        if transport == Transport::Udp {
            // A socket on loopback cannot reach the world.
            let suits =
                |own: IpAddr| own.is_ipv4() == address.is_ipv4() && (address.ip().is_loopback() || !own.is_loopback());
            let link = self.udp.iter().position(|(_, own)| suits(own.ip())).unwrap_or(self.udp.len());
            if link == self.udp.len() {
                let any =
                    if address.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
                self.listen_udp(SocketAddr::new(if address.ip().is_loopback() { address.ip() } else { any }, 0), true)?;
            }
            return Ok(Peer { transport, address, link, asked: None });
        }
        // RFC 3261, 18. Over TLS the peer has proved no name.
        if transport == Transport::Tcp
            && let Some(peer) = self.peer_on(Flow::new(transport, address))
        {
            return Ok(peer);
        }
        let key = (target, if transport == Transport::Tls { name.to_ascii_lowercase() } else { String::new() });
        if let Some(&link) = self.dialled.get(&key) {
            return Ok(Peer { transport, address, link, asked: None });
        }
        let tls = match &mut self.certificates.connector {
            _ if transport != Transport::Tls => None,
            Some(connector) => Some(connector.current().clone()),
            none => Some(none.insert(tls::watched(&self.sip.tls, tls::connector)?).current().clone()),
        };
        self.forget_ended();
        let peer = self.add_link(transport, address, Opening::Dialled(tls.map(|connector| (connector, key.1.clone()))));
        self.dialled.insert(key, peer.link);
        Ok(peer)
    }

    /// The way back to a peer, unless its connection has closed.
    pub(crate) fn peer_on(&mut self, flow @ Flow { transport, address }: Flow) -> Option<Peer> {
        match transport {
            Transport::Udp => self.reach(Target { transport, address }, "").ok(),
            _ => self.accepted.get(&flow).copied().filter(|peer| !self.has_closed(*peer)),
        }
    }

    pub(crate) fn is_accepted(&self, peer: Peer) -> bool {
        self.links.get(&peer.link).is_some_and(|link| link.usefulness.is_some())
    }

    /// The SIP URI of the address at which a peer has reached us.
    pub(crate) fn local_contact(&self, peer: Peer) -> Option<String> {
        let own =
            if peer.transport == Transport::Udp { self.udp[peer.link].1 } else { self.links.get(&peer.link)?.local? };
        let own = SocketAddr::new(peer.asked.unwrap_or(own.ip()).to_canonical(), own.port());
        (!self.has_fixed_contact).then(|| Sip { listen: vec![(peer.transport, own)], ..Sip::default() }.contact())
    }

    /// No new request takes this connection. It stays while responses may still come, in case the peer is only slow.
    pub(crate) fn retire(&mut self, peer: Peer) {
        self.dialled.retain(|_, link| *link != peer.link);
        if let Some(task) = self.links.get(&peer.link).map(|link| link.task.clone()) {
            self.tasks.spawn(async move {
                tokio::time::sleep(TIMEOUT).await;
                task.abort();
            });
        }
    }

    /// False if the message cannot go. A datagram that finds the buffer full is lost like any other.
    pub(crate) fn write(&mut self, peer: Peer, bytes: Vec<u8>) -> bool {
        if peer.transport == Transport::Udp {
            let sent = datagrams::send(&*self.udp[peer.link].0, &bytes, peer.address, peer.asked);
            return sent.err().is_none_or(|error| error.kind() == std::io::ErrorKind::WouldBlock);
        }
        let link = self.links.get(&peer.link).filter(|link| link.unsent.load(Relaxed) < MAX_UNSENT_BYTES);
        let Some(link) = link else { return false };
        link.unsent.fetch_add(bytes.len(), Relaxed);
        link.outbox.send(bytes).is_ok()
    }

    /// Whether a connection has ended, or its peer has stopped sending and so may not be reading.
    pub(crate) fn has_closed(&self, peer: Peer) -> bool {
        self.links.get(&peer.link).is_none_or(|link| link.has_closed)
    }

    /// The bytes that wait on the connections that we opened.
    pub(crate) fn unsent_bytes(&self) -> usize {
        self.dialled.values().filter_map(|number| self.links.get(number)).map(|link| link.unsent.load(Relaxed)).sum()
    }

    /// A hop's targets if they are known. Else a [`Signal::Resolved`] follows.
    pub(crate) fn targets(&mut self, hop: &Hop) -> Option<Arc<[Target]>> {
        let (targets, is_due) = self.directory.targets(hop);
        if is_due {
            self.forget_ended();
            let hop = hop.clone();
            let locator = self.locator.clone();
            let signals = self.sender.clone();
            self.tasks.spawn(async move {
                let result = locator.locate(&hop).await;
                let _ = signals.send(Signal::Resolved(hop, result)).await;
            });
        }
        targets
    }

    /// The start of our Via header: a listener on which this peer can reach us (RFC 3261, 18.1.1).
    pub(crate) fn via(&mut self, transport: Transport, to: SocketAddr) -> Arc<str> {
        let via = self.vias.entry((transport, to.is_ipv4())).or_insert_with(|| {
            let own =
                self.sip.listen.iter().min_by_key(|(kind, own)| (own.is_ipv4() != to.is_ipv4(), *kind != transport));
            let mut own = own.map_or(SocketAddr::from((Ipv4Addr::LOCALHOST, 5060)), |(_, address)| *address);
            if own.ip().is_unspecified() {
                let is_other_family = |host: &str| host.parse().is_ok_and(|it: IpAddr| it.is_ipv4() != to.is_ipv4());
                let contact = self.sip.contact.as_deref().and_then(SipUri::split);
                if let Some(contact) = contact.filter(|it| !is_other_family(it.host.trim_matches(['[', ']']))) {
                    return format!("SIP/2.0/{} {}:{}", transport.name(), contact.host, own.port()).into();
                }
                own.set_ip(datagrams::outward_address(to).unwrap_or(own.ip()));
            }
            format!("SIP/2.0/{} {own}", transport.name()).into()
        });
        via.clone()
    }
}
