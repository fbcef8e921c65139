//! The table `[location]`: what clients are asked to report, and how positions are used.

use mcx_contract::site::Definition;
use mcx_wire::location::Triggers;
use serde::{Deserialize, Serialize};

use super::{Site, define, load};

const KEY: &str = "location";
const DEFAULT_KEEP_SECONDS: u64 = 600;
/// By default a position outlasts this many intervals, so that a lost report costs nothing.
const KEPT_INTERVALS: u64 = 3;

#[derive(Serialize, Deserialize)]
pub(crate) struct Tracking {
    pub(crate) triggers: Triggers,
    pub(super) keep_seconds: Option<u64>,
    /// How far a device must be outside a place to have left it.
    pub(crate) margin_metres: u64,
    /// `policy.nearby-metres`.
    pub(crate) nearby_metres: Option<u64>,
}

impl Tracking {
    /// How long a position is kept, in milliseconds.
    pub(crate) fn keep(&self) -> u64 {
        1000 * self.keep_seconds.unwrap_or(DEFAULT_KEEP_SECONDS.max(KEPT_INTERVALS * self.triggers.seconds))
    }

    pub(super) fn define(&self) -> Definition {
        define(KEY.into(), self, "the settings for location".into(), 0)
    }
}

impl<'a> Site<'a> {
    /// None without the table.
    pub(crate) fn tracking(self) -> Option<&'a Tracking> {
        self.cache.tracking.get_or_init(|| load(self.host, KEY)).as_ref()
    }

    pub(crate) fn margin(self) -> f64 {
        self.tracking().map_or(0.0, |tracking| tracking.margin_metres as f64)
    }
}
