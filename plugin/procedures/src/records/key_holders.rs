//! The bindings that no token has made. Each keeps the key of a client at a `[[binding]]`, and must not outlast that.

use mcx_syntax::Uri;
use mcx_wire::Service;

use super::bindings;
use crate::event::Context;

const PREFIX: &str = "key-holder ";

fn key(service: Service, user: &Uri, client: &str) -> String {
    format!("{PREFIX}{service} {user} {client}")
}

pub(crate) fn mark(cx: &Context, service: Service, user: &Uri, client: &str, identity: &Uri) {
    cx.put(&key(service, user, client), &(service, user, client, identity));
}

pub(crate) fn is_marked(cx: &Context, service: Service, user: &Uri, client: &str) -> bool {
    cx.host.get(&key(service, user, client)).is_some()
}

/// A token has made the client's binding one like any other, or it has gone.
pub(crate) fn unmark(cx: &Context, service: Service, user: &Uri, client: &str) {
    cx.delete(&key(service, user, client));
}

/// Ends those whose identity the configuration no longer gives to their user.
pub(crate) fn review(cx: &Context) {
    for (service, user, client, identity) in cx.scan::<(Service, Uri, String, Uri)>(PREFIX) {
        if cx.site.static_user(&identity).as_ref() != Some(&user) {
            bindings::update(cx, service, &user, |all| all.retain(|binding| binding.client != client));
        }
        if bindings::of(cx, service, &user).iter().all(|binding| binding.client != client) {
            unmark(cx, service, &user, &client);
        }
    }
}
