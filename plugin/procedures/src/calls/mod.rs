//! Communications, as a back-to-back user agent. A [`Session`] is one INVITE dialog. A one-to-one call, or a call in
//! a partner's group, is a bridge of two; a call in one of our groups has one for each member.
//!
//! A function that changes a session saves it before it touches another, since that may come back to the first.

mod ad_hoc;
mod bridge;
mod callee;
mod carriage;
mod content;
mod correction;
mod group;
mod inbound;
mod outbound;
mod partner;
pub(crate) mod pre_established;
mod priority;
mod provisional;
mod renegotiation;
mod ringing;
mod ruling;
mod sdp;
mod seats;
mod session;
mod session_timer;
pub(crate) mod set_up;

use mcx_contract::types::{Arrival, Outcome};
use mcx_syntax::header::{Headers, bare};

use crate::delivery::Delivery;
use crate::event::Context;
use crate::event::change::Change;
use crate::participating::location::report;
use crate::records::users;
use crate::sip::answer::{Answer, Refusable, reply};
use crate::sip::dialog;
use crate::sip::incoming::{Incoming, Parsed};
use crate::stored;
use crate::trust::protection::Hop;
use crate::trust::{self, Caller, Speaker};
pub(crate) use inbound::cancel;
use session::{Role, Session};

pub(crate) const KIND: &str = "session";
pub(crate) const METHODS: &str = "INVITE, ACK, CANCEL, BYE, INFO, PRACK, REFER, UPDATE";

/// Acts on what a procedure has changed.
pub(crate) fn follow(cx: &Context, delivery: &mut Delivery, change: &Change) {
    match change {
        Change::InviteReady(key) => {
            Session::load(cx, key).into_iter().for_each(|session| session.transmit(cx, delivery))
        }
        Change::Priority { service, group, alert } => group::priority_changed(cx, *service, group, alert.as_ref()),
        Change::Affiliation { service, group, user, joined } => {
            group::affiliation_changed(cx, *service, group, user, joined)
        }
        Change::Returned { service, user, device } => group::returned(cx, *service, user, device),
        Change::Participants { id, joined, left } => group::participants_changed(cx, id, joined, left),
        Change::UsersBarred => {
            let sessions = cx.keys(&format!("{KIND} ")).into_iter().filter_map(|key| Session::load(cx, &key));
            let is_barred = |it: &Session| !it.party.is_server && users::is_barred(cx, it.service, &it.party.user);
            sessions.filter(is_barred).for_each(|session| release(cx, session));
        }
        _ => {}
    }
}

/// The party, for the session with this key.
pub(crate) fn hop(cx: &Context, key: &str) -> Option<Hop> {
    Session::load(cx, key).map(|session| session.hop())
}

/// The group of the session with this key, or whom its party is talking to.
pub(crate) fn target(cx: &Context, key: &str) -> Option<mcx_syntax::Uri> {
    match Session::load(cx, Some(key).filter(|key| stored::kind(key) == KIND)?)?.role {
        Role::Member(group) => Some(group),
        Role::Bridge(bridge) => Some(bridge.target),
        Role::Idle | Role::Closing => None,
    }
}

/// A request in a session's dialog. None when it is answered later, or not at all.
pub(crate) fn in_dialog(
    cx: &Context,
    key: &str,
    speaker: &Speaker,
    request: &Parsed,
    arrival: &Arrival,
) -> Refusable<Option<Answer>> {
    let mut session = Session::load(cx, key).filter(|it| it.dialog.matches(request.headers)).ok_or(Answer::new(481))?;
    speaker.require_peer(cx, &session.peer(), request.method)?;
    match request.method {
        "ACK" => {
            session.acknowledged(cx, dialog::sequence(request.headers)?, request);
            return Ok(None);
        }
        "CANCEL" => return session.cancelled(cx, request, arrival),
        _ => session.dialog.admit(request.headers)?,
    }
    if session.dialog.is_ours && !session.is_confirmed {
        session.dialog.forget_early();
    }
    if request.method == "PRACK" {
        return session.take_prack(cx, request.headers).map(Some);
    }
    if request.method == "BYE" {
        reply(cx, &arrival.transaction, Answer::ok());
        session.has_left = true;
        release(cx, session);
        return Ok(None);
    }
    if session.role == Role::Closing {
        return Err(Answer::new(481));
    }
    let incoming = request.in_session(session.service, &session.own, arrival)?;
    take_riding_report(cx, &session, &incoming);
    match request.method {
        "INVITE" => reinvite(cx, session, &incoming).map(|()| None),
        "UPDATE" => session.update(cx, &incoming).map(Some),
        "INFO" => take_info(cx, session, &incoming).map(Some),
        "REFER" => pre_established::refer(cx, session, &incoming).map(|()| None),
        "OPTIONS" => Ok(Some(Answer::ok().header("Allow", METHODS))),
        _ => Err(Answer::new(405).header("Allow", METHODS)),
    }
}

fn take_riding_report(cx: &Context, Session { party, service, .. }: &Session, request: &Incoming) {
    if cx.site.tracking().is_some() && !party.is_server && request.body.0.iter().any(mcx_wire::location::is_location) {
        let caller = Caller::at(cx, *service, &party.address, Some(&party.client)).filter(|it| it.user == party.user);
        caller.iter().for_each(|caller| report::take_riding(cx, caller, &request.body));
    }
}

fn reinvite(cx: &Context, mut session: Session, request: &Incoming) -> Refusable<()> {
    session.take_invite(cx, request)?;
    let has_news = request.info.as_ref().is_some_and(priority::has_indicator);
    let has_attachments = !trust::content::attachments_of(request).is_empty();
    match session.role.clone() {
        Role::Bridge(bridge)
            if has_news || has_attachments || !(session.is_anchored || session.is_offer_unchanged()) =>
        {
            bridge::reinvite(cx, session, &bridge, request)
        }
        Role::Member(group) if has_news => group::reinvite(cx, session, &group, request),
        Role::Idle if has_news => Err(Answer::refusal(403, "the pre-established session has no communication")),
        _ => {
            session.accept(cx, inbound::Acceptance::default());
            session.run(cx);
            Ok(())
        }
    }
}

/// RFC 6086. Only the controlling function's indicators are passed on.
fn take_info(cx: &Context, session: Session, request: &Incoming) -> Refusable {
    let package = content::info_package(session.service);
    if request.headers.value("Info-Package").is_some_and(|named| !bare(&named).eq_ignore_ascii_case(&package)) {
        return Err(Answer::new(469).header("Recv-Info", package));
    }
    let other = match &session.role {
        Role::Bridge(bridge) if bridge.is_controlled_by(&session.party) => {
            bridge.check(
                request,
                &session.party,
                Session::load(cx, &bridge.other).ok_or(Answer::new(481))?.party.user,
            )?;
            Some(bridge.other.clone())
        }
        _ => None,
    };
    session.run(cx);
    if let (Some(mut other), Some(info)) = (other.and_then(|key| Session::load(cx, &key)), &request.info) {
        other.correction = Some(trust::content::indicators(info).to_xml());
        other.run(cx);
    }
    Ok(Answer::ok())
}

/// Ends a session, and its part in a call.
fn release(cx: &Context, mut session: Session) {
    let (role, key) = (std::mem::replace(&mut session.role, Role::Closing), session.key());
    let (service, user) = (session.service, session.party.user.clone());
    session.abandon(cx);
    session.run(cx);
    leave(cx, service, &key, &user, &role);
}

/// Takes a session out of its call. A pre-established one stays for the next.
fn end_call(cx: &Context, session: Session) {
    if session.is_pre_established { pre_established::detach(cx, session, "terminated") } else { release(cx, session) }
}

/// The rest of a call goes on without the session with this key, or ends.
fn leave(cx: &Context, service: mcx_wire::Service, key: &str, user: &mcx_syntax::Uri, role: &Role) {
    match role {
        Role::Bridge(bridge) => bridge::left(cx, key, bridge),
        Role::Member(group) => group::left(cx, service, group, key, user),
        Role::Idle | Role::Closing => {}
    }
}

pub(crate) fn on_outcome(cx: &Context, key: &str, outcome: &Outcome) {
    let is_awaited =
        |session: &Session| session.outbound.as_ref().is_some_and(|it| it.sequence == Some(outcome.number));
    if let Some(session) = Session::load(cx, key).filter(is_awaited) {
        outbound::answered(cx, session, &outcome.response);
    }
}

pub(crate) fn on_media(cx: &Context, key: &str, description: Result<Vec<u8>, String>) {
    let Some(mut session) = Session::load(cx, key) else { return };
    let acceptance = session.inbound.as_mut().and_then(|inbound| inbound.acceptance.take());
    let awaits_offer = session.outbound.as_ref().is_some_and(|outbound| outbound.sequence.is_none());
    match (description, acceptance) {
        (Ok(sdp), Some(acceptance)) => {
            session.send_acceptance(cx, acceptance, sdp);
            session.run(cx);
        }
        (Err(cause), Some(_)) => inbound::refuse_for_media(cx, session, &cause),
        (Ok(sdp), None) if awaits_offer => {
            session.local_sdp = sdp;
            cx.changed(Change::InviteReady(session.key()));
            session.run(cx);
        }
        (Err(_), None) if awaits_offer => outbound::failed(cx, session, 488),
        _ => {}
    }
}

/// Clears whatever was abandoned: by a peer, by a media server, or by a host that died.
pub(crate) fn on_timer(cx: &Context, key: &str) {
    let Some(mut session) = Session::load(cx, key) else { return };
    let is_due = |deadline: Option<u64>| deadline.is_some_and(|deadline| deadline <= cx.now);
    if is_due(session.outbound.as_ref().map(|outbound| outbound.deadline)) {
        session.cancel_invite(cx);
        outbound::failed(cx, session, 408);
    } else if is_due(session.inbound.as_ref().map(|inbound| inbound.deadline)) {
        if session.inbound.as_ref().is_some_and(|inbound| inbound.acceptance.is_some()) {
            inbound::refuse_for_media(cx, session, "the media server failed: it has not answered");
        } else {
            inbound::refuse(cx, session, Answer::new(408));
        }
    } else if session.lacks_prack(cx) {
        inbound::refuse(cx, session, Answer::refusal(500, "no PRACK has come"));
    } else if session.unacknowledged.take_if(|(_, deadline)| *deadline <= cx.now).is_some() || session.has_expired(cx) {
        release(cx, session);
    } else {
        session.run(cx);
    }
}
