//! What signalling protection costs: a fan-out, an upload, and an alert during a storm of uploads.

use std::time::{Duration, Instant};

use mcx_host::{Environment, System};

use crate::keys::Handset;
use crate::load::{Load, user, while_sending};
use crate::servers::{Kind, Server, Shape};
use crate::{ROUNDS, RUN, Sample, fan_out, metered};

const SHAPE: Shape = Shape { size: 100, groups: 4 };
const STORM_PER_SECOND: f64 = 100.0;

fn handsets(users: impl Iterator<Item = usize>) -> Vec<Handset> {
    users.map(|number| Handset::new(&user(number), System.now())).collect()
}

fn upload(load: &mut Load, server: &Server, handsets: &[Handset]) -> Sample {
    let time = |handset: &Handset| {
        let (request, start) = (handset.upload(), Instant::now());
        load.request(server.port, request);
        start.elapsed().as_secs_f64() * 1000.0
    };
    handsets.iter().map(time).collect()
}

fn fan_out(kind: Kind) {
    let mut load = Load::new();
    let clear = Server::start(kind, SHAPE, &mut load, None);
    let protected = Server::start(kind, SHAPE, &mut load, None).add_keys(System.now(), "uploads-per-second = 1000");
    let handsets = handsets(0..SHAPE.users());
    let uploads = upload(&mut load, &protected, &handsets);
    println!("{kind:?}, an upload from request to response, ms: {uploads}; p99 {:.0}", uploads.quantile(0.99));
    let mut cost = |server: &Server, handsets: &[Handset]| {
        load.handsets = handsets.to_vec();
        let (run, cpu) = metered(server, || load.alerts(&[server.port], SHAPE, SHAPE.groups, RUN));
        cpu * 1e6 / run.count as f64
    };
    let rounds: Vec<_> =
        (0..=fan_out::ROUNDS).map(|_| [cost(&clear, &[]), cost(&protected, &handsets)]).skip(1).collect();
    let [clear, protected] = [0, 1].map(|side| rounds.iter().map(|round| round[side]).collect::<Sample>());
    let ratio = protected.over(&clear);
    println!("{kind:?}, groups of 100, CPU µs each: {clear} clear, {protected} protected; {ratio} times");
}

/// The alerts are in clear, and the last group's other members upload, at the default limit.
fn storm(kind: Kind) {
    let mut load = Load::new();
    let server = Server::start(kind, SHAPE, &mut load, None).add_keys(System.now(), "");
    let alerted = Shape { groups: SHAPE.groups - 1, ..SHAPE };
    let (mut quiet, mut stormy) = <(Sample, Sample)>::default();
    for _ in 0..ROUNDS {
        let uploads = handsets((0..300).map(|number| alerted.users() + number % SHAPE.size));
        quiet.0.push(load.paced(server.port, alerted, RUN).quantile(0.99));
        let p99 = || load.paced(server.port, alerted, RUN).quantile(0.99);
        stormy.0.push(while_sending(server.port, uploads.iter().map(Handset::upload), STORM_PER_SECOND, p99).0);
        std::thread::sleep(Duration::from_secs(1));
    }
    println!("{kind:?}, an alert's p99 ms: quiet {quiet}; at {STORM_PER_SECOND} uploads a second {stormy}");
}

pub(crate) fn run() {
    for kind in [Kind::Module, Kind::Edge] {
        fan_out(kind);
        storm(kind);
    }
}
