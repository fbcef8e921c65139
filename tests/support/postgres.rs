//! PostgreSQL servers and a PgBouncer of the test's own.

use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::process::Command;

use mcx_testkit::Site;

use crate::process::*;

/// PostgreSQL does not run as root.
pub const NOBODY: u32 = 65_534;

pub struct Postgres {
    process: Option<Process>,
    /// It holds the data, and the certificates.
    pub folder: Site,
    pub port: u16,
    /// Where it listens from its next start, with commas between.
    pub addresses: &'static str,
}

impl Postgres {
    #[expect(clippy::new_without_default, reason = "it starts a server")]
    pub fn new() -> Self {
        Self::made_by("initdb", "--username=mcx --auth=trust --no-sync --encoding=UTF8 --locale=C data")
    }

    /// A standby that streams from this server.
    pub fn standby(&self) -> Self {
        Self::made_by("pg_basebackup", &format!("--dbname={} -D data -R --no-sync --checkpoint=fast", self.url()))
    }

    /// From now on a commit waits for a standby.
    pub fn wait_for_standby(&self) {
        self.sql("ALTER SYSTEM SET synchronous_standby_names = '*'");
        self.sql("SELECT pg_reload_conf()");
        let sql = "SELECT sync_state FROM pg_stat_replication";
        eventually("the standby to be synchronous", || (self.sql(sql) == ["sync"]).then_some(()));
    }

    fn made_by(program: &str, arguments: &str) -> Self {
        let mut server =
            Self { process: None, folder: certificates(Site::new()), port: free_port(), addresses: "127.0.0.1" };
        if is_root() {
            for name in ["", "own.key"] {
                chown(server.folder.path(name), Some(NOBODY), Some(NOBODY)).unwrap();
            }
        }
        succeeds(server.program(program).args(arguments.split(' ')));
        server.start();
        server
    }

    /// The first column of each row.
    pub fn sql(&self, sql: &str) -> Vec<String> {
        let first = |message| match message {
            ::postgres::SimpleQueryMessage::Row(row) => Some(row.get(0).unwrap_or_default().to_owned()),
            _ => None,
        };
        let mut client = ::postgres::Client::connect(&self.url(), ::postgres::NoTls).unwrap();
        client.simple_query(sql).unwrap().into_iter().filter_map(first).collect()
    }

    pub fn promote(&self) {
        self.sql("ALTER SYSTEM RESET synchronous_standby_names");
        self.sql("SELECT pg_reload_conf()");
        assert_eq!(self.sql("SELECT pg_promote()"), ["t"]);
    }

    /// Stops all its processes where they are. The kernel still takes connections and bytes for them.
    pub fn hang(&self) {
        self.signal_all(libc::SIGSTOP);
    }

    pub fn wake(&self) {
        self.signal_all(libc::SIGCONT);
    }

    fn signal_all(&self, signal: i32) {
        let Some(process) = &self.process else { return };
        // It first, so that it makes no more children.
        process.signal(signal);
        for id in process.ids() {
            // SAFETY: it takes no pointer, and these are our child and its children.
            unsafe { libc::kill(id, signal) };
        }
    }

    /// A PgBouncer in front of it, and that one's URL. It pools transactions, and wipes the session after each.
    pub fn pooler(&self) -> (Process, String) {
        let port = free_port();
        self.folder.write("users", "\"mcx\" \"\"\n");
        let settings = format!(
            "[databases]\npostgres = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
             unix_socket_dir =\nauth_type = trust\nauth_file = users\npool_mode = transaction\n\
             server_reset_query_always = 1\nserver_round_robin = 1\n",
            self.port
        );
        self.folder.write("pooler.ini", settings);
        let process = Process::start(self.program("/usr/sbin/pgbouncer").arg("pooler.ini"));
        process.says("process up");
        (process, url_of(&[port]))
    }

    pub fn program(&self, name: &str) -> Command {
        let versions = std::fs::read_dir("/usr/lib/postgresql").expect("PostgreSQL is installed; run scripts/test");
        let mut command =
            Command::new(versions.flatten().map(|version| version.path()).max().unwrap().join("bin").join(name));
        let owner = self.folder.path("").metadata().unwrap();
        command.current_dir(self.folder.path("")).uid(owner.uid()).gid(owner.gid());
        command
    }

    pub fn url(&self) -> String {
        url_of(&[self.port])
    }

    pub fn start(&mut self) {
        let options = format!(
            "-D data -h {} -p {} -c unix_socket_directories= -l -c ssl_cert_file=../own.pem -c ssl_key_file=../own.key",
            self.addresses, self.port
        );
        self.process = Some(Process::start(self.program("postgres").args(options.split(' '))));
        eventually("PostgreSQL to start", || ::postgres::Client::connect(&self.url(), ::postgres::NoTls).ok());
    }

    /// An immediate shutdown: the next start recovers from the log, as after a crash.
    pub fn stop(&mut self) {
        self.wake();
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

pub fn url_of(ports: &[u16]) -> String {
    let servers: Vec<_> = ports.iter().map(|port| format!("127.0.0.1:{port}")).collect();
    format!("postgres://mcx@{}/postgres", servers.join(","))
}

pub fn stored_in(site: Site, store: &str) -> Site {
    let text = format!("store = \"{store}\"\n{}", site.read("mcx.toml"));
    site.file("mcx.toml", text)
}
