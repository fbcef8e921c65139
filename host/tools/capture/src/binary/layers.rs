//! Takes the link, IP and transport headers off each frame.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, UNIX_EPOCH};

use etherparse::{EtherType, IpNumber, Ipv6ExtensionSlice, LaxNetSlice, LaxSlicedPacket, TcpSlice, UdpHeaderSlice};
use pcap_parser::Linktype;

use super::Frame;
use super::fragments::{Fragment, Fragments};
use crate::packet::{Loss, Packet, Span, Transport};
use crate::{PacketInfo, Place, Time, starts};

/// What an IP packet carries.
#[derive(Clone)]
pub(super) struct Carried {
    pub(super) number: usize,
    pub(super) since_epoch: Option<Duration>,
    pub(super) source: IpAddr,
    pub(super) destination: IpAddr,
    pub(super) protocol: IpNumber,
    pub(super) bytes: Vec<u8>,
    /// On the wire, which may be more than the capture kept.
    pub(super) length: usize,
    pub(super) loss: Option<Loss>,
}

#[derive(Default)]
pub(super) struct Layers {
    packets: Vec<Packet>,
    fragments: Fragments,
    /// For each reason why packets are not read: the first of them, and their count.
    unread: BTreeMap<String, (usize, usize)>,
}

impl Layers {
    pub(super) fn take(&mut self, frame: &Frame) {
        let sliced = match slice(frame) {
            Ok(sliced) => sliced,
            Err(reason) => return self.pass_over(frame.number, &reason),
        };
        match sliced.and_then(|sliced| carried(frame, &sliced.net?)) {
            Some((carried, None)) => self.take_transport(carried),
            Some((carried, Some(fragment))) => {
                if let Some(whole) = self.fragments.add(carried, fragment) {
                    self.take_transport(whole);
                }
            }
            None if starts::find(frame.bytes).is_some() => {
                self.pass_over(frame.number, "it holds SIP, but has no IP header where one is expected")
            }
            None => {}
        }
    }

    pub(super) fn finish(mut self, warnings: &mut Vec<String>) -> Vec<Packet> {
        let (beginnings, orphans) = std::mem::take(&mut self.fragments).finish();
        for beginning in beginnings {
            self.take_transport(beginning);
        }
        for number in orphans {
            self.pass_over(number, "it is an IP fragment, and the first one is missing");
        }
        warnings.extend(self.unread.iter().map(|(reason, (first, count))| match count - 1 {
            0 => format!("packet {first} is not read: {reason}"),
            others => format!("packet {first} and {others} more like it are not read: {reason}"),
        }));
        self.packets.sort_by_key(|packet| packet.seen.place);
        self.packets
    }

    fn pass_over(&mut self, number: usize, reason: &str) {
        let (first, count) = self.unread.entry(reason.into()).or_insert((number, 0));
        *first = number.min(*first);
        *count += 1;
    }

    fn take_transport(&mut self, carried: Carried) {
        let Carried { number, protocol, ref bytes, loss, .. } = carried;
        let mut push = |(source, destination), transport, payload: &[u8]| {
            let seen = PacketInfo {
                place: Place::Packet(number),
                time: carried.since_epoch.map(|since| Time::Exact(UNIX_EPOCH + since)),
                source: Some(SocketAddr::new(carried.source, source).into()),
                destination: Some(SocketAddr::new(carried.destination, destination).into()),
            };
            self.packets.push(Packet { loss, ..Packet::new(seen, transport, payload.to_vec()) });
        };
        if protocol == IpNumber::TCP
            && let Ok(tcp) = TcpSlice::from_slice(bytes)
        {
            let ports = (tcp.source_port(), tcp.destination_port());
            if tcp.syn() {
                push(ports, Transport::Opening(tcp.sequence_number()), &[]);
            }
            let length = carried.length.saturating_sub(tcp.header_len());
            if length > 0 && !tcp.rst() {
                let sequence = tcp.sequence_number().wrapping_add(tcp.syn().into());
                push(ports, Transport::Segment(Some(Span { sequence, length })), tcp.payload());
            }
        } else if protocol == IpNumber::UDP
            && let Ok(udp) = UdpHeaderSlice::from_slice(bytes)
            && let payload = &bytes[udp.slice().len()..]
            && starts::opens(payload)
        {
            push((udp.source_port(), udp.destination_port()), Transport::Datagram, payload);
        } else if protocol == IpNumber::ENCAPSULATING_SECURITY_PAYLOAD {
            self.pass_over(number, "it is encrypted with IPsec");
        } else if [IpNumber::ICMP, IpNumber::IPV6_ICMP].contains(&protocol) {
            // An ICMP error quotes a packet that the capture already has.
        } else if starts::find(bytes).is_some() {
            self.pass_over(number, "its SIP is inside a tunnel or another protocol, not directly in UDP or TCP");
        } else if loss == Some(Loss::SnapLength) && [IpNumber::UDP, IpNumber::TCP].contains(&protocol) {
            self.pass_over(number, Loss::SnapLength.cause());
        }
    }
}

/// None for a frame too short for its link's header.
fn slice<'a>(frame: &Frame<'a>) -> Result<Option<LaxSlicedPacket<'a>>, String> {
    let bytes = frame.bytes;
    let cooked = |type_at: usize, header: usize| {
        let ether_type = EtherType(u16::from_be_bytes(*bytes.get(type_at..)?.first_chunk()?));
        Some(LaxSlicedPacket::from_ether_type(ether_type, bytes.get(header..)?))
    };
    let ip_after = |header: usize| LaxSlicedPacket::from_ip(bytes.get(header..)?).ok();
    Ok(match frame.link {
        Linktype::ETHERNET => LaxSlicedPacket::from_ethernet(bytes).ok(),
        Linktype::LINUX_SLL => cooked(14, 16),
        Linktype::LINUX_SLL2 => cooked(0, 20),
        Linktype::NULL | Linktype::LOOP => ip_after(4),
        // Some systems write their own numbers for raw IP.
        Linktype::RAW | Linktype::IPV4 | Linktype::IPV6 | Linktype(12 | 14) => ip_after(0),
        Linktype(other) => return Err(format!("link type {other} is not Ethernet, Linux cooked, loopback or raw IP")),
    })
}

fn carried(frame: &Frame, net: &LaxNetSlice) -> Option<(Carried, Option<Fragment>)> {
    let payload = net.ip_payload_ref()?;
    let (source, destination, length, fragment): (IpAddr, IpAddr, _, _) = match net {
        LaxNetSlice::Ipv4(ip) => {
            let header = ip.header();
            let id = header.identification().into();
            let offset = header.fragments_offset();
            let headers = header.slice().len() + ip.extensions().auth.map_or(0, |auth| auth.slice().len());
            let length = usize::from(header.total_len()).saturating_sub(headers);
            let fragment = Fragment { id, offset, more_follow: header.more_fragments() };
            (header.source_addr().into(), header.destination_addr().into(), length, Some(fragment))
        }
        LaxNetSlice::Ipv6(ip) => {
            let fragment = ip.extensions().clone().into_iter().find_map(|extension| match extension {
                Ipv6ExtensionSlice::Fragment(header) => {
                    let id = header.identification();
                    let offset = header.fragment_offset();
                    Some(Fragment { id, offset, more_follow: header.more_fragments() })
                }
                _ => None,
            });
            let length = usize::from(ip.header().payload_length()).saturating_sub(ip.extensions().slice().len());
            (ip.header().source_addr().into(), ip.header().destination_addr().into(), length, fragment)
        }
        LaxNetSlice::Arp(_) => return None,
    };
    let carried = Carried {
        number: frame.number,
        since_epoch: frame.since_epoch,
        source,
        destination,
        protocol: payload.ip_number,
        bytes: payload.payload.to_vec(),
        // With segmentation offload, the header may give no length.
        length: length.max(payload.payload.len()),
        loss: payload.incomplete.then_some(Loss::SnapLength),
    };
    Some((carried, fragment.filter(|_| payload.fragmented)))
}
