//! The transports of SIP, and where they lead.

/// A SIP transport.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs, reason = "their names say all")]
pub enum Transport {
    Udp,
    Tcp,
    Tls,
}

impl Transport {
    /// Its name in a Via header.
    pub fn name(self) -> &'static str {
        ["UDP", "TCP", "TLS"][self as usize]
    }

    /// By its name, in any letter case.
    pub fn named(name: &str) -> Option<Self> {
        [Self::Udp, Self::Tcp, Self::Tls].into_iter().find(|known| known.name().eq_ignore_ascii_case(name))
    }
}

/// One server of a hop, and how it is reached (RFC 3263, 4).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs, reason = "their names say all")]
pub struct Target<Address> {
    pub transport: Transport,
    pub address: Address,
}
