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
    let all = mcx_host::check(runtime(), &site.config()).unwrap().into_iter();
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

#[test]
fn check_names_a_broken_area_with_its_line_and_the_cause() {
    let polygon = |corners: Value| feature("Polygon", json!([corners]));
    let with = |name: &str, value: Value| SCENE.square(9.0, json!({ "name": "Zone", name: value }));
    for (broken, cause) in [
        (polygon(json!([[0, 0], [1, 0], [1, 1], [0, 1]])), "area \"Zone\": a ring is not closed"),
        (polygon(json!([[0, 0], [1, 0], [0, 0]])), "area \"Zone\": a ring has 3 positions"),
        (polygon(json!([[0, 0], [1, 1], [1, 0], [0, 1], [0, 0]])), "area \"Zone\": a ring crosses itself"),
        (polygon(json!([[0, 0], [1, 1], [2, 2], [0, 0]])), "area \"Zone\": a ring encloses nothing"),
        (polygon(json!([[0, 0], [1, 95], [1, 0], [0, 0]])), "area \"Zone\": [1, 95] is not a longitude and a latitude"),
        (polygon(json!([[0, 0], ["1", 1], [1, 0], [0, 0]])), "area \"Zone\": a position is not"),
        (feature("Polygon", json!([[0, 0]])), "area \"Zone\": its coordinates are not nested"),
        (feature("Circle", json!([0, 0])), "area \"Zone\": \"Circle\" is no geometry"),
        (with("emergency_alert", "perhaps".into()), "area \"Zone\": its emergency-alert is \"perhaps\""),
        (with("name", "".into()), "a feature: it has no name"),
        (with("name", "yard".into()), "area \"yard\" is already defined"),
    ] {
        let text = format!("{{\"features\": [\n{},\n{broken}\n]}}", SCENE.square(5.0, json!({ "name": "Sound" })));
        let found = findings(&text);
        assert!(matches!(&found[..], [(true, 3, it)] if it.starts_with(cause)), "{cause}: {found:?}");
    }
    let projected = json!({ "crs": { "properties": { "name": "urn:ogc:def:crs:EPSG::27700" } }, "features": [] });
    for (text, cause) in [
        ("{\n\"features\": [,]}".into(), "it is not JSON"),
        ("[]".into(), "neither a Feature nor"),
        (projected.to_string(), "export it in WGS 84"),
        (feature("LineString", json!([[0, 0], [1, 1]])).to_string(), "it has no area"),
    ] {
        assert!(findings(&text).iter().any(|(is_fault, _, it)| *is_fault && it.contains(cause)), "{cause}");
    }
    let found = findings(&with("group", "nobody".into()).to_string());
    assert!(matches!(&found[..], [(false, _, it)] if it.contains("names group \"nobody\"")), "{found:?}");
}
