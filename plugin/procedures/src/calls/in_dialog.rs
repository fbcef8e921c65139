//! The party's requests in a session's dialog, and its CANCEL.

use mcx_contract::types::Arrival;
use mcx_syntax::header::{Headers, bare};
use mcx_wire::{Body, Part, location};

use super::leg::inbound::cancel_key;
use super::state::session::{METHODS, Role, Session};
use super::state::session_timer::SessionTimer;
use super::state::transaction::Acceptance;
use super::state::{priority, sdp};
use super::{bridge, group, partner, pre_established, release};
use crate::event::Context;
use crate::participating::location::report;
use crate::sip::dialog;
use crate::sip::incoming::{Incoming, Parsed};
use crate::sip::response::{Refusable, Response, reply};
use crate::trust::{self, Caller, Speaker};

/// None when the response is sent by other means, or not at all.
pub(crate) fn receive(
    cx: &Context,
    key: &str,
    speaker: &Speaker,
    request: &Parsed,
    arrival: &Arrival,
) -> Refusable<Option<Response>> {
    let mut session =
        Session::load(cx, key).filter(|it| it.dialog.matches(request.headers)).ok_or(Response::new(481))?;
    speaker.require_peer(cx, &session.peer(), request.method)?;
    match request.method {
        "ACK" => return take_ack(cx, session, request).map(|()| None),
        "CANCEL" => return take_cancel(cx, session, request, arrival),
        _ => session.dialog.admit(cx, request.headers)?,
    }
    if session.dialog.is_ours && !session.is_confirmed {
        session.dialog.forget_early();
    }
    if request.method == "PRACK" {
        session.take_prack(request.headers)?;
        session.send_and_save(cx);
        return Ok(Some(Response::ok()));
    }
    if request.method == "BYE" {
        reply(cx, &arrival.transaction, Response::ok());
        session.has_left = true;
        release::session(cx, session);
        return Ok(None);
    }
    if session.role == Role::Closing {
        return Err(Response::new(481));
    }
    let incoming = request.in_session(session.service, &session.own, arrival)?;
    take_location(cx, &session, &incoming);
    match request.method {
        "INVITE" => take_reinvite(cx, session, &incoming).map(|()| None),
        "UPDATE" => take_update(cx, session, &incoming).map(Some),
        "INFO" => take_info(cx, session, &incoming).map(Some),
        "REFER" => pre_established::refer(cx, session, &incoming).map(|()| None),
        "OPTIONS" => Ok(Some(Response::ok().header("Allow", METHODS))),
        _ => Err(Response::new(405).header("Allow", METHODS)),
    }
}

/// A CANCEL without a To tag.
pub(crate) fn cancel(
    cx: &Context,
    speaker: &Speaker,
    request: &Parsed,
    arrival: &Arrival,
) -> Refusable<Option<Response>> {
    let session = cx.get::<String>(&cancel_key(request.headers)?).and_then(|key| Session::load(cx, &key));
    let session = session.ok_or(Response::new(481))?;
    speaker.require_peer(cx, &session.peer(), request.method)?;
    take_cancel(cx, session, request, arrival)
}

/// RFC 3261, 9.2. A re-INVITE that has been passed on runs its course.
fn take_cancel(cx: &Context, session: Session, request: &Parsed, arrival: &Arrival) -> Refusable<Option<Response>> {
    let invite = session.inbound.as_ref().map(|it| it.sequence).or(session.awaiting_ack.map(|(sequence, _)| sequence));
    if invite.or(session.dialog.remote_sequence) != Some(dialog::sequence(request.headers)?) {
        return Err(Response::new(481));
    }
    reply(cx, &arrival.transaction, Response::ok().tagged(&session.dialog.local_tag));
    if !session.is_confirmed && session.inbound.is_some() {
        release::refuse(cx, session, Response::new(487));
    }
    Ok(None)
}

fn take_ack(cx: &Context, mut session: Session, ack: &Parsed) -> Refusable<()> {
    let sequence = dialog::sequence(ack.headers)?;
    if session.awaiting_ack.is_none_or(|(awaited, _)| awaited != sequence) {
        return Ok(());
    }
    session.awaiting_ack = None;
    session.confirm_subjects(cx);
    // The answer to the offer in our 200, where the INVITE had none.
    let has_moved = match ack.body().and_then(sdp::find) {
        Ok(Some(answer)) => session.take_sdp_answer(cx, answer),
        _ => false,
    };
    let key = session.key();
    session.send_and_save(cx);
    if has_moved {
        bridge::offer_moved_media(cx, &key);
    }
    Ok(())
}

/// Any request of a client's may have a location report in its body.
fn take_location(cx: &Context, Session { party, service, .. }: &Session, request: &Incoming) {
    if cx.site.tracking().is_some()
        && !party.is_server
        && request.body.0.iter().any(location::is_location)
        && let Some(caller) = Caller::at(cx, *service, &party.address, Some(&party.client))
        && caller.user == party.user
    {
        report::take_from_body(cx, &caller, &request.body);
    }
}

fn take_reinvite(cx: &Context, mut session: Session, request: &Incoming) -> Refusable<()> {
    session.take_invite(cx, request)?;
    let has_indicator = request.info.as_ref().is_some_and(priority::has_indicator);
    let has_attachments = !trust::content::attachments_of(request).is_empty();
    let moves_media = !session.is_anchored && !session.is_offer_unchanged();
    match session.role.clone() {
        Role::Bridge(bridge) if has_indicator || has_attachments || moves_media => {
            bridge::reinvite(cx, session, &bridge, request)
        }
        Role::Member(group) if has_indicator => group::reinvite(cx, session, &group, request),
        Role::Idle if has_indicator => Err(Response::refusal(403, "the pre-established session has no communication")),
        _ => {
            session.accept(cx, Acceptance::default(), &[]);
            session.send_and_save(cx);
            Ok(())
        }
    }
}

/// RFC 3311, as a refresh. A change of media needs an INVITE.
fn take_update(cx: &Context, mut session: Session, request: &Incoming) -> Refusable {
    let offer = sdp::find(&request.body)?;
    if offer.as_ref().is_some_and(|offer| !sdp::is_same_media(offer, &session.remote_sdp)) || request.info.is_some() {
        return Err(Response::refusal(488, "an UPDATE may only refresh the session; use a re-INVITE"));
    }
    session.timer = SessionTimer::asked(cx, request.headers)?;
    session.dialog.retarget(cx, request.headers);
    let mut ok = session.timer.grant(cx, session.dialog.response(cx, Response::ok()));
    if offer.is_some() {
        ok = ok.with_body(&Body(vec![Part::new(sdp::MEDIA_TYPE, &session.local_sdp)]));
    }
    session.send_and_save(cx);
    Ok(ok)
}

/// RFC 6086. Only the controlling function's indicators are passed on.
fn take_info(cx: &Context, session: Session, request: &Incoming) -> Refusable {
    let package = session.info_package();
    if request.headers.value("Info-Package").is_some_and(|named| !bare(&named).eq_ignore_ascii_case(&package)) {
        return Err(Response::new(469).header("Recv-Info", package));
    }
    let client = match &session.role {
        Role::Bridge(bridge) if bridge.is_controlled_by(&session.party) => {
            let client = Session::load(cx, &bridge.other).ok_or(Response::new(481))?;
            partner::check(request, bridge, &session.party, &client.party.user)?;
            Some(client)
        }
        _ => None,
    };
    session.send_and_save(cx);
    if let Some(mut client) = client
        && let Some(info) = &request.info
    {
        client.info_149 = Some(trust::content::indicators(info).to_xml());
        client.send_and_save(cx);
    }
    Ok(Response::ok())
}
