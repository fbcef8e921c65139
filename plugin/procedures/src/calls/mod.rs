//! Communications, as a back-to-back user agent. A [`Session`] is one INVITE dialog. A one-to-one call, or a call in
//! a partner's group, is a bridge of two; a call in one of our groups has one for each member.
//!
//! This file hands each event to a procedure. The procedures, in the files beside it, send through `leg/`, and all of
//! them use `state/`. A function that changes a session saves it before it touches another, since that may come back to
//! the first.

mod ad_hoc;
mod bridge;
mod callee;
mod group;
pub(crate) mod in_dialog;
mod leg;
mod originating;
mod partner;
pub(crate) mod pre_established;
mod priority_decision;
mod release;
mod responses;
pub(crate) mod set_up;
mod state;

use mcx_contract::types::Outcome;
use mcx_syntax::Uri;

use crate::delivery::Delivery;
use crate::event::Context;
use crate::event::change::Change;
use crate::records::users;
use crate::sip::response::Response;
use crate::stored;
use crate::trust::protection::Hop;
pub(crate) use state::priority::is_urgent;
pub(crate) use state::session::{KIND, METHODS};
use state::session::{Role, Session};

/// Acts on what a procedure has changed.
pub(crate) fn follow(cx: &Context, delivery: &mut Delivery, change: &Change) {
    match change {
        Change::InviteReady(key) => send_invite(cx, delivery, key),
        Change::Priority { service, group, alert } => group::priority_changed(cx, *service, group, alert.as_ref()),
        Change::Affiliation { service, group, user, joined } => {
            group::affiliation_changed(cx, *service, group, user, joined)
        }
        Change::Returned { service, user, device } => group::returned(cx, *service, user, device),
        Change::Participants { id, joined, left } => group::participants_changed(cx, id, joined, left),
        Change::UsersBarred => {
            for key in cx.keys(&format!("{KIND} ")) {
                let Some(session) = Session::load(cx, &key) else { continue };
                if !session.party.is_server && users::is_barred(cx, session.service, &session.party.user) {
                    release::session(cx, session);
                }
            }
        }
        _ => {}
    }
}

/// An info body that must be protected, and has no key, is not sent: its INVITE fails as if with 480.
fn send_invite(cx: &Context, delivery: &mut Delivery, key: &str) {
    let Some(session) = Session::load(cx, key) else { return };
    let sealing = session.hop().sealing(cx);
    let has_info = session.outbound.as_ref().is_some_and(|it| it.sequence.is_none() && it.invite.info.is_some());
    if has_info && sealing.is_withheld() {
        responses::fail(cx, session, 480);
    } else {
        session.send_invite(cx, delivery, &sealing);
    }
}

/// The party, for the session with this key.
pub(crate) fn hop(cx: &Context, key: &str) -> Option<Hop> {
    Session::load(cx, key).map(|session| session.hop())
}

/// The group of the session with this key, or whom its party is talking to.
pub(crate) fn target(cx: &Context, key: &str) -> Option<Uri> {
    if stored::kind(key) != KIND {
        return None;
    }
    match Session::load(cx, key)?.role {
        Role::Member(group) => Some(group),
        Role::Bridge(bridge) => Some(bridge.target),
        Role::Idle | Role::Closing => None,
    }
}

pub(crate) fn on_outcome(cx: &Context, key: &str, outcome: &Outcome) {
    let Some(session) = Session::load(cx, key) else { return };
    if session.outbound.as_ref().is_some_and(|it| it.sequence == Some(outcome.number)) {
        responses::take(cx, session, &outcome.response);
    }
}

/// The media server's SDP, for our 200 or our INVITE; or why there is none.
pub(crate) fn on_media(cx: &Context, key: &str, description: Result<Vec<u8>, String>) {
    let Some(mut session) = Session::load(cx, key) else { return };
    let acceptance = session.inbound.as_mut().and_then(|inbound| inbound.acceptance.take());
    let awaits_offer = session.outbound.as_ref().is_some_and(|outbound| outbound.sequence.is_none());
    match (description, acceptance) {
        (Ok(sdp), Some(acceptance)) => {
            session.send_200(cx, acceptance, sdp, &[]);
            session.send_and_save(cx);
        }
        (Err(cause), Some(_)) => release::refuse_for_media(cx, session, &cause),
        (Ok(sdp), None) if awaits_offer => {
            session.local_sdp = sdp;
            cx.changed(Change::InviteReady(session.key()));
            session.send_and_save(cx);
        }
        (Err(_), None) if awaits_offer => responses::fail(cx, session, 488),
        _ => {}
    }
}

/// Clears whatever was abandoned: by a peer, by a media server, or by a host that died.
pub(crate) fn on_timer(cx: &Context, key: &str) {
    let Some(mut session) = Session::load(cx, key) else { return };
    if session.outbound.as_ref().is_some_and(|outbound| outbound.deadline <= cx.now) {
        session.cancel_invite(cx);
        responses::fail(cx, session, 408);
    } else if let Some(inbound) = session.inbound.as_ref().filter(|inbound| inbound.deadline <= cx.now) {
        if inbound.acceptance.is_some() {
            release::refuse_for_media(cx, session, "the media server failed: it has not answered");
        } else {
            release::refuse(cx, session, Response::new(408));
        }
    } else if session.is_prack_overdue(cx) {
        release::refuse(cx, session, Response::refusal(500, "no PRACK has come"));
    } else if session.awaiting_ack.is_some_and(|(_, deadline)| deadline <= cx.now) {
        session.awaiting_ack = None;
        release::session(cx, session);
    } else if session.timer.expiry() <= cx.now && !session.is_busy() {
        release::session(cx, session);
    } else {
        session.send_and_save(cx);
    }
}
