//! A bad day: groups of all sizes, slow radios, silent ones, and some that come back while alerts stand.
//!
//! A notification costs a server something for up to half a minute, so the servers do not take turns. Each
//! build's module runs together with the script, and then each build's edge does.

use std::time::Duration;

use crate::builds::rounds;
use crate::fan_out::{Side, report, with_the_script};
use crate::radios::scatter;
use crate::servers::{Kind, Shape};
use crate::traffic::Pace;

const SHAPES: [Shape; 3] =
    [Shape { size: 10, groups: 100 }, Shape { size: 100, groups: 40 }, Shape { size: 1000, groups: 5 }];
/// Of notifications a second.
const RATE: f64 = 5000.0;
const SPREAD: Duration = Duration::from_secs(3);
const SILENT_SHARE: f64 = 0.02;
const RETURNS_A_SECOND: f64 = 10.0;
const ROUND: Duration = Duration::from_secs(10);
const ROUNDS: usize = 7;

pub(crate) fn run() {
    // After four rounds, requests to silent radios time out as fast as they are made.
    compare("the incident", &SHAPES, SILENT_SHARE, 4);
}

/// Only the slow radios.
pub(crate) fn spread() {
    compare("groups of 100, slow", &[Shape { size: 100, groups: 40 }], 0.0, 1);
}

fn compare(name: &str, shapes: &[Shape], silent_share: f64, rounds_to_settle: usize) {
    let users: usize = shapes.iter().map(|shape| shape.users()).sum();
    let run = |Side { server, load, traffic }: &mut Side| {
        load.radios.spread = SPREAD;
        load.radios.silent.extend((0..users).filter(|user| scatter(*user as u64) < silent_share));
        let mut results = Vec::new();
        for _ in 0..rounds_to_settle + rounds(ROUNDS) {
            let before = server.cpu_seconds();
            let run = traffic.run(load, Pace::Rate(RATE), ROUND, RETURNS_A_SECOND);
            results.push((run, server.cpu_seconds() - before));
        }
        results.split_off(rounds_to_settle)
    };
    for kind in [Kind::Module, Kind::Edge] {
        let mut sides = with_the_script(kind, shapes);
        let results: Vec<_> = std::thread::scope(|scope| {
            let threads: Vec<_> = sides.iter_mut().map(|side| scope.spawn(|| run(side))).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).collect()
        });
        report(&format!("{kind:?}, {name}"), &sides, &results);
    }
}
