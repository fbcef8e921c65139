//! Which devices meet an alert's criteria.

use std::collections::BTreeSet;

use mcx_syntax::Uri;
use mcx_wire::Service;

use crate::event::{Context, Instant};
use crate::records::affiliations::Affiliations;
use crate::records::criteria::{Criteria, Criterion, Zones};
use crate::records::devices::{Device, Directory};
use crate::records::positions::{self, Positions};
use crate::records::recipient::{Interest, Recipient};
use crate::records::subject::Subject;
use crate::records::{roster, users};
use crate::site::settings::Home;

pub(super) struct Matcher<'a> {
    cx: &'a Context<'a>,
    service: Service,
    criteria: Criteria,
    pub(super) zones: Zones,
    /// A place has been taken out, so to have been in range no longer counts.
    pub(super) is_narrowed: bool,
}

/// What the criteria make of one user's devices.
#[derive(Default)]
pub(super) struct Matches {
    pub(super) wanted: Vec<(Device, Interest)>,
    /// Recipients that still match, and have no binding just now.
    pub(super) away: Vec<Device>,
    /// When the first position expires that holds a device in range; 0 if one has.
    pub(super) placed_until: Option<Instant>,
}

/// Of one user's devices: the same client, or two that hear the same requests.
pub(super) fn are_one(one: &Device, other: &Device) -> bool {
    let is_same_client = one.client == other.client;
    (one.route == other.route && (one.route.is_some() || is_same_client)) || (is_same_client && !one.client.is_empty())
}

impl<'a> Matcher<'a> {
    /// None unless the subject stands, and has criteria.
    pub(super) fn of(cx: &'a Context<'a>, subject: &Subject) -> Option<Self> {
        let criteria = subject.criteria().filter(|_| subject.stands())?.clone();
        let zones = Zones::of(cx.site, &criteria, subject.newest_position());
        Some(Self { cx, service: subject.id.service, criteria, zones, is_narrowed: false })
    }

    /// A document that has gone missing by mistake must not withdraw an alert.
    pub(super) fn is_in_doubt(&self) -> bool {
        self.criteria.items.iter().any(|criterion| match criterion {
            Criterion::Area(name) => self.cx.site.area(name).is_none(),
            Criterion::Member(group) | Criterion::Affiliated(group) => self.cx.site.group(group).is_none(),
            Criterion::Near(_) | Criterion::Alias(_) => false,
        })
    }

    /// The users whom a criterion that is no place may take in.
    pub(super) fn named_users(&self) -> BTreeSet<Uri> {
        let cx = self.cx;
        let service = self.service;
        let mut users = BTreeSet::new();
        for criterion in &self.criteria.items {
            match criterion {
                Criterion::Member(group) => {
                    if let Some(group) = cx.site.group(group) {
                        users.extend(group.members(service).iter().cloned());
                    }
                }
                Criterion::Affiliated(group) => {
                    let members = cx.site.group(group).into_iter().flat_map(|it| roster::members(cx, service, &it));
                    users.extend(members.map(|member| member.user));
                }
                Criterion::Alias(pattern) => users.extend(pattern.holders(cx, service)),
                Criterion::Near(_) | Criterion::Area(_) => {}
            }
        }
        users
    }

    /// Whether all the user's devices match by name; and if not, which clients do.
    fn names(&self, user: &Uri) -> (bool, Vec<String>) {
        let cx = self.cx;
        let service = self.service;
        let mut clients = Vec::new();
        let is_member = |group| cx.site.group(group).is_some_and(|it| it.has_member(service, user));
        for criterion in &self.criteria.items {
            match criterion {
                Criterion::Member(group) if is_member(group) => return (true, Vec::new()),
                Criterion::Affiliated(group) if is_member(group) => {
                    clients.extend(roster::clients(cx, service, group, user))
                }
                Criterion::Alias(pattern) => {
                    let holders = Affiliations::load(cx, service, user).clients.into_iter();
                    clients
                        .extend(holders.filter(|it| it.aliases.iter().any(|it| pattern.matches(it))).map(|it| it.id));
                }
                _ => {}
            }
        }
        (false, clients)
    }

    /// A device that was in range stays so within the margin, and for as long as its position is unknown.
    pub(super) fn of_user(&self, user: &Uri, recipients: &[Recipient]) -> Matches {
        let cx = self.cx;
        let service = self.service;
        let mut matches = Matches::default();
        if !cx.site.settings.user_home(service, user).is_some_and(Home::is_here) || users::is_barred(cx, service, user)
        {
            return matches;
        }
        let directory = Directory::of(cx, service, user);
        let (is_member, clients) = self.names(user);
        let named = directory.of_clients(&clients);
        let fixes = if self.zones.is_empty() { Vec::new() } else { Positions::load(cx, service, user).fixes };
        let mut judge = |device: &Device| {
            let was_near = |it: &Recipient| it.interest == Interest::Nearby && are_one(&it.device, device);
            let was_in = !self.is_narrowed && !self.zones.is_empty() && recipients.iter().any(was_near);
            let own = fixes.iter().filter(|fix| fix.device.covers(device));
            let placed_until = match own.map(|fix| (self.zones.closeness(fix.position), fix.time)).max() {
                Some((closeness, time)) => closeness.is_in(was_in).then(|| positions::expiry(cx, time)),
                None => was_in.then_some(0),
            };
            matches.placed_until = placed_until.into_iter().chain(matches.placed_until).min();
            let is_named = is_member || named.iter().any(|it| are_one(it, device));
            placed_until.map(|_| Interest::Nearby).or(is_named.then_some(Interest::Member))
        };
        let mut present = directory.all();
        for device in &named {
            if present.iter().all(|it| !are_one(it, device)) {
                present.push(device.clone());
            }
        }
        let is_away = |it: &&Device| it.route.is_some() && present.iter().all(|other| !are_one(it, other));
        let heard = recipients.iter().filter(|it| it.is_in_audience()).map(|it| &it.device);
        let away: Vec<_> = heard.filter(is_away).filter(|it| judge(it).is_some()).cloned().collect();
        // A user with no binding is listed once.
        present.retain(|it| it.route.is_some() || !it.client.is_empty() || away.is_empty());
        let wanted = present.into_iter().filter_map(|it| judge(&it).map(|interest| (it, interest))).collect();
        Matches { wanted, away, ..matches }
    }
}
