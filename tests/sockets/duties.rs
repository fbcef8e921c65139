//! `mcx-check-host` against each of our hosts, and against hosts that break a duty.

use std::process::Command;

use crate::prelude::*;
use crate::server::SHARED_MEGABYTES;

const ALL_PARTS: &str = "--with tcp,calls,tokens,nat";
/// The host is the test's child, so the command of `--restart` asks the test, and waits until it has been done.
const RESTART: &str = "touch restart; while [ -e restart ]; do sleep 0.1; done";

/// The checker's site, and the port at which a host is to serve it.
struct Trial {
    site: Site,
    port: u16,
}

impl Trial {
    fn new() -> Self {
        let trial = Self { site: Site::new(), port: free_port() };
        std::fs::remove_file(trial.site.config()).unwrap();
        std::fs::remove_dir(trial.site.path("documents")).unwrap();
        let [listen, next, other] = [trial.port, free_port(), free_port()].map(|port| format!("127.0.0.1:{port}"));
        succeeds(&mut trial.checker(&format!("site . --listen {listen} --next-hop {next} --other-hop {other}")));
        // So that a slow machine makes our hosts wait, and not refuse.
        let timeouts = "\n[timeouts]\nrequest-ms = 600_000\n";
        trial.site.write("mcx.toml", trial.site.read("mcx.toml") + timeouts);
        trial
    }

    fn checker(&self, words: &str) -> Command {
        let mut command = Command::new(program("mcx-check-host"));
        command.current_dir(self.site.path("")).args(words.split_whitespace());
        command
    }

    fn run(&self, flags: &str) -> Command {
        self.checker(&format!("run . --at 127.0.0.1:{} --timeout {} {flags}", self.port, PATIENCE.as_secs()))
    }

    fn start(&self, host: Host) -> Process {
        Process::start(&mut host.command(&self.site, self.port, SHARED_MEGABYTES))
    }

    /// The report of a run that must pass, in which `start` follows each SIGKILL.
    fn passes_with_restarts(&self, flags: &str, start: impl Fn() -> Process) -> String {
        let mut host = start();
        std::thread::scope(|scope| {
            let checker = scope.spawn(|| succeeds(self.run(flags).args(["--restart", RESTART])));
            while !checker.is_finished() {
                if self.site.path("restart").exists() {
                    host.kill();
                    host = start();
                    std::fs::remove_file(self.site.path("restart")).unwrap();
                }
                std::thread::sleep(std::time::Duration::from_millis(50));
            }
            checker.join().unwrap()
        })
    }
}

/// The Python example, on the site's `mcx.wasm`.
fn start_python(site: &Site) -> Process {
    let mut python = Command::new(repository("target/python/bin/python"));
    python.arg(repository("examples/python-host/host.py")).args(["mcx.wasm", "mcx.toml"]);
    let host = Process::start(python.current_dir(site.path("")));
    host.says("ready");
    host
}

/// The names of the scenarios whose lines begin with this word.
fn names<'a>(report: &'a str, word: &str) -> Vec<&'a str> {
    report.lines().filter_map(|line| line.strip_prefix(word)?.split_whitespace().next()).collect()
}

under_both_hosts! {
    every_duty_is_kept,
}

fn every_duty_is_kept(host: Host) {
    let trial = Trial::new();
    let report = trial.passes_with_restarts(ALL_PARTS, || trial.start(host));
    assert!(report.ends_with(" passed, 0 failed, 0 not run\n"), "{report}");
}

#[test]
fn the_python_host_keeps_every_duty_of_what_it_serves() {
    let trial = Trial::new();
    succeeds(&mut mcx(&trial.site, "plugin export mcx.wasm"));
    let report = trial.passes_with_restarts("", || start_python(&trial.site));
    for line in report.lines().filter(|line| line.starts_with("not run")) {
        assert!(line.contains("(needs --with "), "{line}");
    }
    assert!(names(&report, "ok").contains(&"restart-alert"), "{report}");
}

/// Duties 1, 2, 7 and 9 show only with a component that misbehaves, so the checker cannot try them.
#[test]
fn the_python_host_discards_a_call_that_traps_and_serves_on() {
    let core = Core::udp_only();
    let port = free_port();
    let sip = format!("[sip]\nlisten = [\"udp:127.0.0.1:{port}\"]\nnext-hop = \"sip:127.0.0.1:{}\"", core.port);
    let site = site().without_media().settings(&sip).file("mcx.wasm", crate::guests::faulty());
    let _host = start_python(&site);
    let request = |request| core.request(&core.udp(port), request);
    let [alice, bob, carol] = devices(Mcptt, ["alice", "bob", "carol"]);
    for fault in ["trap", "loop", "memory", "file"] {
        is_asked_to_retry(&request(alice.alert("fire").with("X-Fault", fault)));
    }
    assert_eq!(request(bob.affiliate(&["fire"]).with("X-Fault", "keys")).code(), 200);
    assert_eq!(request(alice.call("bob", &[])).code(), 405);

    // Had one of Alice's alerts been stored, Bob would have heard of it first.
    assert_eq!(request(carol.alert("fire")).code(), 200);
    assert_eq!(core.told(&bob, true).text("calling-user-id"), Some(carol.user));
}

#[test]
fn a_second_run_against_the_same_host_passes_and_a_restart_needs_its_command() {
    let trial = Trial::new();
    let _host = trial.start(Host::Edge);
    let first = succeeds(&mut trial.run(ALL_PARTS));
    assert_eq!(names(&first, "not run"), ["restart-alert", "restart-retransmission", "restart-call"]);
    assert_eq!(succeeds(&mut trial.run(ALL_PARTS)), first);
}

#[test]
fn a_host_that_trusts_too_much_fails() {
    let trial = Trial::new();
    trial.site.edit("mcx.toml", "trusted = [\"127.0.0.1\"]", "trusted = [\"127.0.0.0/8\"]");
    let _host = trial.start(Host::Edge);
    let output = trial.run("--only untrusted,retransmission,fork").output().unwrap();
    let report = String::from_utf8(output.stdout).unwrap();
    assert_eq!(output.status.code(), Some(1), "{report}");
    assert_eq!(
        ["ok", "FAILED", "not run"].map(|word| names(&report, word)),
        [["retransmission"], ["untrusted"], ["fork"]]
    );
    assert!(report.contains("an alert from 127.0.0.2 got 200, and should get 403"), "{report}");
    assert!(report.ends_with("1 passed, 1 failed, 1 not run\n"), "{report}");
    fails(&mut trial.run("--only fork"), "no scenario was run");
}
