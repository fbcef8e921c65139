//! Which users exist, and which of them the operator has disabled or removed.

use mcx_syntax::Uri;
use mcx_wire::Service;

use super::affiliations::Affiliations;
use super::bindings;
use crate::event::Context;
use crate::site::settings::Home;

/// A `[[binding]]` alone makes a user, so one whose profile has been taken away needs this mark.
fn removal_key(service: Service, user: &Uri) -> String {
    format!("removed {service} {user}")
}

pub(crate) fn mark_removed(cx: &Context, service: Service, user: &Uri) {
    cx.put(&removal_key(service, user), &());
}

/// Drops the marks that a new profile, or the end of the user's `[[binding]]`, has made needless.
pub(crate) fn review_removals(cx: &Context) {
    for (service, user) in cx.keys("removed ").iter().filter_map(|key| super::named_in(key)) {
        if cx.site.profile(service, &user, None).is_some() || cx.site.static_bindings(&user).is_empty() {
            cx.delete(&removal_key(service, &user));
        }
    }
}

/// Whether a user is disabled or removed.
pub(crate) fn is_barred(cx: &Context, service: Service, user: &Uri) -> bool {
    match (cx.site.profile(service, user, None), cx.site.settings.user_home(service, user)) {
        (Some(profile), _) => !profile.enabled,
        (None, Some(Home::Local(_))) => {
            cx.site.static_bindings(user).is_empty() || cx.host.get(&removal_key(service, user)).is_some()
        }
        (None, _) => false,
    }
}

/// Whether a user is one of ours and may be served, in coverage or not.
pub(crate) fn exists(cx: &Context, service: Service, user: &Uri) -> bool {
    let is_known = match cx.site.settings.user_home(service, user) {
        Some(Home::Local(_)) => true,
        Some(Home::Iwf(_)) => {
            cx.site.profile(service, user, None).is_some() || !Affiliations::load(cx, service, user).clients.is_empty()
        }
        Some(Home::Partner(..)) | None => false,
    };
    is_known && !is_barred(cx, service, user)
}

/// Whether a user is one of ours that can be reached: a client with a binding, or a radio that the IWF knows.
pub(crate) fn is_served(cx: &Context, service: Service, user: &Uri) -> bool {
    let is_radio = matches!(cx.site.settings.user_home(service, user), Some(Home::Iwf(_)));
    exists(cx, service, user) && (is_radio || bindings::has_any(cx, service, user))
}
