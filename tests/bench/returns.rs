//! Members who affiliate while alerts stand: what each costs, and what they do to another group's alert.

use std::cell::Cell;
use std::ops::Range;
use std::time::Instant;

use crate::builds::{Build, compare, for_each_build, with_ratio};
use crate::load::{Load, user};
use crate::servers::{Kind, Server, Shape};
use crate::{ROUNDS, Sample};

const RETURNING: usize = 100;
/// The groups whose alerts are timed.
const OTHERS: Shape = Shape { size: 100, groups: 20 };
/// A storm is short, and a p99 needs many alerts.
const STORMS_IN_A_ROUND: usize = 3;

/// A site whose last group has alerts standing.
struct Scene {
    server: Server,
    load: Load,
    group: String,
    returning: Range<usize>,
    alerts: usize,
}

impl Scene {
    fn new(build: &'static Build, kind: Kind, members: usize, alerts: usize) -> Self {
        let mut load = Load::new();
        let group = format!("g{}", OTHERS.groups);
        let server = Server::start_mixed(build, kind, &[OTHERS, Shape { size: members, groups: 1 }], &mut load);
        for index in 0..alerts {
            load.tell(server.port, user(OTHERS.users() + index).alert(&group), members);
        }
        let end = OTHERS.users() + members;
        Self { server, load, group, returning: end - RETURNING..end, alerts }
    }

    fn leave(&mut self) {
        self.load.requests(self.server.port, self.returning.clone().map(|number| user(number).affiliate(&[])));
        self.load.drain();
    }

    /// All come back at the same moment. Gives the times of the alerts that go meanwhile, if any are to.
    fn come_back(&mut self, has_other_alerts: bool) -> Sample {
        let requests = self.returning.clone().map(|number| user(number).affiliate(&[&self.group]));
        let burst = self.load.burst(self.server.port, requests);
        let late = Cell::new(0);
        let expected = RETURNING * self.alerts;
        let overhear = |member| late.set(late.get() + usize::from(self.returning.contains(&member)));
        let times = if has_other_alerts {
            self.load.paced_while(self.server.port, OTHERS, || late.get() < expected, overhear)
        } else {
            self.load.listen_while(|| late.get() < expected, overhear);
            Sample::default()
        };
        assert_eq!(burst.refusals(), 0, "void: of {RETURNING} who came back, some were refused");
        times
    }
}

fn newcomers(kind: Kind) {
    let mut sides = for_each_build(|build| [500, 5000].map(|members| Scene::new(build, kind, members, 10)));
    let cost = |scene: &mut Scene| {
        scene.leave();
        let before = scene.server.cpu_seconds();
        scene.come_back(false);
        scene.load.drain();
        (scene.server.cpu_seconds() - before) * 1000.0 / RETURNING as f64
    };
    let names = ["CPU ms among 500", "CPU ms among 5,000", "times"];
    compare(&format!("{kind:?}, a newcomer"), names, &mut sides, ROUNDS, |scenes, _| {
        with_ratio(scenes.each_mut().map(cost))
    });
}

fn storm(kind: Kind) {
    let mut sides = for_each_build(|build| Scene::new(build, kind, 5000, 20));
    let names = ["quiet p99 ms", "p99 ms during the return", "seconds until all have heard"];
    compare(&format!("{kind:?}, 100 return"), names, &mut sides, ROUNDS, |scene, _| {
        let [mut quiet, mut during, mut seconds] = <[Sample; 3]>::default();
        for _ in 0..STORMS_IN_A_ROUND {
            scene.leave();
            let start = Instant::now();
            during.0.append(&mut scene.come_back(true).0);
            let length = start.elapsed();
            scene.load.drain();
            quiet.0.append(&mut scene.load.paced(scene.server.port, OTHERS, length).0);
            seconds.0.push(length.as_secs_f64());
        }
        [quiet.quantile(0.99), during.quantile(0.99), seconds.median()]
    });
}

pub(crate) fn run() {
    for kind in [Kind::Edge, Kind::Module] {
        newcomers(kind);
        storm(kind);
    }
}
