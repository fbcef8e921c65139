//! One run: the real host and component, the devices, and the network between them.

use std::collections::BTreeMap;

use serde_json::json;

use super::super::dice::Dice;
use super::model::{Criteria, KEEP_SECONDS, MARGIN, MEMBERS, Model, USERS, YARD};
use crate::places::*;
use crate::prelude::*;
use crate::{guests, tokens};

const STEPS: usize = 60;
/// Timer F.
const TRANSACTION_SECONDS: u64 = 32;
/// A transaction, and the longest back-off, twice over.
const HEALING_SECONDS: u64 = 200;
/// Stands for a group, for the last word on the emergency alert area.
const AREA: &str = "area";

/// Alice's and Bob's first devices, and Carol's, are configured. The others bring tokens.
pub(super) fn site() -> Site {
    let site = ["alice", "bob", "carol"].into_iter().fold(Site::new(), Site::user).group("fire", &MEMBERS);
    let yard = SCENE.square(YARD as f64, json!({ "name": "Yard", "emergency-alert": true }));
    let site = allow_all(site, &USERS).file("documents/yard.geojson", yard.to_string());
    tokens::trusting(site).settings(&format!("[location]\nkeep-seconds = {KEEP_SECONDS}\nmargin-metres = {MARGIN}"))
}

struct Flight {
    sent: Sent,
    /// The second at which it ends, and how.
    due: u64,
    status: u16,
    /// False once the host that would take its outcome has crashed.
    is_awaited: bool,
}

pub(super) struct Street {
    lab: Lab,
    dice: Dice,
    model: Model,
    devices: Vec<Device>,
    has_coverage: Vec<bool>,
    flights: Vec<Flight>,
    is_troubled: bool,
    /// A planted fault.
    swallows_ends: bool,
    /// By group and device.
    last_words: BTreeMap<(String, usize), bool>,
    trace: Vec<String>,
}

impl Street {
    pub(super) fn new(site: &Site, seed: u64, swallows_ends: bool) -> Self {
        let mut lab = Lab::of(site);
        let service = Service::ALL[seed as usize % 3];
        lab.host.swap(guests::rebuilt()).unwrap();
        let mut devices = USERS.map(|name| Device::named(service, name));
        for second in [1, 3] {
            devices[second].identity = id(&format!("{}2@ims.mc.example", USERS[second]));
            devices[second].client += "2";
        }
        for index in [1, 3, 5, 6] {
            lab.accepted(tokens::register(&devices[index]).with("Expires", "9000000"));
        }
        let dice = Dice(seed);
        let model = Model::new();
        let has_coverage = vec![true; USERS.len()];
        Self {
            lab,
            dice,
            model,
            devices: devices.into(),
            has_coverage,
            flights: Vec::new(),
            is_troubled: true,
            swallows_ends,
            last_words: BTreeMap::new(),
            trace: Vec::new(),
        }
    }

    pub(super) fn run(mut self) -> Result<(usize, usize), String> {
        for _ in 0..STEPS {
            self.step();
        }
        self.is_troubled = false;
        self.has_coverage.fill(true);
        let silent = self.settle_and_check(false)?;
        for device in 0..USERS.len() {
            self.report(device, self.model.handsets[device].position);
        }
        let reported = self.settle_and_check(true)?;
        for group in self.standing() {
            self.cancel(self.model.alerts[&group].source, &group);
        }
        let ended = self.settle_and_check(true)?;
        self.lab.advance(HEALING_SECONDS);
        let is_of_alert =
            |key: &String| ["standing", "ended", "recipients", "watch", "owed"].iter().any(|it| key.starts_with(it));
        let left: Vec<_> = self.lab.state().into_iter().map(|(key, _)| key).filter(is_of_alert).collect();
        if !left.is_empty() || !self.lab.take().is_empty() {
            return Err(format!("it never comes to rest: {left:?}\n{}", self.trace.join("\n")));
        }
        Ok((silent.0 + reported.0 + ended.0, silent.1 + reported.1))
    }

    fn now(&self) -> u64 {
        (self.lab.now() - Clock::START) / 1000
    }

    fn note(&mut self, line: String) {
        self.trace.push(format!("{:5} {line}", self.now()));
    }

    fn standing(&self) -> Vec<String> {
        self.model.alerts.iter().filter(|(_, alert)| alert.stands).map(|(group, _)| group.clone()).collect()
    }

    fn criteria(&mut self) -> Criteria {
        let near = self.dice.chance(70).then(|| self.dice.pick(&[110, 310]));
        let [yard, alias, member, affiliated] = [25, 15, 10, 15].map(|percent| self.dice.chance(percent));
        Criteria { near, yard: yard || (near.is_none() && !alias && !affiliated), alias, member, affiliated }
    }

    fn step(&mut self) {
        let device = self.dice.below(USERS.len() as u64) as usize;
        let standing = self.standing();
        let group = (!standing.is_empty()).then(|| standing[self.dice.below(standing.len() as u64) as usize].clone());
        let handset = self.model.handsets[device].clone();
        let criteria = self.criteria();
        match (self.dice.below(100), group) {
            (..30, _) => {
                let stride = self.dice.pick(&[-100, -20, 0, 20, 100]);
                self.report(device, handset.position + stride)
            }
            (..55, _) => {
                let position = self.dice.pick(&[0, 100, 120, 200, 220, -320, 400, 60_000]);
                self.report(device, position)
            }
            (..63, _) => self.raise(device, criteria),
            (..68, Some(group)) => {
                let source = self.model.alerts[&group].source;
                self.note(format!("{source} changes {group} to {}", criteria.text()));
                self.lab.accepted(self.devices[source].modify(&group, &criteria.text()));
                self.model.modified(&group, criteria, self.now());
            }
            (..72, Some(group)) => self.cancel(device, &group),
            (..77, _) if MEMBERS.contains(&USERS[device]) => {
                self.note(format!("{device} is affiliated: {}", !handset.is_affiliated));
                self.lab.accepted(self.devices[device].affiliate(if handset.is_affiliated { &[] } else { &["fire"] }));
                self.model.handsets[device].is_affiliated ^= true;
            }
            (..82, _) => {
                let alias = format!("engine-{}", USERS[device]);
                self.note(format!("{device} has its alias: {}", !handset.has_alias));
                self.lab.accepted(self.devices[device].activate(&[alias.as_str()][..usize::from(!handset.has_alias)]));
                self.model.handsets[device].has_alias ^= true;
            }
            (..88, _) => self.has_coverage[device] ^= true,
            (..91, _) => report(&mut self.lab, USERS[device], Change::InCoverage).unwrap(),
            (..94, _) => _ = self.lab.host.rollback().unwrap(),
            (..96, _) => reload(&mut self.lab),
            _ => {}
        }
        // What the step has committed is then never sent.
        if self.dice.chance(10) {
            self.note("the host crashes".into());
            self.lab.restart();
            for flight in self.flights.iter_mut() {
                flight.is_awaited = false;
            }
        }
        let pause = self.dice.pick(&[0, 0, 0, 1, 1, 2, 5, 5, 30, KEEP_SECONDS]);
        self.pass(pause);
    }

    fn report(&mut self, device: usize, position: i64) {
        self.note(format!("{device} reports {position}"));
        self.lab.accepted(self.devices[device].report(north(position as f64)));
        self.model.reported(device, position, self.now());
    }

    fn raise(&mut self, device: usize, criteria: Criteria) {
        let request =
            self.devices[device].raise(&criteria.text(), Some(north(self.model.handsets[device].position as f64)));
        let group = self.lab.accepted(request).text("calling-group-id").unwrap();
        self.note(format!("{device} raises {group} for {}", criteria.text()));
        self.last_words.insert((group.clone(), device), true);
        self.model.raised(group, device, criteria, self.now());
    }

    /// It must be granted just if the user is the originator, or one of their devices is a participant.
    fn cancel(&mut self, device: usize, group: &str) {
        let own = (0..USERS.len()).filter(|other| USERS[*other] == USERS[device]);
        let may = own.into_iter().any(|other| self.model.should_show(group, other));
        self.note(format!("{device} cancels {group}, and may: {may}"));
        let status = self.lab.request(self.devices[device].call_off(group)).code();
        assert_eq!(status, if may { 200 } else { 403 }, "{}", self.trace.join("\n"));
        self.model.alerts.get_mut(group).unwrap().stands &= !may;
    }

    fn pass(&mut self, seconds: u64) {
        for second in 0..=seconds {
            self.lab.advance(second.min(1));
            loop {
                for sent in self.lab.take().0 {
                    self.launch(sent);
                }
                let due: Vec<_> = (0..self.flights.len()).filter(|it| self.flights[*it].due <= self.now()).collect();
                if due.is_empty() {
                    break;
                }
                let flight = self.flights.remove(self.dice.pick(&due));
                self.land(flight);
            }
        }
    }

    fn launch(&mut self, sent: Sent) {
        let (delay, status) = match if self.is_troubled { self.dice.below(100) } else { 99 } {
            ..10 => (TRANSACTION_SECONDS, 408),
            10..20 => (1, 480),
            20..45 => (self.dice.below(TRANSACTION_SECONDS), 200),
            _ => (0, 200),
        };
        self.flights.push(Flight { sent, due: self.now() + delay, status, is_awaited: true });
    }

    fn land(&mut self, Flight { sent, status, is_awaited, .. }: Flight) {
        let device = self.devices.iter().position(|it| sent.uri() == Some(&it.identity)).expect("one of the devices");
        let status = if self.has_coverage[device] { status } else { 480 };
        let on_alert = sent.text("calling-group-id").zip(sent.flag("adhoc-alert-ind"));
        let word = on_alert.or(sent.flag("emergency-alert-area-ind").map(|is_in| (AREA.into(), is_in)));
        if let Some((group, stands)) = word.filter(|(_, stands)| status == 200 && (*stands || !self.swallows_ends)) {
            self.note(format!("  {device} hears {stands} of {group}"));
            self.last_words.insert((group, device), stands);
        }
        // The answer itself may be lost.
        let status = if self.is_troubled && self.dice.chance(8) { 408 } else { status };
        if is_awaited {
            self.lab.answer(&sent, status);
        }
    }

    /// An area's state is owed only to a device that has a position.
    fn settle_and_check(&mut self, has_positions: bool) -> Result<(usize, usize), String> {
        self.note("the network has healed".into());
        self.pass(HEALING_SECONDS);
        let mut truths = Vec::new();
        for (device, handset) in self.model.handsets.iter().enumerate() {
            truths.extend(
                self.model.alerts.keys().map(|group| (group.as_str(), device, self.model.should_show(group, device))),
            );
            truths.extend(has_positions.then_some((AREA, device, handset.is_in_yard)));
        }
        for &(group, device, truth) in &truths {
            let shown = self.last_words.get(&(group.to_owned(), device)).copied().unwrap_or(false);
            if shown != truth {
                return Err(format!("device {device} shows {shown} of {group}\n{}", self.trace.join("\n")));
            }
        }
        Ok((truths.len(), truths.iter().filter(|(group, _, truth)| *truth && *group != AREA).count()))
    }
}
