//! A bad day: groups of all sizes, slow radios, silent ones, and some that come back while alerts stand.
//!
//! A notification costs a server something for up to half a minute, so the servers do not take turns. They run together.

use std::time::Duration;

use crate::fan_out::{contestants, print_heading, report};
use crate::load::Load;
use crate::radios::scatter;
use crate::servers::{Server, Shape};
use crate::traffic::{Pace, Traffic};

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
    compare("The incident", &SHAPES, SILENT_SHARE, 4);
}

/// Only the slow radios.
pub(crate) fn spread() {
    compare("Groups of 100, slow", &[Shape { size: 100, groups: 40 }], 0.0, 1);
}

fn compare(name: &str, shapes: &[Shape], silent_share: f64, rounds_to_settle: usize) {
    let mut sides = contestants(shapes);
    let users: usize = shapes.iter().map(|shape| shape.users()).sum();
    for (_, load, _) in &mut sides {
        load.radios.spread = SPREAD;
        load.radios.silent.extend((0..users).filter(|user| scatter(*user as u64) < silent_share));
    }
    let round = |(server, load, traffic): &mut (Server, Load, Traffic)| {
        let before = server.cpu_seconds();
        let run = traffic.run(load, Pace::Rate(RATE), ROUND, RETURNS_A_SECOND);
        (run, server.cpu_seconds() - before)
    };
    let together = |_| {
        std::thread::scope(|scope| {
            sides.each_mut().map(|side| scope.spawn(move || round(side))).map(|thread| thread.join().unwrap())
        })
    };
    let rounds: Vec<_> = (0..rounds_to_settle + ROUNDS).map(together).skip(rounds_to_settle).collect();
    print_heading();
    println!("\n{}", report(name, sides.each_ref().map(|side| &side.0), &rounds));
}
