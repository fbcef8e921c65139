//! Alerts, group states and the LMR queue as value format 1 had them, and their move to subjects.
//!
//! A host need not call the new component at a swap, so the records of each group or user are moved when something
//! first touches them. A change of the site touches all that have anything left to tell.

mod conversion;
mod form;

use std::rc::Rc;

use mcx_syntax::Uri;
use mcx_wire::Service;

use super::radio_queue::{self, Content, Entry};
use crate::event::Context;
use crate::stored::{FIRST_FORMAT, decode, key_of};

/// The first word of a key, a timer or a token that format 1 has left behind.
pub(crate) const KIND: &str = "delivery";

/// Moves the records of one group or user, if it has any.
pub(super) fn upgrade(cx: &Context, service: Service, target: &Uri) {
    let prefix = key_of(&[KIND, service.as_str(), target.as_str(), ""]);
    // Whether this instance has found none. One that has moved them cannot know that its writes were committed.
    let known = cx.site.derived().get(&prefix).and_then(|known| known.downcast::<bool>().ok());
    if known.as_deref() == Some(&true) {
        return;
    }
    let found = cx.host.scan(&prefix);
    if known.is_none() {
        cx.site.derived().insert(&prefix, Rc::new(found.is_empty()), 1);
    }
    if !found.is_empty() {
        conversion::run(cx, service, target, &found);
    }
}

/// Moves the records of the group or user that this key of format 1 is about, and gives that target.
pub(crate) fn upgrade_key(cx: &Context, key: &str) -> Option<(Service, Uri)> {
    let (service, target) = super::named_in(key)?;
    upgrade(cx, service, &target);
    Some((service, target))
}

pub(super) fn upgrade_standing(cx: &Context) {
    for key in [cx.keys("alert "), cx.keys("priority ")].concat() {
        upgrade_key(cx, &key);
    }
}

/// Format 1 set no timer for a member who had refused an end, so nothing else might touch these.
pub(crate) fn upgrade_owed(cx: &Context) {
    for key in cx.keys("owed ") {
        key.find(" delivery ").and_then(|start| upgrade_key(cx, &key[start + 1..]));
    }
}

/// The LMR queue, oldest first, in whichever format each entry is stored.
pub(crate) fn radio_entries<'a>(cx: &'a Context) -> impl Iterator<Item = Entry> + 'a {
    cx.host.scan(radio_queue::PREFIX).into_iter().filter_map(|(key, bytes)| read_entry(cx, &key, &bytes))
}

pub(crate) fn radio_entry(cx: &Context, id: u64) -> Option<Entry> {
    let key = radio_queue::key(id);
    read_entry(cx, &key, &cx.host.get(&key)?)
}

fn read_entry(cx: &Context, key: &str, bytes: &[u8]) -> Option<Entry> {
    if bytes.first() != Some(&FIRST_FORMAT) {
        return decode(cx.host, key, bytes);
    }
    let form::RadioEntry { id, queued, user, content } = decode(cx.host, key, bytes)?;
    match content {
        form::RadioContent::Refusal { service, group, cause } => {
            Some(Entry { id, queued, user, content: Content::Refusal { service, group, cause } })
        }
        form::RadioContent::Notice { delivery, .. } => {
            upgrade_key(cx, &delivery);
            decode(cx.host, key, &cx.host.get(key).filter(|moved| moved.first() != Some(&FIRST_FORMAT))?)
        }
    }
}
