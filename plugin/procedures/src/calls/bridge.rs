//! Two sessions back to back: a one-to-one call, or one user's part in a partner's group call.

use mcx_contract::types;
use mcx_syntax::Uri;
use mcx_syntax::header::{Header, header, is_named};
use mcx_wire::documents::Priority;
use mcx_wire::{Attachment, Field, Part, parts};

use super::leg::inbound::has_warning_149;
use super::priority_decision::{self, PriorityDecision};
use super::state::forking::{self, Rest};
use super::state::invite::{self, Invite, NamedSubject};
use super::state::party::Party;
use super::state::session::{Bridge, Refused, Role, Session};
use super::state::transaction::Acceptance;
use super::state::{priority, sdp};
use super::{callee, partner, release};
use crate::controlling::{ServiceRequest, Target, cancellation};
use crate::event::Context;
use crate::event::change::{Change, Confirmation};
use crate::event::subject::{Kind, SubjectId};
use crate::participating::forward;
use crate::records::affiliations::Affiliations;
use crate::records::users;
use crate::sip::incoming::Incoming;
use crate::sip::response::{Refusable, Response};
use crate::site::settings::Partner;
use crate::trust::{self, Caller, Relayed};

/// Two parties that change their SDP in every answer would never finish.
const MAX_OFFERS_IN_A_ROW: u8 = 3;

/// Sends each callee the `invite` for the caller's request. `bridge` is as the caller sees it.
fn join(cx: &Context, mut caller: Session, callees: Vec<Session>, bridge: Bridge, invite: Invite) {
    // A pre-established session's media end at the media server, so the other party's must too.
    let is_anchored = caller.is_anchored || callees.iter().any(|callee| callee.is_pre_established);
    let target = if bridge.is_for_group { bridge.target.clone() } else { caller.party.user.clone() };
    let back = Bridge { other: caller.key(), target, ..bridge.clone() };
    let invite = Invite { sdp: Some(caller.onward_offer(cx)), is_relayed: true, ..invite };
    caller.is_anchored = is_anchored;
    caller.role = Role::Bridge(Bridge { other: callees[0].key(), ..bridge });
    caller.send_and_save(cx);
    if callees.len() > 1 {
        forking::add(cx, &back.other, callees.iter().map(Session::key).collect());
    }
    for callee in callees {
        callee::ring(cx, Session { role: Role::Bridge(back.clone()), is_anchored, ..callee }, invite.clone());
    }
}

/// The controlling function sets up a one-to-one call.
pub(super) fn connect(
    cx: &Context,
    mut session: Session,
    identity: &Uri,
    call: &ServiceRequest,
    headers: &[Header],
) -> Result<(), Refused> {
    let decision = PriorityDecision::on(cx, call, headers, &Target::User(call.target.clone()), Priority::Normal, true);
    let (decision, callees) = match decision
        .and_then(|decision| Ok((decision, callee::each_client(cx, &session, &call.target, identity)?)))
    {
        Ok(both) => both,
        Err(refusal) => return Err((session.into(), refusal)),
    };
    let mut invite = controlled_invite(cx, &mut session, identity, call, decision, &call.target);
    invite.headers.extend(callee::answer_mode(headers));
    join(cx, session, callees, Bridge::new(Some(identity), &call.target, false), invite);
    Ok(())
}

/// 6.3.7.1.21 and 6.3.7.1.22: the request's account of the call, with what the controlling function has granted.
fn controlled_invite(
    cx: &Context,
    session: &mut Session,
    identity: &Uri,
    call: &ServiceRequest,
    decision: PriorityDecision,
    callee: &Uri,
) -> Invite {
    let alert = decision.carry_out(cx, session, identity, call, &Target::User(call.target.clone()));
    let emergency = call.info.flag(Field::Emergency);
    let info = trust::content::call_details(&call.info)
        .with(Field::RequestUri, callee)
        .with(Field::CallingUser, &call.caller)
        .with_optional(Field::FunctionalAlias, call.info.text(Field::FunctionalAlias))
        .with_optional(Field::Emergency, emergency)
        .with_optional(Field::Alert, (emergency == Some(true)).then_some(false));
    session.plan_info_149(decision.info_149);
    Invite {
        priority: Some(decision.priority),
        info: Some(info.to_xml()),
        parts: invite::parts(call.location.as_ref().filter(|_| alert.is_none()), &call.attachments),
        subjects: alert.iter().map(NamedSubject::new).collect(),
        ..Invite::default()
    }
}

/// The originating participating function passes a call to a partner's controlling function.
pub(super) fn forward(
    cx: &Context,
    session: Session,
    caller: &Caller,
    call: &ServiceRequest,
    (controller, partner): (&Uri, &Partner),
    is_for_group: bool,
    headers: &[Header],
) {
    let party = Party::server(controller, &call.target, "");
    let server = Session::towards(cx, caller.service, party, partner.next_hop.clone(), &session.own);
    let mut invite = forwarded_invite(cx, caller, call, Priority::Normal, is_for_group);
    invite.headers.extend(callee::answer_mode(headers));
    join(cx, session, vec![server], Bridge::new(None, &call.target, is_for_group), invite);
}

/// 6.3.7.1.18. The priority is ours to set, and never the client's.
fn forwarded_invite(
    cx: &Context,
    caller: &Caller,
    call: &ServiceRequest,
    current: Priority,
    is_for_group: bool,
) -> Invite {
    let mut others = invite::parts(call.location.as_ref(), &call.attachments);
    if is_for_group {
        for kind in Kind::raised_in(&call.info, &call.caller) {
            let id = SubjectId::new(call.service(), &call.target, kind);
            cx.changed(Change::ForwardedToPartner { id, by: call.requester(Confirmation::Response).who });
        }
    } else {
        others.push(Attachment::of(&Part::new(parts::RESOURCE_LISTS_TYPE, &parts::resource_list_xml(&call.target))));
    }
    let info = call.info.clone().with(Field::RequestUri, &call.target);
    let info = info.with_optional(Field::ClientId, Some(&call.client).filter(|id| !id.is_empty()));
    Invite {
        headers: vec![header("P-Asserted-Identity", format!("<{}>", forward::asserted_identity(cx, caller)))],
        priority: Some(priority::after(&call.info, current)),
        info: Some(info.to_xml()),
        parts: others,
        ..Invite::default()
    }
}

/// The terminating participating function passes a partner's call to our user.
pub(super) fn terminate(cx: &Context, session: Session, request: &Incoming, relayed: &Relayed) -> Refusable<()> {
    let Relayed { user, group, .. } = relayed;
    if !users::exists(cx, request.service, user) {
        return Err(Response::refusal(404, format!("{user} is not served here")));
    }
    // If the call cannot reach the user, its subjects still go by MESSAGE.
    let mut invite = partner::take_invite(cx, relayed, request, Priority::Normal)?;
    invite.headers.extend(callee::answer_mode(request.headers));
    let callees = match group {
        Some(group) => {
            let latest_first =
                Vec::from_iter(Affiliations::load(cx, request.service, user).clients_in(group).into_iter().rev());
            vec![callee::first_of(cx, &session, user, &latest_first, &request.addressee)?]
        }
        None => callee::each_client(cx, &session, user, &request.addressee)?,
    };
    join(cx, session, callees, Bridge::new(None, group.as_ref().unwrap_or(user), group.is_some()), invite);
    Ok(())
}

pub(super) fn reinvite(cx: &Context, mut session: Session, bridge: &Bridge, request: &Incoming) -> Refusable<()> {
    let mut other = Session::load(cx, &bridge.other).ok_or(Response::new(481))?;
    if other.is_busy() || !other.queue.is_empty() {
        return Err(Response::new(491));
    }
    let user = &other.party.user;
    let mut relayed = None;
    if bridge.is_controlled_by(&session.party) {
        let checked = partner::check(request, bridge, &session.party, user)?;
        relayed = Some(partner::take_invite(cx, &checked, request, session.priority)?);
    }
    if !other.party.is_server && !users::is_served(cx, other.service, user) {
        cx.note("6.3.7.1.15 step 3", format_args!("{user} has no binding for this session"));
        return Err(Response::refusal(404, format!("{user} has no binding")));
    }
    let invite = if let Some(invite) = relayed {
        invite
    } else {
        let (caller, call) = priority_decision::read_in_session(cx, &session, &bridge.target, request)?;
        let target = if bridge.is_for_group {
            cx.site.group(&bridge.target).map(Target::Group)
        } else {
            Some(Target::User(bridge.target.clone()))
        };
        if let (Some(identity), Some(target)) = (&bridge.controller, &target) {
            let decision = PriorityDecision::on(cx, &call, request.headers, target, session.priority, false)?;
            controlled_invite(cx, &mut session, identity, &call, decision, &other.party.user)
        } else {
            priority::check_combination(cx, &call.info)?;
            priority_decision::authorise_start(cx, &call, target.as_ref())?;
            cancellation::check_before_forwarding(cx, &call)?;
            forwarded_invite(cx, &caller, &call, session.priority, bridge.is_for_group)
        }
    };
    other.queue_invite(cx, Invite { sdp: Some(session.onward_offer(cx)), is_relayed: true, ..invite });
    session.send_and_save(cx);
    other.send_and_save(cx);
    Ok(())
}

/// Passes a provisional response back. Early media are the other party's only if it alone rings, and is not anchored.
pub(super) fn relay_provisional(cx: &Context, bridge: &Bridge, response: &types::Response) {
    if let Some(mut other) = Session::load(cx, &bridge.other) {
        let early = sdp::of_response(response).filter(|_| !other.is_anchored && !forking::is_forked(cx, &bridge.other));
        other.relay_provisional(cx, Response::relayed(response), early);
        other.send_and_save(cx);
    }
}

/// The session with this key has refused `invite`. The refusal is passed back, unless another client still rings.
pub(super) fn relay_refusal(cx: &Context, key: &str, bridge: &Bridge, invite: Invite, response: &types::Response) {
    let Some(other) = Session::load(cx, &bridge.other) else { return };
    // A call that fails for want of media says so if its alert stands.
    let info = trust::content::response_info(other.service, response);
    let alert_stands = info.is_some_and(|info| info.flag(Field::Alert) == Some(true));
    if !alert_stands && Session::load(cx, key).is_some_and(|session| bridge.is_controlled_by(&session.party)) {
        partner::note_refused_alert(cx, &other, &invite, &Response::relayed(response));
    }
    let is_lost = |it: &Session| it.is_pre_established && other.is_calling() && [408, 481].contains(&response.status);
    if let Some(lost) = Session::load(cx, key).filter(is_lost) {
        // The client has restarted, or its connection has gone.
        let clients = [lost.party.client.clone()];
        if let Ok(anew) = callee::first_of(cx, &other, &lost.party.user, &clients, &lost.own) {
            forking::add(cx, &bridge.other, vec![key.to_owned(), anew.key()]);
            callee::ring(cx, Session { role: Role::Bridge(bridge.clone()), is_anchored: true, ..anew }, invite);
        }
    }
    let status = match forking::drop_out(cx, &bridge.other, key, response.status) {
        Rest::Rings(next) => {
            other.bridged_to(&next).send_and_save(cx);
            return release::hang_up(cx, key);
        }
        Rest::Refused(status) => status,
    };
    let best = if status == response.status { response } else { &Response::new(status).into_wire("") };
    let mut relayed = trust::content::refusal(other.service, best);
    // A challenge, or a demand on our own request, was meant for us.
    if [401, 407, 420, 421, 422].contains(&status) {
        relayed.status = 480;
    }
    release::refuse(cx, other.bridged_to(key), relayed);
}

/// Passes a 2xx back, from the party of the session with this key and with its SDP answer: the end of 6.3.7.1.15 and of
/// 6.3.7.1.18, and 6.3.7.1.23.
pub(super) fn relay_2xx(
    cx: &Context,
    key: &str,
    bridge: &Bridge,
    invite: &Invite,
    response: &types::Response,
    (from, sdp): (&Party, Option<Vec<u8>>),
) {
    for rival in forking::end(cx, &bridge.other) {
        if rival != key {
            release::hang_up(cx, &rival);
        }
    }
    let Some(mut other) = Session::load(cx, &bridge.other).map(|other| other.bridged_to(key)) else { return };
    let mut headers = Response::relayed(response).headers;
    if let Some(identity) = &bridge.controller {
        headers.retain(|(name, _)| from.is_server && is_named(name, "Warning"));
        headers.push(header("P-Asserted-Identity", format!("<{identity}>")));
    } else {
        headers.retain(|(name, _)| is_named(name, "Warning") || is_named(name, "P-Asserted-Identity"));
    }
    let is_from_controller = bridge.is_controlled_by(from);
    if is_from_controller && let Some(asked) = invite.parsed_info(other.service) {
        partner::take_2xx(cx, &mut other, from, bridge.group(), &asked, response);
        // Warning 149 on an emergency can only mean that its alert is refused (6.3.7.1.17).
        if has_warning_149(&response.headers) {
            let refusal = Response::refusal(403, "the call is granted, but not its alert");
            partner::note_refused_alert(cx, &other, invite, &refusal);
        }
    }
    // Only a controlling function says how a request has turned out.
    let info = trust::content::response_info(other.service, response).map(|info| {
        if is_from_controller {
            info.with_optional(Field::CallingGroup, bridge.group()).to_xml()
        } else {
            trust::content::call_details(&info).to_xml()
        }
    });
    other.priority = invite.priority.unwrap_or(other.priority);
    let attachments = trust::content::attachments(&response.headers, &response.body);
    other.accept(cx, Acceptance { headers, info, sdp }, &attachments);
    other.send_and_save(cx);
}

/// The party of the session with this key has changed its media in an SDP answer: in an ACK, or in the 2xx to our own
/// re-INVITE. The other party gets them in a re-INVITE.
pub(super) fn offer_moved_media(cx: &Context, key: &str) {
    let Some(session) = Session::load(cx, key).filter(|session| !session.is_anchored) else { return };
    let Role::Bridge(bridge) = &session.role else { return };
    let Some(mut other) = Session::load(cx, &bridge.other).filter(|other| other.is_confirmed) else { return };
    if !sdp::is_same_media(&session.remote_sdp, &other.local_sdp) && session.offers_in_a_row < MAX_OFFERS_IN_A_ROW {
        other.offers_in_a_row = session.offers_in_a_row + 1;
        other.queue_offer(cx, session.remote_sdp);
        other.send_and_save(cx);
    }
}
