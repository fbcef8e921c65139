//! The requests of a user that have lately gone to a partner, from which a receipt may so come.

use mcx_syntax::Uri;
use mcx_wire::Service;
use serde::{Deserialize, Serialize};

use super::bindings::MAX_CLIENTS;
use super::subject::retry_deadline;
use crate::event::Context;
use crate::site::settings::Partner;

/// A device's latest about one group or user.
#[derive(Serialize, Deserialize)]
pub(crate) struct Request {
    pub(crate) client: String,
    pub(crate) identity: Option<Uri>,
    pub(crate) has_client_id: bool,
    pub(crate) target: Uri,
    pub(crate) alert: Option<bool>,
}

fn key(service: Service, user: &Uri, partner: &Partner) -> String {
    format!("forwarded {service} {user} {}", partner.domain)
}

/// Oldest first.
pub(crate) fn to(cx: &Context, service: Service, user: &Uri, partner: &Partner) -> Vec<Request> {
    cx.get(&key(service, user, partner)).unwrap_or_default()
}

pub(crate) fn note(cx: &Context, service: Service, user: &Uri, partner: &Partner, request: Request) {
    let mut requests = to(cx, service, user, partner);
    requests.retain(|it| (&it.client, &it.target) != (&request.client, &request.target));
    requests.push(request);
    requests.drain(..requests.len().saturating_sub(MAX_CLIENTS));
    cx.put_until(&key(service, user, partner), &requests, Some(retry_deadline(cx)));
}
