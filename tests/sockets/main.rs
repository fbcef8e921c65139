//! Scenarios over real sockets, with real processes: the edge, Kamailio, SIPp and PostgreSQL.

/// Runs each scenario, unchanged, under the edge and under Kamailio.
macro_rules! under_both_hosts {
    ($($scenario:ident,)*) => {
        mod edge { $(#[test] fn $scenario() { super::$scenario(super::Host::Edge) })* }
        mod kamailio { $(#[test] fn $scenario() { super::$scenario(super::Host::Kamailio) })* }
    };
}

mod captures;
mod commands;
mod connections;
mod console;
mod control_room;
mod core;
mod discovery;
mod dns;
mod duties;
mod edge;
mod examples;
mod exports;
mod field;
mod files;
mod hosts;
mod http;
mod incident;
mod installation;
mod kamailio;
mod locating;
mod manual;
mod nearby;
mod outages;
mod protection;
mod proxy;
mod relay;
mod released;
mod reload;
mod rosters;
mod secrets;
mod server;
mod sipp;
mod stock;
mod store_identity;
mod store_urls;
mod stores;
mod tls;
mod torture;
mod transport;

use mcx_support::{guests, keys, places, postgres, process, tokens};

/// What nearly every test needs.
mod prelude {
    pub(crate) use mcx_testkit::Service::{Mcdata, Mcptt};
    pub(crate) use mcx_testkit::*;

    pub(crate) use crate::core::{Core, Via};
    pub(crate) use crate::process::*;
    pub(crate) use crate::server::{Host, Server};

    pub(crate) fn site() -> Site {
        let site =
            ["alice", "bob", "carol", "dave"].into_iter().fold(Site::new(), Site::user).partner("partner.example");
        let site = site.profiles("alice", |profile| profile.aliases = vec![id("engine-1").parse().unwrap()]);
        let site = site
            .settings("[iwf]\ndomain = \"lmr.example\"")
            .profiles("7001@lmr.example", |_| {})
            .profiles("frank", |_| {});
        site.priorities("test", [1, 5, 9])
            .group("fire", &["alice", "bob", "carol", "dave", "frank", "7001@lmr.example"])
    }

    /// Users u0, u1 and so on, all in `fire`.
    pub(crate) fn crowd(size: usize) -> (Site, Vec<Device>) {
        let names: Vec<_> = (0..size).map(|number| format!("u{number}")).collect();
        let names: Vec<_> = names.iter().map(String::as_str).collect();
        let site = names.iter().fold(Site::new(), |site, name| site.user(name)).group("fire", &names);
        (site, names.iter().map(|name| Device::named(Mcptt, name)).collect())
    }

    #[track_caller]
    pub(crate) fn is_asked_to_retry(response: &Message) {
        assert_eq!((response.code(), response.header("Retry-After").is_some()), (500, true), "{}", response.warning());
    }

    pub(crate) fn devices<const N: usize>(service: Service, names: [&str; N]) -> [Device; N] {
        names.map(|name| Device::named(service, name))
    }

    #[track_caller]
    pub(crate) fn json(site: &Site, words: &str) -> serde_json::Value {
        serde_json::from_str(&succeeds(&mut mcx(site, words))).unwrap()
    }
}
