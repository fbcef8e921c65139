//! The partners to which a user's requests have lately gone, and from which a receipt may so come.

use mcx_syntax::Uri;
use mcx_wire::Service;

use super::subject::retry_deadline;
use crate::event::Context;
use crate::site::settings::Partner;

fn key(service: Service, user: &Uri, partner: &Partner) -> String {
    format!("forwarded {service} {user} {}", partner.domain)
}

pub(crate) fn note(cx: &Context, service: Service, user: &Uri, partner: &Partner) {
    cx.put_until(&key(service, user, partner), &(), Some(retry_deadline(cx)));
}

pub(crate) fn has_gone(cx: &Context, service: Service, user: &Uri, partner: &Partner) -> bool {
    cx.get::<()>(&key(service, user, partner)).is_some()
}
