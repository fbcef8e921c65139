//! The keys of a disabled or removed user's clients. They open nothing, and only protect the ends that those still hear.

use std::rc::Rc;

use mcx_protection::Key;
use mcx_syntax::Uri;
use mcx_wire::Service;
use serde::{Deserialize, Serialize};

use super::{bindings, users};
use crate::event::Context;
use crate::stored::key_of;

const KIND: &str = "parting-keys";

#[derive(Serialize, Deserialize)]
struct PartingKey {
    client: String,
    identity: Uri,
    key: Rc<Key>,
}

fn key(service: Service, user: &Uri) -> String {
    key_of(&[KIND, service.as_str(), user.as_str()])
}

/// Before the user's bindings end. The keys last as long as those would have.
pub(crate) fn keep(cx: &Context, service: Service, user: &Uri) {
    let all = bindings::of(cx, service, user);
    let expires = all.iter().map(|binding| binding.expires).max();
    let parting =
        |it: bindings::Binding| Some(PartingKey { key: it.csk?.key, client: it.client, identity: it.identity });
    let keys: Vec<_> = all.into_iter().filter_map(parting).collect();
    if !keys.is_empty() {
        cx.put_until(&key(service, user), &keys, expires);
    }
}

/// That of this client, or else the latest at its address.
pub(crate) fn of(cx: &Context, service: Service, user: &Uri, client: &str, address: &Uri) -> Option<Rc<Key>> {
    if cx.site.protection().certificates.is_empty() {
        return None;
    }
    let mut there: Vec<PartingKey> = cx.get(&key(service, user))?;
    there.retain(|it| it.identity.is_same_identity(address));
    there.iter().find(|it| it.client == client).or(there.last()).map(|it| it.key.clone())
}

/// A user who is served again starts without a key.
pub(crate) fn review(cx: &Context) {
    for key in cx.keys(&format!("{KIND} ")) {
        if super::named_in(&key).is_some_and(|(service, user)| !users::is_barred(cx, service, &user)) {
            cx.delete(&key);
        }
    }
}
