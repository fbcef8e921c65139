//! Areas on the globe, as a GIS tool saves them, and the cells by which a store finds what is near. It knows no procedure.

mod bounds;
mod cell;
mod crs;
mod export;
pub mod geojson;
mod repair;
mod ring;
mod shape;

pub use bounds::Bounds;
pub use cell::Cell;
pub use shape::{Closeness, Shape};

/// Along a meridian, on the sphere that `geo::Haversine` measures on.
const METRES_PER_DEGREE: f64 = 111_195.08;

/// The same longitude, at most half a turn from `reference`.
fn nearest_turn(longitude: f64, reference: f64) -> f64 {
    longitude - 360.0 * ((longitude - reference) / 360.0).round()
}
