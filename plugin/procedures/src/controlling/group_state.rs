//! A group's in-progress emergency and imminent peril states. An emergency replaces imminent peril.

use mcx_contract::inspect::GroupState;
use mcx_contract::system::Level;
use mcx_syntax::Uri;
use mcx_wire::documents::Priority;
use mcx_wire::{Field, Info, Service};
use serde::{Deserialize, Serialize};

use super::{audience, owned_group};
use crate::calls::News;
use crate::calls::group::Call;
use crate::context::{Context, Instant};
use crate::delivery::{self, Delivery, Term, Word};
use crate::notice::Notice;
use crate::site::GroupDocument;

pub(crate) const KIND: &str = "priority";

/// Stored only while the priority is above normal.
#[derive(Serialize, Deserialize)]
struct State {
    service: Service,
    group: Uri,
    priority: Priority,
    /// The controlling function's.
    identity: Uri,
    user: Uri,
    since: Instant,
    /// It replaced imminent peril, of whose end some may never have heard.
    follows_peril: bool,
}

fn key(service: Service, group: &Uri) -> String {
    format!("{KIND} {service} {group}")
}

fn delivery_key(service: Service, group: &Uri) -> String {
    delivery::key(service, format_args!("{group} state"))
}

pub(crate) fn priority(cx: &Context, service: Service, group: &Uri) -> Priority {
    cx.get::<State>(&key(service, group)).map_or(Priority::Normal, |state| state.priority)
}

/// The delivery that tells of a state that is in progress.
pub(super) fn standing(cx: &Context, service: Service, group: &Uri) -> Option<Delivery> {
    Delivery::load(cx, &delivery_key(service, group)).filter(|delivery| delivery.word.raises)
}

/// The indicators that tell of a move between two priorities.
pub(crate) fn indicators(service: Service, before: Priority, after: Priority) -> Info {
    let flag = |level| (before == level || after == level).then_some(after == level);
    Info::new(service)
        .with_optional(Field::Emergency, flag(Priority::Emergency))
        .with_optional(Field::ImminentPeril, flag(Priority::ImminentPeril))
}

/// Moves the group to `news.priority`, in the name of `user`, and adds that to the news. The members in its call
/// get a re-INVITE, and the other affiliated members a MESSAGE: one for the state and an alert together.
/// `user` is told too, unless they `have_asked`.
pub(crate) fn set(cx: &Context, identity: &Uri, group: &GroupDocument, user: &Uri, have_asked: bool, news: &mut News) {
    let (service, after) = (news.info.service, news.priority);
    let earlier = cx.get::<State>(&key(service, &group.id));
    let before = earlier.as_ref().map_or(Priority::Normal, |state| state.priority);
    let mut told =
        indicators(service, before, after).with(Field::CallingUser, user).with(Field::CallingGroup, &group.id);
    if after == Priority::Normal && earlier.is_some_and(|state| state.follows_peril) {
        told = told.with(Field::ImminentPeril, false);
    }
    if after != before {
        let (id, identity, user, follows_peril) =
            (group.id.clone(), identity.clone(), user.clone(), before == Priority::ImminentPeril);
        save(cx, group, &State { service, group: id, priority: after, identity, user, since: cx.now, follows_peril });
    }
    let raises = after != Priority::Normal;
    let term = if raises { Term::Standing(Some(group.id.clone())) } else { Term::limited(cx) };
    let word = Word { notice: Notice::new(&told, None), sender: identity.clone(), raises, term, alert: None };
    let mut delivery = Delivery::announce(cx, &delivery_key(service, &group.id), service, word);
    delivery.tell(cx, audience::of(cx, service, group).iter());
    let with_state = |info: Info| {
        [Field::Emergency, Field::ImminentPeril]
            .into_iter()
            .fold(info, |info, field| info.with_optional(field, told.flag(field)))
    };
    let mut covered: Vec<_> = have_asked.then(|| user.clone()).into_iter().collect();
    for alert in &mut news.deliveries {
        let notice = &mut alert.word.notice;
        *notice = Notice::new(&with_state(notice.info()), notice.location.clone()).true_while(&group.id, after);
        covered.extend(
            alert.legs.iter().filter(|leg| leg.receipt.is_none() && leg.is_waiting()).map(|leg| leg.user.clone()),
        );
    }
    covered.sort();
    delivery.waive(cx, |leg| covered.binary_search(&leg.user).is_ok());
    news.deliveries.push(delivery);
    news.info = with_state(news.info.clone());
    if let Some(call) = Call::load(cx, service, &group.id).filter(|_| after != before) {
        call.tell_joined(cx, news, have_asked.then_some(user));
    }
}

fn save(cx: &Context, group: &GroupDocument, state: &State) {
    let (key, State { service, user, .. }) = (key(state.service, &group.id), state);
    let (name, timeout) = match state.priority {
        Priority::Emergency => ("in emergency", group.emergency_timeout),
        Priority::ImminentPeril => ("in imminent peril", group.peril_timeout),
        Priority::Normal => ("back to normal", None),
    };
    cx.log(Level::Info, format_args!("{service} group {} is {name}, for {user}", group.id));
    let timeout = timeout
        .filter(|timeout| !timeout.is_zero())
        .map(|timeout| u64::try_from(timeout.as_millis()).unwrap_or(u64::MAX));
    cx.set_timer(&key, timeout.map(|timeout| cx.now.saturating_add(timeout)));
    if state.priority == Priority::Normal { cx.delete(&key) } else { cx.put(&key, state) }
}

/// The news that a state has ended, and of nothing else.
pub(super) fn ending(service: Service, group: &Uri, user: &Uri) -> News {
    let info = Info::new(service).with(Field::CallingUser, user).with(Field::CallingGroup, group);
    News { info, location: None, priority: Priority::Normal, deliveries: Vec::new() }
}

/// TS 24.379 6.3.3.1.16: the group document's timeout has passed. Alerts stand until they are cancelled.
pub(crate) fn on_timer(cx: &Context, key: &str) {
    let Some(State { service, group, identity, user, .. }) = cx.get(key) else { return };
    let Some(document) = owned_group(cx, service, &group) else { return cx.delete(key) };
    let mut news = ending(service, &group, &user);
    set(cx, &identity, &document, &user, false, &mut news);
    news.finish(cx);
}

pub(crate) fn all(cx: &Context) -> Vec<GroupState> {
    let view = |state: State| GroupState {
        service: state.service.to_string(),
        group: state.group.to_string(),
        emergency: state.priority == Priority::Emergency,
        imminent_peril: state.priority == Priority::ImminentPeril,
        user: state.user.to_string(),
        since: state.since,
    };
    cx.scan(&format!("{KIND} ")).into_iter().map(view).collect()
}
