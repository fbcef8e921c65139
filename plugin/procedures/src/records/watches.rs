//! The standing alerts that have criteria: by place, by name, and by user. A device's event reads only those that may
//! concern it.

use std::collections::BTreeSet;

use mcx_geography::Cell;
use mcx_syntax::Uri;
use mcx_wire::Service;
use mcx_wire::location::Position;
use serde::{Deserialize, Serialize};

use super::criteria::{Criteria, Zones};
use crate::event::subject::SubjectId;
use crate::event::{Context, Instant};

/// A report reads one cell of each, and the globe. An alert is entered at the finest that needs few cells.
const LEVELS: [u8; 4] = [14, 11, 8, 5];
const MOST_CELLS: usize = 9;

/// Enough of an alert to tell, without reading it, that an event does not concern it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Watch {
    pub(crate) id: SubjectId,
    pub(crate) criteria: Criteria,
    pub(crate) centre: Option<Position>,
}

fn cell_key(service: Service, cell: Cell) -> String {
    format!("watch {service} cell-{cell}")
}

fn names_key(service: Service) -> String {
    format!("watch {service} names")
}

impl Watch {
    /// Enters it in place of its entries under the keys `before`, and gives its keys.
    pub(crate) fn enter(&self, cx: &Context, zones: &Zones, before: &[String]) -> Vec<String> {
        let service = self.id.service;
        let cells = zones.bounds().flat_map(|bounds| Cell::covering(bounds, LEVELS, MOST_CELLS));
        let mut keys: BTreeSet<_> = cells.map(|cell| cell_key(service, cell)).collect();
        if self.criteria.items.iter().any(|it| !it.is_place()) {
            keys.insert(names_key(service));
        }
        remove(cx, &self.id, &before.iter().filter(|key| !keys.contains(*key)).cloned().collect::<Vec<_>>());
        let keys = Vec::from_iter(keys);
        for (key, mut all) in keys.iter().zip(read(cx, &keys)).filter(|(_, all)| !all.contains(self)) {
            all.retain(|other| other.id != self.id);
            all.push(self.clone());
            cx.put(key, &all);
        }
        keys
    }
}

fn read(cx: &Context, keys: &[String]) -> Vec<Vec<Watch>> {
    if keys.is_empty() { Vec::new() } else { cx.get_many(keys).into_iter().map(Option::unwrap_or_default).collect() }
}

pub(crate) fn remove(cx: &Context, id: &SubjectId, keys: &[String]) {
    for (key, mut all) in keys.iter().zip(read(cx, keys)) {
        all.retain(|other| other.id != *id);
        if all.is_empty() { cx.delete(key) } else { cx.put(key, &all) }
    }
}

/// Those whose places may hold one of these positions. One may come twice.
pub(crate) fn at(cx: &Context, service: Service, positions: impl Iterator<Item = Position>) -> Vec<Watch> {
    let cells = positions.flat_map(|it| LEVELS.into_iter().chain([0]).map(move |level| Cell::at(it, level)));
    let keys: BTreeSet<_> = cells.map(|cell| cell_key(service, cell)).collect();
    read(cx, &Vec::from_iter(keys)).into_iter().flatten().collect()
}

/// Those with `member:`, `affiliated:` or `alias:`.
pub(crate) fn by_name(cx: &Context, service: Service) -> Vec<Watch> {
    cx.get(&names_key(service)).unwrap_or_default()
}

fn user_prefix(service: Service, user: &Uri) -> String {
    format!("concerns {service} {user} ")
}

/// Makes the user's next report find the alert, wherever that comes from.
pub(crate) fn mark(cx: &Context, id: &SubjectId, user: &Uri, expires: Option<Instant>) {
    cx.put_until(&format!("{}{id}", user_prefix(id.service, user)), &(), expires);
}

pub(crate) fn unmark(cx: &Context, id: &SubjectId, user: &Uri) {
    cx.delete(&format!("{}{id}", user_prefix(id.service, user)));
}

/// The user's own alerts that follow them, and those that count them in on a position that is about to expire, or has.
pub(crate) fn marked(cx: &Context, service: Service, user: &Uri) -> Vec<SubjectId> {
    let prefix = user_prefix(service, user);
    cx.keys(&prefix).iter().filter_map(|key| SubjectId::parse(&mut key[prefix.len()..].split(' '))).collect()
}
