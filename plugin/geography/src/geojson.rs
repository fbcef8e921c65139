//! Named areas from GeoJSON (RFC 7946), with the liberties that GIS tools take.

use std::collections::BTreeMap;

use anyhow::{Context, Result, anyhow, bail, ensure};
use geo::{Coord, coord};
use mcx_syntax::text::{self, Lines};
use mcx_wire::location::Position;
use mcx_wire::xml::Fault;
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Deserializer, Value};

use crate::repair::{self, Repairs};
use crate::ring::Ring;
use crate::{Shape, crs};

const MAX_NAME_CHARACTERS: usize = 200;
const EXTENSIONS: [&str; 4] = [".geojson", ".geojsonl", ".geojsons", ".geojsonseq"];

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
    /// The features that are sound, or have been repaired.
    pub areas: Vec<Area>,
    /// Each names its feature.
    pub faults: Vec<Fault>,
    /// What was repaired or passed over, or cannot serve every purpose.
    pub warnings: Vec<Fault>,
}

#[derive(Deserialize)]
struct Collection<'a> {
    #[serde(rename = "type")]
    kind: Option<Value>,
    crs: Option<Value>,
    #[serde(borrow)]
    features: Option<Vec<&'a RawValue>>,
}

/// None if the file is not meant as GeoJSON.
pub fn read(file_name: &str, content: &[u8]) -> Option<Reading> {
    let is_named = EXTENSIONS.iter().any(|extension| file_name.to_ascii_lowercase().ends_with(extension));
    if *content.iter().find(|byte| byte.is_ascii_graphic())? != b'{' && !is_named {
        return None;
    }
    let text = match text::decode(content, None) {
        // A sequence of features (RFC 8142) has a separator before each.
        Ok(text) => without_non_numbers(text.replace('\u{1e}', " ")),
        Err(error) if is_named => {
            return Some(Reading { faults: vec![Fault { line: 1, cause: error.to_string() }], ..Reading::default() });
        }
        Err(_) => return None,
    };
    let mut tops = Deserializer::from_str(&text).into_iter::<&RawValue>().peekable();
    let is_geojson = match tops.peek()? {
        Ok(top) if top.get().starts_with('{') => is_geojson(top, is_named),
        _ => is_named || ["\"Feature\"", "\"FeatureCollection\""].iter().any(|word| text.contains(word)),
    };
    if !is_geojson {
        return None;
    }
    let lines = Lines::new(&text);
    let mut layer = Layer::default();
    let line_of = |part: &RawValue| lines.at(part.get().as_ptr().addr() - text.as_ptr().addr());
    for top in tops {
        match top.map(|top| (top, features(top))) {
            Ok((_, Ok(features))) => {
                for feature in features {
                    layer.take(feature, line_of(feature));
                }
            }
            Ok((top, Err(error))) => layer.reading.faults.push(Fault { line: line_of(top), cause: error.to_string() }),
            Err(error) => {
                let cause = format!("it is not JSON: {error}");
                layer.reading.faults.push(Fault { line: error.line() as u32, cause });
                break;
            }
        }
    }
    Some(layer.finish())
}

/// Python writes NaN for an empty cell of a table, which JSON does not allow. It is read as null.
fn without_non_numbers(text: String) -> String {
    const WORDS: [&str; 3] = ["NaN", "-Infinity", "Infinity"];
    if !WORDS.iter().any(|word| text.contains(word)) {
        return text;
    }
    let mut json = String::with_capacity(text.len());
    let mut is_in_string = false;
    let mut is_escaped = false;
    for piece in text.split_inclusive('"') {
        if is_in_string {
            json.push_str(piece);
            is_escaped = piece.bytes().rev().skip(1).take_while(|byte| *byte == b'\\').count() % 2 == 1;
        } else {
            json.push_str(&WORDS.iter().fold(piece.to_owned(), |piece, word| piece.replace(word, "null")));
        }
        is_in_string = !is_in_string || is_escaped;
    }
    json
}

/// TopoJSON, Esri's JSON and many a program's settings have some of the same words.
fn is_geojson(object: &RawValue, is_named: bool) -> bool {
    let Ok(Collection { kind, features, .. }) = serde_json::from_str(object.get()) else { return is_named };
    match (kind.as_ref().and_then(Value::as_str), features) {
        (Some("FeatureCollection" | "Feature"), _) => true,
        (Some("Polygon" | "MultiPolygon" | "GeometryCollection"), _) => is_named,
        (_, Some(features)) => is_named || features.first().is_some_and(|first| first.get().contains("\"Feature\"")),
        _ => false,
    }
}

fn features(top: &RawValue) -> Result<Vec<&RawValue>> {
    let collection = serde_json::from_str(top.get()).ok().filter(|_| top.get().starts_with('{'));
    let Collection { crs, features, .. } = collection.context("it is neither a Feature nor a FeatureCollection")?;
    crs::require_wgs_84(&crs.unwrap_or_default())?;
    Ok(features.unwrap_or(vec![top]))
}

/// A file's features, as they are read.
#[derive(Default)]
struct Layer {
    reading: Reading,
    /// The features that cannot be read, or have no name.
    unusable: Vec<Fault>,
    /// Where the first area of each name is in `reading`.
    names: BTreeMap<String, usize>,
}

impl Layer {
    fn take(&mut self, feature: &RawValue, line: u32) {
        let feature: Value = serde_json::from_str(feature.get()).unwrap_or_default();
        let name = property(&feature, &["name", "title"]).map(as_text).filter(|name| !name.is_empty());
        let subject = name.as_ref().map_or("a feature".into(), |name| format!("area {name:?}"));
        let finding = |cause: &str| Fault { line, cause: format!("{subject}: {cause}") };
        let is_for_alert = match is_for_alert(&feature) {
            Ok(is_for_alert) => is_for_alert,
            Err(error) => return self.reading.faults.push(finding(&error.to_string())),
        };
        let mut repairs = Repairs::default();
        let mut remarks = Vec::new();
        match area(&feature, name, is_for_alert, line, &mut repairs) {
            Ok(Some(area)) => {
                if !repairs.0.is_empty() {
                    remarks.push(format!("it is repaired: {}", repairs.0.join("; ")));
                }
                if area.name.contains(',') {
                    remarks.push("its name has a comma, so no criterion can name it".into());
                }
                if let Some(first) = self.add(area) {
                    remarks.push(format!("it is already defined on line {first}, and the two are taken as one area"));
                }
            }
            Ok(None) if repairs.0.is_empty() => {
                remarks.push("it is neither a polygon nor a point with a radius; it is ignored".into());
            }
            Ok(None) => remarks.push("it encloses nothing; it is ignored".into()),
            Err(error) => self.unusable.push(finding(&error.to_string())),
        }
        self.reading.warnings.extend(remarks.iter().map(|remark| finding(remark)));
    }

    /// Layers often have a feature for each island of a district. It gives the line of the area that this one has joined.
    fn add(&mut self, area: Area) -> Option<u32> {
        let areas = &mut self.reading.areas;
        let index = *self.names.entry(area.name.clone()).or_insert(areas.len());
        match areas.get_mut(index) {
            Some(first)
                if (first.is_for_alert, &first.groups) == (area.is_for_alert, &area.groups)
                    && area.shape.circles.is_empty() =>
            {
                first.shape.polygons.extend(area.shape.polygons);
                Some(first.line)
            }
            _ => {
                areas.push(area);
                None
            }
        }
    }

    /// One hopeless feature costs only itself. If no feature can be used, the layer was saved in the wrong way.
    fn finish(self) -> Reading {
        let Self { mut reading, unusable, .. } = self;
        if reading.areas.is_empty() {
            reading.faults.extend(unusable);
            if reading.faults.is_empty() {
                let cause = "it has no area: draw polygons, or give a point a radius".into();
                reading.warnings.push(Fault { line: 0, cause });
            }
        } else {
            let ignored = |Fault { line, cause }| Fault { line, cause: format!("{cause}; it is ignored") };
            reading.warnings.extend(unusable.into_iter().map(ignored));
        }
        reading.warnings.sort_by_key(|warning| warning.line);
        reading
    }
}

fn is_for_alert(feature: &Value) -> Result<bool> {
    let alert = property(feature, &["emergencyalert", "emergencyalertarea", "alert"]).map(as_text);
    match alert.unwrap_or_default().to_lowercase().as_str() {
        "true" | "yes" | "1" => Ok(true),
        "false" | "no" | "0" | "" => Ok(false),
        other => bail!("its emergency-alert is {other:?}; it must be true or false"),
    }
}

/// None for a label or a road that lies in the same layer, and for a polygon that encloses nothing.
fn area(
    feature: &Value,
    name: Option<String>,
    is_for_alert: bool,
    line: u32,
    repairs: &mut Repairs,
) -> Result<Option<Area>> {
    let groups = property(feature, &["group", "groups"]).map(as_text).unwrap_or_default();
    let groups: Vec<_> = groups.split(',').map(str::trim).filter(|it| !it.is_empty()).map(str::to_owned).collect();
    let radius = property(feature, &["radius"]).map(as_text);
    let mut shape = Shape::default();
    crs::require_wgs_84(&feature["crs"])?;
    add(&mut shape, feature.get("geometry").unwrap_or(feature), radius.as_deref(), repairs)?;
    if shape.bounds().is_none() {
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
        // A table with columns of a fixed width pads them with spaces or NULs.
        Value::String(text) => text.trim_matches(|c: char| c.is_whitespace() || c == '\0').to_owned(),
        Value::Array(items) => items.iter().map(as_text).collect::<Vec<_>>().join(","),
        other => other.to_string(),
    }
}

fn add(shape: &mut Shape, geometry: &Value, radius: Option<&str>, repairs: &mut Repairs) -> Result<()> {
    let coordinates = &geometry["coordinates"];
    // PostGIS writes it here.
    crs::require_wgs_84(&geometry["crs"])?;
    match (geometry["type"].as_str(), radius) {
        (Some("Polygon"), _) => add_polygon(shape, coordinates, repairs)?,
        (Some("MultiPolygon"), _) => {
            for rings in list(coordinates)? {
                add_polygon(shape, rings, repairs)?;
            }
        }
        (Some("GeometryCollection"), _) => {
            for part in list(&geometry["geometries"])? {
                add(shape, part, radius, repairs)?;
            }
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

/// Some tools write null for an empty list.
fn list(value: &Value) -> Result<&[Value]> {
    match value {
        Value::Array(items) => Ok(items),
        Value::Null => Ok(&[]),
        _ => bail!("its coordinates are not nested as its type requires"),
    }
}

fn add_polygon(shape: &mut Shape, rings: &Value, repairs: &mut Repairs) -> Result<()> {
    let corners = |ring| list(ring)?.iter().map(corner).collect::<Result<Vec<_>>>();
    let rings = list(rings)?.iter().map(corners).collect::<Result<Vec<_>>>()?;
    if rings.is_empty() {
        repairs.note("a polygon with no ring is left out");
    }
    for polygon in repair::polygons(&rings, repairs) {
        let (outline, holes) = polygon.into_inner();
        shape.polygons.push((Ring(outline), holes.into_iter().map(Ring).collect()));
    }
    Ok(())
}

/// A height is ignored. A web map writes longitudes beyond 180 for what is drawn across the date line.
fn corner(position: &Value) -> Result<Coord> {
    let numbers = list(position)?;
    let number = |index: usize| match numbers.get(index)? {
        Value::String(text) => text.trim().parse().ok(),
        other => other.as_f64(),
    };
    let (x, y) = number(0).zip(number(1)).ok_or_else(|| anyhow!("a position is not a longitude and a latitude"))?;
    let is_on_globe = x.abs() <= 360.0 && y.abs() <= 90.0;
    ensure!(is_on_globe, "[{x}, {y}] is not a longitude and a latitude in degrees; export it in WGS 84 (EPSG:4326)");
    Ok(coord! { x: x, y: y })
}
