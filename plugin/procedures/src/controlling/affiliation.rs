//! Affiliation at the group's owner: by PUBLISH (8.3.3.3) and implicitly (8.3.3.7).

use anyhow::Context as _;
use mcx_syntax::Uri;
use mcx_wire::headers::{self, FOREVER};
use mcx_wire::pidf::{self, Presence, Topic};
use mcx_wire::{Field, Service};

use super::request::owned_group;
use crate::event::Context;
use crate::event::change::StatusChange;
use crate::records::bindings::MAX_CLIENTS;
use crate::records::roster::{self, Member};
use crate::records::users;
use crate::sip::incoming::{Incoming, client_id};
use crate::sip::response::{Refusable, Response};
use crate::site::GroupDocument;
use crate::site::settings::Home;

/// The conditions that 8.3.3.3 and 8.3.3.4 share, with steps 1 and 2. Gives the served group.
pub(crate) fn served_group(request: &Incoming) -> Refusable<Uri> {
    if !headers::names_service(request.headers, "P-Asserted-Service", request.service) {
        return Err(Response::refusal(
            403,
            format!("P-Asserted-Service does not name the {} service", request.service),
        ));
    }
    Ok(request.required_info()?.required_uri(Field::RequestUri)?)
}

/// Step 3.
pub(crate) fn selected_expiry(request: &Incoming) -> Refusable<u64> {
    headers::expires(request.headers)?
        .filter(|&seconds| seconds == 0 || seconds == FOREVER)
        .ok_or_else(Response::interval_too_brief)
}

/// Steps 4 and 5.
pub(crate) fn admit(cx: &Context, service: Service, group: &Uri, user: &Uri) -> Refusable<GroupDocument> {
    let Some(document) = owned_group(cx, service, group) else {
        cx.note("8.3.3.3 step 4", format_args!("no group document has <list-service uri=\"{group}\">"));
        return Err(Response::refusal(403, format!("there is no group {group}")));
    };
    if !document.has_member(service, user) {
        cx.note("8.3.3.3 step 5", format_args!("{}: <list> has no <entry> for {user}", document.file));
        return Err(Response::refusal(403, format!("{user} is not a member of {group}")));
    }
    if users::is_barred(cx, service, user) {
        return Err(Response::refusal(403, format!("{user} is disabled or removed")));
    }
    Ok(document)
}

/// 8.3.3.3, for a PUBLISH from a partner's participating function.
pub(crate) fn receive(cx: &Context, user: Uri, request: &Incoming) -> Refusable {
    let service = request.service;
    let group = served_group(request)?;
    let current = roster::member(cx, service, &group, &user);
    let condition = request.entity_tag();
    if condition.is_some() && condition != current.as_ref().and_then(|member| member.entity_tag.clone()) {
        return Err(Response::new(412));
    }
    let expires = selected_expiry(request)?;
    let document = admit(cx, service, &group, &user)?;
    let entity_tag = cx.unique();
    let response = Response::ok().header("Expires", expires.to_string()).header("SIP-ETag", &entity_tag);
    let (mut clients, p_id) = match request.body.part(pidf::MEDIA_TYPE) {
        Some(part) => {
            let presence = Presence::parse(&part.bytes, Topic::GroupAffiliations)?;
            let Some(clients) = published_clients(cx, &presence, &group, &user)? else { return Ok(response) };
            (clients, presence.p_id)
        }
        None if expires == 0 => (Vec::new(), None),
        None => (condition.and(current).context("the body has no application/pidf+xml part")?.clients, None),
    };
    if expires == 0 {
        clients.clear();
    }
    let member = Member { user, clients, expires: cx.after_seconds(expires), entity_tag: Some(entity_tag) };
    update(cx, service, &document, &member, p_id);
    Ok(response)
}

/// Steps 7 and 8, and 11 c) i). None if the body is about another group or user.
fn published_clients(cx: &Context, presence: &Presence, group: &Uri, user: &Uri) -> Refusable<Option<Vec<String>>> {
    let tuple = presence.tuples.iter().find(|tuple| mcx_wire::xml::identity(&tuple.id).is_ok_and(|id| id == *user));
    let Some(tuple) = tuple.filter(|_| presence.entity == *group && presence.topic == Topic::GroupAffiliations) else {
        cx.note("8.3.3.3 steps 7 and 8", format_args!("the pidf is not about {user} in {group}, so nothing changes"));
        return Ok(None);
    };
    let mut clients = tuple.items.iter().map(|item| client_id(&item.id)).collect::<Result<Vec<_>, _>>()?;
    clients.sort();
    clients.dedup();
    if clients.len() > MAX_CLIENTS {
        return Err(Response::refusal(403, format!("a user has more than the limit of {MAX_CLIENTS} clients")));
    }
    Ok(Some(clients))
}

/// 8.3.3.3 for our own participating function: these are all the user's clients in the group.
pub(crate) fn publish(cx: &Context, service: Service, group: &Uri, user: &Uri, clients: Vec<String>) -> Refusable<()> {
    let member = Member { user: user.clone(), clients, expires: cx.after_seconds(FOREVER), entity_tag: None };
    match admit(cx, service, group, user) {
        Ok(document) => update(cx, service, &document, &member, None),
        Err(refusal) => {
            expel(cx, service, group, user);
            return Err(refusal);
        }
    }
    Ok(())
}

/// Ends the affiliation of someone who is no longer a member.
pub(crate) fn expel(cx: &Context, service: Service, group: &Uri, user: &Uri) {
    if let Some(member) = roster::member(cx, service, group, user) {
        roster::save(cx, service, group, &Member { clients: Vec::new(), ..member });
        cx.changed(StatusChange::in_group(service, group, user, None));
    }
}

/// 6.3.5 and 8.3.3.7, for a user who is known to be a member.
pub(crate) fn implicitly(cx: &Context, service: Service, group: &GroupDocument, user: &Uri, client: &str) {
    let (mut clients, entity_tag) = match roster::member(cx, service, &group.id, user) {
        Some(member) if client.is_empty() || member.clients.iter().any(|known| known == client) => return,
        Some(member) => (member.clients, member.entity_tag),
        None => (Vec::new(), None),
    };
    cx.note("8.3.3.7", format_args!("{user} is affiliated implicitly to {}", group.id));
    // For our own users the participating function says which client was the unnamed one.
    clients.retain(|known| !known.is_empty() || cx.site.settings.user_home(service, user).is_some_and(Home::is_here));
    if clients.len() >= MAX_CLIENTS {
        clients.remove(0);
    }
    clients.push(client.to_owned());
    update(
        cx,
        service,
        group,
        &Member { user: user.clone(), clients, expires: cx.after_seconds(FOREVER), entity_tag },
        None,
    );
}

/// Steps 9 to 14.
fn update(cx: &Context, service: Service, group: &GroupDocument, member: &Member, p_id: Option<String>) {
    roster::save(cx, service, &group.id, member);
    cx.changed(StatusChange::in_group(service, &group.id, &member.user, p_id));
}
