//! Area notifications: TS 24.379 6.3.2.4.1 and 6.3.2.4.2, and TS 24.282 6.3.7.1.6 and 6.3.7.1.7.

use super::*;

const ALERT: &str = "emergency-alert-area-ind";
const GROUP: &str = "group-geo-area-ind";

fn with_areas(features: &[serde_json::Value]) -> Site {
    tracking("").file("documents/more.geojson", collection(features))
}

fn tunnel() -> serde_json::Value {
    SCENE.square(100.0, json!({ "name": "Tunnel", "emergency-alert": true }))
}

fn cross(lab: &mut Lab, device: &Device, metres: f64) -> Vec<bool> {
    lab.accepted(device.report(north(metres)));
    heard(&lab.deliver(), device, ALERT)
}

#[test]
fn entry_and_exit_are_told_once_and_the_boundary_does_not_flap() {
    for service in Service::ALL {
        let bob = Device::named(service, "bob");
        let mut lab = lab_at(&with_areas(&[tunnel()]), &[(&bob, 105.0)]);
        assert!(lab.take().is_empty());
        lab.accepted(bob.report(north(95.0)));
        let sent = lab.deliver().single();
        assert_eq!((sent.flag(ALERT), sent.text("request-uri")), (Some(true), Some(bob.user.clone())));
        assert_eq!(sent.header("P-Asserted-Identity"), Some(format!("<{}>", bob.server)));
        assert_eq!(sent.headers.iter().filter(|(name, _)| name == "Accept-Contact").count(), 2);
        lab.restart();
        for metres in [105.0, 95.0, 125.0, 0.0] {
            assert!(cross(&mut lab, &bob, metres).is_empty());
        }
        lab.advance(86_400);
        assert_eq!(cross(&mut lab, &bob, 135.0), [false]);
        assert!(cross(&mut lab, &bob, 105.0).is_empty() && !kinds(&lab).contains("briefings"));
    }
}

#[test]
fn only_members_are_told_of_a_groups_area_and_a_first_position_is_an_entry() {
    for service in Service::ALL {
        let site = with_areas(&[SCENE.square(100.0, json!({ "name": "Station", "group": "fire" }))]);
        let [bob, eve] = devices(service, ["bob", "eve"]);
        let mut lab = lab_at(&site, &[(&bob, 0.0), (&eve, 0.0)]);
        let sent = lab.deliver().single();
        assert_eq!((sent.uri(), sent.flag(GROUP), sent.flag(ALERT)), (Some(&*bob.identity), Some(true), None));
        assert_eq!(sent.text("associated-group-id"), Some(id("fire")));
        assert_eq!(sent.elements("associated-group-id")[0].children.len(), usize::from(service == Mcptt));
        assert!(affiliated(&mut lab, "fire").is_empty());
        std::fs::remove_file(site.path("documents/more.geojson")).unwrap();
        reload(&mut lab);
        lab.accepted(bob.report(SCENE));
        assert_eq!(words(&mut lab, GROUP), ["bob false"]);
    }
}

#[test]
fn where_areas_overlap_each_entry_is_told_and_only_the_last_exit() {
    let site = with_areas(&[tunnel(), north(150.0).square(100.0, json!({ "name": "Shaft", "alert": "yes" }))]);
    let bob = Device::named(Mcptt, "bob");
    let mut lab = lab_at(&site, &[]);
    let told = [0.0, 75.0, 200.0, 400.0].map(|metres| cross(&mut lab, &bob, metres));
    assert_eq!(told, [vec![true], vec![true], vec![], vec![false]]);
}

#[test]
fn only_the_newest_state_is_sent_again_and_it_is_the_last_word() {
    let bob = Device::named(Mcptt, "bob");
    let mut lab = lab_at(&with_areas(&[tunnel()]), &[(&bob, 0.0)]);
    fail_all(&mut lab, 480);
    lab.advance(4);
    let entry = lab.take().single();
    lab.accepted(bob.report(north(500.0)));
    fail_all(&mut lab, 480);
    lab.advance(4);
    assert_eq!(words(&mut lab, ALERT), ["bob false"]);
    lab.answer(&entry, 200);
    assert_eq!(words(&mut lab, ALERT), ["bob false"]);
}

#[test]
fn an_entry_is_not_told_on_an_expired_position_but_at_the_next_report() {
    let bob = Device::named(Mcptt, "bob");
    let mut lab = lab_at(&with_areas(&[tunnel()]), &[(&bob, 0.0)]);
    lab.advance(700);
    assert!(lab.take().len() > 10);
    report(&mut lab, "bob", Change::InCoverage).unwrap();
    lab.advance(700);
    assert_eq!(words(&mut lab, ALERT), NOBODY);
    assert_eq!(cross(&mut lab, &bob, 0.0), [true]);
}
