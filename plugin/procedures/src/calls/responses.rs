//! Responses to our INVITEs: RFC 3261, 13.2.2 and 14.1.

use mcx_contract::types;

use super::state::invite::Invite;
use super::state::participants::Call;
use super::state::session::{Role, Session};
use super::state::transaction::{Outbound, RINGING_LIFETIME};
use super::{bridge, release};
use crate::event::{Context, SECOND};
use crate::sip::response::Response;

/// Our INVITE has ended without a response.
pub(super) fn fail(cx: &Context, session: Session, status: u16) {
    take(cx, session, &Response::new(status).into_wire(""));
}

pub(super) fn take(cx: &Context, mut session: Session, response: &types::Response) {
    match session.outbound.take() {
        Some(outbound) if response.status < 200 => take_provisional(cx, session, outbound, response),
        Some(outbound) => take_final(cx, session, outbound.invite, response),
        None => {}
    }
}

fn take_provisional(cx: &Context, mut session: Session, mut outbound: Outbound, response: &types::Response) {
    let is_new = session.take_provisional(cx, outbound.sequence.unwrap_or_default(), response);
    // A 199 ends one early dialog of the callee's (RFC 6228), and not the caller's with us.
    let is_relayed = outbound.invite.is_relayed && is_new && response.status != 199;
    let role = session.role.clone();
    if role != Role::Closing {
        outbound.deadline = cx.now + RINGING_LIFETIME;
    }
    session.outbound = Some(outbound);
    session.send_and_save(cx);
    if is_relayed && let Role::Bridge(bridge) = role {
        bridge::relay_provisional(cx, &bridge, response);
    }
}

fn take_final(cx: &Context, mut session: Session, mut invite: Invite, response: &types::Response) {
    let status = response.status;
    let role = session.role.clone();
    let party = session.party.clone();
    let sdp = session.end_early_dialogs(response);
    let is_glare = status == 491 && !invite.is_relayed;
    if role != Role::Closing && (is_glare || (status == 422 && session.timer.lengthen(&response.headers))) {
        // 14.1: the owner of the Call-ID waits longer.
        let least = if session.dialog.is_ours { 2100 } else { 0 };
        session.paused_until = is_glare.then(|| cx.now + least + cx.host.random() % (19 * SECOND / 10));
        invite.report_status(cx, &party.client_ref(), 491);
        session.queue.push_front(invite);
        return session.send_and_save(cx);
    }
    let is_accepted = status < 300;
    let is_first = !session.is_confirmed;
    let mut has_moved = false;
    if is_accepted {
        session.dialog.confirm(&response.headers);
        session.timer.granted(cx, &response.headers);
        session.is_confirmed = true;
        if let Some(offer) = invite.sdp.as_ref().filter(|_| !session.is_anchored) {
            session.local_sdp.clone_from(offer);
        }
        if let Some(answer) = &sdp {
            has_moved = session.take_sdp_answer(cx, answer.clone());
        }
    }
    // A member who refuses the re-INVITE hears of the priority by MESSAGE.
    if is_accepted || matches!(role, Role::Member(_)) {
        session.priority = invite.priority.unwrap_or(session.priority);
    }
    if invite.is_relayed {
        session.offers_in_a_row = 0;
    }
    invite.report_status(cx, &party.client_ref(), if status == 491 { 480 } else { status });
    session.timer.heard(cx);
    session.has_left |= status == 481;
    let service = session.service;
    let key = session.key();
    session.send_and_save(cx);
    match &role {
        Role::Bridge(bridge) if invite.is_relayed && is_accepted => {
            bridge::relay_2xx(cx, &key, bridge, &invite, response, (&party, sdp))
        }
        Role::Bridge(bridge) if invite.is_relayed => bridge::relay_refusal(cx, &key, bridge, invite, response),
        Role::Bridge(_) if has_moved => bridge::offer_moved_media(cx, &key),
        Role::Member(group) if is_accepted && is_first => {
            if let Some(mut call) = Call::load(cx, service, group) {
                call.add(cx, key.clone(), &party, true);
            }
        }
        _ => {}
    }
    let is_over = !is_accepted && (is_first || matches!(status, 408 | 481));
    if is_over && let Some(session) = Session::load(cx, &key) {
        release::session(cx, session);
    }
}
