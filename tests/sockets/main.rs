//! Scenarios over real sockets, with real processes: the edge, Kamailio, SIPp and PostgreSQL.

mod commands;
mod core;
mod edge;
mod examples;
#[path = "../support/guests.rs"]
mod guests;
mod hosts;
mod http;
mod kamailio;
mod postgres;
mod server;
mod sipp;
mod stores;
mod tls;
#[path = "../support/tokens.rs"]
mod tokens;
mod torture;

/// What nearly every test needs.
mod prelude {
    use std::net::{TcpListener, UdpSocket};
    use std::path::PathBuf;
    use std::process::{Command, Output};
    use std::time::{Duration, Instant};

    pub(crate) use mcx_testkit::Service::{Mcdata, Mcptt};
    pub(crate) use mcx_testkit::*;

    pub(crate) use crate::core::{Core, Via};
    pub(crate) use crate::server::{Host, Server};

    /// Only a failing test waits this long.
    pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

    #[track_caller]
    pub(crate) fn eventually<T>(what: &str, mut condition: impl FnMut() -> Option<T>) -> T {
        let start = Instant::now();
        loop {
            if let Some(value) = condition() {
                return value;
            }
            assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// Free for UDP and TCP, and below the range from which the kernel hands ports to other sockets.
    pub(crate) fn free_port() -> u16 {
        static TAKEN: std::sync::atomic::AtomicU32 = std::sync::atomic::AtomicU32::new(0);
        eventually("a free port", || {
            let port = (10_000
                + (std::process::id() * 997 + TAKEN.fetch_add(1, std::sync::atomic::Ordering::Relaxed)) % 22_000)
                as u16;
            TcpListener::bind(("127.0.0.1", port)).and(UdpSocket::bind(("127.0.0.1", port))).is_ok().then_some(port)
        })
    }

    pub(crate) fn repository(path: &str) -> PathBuf {
        PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../..").join(path)
    }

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

    pub(crate) fn devices<const N: usize>(service: Service, names: [&str; N]) -> [Device; N] {
        names.map(|name| Device::named(service, name))
    }

    /// `mcx` in a site's folder, with these words as its arguments.
    pub(crate) fn mcx(site: &Site, words: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_mcx"));
        command.current_dir(site.path("")).args(words.split_whitespace());
        command
    }

    fn text(output: &Output) -> String {
        String::from_utf8_lossy(&[&output.stdout[..], &output.stderr].concat()).into_owned()
    }

    /// Its standard output.
    #[track_caller]
    pub(crate) fn succeeds(command: &mut Command) -> String {
        let output = command.output().unwrap();
        assert!(output.status.success(), "{command:?}: {}", text(&output));
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    /// It must exit with 1, and name this cause.
    #[track_caller]
    pub(crate) fn fails(command: &mut Command, cause: &str) {
        let output = command.output().unwrap();
        assert!(output.status.code() == Some(1) && text(&output).contains(cause), "{command:?}: {}", text(&output));
    }

    #[track_caller]
    pub(crate) fn json(site: &Site, words: &str) -> serde_json::Value {
        serde_json::from_str(&succeeds(&mut mcx(site, words))).unwrap()
    }
}
