//! Location, areas, ad hoc alerts, and alerts that reach whoever is near.

mod ad_hoc;
mod areas;
mod calls;
mod criteria;
mod geojson;
mod lists;
mod location;
mod operators;
mod policy;
mod protected;
mod vast;

use mcx_wire::documents::AdHocPermission;
use serde_json::json;

use crate::places::*;
use crate::prelude::*;

const NAMES: [&str; 5] = ["alice", "bob", "carol", "dave", "eve"];

/// Everyone may use ad hoc alerts, and the area Yard reaches 1,000 m from the scene. `[location]` has these keys.
fn tracking(keys: &str) -> Site {
    let areas = collection(&[SCENE.square(1000.0, json!({ "name": "Yard" }))]);
    allow_all(site(), &NAMES).file("documents/areas.geojson", areas).settings(&format!("[location]\n{keys}"))
}

/// A lab in which these have reported from so many metres north of the scene.
fn lab_at(site: &Site, placed: &[(&Device, f64)]) -> Lab {
    let mut lab = Lab::of(site);
    lab.advance(1);
    for (device, metres) in placed.iter() {
        lab.accepted(device.report(north(*metres)));
    }
    lab
}

/// Raises an ad hoc alert at the scene, and gives its group.
#[track_caller]
fn raise(lab: &mut Lab, device: &Device, criteria: &str) -> String {
    lab.accepted(device.raise(criteria, Some(SCENE))).text("calling-group-id").unwrap()
}

/// Delivers all, and gives each notification's addressee and indicator, such as "bob true". Receipts do not count.
fn words(lab: &mut Lab, indicator: &str) -> Vec<String> {
    let is_receipt = |it: &Sent| ["alert-ind-rcvd", "adhoc-alert-ind-rcvd"].iter().any(|name| it.flag(name).is_some());
    let word = |it: &Sent| Some(format!("{} {}", it.uri()?.split([':', '@']).nth(1)?, it.flag(indicator)?));
    let mut words: Vec<_> = lab.deliver().iter().filter(|it| !is_receipt(it)).filter_map(word).collect();
    words.sort_by_key(|word| word.split(' ').next().map(str::to_owned));
    words
}

fn told(lab: &mut Lab) -> Vec<String> {
    words(lab, "adhoc-alert-ind")
}

/// What a report from so many metres north of the scene causes.
#[track_caller]
fn walk(lab: &mut Lab, device: &Device, metres: f64) -> Vec<String> {
    lab.accepted(device.report(north(metres)));
    told(lab)
}

/// The kinds of the stored records, without the site's and the host's.
fn kinds(lab: &Lab) -> std::collections::BTreeSet<String> {
    let all = lab.state().into_iter().map(|(key, _)| key.split(' ').next().unwrap().to_owned());
    all.filter(|kind| !["site", "host"].contains(&kind.as_str())).collect()
}

const NOBODY: [&str; 0] = [];
