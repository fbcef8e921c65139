//! The upgrade of a real server, under both hosts.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use mcx_host::{Config, Options};

use super::{COMPONENT, incident, sha256, unpacked, with_shared_cache};
use crate::postgres::{Postgres, stored_in};
use crate::prelude::*;

fn active(server: &Server) -> serde_json::Value {
    json(&server.site, "status --json")["active"]["sha256"].take()
}

/// The incident is long past by the real clock, so this is also a start after an outage.
#[test]
fn a_start_on_the_released_store_replaces_its_component_and_tells_those_who_were_owed() {
    for host in [Host::Edge, Host::Kamailio] {
        let server = Server::start(host, incident::site().file("state.db", unpacked("incident.db.xz")));
        assert_eq!(active(&server), sha256(mcx_builtin::COMPONENT));
        let [alice, bob, carol, erin] = devices(Mcdata, ["alice", "bob", "carol", "erin"]);
        let told = |device: &Device, group: &str, stands| {
            server.core.expect(|it| {
                super::field::is_for(it, device)
                    && (it.text("calling-group-id"), it.flag("alert-ind")) == (Some(id(group)), Some(stands))
            })
        };
        assert_eq!(told(&carol, "fire", true).part("location"), Some(location(Mcdata).1));
        told(&carol, incident::POLICE, true);
        told(&erin, "medics", false);
        server.accepted(alice.cancel("fire"));
        told(&bob, "fire", false);
    }
}

/// For each member and originator, what the member took last: the alert's location body, or None for its cancellation.
#[derive(Clone, Default)]
struct Displays(Arc<Mutex<HashMap<[String; 2], Option<String>>>>);

impl Displays {
    fn take(&self, request: &Message) {
        if request.flag("alert-ind-rcvd").is_none() {
            let key = ["request-uri", "calling-user-id"].map(|name| request.text(name).unwrap());
            let shown = (request.flag("alert-ind") == Some(true)).then(|| request.part("location").unwrap_or_default());
            self.0.lock().unwrap().insert(key, shown);
        }
    }

    /// Waits until every other member shows the alert with this marker, or with None its cancellation.
    fn await_all(&self, members: &[Device], originator: &Device, marker: Option<&str>) {
        let is_right = |shown: &Option<String>| match (shown, marker) {
            (Some(location), Some(marker)) => location.contains(marker),
            (shown, marker) => shown.is_none() && marker.is_none(),
        };
        for member in members.iter().filter(|member| member.user != originator.user) {
            let key = [member.user.clone(), originator.user.clone()];
            eventually(&format!("{key:?} to show {marker:?}"), || {
                self.0.lock().unwrap().get(&key).is_some_and(is_right).then_some(())
            });
        }
    }
}

/// A server whose operator has swapped the released component in, which is the one way to keep it past a start.
fn running_the_release(host: Host, site: Site) -> Server {
    let site = with_shared_cache(site);
    let config = Config::load(&site.config()).unwrap();
    mcx_host::Host::open(runtime(), config, Options::command()).unwrap().swap(COMPONENT.clone()).unwrap();
    let server = Server::with_memory(host, site.file("current.wasm", mcx_builtin::COMPONENT), 1024);
    assert_eq!(active(&server), sha256(&COMPONENT));
    server
}

/// Six originators raise and cancel at their own pace, so the swap finds alerts and cancellations at every stage.
fn a_swap_under_load_loses_nothing_and_is_not_rolled_back(host: Host, store: &str) {
    const ROUNDS_ON_EACH_SIDE: usize = 30;
    let (site, members) = crowd(10);
    let (server, displays) = (running_the_release(host, stored_in(site, store)), Displays::default());
    let (ids, rounds, is_done) = (server.process.ids(), AtomicUsize::new(0), AtomicBool::new(false));
    let taker = displays.clone();
    server.core.answer_by(move |request| Some(200).inspect(|_| taker.take(request)));
    server.affiliate(&members);
    let (standing, busy) = (&members[0], &members[1..7]);
    server.accepted(standing.alert("fire"));
    displays.await_all(&members, standing, Some("<Report"));

    let load = |originator: &Device| {
        let client = Core::udp_only();
        for round in (0..).take_while(|_| !is_done.load(Relaxed)) {
            let marker = format!("<!-- {round} --></Report>");
            let alert = originator.alert("fire").replacing("</Report>", &marker);
            for (request, shown) in [(alert, Some(&*marker)), (originator.cancel("fire"), None)] {
                assert_eq!(client.request(&client.udp(server.port), request).code(), 200);
                displays.await_all(&members, originator, shown);
            }
            server.core.drain();
            rounds.fetch_add(1, Relaxed);
        }
    };
    let await_more_rounds = || {
        let goal = rounds.load(Relaxed) + ROUNDS_ON_EACH_SIDE;
        eventually("the load to go on", || (rounds.load(Relaxed) >= goal).then_some(()));
    };
    std::thread::scope(|scope| {
        busy.iter().for_each(|originator| drop(scope.spawn(|| load(originator))));
        let operator = scope.spawn(|| {
            await_more_rounds();
            server.run("plugin swap current.wasm");
            await_more_rounds();
            fails(&mut mcx(&server.site, "plugin rollback"), "reads only [1]");
            await_more_rounds();
        });
        let outcome = operator.join();
        is_done.store(true, Relaxed);
        outcome.unwrap();
    });

    server.accepted(standing.cancel("fire"));
    members[..7].iter().for_each(|originator| displays.await_all(&members, originator, None));
    assert_eq!(server.run("alerts"), "no alert stands\n");
    assert_eq!((active(&server), server.process.ids()), (sha256(mcx_builtin::COMPONENT).into(), ids));
}

#[test]
fn the_edge_on_sqlite_is_swapped_under_load() {
    a_swap_under_load_loses_nothing_and_is_not_rolled_back(Host::Edge, "sqlite:state.db");
}

#[test]
fn the_edge_on_postgresql_is_swapped_under_load() {
    let postgres = Postgres::new();
    a_swap_under_load_loses_nothing_and_is_not_rolled_back(Host::Edge, &postgres.url());
}

#[test]
fn kamailio_is_swapped_under_load() {
    a_swap_under_load_loses_nothing_and_is_not_rolled_back(Host::Kamailio, "sqlite:state.db");
}
