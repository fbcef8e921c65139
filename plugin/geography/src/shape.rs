//! A part of the globe, and how close a position is to it.

use geo::{Distance, Haversine, Point};
use mcx_wire::location::Position;
use serde::{Deserialize, Serialize};

use crate::ring::Ring;
use crate::{Bounds, export};

/// Circles and polygons, taken together.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Shape {
    /// Each a centre, and a radius in metres.
    pub(crate) circles: Vec<(Position, f64)>,
    /// Each an outline, and its holes.
    pub(crate) polygons: Vec<(Ring, Vec<Ring>)>,
}

/// The farthest comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Closeness {
    /// Beyond the margin.
    Outside,
    /// Outside, but not by enough to have left.
    Margin,
    /// Within the shape, or on its boundary.
    Inside,
}

impl Closeness {
    /// Whether a device is in: it enters at the boundary, and leaves only beyond the margin.
    pub fn is_in(self, was_in: bool) -> bool {
        self == Self::Inside || (was_in && self == Self::Margin)
    }

    fn of(is_inside: bool, is_near: impl FnOnce() -> bool) -> Self {
        match is_inside {
            true => Self::Inside,
            false if is_near() => Self::Margin,
            false => Self::Outside,
        }
    }
}

impl Shape {
    /// All within this distance of the centre.
    pub fn circle(centre: Position, metres: f64) -> Self {
        Self { circles: vec![(centre, metres)], polygons: Vec::new() }
    }

    /// With a margin of this many metres.
    pub fn closeness(&self, position: Position, margin: f64) -> Closeness {
        let point = |it: Position| Point::new(it.longitude, it.latitude);
        let circles = self.circles.iter().map(|(centre, radius)| {
            let distance = Haversine.distance(point(*centre), point(position));
            Closeness::of(distance <= *radius, || distance <= radius + margin)
        });
        let polygons = self.polygons.iter().map(|(outline, holes)| {
            Closeness::of(outline.encloses(position) && !holes.iter().any(|hole| hole.encloses(position)), || {
                outline.bounds().is_some_and(|bounds| bounds.widened(margin).contains(position))
                    && holes.iter().chain([outline]).any(|ring| ring.is_within(margin, position))
            })
        });
        circles.chain(polygons).max().unwrap_or(Closeness::Outside)
    }

    /// None if it has no part.
    pub fn bounds(&self) -> Option<Bounds> {
        let circles = self.circles.iter().map(|(centre, radius)| Bounds::of_point(*centre).widened(*radius));
        circles.chain(self.polygons.iter().filter_map(|(outline, _)| outline.bounds())).reduce(Bounds::union)
    }

    /// Each centre, and its radius in metres.
    pub fn circles(&self) -> &[(Position, f64)] {
        &self.circles
    }

    /// The rings of each polygon, as GeoJSON has them: the outline first and counterclockwise, the holes clockwise, and
    /// none across the date line. A corner is a longitude and a latitude.
    pub fn polygons(&self) -> Vec<Vec<Vec<[f64; 2]>>> {
        let mut polygons = Vec::new();
        for (outline, holes) in &self.polygons {
            for part in export::parts(&outline.0, holes.iter().map(|hole| hole.0.clone()).collect()) {
                let (outline, holes) = part.into_inner();
                polygons.push([outline].into_iter().chain(holes).map(|ring| Ring(ring).into()).collect());
            }
        }
        polygons
    }
}
