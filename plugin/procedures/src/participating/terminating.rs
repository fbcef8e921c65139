//! The terminating participating function: 16.2.2.2, 16.2.2.3, and TS 29.582 X.1.2 and X.1.3.
//!
//! We answer a partner's notification ourselves. From then on its subject is stored like one of our own.

use mcx_syntax::Uri;
use mcx_wire::Field;

use crate::event::change::{Change, ClientRef, EndReach};
use crate::event::subject::{Kind, Receipt, SubjectId};
use crate::event::{Context, TRANSACTION_LIFETIME};
use crate::records::page::Page;
use crate::records::subject::{Statement, retry_deadline};
use crate::records::{forwarded, subjects, users};
use crate::sip::response::{Refusable, Response};
use crate::trust::Relayed;

/// A partner's MESSAGE. `own` is the identity that it was addressed to.
pub(crate) fn receive(cx: &Context, own: &Uri, relayed: &Relayed) -> Refusable {
    let service = relayed.info.service;
    let user = &relayed.user;
    let mut said: Vec<_> = relayed.alert()?.into_iter().chain(relayed.states()).collect();
    if relayed.group.is_none() && relayed.info.flag(Field::Emergency) == Some(false) {
        // The end of a one-to-one call's emergency.
        said.push((SubjectId::new(service, user, Kind::Emergency), false));
    }
    if said.is_empty() && !relayed.is_receipt {
        return Err(Response::refusal(400, "the MESSAGE tells of no alert, and of no state of a group"));
    }
    let not_served = || Response::refusal(404, format!("{user} is not served here"));
    // Even a user who has been removed hears the end of what they were sent.
    let is_awaited_end = said.iter().any(|(id, stands)| !stands && has_recipient(cx, id, user));
    if !users::exists(cx, service, user) {
        if !is_awaited_end {
            return Err(not_served());
        }
        said.retain(|(_, stands)| !stands);
        take(cx, relayed, &said);
    } else if relayed.is_receipt {
        take_receipt(cx, relayed);
    } else {
        take(cx, relayed, &said);
    }
    // For a user with no binding the partner gets 404. It cannot know when they are back, so we still tell them then.
    if is_awaited_end || users::is_served(cx, service, user) {
        Ok(Response::ok().asserted_by(own))
    } else {
        Err(not_served())
    }
}

fn has_recipient(cx: &Context, id: &SubjectId, user: &Uri) -> bool {
    subjects::find(cx, id).is_some_and(|subject| Page::has_user(cx, id, subject.pages, user))
}

/// Stores what a partner has said of these subjects, in a MESSAGE or an INVITE.
pub(crate) fn take(cx: &Context, relayed: &Relayed, said: &[(SubjectId, bool)]) {
    let whole = Statement::read(cx, &relayed.sender, &relayed.info, relayed.location.clone());
    let with_alert = said.iter().find_map(|(id, _)| id.originator());
    for (id, stands) in said {
        let statement = match id.originator() {
            Some(_) => whole.clone(),
            None => whole.of_state(with_alert),
        };
        state(cx, id, relayed.group.is_some(), &relayed.user, *stands, statement);
    }
}

fn state(cx: &Context, id: &SubjectId, is_for_group: bool, user: &Uri, stands: bool, statement: Statement) {
    let reach = subjects::update(cx, id, is_for_group, |subject| {
        subject.is_partners = true;
        if stands {
            subject.raise(cx, statement);
            return EndReach::Nobody;
        }
        // This soon after a start, the end may be an older one that was delayed. It then ends the subject only for
        // its own user and for those who have left, since the partner sends every member their own.
        let started = subject.start.as_ref().map_or(0, |start| start.time).max(subject.last_granted);
        if cx.now < started + TRANSACTION_LIFETIME {
            subject.deadline = retry_deadline(cx);
            let earlier = subject.end.replace(statement);
            if earlier.is_none_or(|end| end.time <= started) { EndReach::Leavers } else { EndReach::Nobody }
        } else {
            let reach = if subject.stands() || subject.end.is_none() { EndReach::Everyone } else { EndReach::Nobody };
            subject.finish(cx, statement);
            reach
        }
    });
    cx.changed(Change::Relayed { id: id.clone(), user: user.clone(), stands, reach });
    if stands && id.kind == Kind::Emergency {
        infer_end(cx, &id.beside(Kind::ImminentPeril), user, None);
    }
    if !stands && id.originator() == Some(user) {
        let of = ClientRef { user: user.clone(), client: String::new(), identity: None };
        cx.changed(Change::ReceiptOutdated { id: id.clone(), of, stands: true });
    }
}

/// The partner sends no notification of an end that the user has asked for, or that an emergency implies.
pub(crate) fn infer_end(cx: &Context, id: &SubjectId, user: &Uri, by: Option<&Uri>) {
    let Some(found) = subjects::find(cx, id).filter(|subject| subject.is_partners) else { return };
    if let Some(start) = &found.start {
        let originated_by = id.originator().filter(|originator| Some(*originator) != by).cloned();
        let end = Statement {
            originated_by,
            time: start.time,
            ..Statement::new(cx, &start.sender, by.or(start.by.as_ref()))
        };
        subjects::update(cx, id, found.is_for_group, |subject| {
            subject.end = Some(end);
            subject.deadline = retry_deadline(cx);
        });
    }
    cx.changed(Change::EndInferred { id: id.clone(), user: user.clone() });
}

/// The partner's response to the user's own request shows that one of its group's states is in progress.
pub(crate) fn infer_state(cx: &Context, id: &SubjectId, user: &Uri, statement: Statement) {
    let known = subjects::find(cx, id).and_then(|subject| subject.start);
    state(cx, id, true, user, true, known.unwrap_or(statement));
}

/// The client's own request has been granted, so it shows the subject, though nobody will send it the start.
pub(crate) fn note_shown(cx: &Context, id: &SubjectId, is_for_group: bool, client: ClientRef) {
    if subjects::ours(cx, id).is_none() {
        subjects::update(cx, id, is_for_group, |subject| {
            subject.is_partners = true;
            subject.last_granted = cx.now;
            subject.deadline = retry_deadline(cx);
        });
        cx.changed(Change::ShownByOwnRequest { id: id.clone(), by: client });
    }
}

/// 16.2.2.3.
fn take_receipt(cx: &Context, relayed: &Relayed) {
    let user = &relayed.user;
    let receipt = Receipt::read(&relayed.sender, &relayed.info);
    let state = receipt.states.first().filter(|_| receipt.alert.is_none()).map(|(state, _)| state.clone());
    let target = relayed.group.as_ref().unwrap_or(user);
    let id = SubjectId::new(relayed.info.service, target, state.unwrap_or(Kind::Alert(user.clone())));
    for (state, stands) in relayed.states() {
        if stands {
            infer_state(cx, &state, user, Statement::new(cx, &relayed.sender, None));
        } else {
            infer_end(cx, &state, user, Some(user));
        }
    }
    for to in requesters(cx, relayed, &receipt) {
        if receipt.alert == Some(true) && relayed.group.is_some() {
            note_shown(cx, &id, true, to.clone());
        }
        cx.changed(Change::Receipt { id: id.clone(), to, receipt: receipt.clone() });
    }
}

/// The client that a receipt names; or else each that has asked for such a thing without naming itself.
fn requesters(cx: &Context, relayed: &Relayed, receipt: &Receipt) -> Vec<ClientRef> {
    let service = relayed.info.service;
    let user = &relayed.user;
    let client = |client, identity| ClientRef { user: user.clone(), client, identity };
    if let Some(named) = &receipt.client_id {
        return vec![client(named.clone(), None)];
    }
    let partners = cx.site.settings.partners.iter().filter(|partner| partner.is_asserted_by(&relayed.sender));
    let mut asked: Vec<_> = partners.flat_map(|partner| forwarded::to(cx, service, user, partner)).collect();
    asked.retain(|it| !it.has_client_id && relayed.group.as_ref().is_none_or(|group| *group == it.target));
    // A refused cancellation is answered with true, and a late receipt may be for an earlier request.
    if asked.iter().any(|it| it.alert == receipt.alert) {
        asked.retain(|it| it.alert == receipt.alert);
    }
    let found: Vec<_> = asked.into_iter().map(|it| client(it.client, it.identity)).collect();
    if found.is_empty() { vec![client(String::new(), None)] } else { found }
}
