//! A closed line of a polygon. Its edges are straight on a map of latitude and longitude (RFC 7946, 3.1.1).

use geo::coordinate_position::{CoordPos, coord_pos_relative_to_ring};
use geo::{BoundingRect, Coord, Distance, Euclidean, Line, LineString, Point, coord};
use mcx_wire::location::Position;
use serde::{Deserialize, Serialize};

use crate::{Bounds, METRES_PER_DEGREE, nearest_turn};

/// Its longitudes count on past the date line, so that it is an ordinary ring of the plane.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "Vec<[f64; 2]>", into = "Vec<[f64; 2]>")]
pub(crate) struct Ring(pub(crate) LineString);

impl From<Vec<[f64; 2]>> for Ring {
    fn from(corners: Vec<[f64; 2]>) -> Self {
        Self(corners.into())
    }
}

impl From<Ring> for Vec<[f64; 2]> {
    fn from(ring: Ring) -> Self {
        ring.0.into_iter().map(Into::into).collect()
    }
}

/// The closed line through these longitudes and latitudes. An edge takes the shorter way round, unless it spans the
/// whole globe.
pub(crate) fn in_the_plane(written: &[Coord]) -> LineString {
    let Some(&first) = written.first() else { return LineString::empty() };
    let mut corners = vec![first];
    let mut previous = first;
    let mut last = first;
    for &corner in written.iter().chain([&first]) {
        let step = corner.x - previous.x;
        let step = if step.abs() == 360.0 || step.abs() == 180.0 { step } else { nearest_turn(step, 0.0) };
        let next = coord! { x: nearest_turn(corner.x, last.x + step), y: corner.y };
        if next != last {
            corners.push(next);
        }
        previous = corner;
        last = next;
    }
    if first != last {
        // It has gone round the globe, and so encloses the nearer pole.
        let pole = 90.0_f64.copysign(corners.iter().map(|corner| corner.y).sum());
        corners.extend([coord! { x: last.x, y: pole }, coord! { x: first.x, y: pole }, first]);
        corners.dedup();
    }
    LineString::new(corners)
}

impl Ring {
    pub(crate) fn bounds(&self) -> Option<Bounds> {
        let (low, high) = self.0.bounding_rect().map(|it| (it.min(), it.max()))?;
        Some(Bounds { south: low.y, north: high.y, west: low.x, east: high.x })
    }

    /// The line itself counts as enclosed.
    pub(crate) fn encloses(&self, position: Position) -> bool {
        let Some(bounds) = self.bounds().filter(|bounds| bounds.contains(position)) else { return false };
        let first = position.longitude + 360.0 * ((bounds.west - position.longitude) / 360.0).ceil();
        let is_in = |x| coord_pos_relative_to_ring(coord! { x: x, y: position.latitude }, &self.0) != CoordPos::Outside;
        is_in(first) || (first + 360.0 <= bounds.east && is_in(first + 360.0))
    }

    /// On a map that is true to scale at the position, which is exact enough for a margin.
    pub(crate) fn is_within(&self, metres: f64, position: Position) -> bool {
        let narrowing = position.latitude.to_radians().cos();
        self.0.lines().any(|edge| {
            let longitude = nearest_turn(position.longitude, f64::midpoint(edge.start.x, edge.end.x));
            let local = |it: Coord| coord! { x: (it.x - longitude) * narrowing, y: it.y - position.latitude };
            let edge = Line::new(local(edge.start), local(edge.end));
            Euclidean.distance(&Point::new(0.0, 0.0), &edge) * METRES_PER_DEGREE <= metres
        })
    }
}
