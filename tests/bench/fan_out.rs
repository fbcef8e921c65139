//! The cost of a notification in groups of one size whose radios answer at once, from servers that take turns.

use crate::load::{Load, Run};
use crate::servers::{Kind, Server, Shape};
use crate::traffic::{Pace, Traffic};
use crate::{RUN, Sample, metered};

/// The result is a ratio of two noisy figures, so it needs more rounds than the rest.
pub(crate) const ROUNDS: usize = 11;

/// Prints a row for each of the script, the module and the edge, from each round's run and CPU seconds.
/// Gives how the other two compare with the script.
pub(crate) fn report(name: &str, servers: [&Server; 3], rounds: &[[(Run, f64); 3]]) -> String {
    let [script, module, edge] = [0, 1, 2].map(|index| {
        let sample = |figure: &dyn Fn(&Run, f64) -> f64| {
            rounds.iter().map(|round| figure(&round[index].0, round[index].1)).collect::<Sample>()
        };
        let rate = sample(&|run, _| run.count as f64 / run.seconds);
        let cpu = sample(&|run, cpu| cpu * 1e6 / run.count as f64);
        let [p50, p99] = [0.5, 0.99].map(|fraction| sample(&|run, _| run.milliseconds.quantile(fraction)));
        let (kind, megabytes) = (servers[index].kind, servers[index].megabytes("Pss"));
        println!("| {name} | {kind:?} | {rate} | {cpu} | {p50} | {p99} | {megabytes:.0} |");
        (cpu, p50)
    });
    let compare = |(kind, (cpu, p50)): (&str, (Sample, Sample))| {
        let (efficiency, latency) = (script.0.over(&cpu), p50.over(&script.1));
        format!("{name}, {kind}: {efficiency} of the script's notifications per CPU second, {latency} times its p50\n")
    };
    [("module", module), ("edge", edge)].map(compare).concat()
}

pub(crate) fn print_heading() {
    println!(
        "| | Server | Notifications/s | CPU µs each | p50 ms | p99 ms | Memory MB |\n|---|---|---|---|---|---|---|"
    );
}

/// The script, the module and the edge, each with a load of its own and with alerts standing.
pub(crate) fn contestants(shapes: &[Shape]) -> [(Server, Load, Traffic); 3] {
    let warm = |server: Server, mut load: Load| {
        let mut traffic = Traffic::new(server.port, shapes);
        traffic.warm_up(&mut load, Pace::AtOnce(1));
        (server, load, traffic)
    };
    let [module, edge] = [Kind::Module, Kind::Edge].map(|kind| {
        let mut load = Load::new();
        warm(Server::start_mixed(kind, shapes, &mut load), load)
    });
    let load = Load::new();
    [warm(Server::script(&load, &module.1), load), module, edge]
}

fn compare(shape: Shape, at_once: usize) -> String {
    let mut sides = contestants(&[shape]);
    let turn = |(server, load, traffic): &mut (Server, Load, Traffic)| {
        metered(server, || traffic.run(load, Pace::AtOnce(at_once), RUN, 0.0))
    };
    let rounds: Vec<_> = (0..=ROUNDS).map(|_| sides.each_mut().map(turn)).skip(1).collect();
    report(&format!("Groups of {}", shape.size), sides.each_ref().map(|side| &side.0), &rounds)
}

pub(crate) fn at_once() {
    print_heading();
    let ratios = [(10, 200, 64), (100, 40, 8), (1000, 4, 1)]
        .map(|(size, groups, at_once)| compare(Shape { size, groups }, at_once));
    println!("\n{}", ratios.concat());
}
