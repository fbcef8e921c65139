//! Puts IPv4 and IPv6 fragments together, in whatever order and however often they were captured.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use etherparse::defrag::IpDefragBuf;
use etherparse::{IpFragOffset, IpNumber};

use super::layers::Carried;
use crate::packet::Loss;

/// How long Linux waits for the other fragments. After that, the same ID is another datagram's.
const REASSEMBLY_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub(super) struct Fragment {
    pub(super) id: u32,
    pub(super) offset: IpFragOffset,
    pub(super) more_follow: bool,
}

#[derive(Default)]
pub(super) struct Fragments {
    open: HashMap<(IpAddr, IpAddr, IpNumber, u32), Datagram>,
    abandoned: Vec<Datagram>,
}

struct Datagram {
    buffer: IpDefragBuf,
    /// The fragment that was captured first, for its number and time.
    earliest: (usize, Option<Duration>),
    /// The fragment with the transport's header.
    beginning: Option<Carried>,
    loss: Loss,
}

impl Datagram {
    fn new(carried: &Carried) -> Self {
        let buffer = IpDefragBuf::new(carried.protocol, Vec::new(), Vec::new());
        Self { buffer, earliest: (carried.number, carried.since_epoch), beginning: None, loss: Loss::Fragment }
    }

    /// Whether it already has other bytes in this fragment's place, or has waited too long.
    fn excludes(&self, carried: &Carried, start: usize) -> bool {
        let end = start + carried.bytes.len();
        let differs = self.buffer.sections().iter().any(|section| {
            let from = start.max(section.start.into());
            let to = end.min(section.end.into());
            from < to && self.buffer.data().get(from..to) != Some(&carried.bytes[from - start..to - start])
        });
        differs
            || self
                .earliest
                .1
                .zip(carried.since_epoch)
                .is_some_and(|(then, now)| now.abs_diff(then) > REASSEMBLY_TIMEOUT)
    }
}

impl Fragments {
    /// The whole datagram, if this fragment completes it.
    pub(super) fn add(&mut self, carried: Carried, fragment: Fragment) -> Option<Carried> {
        let key = (carried.source, carried.destination, carried.protocol, fragment.id);
        let start = usize::from(fragment.offset.byte_offset());
        let datagram = self.open.entry(key).or_insert_with(|| Datagram::new(&carried));
        if datagram.excludes(&carried, start) {
            self.abandoned.push(std::mem::replace(datagram, Datagram::new(&carried)));
        }
        // A complete datagram stays, so that a second sight of its fragments is known as one.
        if datagram.buffer.is_complete() {
            return None;
        }
        let is_added = carried.loss.is_none()
            && datagram.buffer.add(fragment.offset, fragment.more_follow, &carried.bytes).is_ok();
        datagram.loss = carried.loss.unwrap_or(datagram.loss);
        if start == 0 {
            datagram.beginning.get_or_insert(carried);
        }
        if !is_added || !datagram.buffer.is_complete() {
            return None;
        }
        let bytes = datagram.buffer.data().clone();
        Some(Carried { length: bytes.len(), bytes, loss: None, ..datagram.beginning.take()? })
    }

    /// Of the datagrams that stay incomplete: their first fragments, and the numbers of those that lack one.
    pub(super) fn finish(self) -> (Vec<Carried>, Vec<usize>) {
        let mut beginnings = Vec::new();
        let mut orphans = Vec::new();
        for datagram in self.open.into_values().chain(self.abandoned).filter(|each| !each.buffer.is_complete()) {
            match datagram.beginning {
                Some(beginning) => beginnings.push(Carried { loss: Some(datagram.loss), ..beginning }),
                None => orphans.push(datagram.earliest.0),
            }
        }
        (beginnings, orphans)
    }
}
