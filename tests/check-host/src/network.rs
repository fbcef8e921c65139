//! The checker's sockets. All that arrives goes into one inbox, from which each scenario takes its own.

use std::collections::HashSet;
use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mcx_syntax::Message;
use socket2::{Domain, Socket, Type};

use crate::site::Hops;

const LARGEST_MESSAGE: usize = 65_536;

/// The way by which a message goes, or by which it came and its response goes.
#[derive(Clone)]
pub(crate) enum Link {
    Udp(Arc<UdpSocket>, SocketAddr),
    Tcp(Arc<TcpStream>),
}

impl Link {
    pub(crate) fn send(&self, bytes: &[u8]) -> io::Result<()> {
        match self {
            Self::Udp(socket, peer) => _ = socket.send_to(bytes, peer)?,
            Self::Tcp(stream) => (&**stream).write_all(bytes)?,
        }
        Ok(())
    }

    pub(crate) fn transport(&self) -> &'static str {
        match self {
            Self::Udp(..) => "UDP",
            Self::Tcp(_) => "TCP",
        }
    }

    /// The checker's end.
    pub(crate) fn local(&self) -> io::Result<SocketAddr> {
        match self {
            Self::Udp(socket, _) => socket.local_addr(),
            Self::Tcp(stream) => stream.local_addr(),
        }
    }
}

pub(crate) struct Arrived {
    pub(crate) message: Message,
    pub(crate) link: Link,
}

impl std::ops::Deref for Arrived {
    type Target = Message;

    fn deref(&self) -> &Message {
        &self.message
    }
}

impl Arrived {
    pub(crate) fn reply(&self, response: &Message) -> Result<()> {
        self.link.send(&response.to_bytes()).context("cannot send a response")
    }

    pub(crate) fn reply_with(&self, status: u16) -> Result<()> {
        self.reply(&self.response(status, mcx_syntax::message::reason(status), "far"))
    }
}

#[derive(Default)]
struct Contents {
    messages: Vec<Arrived>,
    /// The Request-URIs whose requests a scenario answers itself.
    manual: HashSet<String>,
    /// Why each message that was not SIP could not be read.
    malformed: Vec<String>,
}

#[derive(Default)]
pub(crate) struct Inbox {
    contents: Mutex<Contents>,
    changed: Condvar,
}

impl Inbox {
    /// A scenario that panics on a body while it looks through the inbox has changed nothing in it.
    fn lock(&self) -> MutexGuard<'_, Contents> {
        self.contents.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Every request but INVITE and ACK gets a 200 at once, unless a scenario answers for its Request-URI.
    fn receive(&self, arrived: Arrived) {
        let is_manual = arrived.uri().is_some_and(|uri| self.lock().manual.contains(uri));
        if !is_manual && !matches!(arrived.method(), None | Some("INVITE" | "ACK")) {
            // A host that has closed the connection sends the request again.
            let _ = arrived.reply_with(200);
        }
        self.lock().messages.push(arrived);
        self.changed.notify_all();
    }

    pub(crate) fn answer_manually(&self, uri: &str) {
        self.lock().manual.insert(uri.to_owned());
    }

    pub(crate) fn answer_automatically(&self, uri: &str) {
        self.lock().manual.remove(uri);
    }

    /// Takes the first message that is wanted, and waits for one if there is none.
    pub(crate) fn take(&self, timeout: Duration, wanted: impl Fn(&Message) -> bool) -> Option<Arrived> {
        let deadline = Instant::now() + timeout;
        let mut contents = self.lock();
        loop {
            if let Some(index) = contents.messages.iter().position(|arrived| wanted(arrived)) {
                return Some(contents.messages.remove(index));
            }
            let left = deadline.checked_duration_since(Instant::now())?;
            contents = self.changed.wait_timeout(contents, left).unwrap_or_else(PoisonError::into_inner).0;
        }
    }

    /// Takes all that has come and is wanted.
    pub(crate) fn take_all(&self, wanted: impl Fn(&Message) -> bool) -> Vec<Arrived> {
        self.lock().messages.extract_if(.., |arrived| wanted(arrived)).collect()
    }

    pub(crate) fn malformed(&self) -> Vec<String> {
        self.lock().malformed.clone()
    }

    fn read_datagrams(&self, socket: &Arc<UdpSocket>) {
        let mut buffer = vec![0; LARGEST_MESSAGE];
        while let Ok((length, peer)) = socket.recv_from(&mut buffer) {
            if mcx_syntax::message::after_keep_alives(&buffer[..length]).is_empty() {
                continue;
            }
            match Message::parse(&buffer[..length]) {
                Ok(message) => self.receive(Arrived { message, link: Link::Udp(socket.clone(), peer) }),
                Err(fault) => self.lock().malformed.push(fault.cause),
            }
        }
    }

    fn read_stream(&self, stream: &Arc<TcpStream>) {
        let mut buffer = Vec::new();
        let mut chunk = vec![0; LARGEST_MESSAGE];
        while let Ok(count @ 1..) = (&**stream).read(&mut chunk) {
            buffer.extend_from_slice(&chunk[..count]);
            loop {
                match Message::parse_stream(&buffer, LARGEST_MESSAGE) {
                    Ok(Some((message, length))) => {
                        buffer.drain(..length);
                        self.receive(Arrived { message, link: Link::Tcp(stream.clone()) });
                    }
                    Ok(None) => break,
                    Err(fault) => return self.lock().malformed.push(fault.cause),
                }
            }
        }
    }
}

pub(crate) struct Network {
    pub(crate) hops: Hops,
    pub(crate) inbox: Arc<Inbox>,
    /// At the next hop.
    pub(crate) trusted: Arc<UdpSocket>,
    pub(crate) untrusted: Option<Arc<UdpSocket>>,
    /// TCP ports that are bound and do not listen, so that they refuse connections and nobody else takes them.
    _refusing: Vec<Socket>,
}

impl Network {
    pub(crate) fn open(hops: Hops, untrusted: Option<IpAddr>, has_tcp: bool) -> Result<Self> {
        let inbox = Arc::<Inbox>::default();
        let trusted = listen_on_udp(hops.next_hop, &inbox)?;
        listen_on_udp(hops.other_hop, &inbox)?;
        let untrusted = untrusted.map(|address| listen_on_udp((address, 0).into(), &inbox)).transpose()?;

        let mut refusing = vec![bind_tcp(hops.other_hop)?];
        let next_hop = bind_tcp(hops.next_hop)?;
        if has_tcp {
            next_hop.listen(128)?;
            let inbox = inbox.clone();
            thread::spawn(move || {
                for stream in TcpListener::from(next_hop).incoming().flatten() {
                    start_reading(stream, &inbox);
                }
            });
        } else {
            refusing.push(next_hop);
        }
        Ok(Self { hops, inbox, trusted, untrusted, _refusing: refusing })
    }

    /// A new connection from the trusted address.
    pub(crate) fn connect(&self, peer: SocketAddr, timeout: Duration) -> Result<Link> {
        let socket = bind_tcp((self.hops.next_hop.ip(), 0).into())?;
        socket.connect_timeout(&peer.into(), timeout).with_context(|| format!("cannot connect to {peer} by TCP"))?;
        Ok(start_reading(socket.into(), &self.inbox))
    }
}

fn listen_on_udp(address: SocketAddr, inbox: &Arc<Inbox>) -> Result<Arc<UdpSocket>> {
    let socket = Arc::new(UdpSocket::bind(address).with_context(|| format!("cannot listen on udp:{address}"))?);
    let reader = socket.clone();
    let inbox = inbox.clone();
    thread::spawn(move || inbox.read_datagrams(&reader));
    Ok(socket)
}

fn bind_tcp(address: SocketAddr) -> Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    // The last run's connections may still be in TIME_WAIT.
    socket.set_reuse_address(true)?;
    socket.bind(&address.into()).with_context(|| format!("cannot listen on tcp:{address}"))?;
    Ok(socket)
}

fn start_reading(stream: TcpStream, inbox: &Arc<Inbox>) -> Link {
    let stream = Arc::new(stream);
    let reader = stream.clone();
    let inbox = inbox.clone();
    thread::spawn(move || inbox.read_stream(&reader));
    Link::Tcp(stream)
}
