//! What signalling protection costs: a fan-out, an upload, and an alert during a storm of uploads.

use std::time::{Duration, Instant};

use mcx_host::{Environment, System};

use crate::builds::{compare, for_each_build, take_turns, with_ratio};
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
        let request = handset.upload();
        let start = Instant::now();
        load.request(server.port, request);
        start.elapsed().as_secs_f64() * 1000.0
    };
    handsets.iter().map(time).collect()
}

fn fan_out(kind: Kind) {
    let mut sides = for_each_build(|build| {
        let mut load = Load::new();
        let clear = Server::start(build, kind, SHAPE, &mut load, None);
        let protected =
            Server::start(build, kind, SHAPE, &mut load, None).add_keys(System.now(), "uploads-per-second = 1000");
        (clear, protected, load, Vec::new())
    });
    compare(&format!("{kind:?}, an upload"), ["p50 ms", "p99 ms"], &mut sides, 1, |(_, protected, load, keys), _| {
        *keys = handsets(0..SHAPE.users());
        let times = upload(load, protected, keys);
        [times.median(), times.quantile(0.99)]
    });
    let turn = |(clear, protected, load, keys): &mut (Server, Server, Load, Vec<Handset>), _| {
        with_ratio([(clear, Vec::new()), (protected, keys.clone())].map(|(server, keys)| {
            load.handsets = keys;
            let (run, cpu) = metered(server, || load.alerts(&[server.port], SHAPE, SHAPE.groups, RUN));
            cpu * 1e6 / run.count as f64
        }))
    };
    // To warm up.
    take_turns(&mut sides, 1, turn);
    let names = ["CPU µs for a clear notification", "CPU µs for a protected one", "times"];
    compare(&format!("{kind:?}, groups of 100"), names, &mut sides, fan_out::ROUNDS, turn);
}

/// The alerts are in clear, and the last group's other members upload, at the default limit.
fn storm(kind: Kind) {
    let mut sides = for_each_build(|build| {
        let mut load = Load::new();
        (Server::start(build, kind, SHAPE, &mut load, None).add_keys(System.now(), ""), load)
    });
    let alerted = Shape { groups: SHAPE.groups - 1, ..SHAPE };
    let names = ["quiet p99 ms", "p99 ms at 100 uploads a second"];
    compare(&format!("{kind:?}, an alert"), names, &mut sides, ROUNDS, |(server, load), _| {
        let uploads = handsets((0..300).map(|number| alerted.users() + number % SHAPE.size));
        let mut p99 = || load.paced(server.port, alerted, RUN).quantile(0.99);
        let quiet = p99();
        let (stormy, _) = while_sending(server.port, uploads.iter().map(Handset::upload), STORM_PER_SECOND, p99);
        std::thread::sleep(Duration::from_secs(1));
        [quiet, stormy]
    });
}

pub(crate) fn run() {
    for kind in [Kind::Module, Kind::Edge] {
        fan_out(kind);
        storm(kind);
    }
}
