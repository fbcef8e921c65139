//! To refuse a flood takes most of a core. On a small machine the ordinary requests that are let in would take the
//! rest, and alerts would wait in the sockets. So during a flood the engine rests between those.

use std::time::{Duration, Instant};

const SMALL_MACHINE_CORES: usize = 4;
/// Over which refusals are counted. The module sums its counters as often.
const WINDOW: Duration = Duration::from_millis(300);
/// A flood is so many refused for each that is served. Less than that is a rush, which is best served at full speed.
const REFUSED_OVER_SERVED: u64 = 4;
const REST_OVER_WORK: u32 = 3;
const LONGEST_REST: Duration = Duration::from_millis(50);

pub(super) struct Flood {
    matters: bool,
    is_on: bool,
    window_end: Instant,
    /// The node's total when the window began.
    refused: u64,
    served: u64,
    rest_end: Instant,
}

impl Flood {
    pub(super) fn new() -> Self {
        let matters = std::thread::available_parallelism().is_ok_and(|cores| cores.get() <= SMALL_MACHINE_CORES);
        Self { matters, is_on: false, window_end: Instant::now(), refused: 0, served: 0, rest_end: Instant::now() }
    }

    /// After a batch of so many ordinary requests. `refused` gives how many the node has refused in all.
    pub(super) fn note_batch(&mut self, count: usize, took: Duration, now: Instant, refused: impl FnOnce() -> u64) {
        self.served += count as u64;
        if now >= self.window_end {
            let earlier = std::mem::replace(&mut self.refused, refused());
            let is_recent = now < self.window_end + WINDOW;
            self.is_on = is_recent && self.refused.saturating_sub(earlier) > REFUSED_OVER_SERVED * self.served;
            (self.window_end, self.served) = (now + WINDOW, 0);
        }
        if self.is_on && self.matters {
            self.rest_end = now + LONGEST_REST.min(took * REST_OVER_WORK);
        }
    }

    /// How long the next batch is to wait.
    pub(super) fn rest(&self, now: Instant) -> Duration {
        self.rest_end.saturating_duration_since(now)
    }
}

#[test]
fn it_rests_during_a_flood_and_not_during_a_rush_or_afterwards() {
    let (mut flood, mut now, mut refused) = (Flood { matters: true, ..Flood::new() }, Instant::now(), 0);
    let rests = [0, 30, 90, 90, 0].map(|more| {
        (now, refused) = (now + WINDOW, refused + more);
        flood.note_batch(10, Duration::from_millis(2), now, || refused);
        flood.rest(now).as_millis()
    });
    assert_eq!(rests, [0, 0, 6, 6, 0]);
}
