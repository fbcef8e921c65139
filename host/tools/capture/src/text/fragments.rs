//! Joins the IP fragments that tcpdump and ngrep print one by one, often without an ID or an offset.

use crate::packet::{Loss, Packet};
use crate::{Form, PacketInfo};

/// A fragment belongs to a first fragment at most this many packets away.
const REACH: usize = 64;
const UDP_HEADER_BYTES: usize = 8;

pub(super) enum Role {
    Whole,
    /// The fragment with the UDP header.
    First {
        id: Option<String>,
    },
    Later(Later),
}

pub(super) struct Later {
    pub(super) id: String,
    pub(super) offset: Option<usize>,
    /// Known only where it is needed, for want of an offset.
    pub(super) is_last: bool,
}

pub(super) fn join(mut printed: Vec<(Packet, Role)>, form: Form) -> Vec<Packet> {
    let mut members = vec![Vec::<usize>::new(); printed.len()];
    for index in 0..printed.len() {
        let (packet, Role::Later(later)) = &printed[index] else { continue };
        let nearby = (index.saturating_sub(REACH)..index).rev().chain(index + 1..printed.len().min(index + REACH));
        let others = |first: usize| {
            members[first].iter().filter_map(|&member| match &printed[member] {
                (packet, Role::Later(later)) => Some((packet, later)),
                _ => None,
            })
        };
        let has_room = |first: &usize| {
            let (candidate, Role::First { id }) = &printed[*first] else { return false };
            let takes_its_place = |(other, its): (&Packet, &Later)| {
                its.id != later.id
                    || other.payload == packet.payload && later.offset.is_none()
                    || its.is_last && later.is_last
                    || its.offset.is_some() && its.offset == later.offset
            };
            has_same_hosts(&candidate.seen, &packet.seen)
                && id.as_ref().is_none_or(|id| *id == later.id)
                && !others(*first).any(takes_its_place)
        };
        let candidates: Vec<_> = nearby.filter(has_room).collect();
        let Some(&first) = candidates.first() else { continue };
        let is_rival = |other: &usize| *other < index && printed[*other].0.payload != printed[first].0.payload;
        let is_unordered = later.offset.is_none() && !later.is_last && others(first).any(|(_, its)| !its.is_last);
        printed[first].0.is_guessed |= is_unordered || candidates.iter().any(is_rival);
        members[first].push(index);
    }
    for (first, members) in members.into_iter().enumerate() {
        let mut rest: Vec<_> = (members.into_iter())
            .filter_map(|member| match &mut printed[member] {
                (packet, Role::Later(later)) => {
                    Some((later.offset, later.is_last, std::mem::take(&mut packet.payload), packet.padding))
                }
                _ => None,
            })
            .collect();
        rest.sort_by_key(|(offset, is_last, ..)| (*offset, *is_last));
        let packet = &mut printed[first].0;
        for (offset, _, payload, padding) in rest {
            if !append(packet, offset.filter(|_| form != Form::Tcpdump), &payload) {
                packet.loss = Some(Loss::Fragment);
                break;
            }
            packet.padding = padding;
        }
    }
    printed.into_iter().filter(|(_, role)| !matches!(role, Role::Later(_))).map(|(packet, _)| packet).collect()
}

/// ngrep prints one character for each byte, so an offset shows a gap, or the spaces that its padding hid.
fn append(packet: &mut Packet, offset: Option<usize>, payload: &[u8]) -> bool {
    if let Some(length) = offset.map(|offset| offset.saturating_sub(UDP_HEADER_BYTES)) {
        if length > packet.payload.len() + packet.padding {
            return false;
        }
        packet.payload.resize(length.max(packet.payload.len()), b' ');
    }
    packet.payload.extend(payload);
    true
}

fn has_same_hosts(one: &PacketInfo, other: &PacketInfo) -> bool {
    let hosts = |seen: &PacketInfo| [seen.source.clone(), seen.destination.clone()].map(|end| end.map(|end| end.host));
    hosts(one) == hosts(other)
}
