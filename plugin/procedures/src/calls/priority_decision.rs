//! What the controlling function makes of the indicators on an INVITE: 6.3.7.1.19 to 6.3.7.1.22, and their twins
//! for groups.

use mcx_syntax::{Header, Uri};
use mcx_wire::documents::Priority;
use mcx_wire::{Field, Info, Service};

use super::state::priority;
use super::state::session::Session;
use crate::controlling::{ServiceRequest, Target, alert, cancellation};
use crate::event::Context;
use crate::event::change::Confirmation;
use crate::event::subject::SubjectId;
use crate::sip::incoming::Incoming;
use crate::sip::response::{Refusable, Response, warning};
use crate::trust::Caller;

/// A request that has been authorised. Nothing has been written for it yet.
pub(super) struct PriorityDecision {
    pub(super) priority: Priority,
    /// An alert to raise, or with false to cancel.
    alert: Option<bool>,
    /// It asked to raise an alert, and may not.
    is_alert_refused: bool,
    /// What the requester must be told by INFO, since a part of their request is refused.
    pub(super) info_149: Option<Info>,
}

/// A re-INVITE or a REFER, as the session's party may say it. For a client, that is 6.3.7.1.18 up to its forwarding.
pub(super) fn read_in_session(
    cx: &Context,
    session: &Session,
    target: &Uri,
    request: &Incoming,
) -> Refusable<(Caller, ServiceRequest)> {
    let party = &session.party;
    let caller = if party.is_server {
        Caller::reported(cx, session.service, party.user.clone())
    } else {
        Caller::at(cx, session.service, &party.address, Some(&party.client))
            .filter(|caller| caller.user == party.user)
            .ok_or(Response::refusal(404, warning::UNKNOWN_USER))?
    };
    let mut call = ServiceRequest::aimed_at(cx, request, &caller, target.clone())?;
    call.client.clone_from(&party.client);
    Ok((caller, call))
}

/// 6.3.7.2.6 and 6.3.7.2.4, with the refusal of 6.3.7.2.7. `target` is None for a group whose document a partner has.
pub(super) fn authorise_start(cx: &Context, request: &ServiceRequest, target: Option<&Target>) -> Refusable<()> {
    let authority = request.authority(cx);
    let body = Info::new(request.service());
    let (body, code, cause) = if request.info.flag(Field::Emergency) == Some(true)
        && !authority.may_start_emergency(&request.target, target)
    {
        (body.with(Field::Emergency, false).with(Field::Alert, false), 233, warning::NO_EMERGENCY)
    } else if request.info.flag(Field::ImminentPeril) == Some(true)
        && !authority.may_start_peril(&request.target, target)
    {
        (body.with(Field::ImminentPeril, false), 236, warning::NO_PERIL)
    } else {
        return Ok(());
    };
    // Only MCData gives these warnings a number.
    let cause = if request.service() == Service::Mcdata { format!("{code} {cause}") } else { cause.to_owned() };
    Err(Response::refusal(403, cause).with_info(&body))
}

impl PriorityDecision {
    /// `current` is the call's priority, or the group's. A request that starts or joins a call ends nothing.
    pub(super) fn on(
        cx: &Context,
        request: &ServiceRequest,
        headers: &[Header],
        target: &Target,
        current: Priority,
        is_first: bool,
    ) -> Refusable<Self> {
        let info = &request.info;
        let authority = request.authority(cx);
        priority::check_combination(cx, info)?;
        authorise_start(cx, request, Some(target))?;
        let priority = priority::after(info, current).max(if is_first { current } else { Priority::Normal });
        let ends_alert =
            !is_first && info.flag(Field::Emergency) != Some(true) && info.flag(Field::ImminentPeril).is_none();
        let asked = info.flag(Field::Alert).filter(|raises| *raises || ends_alert);
        let alert = asked.filter(|raises| {
            if *raises { authority.may_raise_alert(target) } else { cancellation::is_authorised(cx, request, target) }
        });
        let unchanged_alert = asked.filter(|_| alert.is_none()).map(|raises| !raises);
        let body = Info::new(info.service).with_optional(Field::Alert, unchanged_alert);
        if priority < current && !authority.may_end(current, target) {
            let field = if current == Priority::Emergency { Field::Emergency } else { Field::ImminentPeril };
            return Err(Response::refusal(403, "the user is not authorised to end this priority")
                .with_info(&body.with(field, true)));
        }
        priority::check_claim(cx, info.service, headers, priority)?;
        let info_149 = if info.flag(Field::ImminentPeril) == Some(true) && priority == Priority::Emergency {
            Some(body.with(Field::Emergency, true).with(Field::ImminentPeril, false))
        } else {
            unchanged_alert
                .map(|_| body.with_optional(Field::Emergency, (priority == Priority::Emergency).then_some(true)))
        };
        Ok(Self { priority, alert, is_alert_refused: unchanged_alert == Some(false), info_149 })
    }

    /// Raises or cancels the alert, as any other, and gives it. The 200 in `session` tells the requester.
    pub(super) fn carry_out(
        &self,
        cx: &Context,
        session: &mut Session,
        identity: &Uri,
        request: &ServiceRequest,
        target: &Target,
    ) -> Option<SubjectId> {
        if self.is_alert_refused {
            request.record_refusal(
                cx,
                &Response::refusal(403, "the call is granted, but the user is not authorised to raise this alert"),
            );
        }
        let raises = self.alert?;
        let id = if raises {
            alert::announce(cx, identity, request, target, Confirmation::Response)
        } else {
            cancellation::clear(cx, identity, request, target, Confirmation::Response)?
        };
        session.tell_in_200(cx, id.clone(), raises);
        Some(id)
    }
}
