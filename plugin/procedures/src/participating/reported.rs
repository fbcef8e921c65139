//! Changes that a host or an LMR gateway reports: an affiliation made or ended elsewhere, or a return to coverage.

use mcx_contract::types::{AffiliationChange, Change};
use mcx_syntax::Uri;
use mcx_wire::{Service, xml};

use super::location::configuration;
use super::n2;
use super::publish::set_groups;
use crate::controlling::affiliation;
use crate::event::Context;
use crate::event::change::{self, Returning};
use crate::records::affiliations::{Affiliations, is_phone};
use crate::records::{roster, users};
use crate::sip::incoming::client_id;
use crate::sip::response::{Refusable, Response, warning};
use crate::site::settings::Home;
use crate::trust::Caller;

pub(crate) fn apply(cx: &Context, change: &AffiliationChange) -> Refusable<()> {
    in_each_service(cx, change, apply_to)
}

/// Runs `step` for the service that a change names. With none named it runs for all, and one success is enough.
pub(crate) fn in_each_service(
    cx: &Context,
    change: &AffiliationChange,
    step: fn(&Context, Service, &AffiliationChange) -> Refusable<()>,
) -> Refusable<()> {
    let settings = cx.site.settings;
    let named = change.service.as_deref().map(str::parse::<Service>).transpose()?;
    let mut result = None;
    for service in Service::ALL {
        let is_on = settings.services.contains_key(&service) || settings.iwf.is_some();
        if is_on && named.is_none_or(|named| named == service) {
            let next = step(cx, service, change);
            if result.is_none() || next.is_ok() {
                result = Some(next);
            }
        }
    }
    result.unwrap_or(Err(Response::refusal(404, "the service is off")))
}

fn apply_to(cx: &Context, service: Service, change: &AffiliationChange) -> Refusable<()> {
    let id = xml::identity(&change.user)?;
    let client = change.client.as_deref().map(client_id).transpose()?;
    let caller = Caller::at(cx, service, &id, client.as_deref()).unwrap_or_else(|| Caller::reported(cx, service, id));
    let user = &caller.user;
    match &change.change {
        Change::Affiliated(group) => affiliate(cx, &caller, client, &xml::identity(group)?),
        Change::Deaffiliated(group) => deaffiliate(cx, &caller, client, &xml::identity(group)?),
        Change::InCoverage => {
            // Whom a partner or the LMR system has is not ours to know.
            let is_others = matches!(cx.site.settings.user_home(service, user), Some(Home::Partner(..) | Home::Iwf(_)));
            let is_known = is_others || caller.profile.is_some() || users::exists(cx, service, user);
            if !is_known && roster::groups_of(cx, service, user).is_empty() {
                return Err(Response::refusal(404, format!("there is no user {user}")));
            }
            let device = client.map_or(Returning::Any, Returning::Client);
            configuration::returned(cx, service, user, &device);
            cx.changed(change::Change::Returned { service, user: user.clone(), device });
            Ok(())
        }
    }
}

fn is_served_here(cx: &Context, caller: &Caller) -> bool {
    cx.site.settings.user_home(caller.service, &caller.user).is_some_and(Home::is_here)
}

pub(crate) fn affiliate(cx: &Context, caller: &Caller, client: Option<String>, group: &Uri) -> Refusable<()> {
    let service = caller.service;
    let user = &caller.user;
    let is_partners_group = cx.site.settings.partner_controls(service, group);
    if !is_partners_group || !is_served_here(cx, caller) {
        let document = affiliation::admit(cx, service, group, user)?;
        if !is_served_here(cx, caller) {
            affiliation::implicitly(cx, service, &document, user, &client.unwrap_or_default());
            return Ok(());
        }
    }
    let mut record = Affiliations::load(cx, service, user);
    if client.is_none() && !record.clients_in(group).iter().all(|known| is_phone(known)) {
        return Ok(());
    }
    caller.require_enabled(cx)?;
    let client = client.unwrap_or_else(|| caller.unnamed_client(&record));
    if !n2::has_room(cx, caller, &record, &client, group) {
        return Err(Response::refusal(486, warning::TOO_MANY_AFFILIATIONS));
    }
    record.client(&client, caller.identity.as_ref());
    let wanted = [record.groups_of(&client), vec![group.clone()]].concat();
    set_groups(cx, caller, record, &client, &wanted);
    Ok(())
}

/// With no client named, all the user's clients leave. A phone never does.
pub(crate) fn deaffiliate(cx: &Context, caller: &Caller, client: Option<String>, group: &Uri) -> Refusable<()> {
    let service = caller.service;
    let user = &caller.user;
    let leaves =
        |known: &String| !is_phone(known) && (known.is_empty() || client.as_ref().is_none_or(|client| client == known));
    if !cx.site.settings.partner_controls(service, group) {
        affiliation::admit(cx, service, group, user)?;
    }
    if !is_served_here(cx, caller) {
        let staying = roster::clients(cx, service, group, user).into_iter().filter(|known| !leaves(known)).collect();
        return affiliation::publish(cx, service, group, user, staying);
    }
    let vouched = Caller { identity: None, ..caller.clone() };
    for client in Affiliations::load(cx, service, user).clients_in(group).into_iter().filter(leaves) {
        let record = Affiliations::load(cx, service, user);
        let wanted: Vec<_> = record.groups_of(&client).into_iter().filter(|other| other != group).collect();
        set_groups(cx, &vouched, record, &client, &wanted);
    }
    Ok(())
}
