//! Devices that report their positions each minute, and alerts to those in range.
//!
//! The devices stand in crews of 100, 1,500 m apart, and each report moves its device within 280 m of its crew's middle.
//! In every tenth crew an ad hoc alert stands, and moves with its originator.

use std::time::{Duration, Instant};

use mcx_testkit::{Inspect, Message};

use crate::builds::{Build, compare, for_each_build, take_turns, with_ratio};
use crate::load::{Load, user, while_sending};
use crate::metered;
use crate::places::{Roaming, SCENE, Spot};
use crate::servers::{Kind, Server, Shape};

const CREW: usize = 100;
const CREWS_IN_A_ROW: usize = 32;
const ROUNDS: usize = 7;
const REPORTS_A_SECOND: f64 = 100_000.0 / 60.0;
const RUN: Duration = Duration::from_secs(5);
/// In each round, as many crews as the smaller site has are alerted, each once.
const ALERTED: usize = 100;

fn middle(crew: usize) -> Spot {
    SCENE.moved((crew / CREWS_IN_A_ROW) as f64 * 1500.0, (crew % CREWS_IN_A_ROW) as f64 * 1500.0)
}

/// The report with this number. The devices take turns in a scattered order, as a fleet does.
fn report(shape: Shape, number: usize) -> Message {
    let device = number * 7919 % shape.users();
    let offset = |factor: usize| (number * factor % 401) as f64 - 200.0;
    user(device).report(middle(device / CREW).moved(offset(31), offset(97)))
}

#[derive(Clone, Copy)]
enum Audience {
    InRange,
    /// The server keeps a group's audience for a minute, so a real alert seldom finds it ready. Nor do these.
    Group,
    /// These do.
    RecentGroup,
}

struct Fleet {
    server: Server,
    shape: Shape,
    /// How many reports have been sent.
    reports: usize,
}

impl Fleet {
    fn start(build: &'static Build, kind: Kind, crews: usize, load: &mut Load) -> Self {
        let shape = Shape { size: CREW, groups: crews };
        let server = Server::start_with(build, kind, shape, load, None, "[location]\nkeep-seconds = 3600");
        load.requests(server.port, (0..shape.users()).map(|number| report(shape, number)));
        for crew in (0..crews).step_by(10) {
            load.tell(server.port, user((crew + 1) * CREW - 1).raise("near:700", Some(middle(crew))), CREW);
        }
        Self { server, shape, reports: shape.users() }
    }

    /// Runs `work` while reports come at the rate of 100,000 devices. Gives how many the server took a second, too.
    fn while_reporting<T>(&mut self, work: impl FnOnce(&Server) -> T) -> (T, f64) {
        let count = 2 * (REPORTS_A_SECOND * RUN.as_secs_f64()) as usize;
        let first = self.reports;
        let shape = self.shape;
        self.reports += count;
        let reports = (first..first + count).map(|number| report(shape, number));
        while_sending(self.server.port, reports, REPORTS_A_SECOND, || work(&self.server))
    }

    /// The share of one core that the reports take.
    fn load_of_reports(&mut self) -> f64 {
        let before = self.server.count("location_reports");
        let start = Instant::now();
        let (share, rate) = self.while_reporting(|server| {
            let before = server.cpu_seconds();
            std::thread::sleep(RUN);
            (server.cpu_seconds() - before) / RUN.as_secs_f64()
        });
        let sent = rate * (RUN.as_secs_f64() + 1.0);
        std::thread::sleep(Duration::from_secs(3));
        let taken = self.server.count("location_reports") - before;
        assert!(
            taken > 0.98 * sent && rate > 0.98 * REPORTS_A_SECOND,
            "void: {taken} of {sent} in {:?}",
            start.elapsed()
        );
        share
    }

    /// The CPU microseconds for a new alert to a crew. Each is cancelled afterwards, outside the measure.
    fn cost_of_alert(&mut self, load: &mut Load, round: usize, audience: Audience) -> f64 {
        let port = self.server.port;
        let step = self.shape.groups / ALERTED;
        let turn = if matches!(audience, Audience::RecentGroup) { 0 } else { round % step };
        let originators = || (0..ALERTED).map(|index| (index * step + turn) * CREW + round);
        if matches!(audience, Audience::Group) {
            // An affiliation has the same effect as that minute.
            load.requests(port, originators().map(|it| user(it).affiliate(&[&format!("g{}", it / CREW)])));
        }
        let mut groups = Vec::new();
        let (_, cpu) = metered(&self.server, || {
            for originator in originators() {
                let device = user(originator);
                let crew = originator / CREW;
                let request = match audience {
                    Audience::InRange => device.raise("near:500", Some(middle(crew))),
                    Audience::Group | Audience::RecentGroup => device.alert_at(&format!("g{crew}"), middle(crew)),
                };
                groups.push(load.tell(port, request, CREW).text("calling-group-id"));
            }
        });
        for (originator, group) in originators().zip(groups) {
            let device = user(originator);
            let own = format!("g{}", originator / CREW);
            load.tell(port, group.map_or_else(|| device.cancel(&own), |group| device.call_off(&group)), CREW);
        }
        load.drain();
        cpu * 1e6 / ALERTED as f64
    }

    /// The seconds until every device has heard an alert, and until each has heard its end.
    fn alert_all(&self, load: &mut Load) -> [f64; 2] {
        let port = self.server.port;
        let everyone = self.shape.users();
        let start = Instant::now();
        let group = load.tell(port, user(0).raise("near:100000", Some(SCENE)), everyone).text("calling-group-id");
        let raising = start.elapsed();
        load.drain();
        let start = Instant::now();
        load.tell(port, user(0).call_off(&group.unwrap()), everyone);
        let ending = start.elapsed();
        load.drain();
        [raising, ending].map(|it| it.as_secs_f64())
    }
}

pub(crate) fn run() {
    for kind in [Kind::Edge, Kind::Module] {
        let sides = &mut for_each_build(|build| {
            let mut load = Load::new();
            ([100, 1000].map(|crews| Fleet::start(build, kind, crews, &mut load)), load)
        });
        let title = |name: &str| format!("{kind:?}, {name}");
        let sizes = ["10,000 devices", "100,000 devices", "times"];
        compare(&title("cores for 1,667 reports a second"), sizes, sides, ROUNDS, |(fleets, _), _| {
            with_ratio(fleets.each_mut().map(Fleet::load_of_reports))
        });
        let cost = |(fleets, load): &mut ([Fleet; 2], Load), round, audience| {
            with_ratio(fleets.each_mut().map(|fleet| fleet.cost_of_alert(load, round, audience)))
        };
        for (name, audience) in [("to a group of 100", Audience::Group), ("to 100 in range", Audience::InRange)] {
            compare(&title(&format!("CPU µs an alert {name}")), sizes, sides, ROUNDS, |side, round| {
                cost(side, round, audience)
            });
        }
        take_turns(sides, 1, |side, _| cost(side, 0, Audience::RecentGroup));
        compare(&title("CPU µs an alert to a group that had one lately"), sizes, sides, ROUNDS, |side, round| {
            cost(side, round + 1, Audience::RecentGroup)
        });

        let timed = Shape { size: CREW, groups: 20 };
        let names = ["quiet p99 ms", "p99 ms among the reports"];
        compare(&title("100,000 devices"), names, sides, ROUNDS, |([_, fleet], load), _| {
            let quiet = load.paced(fleet.server.port, timed, RUN).quantile(0.99);
            let (busy, _) = fleet.while_reporting(|server| load.paced(server.port, timed, RUN).quantile(0.99));
            std::thread::sleep(Duration::from_secs(1));
            [quiet, busy]
        });
        // The timed alerts have a far location, which has moved their originators out of range.
        for ([_, fleet], load) in sides.iter_mut() {
            load.requests(fleet.server.port, (0..timed.groups).map(|crew| user(crew * CREW).report(middle(crew))));
        }
        let names = ["to alert 10,000", "to end that", "to alert 100,000", "to end that"];
        compare(&title("seconds for every device"), names, sides, 3, |(fleets, load), _| {
            let [[small, small_end], [large, large_end]] = fleets.each_ref().map(|fleet| fleet.alert_all(load));
            [small, small_end, large, large_end]
        });
    }
}
