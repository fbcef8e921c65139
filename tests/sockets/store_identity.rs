//! The store is the one that was opened.

use std::process::Command;

use crate::http::{Admin, TOKEN, call, with_interface};
use crate::postgres::{Postgres, stored_in};
use crate::prelude::*;

under_both_hosts! {
    a_store_that_is_deleted_or_replaced_gives_500_and_says_why,
    a_store_that_is_moved_back_serves_again,
    a_database_that_is_made_anew_gives_500_and_says_why,
}

fn shell(site: &Site, script: &str) {
    let script = script.replace("mcx ", &format!("{} ", crate::process::program("mcx").display()));
    succeeds(Command::new("sh").args(["-ec", &script]).current_dir(site.path("")));
}

/// Bob's alert stands. The port is that of `[admin]`.
fn watched(host: Host, site: Site) -> (Server, Admin, u16) {
    let (site, port) = with_interface(site, "admin");
    let server = Server::start(host, site);
    let admin = Admin::of(&server, port);
    server.comes_to_accept(|| Device::named(Mcptt, "bob").alert("fire"));
    (server, admin, port)
}

fn on_sqlite(host: Host) -> (Server, Admin, u16) {
    watched(host, stored_in(site().file("lib/.keep", ""), "sqlite:lib/state.db"))
}

#[track_caller]
fn is_lost(server: &Server, admin: &Admin, port: u16) {
    for service in Service::ALL {
        is_asked_to_retry(&server.request(Device::named(service, "alice").alert("fire")));
    }
    server.process.says("the store failed: lost: ");
    admin.shows("lost");
    // The console shows this cause in its banner.
    let (status, cause) = call(port, "/v1/board", TOKEN, None);
    assert!(status == 503 && cause.contains("while in use"), "{cause}");
}

fn a_store_that_is_deleted_or_replaced_gives_500_and_says_why(host: Host) {
    // What befalls it; and what the operator does before the next start, after which Bob's alert stands again.
    for (harm, cure) in [
        ("rm lib/state.db*", "cp backup.db lib/state.db"),
        ("rm lib/state.db; mcx alerts", "rm lib/state.db; cp backup.db lib/state.db"),
        ("rm -r lib; mkdir lib; mcx alerts", "mv backup.db lib/state.db"),
        ("rm lib/state.db-wal", ""),
        ("rm lib/state.db-shm", ""),
        ("mv lib/state.db moved.db", "rm lib/state.db-*; mv moved.db lib/state.db"),
        ("mv backup.db lib/state.db", ""),
        ("cp backup.db lib/state.db", ""),
    ] {
        eprintln!("{harm}");
        let (mut server, admin, port) = on_sqlite(host);
        server.run("store backup backup.db");
        shell(&server.site, harm);
        is_lost(&server, &admin, port);
        drop(admin);
        server.process.kill();
        shell(&server.site, cure);
        server.crash();
        assert!(server.run("alerts").contains("alert by sip:bob"), "{harm}");
        server.comes_to_accept(|| Device::named(Mcptt, "alice").alert("fire"));
    }
}

fn a_store_that_is_moved_back_serves_again(host: Host) {
    let (server, admin, port) = on_sqlite(host);
    shell(&server.site, "mv lib elsewhere");
    is_lost(&server, &admin, port);
    shell(&server.site, "mv elsewhere lib; touch lib/state.db; chmod 600 lib/state.db");
    server.comes_to_accept(|| Device::named(Mcptt, "alice").alert("fire"));
    admin.shows("serving");
    assert_eq!(json(&server.site, "alerts --json").as_array().unwrap().len(), 2);
}

fn a_database_that_is_made_anew_gives_500_and_says_why(host: Host) {
    let postgres = Postgres::new();
    let (_pooler, pooled) = postgres.pooler();
    postgres.sql("CREATE DATABASE site");
    let anew = ["DROP DATABASE site WITH (FORCE)", "CREATE DATABASE site"];
    let emptied = ["DROP SCHEMA public CASCADE; CREATE SCHEMA public"];
    for (url, statements) in [(format!("{}?dbname=site", postgres.url()), &anew[..]), (pooled, &emptied)] {
        let (server, admin, port) = watched(host, stored_in(site(), &url));
        admin.shows("serving");
        for statement in statements {
            postgres.sql(statement);
        }
        admin.shows("lost");
        // The command makes a new store, with the same site.
        server.run("alerts");
        is_lost(&server, &admin, port);
    }
}
