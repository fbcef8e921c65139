//! What a proxy's worker can tell of an affiliation change without the store: whether the site rules it out.

use mcx_contract::types::{AffiliationChange, Change};
use mcx_wire::{Service, xml};

use crate::controlling::affiliation;
use crate::event::Context;
use crate::participating::reported;
use crate::records::{bindings, users};
use crate::sip::incoming::client_id;
use crate::sip::response::{Refusable, Response};
use crate::site::settings::Home;
use crate::trust::Caller;

/// The state that this module and `claim` read: who is bound to an identity, and who has been removed.
pub(crate) const READS: [&str; 2] = ["identity ", "removed "];

pub(crate) fn check(cx: &Context, change: &AffiliationChange) -> Refusable<()> {
    reported::in_each_service(cx, change, check_service)
}

fn check_service(cx: &Context, service: Service, change: &AffiliationChange) -> Refusable<()> {
    let settings = cx.site.settings;
    let id = xml::identity(&change.user)?;
    if let Some(client) = &change.client {
        client_id(client)?;
    }
    let user = bindings::user_at(cx, service, &id).unwrap_or(id);
    let home = settings.user_home(service, &user);
    let (Change::Affiliated(group) | Change::Deaffiliated(group)) = &change.change else {
        // Whom a partner or the LMR system has is not ours to know.
        let is_others = matches!(home, Some(Home::Partner(..) | Home::Iwf(_)));
        if is_others || cx.site.profile(service, &user, None).is_some() || users::exists(cx, service, &user) {
            return Ok(());
        }
        return Err(Response::refusal(404, format!("there is no user {user}")));
    };
    let group = xml::identity(group)?;
    if !settings.partner_controls(service, &group) || !home.is_some_and(Home::is_here) {
        affiliation::admit(cx, service, &group, &user)?;
    } else if matches!(change.change, Change::Affiliated(_)) {
        Caller::reported(cx, service, user).require_enabled(cx)?;
    }
    Ok(())
}
