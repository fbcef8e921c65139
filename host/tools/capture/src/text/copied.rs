//! Reads whole messages as text: from sngrep, from Wireshark's Follow Stream, or bare.

use super::{endpoint, time};
use crate::packet::{Packet, Transport};
use crate::{PacketInfo, Place};

/// The text under each of the tool's headings, and the text before the first.
pub(super) fn packets(lines: &[&str]) -> Vec<Packet> {
    let mut packets = Vec::new();
    let mut current = Packet::new(PacketInfo::at_line(1), Transport::Datagram, Vec::new());
    for (index, line) in lines.iter().enumerate() {
        match heading(line, index + 2) {
            Some(seen) => {
                packets.push(std::mem::replace(&mut current, Packet::new(seen, Transport::Datagram, Vec::new())))
            }
            None => current.payload.extend(line.bytes().chain([b'\n'])),
        }
    }
    packets.push(current);
    packets
}

/// A line such as "2026/01/31 14:00:00.1 192.0.2.1:5060 -> 192.0.2.2:5060".
fn heading(line: &str, next_line: usize) -> Option<PacketInfo> {
    let (before, after) = line.split_once(" -> ")?;
    let words: Vec<_> = before.split_whitespace().collect();
    let (source, words) = words.split_last()?;
    Some(PacketInfo {
        place: Place::Line(next_line),
        time: time(words),
        source: Some(endpoint(source)?),
        destination: Some(endpoint(after.split_whitespace().next()?)?),
    })
}
