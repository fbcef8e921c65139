//! Named areas from GeoJSON (RFC 7946), with the liberties that GIS tools take.

use anyhow::{Context, Result, anyhow, bail, ensure};
use geo::{Coord, coord};
use mcx_syntax::text::{self, Lines};
use mcx_wire::location::Position;
use mcx_wire::xml::Fault;
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Deserializer, Value};

use crate::Shape;
use crate::ring::Ring;

const MAX_NAME_CHARACTERS: usize = 200;
/// The ends of the names under which tools write longitude and latitude in degrees: WGS 84, ETRS89 and NAD83.
const SYSTEMS_IN_DEGREES: [&str; 5] = ["CRS84", "4326", "4979", "4258", "4269"];

/// One feature.
#[derive(Debug)]
pub struct Area {
    /// Its property `name`.
    pub name: String,
    /// Where it is.
    pub shape: Shape,
    /// Its property `emergency-alert`.
    pub is_for_alert: bool,
    /// The items of its property `group`.
    pub groups: Vec<String>,
    /// Where it begins in its file.
    pub line: u32,
}

/// What a file holds.
#[derive(Debug, Default)]
pub struct Reading {
    /// The features that are sound.
    pub areas: Vec<Area>,
    /// Each names its feature.
    pub faults: Vec<Fault>,
    /// What was passed over, or cannot serve every purpose.
    pub warnings: Vec<Fault>,
}

#[derive(Deserialize)]
struct Collection<'a> {
    crs: Option<Value>,
    #[serde(borrow)]
    features: Option<Vec<&'a RawValue>>,
}

/// None if the file is not meant as GeoJSON.
pub fn read(file_name: &str, content: &[u8]) -> Option<Reading> {
    let is_named = file_name.to_ascii_lowercase().contains(".geojson");
    if !is_named && content.iter().find(|byte| byte.is_ascii_graphic()) != Some(&b'{') {
        return None;
    }
    let text = text::decode(content, None).ok()?;
    if !is_named && !["\"Feature", "Polygon\""].iter().any(|word| text.contains(word)) {
        return None;
    }
    // A sequence of features (RFC 8142) has a separator before each.
    let text = text.replace('\u{1e}', " ");
    let (lines, mut reading) = (Lines::new(&text), Reading::default());
    let line_of = |part: &RawValue| lines.at(part.get().as_ptr().addr() - text.as_ptr().addr());
    for top in Deserializer::from_str(&text).into_iter::<&RawValue>() {
        match top.map(|top| (top, features(top))) {
            Ok((_, Ok(features))) => features.into_iter().for_each(|it| reading.take(it, line_of(it))),
            Ok((top, Err(error))) => reading.faults.push(Fault { line: line_of(top), cause: error.to_string() }),
            Err(error) => {
                reading.faults.push(Fault { line: error.line() as u32, cause: format!("it is not JSON: {error}") });
                break;
            }
        }
    }
    if reading.areas.is_empty() && reading.faults.is_empty() {
        let none = Fault { line: 0, cause: "it has no area: draw polygons, or give a point a radius".into() };
        if reading.warnings.is_empty() { reading.warnings.push(none) } else { reading.faults.push(none) }
    }
    Some(reading)
}

fn features(top: &RawValue) -> Result<Vec<&RawValue>> {
    let collection = serde_json::from_str(top.get()).ok().filter(|_| top.get().starts_with('{'));
    let Collection { crs, features } = collection.context("it is neither a Feature nor a FeatureCollection")?;
    if let Some(system) = crs.as_ref().and_then(|crs| crs["properties"]["name"].as_str()) {
        let code = system.rsplit([':', '/']).next().unwrap_or_default();
        ensure!(SYSTEMS_IN_DEGREES.contains(&code), "its coordinates are in {system}; export it in WGS 84 (EPSG:4326)");
    }
    Ok(features.unwrap_or(vec![top]))
}

impl Reading {
    fn take(&mut self, feature: &RawValue, line: u32) {
        let feature: Value = serde_json::from_str(feature.get()).unwrap_or_default();
        let name = property(&feature, &["name", "title"]).map(as_text).filter(|name| !name.is_empty());
        let subject = name.as_ref().map_or("a feature".into(), |name| format!("area {name:?}"));
        let finding = |cause: &str| Fault { line, cause: format!("{subject}: {cause}") };
        match area(&feature, name, line) {
            Ok(Some(area)) => {
                let has_comma = area.name.contains(',');
                self.warnings.extend(has_comma.then(|| finding("its name has a comma, so no criterion can name it")));
                self.areas.push(area);
            }
            Ok(None) => self.warnings.push(finding("it is neither a polygon nor a point with a radius; it is ignored")),
            Err(error) => self.faults.push(finding(&error.to_string())),
        }
    }
}

/// None for a label or a road that lies in the same layer.
fn area(feature: &Value, name: Option<String>, line: u32) -> Result<Option<Area>> {
    let alert = property(feature, &["emergencyalert", "emergencyalertarea", "alert"]).map(as_text);
    let is_for_alert = match alert.unwrap_or_default().to_lowercase().as_str() {
        "true" | "yes" | "1" => true,
        "false" | "no" | "0" | "" => false,
        other => bail!("its emergency-alert is {other:?}; it must be true or false"),
    };
    let groups = property(feature, &["group", "groups"]).map(as_text).unwrap_or_default();
    let groups: Vec<_> = groups.split(',').map(str::trim).filter(|it| !it.is_empty()).map(str::to_owned).collect();
    let radius = property(feature, &["radius"]).map(as_text);
    let mut shape = Shape::default();
    add(&mut shape, feature.get("geometry").unwrap_or(feature), radius.as_deref())?;
    if shape.bounds().is_none() {
        ensure!(!is_for_alert && groups.is_empty(), "it must be a polygon, or a point with a radius");
        return Ok(None);
    }
    let name = name.context("it has no name; give it the property \"name\"")?;
    ensure!(name.chars().count() <= MAX_NAME_CHARACTERS, "its name has more than {MAX_NAME_CHARACTERS} characters");
    Ok(Some(Area { name, shape, is_for_alert, groups, line }))
}

/// By the first of these names that it has, whatever the letter case and the punctuation.
fn property<'a>(feature: &'a Value, names: &[&str]) -> Option<&'a Value> {
    let properties = feature["properties"].as_object()?;
    let plain = |name: &str| name.to_lowercase().replace(['-', '_', ' '], "");
    let named = |wanted: &&str| properties.iter().find(|(name, value)| plain(name) == *wanted && !value.is_null());
    names.iter().find_map(named).map(|(_, value)| value)
}

/// A table's columns come as text or as numbers, as their tool sees fit.
fn as_text(value: &Value) -> String {
    match value {
        Value::String(text) => text.trim().to_owned(),
        Value::Array(items) => items.iter().map(as_text).collect::<Vec<_>>().join(","),
        other => other.to_string(),
    }
}

fn add(shape: &mut Shape, geometry: &Value, radius: Option<&str>) -> Result<()> {
    let coordinates = &geometry["coordinates"];
    match (geometry["type"].as_str(), radius) {
        (Some("Polygon"), _) => shape.polygons.push(polygon(coordinates)?),
        (Some("MultiPolygon"), _) => {
            ensure!(!list(coordinates)?.is_empty(), "it has no polygon");
            list(coordinates)?.iter().try_for_each(|it| polygon(it).map(|it| shape.polygons.push(it)))?;
        }
        (Some("GeometryCollection"), _) => {
            list(&geometry["geometries"])?.iter().try_for_each(|part| add(shape, part, radius))?;
        }
        (Some("Point"), Some(radius)) => {
            let metres = radius.parse().ok().filter(|metres: &f64| *metres > 0.0 && metres.is_finite());
            let metres = metres.with_context(|| format!("its radius is {radius:?}; it must be a number of metres"))?;
            let Coord { x, y } = corner(coordinates)?;
            shape.circles.push((Position { latitude: y, longitude: crate::nearest_turn(x, 0.0) }, metres));
        }
        (Some("Point" | "MultiPoint" | "LineString" | "MultiLineString"), _) => {}
        (Some(other), _) => bail!("{other:?} is no geometry of GeoJSON"),
        (None, _) => ensure!(geometry.is_null(), "its geometry has no type"),
    }
    Ok(())
}

fn list(value: &Value) -> Result<&[Value]> {
    Ok(value.as_array().context("its coordinates are not nested as its type requires")?)
}

fn polygon(rings: &Value) -> Result<(Ring, Vec<Ring>)> {
    let ring = |corners| Ring::new(&list(corners)?.iter().map(corner).collect::<Result<Vec<_>>>()?);
    let (outline, holes) = list(rings)?.split_first().context("a polygon has no ring")?;
    Ok((ring(outline)?, holes.iter().map(ring).collect::<Result<_>>()?))
}

/// A height is ignored. A web map writes longitudes beyond 180 for what is drawn across the date line.
fn corner(position: &Value) -> Result<Coord> {
    let numbers = list(position)?;
    let number = |index: usize| numbers.get(index).and_then(Value::as_f64);
    let (x, y) = number(0).zip(number(1)).ok_or_else(|| anyhow!("a position is not a longitude and a latitude"))?;
    let is_on_globe = x.abs() <= 360.0 && y.abs() <= 90.0;
    ensure!(is_on_globe, "[{x}, {y}] is not a longitude and a latitude in degrees; export it in WGS 84 (EPSG:4326)");
    Ok(coord! { x: x, y: y })
}
