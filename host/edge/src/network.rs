//! Sockets, connections and names (RFC 3261, 18).

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mcx_host::config::{Limits, Sip, Transport};
use mcx_host::sip::Message;
use mcx_host::wit::Origin;
use socket2::SockRef;
use tokio::net::{TcpListener, UdpSocket};
use tokio::sync::mpsc::{self, Receiver, Sender, UnboundedSender};
use tokio::task::{AbortHandle, JoinSet};
use tokio_rustls::TlsConnector;

use crate::connection::{Connection, Opening};
use crate::signal::{Peer, Signal};
use crate::{datagrams, tls};

const ROUTINE_AT_ONCE: usize = 8;
/// Above a fan-out to the largest group.
const MAX_UNSENT_BYTES: usize = 64 << 20;
const NAME_LIFETIME: Duration = Duration::from_secs(30);

/// Our end of a [`Connection`].
struct Link {
    outbox: UnboundedSender<Vec<u8>>,
    unsent: Arc<AtomicUsize>,
    task: AbortHandle,
    /// For an accepted one: whether a trusted peer has spoken on it, and when it was last heard.
    standing: Option<(bool, Instant)>,
}

pub(crate) struct Network {
    /// As configured, with the ports that were granted.
    pub(crate) sip: Sip,
    limits: Limits,
    udp: Vec<(Arc<UdpSocket>, SocketAddr)>,
    links: HashMap<usize, Link>,
    last_link: usize,
    dialled: HashMap<(Transport, SocketAddr), usize>,
    connector: Option<TlsConnector>,
    /// Each name's address, and when it was last asked for.
    names: HashMap<String, (Option<IpAddr>, Instant)>,
    sender: Sender<Signal>,
    signals: Receiver<Signal>,
    tasks: JoinSet<()>,
}

impl Network {
    pub(crate) async fn bind(sip: &Sip, limits: &Limits) -> Result<Self> {
        let (sender, signals) = mpsc::channel(1024);
        let (udp, links, dialled, names, tasks) = Default::default();
        let (sip, limits) = (sip.clone(), limits.clone());
        let mut network =
            Self { sip, limits, udp, links, last_link: 0, dialled, connector: None, names, sender, signals, tasks };
        for (index, (transport, address)) in network.sip.listen.clone().into_iter().enumerate() {
            let bound = match transport {
                Transport::Udp => network.listen_udp(address),
                _ => network.listen_stream(transport, address).await,
            };
            network.sip.listen[index].1 =
                bound.with_context(|| format!("cannot listen on {} {address}", transport.name()))?;
        }
        Ok(network)
    }

    fn listen_udp(&mut self, address: SocketAddr) -> Result<SocketAddr> {
        let socket = datagrams::bind(address)?;
        match datagrams::bind_routine(&socket) {
            Ok(routine) => self.read_udp(Arc::new(UdpSocket::from_std(routine)?), ROUTINE_AT_ONCE),
            Err(error) => tracing::debug!("routine requests share the socket of alerts: {error}"),
        }
        let (bound, socket) = (socket.local_addr()?, Arc::new(UdpSocket::from_std(socket)?));
        self.read_udp(socket.clone(), usize::MAX);
        self.udp.push((socket, bound));
        Ok(bound)
    }

    /// For the link that is added next. After `at_once` datagrams, it yields to the other sockets.
    fn read_udp(&mut self, socket: Arc<UdpSocket>, at_once: usize) {
        let (link, signals, limit) = (self.udp.len(), self.sender.clone(), self.limits.message_bytes);
        self.tasks.spawn(async move {
            let mut buffer = vec![0; 65_536];
            loop {
                for _ in 0..at_once {
                    let Ok((length, address)) = socket.recv_from(&mut buffer).await else { continue };
                    let parsed = Message::parse(&buffer[..length]).and_then(|message| message.within(length, limit));
                    let _ =
                        signals.send(Signal::Received(parsed, Peer { transport: Transport::Udp, address, link })).await;
                }
                tokio::task::yield_now().await;
            }
        });
    }

    async fn listen_stream(&mut self, transport: Transport, address: SocketAddr) -> Result<SocketAddr> {
        let acceptor = (transport == Transport::Tls).then(|| tls::acceptor(&self.sip.tls)).transpose()?;
        let (listener, signals) = (TcpListener::bind(address).await?, self.sender.clone());
        let bound = listener.local_addr()?;
        self.tasks.spawn(async move {
            loop {
                match listener.accept().await {
                    Ok((stream, address)) => {
                        drop(signals.send(Signal::Accepted(stream, address, acceptor.clone())).await)
                    }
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
            let signal = self.signals.recv().await.expect("the network holds a sender itself");
            match signal {
                Signal::Accepted(stream, address, acceptor) => {
                    self.make_room();
                    let transport = if acceptor.is_some() { Transport::Tls } else { Transport::Tcp };
                    self.connect(transport, address, Opening::Accepted(stream, acceptor));
                    continue;
                }
                Signal::Ping(peer) => {
                    self.send(peer, b"\r\n".to_vec());
                    continue;
                }
                Signal::Received(_, peer) if peer.transport != Transport::Udp => {
                    if let Some(standing) = self.links.get_mut(&peer.link).and_then(|link| link.standing.as_mut()) {
                        *standing = (self.sip.origin(peer.address.ip()) == Origin::Trusted, Instant::now());
                    }
                }
                Signal::Closed { peer, .. } => self.dialled.retain(|_, link| *link != peer.link),
                Signal::Resolved(ref name, Some(address)) => {
                    _ = self.names.insert(name.clone(), (Some(address), Instant::now()));
                }
                Signal::Resolved(ref name, None) => {
                    self.names.retain(|known, (address, _)| known != name || address.is_some())
                }
                Signal::Received(..) => {}
            }
            return signal;
        }
    }

    /// Refusing the newcomer would let idle strangers lock the SIP core out, so the least useful connection goes.
    fn make_room(&mut self) {
        self.forget_ended();
        let accepted = || self.links.iter().filter_map(|(number, link)| Some((link.standing?, *number)));
        if accepted().count() >= self.limits.connections
            && let Some(link) = accepted().min().and_then(|(_, number)| self.links.remove(&number))
        {
            tracing::warn!("closing an idle connection: limits.connections is {}", self.limits.connections);
            link.task.abort();
        }
    }

    fn forget_ended(&mut self) {
        if std::iter::from_fn(|| self.tasks.try_join_next()).count() > 0 {
            self.links.retain(|_, link| !link.task.is_finished());
        }
    }

    fn connect(&mut self, transport: Transport, address: SocketAddr, opening: Opening) -> Peer {
        self.last_link += 1;
        let peer = Peer { transport, address, link: self.last_link };
        let ((outbox, receiver), unsent) = (mpsc::unbounded_channel(), Arc::<AtomicUsize>::default());
        let standing = matches!(opening, Opening::Accepted(..)).then(|| (false, Instant::now()));
        let (max_message, idle) = (self.limits.message_bytes, Duration::from_secs(self.limits.idle_seconds));
        let connection = Connection { peer, signals: self.sender.clone(), unsent: unsent.clone(), max_message, idle };
        let task = self.tasks.spawn(connection.run(opening, receiver));
        self.links.insert(peer.link, Link { outbox, unsent, task, standing });
        peer
    }

    /// The way to an address, opened if need be. `name` is what a TLS peer must prove.
    pub(crate) fn reach(&mut self, transport: Transport, address: SocketAddr, name: &str) -> Result<Peer> {
        if transport == Transport::Udp {
            // A socket on loopback cannot reach the world.
            let suits =
                |own: IpAddr| own.is_ipv4() == address.is_ipv4() && (address.ip().is_loopback() || !own.is_loopback());
            let link = self.udp.iter().position(|(_, own)| suits(own.ip())).unwrap_or(self.udp.len());
            if link == self.udp.len() {
                let any =
                    if address.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { Ipv6Addr::UNSPECIFIED.into() };
                self.listen_udp(SocketAddr::new(if address.ip().is_loopback() { address.ip() } else { any }, 0))?;
            }
            return Ok(Peer { transport, address, link });
        }
        if let Some(&link) = self.dialled.get(&(transport, address)) {
            return Ok(Peer { transport, address, link });
        }
        if transport == Transport::Tls && self.connector.is_none() {
            self.connector = Some(tls::connector(&self.sip.tls)?);
        }
        self.forget_ended();
        let connector = self.connector.clone().filter(|_| transport == Transport::Tls);
        let peer =
            self.connect(transport, address, Opening::Dialled(connector.map(|connector| (connector, name.to_owned()))));
        self.dialled.insert((transport, address), peer.link);
        Ok(peer)
    }

    /// False if the message cannot go. A datagram that finds the buffer full is lost like any other.
    pub(crate) fn send(&mut self, peer: Peer, bytes: Vec<u8>) -> bool {
        if peer.transport == Transport::Udp {
            let sent = SockRef::from(&*self.udp[peer.link].0).send_to(&bytes, &peer.address.into());
            return sent.err().is_none_or(|error| error.kind() == std::io::ErrorKind::WouldBlock);
        }
        let link = self.links.get(&peer.link).filter(|link| link.unsent.load(Relaxed) < MAX_UNSENT_BYTES);
        link.is_some_and(|link| {
            link.unsent.fetch_add(bytes.len(), Relaxed);
            link.outbox.send(bytes).is_ok()
        })
    }

    /// The bytes that wait on the connections that we opened.
    pub(crate) fn unsent_bytes(&self) -> usize {
        self.dialled.values().filter_map(|number| self.links.get(number)).map(|link| link.unsent.load(Relaxed)).sum()
    }

    /// A host's address if it is known. Else a [`Signal::Resolved`] follows. An old address serves until a new is found.
    pub(crate) fn resolve(&mut self, host: &str) -> Option<IpAddr> {
        if let Ok(address) = host.parse() {
            return Some(address);
        }
        let known = self.names.get(host).copied();
        let address = known.and_then(|(address, _)| address);
        if known.is_none_or(|(_, asked)| asked.elapsed() > NAME_LIFETIME) {
            self.names.retain(|_, (_, asked)| asked.elapsed() < 100 * NAME_LIFETIME);
            self.names.insert(host.to_owned(), (address, Instant::now()));
            let (host, signals) = (host.to_owned(), self.sender.clone());
            let has_ipv4 = self.sip.listen.iter().any(|(_, own)| own.is_ipv4());
            self.tasks.spawn(async move {
                let found = tokio::net::lookup_host((host.clone(), 0))
                    .await
                    .inspect_err(|error| tracing::warn!("cannot resolve {host}: {error}"));
                let best =
                    found.into_iter().flatten().map(|found| found.ip()).min_by_key(|found| found.is_ipv4() != has_ipv4);
                let _ = signals.send(Signal::Resolved(host, best)).await;
            });
        }
        address
    }

    /// The start of our Via header for a transport.
    pub(crate) fn via(&self, transport: Transport) -> String {
        let own = self.sip.listen.iter().find(|(own, _)| *own == transport).or(self.sip.listen.first());
        let own = own.map_or(SocketAddr::from((Ipv4Addr::LOCALHOST, 5060)), |(_, address)| *address);
        let contact = self.sip.contact();
        match mcx_syntax::uri::SipUri::split(&contact).filter(|_| own.ip().is_unspecified()) {
            Some(contact) => format!("SIP/2.0/{} {}:{}", transport.name(), contact.host, own.port()),
            None => format!("SIP/2.0/{} {own}", transport.name()),
        }
    }
}
