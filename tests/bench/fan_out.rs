//! How soon the last member hears, and what a notification costs, in groups of one size whose radios answer at once.

use crate::builds::{Build, compare, for_each_build, print_rows, take_turns};
use crate::load::{Load, Run};
use crate::servers::{Kind, Server, Shape};
use crate::traffic::{Pace, Traffic};
use crate::{RUN, metered};

/// The result is a ratio of two noisy figures, so it needs more rounds than the rest.
pub(crate) const ROUNDS: usize = 11;
/// Each with the number of alerts at once that keeps a server busy.
const SHAPES: [(Shape, usize); 3] =
    [(Shape { size: 10, groups: 200 }, 64), (Shape { size: 100, groups: 40 }, 8), (Shape { size: 1000, groups: 4 }, 1)];

/// A server with a load of its own, and with alerts standing.
pub(crate) struct Side {
    pub(crate) server: Server,
    pub(crate) load: Load,
    pub(crate) traffic: Traffic,
}

impl Side {
    fn warm(server: Server, mut load: Load, shapes: &[Shape]) -> Self {
        let mut traffic = Traffic::new(server.port, shapes);
        traffic.warm_up(&mut load, Pace::AtOnce(1));
        Self { server, load, traffic }
    }

    fn start(build: &'static Build, kind: Kind, shapes: &[Shape]) -> Self {
        let mut load = Load::new();
        Self::warm(Server::start_mixed(build, kind, shapes, &mut load), load, shapes)
    }
}

/// Each build's server, and last the script.
pub(crate) fn with_the_script(kind: Kind, shapes: &[Shape]) -> Vec<Side> {
    let mut sides = for_each_build(|build| Side::start(build, kind, shapes));
    let load = Load::new();
    sides.push(Side::warm(Server::script(&load, &sides[0].load), load, shapes));
    sides
}

/// Prints the rows of the sides that [`with_the_script`] gave, from each one's run and CPU seconds in each round.
pub(crate) fn report(title: &str, sides: &[Side], results: &[Vec<(Run, f64)>]) {
    let figures = |(side, rounds): (&Side, &Vec<(Run, f64)>)| {
        let megabytes = side.server.megabytes("Pss");
        let of_round = |(run, cpu): &(Run, f64)| {
            let [p50, p99] = [0.5, 0.99].map(|fraction| run.milliseconds.quantile(fraction));
            [run.count as f64 / run.seconds, cpu * 1e6 / run.count as f64, cpu / run.seconds, p50, p99, megabytes]
        };
        rounds.iter().map(of_round).collect::<Vec<_>>()
    };
    let mut builds: Vec<_> = sides.iter().zip(results).map(figures).collect();
    let script = builds.pop().expect("it comes last");
    let names = ["notifications/s", "CPU µs each", "cores", "p50 ms to the last member", "p99 ms", "MB"];
    print_rows(title, names, &builds);
    let against_script = |build: &Vec<[f64; 6]>| {
        let ratios = |([_, cpu, _, p50, ..], [_, its_cpu, _, its_p50, ..]): (&[f64; 6], &[f64; 6])| {
            [its_cpu / cpu, p50 / its_p50]
        };
        build.iter().zip(&script).map(ratios).collect()
    };
    let ratios: Vec<_> = builds.iter().map(against_script).collect();
    print_rows(title, ["of the script's notifications per CPU second", "times the script's p50"], &ratios);
    print_rows(&format!("{title}, the script beside it"), names, &[script]);
}

pub(crate) fn at_once() {
    for (shape, at_once) in SHAPES {
        for kind in [Kind::Module, Kind::Edge] {
            let turn = |Side { server, load, traffic }: &mut Side, _| {
                metered(server, || traffic.run(load, Pace::AtOnce(at_once), RUN, 0.0))
            };
            let mut sides = with_the_script(kind, &[shape]);
            // To warm up.
            take_turns(&mut sides, 1, turn);
            let results = take_turns(&mut sides, ROUNDS, turn);
            report(&format!("{kind:?}, groups of {}", shape.size), &sides, &results);
        }
    }
}

/// New alerts and cancellations, one at a time, on a server that has nothing else to do.
pub(crate) fn latency() {
    for (shape, _) in SHAPES {
        for kind in [Kind::Module, Kind::Edge] {
            let mut sides = for_each_build(|build| Side::start(build, kind, &[shape]));
            let title = format!("{kind:?}, a group of {}", shape.size);
            compare(&title, ["p50 ms to the last member", "p99 ms"], &mut sides, crate::ROUNDS, |side, _| {
                let run = side.traffic.run(&mut side.load, Pace::AtOnce(1), RUN, 0.0);
                side.load.drain();
                [0.5, 0.99].map(|fraction| run.milliseconds.quantile(fraction))
            });
        }
    }
}
