//! The connections on which an answer is awaited. Responses arrive in other processes, which note them in shared memory.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use mcx_host::silence::{Silence, Step};

use crate::module::{Module, REMEMBERED_HOPS};

/// Where a request's response is noted: a place in `Shared::heard`, and the request's number.
#[derive(Clone, Copy)]
pub(crate) struct Mark {
    place: usize,
    number: u64,
}

impl Mark {
    pub(crate) fn note_response(self, module: &Module) {
        module.shared.heard[self.place].fetch_max(self.number, Relaxed);
    }

    /// Whether the hop has answered this request, or a later one.
    pub(crate) fn is_heard(self, module: &Module) -> bool {
        module.shared.heard[self.place].load(Relaxed) >= self.number
    }
}

#[derive(Default)]
pub(crate) struct Silences {
    hops: HashMap<String, (usize, Silence)>,
    last_place: usize,
    last_number: u64,
}

impl Silences {
    /// For a request that is about to go to a hop.
    pub(crate) fn mark(&mut self, hop: &str) -> Mark {
        self.last_number += 1;
        let number = self.last_number;
        if let Some((place, silence)) = self.hops.get_mut(hop) {
            silence.sent(number);
            return Mark { place: *place, number };
        }
        self.last_place = (self.last_place + 1) % REMEMBERED_HOPS;
        self.hops.insert(hop.to_owned(), (self.last_place, Silence::new(number)));
        Mark { place: self.last_place, number }
    }

    pub(crate) fn forget(&mut self, hop: &str) {
        self.hops.remove(hop);
    }

    pub(crate) fn steps(&mut self, module: &Module) -> Vec<(String, Step)> {
        let (now, mut steps) = (Instant::now(), Vec::new());
        self.hops.retain(|hop, (place, silence)| {
            silence.heard(module.shared.heard[*place].load(Relaxed));
            steps.extend(silence.step(now, module.config().timeouts.silence).map(|step| (hop.clone(), step)));
            !silence.is_over()
        });
        steps
    }
}
