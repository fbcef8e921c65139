//! Which public identity is which user's (7.3). Service authorisation makes bindings; the configuration may add some.

use std::rc::Rc;

use mcx_protection::Key;
use mcx_syntax::Uri;
use mcx_wire::Service;
use serde::{Deserialize, Serialize};

use super::roster;
use crate::event::{Context, Instant};
use crate::site::spellings;
use crate::stored::{decode, key_of};

/// The most clients that a user may have.
pub(crate) const MAX_CLIENTS: usize = 32;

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
    /// What the client's own REGISTER said, if the core has shown us one.
    pub(crate) registration: Option<Registration>,
    /// It ends with the binding.
    pub(crate) csk: Option<Csk>,
}

/// An entry of the index of public identities.
#[derive(Serialize, Deserialize)]
pub(super) struct Identity {
    pub(super) user: Uri,
    /// False if no client at this identity has uploaded one.
    pub(super) may_have_key: bool,
}

/// What a client's latest upload gave (TS 33.180, 5.4).
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Csk {
    pub(crate) key: Rc<Key>,
    /// The time in its I_MESSAGE, in seconds.
    pub(crate) time: u64,
    /// Of that message, so that a repeat is known without a pairing.
    pub(crate) digest: [u8; 32],
}

/// What tells one device's registration from another's.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Registration {
    /// The addresses of its REGISTER. The core reports that once for each identity of an implicit set.
    pub(crate) addresses: String,
    pub(crate) contact: Option<Contact>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Contact {
    pub(crate) uri: Uri,
    /// `+sip.instance` (RFC 5626), without its brackets.
    pub(crate) instance: Option<String>,
}

impl Contact {
    pub(crate) fn is_same_device(&self, other: &Self) -> bool {
        match (&self.instance, &other.instance) {
            (Some(own), Some(theirs)) => own.eq_ignore_ascii_case(theirs),
            _ => self.uri == other.uri,
        }
    }
}

impl Binding {
    pub(crate) fn identities(&self) -> impl Iterator<Item = &Uri> {
        [&self.identity].into_iter().chain(&self.associated)
    }

    pub(crate) fn covers(&self, identity: &Uri) -> bool {
        self.identities().any(|own| own.is_same_identity(identity))
    }
}

fn key(service: Service, user: &Uri) -> String {
    key_of(&["bindings", service.as_str(), user.as_str()])
}

fn identity_key(service: Service, identity: &Uri) -> String {
    key_of(&["identity", service.as_str(), identity.as_str()])
}

fn unexpired(cx: &Context, stored: Option<Vec<Binding>>) -> Vec<Binding> {
    let mut bindings = stored.unwrap_or_default();
    bindings.retain(|binding| binding.expires > cx.now);
    bindings
}

/// The bindings that service authorisation has made for a user.
pub(crate) fn of(cx: &Context, service: Service, user: &Uri) -> Vec<Binding> {
    unexpired(cx, cx.get(&key(service, user)))
}

pub(crate) fn of_each<'a>(cx: &Context, service: Service, users: impl Iterator<Item = &'a Uri>) -> Vec<Vec<Binding>> {
    let keys: Vec<_> = users.map(|user| key(service, user)).collect();
    cx.get_many(&keys).into_iter().map(|bindings| unexpired(cx, bindings)).collect()
}

/// A client's key, among its user's bindings. One that has no binding of its own has the latest key at its identity.
pub(crate) fn key_among(bindings: &[Binding], client: &str, identity: Option<&Uri>) -> Option<Rc<Key>> {
    let is_there = |binding: &&Binding| identity.is_none_or(|identity| binding.covers(identity));
    if bindings.iter().all(|binding| binding.csk.is_none()) {
        return None;
    }
    let own = bindings.iter().find(|binding| binding.client == client && (!client.is_empty() || is_there(binding)));
    let latest = || bindings.iter().filter(is_there).rfind(|binding| binding.csk.is_some());
    own.or_else(latest)?.csk.as_ref().map(|csk| csk.key.clone())
}

/// The user whom service authorisation has bound to an identity.
pub(crate) fn authorised_user(cx: &Context, service: Service, identity: &Uri) -> Option<Uri> {
    spellings(identity)
        .find_map(|spelling| cx.get::<Identity>(&identity_key(service, &spelling)))
        .map(|entry| entry.user)
}

/// Whether a client at this identity may have had a key, in a binding that can no longer be read. The index of
/// identities is a record of its own, and says so until a client is authorised there again, or the binding's time is up.
pub(crate) fn has_lost_key(cx: &Context, service: Service, user: &Uri, identity: &Uri) -> bool {
    if cx.site.protection().certificates.is_empty() {
        return false;
    }
    let may_have_had_key = |key: String| {
        let Some(bytes) = cx.host.get(&key) else { return false };
        decode::<Identity>(cx.host, &key, &bytes).is_none_or(|entry| entry.user == *user && entry.may_have_key)
    };
    spellings(identity).map(|spelling| identity_key(service, &spelling)).any(may_have_had_key)
        && !of(cx, service, user).iter().any(|binding| binding.covers(identity))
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
    for spelling in before.iter().flat_map(spellings) {
        cx.delete(&identity_key(service, &spelling));
    }
    change(&mut bindings);
    let displaced = before
        .iter()
        .chain(bindings.iter().flat_map(Binding::identities))
        .filter_map(|identity| cx.site.static_user(identity));
    for user in displaced.chain([user.clone()]) {
        roster::invalidate_audiences(cx, service, &user);
    }
    bindings.drain(..bindings.len().saturating_sub(MAX_CLIENTS));
    for identity in bindings.iter().flat_map(Binding::identities) {
        let expires = bindings.iter().filter(|binding| binding.covers(identity)).map(|binding| binding.expires).max();
        let may_have_key = bindings.iter().any(|binding| binding.covers(identity) && binding.csk.is_some());
        cx.put_until(
            &identity_key(service, &identity.as_identity()),
            &Identity { user: user.clone(), may_have_key },
            expires,
        );
    }
    match bindings.iter().map(|binding| binding.expires).max() {
        Some(expires) => cx.put_until(&key(service, user), &bindings, Some(expires)),
        None => cx.delete(&key(service, user)),
    }
    bindings
}

/// The user whom an identity belongs to now. Service authorisation goes before the configuration.
pub(crate) fn user_at(cx: &Context, service: Service, identity: &Uri) -> Option<Uri> {
    authorised_user(cx, service, identity).or_else(|| cx.site.static_user(identity))
}

/// Whether an identity is a subscriber's, in any service.
pub(crate) fn is_bound(cx: &Context, identity: &Uri) -> bool {
    cx.site.static_user(identity).is_some()
        || Service::ALL.into_iter().any(|service| authorised_user(cx, service, identity).is_some())
}

pub(crate) fn has_any(cx: &Context, service: Service, user: &Uri) -> bool {
    !cx.site.static_bindings(user).is_empty() || !of(cx, service, user).is_empty()
}

/// Each identity that service authorisation has bound, and its user.
pub(crate) fn all_identities(cx: &Context) -> impl Iterator<Item = (Uri, Uri)> {
    let read = |(key, bytes): (String, Vec<u8>)| {
        Some((super::named_in(&key)?.1, decode::<Identity>(cx.host, &key, &bytes)?.user))
    };
    cx.host.scan("identity ").into_iter().filter_map(read)
}

/// Every user who has an authorised binding.
pub(crate) fn all_users(cx: &Context) -> Vec<(Service, Uri)> {
    cx.keys("bindings ").iter().filter_map(|key| super::named_in(key)).collect()
}
