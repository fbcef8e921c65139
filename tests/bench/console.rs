//! Consoles in Chromium, on a site of 100,000 users with 1,000 standing alerts.

use std::io::{BufRead, BufReader, Lines, Write};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use crate::Sample;
use crate::builds::{compare, for_each_build};
use crate::load::{Load, user};
use crate::process::{eventually, free_port, repository};
use crate::servers::{Kind, Server, Shape};

const SHAPE: Shape = Shape { size: 100, groups: 1000 };
/// The groups in which the timed alerts are repeated.
const TIMED: Shape = Shape { size: 100, groups: 20 };
const TOKEN: &str = "the-token-of-the-bench";
const ROUNDS: usize = 7;
const RUN: Duration = Duration::from_secs(5);
/// Longer than the server goes on reading the store for consoles that have closed.
const LINGERING: Duration = Duration::from_secs(11);

/// `tests/browser/watch.mjs`.
struct Consoles(Child, Lines<BufReader<ChildStdout>>);

impl Consoles {
    /// In the field they run on other machines, so here they yield the cores to the server.
    fn open(port: u16, count: usize) -> Self {
        let mut node = Command::new("chrt");
        node.args(["--idle", "0", "node"]).arg(repository("tests/browser/watch.mjs"));
        node.args([format!("http://127.0.0.1:{port}/"), TOKEN.into(), count.to_string()]);
        let mut child = node.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let mut consoles = Self(child, lines);
        consoles.says("ready");
        consoles
    }

    fn says(&mut self, text: &str) {
        assert_eq!(self.1.next().expect("void: the consoles have closed").unwrap(), text);
    }

    /// The milliseconds from the start of `raise` until the first console has drawn this user's alert.
    fn time(&mut self, user: &str, raise: impl FnOnce()) -> f64 {
        writeln!(self.0.stdin.as_mut().unwrap(), "{user}").unwrap();
        let start = Instant::now();
        raise();
        self.says(&format!("seen {user}"));
        start.elapsed().as_secs_f64() * 1000.0
    }
}

impl Drop for Consoles {
    fn drop(&mut self) {
        drop(self.0.stdin.take());
        let _ = self.0.wait();
    }
}

pub(crate) fn run() {
    for kind in [Kind::Edge, Kind::Module] {
        let mut sides = for_each_build(|build| {
            let mut load = Load::new();
            let port = free_port();
            let tables = format!("[admin]\nlisten = \"127.0.0.1:{port}\"\ntoken = \"{TOKEN}\"");
            let server = Server::start_with(build, kind, SHAPE, &mut load, None, &tables);
            let admin = server.admin();
            eventually("the interface", || std::net::TcpStream::connect(("127.0.0.1", port)).ok());
            load.alerts(&[server.port], SHAPE, 4, Duration::ZERO);
            (admin, server, load, port)
        });
        let names =
            ["p99 ms with no console", "p99 ms with five", "ms until a new alert is on the page", "the most of those"];
        compare(&format!("{kind:?}"), names, &mut sides, ROUNDS, |(_, server, load, port), round| {
            std::thread::sleep(LINGERING);
            let alone = load.paced(server.port, TIMED, RUN).quantile(0.99);
            let mut consoles = Consoles::open(*port, 5);
            // A page that has just opened is still drawing its first thousand alerts.
            std::thread::sleep(RUN);
            let watched = load.paced(server.port, TIMED, RUN).quantile(0.99);
            let mut drawn = Sample::default();
            for number in 0..7 {
                // So that alerts meet the server's readings at every phase.
                std::thread::sleep(Duration::from_millis(43 * number as u64));
                let originator = (TIMED.groups + round * 7 + number) * SHAPE.size + 1;
                drawn.0.push(consoles.time(&user(originator).user, || load.alert_once(server.port, originator, SHAPE)));
            }
            [alone, watched, drawn.median(), drawn.quantile(1.0)]
        });
    }
}
