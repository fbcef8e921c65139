//! A real server starts on each released store. The incidents are long past by the real clock, so this is also a start
//! after an outage.

use serde_json::Value;
use sha2::Digest;

use super::field::is_for;
use super::stores::{on_each_store, sqlite};
use super::{Incident, of_10865b9, of_f6fba33, unpacked};
use crate::control_room::receiver::Receiver;
use crate::prelude::*;

under_both_hosts! {
    the_store_of_f6fba33_goes_on,
    the_store_of_10865b9_goes_on_under_the_built_in_component,
}

fn the_store_of_f6fba33_goes_on(host: Host) {
    on_each_store(of_f6fba33::site, |site| {
        let server = Server::start(host, site);
        let [alice, bob, carol, erin] = devices(Mcdata, ["alice", "bob", "carol", "erin"]);
        let told = |device: &Device, group: &str, stands| {
            server.core.expect(|it| {
                is_for(it, device)
                    && (it.text("calling-group-id"), it.flag("alert-ind")) == (Some(id(group)), Some(stands))
            })
        };
        assert_eq!(told(&carol, "fire", true).part("location"), Some(location(Mcdata).1));
        told(&carol, of_f6fba33::POLICE, true);
        told(&erin, "medics", false);
        server.accepted(alice.cancel("fire"));
        told(&bob, "fire", false);
    });
}

/// A waiting webhook is stored under the hash of its receiver's URL, for four days. This gives each the URL of a
/// receiver on a free port, and the time that it had left. Its value stays as the release wrote it.
fn with_webhooks_for(receiver: &Receiver, incident: &Incident) -> Site {
    let site = of_10865b9::site().settings(&receiver.table());
    let hash = |url: &str| format!("{:x}", sha2::Sha256::digest(url))[..16].to_owned();
    let elapsed = mcx_host::Environment::now(&mcx_host::System) as i64 - incident.time as i64;
    let update = "UPDATE state SET key = replace(key, ?1, ?2), expires = expires + ?3 WHERE key LIKE 'host webhook %'";
    let values = (hash(incident.more["webhook_url"].as_str().unwrap()), hash(&receiver.url), elapsed);
    assert_eq!(sqlite(&site).execute(update, values).unwrap(), 6);
    site
}

fn the_store_of_10865b9_goes_on_under_the_built_in_component(host: Host) {
    let incident = Incident::of("10865b9");
    let receiver = std::cell::RefCell::new(Receiver::start(None));
    let site = || {
        receiver.replace(Receiver::start(None));
        with_webhooks_for(&receiver.borrow(), &incident)
    };
    on_each_store(site, |site| {
        let server = Server::start(host, site);
        took_over(&server);
        let [alice, dave, erin] = devices(Mcptt, ["alice", "dave", "erin"]);
        let [bob, carol] = ["bob", "carol"].map(|name| of_10865b9::handset(&incident, name));
        let told = |handset: &crate::keys::Handset, stands| {
            let is_theirs = |it: &Message| it.uri() == Some(&handset.identity) && it.method() == Some("MESSAGE");
            server.core.expect(|it| is_theirs(it) && handset.read(it).flag("alert-ind") == Some(stands))
        };
        told(&carol, true);
        server.core.told(&dave, true);
        server.core.told(&erin, false);

        let waiting = incident.more["webhooks"].as_array().unwrap();
        eventually("the waiting webhooks", || {
            let taken: Vec<Value> = receiver.borrow().attempts().into_iter().map(|attempt| attempt.event).collect();
            waiting.iter().all(|event| taken.contains(event)).then_some(())
        });
        server.accepted(alice.cancel("fire"));
        told(&bob, false);
    });
}

#[track_caller]
fn took_over(server: &Server) {
    server.process.says("the built-in component takes over");
    assert_eq!(json(&server.site, "status --json")["active"]["built_in"], true);
}

#[test]
fn the_built_in_component_takes_over_a_store_of_format_1() {
    let site = || site().file("state.db", unpacked("store-1.db.xz"));
    on_each_store(site, |site| {
        let server = Server::start(Host::Edge, site);
        took_over(&server);
        let [alice, bob, carol] = devices(Mcdata, ["alice", "bob", "carol"]);
        assert_eq!(server.core.told(&carol, true).part("location"), Some(location(Mcdata).1));
        assert!(server.run("alerts").contains("sip:fire@mc.example is in emergency"));
        assert!(server.run("lmr events").contains("alert by sip:alice@mc.example"));
        server.accepted(alice.cancel("fire"));
        assert_eq!(server.core.told(&bob, false).text("calling-user-id"), Some(alice.user));
    });
}

#[test]
fn a_component_of_version_1_is_refused_by_name_and_the_service_goes_on() {
    let server = Server::start(Host::Edge, site().file("old.wasm", unpacked("f6fba33/component.wasm.xz")));
    fails(&mut mcx(&server.site, "plugin swap old.wasm"), "mcx:plugin@1.0.0");
    server.accepted(Device::named(Mcptt, "alice").alert("fire"));
}
