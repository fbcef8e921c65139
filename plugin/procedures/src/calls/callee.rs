//! How a call reaches a user's clients: by a new INVITE, or in a pre-established session (9.2.5.2.2.2).

use mcx_syntax::Uri;
use mcx_syntax::header::{Header, Headers, bare, header, is_named};
use mcx_wire::Field;
use mcx_wire::parts::AnswerMode;

use super::state::invite::Invite;
use super::state::party::Party;
use super::state::session::{Role, Session};
use crate::event::Context;
use crate::records::answer_modes;
use crate::records::devices::{Device, Directory};
use crate::sip::response::{Refusable, Response};

const ANSWER_MODE: &str = "Answer-Mode";

/// A session for each of a user's clients; or one towards their own system. `from` is the caller's.
pub(super) fn each_client(cx: &Context, from: &Session, user: &Uri, own: &Uri) -> Refusable<Vec<Session>> {
    let mut standing_by = standing_by(cx, from, user);
    let mut sessions: Vec<Session> = Vec::new();
    for (party, hop) in parties(cx, from, user, &Directory::of(cx, from.service, user).all())? {
        let is_theirs = |it: &Session| {
            if it.party.client.is_empty() || party.client.is_empty() {
                it.party.address.is_same_identity(&party.address)
            } else {
                it.party.client == party.client
            }
        };
        if let Some(index) = standing_by.iter().rposition(is_theirs) {
            sessions.push(standing_by.remove(index));
        } else if !sessions.iter().any(|it| !it.is_pre_established && it.party.rings_with(cx, from.service, &party)) {
            sessions.push(Session::towards(cx, from.service, party, hop, own));
        }
    }
    Ok(sessions)
}

/// A session towards the first of these clients that can be reached, or with none any of the user's.
pub(super) fn first_of(cx: &Context, from: &Session, user: &Uri, clients: &[String], own: &Uri) -> Refusable<Session> {
    let directory = Directory::of(cx, from.service, user);
    let devices = if clients.is_empty() { directory.all() } else { directory.of_clients(clients) };
    let (party, hop) = parties(cx, from, user, &devices)?.swap_remove(0);
    Ok(Session::towards(cx, from.service, party, hop, own))
}

/// There is at least one.
fn parties(cx: &Context, from: &Session, user: &Uri, devices: &[Device]) -> Refusable<Vec<(Party, Option<String>)>> {
    if devices.iter().all(|device| device.route.is_none()) {
        return Err(Response::refusal(404, format!("{user} has no binding")));
    }
    let parties: Vec<_> = devices.iter().filter_map(|device| Party::at(cx, from.service, device)).collect();
    if parties.is_empty() { Err(Response::refusal(480, "calls do not reach radios")) } else { Ok(parties) }
}

fn asked_mode(headers: &[Header]) -> Option<AnswerMode> {
    AnswerMode::named(bare(&headers.value(ANSWER_MODE)?))
}

/// The caller's Answer-Mode, to pass on.
pub(super) fn answer_mode(headers: &[Header]) -> Option<Header> {
    asked_mode(headers).map(|mode| header(ANSWER_MODE, mode.name()))
}

/// A user's pre-established sessions that are free for a call, those refreshed longest ago first.
fn standing_by(cx: &Context, from: &Session, user: &Uri) -> Vec<Session> {
    let keys = cx.scan::<String>(&Session::index_prefix(from.service, user));
    let mut free: Vec<_> =
        keys.iter().filter(|key| **key != from.key()).filter_map(|key| Session::load(cx, key)).collect();
    free.retain(|it| it.role == Role::Idle && !it.is_busy() && it.queue.is_empty());
    free.sort_by_key(|session| session.timer.refreshed());
    free
}

/// Sends the INVITE that offers the party a call. It answers by itself only if neither it nor the caller asks for
/// manual commencement (TS 24.379, 11.1.1.3.2; RFC 5373).
pub(super) fn ring(cx: &Context, mut callee: Session, mut invite: Invite) {
    let Party { user, client, address, is_server } = &callee.party;
    let setting = if *is_server { None } else { answer_modes::of(cx, callee.service, user, client, address) };
    let mode = asked_mode(&invite.headers).max(setting);
    invite.headers.retain(|(name, _)| !is_named(name, ANSWER_MODE));
    invite.headers.extend(mode.map(|mode| header(ANSWER_MODE, mode.name())));
    if let Some(info) = invite.parsed_info(callee.service) {
        let state = callee.is_pre_established.then_some("establish-request");
        invite.info = Some(info.with_optional(Field::CommunicationState, state).to_xml());
    }
    callee.is_called = true;
    callee.queue_invite(cx, invite);
    callee.send_and_save(cx);
}
