//! A random number in the store, which says that the cached devices of a group (`audience.rs`) are still valid.

use mcx_syntax::Uri;
use mcx_wire::Service;

use crate::event::Context;
use crate::stored::key_of;

pub(super) fn key(service: Service, group: &Uri) -> String {
    key_of(&["audience", service.as_str(), group.as_str()])
}

pub(super) fn invalidate(cx: &Context, service: Service, group: &Uri) {
    cx.delete(&key(service, group));
}
