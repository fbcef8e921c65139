//! A group's in-progress emergency and imminent peril states. An emergency replaces imminent peril.

use mcx_contract::system::Level;
use mcx_syntax::Uri;
use mcx_wire::Service;
use mcx_wire::documents::Priority;

use crate::event::Context;
use crate::event::change::{Change, Requester};
use crate::event::subject::{Kind, SubjectId};
use crate::records::subject::Statement;
use crate::records::{self, subjects};

/// Of the timer that ends a group's state.
pub(crate) const KIND: &str = "priority";

/// Moves a group to a priority, or repeats the one that it has. Gives each state that it changed, and how that stands.
pub(crate) fn set(
    cx: &Context,
    (service, group): (Service, &Uri),
    after: Priority,
    statement: &Statement,
    requester: Option<&Requester>,
) -> Vec<(SubjectId, bool)> {
    let before = subjects::priority(cx, service, group);
    let states = Kind::STATES.into_iter().filter(|state| [before, after].contains(&state.priority()));
    let changed: Vec<_> =
        states.map(|it| (SubjectId::new(service, group, it.clone()), it.priority() == after)).collect();
    for (id, stands) in &changed {
        subjects::update(cx, id, true, |subject| {
            subject.is_partners = false;
            if *stands { subject.raise(cx, statement.clone()) } else { subject.finish(cx, statement.clone()) }
        });
        cx.changed(Change::Subject { id: id.clone(), requester: requester.cloned() });
    }
    if after != before {
        start_timer(cx, service, group, after, statement.by.as_ref());
        cx.changed(Change::Priority { service, group: group.clone(), alert: statement.with_alert.clone() });
    }
    changed
}

fn start_timer(cx: &Context, service: Service, group: &Uri, priority: Priority, by: Option<&Uri>) {
    let document = cx.site.group(group);
    let (name, timeout) = match priority {
        Priority::Emergency => ("in emergency", document.and_then(|it| it.emergency_timeout)),
        Priority::ImminentPeril => ("in imminent peril", document.and_then(|it| it.peril_timeout)),
        Priority::Normal => ("back to normal", None),
    };
    cx.log(Level::Info, format_args!("{service} group {group} is {name}, for {}", by.unwrap_or(group)));
    let timeout = timeout
        .filter(|timeout| !timeout.is_zero())
        .map(|timeout| u64::try_from(timeout.as_millis()).unwrap_or(u64::MAX));
    cx.set_timer(&format!("{KIND} {service} {group}"), timeout.map(|timeout| cx.now.saturating_add(timeout)));
}

/// TS 24.379 6.3.3.1.16: the group document's timeout has passed. Alerts stand until they are cancelled.
pub(crate) fn on_timer(cx: &Context, key: &str) {
    let Some((service, group)) = records::named_in(key) else { return };
    let state = Kind::STATES.into_iter().find_map(|state| subjects::ours(cx, &SubjectId::new(service, &group, state)));
    if let Some((start, by)) = state.and_then(|state| Some((state.start?, state.begun_by))) {
        set(cx, (service, &group), Priority::Normal, &Statement::new(cx, &start.sender, by.as_ref()), None);
    }
}
