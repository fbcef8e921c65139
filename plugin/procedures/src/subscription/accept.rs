//! SUBSCRIBE: a client's at its participating function (8.3.2.4), and a partner's at the owner (8.3.3.4).

use mcx_syntax::{Headers, Uri};
use mcx_wire::headers::{self, FOREVER};
use mcx_wire::pidf::Topic;
use mcx_wire::{Field, parts, xml};

use super::Subscription;
use super::resource::Resource;
use crate::controlling::affiliation;
use crate::event::Context;
use crate::participating::publish::require_own;
use crate::sip::dialog::Dialog;
use crate::sip::incoming::{Incoming, Parsed};
use crate::sip::response::{Refusable, Response};
use crate::site::settings::Home;
use crate::trust::protection::{Hop, Sealing};
use crate::trust::{Caller, Peer, Speaker};

/// RFC 3856, 6.4.
const DEFAULT_SECONDS: u64 = 3600;
/// To one user, or to one user's part in a group.
const MAX_SUBSCRIPTIONS: usize = 32;

pub(crate) fn to_user(cx: &Context, caller: Caller, request: &Incoming) -> Refusable {
    require_own(request, &caller)?;
    let kind = request.info.as_ref().and_then(|info| info.text(Field::RequestType));
    let is_for_aliases = kind.is_some_and(|kind| kind.starts_with("functional-alias"));
    let topic = if is_for_aliases { Topic::Aliases } else { Topic::UserAffiliations };
    let seconds = headers::expires(request.headers)?.unwrap_or(DEFAULT_SECONDS);
    let Caller { service, user, client, identity, .. } = caller;
    let client = Hop::Client { service, user: user.clone(), client: client.unwrap_or_default(), identity };
    start(cx, request, Resource { service, topic, entity: user, member: None }, (None, Some(client)), seconds)
}

pub(crate) fn to_group(cx: &Context, user: Uri, request: &Incoming) -> Refusable {
    let group = affiliation::served_group(request)?;
    let member = parts::filtered_tuple(&request.body)?.map(|id| xml::identity(&id)).transpose()?;
    if member.as_ref().is_some_and(|member| *member != user) {
        return Err(Response::refusal(403, "the filter selects another user than the calling one"));
    }
    let seconds = affiliation::selected_expiry(request)?;
    affiliation::admit(cx, request.service, &group, &user)?;
    let resource = Resource { service: request.service, topic: Topic::GroupAffiliations, entity: group, member };
    start(cx, request, resource, (Some(user), None), seconds)
}

/// The subscriber is a partner's user, or else a client of ours.
fn start(
    cx: &Context,
    request: &Incoming,
    resource: Resource,
    (on_behalf_of, client): (Option<Uri>, Option<Hop>),
    seconds: u64,
) -> Refusable {
    let dialog = Dialog::accept(cx, request.headers)?;
    make_room(cx, &resource)?;
    let subscription = Subscription {
        dialog,
        resource,
        notifier: request.addressee.clone(),
        event: request.headers.value("Event").unwrap_or_default().into_owned(),
        expires: 0,
        queue: Default::default(),
        sent: None,
        on_behalf_of,
        is_protected: client.as_ref().is_some_and(|hop| matches!(hop.sealing(cx), Sealing::Sealed(..))),
        client,
    };
    subscription.dialog.register(cx, &subscription.key());
    cx.put(&subscription.index_key(), &subscription.key());
    Ok(grant(cx, subscription, seconds))
}

/// A client that restarts leaves its subscriptions behind. At the limit each gets a NOTIFY, whose failure ends it.
fn make_room(cx: &Context, resource: &Resource) -> Refusable<()> {
    let keys = cx.scan::<String>(&resource.index_prefix());
    if keys.len() < MAX_SUBSCRIPTIONS {
        return Ok(());
    }
    for mut idle in keys.iter().filter_map(|key| Subscription::load(cx, key)).filter(|other| other.sent.is_none()) {
        idle.enqueue(cx, None);
        idle.send_and_save(cx);
    }
    let cause = format!("{} has the limit of {MAX_SUBSCRIPTIONS} subscriptions", resource.entity);
    Err(Response::refusal(500, cause).header("Retry-After", "35"))
}

/// A SUBSCRIBE in the dialog.
pub(crate) fn refresh(cx: &Context, key: &str, speaker: &Speaker, request: &Parsed) -> Refusable {
    let mut subscription =
        Subscription::load(cx, key).filter(|found| found.expires > cx.now).ok_or(Response::new(481))?;
    let service = subscription.resource.service;
    let user = subscription.subscriber(cx).ok_or(Response::new(481))?;
    let peer = match cx.site.settings.user_home(service, &user) {
        Some(Home::Partner(server, _)) => Peer::Server(server.clone()),
        _ => Peer::Subscriber { service, user, identity: None },
    };
    speaker.require_peer(cx, &peer, request.method)?;
    if !subscription.is_allowed(cx) {
        return Err(Response::refusal(
            403,
            format!("the subscriber may no longer watch {}", subscription.resource.entity),
        ));
    }
    let default = if subscription.resource.topic == Topic::GroupAffiliations { FOREVER } else { DEFAULT_SECONDS };
    let seconds = headers::expires(request.headers)?.unwrap_or(default);
    subscription.dialog.admit(cx, request.headers)?;
    subscription.dialog.retarget(cx, request.headers);
    Ok(grant(cx, subscription, seconds))
}

fn grant(cx: &Context, mut subscription: Subscription, seconds: u64) -> Response {
    let response = subscription.dialog.response(cx, Response::ok()).header("Expires", seconds.to_string());
    subscription.expires = cx.after_seconds(seconds);
    subscription.enqueue(cx, None);
    subscription.send_and_save(cx);
    response
}
