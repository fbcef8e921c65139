//! What the component costs, beside a Kamailio script that does next to nothing. `scripts/bench` runs it.
//!
//! Its arguments choose among the [`PARTS`]. `MCX_BASELINE=FOLDER` measures the `release/mcx` and `kamailio/mcx.so` in
//! that folder too, in alternating rounds. `MCX_ROUNDS=N` cuts every part to so many rounds at most.

mod bare;
mod builds;
mod console;
mod fan_out;
mod import;
mod incident;
mod load;
mod nearby;
mod protection;
mod radios;
mod returns;
mod sample;
mod scale;
mod servers;
mod traffic;
mod wasm;

use std::time::Duration;

use builds::{compare, for_each_build};
use load::Load;
use mcx_support::{keys, native, places, postgres, process};
use sample::Sample;
use servers::{Kind, Server, Shape};

const ROUNDS: usize = 5;
/// What a request that is not ours costs is far less than the noise of one round.
const PASS_ROUNDS: usize = 51;
const RUN: Duration = Duration::from_millis(1500);

const PARTS: [(&str, fn()); 15] = [
    ("latency", fan_out::latency),
    ("incident", incident::run),
    ("spread", incident::spread),
    ("fan-out", fan_out::at_once),
    ("returns", returns::run),
    ("wasm", wasm::compare),
    ("pass", pass),
    ("tail", tail),
    ("members", scale::members),
    ("users", scale::users),
    ("nodes", nodes),
    ("protection", protection::run),
    ("console", console::run),
    ("import", import::run),
    ("nearby", nearby::run),
];

/// A run, and the server's CPU seconds for it, with those that it spends afterwards on freeing and recording.
fn metered<T>(server: &Server, work: impl FnOnce() -> T) -> (T, f64) {
    let before = server.cpu_seconds();
    let run = work();
    std::thread::sleep(Duration::from_millis(600));
    (run, server.cpu_seconds() - before)
}

/// What the module costs the proxy's other traffic.
fn pass() {
    let shape = Shape { size: 10, groups: 1 };
    let mut sides = for_each_build(|build| {
        let mut load = Load::new();
        ([Kind::Relay, Kind::Module].map(|kind| Server::start(build, kind, shape, &mut load, None)), load)
    });
    let names = ["CPU µs without the module", "CPU µs through mcx_handle()", "times"];
    compare("A relayed request", names, &mut sides, PASS_ROUNDS, |(servers, load), _| {
        builds::with_ratio(servers.each_ref().map(|server| {
            let (run, cpu) = metered(server, || load.others(server.port, RUN / 2));
            cpu * 1e6 / run.count as f64
        }))
    });
    compare("Kamailio with ten users", ["MB without the module", "MB with it"], &mut sides, 1, |(servers, _), _| {
        servers.each_ref().map(|server| server.megabytes("Pss"))
    });
}

/// An alert's p99 during swaps, and under ten times the affiliations that a server can take.
fn tail() {
    let shape = Shape { size: 100, groups: 20 };
    for kind in [Kind::Edge, Kind::Module, Kind::ModuleApart] {
        let title = format!("{kind:?}");
        let mut sides = for_each_build(|build| {
            let mut load = Load::new();
            let server = Server::start(build, kind, shape, &mut load, None);
            server.prepare_swaps();
            (server, load)
        });
        let rates = builds::take_turns(&mut sides, 3, |(server, load), _| [load.affiliate(server.port, &[shape])]);
        builds::print_rows(&title, ["affiliations/s"], &rates);
        // Every build meets the same flood.
        let capacity = rates[0].iter().map(|[rate]| *rate).collect::<Sample>().median();
        let names = ["quiet p99 ms", "p99 ms during swaps", "p99 ms under the flood", "the flood, times that rate"];
        compare(&title, names, &mut sides, ROUNDS, |(server, load), _| {
            let mut p99 = || load.paced(server.port, shape, RUN).quantile(0.99);
            let quiet = p99();
            let swapping = server.while_swapping(&mut p99);
            let (flooded, rate) = load::while_flooding(server.flood_port, shape, 10.0 * capacity, &mut p99);
            std::thread::sleep(Duration::from_millis(1200));
            [quiet, swapping, flooded, rate / capacity]
        });
    }
}

fn nodes() {
    let shape = Shape { size: 100, groups: 40 };
    let mut sides = for_each_build(|build| (build, Vec::new(), Load::new(), postgres::Postgres::new()));
    let ports = |nodes: &[Server]| nodes.iter().map(|node| node.port).collect::<Vec<_>>();
    for count in 1..=3 {
        for (build, nodes, load, postgres) in &mut sides {
            nodes.push(Server::start(build, Kind::Edge, shape, load, Some(&postgres.url())));
            // So that each node has parsed its groups' documents, as in the other parts.
            load.alerts(&ports(nodes), shape, 1, Duration::ZERO);
        }
        let title = format!("{count} edge nodes on PostgreSQL, groups of 100");
        compare(&title, ["notifications/s"], &mut sides, ROUNDS, |(_, nodes, load, _), _| {
            let run = load.alerts(&ports(nodes), shape, 12, RUN);
            [run.count as f64 / run.seconds]
        });
    }
}

fn main() {
    let chosen: Vec<_> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let names = PARTS.map(|(name, _)| name);
    for name in &chosen {
        assert!(names.contains(&name.as_str()), "there is no part {name:?}; use some of {}", names.join(", "));
    }
    for (name, part) in PARTS {
        if chosen.is_empty() || chosen.iter().any(|chosen| chosen == name) {
            println!("\n## {name}\n");
            // That part runs the component inside this program, so it has no baseline, and a table of its own.
            if name != "wasm" {
                builds::print_heading();
            }
            let start = std::time::Instant::now();
            part();
            println!("\nThat took {:.0} s.", start.elapsed().as_secs_f64());
        }
    }
}
