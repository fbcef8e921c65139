//! Areas as GIS tools save them (RFC 7946).

use serde_json::Value;

use super::*;

fn feature(kind: &str, coordinates: Value) -> Value {
    json!({ "type": "Feature", "properties": { "name": "Zone" }, "geometry": { "type": kind, "coordinates": coordinates } })
}

/// Whether a device at each of these is in the area Zone of this file.
fn holds<const N: usize>(name: &str, content: impl AsRef<[u8]>, spots: [Spot; N]) -> [bool; N] {
    let [alice, bob] = devices(Mcptt, ["alice", "bob"]);
    let mut lab = lab_at(&tracking("margin-metres = 0").file(&format!("documents/{name}"), content), &[]);
    spots.map(|spot| {
        lab.accepted(bob.report(spot));
        let group = lab.accepted(alice.raise("area:zone", None)).text("calling-group-id").unwrap();
        let is_found = told(&mut lab) == ["bob true"];
        // Once by the index of positions, and once by that of alerts.
        for (place, word) in [(Spot(-33.0, 70.0), "bob false"), (spot, "bob true")] {
            lab.accepted(bob.report(place));
            assert_eq!(told(&mut lab), Vec::from_iter(is_found.then_some(word)), "{spot:?}");
        }
        lab.accepted(alice.call_off(&group));
        lab.deliver();
        is_found
    })
}

fn findings(content: &str) -> Vec<(bool, u32, String)> {
    let site = tracking("").file("documents/zones.geojson", content);
    let all = mcx_host::check(runtime(), &site.config()).unwrap().findings.into_iter();
    all.filter(|it| it.to_string().contains("zones.geojson")).map(|it| (it.fault, it.line, it.cause)).collect()
}

#[test]
fn the_forms_that_tools_save_are_read() {
    let square = SCENE.square(100.0, json!({ "fid": 1, "NAME": " Zone ", "group": null, "radius": null }));
    let crs = json!({ "type": "name", "properties": { "name": "urn:ogc:def:crs:OGC:1.3:CRS84" } });
    let layer = json!({ "type": "FeatureCollection", "name": "layer", "crs": crs, "features": [square] }).to_string();
    let utf_16: Vec<u8> = format!("\u{feff}{layer}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let with_heights = json!([[[
        [10.999, 47.9991, 0],
        [10.999, 48.0009, 0],
        [11.001, 48.0009, 0],
        [11.001, 48.0009, 0],
        [11.001, 47.9991, 0],
        [10.999, 47.9991, 0]
    ]]]);
    let mut circle = feature("Point", json!([11, 48]));
    circle["properties"]["radius"] = "100".into();
    let label = json!({ "type": "Feature", "properties": { "name": "Gate" }, "geometry": null });
    for (name, content) in [
        ("a.geojson", layer.clone().into_bytes()),
        ("a.json", format!("\u{feff}{}", collection(&[label, square.clone()]).replace('\n', "\r\n")).into()),
        ("A.GeoJSON", utf_16),
        ("one", square.to_string().into()),
        ("a.geojsonl", format!("\u{1e}{}\n\u{1e}{square}\n", SCENE.square(1.0, json!({ "name": "Other" }))).into()),
        ("a.geojson", feature("MultiPolygon", with_heights).to_string().into()),
        ("a.geojson", circle.to_string().into()),
        ("a.geojson", circle.to_string().replace("[11,48]", r#"["11", "48"]"#).replace("Zone", "Zone\\u0000").into()),
        ("a.geojson", layer.replace("\"fid\":1", r#""a \" NaN \\": NaN, "b": -Infinity"#).into()),
    ] {
        assert_eq!(holds(name, content, [north(90.0), north(110.0)]), [true, false], "{name}");
    }
}

#[test]
fn a_hole_the_date_line_and_a_pole_are_minded() {
    let ring = |west: f64, east: f64, size: f64| {
        json!([[west, -size], [east, -size], [east, size], [west, size], [west, -size]])
    };
    let pacific =
        [Spot(0.7, 179.5), Spot(0.7, -179.5), Spot(0.7, -180.0), Spot(0.7, 0.0), Spot(0.7, 178.5), Spot(0.0, -179.9)];
    for (zone, has_hole) in [
        (feature("MultiPolygon", json!([[ring(179.0, 180.0, 1.0)], [ring(-180.0, -179.0, 1.0)]])), false),
        (feature("Polygon", json!([ring(179.0, -179.0, 1.0)])), false),
        (feature("Polygon", json!([ring(179.0, 181.0, 1.0), ring(-180.2, -179.8, 0.2)])), true),
    ] {
        assert_eq!(
            holds("a.geojson", zone.to_string(), pacific),
            [true, true, true, false, false, !has_hole],
            "{zone}"
        );
    }
    for corners in [
        json!([[0, -80], [120, -80], [-120, -80], [0, -80]]),
        json!([[-180, -90], [180, -90], [180, -80], [-180, -80], [-180, -90]]),
    ] {
        let spots = [Spot(-85.0, 17.0), Spot(-89.99, -179.0), Spot(-81.0, -60.0), Spot(-79.0, 17.0), Spot(85.0, 17.0)];
        assert_eq!(
            holds("a.geojson", feature("Polygon", json!([corners])).to_string(), spots),
            [true, true, true, false, false]
        );
    }
}

/// In tenths of a degree from 10° E, 40° N.
fn ring(corners: &[(i32, i32)]) -> Value {
    corners.iter().map(|(x, y)| json!([10.0 + f64::from(*x) / 10.0, 40.0 + f64::from(*y) / 10.0])).collect()
}

#[test]
fn a_flawed_polygon_is_repaired_and_the_warning_says_how() {
    let spot = |(x, y): (f64, f64)| Spot(40.0 + y / 10.0, 10.0 + x / 10.0);
    let square = |low: i32, high: i32| ring(&[(low, low), (high, low), (high, high), (low, high), (low, low)]);
    let only = |corners: &[(i32, i32)]| json!([ring(corners)]);
    // The rings, the repair, two places inside, and one outside.
    for (rings, repair, places) in [
        (only(&[(0, 0), (8, 0), (8, 8), (0, 8)]), "an open ring is closed", [(1., 4.), (7., 7.), (-1., 4.)]),
        (only(&[(0, 0), (8, 0), (8, 8)]), "an open ring is closed", [(6., 1.), (7., 6.), (1., 6.)]),
        (
            only(&[(0, 0), (8, 8), (8, 0), (0, 8), (0, 0)]),
            "crosses itself near [10.400000, 40.400000]",
            [(1., 4.), (7., 4.), (4., 1.)],
        ),
        (
            only(&[(0, 0), (4, 4), (8, 8), (8, 0), (4, 4), (0, 8), (0, 0)]),
            "crosses itself",
            [(1., 4.), (7., 4.), (4., 7.)],
        ),
        (
            only(&[(0, 0), (6, 0), (6, 6), (2, 6), (2, 2), (8, 2), (8, 8), (0, 8), (0, 0)]),
            "crosses itself",
            [(4., 4.), (1., 1.), (7., 1.)],
        ),
        (
            only(&[(0, 0), (8, 0), (8, 4), (20, 4), (8, 4), (8, 8), (0, 8), (0, 0)]),
            "spike is removed",
            [(1., 1.), (7., 4.), (15., 4.)],
        ),
        (json!([square(0, 8), []]), "encloses nothing is left out", [(1., 1.), (4., 4.), (9., 9.)]),
        (
            json!([ring(&[(0, 0), (1, 1), (0, 0)]), square(0, 8)]),
            "encloses nothing is left out",
            [(1., 2.), (4., 4.), (9., 9.)],
        ),
        (json!([square(0, 8), square(10, 12)]), "is outside its outline", [(4., 4.), (11., 11.), (9., 9.)]),
        (json!([square(3, 5), square(0, 8)]), "the outline comes after its hole", [(1., 1.), (7., 7.), (4., 4.)]),
        (json!([square(0, 8), square(0, 8)]), "repeats the outline", [(1., 1.), (7., 7.), (9., 9.)]),
        (json!([square(0, 8), square(6, 10)]), "holes are cut out anew", [(1., 1.), (7., 5.), (7., 7.)]),
        (json!([square(0, 8), square(2, 5), square(3, 6)]), "holes are cut out anew", [(1., 1.), (7., 7.), (4., 4.)]),
    ] {
        let text = feature("Polygon", rings).to_string();
        let found = findings(&text);
        assert!(
            matches!(&found[..], [(false, 1, it)] if it.starts_with("area \"Zone\": it is repaired") && it.contains(repair)),
            "{text}: {found:?}"
        );
        assert_eq!(holds("a.geojson", &text, places.map(spot)), [true, true, false], "{text}");
    }
    let touching = ring(&[(0, 4), (2, 3), (2, 5), (0, 4)]);
    assert_eq!(findings(&feature("Polygon", json!([square(0, 8), square(3, 5), touching])).to_string()), []);
    let islands = collection(&[square(0, 2), square(4, 6)].map(|outline| feature("Polygon", json!([outline]))));
    assert!(matches!(&findings(&islands)[..], [(false, _, it)] if it.contains("taken as one area")));
    assert_eq!(holds("a.geojson", islands, [(1., 1.), (5., 5.), (3., 3.)].map(spot)), [true, true, false]);
}

#[test]
fn a_hopeless_feature_is_named_and_costs_only_itself() {
    let polygon = |corners: Value| feature("Polygon", json!([corners]));
    let null =
        json!({ "type": "Feature", "properties": { "name": "Zone", "emergency-alert": true }, "geometry": null });
    // The last says whether a layer of nothing else is a fault.
    for (broken, cause, is_fault_alone) in [
        (polygon(json!([[0, 0], [1, 0], [0, 0]])), "area \"Zone\": it encloses nothing", false),
        (polygon(json!([[0, 0], [1, 1], [2, 2], [0, 0]])), "area \"Zone\": it encloses nothing", false),
        (polygon(json!([])), "area \"Zone\": it encloses nothing", false),
        (feature("MultiPolygon", json!([[]])), "area \"Zone\": it encloses nothing", false),
        (feature("Polygon", Value::Null), "area \"Zone\": it encloses nothing", false),
        (null, "area \"Zone\": it is neither a polygon", false),
        (feature("LineString", json!([[0, 0], [1, 1]])), "area \"Zone\": it is neither a polygon", false),
        (
            polygon(json!([[0, 0], [1, 95], [1, 0], [0, 0]])),
            "area \"Zone\": [1, 95] is not a longitude and a latitude",
            true,
        ),
        (polygon(json!([[0, 0], ["n/a", 1], [1, 0], [0, 0]])), "area \"Zone\": a position is not", true),
        (feature("Polygon", json!([[0, 0]])), "area \"Zone\": its coordinates are not nested", true),
        (feature("Circle", json!([0, 0])), "area \"Zone\": \"Circle\" is no geometry", true),
        (SCENE.square(9.0, json!({ "name": "" })), "a feature: it has no name", true),
    ] {
        let found =
            findings(&format!("{{\"features\": [\n{},\n{broken}\n]}}", SCENE.square(5.0, json!({ "name": "Sound" }))));
        assert!(
            matches!(&found[..], [(false, 3, it)] if it.starts_with(cause) && it.ends_with("it is ignored")),
            "{cause}: {found:?}"
        );
        assert_eq!(findings(&broken.to_string()).iter().any(|(is_fault, ..)| *is_fault), is_fault_alone, "{cause}");
    }
}

#[test]
fn degrees_in_a_datum_close_to_wgs_84_are_taken_and_other_systems_are_named() {
    let layer = |crs: Value| json!({ "type": "FeatureCollection", "crs": crs, "features": [SCENE.square(9.0, json!({ "name": "Zone" }))] });
    let named = |name: &str| json!({ "type": "name", "properties": { "name": name } });
    let coded = |code: u32| json!({ "type": "EPSG", "properties": { "code": code } });
    let codes = [4258, 4269, 4617, 6318, 4283, 7844, 4167, 4674, 4612, 6668, 4490, 4619, 4171, 4148];
    let spellings = [
        "urn:ogc:def:crs:EPSG:6.6:4283",
        "http://www.opengis.net/def/crs/EPSG/0/4258",
        "epsg:4258+5783",
        "urn:ogc:def:crs:OGC::CRS83",
        "CRS:84",
        "WGS 84",
        "GCS_GDA_1994",
        "NAD83(2011)",
    ];
    for crs in codes
        .map(|code| named(&format!("urn:ogc:def:crs:EPSG::{code}")))
        .into_iter()
        .chain(spellings.map(named))
        .chain([coded(4283), Value::Null])
    {
        assert_eq!(findings(&layer(crs.clone()).to_string()), [], "{crs}");
    }
    // Projections, and degrees that are 30 to 400 m off: NAD27, OSGB36, Tokyo and GGRS87.
    let others = ["EPSG:27700", "EPSG:3857", "ETRS89 / UTM zone 32N", "OGC:CRS27", "EPSG:4277", "EPSG:4121"];
    for (crs, name) in others.map(|name| (named(name), name)).into_iter().chain([(coded(4301), "EPSG:4301")]) {
        let found = findings(&layer(crs).to_string());
        assert!(
            matches!(&found[..], [(true, _, it)] if it.contains(name) && it.contains("export it in WGS 84")),
            "{found:?}"
        );
    }
}

#[test]
fn check_names_a_fault_with_its_line_and_the_cause() {
    let with = |name: &str, value: Value| SCENE.square(9.0, json!({ "name": "Zone", name: value }));
    for (broken, cause) in [
        (with("emergency_alert", "perhaps".into()), "area \"Zone\": its emergency-alert is \"perhaps\""),
        (with("name", "yard".into()), "area \"yard\" is already defined"),
    ] {
        let text = format!("{{\"features\": [\n{},\n{broken}\n]}}", SCENE.square(5.0, json!({ "name": "Sound" })));
        let found = findings(&text);
        assert!(matches!(&found[..], [(true, 3, it)] if it.starts_with(cause)), "{cause}: {found:?}");
    }
    for (text, cause) in [("{\n\"features\": [,]}", "it is not JSON"), ("[]", "neither a Feature nor")] {
        assert!(findings(text).iter().any(|(is_fault, _, it)| *is_fault && it.contains(cause)), "{cause}");
    }
    let found = findings(&with("group", "nobody".into()).to_string());
    assert!(matches!(&found[..], [(false, _, it)] if it.contains("names group \"nobody\"")), "{found:?}");
}
