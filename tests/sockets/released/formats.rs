//! A store of each table format, which holds a component of its WIT version.
//!
//! With a new format, run `write_the_store_of_this_format` and add its file.

use std::process::Command;

use crate::prelude::*;

fn file(format: u32) -> std::path::PathBuf {
    repository(&format!("tests/released/store-{format}.db.xz"))
}

#[test]
fn each_released_store_opens_whole_and_each_released_component_serves() {
    for format in 1..=mcx_host::store::FORMAT {
        let site = site()
            .file("state.db.xz", std::fs::read(file(format)).unwrap())
            .file("current.wasm", mcx_builtin::COMPONENT);
        succeeds(Command::new("xz").arg("--decompress").arg(site.path("state.db.xz")));
        let (server, [alice, bob, carol]) =
            (Server::start(Host::Edge, site), devices(Mcdata, ["alice", "bob", "carol"]));
        assert_eq!(server.core.told(&carol, true).part("location"), Some(location(Mcdata).1));
        assert_eq!(json(&server.site, "status --json")["active"]["built_in"], false);
        server.accepted(bob.alert("fire"));

        server.run("plugin swap current.wasm");
        assert!(server.run("alerts").contains("sip:fire@mc.example is in emergency"));
        assert!(server.run("lmr events").contains("alert by sip:alice@mc.example"));
        server.accepted(alice.cancel("fire"));
        assert_eq!(server.core.told(&bob, false).text("calling-user-id"), Some(alice.user));
    }
}

#[test]
#[ignore = "it writes a file"]
fn write_the_store_of_this_format() {
    let (target, site) =
        (file(mcx_host::store::FORMAT), crate::tokens::trusting(site()).file("this.wasm", crate::guests::rebuilt()));
    assert!(!target.exists(), "a released store never changes");
    let (server, [alice, bob, carol, frank]) =
        (Server::start(Host::Edge, site), devices(Mcdata, ["alice", "bob", "carol", "frank"]));
    server.core.answer_by(|request| {
        Some(if request.method() == Some("INVITE") || request.uri().unwrap().contains("carol") { 480 } else { 200 })
    });
    server.run("plugin swap this.wasm");
    server.accepted(crate::tokens::register(&frank));
    server.affiliate([&bob, &carol]);
    server.run("lmr affiliate --user 7001 --group fire");
    server.accepted(bob.call_group("fire", &[("emergency-ind", "true"), ("alert-ind", "false")]));
    server.accepted(alice.alert("fire"));
    server.core.told(&carol, true);
    server.run("store backup copy.db");
    std::fs::write(
        target,
        Command::new("xz").args(["-9", "--stdout"]).arg(server.site.path("copy.db")).output().unwrap().stdout,
    )
    .unwrap();
}
