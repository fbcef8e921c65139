//! Where, when and between whom a capture shows a packet.

use std::fmt::{self, Display, Formatter};
use std::net::{IpAddr, SocketAddr};
use std::time::SystemTime;

use mcx_syntax::text::one_line;

/// What a capture says about a packet, apart from its content.
#[derive(Clone, Debug)]
pub struct PacketInfo {
    /// Its place in the file.
    pub place: Place,
    /// Its time, if the capture shows it.
    pub time: Option<Time>,
    /// Its sender, if the capture shows it.
    pub source: Option<Endpoint>,
    /// Its receiver, if the capture shows it.
    pub destination: Option<Endpoint>,
}

impl PacketInfo {
    /// Text with no capture tool's line above it.
    pub(crate) fn at_line(number: usize) -> Self {
        Self { place: Place::Line(number), time: None, source: None, destination: None }
    }

    pub(crate) fn route(&self) -> Route {
        (self.source.clone(), self.destination.clone())
    }
}

/// A source and a destination.
pub(crate) type Route = (Option<Endpoint>, Option<Endpoint>);

/// A place in a file, counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    /// In pcap or pcapng, as Wireshark numbers them.
    Packet(usize),
    /// In text.
    Line(usize),
}

impl Display for Place {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Packet(number) => write!(formatter, "packet {number}"),
            Self::Line(number) => write!(formatter, "line {number}"),
        }
    }
}

/// When a packet was captured.
#[derive(Clone, Debug, PartialEq)]
pub enum Time {
    /// From pcap or pcapng; between 1970 and 2106.
    Exact(SystemTime),
    /// As a tool printed it, in a time zone that the text does not name. Digits and punctuation only.
    Printed(String),
}

/// One end of a packet's way.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Endpoint {
    /// The machine.
    pub host: Host,
    /// A number, or a service name from tcpdump. Empty for a later fragment.
    pub port: String,
}

/// A machine, as the capture gives it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Host {
    /// By its address.
    Address(IpAddr),
    /// By the name that tcpdump looked up.
    Name(String),
}

impl From<SocketAddr> for Endpoint {
    fn from(address: SocketAddr) -> Self {
        Self { host: Host::Address(address.ip()), port: address.port().to_string() }
    }
}

impl Display for Endpoint {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        let port = one_line(&self.port);
        match &self.host {
            Host::Address(IpAddr::V6(address)) => write!(formatter, "[{address}]:{port}"),
            Host::Address(address) => write!(formatter, "{address}:{port}"),
            Host::Name(name) => write!(formatter, "{}:{port}", one_line(name)),
        }
    }
}
