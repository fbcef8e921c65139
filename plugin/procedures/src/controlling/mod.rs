//! The controlling function, which owns groups. The IWF's controlling role (TS 29.582, X.2) is the same code.

pub(crate) mod ad_hoc;
pub(crate) mod affiliation;
pub(crate) mod alert;
pub(crate) mod authorisation;
pub(crate) mod cancellation;
pub(crate) mod group_state;
mod request;
pub(crate) mod trail;

use mcx_syntax::Uri;
use mcx_wire::Field;

use crate::event::Context;
use crate::sip::incoming::Incoming;
use crate::sip::response::{Refusable, Response, warning};
use crate::trust::Caller;
use request::require_service;
pub(crate) use request::{ServiceRequest, Target, owned_group};

/// A MESSAGE from the participating function of a partner's user.
pub(crate) fn receive(cx: &Context, caller: &Caller, request: &Incoming) -> Refusable {
    handle(cx, &request.addressee, &ServiceRequest::read(cx, request, caller)?)
}

/// What the request is aimed at, after step 2.
pub(crate) fn target(cx: &Context, request: &ServiceRequest) -> Refusable<Target> {
    require_service(cx, request)?;
    match owned_group(cx, request.service(), &request.target) {
        Some(group) => Ok(Target::Group(group)),
        None if request.is_one_to_one(cx) => Ok(Target::User(request.target.clone())),
        None => {
            cx.note("16.2.3.1", format_args!("no group document has <list-service uri=\"{}\">", request.target));
            Err(Response::refusal(404, warning::UNKNOWN_GROUP))
        }
    }
}

/// 16.2.3.1 and TS 29.582 X.2.1, steps 2 to 4. `identity` is the controlling function's own.
pub(crate) fn handle(cx: &Context, identity: &Uri, request: &ServiceRequest) -> Refusable {
    let target = target(cx, request)?;
    match request.info.flag(Field::Alert) {
        Some(true) => alert::raise(cx, identity, request, &target)?,
        Some(false) => cancellation::cancel(cx, identity, request, &target)?,
        None => cancellation::cancel_state(cx, identity, request, &target)?,
    }
    Ok(Response::ok().asserted_by(identity))
}
