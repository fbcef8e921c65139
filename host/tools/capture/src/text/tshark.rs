//! Reads what `tshark -z follow,tcp,ascii,N` prints, and the same for UDP: each packet under a line with its length.

use super::endpoint;
use crate::packet::{Packet, Transport};
use crate::{PacketInfo, Place};

/// None if the lines are not of this form.
pub(super) fn packets(lines: &[&str]) -> Option<Vec<Packet>> {
    let mut packets = Vec::<Packet>::new();
    let mut transport = None;
    let mut nodes = [None, None];
    // The length of the packet that is being read, and how much of it the lines so far can stand for.
    let mut progress = None::<(usize, usize)>;
    for (index, line) in lines.iter().enumerate() {
        let is_due = progress.is_none_or(|(length, read)| read >= length);
        if let Some(kind) = line.strip_prefix("Follow: ").and_then(|kind| kind.strip_suffix(",ascii")) {
            transport = Some(if kind == "udp" { Transport::Datagram } else { Transport::Segment(None) });
        } else if line.starts_with("==========") {
            progress = None;
        } else if let (Some(transport), Ok(length), true) = (transport, line.trim().parse(), is_due) {
            // The second node's lengths are indented.
            let sender = usize::from(line.starts_with(char::is_whitespace));
            let source = nodes[sender].clone();
            let destination = nodes[1 - sender].clone();
            let seen = PacketInfo { place: Place::Line(index + 2), time: None, source, destination };
            packets.push(Packet::new(seen, transport, Vec::new()));
            progress = Some((length, 0));
        } else if let (Some((_, read)), Some(packet)) = (&mut progress, packets.last_mut()) {
            packet.payload.extend((*read > 0).then_some(b'\n').into_iter().chain(line.bytes()));
            *read += line.len() + 2;
        } else if let Some((node @ ("Node 0" | "Node 1"), address)) = line.split_once(": ") {
            nodes[usize::from(node == "Node 1")] = endpoint(address.trim());
        }
    }
    transport.map(|_| packets)
}
