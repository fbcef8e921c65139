//! The late alert (16.2.3.3): a client that is newly affiliated, or back in coverage, hears each standing alert.

use mcx_syntax::Uri;
use mcx_wire::Service;

use super::roster;
use super::standing::Alert;
use crate::context::Context;
use crate::delivery::{self, Delivery, route};

/// Tells these clients of the alerts aimed at `target`, other than the user's own.
pub(super) fn tell(cx: &Context, service: Service, target: &Uri, user: &Uri, clients: Vec<String>) {
    if clients.is_empty() {
        return;
    }
    let mut alerts = Alert::aimed_at(cx, service, target);
    alerts.retain(|alert| alert.user != *user);
    if alerts.is_empty() {
        return;
    }
    cx.note("16.2.3.3", format_args!("{user} is told of {} standing alerts for {target}", alerts.len()));
    let addressees = route::resolve(cx, service, vec![(user.clone(), clients)]);
    for mut delivery in alerts.iter().filter_map(|alert| Delivery::load(cx, &alert.delivery_key())) {
        delivery.tell(cx, &addressees);
        delivery.run(cx);
    }
}

/// `client` is None when it is not known which of the user's clients is back.
pub(crate) fn back_in_coverage(cx: &Context, service: Service, user: &Uri, client: Option<&str>) {
    for group in roster::groups_of(cx, service, user) {
        let member = roster::member(cx, service, &group, user).filter(|_| roster::includes(cx, service, &group, user));
        let mut clients = member.map(|member| member.clients).unwrap_or_default();
        clients.retain(|known| known.is_empty() || client.is_none_or(|client| client == known));
        tell(cx, service, &group, user, clients);
    }
    tell(cx, service, user, user, vec![client.unwrap_or_default().to_owned()]);
    delivery::catch_up(cx, service, user);
}
