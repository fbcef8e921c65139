//! Ten times the members, and ten times the users. The small site and the large one take turns.

use crate::load::Load;
use crate::servers::{Kind, Server, Shape};
use crate::{ROUNDS, RUN, Sample, metered};

/// Prints a row: a figure of each site, and their ratio.
fn compare(
    name: &str,
    sites: &mut [(Server, Shape); 2],
    rounds: usize,
    mut figure: impl FnMut(&mut Server, Shape) -> f64,
) {
    let figures: Vec<_> = (0..rounds).map(|_| sites.each_mut().map(|(server, shape)| figure(server, *shape))).collect();
    let [small, large] = [0, 1].map(|index| figures.iter().map(|round| round[index]).collect::<Sample>());
    println!("| {:?}, {name} | {small} | {large} | {} |", sites[0].0.kind, large.over(&small));
}

/// Every group has had an alert.
fn warm(kind: Kind, shapes: [Shape; 2], load: &mut Load, at_once: usize) -> [(Server, Shape); 2] {
    shapes.map(|shape| {
        let server = Server::start(kind, shape, load, None);
        metered(&server, || load.alerts(&[server.port], shape, at_once, RUN));
        (server, shape)
    })
}

fn cpu_for_an_alert(server: &Server, shape: Shape, load: &mut Load, at_once: usize) -> f64 {
    let (run, cpu) = metered(server, || load.alerts(&[server.port], shape, at_once, RUN));
    cpu * 1e6 / (run.count / shape.size) as f64
}

pub(crate) fn members() {
    println!("| | Groups of 100 | Groups of 1,000 | Times |\n|---|---|---|---|");
    for kind in [Kind::Edge, Kind::Module] {
        let load = &mut Load::new();
        let sites = &mut warm(kind, [100, 1000].map(|size| Shape { size, groups: 10 }), load, 1);
        compare("ms to the last member", sites, ROUNDS, |server, shape| {
            load.alerts(&[server.port], shape, 1, RUN).milliseconds.median()
        });
        compare("CPU µs an alert", sites, ROUNDS, |server, shape| cpu_for_an_alert(server, shape, load, 1));
        compare("memory MB", sites, 1, |server, _| server.largest("VmRSS"));
    }
}

pub(crate) fn users() {
    println!("| | 10,000 users | 100,000 users | Times |\n|---|---|---|---|");
    for kind in [Kind::Edge, Kind::Module] {
        let load = &mut Load::new();
        let sites = &mut warm(kind, [1000, 10_000].map(|groups| Shape { size: 10, groups }), load, 64);
        compare("CPU µs an alert", sites, 3, |server, shape| cpu_for_an_alert(server, shape, load, 64));
        compare("memory MB", sites, 1, |server, _| server.largest("VmRSS"));
        compare("memory MB at its peak", sites, 1, |server, _| server.largest("VmHWM"));
        compare("first start s", sites, ROUNDS, |server, _| server.restart(load, false).as_secs_f64());
        compare("restart s", sites, ROUNDS, |server, _| server.restart(load, true).as_secs_f64());
    }
}
