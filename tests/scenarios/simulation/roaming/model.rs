//! What should be true, from the requests that were accepted. Everyone is on one street, so a position is one number.

use std::collections::{BTreeMap, BTreeSet};

pub(super) const MARGIN: i64 = 25;
pub(super) const KEEP_SECONDS: u64 = 120;
/// The area Yard, which is also an emergency alert area, reaches this far from 0.
pub(super) const YARD: i64 = 210;
/// The user of each device.
pub(super) const USERS: [&str; 7] = ["alice", "alice", "bob", "bob", "carol", "dave", "eve"];
/// Of `fire`.
pub(super) const MEMBERS: [&str; 4] = ["alice", "bob", "carol", "dave"];

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Criteria {
    pub(super) near: Option<i64>,
    pub(super) yard: bool,
    pub(super) alias: bool,
    pub(super) member: bool,
    pub(super) affiliated: bool,
}

#[derive(Clone, Default)]
pub(super) struct Handset {
    pub(super) position: i64,
    /// The second of its latest report.
    reported: Option<u64>,
    pub(super) is_affiliated: bool,
    pub(super) has_alias: bool,
    pub(super) is_in_yard: bool,
}

pub(super) struct Alert {
    pub(super) criteria: Criteria,
    pub(super) stands: bool,
    /// The device that it follows.
    pub(super) source: usize,
    centre: i64,
    raisers: BTreeSet<usize>,
    in_range: BTreeSet<usize>,
}

pub(super) struct Model {
    pub(super) handsets: Vec<Handset>,
    /// By group.
    pub(super) alerts: BTreeMap<String, Alert>,
}

impl Criteria {
    pub(super) fn text(self) -> String {
        let named = [
            (self.yard, "area:Yard"),
            (self.alias, "alias:engine-*"),
            (self.member, "member:fire"),
            (self.affiliated, "affiliated:fire"),
        ];
        let named = named.into_iter().filter(|(is_on, _)| *is_on).map(|(_, text)| text.to_owned());
        self.near.map(|metres| format!("near:{metres}")).into_iter().chain(named).collect::<Vec<_>>().join(",")
    }
}

impl Alert {
    /// How far a position is outside the nearest of its places.
    fn beyond(&self, position: i64) -> i64 {
        let near = self.criteria.near.map(|metres| (position - self.centre).abs() - metres);
        near.into_iter().chain(self.criteria.yard.then(|| position.abs() - YARD)).min().unwrap_or(i64::MAX)
    }
}

impl Model {
    pub(super) fn new() -> Self {
        Self { handsets: vec![Handset::default(); USERS.len()], alerts: BTreeMap::new() }
    }

    pub(super) fn reported(&mut self, device: usize, position: i64, now: u64) {
        let handset = &mut self.handsets[device];
        handset.position = position;
        handset.reported = Some(now);
        handset.is_in_yard = position.abs() <= YARD + if handset.is_in_yard { MARGIN } else { 0 };
        for alert in self.alerts.values_mut().filter(|alert| alert.source == device) {
            alert.centre = position;
        }
        self.update_ranges(now);
    }

    /// The request had the device's position.
    pub(super) fn raised(&mut self, group: String, device: usize, criteria: Criteria, now: u64) {
        let (centre, (raisers, in_range)) = (self.handsets[device].position, Default::default());
        let new = Alert { criteria, stands: true, source: device, centre, raisers, in_range };
        self.reported(device, centre, now);
        let alert = self.alerts.entry(group).or_insert(new);
        alert.source = device;
        alert.centre = centre;
        alert.raisers.insert(device);
        self.update_ranges(now);
    }

    pub(super) fn modified(&mut self, group: &str, criteria: Criteria, now: u64) {
        let alert = self.alerts.get_mut(group).unwrap();
        let before = std::mem::replace(&mut alert.criteria, criteria);
        if criteria.near < before.near || (before.yard && !criteria.yard) {
            alert.in_range.clear();
        }
        self.update_ranges(now);
    }

    /// A device whose position has expired stays as it is.
    fn update_ranges(&mut self, now: u64) {
        let known =
            self.handsets.iter().enumerate().filter(|(_, it)| it.reported.is_some_and(|it| now < it + KEEP_SECONDS));
        for (device, handset) in known {
            for alert in self.alerts.values_mut() {
                match alert.beyond(handset.position) {
                    ..=0 => _ = alert.in_range.insert(device),
                    1..=MARGIN => {}
                    _ => _ = alert.in_range.remove(&device),
                }
            }
        }
    }

    pub(super) fn should_show(&self, group: &str, device: usize) -> bool {
        let alert = &self.alerts[group];
        let handset = &self.handsets[device];
        let matches = alert.in_range.contains(&device)
            || (alert.criteria.member && MEMBERS.contains(&USERS[device]))
            || (alert.criteria.affiliated && handset.is_affiliated)
            || (alert.criteria.alias && handset.has_alias);
        alert.stands && if USERS[device] == USERS[alert.source] { alert.raisers.contains(&device) } else { matches }
    }
}
