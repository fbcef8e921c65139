//! Joins the segments of each TCP connection, in each direction, into runs of bytes without a gap.

use std::collections::HashMap;

use crate::packet::{Loss, Packet, Span, Transport};
use crate::packet_info::Route;
use crate::{Form, PacketInfo, starts};

/// Without sequence numbers, a segment equal to one of this many before it counts as a retransmission.
const RECENT_SEGMENTS: usize = 16;
/// A shorter segment, such as a line end, may well be sent twice on purpose.
const MIN_DISTINCT_BYTES: usize = 5;

/// A datagram, or as much of a stream as follows on without a gap.
#[derive(Default)]
pub(crate) struct Run {
    pub(crate) bytes: Vec<u8>,
    /// The packets that it is made of; at least one.
    pub(crate) pieces: Vec<Piece>,
    /// Why it ends early, if it is known to.
    pub(crate) loss: Option<Loss>,
    pub(crate) is_stream: bool,
}

pub(crate) struct Piece {
    pub(crate) offset: usize,
    pub(crate) seen: PacketInfo,
    /// As in [`Packet`].
    pub(crate) padding: usize,
    pub(crate) is_guessed: bool,
    pub(crate) is_numbered: bool,
}

impl Run {
    fn of(packet: Packet, overlap: usize) -> Self {
        let mut run = Self::default();
        run.push(packet, overlap);
        run
    }

    fn push(&mut self, packet: Packet, overlap: usize) {
        let Packet { seen, transport, payload, loss, padding, is_guessed } = packet;
        let is_numbered = transport != Transport::Segment(None);
        self.pieces.push(Piece { offset: self.bytes.len(), seen, padding, is_guessed, is_numbered });
        self.bytes.extend(payload.get(overlap..).unwrap_or_default());
        self.is_stream = transport != Transport::Datagram;
        self.loss = loss;
    }

    /// The packets that hold these bytes.
    pub(crate) fn pieces_of(&self, start: usize, end: usize) -> &[Piece] {
        let after = |offset| self.pieces.partition_point(|piece| piece.offset <= offset);
        &self.pieces[after(start) - 1..after(start.max(end.saturating_sub(1)))]
    }
}

/// One direction of one connection.
struct Stream {
    opening: Option<u32>,
    segments: Vec<Packet>,
}

pub(crate) fn join(packets: Vec<Packet>, form: Form, warnings: &mut Vec<String>) -> Vec<Run> {
    let mut runs = Vec::new();
    let mut streams = Vec::<Stream>::new();
    let mut current = HashMap::<Route, usize>::new();
    for packet in packets {
        let known = current.get(&packet.seen.route()).copied();
        let opening = match packet.transport {
            Transport::Datagram => {
                runs.push(Run::of(packet, 0));
                continue;
            }
            Transport::Opening(sequence) => Some(sequence),
            Transport::Segment(_) => None,
        };
        // Another SYN on the same ports begins another connection.
        let index =
            known.filter(|&index| opening.is_none() || streams[index].opening == opening).unwrap_or_else(|| {
                current.insert(packet.seen.route(), streams.len());
                streams.push(Stream { opening, segments: Vec::new() });
                streams.len() - 1
            });
        if opening.is_none() {
            streams[index].segments.push(packet);
        }
    }
    let mut encrypted = Vec::new();
    for Stream { segments, .. } in streams {
        let Some(first) = segments.first().map(|first| first.seen.clone()) else { continue };
        let is_tls = segments.iter().any(|segment| is_tls(segment, form));
        let is_snapped = segments.iter().any(|segment| segment.loss.is_some());
        let joined = runs_of(segments, form);
        if joined.iter().any(|run| starts::find(&run.bytes).is_some()) {
            let after_gaps = joined.windows(2).filter(|pair| pair[0].loss == Some(Loss::Segment));
            warnings.extend(
                after_gaps.map(|pair| format!("before {}, {}", pair[1].pieces[0].seen.place, Loss::Segment.cause())),
            );
            runs.extend(joined);
        } else if is_tls {
            encrypted.push(first);
        } else if is_snapped {
            warnings.push(format!("{} is not read: {}", first.place, Loss::SnapLength.cause()));
        }
    }
    if let Some(PacketInfo { place, source: Some(source), destination: Some(destination), .. }) = encrypted.first() {
        warnings.push(format!(
            "TLS cannot be read, as from {source} to {destination} at {place}; \
             take the request from the proxy's log, or capture where it is not encrypted"
        ));
    }
    runs
}

/// Text has dots for a TLS record's header, so only the port tells.
fn is_tls(segment: &Packet, form: Form) -> bool {
    let mut ends = [&segment.seen.source, &segment.seen.destination].into_iter().flatten();
    form == Form::Pcap && matches!(segment.payload[..], [0x14..=0x17, 3, 0..=4, ..])
        || ends.any(|end| ["5061", "sip-tls", "sips"].contains(&end.port.as_str()))
}

fn runs_of(segments: Vec<Packet>, form: Form) -> Vec<Run> {
    let mut runs = Vec::<Run>::new();
    let mut end = i64::MIN;
    for (start, length, packet) in in_order(segments) {
        if start + length <= end {
            continue;
        }
        // Text that has lost carriage returns cannot be cut at a byte's number.
        let can_be_cut = form == Form::Pcap || packet.payload.len() as i64 == length;
        let overlap = if can_be_cut && start < end { (end - start) as usize } else { 0 };
        match runs.last_mut() {
            Some(run) if run.loss.is_none() && start + overlap as i64 == end => run.push(packet, overlap),
            last => {
                if let Some(run) = last {
                    run.loss.get_or_insert(Loss::Segment);
                }
                runs.push(Run::of(packet, overlap));
            }
        }
        end = start + length;
    }
    runs
}

/// Each segment with its offset in the stream and its length on the wire, by offset.
fn in_order(segments: Vec<Packet>) -> Vec<(i64, i64, Packet)> {
    let mut placed = Vec::<(i64, i64, Packet)>::new();
    let mut previous = None;
    for packet in segments {
        if let Transport::Segment(Some(Span { sequence, length })) = packet.transport {
            // Sequence numbers wrap, so only the distance from the one before counts.
            let start = previous.map_or(0, |(number, start)| start + i64::from(sequence.wrapping_sub(number) as i32));
            previous = Some((sequence, start));
            placed.push((start, length as i64, packet));
        } else if !is_repeated(&packet, &placed) {
            let start = placed.last().map_or(0, |(start, length, _)| start + length);
            placed.push((start, packet.payload.len() as i64, packet));
        }
    }
    placed.sort_by_key(|(start, _, packet)| (*start, packet.loss.is_some()));
    placed
}

/// Two messages may end in equal segments, so only those since the last message began count.
fn is_repeated(packet: &Packet, earlier: &[(i64, i64, Packet)]) -> bool {
    for (_, _, other) in earlier.iter().rev().take(RECENT_SEGMENTS) {
        if other.payload == packet.payload {
            return packet.payload.len() >= MIN_DISTINCT_BYTES;
        }
        if starts::find(&other.payload).is_some() {
            break;
        }
    }
    false
}
