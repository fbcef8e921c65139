//! Takes a request that is ours through the gate, to its procedure in the role that it is for.

use mcx_contract::types::{Arrival, Urgency};
use mcx_wire::Field;

use crate::claim::{Addressed, Claim, Procedure, Roles, claim_readable, read};
use crate::controlling::ad_hoc::Action;
use crate::event::Context;
use crate::participating::location::report;
use crate::participating::{self, authorisation, registration};
use crate::records::users;
use crate::sip::dialog;
use crate::sip::incoming::{Incoming, Parsed};
use crate::sip::response::{Refusable, Response, reply};
use crate::trust::protection::ReplyProtection;
use crate::trust::{Caller, Speaker};
use crate::{calls, controlling, opening, refused, stored, subscription};

/// Runs the procedure, and replies unless it does so itself in a later event. Gives whom its replies are protected for.
pub(crate) fn handle(cx: &Context, claim: Claim, request: &Parsed, arrival: &Arrival) -> Option<ReplyProtection> {
    let mut speaker = Speaker::identify(request.headers, &arrival.origin);
    let mut clear = None;
    let result = speaker.as_mut().map_err(|refusal| refusal.clone());
    match result.and_then(|speaker| run(cx, speaker, claim, request, arrival, &mut clear)) {
        Ok(None) => {}
        _ if request.method == "ACK" => {}
        Ok(Some(response)) | Err(response) => {
            note_refusal(cx, clear.as_ref().unwrap_or(request), arrival, &response);
            reply(cx, &arrival.transaction, response)
        }
    }
    speaker.ok()?.reply_protection
}

/// Congestion refuses only the repeat of an alert that stands, and the members know of that.
fn note_refusal(cx: &Context, request: &Parsed, arrival: &Arrival, response: &Response) {
    let is_shed = cx.congested && response.status == 500;
    if !response.is_success()
        && !is_shed
        && let Some(refusal) = refused::of_request(cx, request, &arrival.origin, response)
    {
        refusal.record(cx);
    }
}

/// It leaves in `clear` what a protected request said.
fn run<'a>(
    cx: &Context,
    speaker: &mut Speaker,
    claim: Claim,
    request: &'a Parsed<'a>,
    arrival: &Arrival,
    clear: &mut Option<Parsed<'a>>,
) -> Refusable<Option<Response>> {
    shed(cx, &claim, request)?;
    *clear = opening::of_request(cx, speaker, request, claim.entrance(cx, request))?;
    let Some(clear) = clear else { return serve(cx, speaker, claim, request, arrival) };
    let claim = claim_readable(cx, clear)?;
    shed(cx, &claim, clear)?;
    serve(cx, speaker, claim, clear, arrival)
}

fn shed(cx: &Context, claim: &Claim, request: &Parsed) -> Refusable<()> {
    // What ends or keeps a call that was taken is never refused.
    let is_new_work = !["ACK", "CANCEL", "BYE", "INFO", "UPDATE", "PRACK"].contains(&request.method);
    if cx.congested && is_new_work && claim.urgency(request) == Urgency::Ordinary && !matches!(claim, Claim::Refused(_))
    {
        return Err(Response::congested(cx));
    }
    Ok(())
}

fn serve(
    cx: &Context,
    speaker: &mut Speaker,
    claim: Claim,
    request: &Parsed,
    arrival: &Arrival,
) -> Refusable<Option<Response>> {
    match claim {
        Claim::Refused(response) => Err(response),
        Claim::Unread(procedure, addressee, services) => match read(cx, request, procedure, addressee, &services)? {
            Claim::Unread(..) => Err(Response::refusal(403, mcx_wire::headers::CANNOT_DECRYPT)),
            read => serve(cx, speaker, read, request, arrival),
        },
        Claim::Registration => registration::register(cx, speaker, request).map(Some),
        Claim::InDialog(tag) => in_dialog(cx, &tag, speaker, request, arrival),
        Claim::Referral(tag) => {
            let key =
                dialog::owner(cx, &tag).filter(|key| stored::kind(key) == calls::KIND).ok_or(Response::new(481))?;
            calls::pre_established::refer_outside(cx, &key, speaker, request, arrival).map(|()| None)
        }
        Claim::AckOrCancel if request.method == "CANCEL" => calls::in_dialog::cancel(cx, speaker, request, arrival),
        Claim::AckOrCancel => Ok(None),
        Claim::Addressed(addressed) => {
            let Addressed { procedure, roles, service, addressee, body, info } = *addressed;
            let request =
                Incoming { service, addressee, arrival, headers: request.headers, bytes: request.bytes, body, info };
            addressed_to(cx, speaker, procedure, roles, &request)
        }
    }
}

/// Each procedure gets only what the gate makes of the speaker: our caller, a partner's user, or a partner's news.
fn addressed_to(
    cx: &Context,
    speaker: &Speaker,
    procedure: Procedure,
    roles: Roles,
    request: &Incoming,
) -> Refusable<Option<Response>> {
    let caller = || -> Refusable<Caller> {
        let caller = speaker.caller(cx, request)?;
        report::take_from_body(cx, &caller, &request.body);
        Ok(caller)
    };
    let partners_user = || speaker.partners_user(cx, request);
    let reported = |user| Caller::reported(cx, request.service, user);
    if let Some(action) = ad_hoc_action(cx, speaker, procedure, roles, request)? {
        return participating::ad_hoc::receive(cx, &caller()?, action, request).map(Some);
    }
    Ok(Some(match (procedure, role(cx, speaker, roles, request)?) {
        (Procedure::Notification, Role::Originating) => return participating::alert::receive(cx, &caller()?, request),
        (Procedure::Notification, Role::Terminating) => {
            participating::terminating::receive(cx, &request.addressee, &speaker.relayed(cx, request)?)?
        }
        (Procedure::Notification, Role::Controlling) => {
            controlling::receive(cx, &reported(partners_user()?.0), request)?
        }
        (Procedure::Call, Role::Controlling) => {
            let (user, server) = partners_user()?;
            return calls::set_up::from_participating(cx, &reported(user), server, request).map(|()| None);
        }
        (Procedure::Call, Role::Terminating) => {
            return calls::set_up::from_controlling(cx, &speaker.relayed(cx, request)?, request).map(|()| None);
        }
        (Procedure::Affiliation, Role::Controlling) => {
            controlling::affiliation::receive(cx, partners_user()?.0, request)?
        }
        (Procedure::Subscription, Role::Controlling) => {
            subscription::accept::to_group(cx, partners_user()?.0, request)?
        }
        _ if !roles.participating => {
            return Err(Response::refusal(403, "this function takes no requests from clients"));
        }
        (Procedure::Report, _) => report::receive(cx, &speaker.caller(cx, request)?, request)?,
        (Procedure::Call, _) => return calls::set_up::from_client(cx, caller()?, request).map(|()| None),
        (Procedure::Affiliation, _) => participating::publish::receive(cx, &caller()?, request)?,
        (Procedure::Subscription, _) => subscription::accept::to_user(cx, caller()?, request)?,
        (Procedure::Authorisation, _) => authorisation::publish(cx, speaker, request)?,
    }))
}

/// None for anything but a client's request about an ad hoc alert. A partner's counts only as far as it is ordinary.
fn ad_hoc_action(
    cx: &Context,
    speaker: &Speaker,
    procedure: Procedure,
    roles: Roles,
    request: &Incoming,
) -> Refusable<Option<Action>> {
    let serves = roles.participating && cx.site.settings.controlling(request.service).is_some();
    let Some(info) = request.info.as_ref().filter(|_| procedure == Procedure::Notification && serves) else {
        return Ok(None);
    };
    match Action::of(info)? {
        Some(_) if speaker.is_server(cx) && info.flag(Field::Alert).is_none() => {
            Err(Response::refusal(403, "ad hoc alerts are served only among this system's own users"))
        }
        action => Ok(action.filter(|_| !speaker.is_server(cx))),
    }
}

#[derive(Clone, Copy)]
enum Role {
    Originating,
    Terminating,
    Controlling,
}

/// Where an identity stands for several roles, the sender and the body tell them apart.
fn role(cx: &Context, speaker: &Speaker, roles: Roles, request: &Incoming) -> Refusable<Role> {
    if !roles.participating && !roles.iwf {
        return Ok(Role::Controlling);
    }
    let Some(info) = &request.info else { return Ok(Role::Originating) };
    let target = info.uri(Field::RequestUri)?;
    let is_our_group = target.as_ref().is_some_and(|id| controlling::owned_group(cx, request.service, id).is_some());
    let is_receipt = info.flag(Field::AlertReceived).or(info.flag(Field::EmergencyReceived)).is_some();
    // A client may name its group twice.
    let names_group = info.uri(Field::CallingGroup)?.is_some_and(|group| Some(group) != target);
    let is_user = || target.as_ref().is_some_and(|target| users::exists(cx, request.service, target));
    Ok(if !is_our_group && (is_receipt || names_group) {
        Role::Terminating
    } else if roles.participating && !speaker.is_server(cx) {
        Role::Originating
    } else if (roles.controlling || roles.iwf) && (is_our_group || !is_user()) {
        Role::Controlling
    } else if is_user() || info.text(Field::CallingUser).is_some() {
        Role::Terminating
    } else {
        Role::Originating
    })
}

fn in_dialog(
    cx: &Context,
    tag: &str,
    speaker: &Speaker,
    request: &Parsed,
    arrival: &Arrival,
) -> Refusable<Option<Response>> {
    match (dialog::owner(cx, tag), request.method) {
        (Some(key), _) if stored::kind(&key) == calls::KIND => {
            calls::in_dialog::receive(cx, &key, speaker, request, arrival)
        }
        (Some(key), "SUBSCRIBE") if stored::kind(&key) == subscription::KIND => {
            subscription::accept::refresh(cx, &key, speaker, request).map(Some)
        }
        (Some(key), "NOTIFY") if stored::kind(&key) == participating::owner::KIND => {
            participating::owner::notified(cx, &key, speaker, request).map(Some)
        }
        _ => Err(Response::new(481)),
    }
}
