//! Builds packets and capture files.

use std::net::SocketAddr;

use etherparse::{
    IpFragOffset, IpHeaders, IpNumber, Ipv4Header, Ipv6FragmentHeader, Ipv6Header, PacketBuilder, PacketBuilderStep,
    TcpOptionElement,
};

/// The time of the first packet, 2027-01-15T08:00:00Z. Each is a millisecond after the one before.
pub const START: u32 = 1_800_000_000;
pub const ETHERNET: u32 = 1;

/// Who sends to whom.
#[derive(Clone, Copy)]
pub struct Way(SocketAddr, SocketAddr);

impl Way {
    pub fn new(source: &str, destination: &str) -> Self {
        Self(source.parse().unwrap(), destination.parse().unwrap())
    }

    pub fn back(self) -> Self {
        Self(self.1, self.0)
    }

    fn ip(self) -> PacketBuilderStep<IpHeaders> {
        match self {
            Self(SocketAddr::V4(from), SocketAddr::V4(to)) => {
                PacketBuilder::ipv4(from.ip().octets(), to.ip().octets(), 64)
            }
            Self(SocketAddr::V6(from), SocketAddr::V6(to)) => {
                PacketBuilder::ipv6(from.ip().octets(), to.ip().octets(), 64)
            }
            _ => panic!("two families"),
        }
    }

    pub fn udp(self, payload: impl AsRef<[u8]>) -> Vec<u8> {
        let mut packet = Vec::new();
        self.ip().udp(self.0.port(), self.1.port()).write(&mut packet, payload.as_ref()).unwrap();
        packet
    }

    pub fn syn(self, sequence: u32) -> Vec<u8> {
        let mut packet = Vec::new();
        self.ip().tcp(self.0.port(), self.1.port(), sequence, 1000).syn().write(&mut packet, &[]).unwrap();
        packet
    }

    /// With timestamps, as Linux sends it.
    pub fn tcp(self, sequence: u32, payload: impl AsRef<[u8]>) -> Vec<u8> {
        let options = [TcpOptionElement::Noop, TcpOptionElement::Noop, TcpOptionElement::Timestamp(7, 0x0a41)];
        let segment = self.ip().tcp(self.0.port(), self.1.port(), sequence, 1000).ack(1).psh().options(&options);
        let mut packet = Vec::new();
        segment.unwrap().write(&mut packet, payload.as_ref()).unwrap();
        packet
    }

    pub fn segments(self, sequence: u32, stream: impl AsRef<[u8]>, size: usize) -> Vec<Vec<u8>> {
        let segment = |(index, chunk)| self.tcp(sequence.wrapping_add((index * size) as u32), chunk);
        stream.as_ref().chunks(size).enumerate().map(segment).collect()
    }

    /// A datagram in fragments of `size` bytes, a multiple of 8.
    pub fn fragments(self, id: u16, payload: impl AsRef<[u8]>, size: usize) -> Vec<Vec<u8>> {
        let whole = self.udp(payload);
        let (header, datagram) = whole.split_at(if self.0.is_ipv4() { 20 } else { 40 });
        let fragment = |(index, chunk): (usize, &[u8])| {
            let offset = IpFragOffset::try_new((index * size / 8) as u16).unwrap();
            let more = (index + 1) * size < datagram.len();
            if let Ok((mut ip, _)) = Ipv4Header::from_slice(header) {
                (ip.identification, ip.fragment_offset, ip.more_fragments, ip.dont_fragment) =
                    (id, offset, more, false);
                ip.set_payload_len(chunk.len()).unwrap();
                ip.header_checksum = ip.calc_header_checksum();
                return [&ip.to_bytes(), chunk].concat();
            }
            let mut ip = Ipv6Header::from_slice(header).unwrap().0;
            (ip.next_header, ip.payload_length) = (IpNumber::IPV6_FRAGMENTATION_HEADER, chunk.len() as u16 + 8);
            [&ip.to_bytes()[..], &Ipv6FragmentHeader::new(IpNumber::UDP, offset, more, id.into()).to_bytes(), chunk]
                .concat()
        };
        datagram.chunks(size).enumerate().map(fragment).collect()
    }
}

pub fn ether_type(packet: &[u8]) -> [u8; 2] {
    if packet[0] >> 4 == 4 { [0x08, 0x00] } else { [0x86, 0xdd] }
}

pub fn ethernet(packet: &[u8]) -> Vec<u8> {
    [&[2; 12][..], &ether_type(packet), packet].concat()
}

/// How a pcap file is written.
#[derive(Clone, Copy)]
pub struct Layout {
    pub link: u32,
    pub is_big_endian: bool,
    pub has_nanoseconds: bool,
    pub snap_length: usize,
}

pub const USUAL: Layout = Layout { link: ETHERNET, is_big_endian: false, has_nanoseconds: false, snap_length: 65535 };

impl Layout {
    pub fn words(self, words: &[u32]) -> Vec<u8> {
        words.iter().flat_map(|word| if self.is_big_endian { word.to_be_bytes() } else { word.to_le_bytes() }).collect()
    }

    /// Two 16-bit fields as one word.
    pub fn pair(self, first: u32, second: u32) -> u32 {
        if self.is_big_endian { first << 16 | second } else { second << 16 | first }
    }

    pub fn file(self, frames: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
        let (magic, millisecond) = if self.has_nanoseconds { (0xa1b2_3c4d, 1_000_000) } else { (0xa1b2_c3d4, 1000) };
        let mut file = self.words(&[magic, self.pair(2, 4), 0, 0, self.snap_length as u32, self.link]);
        for (index, frame) in (0..).zip(frames) {
            let kept = &frame[..frame.len().min(self.snap_length)];
            file.extend(self.words(&[
                START + index / 1000,
                index % 1000 * millisecond,
                kept.len() as u32,
                frame.len() as u32,
            ]));
            file.extend(kept);
        }
        file
    }
}

/// These IP packets, as tcpdump writes them for Ethernet.
pub fn pcap(packets: &[Vec<u8>]) -> Vec<u8> {
    USUAL.file(packets.iter().map(|packet| ethernet(packet)))
}
