//! The originating participating function: 16.2.2.1, TS 24.379 12.1.2.1 and TS 29.582 X.1.1.

use mcx_wire::Field;

use super::forward::{Forward, ReplyTo, hop_to};
use super::implicit::{self, Pending};
use crate::controlling::{self, ServiceRequest, cancellation};
use crate::event::Context;
use crate::records::affiliations::Affiliations;
use crate::records::{self, subjects};
use crate::sip::incoming::Incoming;
use crate::sip::response::{Refusable, Response, warning};
use crate::site::settings::Home;
use crate::trust::Caller;

/// A client's MESSAGE. None when a partner's response is awaited.
pub(crate) fn receive(cx: &Context, caller: &Caller, request: &Incoming) -> Refusable<Option<Response>> {
    let reply_to = ReplyTo::Client(request.arrival.transaction.clone());
    originate(cx, caller, ServiceRequest::read(cx, request, caller)?, reply_to)
}

/// Steps 3 to 13.
pub(crate) fn originate(
    cx: &Context,
    caller: &Caller,
    mut request: ServiceRequest,
    reply_to: ReplyTo,
) -> Refusable<Option<Response>> {
    records::prefetch_for_alert(cx, caller.service, &request.target, &caller.user);
    if request.client.is_empty() {
        request.client = caller.unnamed_client(&Affiliations::load(cx, caller.service, &caller.user));
    }
    let is_one_to_one = request.is_one_to_one(cx);
    let controller = controlling_function(cx, caller, &request, is_one_to_one)?;
    let raises = request.info.flag(Field::Alert) == Some(true);
    if raises && !controller.is_here() && caller.identity.is_some() && caller.profile.is_none() {
        // Step 2. Our own controlling function would refuse them too.
        return Err(Response::refusal(403, format!("{} has no {} user profile", caller.user, caller.service)));
    }
    if let Home::Partner(identity, _) = controller {
        cancellation::check_before_forwarding(cx, &request)?;
        hop_to(cx, caller, identity).require_key(cx)?;
    }
    let implicit = if is_one_to_one { None } else { affiliate_implicitly(cx, caller, &request)? };
    let forward = Forward::new(caller, &request, implicit, reply_to);
    if let Home::Partner(identity, partner) = controller {
        cx.note("16.2.2.1 step 13", format_args!("the request goes to {identity}, whose answer is relayed"));
        forward.send(cx, caller, &request, identity, partner);
        return Ok(None);
    }
    let (Ok(response) | Err(response)) = controlling::handle(cx, controller.identity(), &request);
    forward.conclude(cx, response).map(Some)
}

/// Step 5. An alert aimed at a user is controlled by its originator's system, which has their profile. One that was
/// raised in a call is cancelled where that call was controlled.
fn controlling_function<'a>(
    cx: &Context<'a>,
    caller: &Caller,
    request: &ServiceRequest,
    is_one_to_one: bool,
) -> Refusable<Home<'a>> {
    let is_partners = |user| cx.site.settings.partner_controls(caller.service, user);
    let mut owned = if is_one_to_one { request.originator() } else { &request.target };
    if is_one_to_one && request.info.flag(Field::Alert) == Some(false) {
        match subjects::find(cx, &request.one_to_one_alert()) {
            Some(alert) if alert.is_partners && is_partners(&request.target) => owned = &request.target,
            Some(alert) if alert.stands() && !alert.is_partners => owned = &caller.user,
            _ => {}
        }
    }
    cx.site.settings.group_home(caller.service, owned).ok_or_else(|| {
        cx.note("16.2.2.1 step 5", format_args!("no controlling function is configured for {owned}"));
        Response::refusal(404, warning::UNKNOWN_GROUP)
    })
}

/// Steps 3 and 4. At N2 a cancellation goes on without affiliating.
fn affiliate_implicitly(cx: &Context, caller: &Caller, request: &ServiceRequest) -> Refusable<Option<Pending>> {
    let is_emergency = request.info.flag(Field::Alert) == Some(true);
    match implicit::begin(cx, caller, &request.client, &request.target, is_emergency) {
        Err(_) if !is_emergency => Ok(None),
        result => result,
    }
}
