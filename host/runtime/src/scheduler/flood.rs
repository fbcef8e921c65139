//! To refuse a flood takes most of a core. On a small machine the ordinary requests that are let in would take the
//! rest, and alerts would wait in the sockets. So during a flood the scheduler pauses between batches of those.

use std::time::{Duration, Instant};

const SMALL_MACHINE_CORES: usize = 4;
/// Over which refusals are counted. The Kamailio module sums its counters as often.
const WINDOW: Duration = Duration::from_millis(300);
/// A flood is so many refused for each that is served. A lesser peak is best served at full speed.
const REFUSED_OVER_SERVED: u64 = 4;
const PAUSE_OVER_WORK: u32 = 3;
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

pub(super) struct Flood {
    is_small_machine: bool,
    is_on: bool,
    window_end: Instant,
    /// The node's total when the window began.
    refused: u64,
    served: u64,
    /// No batch of ordinary requests begins before this.
    pub(super) pause_end: Instant,
}

impl Flood {
    pub(super) fn new(now: Instant, cores: usize) -> Self {
        let is_small_machine = cores <= SMALL_MACHINE_CORES;
        Self { is_small_machine, is_on: false, window_end: now, refused: 0, served: 0, pause_end: now }
    }

    /// After a batch of so many ordinary requests. `refused` gives how many the node has refused in all.
    pub(super) fn note_batch(&mut self, count: usize, took: Duration, now: Instant, refused: impl FnOnce() -> u64) {
        self.served += count as u64;
        if now >= self.window_end {
            let earlier = std::mem::replace(&mut self.refused, refused());
            let is_recent = now < self.window_end + WINDOW;
            self.is_on = is_recent && self.refused.saturating_sub(earlier) > REFUSED_OVER_SERVED * self.served;
            self.window_end = now + WINDOW;
            self.served = 0;
        }
        if self.is_on && self.is_small_machine {
            self.pause_end = now + LONGEST_PAUSE.min(took * PAUSE_OVER_WORK);
        }
    }
}

#[test]
fn a_small_machine_pauses_during_a_flood_and_not_during_a_lesser_peak_or_afterwards() {
    for (cores, expected) in [(4, [0, 0, 6, 6, 0]), (5, [0; 5])] {
        let mut now = Instant::now();
        let mut flood = Flood::new(now, cores);
        let pauses = [0, 30, 120, 210, 210].map(|refused| {
            now += WINDOW;
            flood.note_batch(10, Duration::from_millis(2), now, || refused);
            flood.pause_end.saturating_duration_since(now).as_millis()
        });
        assert_eq!(pauses, expected);
    }
}
