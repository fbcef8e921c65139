//! What every reader makes of a file: UDP datagrams and TCP segments.

use crate::PacketInfo;

pub(crate) struct Packet {
    pub(crate) seen: PacketInfo,
    pub(crate) transport: Transport,
    pub(crate) payload: Vec<u8>,
    /// Why the payload ends early, if it is known to.
    pub(crate) loss: Option<Loss>,
    /// How many spaces followed the payload. Plain ngrep pads with them, so some may belong to it.
    pub(crate) padding: usize,
    /// It was joined from fragments that the text does not put in order.
    pub(crate) is_guessed: bool,
}

impl Packet {
    pub(crate) fn new(seen: PacketInfo, transport: Transport, payload: Vec<u8>) -> Self {
        Self { seen, transport, payload, loss: None, padding: 0, is_guessed: false }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Transport {
    /// A UDP datagram, or text that a tool has already put together.
    Datagram,
    /// A TCP SYN, with its sequence number.
    Opening(u32),
    /// TCP data. ngrep and `tcpdump -q` do not show its place in the stream.
    Segment(Option<Span>),
}

/// A segment's place in its stream.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Span {
    pub(crate) sequence: u32,
    /// On the wire, which may be more than the capture kept.
    pub(crate) length: usize,
}

/// Why bytes are not in the capture.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Loss {
    SnapLength,
    Fragment,
    Segment,
}

impl Loss {
    pub(crate) fn cause(self) -> &'static str {
        match self {
            Self::SnapLength => "the capture kept only the start of the packet; capture again with -s 0",
            Self::Fragment => {
                "an IP fragment is missing; a filter by port drops all fragments but the first, so filter by host"
            }
            Self::Segment => "a TCP segment is missing from the capture",
        }
    }
}
