//! What the tasks of sockets, connections and name look-ups report, and of whom.

use std::net::{IpAddr, SocketAddr};

use mcx_host::config::Transport;
use mcx_host::sip::Message;
use mcx_syntax::message::Malformed;
use tokio::net::TcpStream;

use crate::locate::{Hop, Located};

/// The other end of a message, and the way to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Peer {
    pub(crate) transport: Transport,
    pub(crate) address: SocketAddr,
    /// The index of a UDP socket, or the number of a connection.
    pub(crate) link: usize,
    /// The address of ours to which it sent a datagram, from which the response must come (RFC 3581, 4).
    pub(crate) asked: Option<IpAddr>,
}

pub(crate) enum Signal {
    Received(Result<Message, Malformed>, Peer),
    Accepted(TcpStream, SocketAddr, Transport),
    /// A keep-alive (RFC 5626, 3.5.1).
    Ping(Peer),
    Closed {
        peer: Peer,
        was_open: bool,
    },
    Resolved(Hop, anyhow::Result<Located>),
}
