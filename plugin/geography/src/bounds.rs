//! Boxes of latitude and longitude.

use mcx_wire::location::Position;
use serde::{Deserialize, Serialize};

use crate::METRES_PER_DEGREE;

/// In degrees. `west` is never above `east`, so one of them lies beyond 180 if the box crosses the date line.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bounds {
    pub(crate) south: f64,
    pub(crate) north: f64,
    pub(crate) west: f64,
    pub(crate) east: f64,
}

impl Bounds {
    pub(crate) fn of_point(Position { latitude, longitude }: Position) -> Self {
        Self { south: latitude, north: latitude, west: longitude, east: longitude }
    }

    pub(crate) fn union(self, other: Self) -> Self {
        let middle = |it: &Self| f64::midpoint(it.west, it.east);
        let shift = crate::nearest_turn(middle(&other), middle(&self)) - middle(&other);
        Self {
            south: self.south.min(other.south),
            north: self.north.max(other.north),
            west: self.west.min(other.west + shift),
            east: self.east.max(other.east + shift),
        }
    }

    /// A box that holds all within this distance of it. One that reaches a pole has every longitude.
    #[must_use]
    pub fn widened(self, metres: f64) -> Self {
        let degrees = metres / METRES_PER_DEGREE;
        let highest = self.south.abs().max(self.north.abs());
        let sideways = match highest + degrees < 90.0 {
            true => (degrees.to_radians().sin() / highest.to_radians().cos()).asin().to_degrees(),
            false => 180.0,
        };
        Self {
            south: (self.south - degrees).max(-90.0),
            north: (self.north + degrees).min(90.0),
            west: self.west - sideways,
            east: self.east + sideways,
        }
    }

    /// Its edges count as inside.
    pub fn contains(&self, position: Position) -> bool {
        (self.south..=self.north).contains(&position.latitude)
            && (position.longitude - self.west).rem_euclid(360.0) <= self.east - self.west
    }
}
