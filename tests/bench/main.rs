//! What the component costs, beside a Kamailio script that does next to nothing. `scripts/bench` runs it.
//!
//! Its arguments choose among `incident`, `spread`, `fan-out`, `returns`, `wasm`, `pass`, `tail`, `members`, `users`,
//! `nodes`, `protection`, `console`, `import` and `nearby`.

mod bare;
mod console;
mod fan_out;
mod import;
mod incident;
mod load;
mod nearby;
mod protection;
mod radios;
mod returns;
mod scale;
mod servers;
mod traffic;
mod wasm;

use std::time::Duration;

use load::Load;
use mcx_support::{keys, native, places, postgres, process};
use servers::{Kind, Server, Shape};

const ROUNDS: usize = 5;
/// What a request that is not ours costs is far less than the noise of one round.
const PASS_ROUNDS: usize = 51;
const RUN: Duration = Duration::from_millis(1500);

/// One figure from each round.
#[derive(Default)]
struct Sample(Vec<f64>);

impl Sample {
    fn quantile(&self, fraction: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) as f64 * fraction).round() as usize]
    }

    fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    /// The ratio in each round.
    fn over(&self, other: &Self) -> Self {
        self.0.iter().zip(&other.0).map(|(own, other)| own / other).collect()
    }
}

impl FromIterator<f64> for Sample {
    fn from_iter<T: IntoIterator<Item = f64>>(figures: T) -> Self {
        Self(figures.into_iter().collect())
    }
}

impl std::fmt::Display for Sample {
    /// The median, and the least and the most.
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        let digits = usize::from(self.median() < 100.0) + usize::from(self.median() < 2.0);
        write!(formatter, "{:.digits$}", self.median())?;
        if self.0.len() > 1 {
            write!(formatter, " ({:.digits$}–{:.digits$})", self.quantile(0.0), self.quantile(1.0))?;
        }
        Ok(())
    }
}

/// A run, and the server's CPU seconds for it, with those that it spends afterwards on freeing and recording.
fn metered<T>(server: &Server, work: impl FnOnce() -> T) -> (T, f64) {
    let before = server.cpu_seconds();
    let run = work();
    std::thread::sleep(Duration::from_millis(600));
    (run, server.cpu_seconds() - before)
}

fn pass() {
    let (mut load, shape) = (Load::new(), Shape { size: 10, groups: 1 });
    let servers = [Kind::Relay, Kind::Module].map(|kind| Server::start(kind, shape, &mut load, None));
    let mut round = || {
        servers
            .each_ref()
            .map(|server| metered(server, || load.others(server.port, RUN / 2)))
            .map(|(run, cpu)| cpu * 1e6 / run.count as f64)
    };
    let rounds: Vec<_> = (0..PASS_ROUNDS).map(|_| round()).collect();
    let [without, with] = [0, 1].map(|index| rounds.iter().map(|round| round[index]).collect::<Sample>());
    let more: Sample = rounds.iter().map(|[without, with]| (with / without - 1.0) * 100.0).collect();
    println!(
        "a relayed request, CPU µs: {without} without the module, {with} through mcx_handle(); {more} percent more"
    );
}

fn tail() {
    for kind in [Kind::Edge, Kind::Module, Kind::ModuleApart] {
        let (mut load, shape) = (Load::new(), Shape { size: 100, groups: 20 });
        let server = Server::start(kind, shape, &mut load, None);
        let capacity = (0..3).map(|_| load.affiliate(server.port, &[shape])).collect::<Sample>().median();
        server.prepare_swaps();
        let (mut quiet, mut swapping, mut flooded, mut offered) = <(Sample, Sample, Sample, Sample)>::default();
        for _ in 0..ROUNDS {
            let mut p99 = || load.paced(server.port, shape, RUN).quantile(0.99);
            quiet.0.push(p99());
            swapping.0.push(server.while_swapping(&mut p99));
            let (figure, rate) = load::while_flooding(server.flood_port, shape, 10.0 * capacity, &mut p99);
            flooded.0.push(figure);
            offered.0.push(rate / capacity);
            std::thread::sleep(Duration::from_millis(1200));
        }
        println!(
            "{kind:?}, p99 ms: quiet {quiet}; during swaps {swapping}; at {offered} times its {capacity:.0} affiliations/s {flooded}"
        );
    }
}

fn nodes() {
    let (mut load, shape, postgres) = (Load::new(), Shape { size: 100, groups: 40 }, postgres::Postgres::new());
    let mut nodes = Vec::new();
    for count in 1..=3 {
        nodes.push(Server::start(Kind::Edge, shape, &mut load, Some(&postgres.url())));
        let ports: Vec<_> = nodes.iter().map(|node| node.port).collect();
        // So that each node has parsed its groups' documents, as in the other parts.
        load.alerts(&ports, shape, 1, Duration::ZERO);
        let rate: Sample = (0..ROUNDS)
            .map(|_| load.alerts(&ports, shape, 12, RUN))
            .map(|run| run.count as f64 / run.seconds)
            .collect();
        println!("{count} edge nodes on PostgreSQL, groups of 100: {rate} notifications/s");
    }
}

fn main() {
    let chosen: Vec<_> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    for (name, part) in [
        ("incident", incident::run as fn()),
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
    ] {
        if chosen.is_empty() || chosen.iter().any(|chosen| chosen == name) {
            println!("\n## {name}\n");
            part();
        }
    }
}
