//! What must end when the operator's documents change.

use std::collections::BTreeSet;

use mcx_contract::system::Level;
use mcx_syntax::Uri;
use mcx_wire::Service;

use crate::controlling::{affiliation, owned_group};
use crate::event::Context;
use crate::event::change::Change;
use crate::participating::authorisation::sign_out;
use crate::records::affiliations::Affiliations;
use crate::records::{bindings, format_1, roster, subjects, users};
use crate::trust::Caller;

pub(crate) fn run(cx: &Context) {
    format_1::upgrade_owed(cx);
    users::review_removals(cx);
    let known = BTreeSet::from_iter(Affiliations::all_users(cx).into_iter().chain(bindings::all_users(cx)));
    if known.into_iter().filter(|(service, user)| end_if_barred(cx, *service, user)).count() > 0 {
        cx.changed(Change::UsersBarred);
    }
    end_lost_memberships(cx);
    warn_of_orphaned_alerts(cx);
    cx.changed(Change::Site);
}

/// Ends the bindings and affiliations of a user who is disabled or removed. Their alerts stand.
fn end_if_barred(cx: &Context, service: Service, user: &Uri) -> bool {
    let caller = Caller::reported(cx, service, user.clone());
    if caller.profile.as_ref().is_some_and(|profile| profile.enabled) {
        return false;
    }
    let record = Affiliations::load(cx, service, user);
    let has_lost_profile =
        caller.profile.is_none() && (record.had_profile || !bindings::of(cx, service, user).is_empty());
    if !has_lost_profile && !users::is_barred(cx, service, user) {
        return false;
    }
    if has_lost_profile && !cx.site.static_bindings(user).is_empty() {
        users::mark_removed(cx, service, user);
    }
    cx.log(
        Level::Info,
        format_args!("{user} is disabled or removed, and loses all {service} bindings and affiliations"),
    );
    record.clients.iter().for_each(|client| sign_out(cx, &caller, &client.id));
    bindings::update(cx, service, user, Vec::clear);
    true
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
    for alert in subjects::all_standing(cx).iter().filter(|subject| subject.is_for_group && !subject.is_partners) {
        let group = &alert.id.target;
        if let Some(user) = alert.id.originator().filter(|_| owned_group(cx, alert.id.service, group).is_none()) {
            let line =
                format_args!("the alert of {user} stands, and cannot be cancelled until {group} has a document again");
            cx.log(Level::Warning, line);
        }
    }
}
