//! What only the Kamailio module has.

use std::process::Command;

use crate::guests;
use crate::prelude::*;

pub(crate) fn rpc(server: &Server, words: &str) -> String {
    let mut kamcmd = Command::new("/usr/sbin/kamcmd");
    let output = kamcmd
        .arg("-s")
        .arg(format!("unix:{}", server.site.path("ctl").display()))
        .args(words.split(' '))
        .output()
        .unwrap();
    String::from_utf8_lossy(&output.stdout).into_owned()
}

#[test]
fn the_scripts_functions_work_natively_and_from_lua() {
    for host in [Host::Kamailio, Host::Kemi] {
        let server = Server::behind(Core::new().into(), host, site(), "trusted = []");
        let [alice, bob, carol] = devices(Mcptt, ["alice", "bob", "carol"]);
        let report =
            |name, user: &str| server.request(bob.request("INFO", &[]).to(&id("fire")).with(name, user)).code();
        assert_eq!(server.request(alice.alert("fire")).code(), 403);
        assert_eq!([report("X-Joins", &bob.user), report("X-Joins", &id("stranger"))], [200, 404]);
        server.accepted(alice.alert("fire").with("X-Authenticated", &carol.identity));
        assert_eq!(server.core.told(&bob, true).text("calling-user-id"), Some(carol.user));
        server.settles();
        assert_eq!(report("X-Back", &bob.identity), 200);
        server.core.told(&bob, true);
        let registers = |device: &Device| {
            server.request(device.request("REGISTER", &[]).with("X-Registered", &device.identity)).code()
        };
        assert_eq!([registers(&bob), registers(&Device::named(Mcptt, "stranger"))], [200, 404]);
        server.core.told(&bob, true);
        assert_eq!([server.request(alice.alert("fire").with("X-Asks", "1")).code(), report("X-Asks", "1")], [200, 404]);
        assert_eq!(report("X-Leaves", &bob.user), 200);
        server.accepted(alice.alert("fire").with("X-Authenticated", &alice.identity));
        let alerts = server.run("alerts");
        assert!(!alerts.split("alert by sip:carol").next().unwrap().contains("sip:bob"), "{alerts}");

        // One that the sieve stops, and one that only the component can tell is not ours.
        let elsewhere = format!("sip:someone@127.0.0.1:{}", server.core.port);
        for other in [
            alice.request("MESSAGE", &[("text/plain".into(), "hello".into())]).to(&elsewhere),
            alice.alert("fire").to(&elsewhere),
        ] {
            server.accepted(other.clone());
            let relayed = server.core.expect(|message| message.uri() == Some(&elsewhere));
            assert_eq!(relayed.message.without("Via").without("Content-Length"), other);
        }
    }
}

#[test]
fn rpc_swaps_shows_each_worker_and_lists_alerts_and_statistics_count() {
    let server = Server::start(Host::Kamailio, site().file("next.wasm", guests::rebuilt()).file("junk.wasm", "junk"));
    let swap = |name| rpc(&server, &format!("mcx.swap {}", server.site.path(name).display()));
    assert!(swap("junk.wasm").contains("not WebAssembly"));
    let hash = swap("next.wasm").split("active: ").nth(1).unwrap()[..64].to_owned();
    server.accepted(Device::named(Mcptt, "alice").alert("fire"));
    // Four for UDP, two for TCP and the module's own. That, and the one that took the alert, have followed.
    eventually("the workers' reports", || {
        let status = rpc(&server, "mcx.status");
        (status.matches("pid: ").count() == 7 && status.matches(&format!("runs: {hash}")).count() >= 2).then_some(())
    });
    let alerts = rpc(&server, "mcx.alerts");
    assert!(alerts.contains("user: sip:alice@mc.example") && alerts.contains("position: 45,-90"), "{alerts}");
    assert!(rpc(&server, "stats.get_statistics mcx:").contains("mcx:alerts_raised = 1"));
    assert!(!rpc(&server, "mcx.rollback").contains(&hash));
    server.site.write("documents/broken.xml", "<");
    assert!(rpc(&server, "mcx.reload").contains("broken.xml"));
}

#[test]
fn a_panic_in_the_modules_rust_takes_no_worker_down() {
    let server = Server::start(Host::Kamailio, site());
    let alice = Device::named(Mcptt, "alice");
    let ids = server.process.ids();
    for _ in 0..8 {
        assert_eq!(server.request(alice.alert("fire").with("X-Fault", "host-panic")).code(), 500);
    }
    server.process.says("the planted panic");
    server.accepted(alice.alert("fire"));
    assert_eq!(server.process.ids(), ids);
}

#[test]
fn a_bad_configuration_document_or_component_stops_start_up_with_its_reason() {
    let damaged = site().file("next.wasm", guests::rebuilt());
    succeeds(&mut mcx(&damaged, "plugin swap next.wasm"));
    let store = rusqlite::Connection::open(damaged.path("state.db")).unwrap();
    store.execute("UPDATE host SET value = x'00' WHERE key LIKE 'component %'", []).unwrap();
    for (site, reason) in [
        (site().settings("[limits]\nfuel = \"much\""), "limits.fuel"),
        (site().file("documents/broken.xml", "<group>"), "broken.xml:1"),
        (damaged, "not WebAssembly"),
    ] {
        let mut process =
            Process::start(&mut Host::Kamailio.command(&site, free_port(), crate::server::SHARED_MEGABYTES));
        assert!(!eventually("Kamailio to stop", || process.has_ended()).success());
        process.says(reason);
    }
}

/// Step 1 of TS 24.379 12.1.2.1 and of TS 24.282 16.2.2.1.
#[test]
fn short_of_shared_memory_it_refuses_a_repeat_and_takes_a_new_alert() {
    let (site, members) = crowd(100);
    // With this route tm carries the notifications, and they fill the memory.
    let site = site.file("more.cfg", "event_route[tm:local-request] { return; }");
    let server = Server::with_memory(Host::Kamailio, site, 16);
    server.affiliate(&members);
    let refusal = eventually("shared memory to run short", || {
        Some(server.request(members[0].alert("fire"))).filter(|response| response.code() != 200)
    });
    assert_eq!((refusal.code(), refusal.header("Retry-After").is_some()), (500, true));
    assert!(refusal.warning().contains("congested"));

    server.accepted(members[1].alert("fire"));
    for member in members.iter().filter(|member| member.user != members[1].user) {
        server.core.heard_from(member, &members[1]);
    }
}
