//! Finding and changing subjects.

use mcx_syntax::Uri;
use mcx_wire::Service;
use mcx_wire::documents::Priority;

use super::page;
use super::subject::{self, ENDED, STANDING, Statement, Subject};
use crate::event::Context;
use crate::event::subject::{Kind, SubjectId};
use crate::site::settings::Home;
use crate::stored::decode;

pub(crate) fn find(cx: &Context, id: &SubjectId) -> Option<Subject> {
    [STANDING, ENDED].into_iter().map(|kind| id.key(kind)).find_map(|key| read(cx, &key, &cx.host.get(&key)?))
}

/// The subject, if it stands and we control it.
pub(crate) fn ours(cx: &Context, id: &SubjectId) -> Option<Subject> {
    find(cx, id).filter(|subject| subject.stands() && !subject.is_partners)
}

/// The alerts that stand for a group or a user, and a group's state.
pub(crate) fn standing_for(cx: &Context, service: Service, target: &Uri) -> Vec<Subject> {
    scan(cx, &format!("{STANDING} {service} {target} "))
}

/// Whose alert has ended in an ad hoc group, while some have yet to hear that.
pub(crate) fn ended_originator(cx: &Context, service: Service, group: &Uri) -> Option<Uri> {
    scan(cx, &format!("{ENDED} {service} {group} ")).iter().find_map(|subject| subject.id.originator().cloned())
}

pub(crate) fn all_standing(cx: &Context) -> Vec<Subject> {
    scan(cx, &format!("{STANDING} "))
}

/// The groups' states that stand. Their keys tell them from the alerts, which are many and need not be decoded.
pub(crate) fn standing_states(cx: &Context) -> Vec<Subject> {
    let is_state = |key: &str| Kind::STATES.iter().any(|state| key.rsplit(' ').next() == Some(state.name()));
    let records = cx.host.scan(&format!("{STANDING} "));
    records.iter().filter(|(key, _)| is_state(key)).filter_map(|(key, bytes)| read(cx, key, bytes)).collect()
}

/// Also those that have ended, or that are known only from a partner's response.
pub(crate) fn all(cx: &Context) -> Vec<Subject> {
    all_standing(cx).into_iter().chain(scan(cx, &format!("{ENDED} "))).collect()
}

/// The subjects on which some device of a user lags behind.
pub(crate) fn missed_by(cx: &Context, service: Service, user: &Uri) -> Vec<SubjectId> {
    let prefix = page::lagging_prefix(service, user);
    cx.keys(&prefix).iter().filter_map(|key| SubjectId::parse(&mut key[prefix.len()..].split(' '))).collect()
}

/// The priority that a group's state gives its calls.
pub(crate) fn priority(cx: &Context, service: Service, group: &Uri) -> Priority {
    let stands = |state: &Kind| ours(cx, &SubjectId::new(service, group, state.clone())).is_some();
    Kind::STATES.into_iter().find(stands).map_or(Priority::Normal, |state| state.priority())
}

/// Changes a subject's state. The caller reports the change, and delivery removes an ended subject once it can.
pub(crate) fn update<T>(cx: &Context, id: &SubjectId, is_for_group: bool, change: impl FnOnce(&mut Subject) -> T) -> T {
    let found = find(cx, id);
    let stood = found.as_ref().map(Subject::stands);
    let mut subject = found.unwrap_or_else(|| Subject::new(cx, id, is_for_group, false));
    subject.is_for_group = is_for_group;
    let result = change(&mut subject);
    subject::save(cx, &subject, stood);
    result
}

fn scan(cx: &Context, prefix: &str) -> Vec<Subject> {
    cx.host.scan(prefix).iter().filter_map(|(key, bytes)| read(cx, key, bytes)).collect()
}

fn read(cx: &Context, key: &str, bytes: &[u8]) -> Option<Subject> {
    decode(cx.host, key, bytes).or_else(|| rebuild_from_key(cx, key))
}

/// The key of a damaged subject still says whose it is and whether it stands, so it can be told and cancelled.
fn rebuild_from_key(cx: &Context, key: &str) -> Option<Subject> {
    let mut words = key.split(' ');
    let stands = words.next()? == STANDING;
    let id = SubjectId::parse(&mut words)?;
    let target = &id.target;
    let is_user = cx.site.profile(id.service, target, None).is_some() || !cx.site.static_bindings(target).is_empty();
    let home = cx.site.settings.group_home(id.service, id.originator().filter(|_| is_user).unwrap_or(target))?;
    let mut subject = Subject::new(cx, &id, !is_user, matches!(home, Home::Partner(..)));
    let statement = Statement::new(cx, home.identity(), id.originator());
    if stands {
        subject.raise(cx, statement)
    } else {
        subject.finish(cx, statement)
    }
    (subject.pages, subject.stored_pages) = page::count(cx, &id);
    Some(subject)
}
