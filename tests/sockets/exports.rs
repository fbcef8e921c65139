//! What mcx writes for other programs, against their rules.

use serde_json::{Value, json};

use crate::http::{TOKEN, call, with_interface};
use crate::places::collection;
use crate::prelude::*;

/// Positive if the ring runs counterclockwise.
fn signed_area(ring: &[[f64; 2]]) -> f64 {
    ring.windows(2).map(|edge| edge[0][0] * edge[1][1] - edge[1][0] * edge[0][1]).sum::<f64>() / 2.0
}

/// Holds each polygon to RFC 7946, 3.1.6 and 3.1.9. It gives their number, and their area in square degrees.
#[track_caller]
fn measure(feature: &Value) -> (usize, f64) {
    let parts = feature["geometry"]["geometries"].as_array().unwrap();
    let mut area = 0.0;
    for part in parts {
        let rings: Vec<Vec<[f64; 2]>> = serde_json::from_value(part["coordinates"].clone()).unwrap();
        for (index, ring) in rings.iter().enumerate() {
            assert!(ring.len() >= 4 && ring.first() == ring.last(), "{ring:?}");
            assert!(ring.iter().all(|[x, y]| x.abs() <= 180.0 && y.abs() <= 90.0), "{ring:?}");
            assert_eq!(signed_area(ring) > 0.0, index == 0, "{ring:?}");
            area += signed_area(ring);
        }
    }
    (parts.len(), area)
}

#[test]
fn areas_follow_the_right_hand_rule_and_are_cut_at_the_antimeridian() {
    let clockwise = |west: f64, east: f64, size: f64| {
        json!([[west, -size], [west, size], [east, size], [east, -size], [west, -size]])
    };
    let exported = |site: &Site| json(site, "areas --json")["features"][0].clone();
    for (rings, parts, area) in [
        (json!([clockwise(10.0, 14.0, 2.0), clockwise(11.0, 12.0, 1.0)]), 1, 14.0),
        (json!([clockwise(177.0, -178.0, 1.0)]), 2, 10.0),
        (json!([clockwise(-183.0, -178.0, 2.0), clockwise(179.0, 181.0, 1.0), clockwise(177.5, 178.0, 1.0)]), 2, 15.0),
        (json!([clockwise(190.0, 191.0, 1.0)]), 1, 2.0),
        (json!([[[0, 0], [2, 2], [2, 0], [0, 2], [0, 0]]]), 2, 2.0),
        (json!([[[-170, -80], [-50, -80], [70, -80], [-170, -80]]]), 2, 3600.0),
    ] {
        let zone = json!({ "type": "Feature", "properties": { "name": "Zone" }, "geometry": { "type": "Polygon", "coordinates": rings } });
        let first = exported(&site().file("documents/zone.geojson", collection(&[zone])));
        // What is exported is the same area when it is read again.
        let second = exported(&site().file("documents/zone.geojson", first.to_string()));
        for (found_parts, found_area) in [measure(&first), measure(&second)] {
            assert!(found_parts == parts && (found_area - area).abs() < 1e-3, "{rings}: {first} {second}");
        }
    }
    let circle = json!({ "type": "Feature", "properties": { "name": "Buoy", "radius": 50 }, "geometry": { "type": "Point", "coordinates": [181, 5] } });
    let buoy = exported(&site().file("documents/buoy.geojson", circle.to_string()));
    assert_eq!(buoy["geometry"]["geometries"], json!([{ "type": "Point", "coordinates": [-179.0, 5.0] }]));
}

#[test]
fn a_time_is_the_same_instant_in_any_offset() {
    let (site, port) = with_interface(site(), "admin");
    let server = Server::start(Host::Edge, site);
    server.accepted(Device::named(Mcptt, "alice").alert("fire"));
    let now = json(&server.site, "audit --json")[0]["time"].as_str().unwrap().to_owned();
    // The same clock time is earlier in the east, and later in the west.
    for (offset, is_later) in [("+02:00", false), ("+00:01", false), ("-05:30", true)] {
        let time = now.replace('Z', offset);
        let has_entries = |flag| json(&server.site, &format!("audit --json {flag} {time}")) != json!([]);
        assert_eq!([has_entries("--since"), has_entries("--until")], [!is_later, is_later], "{time}");
        for written in [time.replace('+', "%2B"), time.to_lowercase()] {
            let (status, body) = call(port, &format!("/v1/history?before={written}"), TOKEN, None);
            assert_eq!((status, body != "[]"), (200, is_later), "{written}: {body}");
        }
    }
    assert_eq!(call(port, "/v1/history?before=2031-05-06T12:00:00%2B99:00", TOKEN, None).0, 400);
}

#[test]
fn no_cell_is_a_formula_wherever_a_spreadsheet_splits() {
    let server = Server::start(Host::Edge, site());
    server.accepted(Device::named(Mcptt, "alice").alert("fire"));
    let reason = "x\n=1;\"=2\";+3\t-4,@5\r =6\r\n\"\"=7";
    succeeds(mcx(&server.site, "cancel --user alice --by =0").args(["--reason", reason]));
    let text = server.run("audit --details");
    assert!((0..=7).all(|digit| ["=", "+", "-", "@"].iter().any(|sign| text.contains(&format!("{sign}{digit}")))));
    for separator in *b",;\t" {
        for has_quotes in [true, false] {
            let mut reader = csv::ReaderBuilder::new();
            reader.delimiter(separator).quoting(has_quotes).flexible(true);
            for row in reader.from_reader(text.as_bytes()).records() {
                let row = row.unwrap();
                assert!(!row.iter().any(|cell| cell.trim_start().starts_with(['=', '+', '-', '@'])), "{row:?}");
            }
        }
    }
}
