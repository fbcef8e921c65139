//! The stamp under which instances may keep a group's audience.

use mcx_syntax::Uri;
use mcx_wire::Service;

use crate::event::Context;

pub(super) fn key(service: Service, group: &Uri) -> String {
    format!("audience {service} {group}")
}

pub(super) fn void(cx: &Context, service: Service, group: &Uri) {
    cx.delete(&key(service, group));
}
