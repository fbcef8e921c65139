//! The same, with a key for each client.

use super::*;
use crate::keys::{Handset, with_keys};

#[test]
fn configuration_reports_areas_and_alerts_are_protected() {
    for service in Service::ALL {
        let tunnel = SCENE.square(100.0, json!({ "name": "Tunnel", "emergency-alert": true })).to_string();
        let site =
            tracking("").file("documents/tunnel.geojson", tunnel).settings("[policy]\nprotection = \"required\"");
        let mut lab = lab_at(&with_keys(site, Clock::START), &[]);
        let [alice, bob] = devices(service, ["alice", "bob"]).map(|device| Handset::new(&device, lab.now()));
        for handset in [&alice, &bob] {
            lab.accepted(handset.upload());
            assert_eq!(handset.read(&lab.deliver().single()).text("PeriodicReport").unwrap(), "60");
        }
        lab.refused(bob.report(SCENE), 403);
        lab.refused(alice.seal(bob.report(SCENE)), 403);
        lab.accepted(bob.seal(bob.report(SCENE)));
        assert_eq!(bob.read(&lab.deliver().single()).flag("emergency-alert-area-ind"), Some(true));
        let named = bob.request("MESSAGE", &[info(service, &[("client-id", &bob.client)]), north(50.0).part(service)]);
        lab.accepted(bob.seal(named));
        let response = lab.accepted(alice.seal(alice.raise("near:500", Some(north(300.0)))));
        let group = alice.read(&response).text("calling-group-id").unwrap();
        let sent = lab.deliver();
        assert_eq!(bob.read(&sent.only(&bob)).part("location"), Some(north(300.0).part(service).1));
        assert_eq!(alice.read(&sent.only(&alice)).flag("adhoc-alert-ind-rcvd"), Some(true));
        lab.accepted(alice.seal(alice.modify(&group, "near:5")));
        let sent = lab.deliver();
        assert_eq!(bob.read(&sent.only(&bob)).flag("adhoc-alert-ind"), Some(false));
        assert_eq!(alice.read(&sent.only(&alice)).text("resp-type").unwrap(), MODIFICATION);
        lab.accepted(alice.seal(alice.call_off(&group)));
        assert!(lab.host.alerts().unwrap().is_empty());
    }
}
