//! Debian's own `kamailio.cfg`, changed as `docs/kamailio.md` says.

mod baresip;
pub(crate) mod phone;
mod routing;
mod safety;

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use phone::Phone;

use crate::examples::blocks;
use crate::prelude::*;

struct Stock {
    /// It stands for `/`.
    root: Site,
    port: u16,
}

impl Stock {
    /// The tutorial up to the restart. Only paths, ports and the commands that need a whole system differ.
    fn prepare() -> Self {
        let stock = Self { root: Site::new(), port: free_port() };
        let root = &stock.root;
        root.write("etc/kamailio/kamailio.cfg", std::fs::read("/etc/kamailio/kamailio.cfg").unwrap());
        for name in ["apt", "adduser", "chown", "systemctl"] {
            root.write(&format!("bin/{name}"), "#!/bin/sh\n");
            std::fs::set_permissions(root.path(format!("bin/{name}")), PermissionsExt::from_mode(0o755)).unwrap();
        }
        std::os::unix::fs::symlink(crate::process::program("mcx"), root.path("bin/mcx")).unwrap();
        // As the package's first installation does.
        succeeds(&mut mcx(root, "init etc/mcx"));
        root.edit("etc/mcx/mcx.toml", "127.0.0.1:5060", &format!("127.0.0.1:{}", stock.port));
        let module = module_folder().join("mcx.so");
        let config = root.path("etc/mcx/mcx.toml");
        let local = format!(
            "#!define MCX_MODULE {module:?}\n#!define MCX_CONFIG {config:?}\nlisten=127.0.0.1:{}\nauto_aliases=no\n",
            stock.port
        );
        root.write("etc/kamailio/kamailio-local.cfg", local);
        for step in 0..4 {
            succeeds(&mut stock.step(step));
        }
        stock
    }

    fn step(&self, number: usize) -> Command {
        let script = blocks("docs/kamailio.md", "sh")[number]
            .replace("/etc/", &self.root.path("etc/").to_string_lossy())
            .replace("/usr/share/kamailio/mcx.cfg", &repository("host/kamailio/mcx.cfg").to_string_lossy())
            .replace(":6001", &format!(":{}", free_port()))
            .replace(":6002", &format!(":{}", free_port()));
        let mut shell = Command::new("bash");
        let path = format!("{}:{}", self.root.path("bin").display(), std::env::var("PATH").unwrap());
        shell.args(["-e", "-o", "pipefail", "-c", &script]).env("PATH", path);
        shell
    }

    fn define(self, line: &str) -> Self {
        self.root.edit("etc/kamailio/kamailio-local.cfg", "auto_aliases", &format!("#!define {line}\nauto_aliases"));
        self
    }

    /// With the stock NAT handling. No RTP proxy runs, so SDP stays as it is.
    fn with_nat(self) -> Self {
        self.root.edit("etc/kamailio/kamailio.cfg", "127.0.0.1:7722", &format!("127.0.0.1:{}", free_port()));
        self.define("WITH_NAT")
    }

    /// With the memory that Debian's service gives it.
    fn launch(&self) -> Process {
        let mut kamailio = Command::new("/usr/sbin/kamailio");
        kamailio.args(["-DD", "-E", "-m", "64", "-M", "8", "-Y"]).arg(self.root.path(""));
        Process::start(kamailio.arg("-f").arg(self.root.path("etc/kamailio/kamailio.cfg")))
    }

    fn start(&self) -> Process {
        let mut process = self.launch();
        let core = Core::new();
        let options = || Device::named(Mcptt, "alice").request("OPTIONS", &[]).to("sip:ims.example");
        eventually("Kamailio to start", || {
            assert_eq!(process.has_ended(), None);
            core.try_request(&core.udp(self.port), options(), std::time::Duration::from_millis(20))
        });
        core.request(&core.tcp(self.port), options());
        process
    }

    fn run(&self, words: &str) -> String {
        succeeds(&mut mcx(&self.root, &format!("--config etc/mcx/mcx.toml {words}")))
    }

    fn sql(&self, statements: &str) {
        rusqlite::Connection::open(self.root.path("etc/kamailio/subscribers.db"))
            .unwrap()
            .execute_batch(statements)
            .unwrap();
    }

    fn phones(&self) -> [Phone; 2] {
        ["alice", "bob"].map(|name| Phone::new(name, self.port))
    }
}

#[test]
fn the_tutorial_ends_in_an_alert() {
    let stock = Stock::prepare();
    let kamailio = stock.start();
    let bob = Process::start(&mut stock.step(4));
    bob.says("listening");
    assert!(succeeds(&mut stock.step(5)).contains("ALERT RECEIPT"));
    bob.says(&blocks("docs/kamailio.md", "text")[0]);
    for word in ["UNSAFE", "ERROR", "tcp_rd_buf_size"] {
        assert!(!kamailio.output().contains(word), "{word}");
    }
}
