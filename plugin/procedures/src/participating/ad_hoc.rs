//! The originating participating function, for an ad hoc alert. It affiliates nobody, and knows no N2.

use mcx_wire::headers::accepts;

use crate::controlling::ServiceRequest;
use crate::controlling::ad_hoc::{self, Action};
use crate::event::Context;
use crate::records::affiliations::Affiliations;
use crate::sip::incoming::Incoming;
use crate::sip::response::{Refusable, Response, warning};
use crate::trust::Caller;

/// With no group to go by, the controlling function is that of the caller's own system.
pub(crate) fn receive(cx: &Context, caller: &Caller, action: Action, incoming: &Incoming) -> Refusable {
    let settings = cx.site.settings;
    let service = incoming.service;
    let controller = settings.controlling(service).ok_or(Response::refusal(404, warning::UNKNOWN_GROUP))?;
    let target = ad_hoc::named_group(incoming.required_info()?)?.unwrap_or_else(|| controller.clone());
    let mut request = ServiceRequest::aimed_at(cx, incoming, caller, target)?;
    request.names_service = accepts(incoming.headers, service);
    if request.client.is_empty() {
        request.client = caller.unnamed_client(&Affiliations::load(cx, service, &caller.user));
    }
    Ok(ad_hoc::handle(cx, controller, action, &request)?.reasserted(settings.imposed_identity(service)))
}
