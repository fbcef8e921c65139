//! What must end when the operator's documents change.

use std::collections::BTreeSet;

use mcx_contract::system::Level;
use mcx_syntax::Uri;
use mcx_wire::Service;

use crate::controlling::{affiliation, owned_group, trail};
use crate::delivery;
use crate::event::change::{Change, ClientRef};
use crate::event::{Context, SECOND};
use crate::participating::authorisation::sign_out;
use crate::participating::location::configuration;
use crate::participating::phones;
use crate::records::affiliations::Affiliations;
use crate::records::bindings::Binding;
use crate::records::{bindings, key_holders, parting_keys, retention, roster, subjects, uids, users};
use crate::site::key_review;
use crate::trust::Caller;

pub(crate) fn run(cx: &Context) {
    users::review_removals(cx);
    let known = BTreeSet::from_iter(Affiliations::all_users(cx).into_iter().chain(bindings::all_users(cx)));
    let barred: Vec<_> = known.into_iter().filter(|(service, user)| is_newly_barred(cx, *service, user)).collect();
    if !barred.is_empty() {
        let clients: Vec<_> = barred.iter().flat_map(|(service, user)| bound_clients(cx, *service, user)).collect();
        delivery::note_last_addresses(cx, &clients);
        for (service, user) in &barred {
            dismiss(cx, *service, user);
        }
        cx.changed(Change::UsersBarred);
    }
    key_holders::review(cx);
    parting_keys::review(cx);
    end_lost_memberships(cx);
    phones::review(cx);
    configuration::review(cx);
    trail::review(cx);
    warn_of_orphaned_alerts(cx);
    retention::review(cx);
    uids::restart(cx);
    warn_of_ending_keys(cx);
}

/// At each reload, and once a day.
pub(crate) fn warn_of_ending_keys(cx: &Context) {
    for (file, finding) in key_review::endings(cx.site, cx.now / SECOND) {
        cx.log(Level::Warning, format_args!("{}: {}", file.unwrap_or_default(), finding.cause));
    }
}

/// Whether a user who still has bindings or affiliations is disabled or removed.
fn is_newly_barred(cx: &Context, service: Service, user: &Uri) -> bool {
    let had_profile =
        || Affiliations::load(cx, service, user).had_profile || !bindings::of(cx, service, user).is_empty();
    users::is_barred(cx, service, user) || (cx.site.profile(service, user, None).is_none() && had_profile())
}

fn bound_clients(cx: &Context, service: Service, user: &Uri) -> Vec<(Service, ClientRef)> {
    let client = |it: Binding| ClientRef { user: user.clone(), client: it.client, identity: Some(it.identity) };
    bindings::of(cx, service, user).into_iter().map(|binding| (service, client(binding))).collect()
}

/// Ends a user's bindings and affiliations. Their alerts stand.
fn dismiss(cx: &Context, service: Service, user: &Uri) {
    let caller = Caller::reported(cx, service, user.clone());
    let record = Affiliations::load(cx, service, user);
    if caller.profile.is_none() && !cx.site.static_bindings(user).is_empty() {
        users::mark_removed(cx, service, user);
    }
    cx.log(
        Level::Info,
        format_args!("{user} is disabled or removed, and loses all {service} bindings and affiliations"),
    );
    parting_keys::keep(cx, service, user);
    for client in &record.clients {
        sign_out(cx, &caller, &client.id);
    }
    configuration::forget(cx, service, user, |_| true);
    bindings::update(cx, service, user, Vec::clear);
}

fn end_lost_memberships(cx: &Context) {
    for (service, group, user) in roster::all(cx) {
        if affiliation::admit(cx, service, &group, &user).is_ok() {
            continue;
        }
        cx.log(Level::Info, format_args!("{user} is no longer a member of {group}, and is de-affiliated in {service}"));
        affiliation::expel(cx, service, &group, &user);
        let mut record = Affiliations::load(cx, service, &user);
        if record.includes(&group) {
            record.settle(&group, |_, _| None);
            record.save(cx);
        }
    }
}

/// A document that went missing by mistake must not end an emergency, so its alerts stay.
fn warn_of_orphaned_alerts(cx: &Context) {
    for alert in subjects::all_standing(cx).iter().filter(|it| it.is_for_group && !it.is_partners && !it.id.is_ad_hoc())
    {
        let group = &alert.id.target;
        if let Some(user) = alert.id.originator().filter(|_| owned_group(cx, alert.id.service, group).is_none()) {
            let line = format_args!(
                "the alert of {user} stands, and only an operator can cancel it until {group} has a document again"
            );
            cx.log(Level::Warning, line);
        }
    }
}
