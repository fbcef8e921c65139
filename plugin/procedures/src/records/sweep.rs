//! How far the working out of an alert's audience has come. A large one takes several events, each for some buckets.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::event::change::Scope;

/// About as many devices as one event looks at.
pub(crate) const STEP: usize = 5000;
const BUCKETS: u32 = 1 << 16;
const SCOPES: [Scope; 3] = [Scope::Narrowed, Scope::All, Scope::Places];

/// It goes round the buckets, so one that is asked for again before it has ended starves nobody.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sweep {
    next: u16,
    /// How many buckets each of `SCOPES` has yet to reach.
    left: [u32; 3],
}

impl Sweep {
    pub(crate) fn ask(&mut self, scope: Scope) {
        if let Some(index) = SCOPES.iter().position(|it| *it == scope) {
            self.left[index] = BUCKETS;
        }
    }

    /// The widest that is unfinished.
    pub(crate) fn scope(&self) -> Option<Scope> {
        SCOPES.into_iter().zip(self.left).find(|(_, left)| *left > 0).map(|(scope, _)| scope)
    }

    /// The buckets for this event, when there are so many devices in all.
    pub(crate) fn step(&mut self, devices: usize) -> RangeInclusive<u16> {
        let width = BUCKETS.div_ceil(devices.div_ceil(STEP).max(1) as u32);
        let first = if width == BUCKETS { 0 } else { u32::from(self.next) };
        let end = (first + width).min(BUCKETS);
        self.left = self.left.map(|left| left.saturating_sub(end - first));
        self.next = self.scope().map_or(0, |_| (end % BUCKETS) as u16);
        first as u16..=(end - 1) as u16
    }
}
