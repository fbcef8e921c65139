//! The originating participating function: 16.2.2.1, TS 24.379 12.1.2.1 and TS 29.582 X.1.1.

use mcx_wire::Field;

use super::affiliations::Affiliations;
use super::aliases;
use super::forward::{Forward, Waiter};
use super::implicit::{self, Pending};
use crate::answer::{Answer, Refusable, warning};
use crate::context::Context;
use crate::controlling::{self, Notification};
use crate::incoming::Incoming;
use crate::site::settings::Home;
use crate::trust::{self, Caller};

/// A client's MESSAGE. None when a partner's answer is awaited.
pub(crate) fn receive(cx: &Context, request: &Incoming) -> Refusable<Option<Answer>> {
    let caller = trust::caller(cx, request)?;
    let notification = Notification::read(request, caller.user.clone(), caller.profile.clone())?;
    originate(cx, &caller, notification, Waiter::Client(request.arrival.transaction.clone()))
}

/// Steps 3 to 13.
pub(crate) fn originate(
    cx: &Context,
    caller: &Caller,
    mut request: Notification,
    waiter: Waiter,
) -> Refusable<Option<Answer>> {
    if request.client.is_empty() {
        request.client = Affiliations::load(cx, caller.service, &caller.user).unnamed_client(caller);
    }
    let is_one_to_one = request.is_one_to_one(cx);
    let controller = controlling_function(cx, caller, &request, is_one_to_one)?;
    let implicit = if is_one_to_one { None } else { affiliate_implicitly(cx, caller, &request)? };
    request.info = vouch(cx, caller, request.info)?;
    let forward = Forward::new(caller, &request, implicit, waiter);
    if let Home::Partner(identity, partner) = controller {
        cx.note("16.2.2.1 step 13", format_args!("the request goes to {identity}, whose answer is relayed"));
        forward.send(cx, caller, &request, identity, partner);
        return Ok(None);
    }
    let (Ok(answer) | Err(answer)) = controlling::handle(cx, controller.identity(), &request);
    forward.conclude(cx, answer).map(Some)
}

/// Step 5. An alert aimed at a user is controlled by its originator's system, which has their profile.
fn controlling_function<'a>(
    cx: &Context<'a>,
    caller: &Caller,
    request: &Notification,
    is_one_to_one: bool,
) -> Refusable<Home<'a>> {
    let owned = if is_one_to_one { request.originated_by.as_ref().unwrap_or(&caller.user) } else { &request.target };
    cx.site.settings.group_home(caller.service, owned).ok_or_else(|| {
        cx.note("16.2.2.1 step 5", format_args!("no controlling function is configured for {owned}"));
        Answer::refusal(404, warning::UNKNOWN_GROUP)
    })
}

/// Steps 3 and 4. N2 never stands in the way of a cancellation.
fn affiliate_implicitly(cx: &Context, caller: &Caller, request: &Notification) -> Refusable<Option<Pending>> {
    let begun = implicit::begin(cx, caller, &request.client, &request.target);
    if request.info.flag(Field::Alert) == Some(true) { begun } else { Ok(begun.ok().flatten()) }
}

/// Steps 8, 9 and 12: a copy of the client's info that holds only what we can vouch for.
pub(crate) fn vouch(cx: &Context, caller: &Caller, info: mcx_wire::Info) -> Refusable<mcx_wire::Info> {
    let is_active = info.uri(Field::FunctionalAlias)?.is_some_and(|alias| aliases::is_active(cx, caller, &alias));
    let info = info.with(Field::CallingUser, &caller.user).without(Field::AccessToken);
    Ok(if is_active { info } else { info.without(Field::FunctionalAlias) })
}
