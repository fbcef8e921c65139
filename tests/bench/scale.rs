//! Ten times the members, and ten times the users. The small site and the large one take turns.

use crate::builds::{compare, for_each_build, with_ratio};
use crate::load::Load;
use crate::servers::{Kind, Server, Shape};
use crate::{ROUNDS, RUN, metered};

/// Each build's small site and large one.
struct Sites {
    kind: Kind,
    names: [&'static str; 3],
    sides: Vec<([(Server, Shape); 2], Load)>,
}

impl Sites {
    /// Every group has had an alert.
    fn warm(kind: Kind, [small, large]: [&'static str; 2], shapes: [Shape; 2], at_once: usize) -> Self {
        let sides = for_each_build(|build| {
            let mut load = Load::new();
            let servers = shapes.map(|shape| {
                let server = Server::start(build, kind, shape, &mut load, None);
                metered(&server, || load.alerts(&[server.port], shape, at_once, RUN));
                (server, shape)
            });
            (servers, load)
        });
        Self { kind, names: [small, large, "times"], sides }
    }

    fn compare(&mut self, name: &str, rounds: usize, figure: impl Fn(&mut Server, Shape, &mut Load) -> f64) {
        compare(&format!("{:?}, {name}", self.kind), self.names, &mut self.sides, rounds, |(servers, load), _| {
            with_ratio(servers.each_mut().map(|(server, shape)| figure(server, *shape, load)))
        });
    }
}

fn cpu_for_an_alert(server: &Server, shape: Shape, load: &mut Load, at_once: usize) -> f64 {
    let (run, cpu) = metered(server, || load.alerts(&[server.port], shape, at_once, RUN));
    cpu * 1e6 / (run.count / shape.size) as f64
}

pub(crate) fn members() {
    for kind in [Kind::Edge, Kind::Module] {
        let shapes = [100, 1000].map(|size| Shape { size, groups: 10 });
        let mut sites = Sites::warm(kind, ["groups of 100", "groups of 1,000"], shapes, 1);
        sites.compare("ms to the last member", ROUNDS, |server, shape, load| {
            load.alerts(&[server.port], shape, 1, RUN).milliseconds.median()
        });
        sites.compare("CPU µs an alert", ROUNDS, |server, shape, load| cpu_for_an_alert(server, shape, load, 1));
        sites.compare("MB", 1, |server, _, _| server.largest("VmRSS"));
    }
}

/// How many users fit.
pub(crate) fn users() {
    for kind in [Kind::Edge, Kind::Module] {
        let shapes = [1000, 10_000].map(|groups| Shape { size: 10, groups });
        let mut sites = Sites::warm(kind, ["10,000 users", "100,000 users"], shapes, 64);
        sites.compare("CPU µs an alert", 3, |server, shape, load| cpu_for_an_alert(server, shape, load, 64));
        sites.compare("MB of the largest process", 1, |server, _, _| server.largest("VmRSS"));
        sites.compare("MB at its peak", 1, |server, _, _| server.largest("VmHWM"));
        sites.compare("MB of all processes", 1, |server, _, _| server.megabytes("Pss"));
        sites.compare("first start s", ROUNDS, |server, _, load| server.restart(load, false).as_secs_f64());
        sites.compare("restart s", ROUNDS, |server, _, load| server.restart(load, true).as_secs_f64());
    }
}
