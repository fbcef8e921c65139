//! Two sessions back to back: a one-to-one call, or one user's part in a partner's group call.

use mcx_contract::types::Response;
use mcx_syntax::Uri;
use mcx_syntax::header::{Header, Headers, header, is_named};
use mcx_wire::documents::Priority;
use mcx_wire::{Body, Field, Info, parts};
use serde::{Deserialize, Serialize};

use super::inbound::{self, Acceptance};
use super::outbound::Offer;
use super::ruling::{self, Ruling};
use super::session::{Party, Role, Session};
use super::set_up::Refused;
use super::{content, pre_established, priority, release};
use crate::answer::{Answer, Refusable, warning};
use crate::context::Context;
use crate::controlling::{Notification, Target};
use crate::delivery::route;
use crate::incoming::Incoming;
use crate::notice::Location;
use crate::participating::affiliations::Affiliations;
use crate::participating::{alert, bindings, forward};
use crate::site::settings::{Home, Partner};
use crate::trust::Caller;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Bridge {
    /// The key of the other session.
    pub(super) other: String,
    /// The identity of our controlling function, unless a partner's controls the call.
    controller: Option<Uri>,
    /// Whom this session's party is talking to.
    target: Uri,
    is_for_group: bool,
}

/// Joins two sessions, and passes the first one's request on as `offer`. `bridge` is as the first one sees it.
fn join(cx: &Context, mut caller: Session, mut callee: Session, bridge: Bridge, offer: Offer) {
    let target = if bridge.is_for_group { bridge.target.clone() } else { caller.party.user.clone() };
    (callee.role, callee.is_anchored) =
        (Role::Bridge(Bridge { other: caller.key(), target, ..bridge.clone() }), caller.is_anchored);
    caller.role = Role::Bridge(bridge);
    relay(cx, caller, callee, offer);
}

fn relay(cx: &Context, from: Session, mut to: Session, offer: Offer) {
    to.invite(Offer { sdp: Some(from.offer().to_vec()), is_relayed: true, ..offer });
    from.run(cx);
    to.run(cx);
}

/// A session towards a user's client, or towards their own system.
fn reach(cx: &Context, from: &Session, user: &Uri, client: &str, own: &Uri) -> Refusable<Session> {
    let routes = route::resolve_one(cx, from.service, user, client).swap_remove(0).routes;
    let route = routes.first().ok_or_else(|| Answer::refusal(404, format!("{user} has no binding")))?;
    let (party, hop) = content::party_at(cx, from.service, user, client, route)
        .ok_or(Answer::refusal(480, "calls do not reach radios"))?;
    Ok(Session::towards(cx, from.service, party, hop, own))
}

/// The controlling function sets up a one-to-one call.
pub(super) fn connect(
    cx: &Context,
    mut session: Session,
    identity: &Uri,
    call: &Notification,
    headers: &[Header],
) -> Result<(), Refused> {
    let ruling = Ruling::on(cx, call, headers, &Target::User(call.target.clone()), Priority::Normal, true);
    let (ruling, callee) =
        match ruling.and_then(|ruling| Ok((ruling, reach(cx, &session, &call.target, "", identity)?))) {
            Ok(both) => both,
            Err(refusal) => return Err((session.into(), refusal)),
        };
    let offer = controlled_offer(cx, &mut session, identity, call, ruling, &callee.party);
    let bridge = Bridge {
        other: callee.key(),
        controller: Some(identity.clone()),
        target: call.target.clone(),
        is_for_group: false,
    };
    join(cx, session, callee, bridge, offer);
    Ok(())
}

/// 6.3.7.1.21 and 6.3.7.1.22: a copy of the request's info, with what the controlling function has granted.
fn controlled_offer(
    cx: &Context,
    session: &mut Session,
    identity: &Uri,
    call: &Notification,
    ruling: Ruling,
    callee: &Party,
) -> Offer {
    const DECIDED: [Field; 10] = [
        Field::CallingUser,
        Field::CallingGroup,
        Field::Alert,
        Field::Organisation,
        Field::OriginatedBy,
        Field::ClientId,
        Field::ImminentPeril,
        Field::AlertReceived,
        Field::EmergencyReceived,
        Field::CommunicationState,
    ];
    let mut news = ruling.carry_out(cx, identity, call, &Target::User(call.target.clone()));
    news.info =
        DECIDED.into_iter().fold(call.info.clone(), |info, field| info.with_optional(field, news.info.text(field)));
    if call.info.flag(Field::Emergency) == Some(true) && news.info.flag(Field::Alert).is_none() {
        news.info = news.info.with(Field::Alert, false);
    }
    let offer = news.offer_for(cx, callee);
    news.finish(cx);
    session.promise(ruling.correction);
    offer
}

/// The originating participating function passes a call to a partner's controlling function.
pub(super) fn forward(
    cx: &Context,
    session: Session,
    caller: &Caller,
    call: &Notification,
    (controller, partner): (&Uri, &Partner),
    is_for_group: bool,
) {
    let party =
        Party { user: call.target.clone(), client: String::new(), address: controller.clone(), is_server: true };
    let server = Session::towards(cx, caller.service, party, partner.next_hop.clone(), &session.own);
    let bridge = Bridge { other: server.key(), controller: None, target: call.target.clone(), is_for_group };
    let offer = forwarded_offer(cx, caller, call, Priority::Normal, is_for_group);
    join(cx, session, server, bridge, offer);
}

/// 6.3.7.1.18. The priority is ours to set, and never the client's.
fn forwarded_offer(cx: &Context, caller: &Caller, call: &Notification, current: Priority, is_for_group: bool) -> Offer {
    let callee = (!is_for_group)
        .then(|| (parts::RESOURCE_LISTS_TYPE.to_owned(), parts::resource_list_xml(&call.target).into_bytes()));
    Offer {
        headers: vec![header("P-Asserted-Identity", format!("<{}>", forward::asserted_identity(cx, caller)))],
        priority: Some(priority::after(&call.info, current)),
        info: Some(
            call.info
                .clone()
                .with(Field::RequestUri, &call.target)
                .with_optional(Field::ClientId, Some(&call.client).filter(|id| !id.is_empty()))
                .to_xml(),
        ),
        parts: call.location.iter().map(|it| (it.content_type.clone(), it.bytes.clone())).chain(callee).collect(),
        ..Offer::default()
    }
}

/// The terminating participating function passes a partner's call to our user.
pub(super) fn terminate(
    cx: &Context,
    session: Session,
    request: &Incoming,
    user: &Uri,
    group: Option<Uri>,
) -> Refusable<()> {
    if !cx.site.settings.user_home(request.service, user).is_some_and(Home::is_here) {
        return Err(Answer::refusal(404, format!("{user} is not served here")));
    }
    let affiliated =
        group.as_ref().and_then(|group| Affiliations::load(cx, request.service, user).clients_in(group).pop());
    let callee = reach(cx, &session, user, &affiliated.unwrap_or_default(), &request.addressee)?;
    let bridge = Bridge {
        other: callee.key(),
        controller: None,
        is_for_group: group.is_some(),
        target: group.unwrap_or(user.clone()),
    };
    join(cx, session, callee, bridge, copied_offer(request, Priority::Normal));
    Ok(())
}

/// 6.3.7.1.17: whichever of the identity, the priority, the info and the location a partner's request has.
fn copied_offer(request: &Incoming, current: Priority) -> Offer {
    let copy = |name| request.headers.values(name).map(move |value| header(name, value));
    let list =
        request.body.part(parts::RESOURCE_LISTS_TYPE).map(|part| (part.content_type.clone(), part.bytes.to_vec()));
    Offer {
        headers: copy("P-Asserted-Identity").chain(copy("Resource-Priority")).collect(),
        priority: request.info.as_ref().map(|info| priority::after(info, current)),
        info: request.info.clone().map(|info| info.without(Field::AccessToken).to_xml()),
        parts: Location::find(&request.body, request.service)
            .map(|it| (it.content_type, it.bytes))
            .into_iter()
            .chain(list)
            .collect(),
        ..Offer::default()
    }
}

/// A re-INVITE's content, as the session's party may say it. For a client, that is 6.3.7.1.18 up to its forwarding.
pub(super) fn read_reinvite(
    cx: &Context,
    session: &Session,
    target: &Uri,
    request: &Incoming,
) -> Refusable<(Caller, Notification)> {
    let Party { user, client, address, is_server } = &session.party;
    let caller = match is_server {
        true => Caller::vouched(cx, session.service, user.clone()),
        false => bindings::caller(cx, session.service, address, Some(client))
            .filter(|caller| caller.user == *user)
            .ok_or(Answer::refusal(404, warning::UNKNOWN_USER))?,
    };
    let info = request.info.clone().unwrap_or(Info::new(session.service));
    let call = Notification {
        location: Location::find(&request.body, session.service),
        names_service: true,
        names_user: false,
        caller: user.clone(),
        profile: caller.profile.clone(),
        client: client.clone(),
        target: target.clone(),
        originated_by: info.uri(Field::OriginatedBy)?,
        info: if *is_server { info } else { alert::vouch(cx, &caller, info)? },
    };
    Ok((caller, call))
}

pub(super) fn reinvite(cx: &Context, mut session: Session, bridge: &Bridge, request: &Incoming) -> Refusable<()> {
    let other = Session::load(cx, &bridge.other).ok_or(Answer::new(481))?;
    if other.is_busy() || !other.queue.is_empty() {
        return Err(Answer::new(491));
    }
    if !other.party.is_server {
        require_binding(
            cx,
            &other,
            request.info.as_ref().filter(|_| session.party.is_server && bridge.controller.is_none()),
        )?;
    }
    let offer = if session.party.is_server && bridge.controller.is_none() {
        copied_offer(request, session.priority)
    } else {
        let (caller, call) = read_reinvite(cx, &session, &bridge.target, request)?;
        let target = if bridge.is_for_group {
            cx.site.group(&bridge.target).map(Target::Group)
        } else {
            Some(Target::User(bridge.target.clone()))
        };
        if let (Some(identity), Some(target)) = (&bridge.controller, &target) {
            let ruling = Ruling::on(cx, &call, request.headers, target, session.priority, false)?;
            controlled_offer(cx, &mut session, identity, &call, ruling, &other.party)
        } else {
            priority::check_combination(cx, &call.info)?;
            ruling::authorise_start(cx, &call, target.as_ref())?;
            forwarded_offer(cx, &caller, &call, session.priority, bridge.is_for_group)
        }
    };
    relay(cx, session, other, offer);
    Ok(())
}

/// 6.3.7.1.15, steps 2 and 3. `info` is the controlling function's, if that is a partner's.
fn require_binding(cx: &Context, session: &Session, info: Option<&Info>) -> Refusable<()> {
    let named = info.map(|info| info.uri(Field::RequestUri)).transpose()?.flatten();
    let user = named.as_ref().unwrap_or(&session.party.user);
    if *user != session.party.user || !bindings::has_any(cx, session.service, user) {
        cx.note("6.3.7.1.15 step 3", format_args!("{user} has no binding for this session"));
        return Err(Answer::refusal(404, format!("{user} has no binding")));
    }
    Ok(())
}

/// Passes a provisional response back. An anchored session's media are not the other party's.
pub(super) fn progress(cx: &Context, bridge: &Bridge, response: &Response) {
    if let Some(other) = Session::load(cx, &bridge.other) {
        let bare = Response { headers: Vec::new(), body: Vec::new(), ..response.clone() };
        other.progress(cx, Answer::relayed(if other.is_anchored { &bare } else { response }));
    }
}

/// Passes a final response back: the end of 6.3.7.1.15 and of 6.3.7.1.18, and 6.3.7.1.23.
pub(super) fn answered(cx: &Context, bridge: &Bridge, offer: &Offer, response: &Response, is_from_server: bool) {
    let Some(mut other) = Session::load(cx, &bridge.other) else { return };
    let mut relayed = Answer::relayed(response);
    if response.status >= 300 {
        // A challenge, or a demand on the session timer, was meant for us.
        relayed.status = if [401, 407, 422].contains(&response.status) { 480 } else { response.status };
        return inbound::refuse(cx, other, relayed);
    }
    let body = Body::parse(&response.headers, &response.body).unwrap_or(Body(Vec::new()));
    let is_passed_on = |name: &str| {
        is_named(name, "Warning") || (is_named(name, "P-Asserted-Identity") && bridge.controller.is_none())
    };
    relayed.headers.retain(|(name, _)| {
        is_passed_on(name) && (is_from_server || !is_named(name, "Warning") || bridge.controller.is_none())
    });
    relayed
        .headers
        .extend(bridge.controller.iter().map(|identity| header("P-Asserted-Identity", format!("<{identity}>"))));
    let info = Info::find(&body).ok().flatten().filter(|info| info.service == other.service).map(|info| info.to_xml());
    other.priority = offer.priority.unwrap_or(other.priority);
    other.accept(cx, Acceptance { headers: relayed.headers, info, sdp: content::sdp(&body).ok().flatten() });
    other.run(cx);
}

/// The other side of this session's bridge has gone.
pub(super) fn hang_up(cx: &Context, key: &str) {
    let Some(mut session) = Session::load(cx, key).filter(|session| matches!(session.role, Role::Bridge(_))) else {
        return;
    };
    session.role = Role::Idle;
    if session.is_pre_established { pre_established::detach(cx, session, "terminated") } else { release(cx, session) }
}
