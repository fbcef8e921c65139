//! The servers under measurement.

use std::fmt::Write;
use std::ops::Range;
use std::process::Command;
use std::time::{Duration, Instant};

use mcx_testkit::Site;

use crate::builds::{BUILDS, Build};
use crate::keys::with_keys;
use crate::load::{Load, beside};
use crate::process::{Process, free_port, repository, succeeds};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    /// Kamailio, sending canned MESSAGEs.
    Script,
    /// Kamailio with the module.
    Module,
    /// The same, with a second port and its workers for a flood.
    ModuleApart,
    /// Kamailio, only relaying.
    Relay,
    Edge,
}

/// So many groups of one size.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) size: usize,
    pub(crate) groups: usize,
}

pub(crate) struct Server {
    pub(crate) port: u16,
    pub(crate) flood_port: u16,
    build: &'static Build,
    kind: Kind,
    process: Process,
    command: Command,
    site: Site,
}

impl Shape {
    pub(crate) fn users(self) -> usize {
        self.size * self.groups
    }
}

/// The members of `g0`, `g1` and so on. They are `u0`, `u1` and so on.
pub(crate) fn groups(shapes: &[Shape]) -> impl Iterator<Item = Range<usize>> {
    let sizes = shapes.iter().flat_map(|shape| std::iter::repeat_n(shape.size, shape.groups));
    sizes.scan(0, |end, size| Some(std::mem::replace(end, *end + size)..*end))
}

fn site(build: &Build, shapes: &[Shape], settings: &str) -> Site {
    let mut roster = String::from("user,groups,identity,organisation\n");
    for (group, members) in groups(shapes).enumerate() {
        for user in members {
            writeln!(roster, "u{user},g{group},u{user}@ims.mc.example,City Fire").unwrap();
        }
    }
    let services = "[mcptt]\nparticipating = \"sip:mcptt-pf@mc.example\"\ncontrolling = \"sip:mcptt-cf@mc.example\"";
    let site = Site::new().file("mcx.toml", format!("{settings}\n{services}")).file("roster.csv", roster);
    succeeds(&mut build.mcx(&site, "import roster.csv"));
    site
}

fn kamailio(site: &Site, port: u16, defines: &[(&str, String)]) -> Command {
    let mut command = Command::new("/usr/sbin/kamailio");
    command
        .args(["-DD", "-E", "-x", "tlsf", "-m", "2048", "-l", &format!("127.0.0.1:{port}"), "-f"])
        .arg(repository("tests/bench/kamailio.cfg"));
    for (name, value) in defines {
        command.args(["-A", &format!("{name}=\"{value}\"")]);
    }
    command.arg("-Y").arg(site.path(""));
    command
}

impl Server {
    /// With every user affiliated.
    pub(crate) fn start(build: &'static Build, kind: Kind, shape: Shape, load: &mut Load, store: Option<&str>) -> Self {
        Self::start_with(build, kind, shape, load, store, "")
    }

    /// The same, with more tables in its configuration.
    pub(crate) fn start_with(
        build: &'static Build,
        kind: Kind,
        shape: Shape,
        load: &mut Load,
        store: Option<&str>,
        tables: &str,
    ) -> Self {
        Self::start_any(build, kind, &[shape], load, store, tables)
    }

    pub(crate) fn start_mixed(build: &'static Build, kind: Kind, shapes: &[Shape], load: &mut Load) -> Self {
        Self::start_any(build, kind, shapes, load, None, "")
    }

    fn start_any(
        build: &'static Build,
        kind: Kind,
        shapes: &[Shape],
        load: &mut Load,
        store: Option<&str>,
        tables: &str,
    ) -> Self {
        let port = free_port();
        let store = store.unwrap_or("sqlite:state.db");
        let site = site(
            build,
            shapes,
            &format!(
                "store = \"{store}\"\n[log]\nlevel = \"warn\"\n[sip]\nlisten = [\"udp:127.0.0.1:{port}\"]\nnext-hop = \"{}\"\n{tables}",
                load.hop()
            ),
        );
        let module = [("MODULE", build.module.clone()), ("CONFIG", site.config())]
            .map(|(name, path)| (name, path.display().to_string()));
        let mut command = match kind {
            Kind::Edge => build.mcx(&site, "serve"),
            Kind::Module | Kind::ModuleApart => kamailio(&site, port, &module),
            Kind::Relay | Kind::Script => kamailio(&site, port, &[]),
        };
        let flood_port = if kind == Kind::ModuleApart { free_port() } else { port };
        if flood_port != port {
            command.args(["-l", &format!("udp:127.0.0.1:{flood_port}")]);
        }
        let server = Self { flood_port, ..Self::launch(build, kind, port, command, site, load) };
        if kind != Kind::Relay {
            load.affiliate(port, shapes);
        }
        server
    }

    /// Its MESSAGEs have the headers and the body length of those that `model` has taken from mcx.
    pub(crate) fn script(load: &Load, model: &Load) -> Self {
        let site = Site::new();
        let port = free_port();
        for (file, stands) in [("alert.cfg", true), ("cancellation.cfg", false)] {
            let (headers, length) = model.specimen(stands);
            let headers = headers.replace('"', "'").replace("\r\n", "\\r\\n");
            let start = format!(">{stands}< calling-user-id sip:");
            let end = "@";
            let end = format!("{end:x<0$}", length - start.len() - "u1000".len());
            site.write(
                file,
                format!("$uac_req(hdrs) = \"{headers}\";\n$uac_req(body) = \"{start}\" + $fU + \"{end}\";\n"),
            );
        }
        std::fs::copy(repository("tests/bench/kamailio.cfg"), site.path("kamailio.cfg")).unwrap();
        let mut command = kamailio(&site, port, &[("HOP", load.hop())]);
        command.arg("-f").arg(site.path("kamailio.cfg"));
        Self::launch(&BUILDS[0], Kind::Script, port, command, site, load)
    }

    fn launch(build: &'static Build, kind: Kind, port: u16, mut command: Command, site: Site, load: &Load) -> Self {
        let process = Process::start(&mut command);
        load.await_server(port);
        Self { build, kind, port, flood_port: port, process, command, site }
    }

    /// How long it takes to serve again after SIGKILL.
    pub(crate) fn restart(&mut self, load: &Load, keeps_store: bool) -> Duration {
        self.process.kill();
        if !keeps_store {
            for file in ["state.db", "state.db-wal", "state.db-shm"] {
                let _ = std::fs::remove_file(self.site.path(file));
            }
        }
        let start = Instant::now();
        self.process = Process::start(&mut self.command);
        load.await_server(self.port);
        start.elapsed()
    }

    fn read(&self, file: &str) -> Vec<String> {
        self.process.ids().iter().map(|id| std::fs::read_to_string(format!("/proc/{id}/{file}")).unwrap()).collect()
    }

    /// Of all its processes, with the threads that have ended.
    pub(crate) fn cpu_seconds(&self) -> f64 {
        let seconds = |id| {
            let mut clock = 0;
            let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
            // SAFETY: both pointers are to live values.
            assert!(unsafe {
                libc::clock_getcpuclockid(id, &mut clock) == 0 && libc::clock_gettime(clock, &mut time) == 0
            });
            time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
        };
        self.process.ids().into_iter().map(|id| seconds(id as _)).sum()
    }

    /// A counter, as the node last reported it.
    pub(crate) fn count(&self, counter: &str) -> f64 {
        let status: serde_json::Value =
            serde_json::from_str(&succeeds(&mut self.build.mcx(&self.site, "status --json"))).unwrap();
        status["nodes"].as_object().unwrap().values().filter_map(|node| node["counters"][counter].as_f64()).sum()
    }

    /// A field of `smaps_rollup`, summed over its processes.
    pub(crate) fn megabytes(&self, field: &str) -> f64 {
        self.read("smaps_rollup").iter().map(|text| megabytes(text, field)).sum()
    }

    /// A field of `status`, in the process where it is largest, without Kamailio's shared memory.
    pub(crate) fn largest(&self, field: &str) -> f64 {
        self.read("status").iter().map(|text| megabytes(text, field) - megabytes(text, "RssShmem")).fold(0.0, f64::max)
    }

    /// Gives it keys of its own, and this `[policy]`.
    pub(crate) fn add_keys(mut self, now: u64, policy: &str) -> Self {
        self.site = with_keys(self.site, now).settings(&format!("[policy]\n{policy}"));
        succeeds(&mut self.build.mcx(&self.site, "reload"));
        self
    }

    /// What serves the HTTP interfaces, unless that is the server itself.
    pub(crate) fn admin(&self) -> Option<Process> {
        (self.kind != Kind::Edge).then(|| Process::start(&mut self.build.mcx(&self.site, "admin")))
    }

    pub(crate) fn prepare_swaps(&self) {
        succeeds(&mut self.build.mcx(&self.site, "plugin export own.wasm"));
        let own = std::fs::read(self.site.path("own.wasm")).unwrap();
        // A custom section gives it another hash.
        self.site.write("other.wasm", [&own[..], b"\x00\x03\x02v2"].concat());
        succeeds(&mut self.build.mcx(&self.site, "plugin swap other.wasm"));
    }

    /// Swaps follow each other, 200 ms apart, for as long as `work` lasts.
    pub(crate) fn while_swapping<T>(&self, work: impl FnOnce() -> T) -> T {
        let swap = || {
            succeeds(&mut self.build.mcx(&self.site, "plugin rollback"));
            std::thread::sleep(Duration::from_millis(200));
        };
        beside(swap, work)
    }
}

fn megabytes(text: &str, field: &str) -> f64 {
    text.split(&format!("\n{field}:")).nth(1).unwrap().split_whitespace().next().unwrap().parse::<f64>().unwrap()
        / 1024.0
}
