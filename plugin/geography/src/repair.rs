//! Makes sound polygons of the rings that a layer holds. Rings that are sound already keep their exact corners.

use geo::bool_ops::FillRule;
use geo::coordinate_position::{CoordPos, coord_pos_relative_to_ring};
use geo::sweep::Intersections;
use geo::{
    BooleanOps, BoundingRect, Coord, Intersects, Line, LineIntersection, LineString, MultiPolygon, Polygon, Translate,
    Winding, unary_union,
};

use crate::{nearest_turn, ring};

/// What was done to a feature, each as a clause of its warning.
#[derive(Default)]
pub(crate) struct Repairs(pub(crate) Vec<String>);

impl Repairs {
    pub(crate) fn note(&mut self, repair: impl Into<String>) {
        const MOST_NAMED: usize = 5;
        let repair = repair.into();
        if self.0.len() < MOST_NAMED && !self.0.contains(&repair) {
            self.0.push(repair);
        }
    }
}

/// The polygons that an outline and its holes stand for. There are none if they enclose nothing.
pub(crate) fn polygons(written: &[Vec<Coord>], repairs: &mut Repairs) -> Vec<Polygon> {
    let mut rings = Vec::new();
    for corners in written {
        let parts = enclosed(corners, repairs);
        if !parts.0.is_empty() {
            rings.push(parts);
        }
    }
    let mut rings = rings.into_iter();
    let Some(outline) = rings.next() else { return Vec::new() };
    let Some(extent) = outline.bounding_rect() else { return Vec::new() };
    let mut holes = Vec::new();
    for hole in rings.flatten() {
        // Across the date line, a hole's longitudes may be a turn away from its outline's.
        let x = hole.exterior()[0].x;
        holes.push(hole.translate(360.0 * ((nearest_turn(x, extent.center().x) - x) / 360.0).round(), 0.0));
    }
    // A ring round a pole has a seam, which its holes may cross.
    let goes_round = extent.width() >= 360.0;
    match &outline.0[..] {
        _ if holes.is_empty() => outline.0,
        [only] if goes_round || holes_fit(only, &holes) => {
            let holes = holes.into_iter().map(|hole| hole.into_inner().0);
            vec![Polygon::new(only.exterior().clone(), only.interiors().iter().cloned().chain(holes).collect())]
        }
        _ => cut_holes(outline, holes, repairs).0,
    }
}

/// All that one ring goes round, in either direction and however often.
fn enclosed(written: &[Coord], repairs: &mut Repairs) -> MultiPolygon {
    let line = ring::in_the_plane(written);
    let flaws = self_contacts(&line);
    let is_sound = flaws.is_empty() && line.winding_order().is_some();
    let polygon = Polygon::new(line, Vec::new());
    let parts = match is_sound {
        true => MultiPolygon(vec![polygon]),
        false => polygon.union_with_fill_rule(&MultiPolygon::empty(), FillRule::NonZero),
    };
    if parts.0.is_empty() {
        repairs.note("a ring that encloses nothing is left out");
        return parts;
    }
    if written.first() != written.last() {
        repairs.note("an open ring is closed");
    }
    for flaw in flaws {
        repairs.note(flaw);
    }
    parts
}

/// Each way in which a ring meets itself, at one place where it does.
fn self_contacts(ring: &LineString) -> Vec<String> {
    let mut spike = None;
    let mut crossing = None;
    let mut touch = None;
    for (one, other, contact) in Intersections::<Line>::from_iter(ring.lines()) {
        let are_neighbours = one.end == other.start || other.end == one.start;
        match contact {
            LineIntersection::Collinear { intersection } => spike = Some(intersection.start),
            LineIntersection::SinglePoint { intersection, is_proper: true } => crossing = Some(intersection),
            LineIntersection::SinglePoint { intersection, .. } if !are_neighbours => touch = Some(intersection),
            LineIntersection::SinglePoint { .. } => {}
        }
    }
    // A ring touches itself at the foot of each spike.
    let crossing = crossing.or(touch.filter(|_| spike.is_none()));
    let crossing = crossing.map(|at| format!("a ring crosses itself near {}, and is untwisted", place(at)));
    let spike = spike.map(|at| format!("a ring runs back over itself near {}, and that spike is removed", place(at)));
    crossing.into_iter().chain(spike).collect()
}

fn place(Coord { x, y }: Coord) -> String {
    format!("[{:.6}, {y:.6}]", nearest_turn(x, 0.0))
}

/// Whether a hole that crosses no edge of the outline is inside it.
fn begins_inside(hole: &Polygon, outline: &Polygon) -> bool {
    let mut sides = hole.exterior().coords().map(|corner| coord_pos_relative_to_ring(*corner, outline.exterior()));
    sides.find(|side| *side != CoordPos::OnBoundary) == Some(CoordPos::Inside)
}

/// Rings may touch at a point.
fn holes_fit(outline: &Polygon, holes: &[Polygon]) -> bool {
    let rings = holes.iter().chain([outline]).flat_map(|polygon| polygon.rings());
    let cross = Intersections::<Line>::from_iter(rings.flat_map(LineString::lines))
        .any(|(.., contact)| !matches!(contact, LineIntersection::SinglePoint { is_proper: false, .. }));
    let boxes: Vec<_> = holes.iter().filter_map(|hole| Some((hole, hole.bounding_rect()?))).collect();
    let is_nested = |hole: &Polygon| {
        boxes.iter().any(|(other, extent)| {
            !std::ptr::eq(hole, *other) && extent.intersects(&hole.exterior()[0]) && begins_inside(hole, other)
        })
    };
    !cross && holes.iter().all(|hole| hole.interiors().is_empty() && begins_inside(hole, outline) && !is_nested(hole))
}

fn cut_holes(mut area: MultiPolygon, holes: Vec<Polygon>, repairs: &mut Repairs) -> MultiPolygon {
    let mut cuts = Vec::new();
    for hole in holes {
        if area.iter().any(|part| begins_inside(&hole, part)) {
            cuts.push(hole);
        } else if area.intersection(&hole).0.is_empty() {
            repairs.note(format!(
                "a hole near {} is outside its outline, and is taken as a part of the area",
                place(hole.exterior()[0])
            ));
            area = area.union(&hole);
        } else if !area.difference(&hole).0.is_empty() {
            cuts.push(hole);
        } else if hole.difference(&area).0.is_empty() {
            repairs.note("a ring that repeats the outline is left out");
        } else {
            repairs.note("the outline comes after its hole, and is put first");
            area = hole.difference(&area);
        }
    }
    if cuts.is_empty() {
        return area;
    }
    repairs.note("its holes are cut out anew, since some meet the outline or each other");
    for cut in &mut cuts {
        *cut = geo::Orient::orient(cut, geo::orient::Direction::Default);
    }
    area.difference(&unary_union(&cuts))
}
