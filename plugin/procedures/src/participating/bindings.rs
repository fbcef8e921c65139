//! Which public identity is which user's (7.3). Service authorisation makes bindings; the configuration may add some.

use mcx_syntax::Uri;
use mcx_wire::Service;
use serde::{Deserialize, Serialize};

use super::affiliations::{Affiliations, MAX_CLIENTS};
use crate::context::{Context, Instant};
use crate::controlling::audience;
use crate::delivery::Route;
use crate::site::settings::Home;
use crate::trust::Caller;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Binding {
    pub(crate) client: String,
    /// Where notifications go.
    pub(crate) identity: Uri,
    /// Other identities that were registered with it, from which the client may also speak.
    pub(crate) associated: Vec<Uri>,
    pub(crate) expires: Instant,
    /// The index of the profile that the client chose.
    pub(crate) profile: Option<u64>,
    /// Of the client's published settings.
    pub(crate) entity_tag: Option<String>,
}

impl Binding {
    fn identities(&self) -> impl Iterator<Item = &Uri> {
        [&self.identity].into_iter().chain(&self.associated)
    }

    pub(crate) fn covers(&self, identity: &Uri) -> bool {
        self.identities().any(|own| own == identity)
    }
}

fn key(service: Service, user: &Uri) -> String {
    format!("bindings {service} {user}")
}

fn identity_key(service: Service, identity: &Uri) -> String {
    format!("identity {service} {identity}")
}

fn unexpired(cx: &Context, bindings: Option<Vec<Binding>>) -> Vec<Binding> {
    bindings.into_iter().flatten().filter(|binding| binding.expires > cx.now).collect()
}

/// The bindings that service authorisation has made for a user.
pub(crate) fn of(cx: &Context, service: Service, user: &Uri) -> Vec<Binding> {
    unexpired(cx, cx.get(&key(service, user)))
}

pub(crate) fn of_each<'a>(cx: &Context, service: Service, users: impl Iterator<Item = &'a Uri>) -> Vec<Vec<Binding>> {
    let keys: Vec<_> = users.map(|user| key(service, user)).collect();
    cx.get_many(&keys).into_iter().map(|bindings| unexpired(cx, bindings)).collect()
}

/// The user whom service authorisation has bound to an identity.
pub(crate) fn authorised_user(cx: &Context, service: Service, identity: &Uri) -> Option<Uri> {
    cx.get(&identity_key(service, identity))
}

/// Changes a user's bindings, and keeps the index of identities true.
pub(crate) fn update(
    cx: &Context,
    service: Service,
    user: &Uri,
    change: impl FnOnce(&mut Vec<Binding>),
) -> Vec<Binding> {
    let mut bindings = of(cx, service, user);
    let before: Vec<_> = bindings.iter().flat_map(Binding::identities).cloned().collect();
    before.iter().for_each(|identity| cx.delete(&identity_key(service, identity)));
    change(&mut bindings);
    let displaced = before
        .iter()
        .chain(bindings.iter().flat_map(Binding::identities))
        .filter_map(|identity| cx.site.static_user(identity));
    displaced.chain([user.clone()]).for_each(|user| audience::forget_user(cx, service, &user));
    bindings.drain(..bindings.len().saturating_sub(MAX_CLIENTS));
    for identity in bindings.iter().flat_map(Binding::identities) {
        let expires = bindings.iter().filter(|binding| binding.covers(identity)).map(|binding| binding.expires).max();
        cx.put_until(&identity_key(service, identity), user, expires);
    }
    match bindings.iter().map(|binding| binding.expires).max() {
        Some(expires) => cx.put_until(&key(service, user), &bindings, Some(expires)),
        None => cx.delete(&key(service, user)),
    }
    bindings
}

pub(crate) fn caller(cx: &Context, service: Service, identity: &Uri, client: Option<&str>) -> Option<Caller> {
    let user = authorised_user(cx, service, identity).or_else(|| cx.site.static_user(identity))?;
    let Some(Home::Local(_)) = cx.site.settings.user_home(service, &user) else { return None };
    let mut bindings = of(cx, service, &user);
    bindings.retain(|binding| binding.covers(identity));
    let binding = bindings.iter().find(|binding| Some(binding.client.as_str()) == client).or(bindings.last());
    Some(Caller {
        service,
        profile: cx.site.profile(service, &user, binding.and_then(|binding| binding.profile)),
        identity: Some(identity.clone()),
        client: binding.map(|binding| binding.client.clone()),
        user,
    })
}

/// Whether an identity is a subscriber's, in any service.
pub(crate) fn is_bound(cx: &Context, identity: &Uri) -> bool {
    cx.site.static_user(identity).is_some()
        || Service::ALL.into_iter().any(|service| authorised_user(cx, service, identity).is_some())
}

pub(crate) fn has_any(cx: &Context, service: Service, user: &Uri) -> bool {
    !cx.site.static_bindings(user).is_empty() || !of(cx, service, user).is_empty()
}

/// The ways to one client, given the user's `authorised` bindings. All the user's, if it cannot be told which.
pub(crate) fn routes(cx: &Context, service: Service, user: &Uri, client: &str, authorised: &[Binding]) -> Vec<Route> {
    let configured = cx.site.static_bindings(user);
    let route = |identity: &Uri| {
        let binding = configured.iter().find(|binding| binding.identity == *identity);
        Route::Sip { uri: identity.clone(), hop: binding.and_then(|binding| binding.contact.clone()) }
    };
    if let Some(binding) = authorised.iter().find(|binding| binding.client == client) {
        return vec![route(&binding.identity)];
    }
    // A device that someone else has signed in to is no longer this user's.
    let is_still_theirs = |identity: &&Uri| authorised_user(cx, service, identity).is_none_or(|owner| owner == *user);
    let configured_identities = configured.iter().map(|binding| &binding.identity).filter(is_still_theirs);
    let mut identities: Vec<&Uri> =
        authorised.iter().map(|binding| &binding.identity).chain(configured_identities).collect();
    if (identities.len() > 1 || !authorised.is_empty())
        && let Some(spoke_from) = Affiliations::load(cx, service, user).identity_of(client)
    {
        let main = authorised.iter().find(|binding| binding.covers(spoke_from)).map_or(spoke_from, |it| &it.identity);
        identities.retain(|identity| *identity == main);
    }
    identities.sort();
    identities.dedup();
    identities.into_iter().map(route).collect()
}
