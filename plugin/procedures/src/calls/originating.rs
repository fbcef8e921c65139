//! What a client's INVITE or REFER asks of its participating function, and the way on to the controlling function.

use mcx_syntax::{Header, Uri};

use super::state::priority;
use super::state::session::{Refused, Session};
use super::{ad_hoc, bridge, group, priority_decision};
use crate::controlling::{ServiceRequest, Target};
use crate::event::Context;
use crate::event::subject::is_ad_hoc_group;
use crate::participating::implicit;
use crate::sip::response::{Refusable, Response, warning};
use crate::site::settings::Home;
use crate::trust::Caller;

/// The participating function's own checks, and its implicit affiliation. Gives the target, unless it is a group
/// that we have no document for.
pub(super) fn check(
    cx: &Context,
    session: &mut Session,
    caller: &Caller,
    call: &mut ServiceRequest,
) -> Refusable<Option<Target>> {
    call.client.clone_from(&session.party.client);
    let is_ad_hoc = is_ad_hoc_group(&call.target) && !cx.site.settings.partner_controls(caller.service, &call.target);
    let target = if is_ad_hoc {
        Some(Target::Group(ad_hoc::admit(cx, call)?))
    } else if call.is_one_to_one(cx) {
        Some(Target::User(call.target.clone()))
    } else {
        cx.site.group(&call.target).map(Target::Group)
    };
    let is_ours = cx.site.settings.group_home(caller.service, &call.target).is_none_or(Home::is_here);
    if target.is_none() && is_ours {
        return Err(Response::refusal(404, warning::UNKNOWN_GROUP));
    }
    priority::check_combination(cx, &call.info)?;
    priority_decision::authorise_start(cx, call, target.as_ref())?;
    if priority::is_urgent(&call.info) && !is_ad_hoc && !matches!(target, Some(Target::User(_))) {
        let pending = implicit::begin(cx, caller, &call.client, &call.target, true)?;
        if let Some(inbound) = &mut session.inbound {
            inbound.implicit = pending;
        }
    }
    Ok(target)
}

/// Takes a client's call to its controlling function: the group's, or for one user, that of the caller's own system.
pub(super) fn originate(
    cx: &Context,
    session: Session,
    caller: &Caller,
    call: &ServiceRequest,
    target: Option<Target>,
    headers: &[Header],
) -> Result<(), Refused> {
    let is_for_group = !matches!(target, Some(Target::User(_)));
    let owned = if is_for_group { &call.target } else { &caller.user };
    let result = match (cx.site.settings.group_home(caller.service, owned), target) {
        (Some(Home::Partner(identity, partner)), _) => {
            bridge::forward(cx, session, caller, call, (identity, partner), is_for_group, headers);
            Ok(())
        }
        (Some(home), Some(target)) => control(cx, session, home.identity(), call, &target, headers),
        _ => Err((session.into(), Response::refusal(404, "no controlling function is configured for this call"))),
    };
    if let Err((session, _)) = &result
        && let Some(affiliation) = session.inbound.as_ref().and_then(|it| it.implicit.as_ref())
    {
        affiliation.roll_back(cx);
    }
    result
}

pub(super) fn control(
    cx: &Context,
    session: Session,
    identity: &Uri,
    call: &ServiceRequest,
    target: &Target,
    headers: &[Header],
) -> Result<(), Refused> {
    match target {
        Target::Group(document) => group::join(cx, session, identity, call, document, headers),
        Target::User(_) => bridge::connect(cx, session, identity, call, headers),
    }
}
