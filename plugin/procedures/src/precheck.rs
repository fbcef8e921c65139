//! What a proxy's worker can tell of an affiliation change without the store: whether the site rules it out.

use mcx_contract::types::{AffiliationChange, Change};
use mcx_wire::{Service, xml};

use crate::controlling::affiliation;
use crate::event::Context;
use crate::records::{bindings, users};
use crate::sip::answer::{Answer, Refusable};
use crate::sip::incoming::client_id;
use crate::site::settings::Home;
use crate::trust::Caller;

/// The state that this module and `claim` read: who is bound to an identity, and who has been removed.
pub(crate) const READS: [&str; 2] = ["identity ", "removed "];

/// With no service named, it is enough that one of them would take the change.
pub(crate) fn check(cx: &Context, change: &AffiliationChange) -> Refusable<()> {
    let settings = cx.site.settings;
    let is_on = |service: &Service| settings.services.contains_key(service) || settings.iwf.is_some();
    let named = change.service.as_deref().map(str::parse::<Service>).transpose()?;
    let services = Service::ALL.into_iter().filter(is_on).filter(|&service| named.is_none_or(|named| named == service));
    let results = services.map(|service| check_service(cx, service, change));
    results.reduce(|first, next| next.or(first)).unwrap_or(Err(Answer::refusal(404, "the service is off")))
}

fn check_service(cx: &Context, service: Service, change: &AffiliationChange) -> Refusable<()> {
    let settings = cx.site.settings;
    let id = xml::identity(&change.user)?;
    change.client.as_deref().map(client_id).transpose()?;
    let user = bindings::user_at(cx, service, &id).unwrap_or(id);
    let home = settings.user_home(service, &user);
    let (Change::Affiliated(group) | Change::Deaffiliated(group)) = &change.change else {
        // Whom a partner or the LMR system has is not ours to know.
        let is_others = matches!(home, Some(Home::Partner(..) | Home::Iwf(_)));
        if is_others || cx.site.profile(service, &user, None).is_some() || users::exists(cx, service, &user) {
            return Ok(());
        }
        return Err(Answer::refusal(404, format!("there is no user {user}")));
    };
    let group = xml::identity(group)?;
    if !settings.partner_controls(service, &group) || !home.is_some_and(Home::is_here) {
        affiliation::admit(cx, service, &group, &user)?;
    } else if matches!(change.change, Change::Affiliated(_)) {
        Caller::reported(cx, service, user).require_enabled(cx)?;
    }
    Ok(())
}
