//! Pairs of numbers in shared memory, from any process to one. Unlike a queue, it allocates nothing and can be full.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

const PLACES: usize = 8192;

/// All zeros is its empty state.
pub(crate) struct Ring {
    /// How many places have ever been claimed, and how many read.
    claimed: AtomicU64,
    read: AtomicU64,
    /// The second number is written last, and is 0 until then.
    places: [[AtomicU64; 2]; PLACES],
}

impl Ring {
    /// False if it is full, or the second number is 0.
    pub(crate) fn push(&self, [first, second]: [u64; 2]) -> bool {
        let has_room = |claimed: u64| second != 0 && claimed < self.read.load(Acquire) + PLACES as u64;
        let claim = self.claimed.fetch_update(Relaxed, Relaxed, |claimed| has_room(claimed).then_some(claimed + 1));
        let Ok(place) = claim.map(|number| &self.places[number as usize % PLACES]) else { return false };
        place[0].store(first, Relaxed);
        place[1].store(second, Release);
        true
    }

    /// Only one process may call this.
    pub(crate) fn pop(&self) -> Option<[u64; 2]> {
        let number = self.read.load(Relaxed);
        let place = &self.places[number as usize % PLACES];
        let second = Some(place[1].load(Acquire)).filter(|second| *second != 0)?;
        let first = place[0].load(Relaxed);
        place[1].store(0, Relaxed);
        self.read.store(number + 1, Release);
        Some([first, second])
    }
}

#[test]
fn it_refuses_when_full_and_loses_nothing_among_several_writers() {
    let ring = Ring { claimed: 0.into(), read: 0.into(), places: [const { [const { AtomicU64::new(0) }; 2] }; PLACES] };
    assert_eq!((1..).take_while(|number| ring.push([0, *number])).count(), PLACES);
    let mut latest = [0; 3];
    let end = 3 * PLACES as u64;
    std::thread::scope(|scope| {
        for (writer, ring) in [(1, &ring), (2, &ring)] {
            scope.spawn(move || {
                for number in 1..=end {
                    while !ring.push([writer, number]) {}
                }
            });
        }
        while latest != [PLACES as u64, end, end] {
            let Some([writer, number]) = ring.pop() else { continue };
            assert_eq!(number, std::mem::replace(&mut latest[writer as usize], number) + 1);
        }
    });
    assert_eq!(ring.pop(), None);
}
