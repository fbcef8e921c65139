//! Calls that a partner controls: what its requests and its responses tell of its subjects (6.3.7.1.15, 6.3.7.1.17).

use mcx_contract::types;
use mcx_syntax::Uri;
use mcx_syntax::header::{Headers, header};
use mcx_wire::documents::Priority;
use mcx_wire::{Attachment, Body, Field, Info};

use super::leg::inbound::has_warning_149;
use super::state::invite::{self, Invite, NamedSubject};
use super::state::party::Party;
use super::state::priority;
use super::state::session::{Bridge, Session};
use super::state::transaction::Inbound;
use crate::event::Context;
use crate::event::change::Change;
use crate::event::subject::{Kind, Receipt, SubjectId};
use crate::participating::terminating;
use crate::records::refusals::Refusal;
use crate::records::subject::Statement;
use crate::sip::incoming::Incoming;
use crate::sip::location::Location;
use crate::sip::response::{Refusable, Response};
use crate::trust::{self, Relayed};

/// What the controlling `server` may tell our `user` in this call.
pub(super) fn check(request: &Incoming, bridge: &Bridge, server: &Party, user: &Uri) -> Refusable<Relayed> {
    Relayed::in_call(request, user, bridge.group(), &server.user, &server.address)
}

/// Stores the subjects of a partner's INVITE, so that the user's other devices hear of them too. Gives the INVITE for
/// the device in the call.
pub(super) fn take_invite(cx: &Context, relayed: &Relayed, request: &Incoming, current: Priority) -> Refusable<Invite> {
    let said: Vec<_> = relayed.alert()?.into_iter().chain(relayed.states()).collect();
    terminating::take(cx, relayed, &said);
    let mut info = relayed.call_info().with(Field::RequestUri, &relayed.user);
    if said.is_empty() && info.flag(Field::Emergency) == Some(true) {
        info = info.with(Field::Alert, false);
    }
    let asserted = header("P-Asserted-Identity", format!("<{}>", relayed.sender));
    let priorities = request.headers.values("Resource-Priority").map(|value| header("Resource-Priority", value));
    Ok(Invite {
        headers: [asserted].into_iter().chain(priorities).collect(),
        priority: Some(priority::after(&relayed.info, current)),
        info: Some(info.to_xml()),
        parts: invite::parts(
            relayed.location.as_ref().filter(|_| said.is_empty()),
            &trust::content::attachments_of(request),
        ),
        subjects: said.iter().map(|(id, _)| NamedSubject::new(id)).collect(),
        ..Invite::default()
    })
}

/// The partner has accepted what our `client` asked in its call with the `server`'s user, or in a `group`. It sends
/// no notification of that to the one who asked, so its 2xx is all that we learn.
pub(super) fn take_2xx(
    cx: &Context,
    client: &mut Session,
    server: &Party,
    group: Option<&Uri>,
    asked: &Info,
    response: &types::Response,
) {
    let service = client.service;
    let who = client.party.client_ref();
    let user = &who.user;
    let is_whole = !has_warning_149(&response.headers);
    // A request that starts or joins a call ends nothing.
    let may_end = client.is_confirmed && client.inbound.as_ref().is_some_and(|it| it.transaction.is_some());
    let mut told = Vec::new();
    let originator = asked.uri(Field::OriginatedBy).ok().flatten().unwrap_or(user.clone());
    let alert = |originator: &Uri| {
        SubjectId::alert(service, group.unwrap_or(if originator == user { &server.user } else { user }), originator)
    };
    let cancels = may_end && asked.flag(Field::Emergency) != Some(true) && asked.flag(Field::ImminentPeril).is_none();
    match asked.flag(Field::Alert).filter(|_| is_whole) {
        Some(true) => {
            cx.changed(Change::ReceiptOutdated { id: alert(user), of: who.clone(), stands: false });
            terminating::note_shown(cx, &alert(user), group.is_some(), who.clone());
            let receipt = Receipt::of_raised(&server.address, group.is_some(), &who.client);
            let asked_at = client.inbound.as_ref().map_or(cx.now, Inbound::began);
            cx.changed(Change::ReceiptImplied { id: alert(user), to: who.clone(), receipt, asked_at });
        }
        Some(false) if cancels => told.push((alert(&originator), false)),
        _ => {}
    }
    let returned = trust::content::response_info(service, response);
    for id in group.iter().flat_map(|group| Kind::STATES.map(|state| SubjectId::new(service, group, state))) {
        let was_granted = |stands: &bool| if *stands { is_whole || id.kind == Kind::Emergency } else { may_end };
        let in_response = returned.as_ref().and_then(|info| info.flag(id.kind.indicator()));
        told.extend(in_response.or(asked.flag(id.kind.indicator()).filter(was_granted)).map(|stands| (id, stands)));
    }
    for (id, stands) in &told {
        if *stands {
            terminating::infer_state(cx, id, user, Statement::new(cx, &server.address, Some(user)));
            terminating::note_shown(cx, id, true, who.clone());
        } else {
            terminating::infer_end(cx, id, user, Some(user));
        }
        cx.changed(Change::Inviting { id: id.clone(), to: who.clone() });
    }
    for (id, stands) in told {
        client.tell_in_200(cx, id, stands);
    }
}

/// The partner has refused an INVITE that we forwarded for our `client`. Nothing, unless that raised an alert.
pub(super) fn note_refused_alert(cx: &Context, client: &Session, invite: &Invite, response: &Response) {
    let asked = invite.parsed_info(client.service);
    let Some(asked) = asked.filter(|asked| asked.flag(Field::Alert) == Some(true)) else { return };
    let target = asked.uri(Field::RequestUri).ok().flatten();
    let location = Location::find(&Body(invite.parts.iter().map(Attachment::part).collect()), client.service);
    let refusal = Refusal::new(cx, client.service, client.party.user.as_str(), target.as_ref(), response);
    refusal.by_partner().at(location.as_ref()).record(cx);
}
