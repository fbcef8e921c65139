//! The hosts under test: the edge, and Kamailio in its variants.

use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use crate::prelude::*;

/// Kamailio's shared memory, unless a scenario asks for another size.
pub(crate) const SHARED_MEGABYTES: u32 = 128;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Host {
    Edge,
    Kamailio,
    /// With its routing in Lua.
    Kemi,
    /// With the site's `own.pem`, and a port for TLS too.
    KamailioWithTls,
}

pub(crate) struct Server {
    pub(crate) process: Process,
    pub(crate) site: Site,
    pub(crate) core: Arc<Core>,
    pub(crate) port: u16,
    pub(crate) host: Host,
    shared_megabytes: u32,
}

impl Host {
    /// Runs the site's `mcx.toml` on this port, for UDP and TCP. Its `more.cfg` continues Kamailio's script.
    pub(crate) fn command(self, site: &Site, port: u16, shared_megabytes: u32) -> Command {
        if self == Self::Edge {
            return mcx(site, "serve");
        }
        let mut kamailio = Command::new(std::env::var("MCX_KAMAILIO").unwrap_or("/usr/sbin/kamailio".into()));
        let quoted = |name: &str, path: PathBuf| format!("{name}=\"{}\"", path.display());
        kamailio
            .args(["-DD", "-E", "-m", &shared_megabytes.to_string(), "-l", &format!("udp:127.0.0.1:{port}")])
            .args(["-l", &format!("tcp:127.0.0.1:{port}"), "-f"])
            .arg(repository("tests/sockets/kamailio.cfg"));
        for define in [
            quoted("MODULE", module_folder().join("mcx.so")),
            quoted("CONFIG", site.config()),
            quoted("CONTROL", site.path("ctl")),
        ] {
            kamailio.args(["-A", &define]);
        }
        if site.read("mcx.toml").contains("udp:[::1]:") {
            kamailio.args(["-l", &format!("udp:[::1]:{port}")]);
        }
        if site.path("more.cfg").exists() {
            let script = std::fs::read_to_string(repository("tests/sockets/kamailio.cfg")).unwrap();
            site.write("kamailio.cfg", script + &site.read("more.cfg"));
            kamailio.arg("-f").arg(site.path("kamailio.cfg"));
        }
        if self == Self::KamailioWithTls {
            kamailio.args([
                "-A",
                &quoted("CERTIFICATE", site.path("own.pem")),
                "-A",
                &quoted("KEY", site.path("own.key")),
            ]);
            kamailio.args(["-l", &format!("tls:127.0.0.1:{}", free_port())]);
        }
        if self == Self::Kemi {
            kamailio.args(["-A", &quoted("LUA", repository("tests/sockets/kamailio.lua"))]);
        }
        kamailio.arg("-Y").arg(site.path(""));
        kamailio
    }
}

impl Server {
    pub(crate) fn start(host: Host, site: Site) -> Self {
        Self::behind(Core::new().into(), host, site, "")
    }

    /// `more` continues the `[sip]` table.
    pub(crate) fn behind(core: Arc<Core>, host: Host, site: Site, more: &str) -> Self {
        Self::launch(core, host, site, more, SHARED_MEGABYTES)
    }

    /// The size is that of Kamailio's shared memory. The edge has none.
    pub(crate) fn with_memory(host: Host, site: Site, shared_megabytes: u32) -> Self {
        Self::launch(Core::new().into(), host, site, "", shared_megabytes)
    }

    fn launch(core: Arc<Core>, host: Host, site: Site, more: &str, shared_megabytes: u32) -> Self {
        let port = free_port();
        let listen = if more.contains("listen") {
            String::new()
        } else {
            format!("listen = [\"udp:127.0.0.1:{port}\", \"tcp:127.0.0.1:{port}\"]")
        };
        let next_hop = if more.contains("next-hop") {
            String::new()
        } else {
            format!("next-hop = \"sip:127.0.0.1:{}\"", core.port)
        };
        let site = site.settings(&format!("[sip]\n{listen}\n{next_hop}\n{}", more.replace("PORT", &port.to_string())));
        let process = Process::start(&mut host.command(&site, port, shared_megabytes));
        let mut server = Self { process, site, core, port, host, shared_megabytes };
        server.await_readiness();
        server
    }

    fn await_readiness(&mut self) {
        let options = || Device::named(Mcptt, "alice").request("OPTIONS", &[]).to("sip:127.0.0.1");
        eventually("the server to start", || {
            assert_eq!(self.process.has_ended(), None);
            self.core.try_request(&self.udp(), options(), Duration::from_millis(20))
        });
        if self.host != Host::Edge {
            // Kamailio answers over UDP while it still forks. The process that accepts connections comes last.
            self.core.request(&self.core.tcp(self.port), options());
        }
    }

    /// SIGKILL, and a new start.
    pub(crate) fn crash(&mut self) {
        self.process.kill();
        self.process = Process::start(&mut self.host.command(&self.site, self.port, self.shared_megabytes));
        self.await_readiness();
    }

    pub(crate) fn udp(&self) -> Via {
        self.core.udp(self.port)
    }

    #[track_caller]
    pub(crate) fn request(&self, request: Message) -> Message {
        self.core.request(&self.udp(), request)
    }

    #[track_caller]
    pub(crate) fn accepted(&self, request: Message) -> Message {
        let response = self.request(request);
        assert_eq!(response.code(), 200, "{}", response.warning());
        response
    }

    /// Sends a new request again and again, until one gets a 200.
    #[track_caller]
    pub(crate) fn comes_to_accept(&self, request: impl Fn() -> Message) {
        eventually("service to return", || (self.request(request()).code() == 200).then_some(()));
    }

    pub(crate) fn send(&self, request: Message) -> Message {
        self.core.send(&self.udp(), request)
    }

    pub(crate) fn affiliate<'a>(&self, devices: impl IntoIterator<Item = &'a Device>) {
        for device in devices {
            self.accepted(device.affiliate(&["fire"]));
        }
    }

    #[track_caller]
    pub(crate) fn run(&self, words: &str) -> String {
        succeeds(&mut mcx(&self.site, words))
    }

    /// Waits until a counter, summed over the nodes, is at least this.
    #[track_caller]
    pub(crate) fn counts(&self, counter: &str, least: u64) {
        eventually(counter, || {
            let status = json(&self.site, "status --json");
            (status["nodes"].as_object()?.values().filter_map(|node| node["counters"][counter].as_u64()).sum::<u64>()
                >= least)
                .then_some(())
        });
    }

    /// Waits until the store shows that everyone has been told of every alert.
    #[track_caller]
    pub(crate) fn settles(&self) {
        eventually("all to be told", || (!self.run("alerts").contains("not told")).then_some(()));
    }
}
