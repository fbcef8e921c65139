//! Polygons as RFC 7946 wants them written: by the right-hand rule (3.1.6), and cut at the antimeridian (3.1.9).

use geo::orient::Direction;
use geo::{
    Area, BooleanOps, BoundingRect, Coord, LineString, MapCoords, MultiPolygon, Orient, Polygon, Rect, Translate, coord,
};

/// About 10 cm. The library works on a grid, which moves a corner by less than this.
const GRID_ERROR: f64 = 1e-6;

/// The parts of a polygon whose longitudes may count on past 180.
pub(crate) fn parts(outline: &LineString, holes: Vec<LineString>) -> Vec<Polygon> {
    let is_in_range = |ring: &LineString| ring.coords().all(|corner| corner.x.abs() <= 180.0);
    if is_in_range(outline) && holes.iter().all(is_in_range) {
        return vec![Polygon::new(outline.clone(), holes).orient(Direction::Default)];
    }
    let mut area = cut(outline);
    if !holes.is_empty() {
        let holes: Vec<_> = holes.iter().flat_map(cut).collect();
        area = area.difference(&geo::unary_union(&holes));
    }
    let tidy = |Coord { x, y }| coord! { x: rounded(x, 180.0), y: rounded(y, 90.0) };
    let mut parts = Vec::new();
    for part in area.map_coords(tidy) {
        // Rounding leaves nothing of a sliver.
        let encloses =
            |ring: &&LineString| Polygon::new((*ring).clone(), Vec::new()).unsigned_area() > GRID_ERROR.powi(2);
        if encloses(&part.exterior()) {
            let holes = part.interiors().iter().filter(encloses).map(with_short_edges).collect();
            parts.push(Polygon::new(with_short_edges(part.exterior()), holes).orient(Direction::Default));
        }
    }
    parts
}

/// What a ring encloses on each copy of the world, moved to the one from -180 to 180.
fn cut(ring: &LineString) -> MultiPolygon {
    let whole = Polygon::new(ring.clone(), Vec::new());
    let mut parts = Vec::new();
    let Some(extent) = ring.bounding_rect() else { return MultiPolygon(parts) };
    let turn_of = |longitude: f64| ((longitude + 180.0) / 360.0).floor() as i32;
    for turn in turn_of(extent.min().x)..=turn_of(extent.max().x) {
        let shift = 360.0 * f64::from(turn);
        // The grid is the finer, the smaller the window is.
        let west = (extent.min().x - 1.0).max(shift - 180.0);
        let east = (extent.max().x + 1.0).min(shift + 180.0);
        let window = Rect::new((west, extent.min().y - 1.0), (east, extent.max().y + 1.0));
        parts.extend(whole.intersection(&window.to_polygon()).translate(-shift, 0.0));
    }
    parts.retain(|part| part.bounding_rect().is_some_and(|it| it.width() > GRID_ERROR));
    MultiPolygon(parts)
}

fn rounded(degrees: f64, limit: f64) -> f64 {
    if degrees.abs() > limit - GRID_ERROR { limit.copysign(degrees) } else { (degrees * 1e7).round() / 1e7 }
}

/// The library drops corners that lie on a straight line. Many readers, like ours, take an edge the shorter way round.
fn with_short_edges(ring: &LineString) -> LineString {
    let mut corners = Vec::new();
    for edge in ring.lines() {
        corners.push(edge.start);
        if edge.dx().abs() > 180.0 {
            corners.push((edge.start + edge.end) / 2.0);
        }
    }
    corners.dedup();
    let mut ring = LineString::new(corners);
    ring.close();
    ring
}
