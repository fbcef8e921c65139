//! The late alert (16.2.3.3): a client that is newly affiliated, or back in coverage, hears each standing alert.

use mcx_syntax::Uri;
use mcx_wire::{Info, Service};

use super::standing::Alert;
use super::{group_state, roster};
use crate::calls::News;
use crate::calls::group::Call;
use crate::context::Context;
use crate::delivery::{self, Delivery, route};

/// Tells these clients of the alerts aimed at `target`, other than the user's own, and of a group's state.
///
/// While a communication is ongoing they are invited into it, and the INVITE carries the first alert. One who has
/// only come back is invited only if there is something to tell: they may have declined the call before.
pub(super) fn tell(cx: &Context, service: Service, target: &Uri, user: &Uri, clients: Vec<String>, is_new: bool) {
    if clients.is_empty() {
        return;
    }
    let alerts = Alert::aimed_at(cx, service, target).into_iter().filter(|alert| alert.user != *user);
    let mut alerts: Vec<_> = alerts.filter_map(|alert| Delivery::load(cx, &alert.delivery_key())).collect();
    let mut state = group_state::standing(cx, service, target);
    let has_news = !alerts.is_empty() || state.is_some();
    let call = Call::load(cx, service, target).filter(|_| is_new || has_news);
    if !has_news && call.is_none() {
        return;
    }
    cx.note("16.2.3.3", format_args!("{user} is told of {} standing alerts for {target}", alerts.len()));
    let addressees = route::resolve(cx, service, vec![(user.clone(), clients)]);
    alerts.iter_mut().chain(&mut state).for_each(|delivery| delivery.tell(cx, &addressees));
    if let Some(call) = call {
        let first = (!alerts.is_empty()).then(|| alerts.remove(0));
        let mut news = News {
            info: first.as_ref().map_or(Info::new(service), |alert| alert.word.notice.info()),
            location: first.as_ref().and_then(|alert| alert.word.notice.location.clone()),
            priority: group_state::priority(cx, service, target),
            deliveries: first.into_iter().chain(state.take()).collect(),
        };
        call.invite(cx, &addressees, &mut news);
        news.finish(cx);
    }
    alerts.into_iter().chain(state).for_each(|delivery| delivery.run(cx));
}

/// `client` is None when it is not known which of the user's clients is back.
pub(crate) fn back_in_coverage(cx: &Context, service: Service, user: &Uri, client: Option<&str>) {
    for group in roster::groups_of(cx, service, user) {
        let member = roster::member(cx, service, &group, user).filter(|_| roster::includes(cx, service, &group, user));
        let mut clients = member.map(|member| member.clients).unwrap_or_default();
        clients.retain(|known| known.is_empty() || client.is_none_or(|client| client == known));
        tell(cx, service, &group, user, clients, false);
    }
    tell(cx, service, user, user, vec![client.unwrap_or_default().to_owned()], false);
    delivery::catch_up(cx, service, user);
}
