//! Notices a hop that has gone silent, as when a firewall forgets its connection.
//!
//! A hop that has not answered the latest request may only be waiting for a radio, so it is first asked with
//! [`crate::message::probe`]. If that gets no answer either, it is given up.

use std::time::{Duration, Instant};

/// What to do about a hop.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    /// Send it a probe, as one more request.
    Probe,
    /// Send nothing more that way.
    GiveUp,
}

/// The wait for one hop. Its requests have numbers that grow.
pub struct Silence {
    latest: u64,
    answered: u64,
    since: Instant,
    is_probed: bool,
}

impl Silence {
    /// It starts with this request.
    pub fn new(number: u64) -> Self {
        Self { latest: number, answered: number.saturating_sub(1), since: Instant::now(), is_probed: false }
    }

    /// A later request has gone to the hop.
    pub fn sent(&mut self, number: u64) {
        self.latest = number;
    }

    /// The hop has given some response to this request.
    pub fn heard(&mut self, number: u64) {
        if number > self.answered {
            (self.answered, self.since, self.is_probed) = (number, Instant::now(), false);
        }
    }

    /// Whether the latest request has been answered.
    pub fn is_over(&self) -> bool {
        self.answered >= self.latest
    }

    /// What is due. The probe goes after half of `patience`, and has the other half.
    pub fn step(&mut self, now: Instant, patience: Duration) -> Option<Step> {
        (!self.is_over() && now > self.since + patience / 2).then(|| {
            self.since = now;
            if std::mem::replace(&mut self.is_probed, true) { Step::GiveUp } else { Step::Probe }
        })
    }
}
