//! A PostgreSQL server of the test's own.

use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::process::Command;

use mcx_testkit::Site;

use crate::process::*;

/// PostgreSQL does not run as root.
const NOBODY: u32 = 65_534;

pub(crate) struct Postgres {
    process: Option<Process>,
    /// It holds the data, and the certificates.
    pub(crate) folder: Site,
    port: u16,
}

impl Postgres {
    pub(crate) fn new() -> Self {
        let mut server = Self { process: None, folder: certificates(Site::new()), port: free_port() };
        if server.folder.path("ca.pem").metadata().unwrap().uid() == 0 {
            ["", "own.key"]
                .iter()
                .for_each(|name| chown(server.folder.path(name), Some(NOBODY), Some(NOBODY)).unwrap());
        }
        succeeds(server.program("initdb").args([
            "--username=mcx",
            "--auth=trust",
            "--no-sync",
            "--encoding=UTF8",
            "--locale=C",
            "data",
        ]));
        server.start();
        server
    }

    fn program(&self, name: &str) -> Command {
        let versions = std::fs::read_dir("/usr/lib/postgresql").expect("PostgreSQL is installed; run scripts/test");
        let mut command =
            Command::new(versions.flatten().map(|version| version.path()).max().unwrap().join("bin").join(name));
        let owner = self.folder.path("").metadata().unwrap();
        command.current_dir(self.folder.path("")).uid(owner.uid()).gid(owner.gid());
        command
    }

    pub(crate) fn url(&self) -> String {
        format!("postgres://mcx@127.0.0.1:{}/postgres", self.port)
    }

    pub(crate) fn start(&mut self) {
        let options = format!(
            "-D data -h 127.0.0.1 -p {} -c unix_socket_directories= -l -c ssl_cert_file=../own.pem -c ssl_key_file=../own.key",
            self.port
        );
        self.process = Some(Process::start(self.program("postgres").args(options.split(' '))));
        eventually("PostgreSQL to start", || ::postgres::Client::connect(&self.url(), ::postgres::NoTls).ok());
    }

    /// An immediate shutdown: the next start recovers from the log, as after a crash.
    pub(crate) fn stop(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.signal(libc::SIGQUIT);
            eventually("PostgreSQL to stop", || process.has_ended());
        }
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
    }
}

pub(crate) fn stored_in(site: Site, store: &str) -> Site {
    let text = format!("store = \"{store}\"\n{}", site.read("mcx.toml"));
    site.file("mcx.toml", text)
}
