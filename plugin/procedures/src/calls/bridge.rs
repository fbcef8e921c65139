//! Two sessions back to back: a one-to-one call, or one user's part in a partner's group call.

use mcx_contract::types::Response;
use mcx_syntax::Uri;
use mcx_syntax::header::{Header, header, is_named};
use mcx_wire::documents::Priority;
use mcx_wire::{Body, Field, Info, Part, parts};
use serde::{Deserialize, Serialize};

use super::carriage::Carried;
use super::inbound::{self, Acceptance};
use super::outbound::Offer;
use super::ruling::{self, Ruling};
use super::session::{Party, Role, Session};
use super::set_up::Refused;
use super::{content, end_call, partner, priority};
use crate::controlling::{ServiceRequest, Target};
use crate::event::Context;
use crate::event::change::{Change, Confirmation};
use crate::event::subject::{Kind, SubjectId};
use crate::participating::forward;
use crate::records::affiliations::Affiliations;
use crate::records::devices::Directory;
use crate::records::users;
use crate::sip::answer::{Answer, Refusable, warning};
use crate::sip::incoming::Incoming;
use crate::site::settings::Partner;
use crate::trust::{self, Caller, Relayed};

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

impl Bridge {
    /// Whether this party of its session is the controlling function.
    pub(super) fn is_controlled_by(&self, party: &Party) -> bool {
        party.is_server && self.controller.is_none()
    }

    pub(super) fn group(&self) -> Option<&Uri> {
        self.is_for_group.then_some(&self.target)
    }

    /// What the controlling `server` may tell our `user` in this call.
    pub(super) fn check(&self, request: &Incoming, server: &Party, user: Uri) -> Refusable<Relayed> {
        Relayed::in_call(request, &user, self.group(), &server.user, &server.address)
    }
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
    to.invite(cx, Offer { sdp: Some(from.offer().to_vec()), is_relayed: true, ..offer });
    from.run(cx);
    to.run(cx);
}

/// A session towards the first of these clients that can be reached, or with none any of the user's; or towards
/// their own system.
fn reach(cx: &Context, from: &Session, user: &Uri, clients: &[String], own: &Uri) -> Refusable<Session> {
    let directory = Directory::of(cx, from.service, user);
    let devices = if clients.is_empty() { directory.all() } else { directory.of_clients(clients) };
    let device = devices.iter().find(|device| device.route.is_some());
    let device = device.ok_or_else(|| Answer::refusal(404, format!("{user} has no binding")))?;
    let (party, hop) =
        content::party_at(cx, from.service, device).ok_or(Answer::refusal(480, "calls do not reach radios"))?;
    Ok(Session::towards(cx, from.service, party, hop, own))
}

/// The controlling function sets up a one-to-one call.
pub(super) fn connect(
    cx: &Context,
    mut session: Session,
    identity: &Uri,
    call: &ServiceRequest,
    headers: &[Header],
) -> Result<(), Refused> {
    let ruling = Ruling::on(cx, call, headers, &Target::User(call.target.clone()), Priority::Normal, true);
    let (ruling, callee) =
        match ruling.and_then(|ruling| Ok((ruling, reach(cx, &session, &call.target, &[], identity)?))) {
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

/// 6.3.7.1.21 and 6.3.7.1.22: the request's account of the call, with what the controlling function has granted.
fn controlled_offer(
    cx: &Context,
    session: &mut Session,
    identity: &Uri,
    call: &ServiceRequest,
    ruling: Ruling,
    callee: &Party,
) -> Offer {
    let alert = ruling.carry_out(cx, session, identity, call, &Target::User(call.target.clone()));
    let emergency = call.info.flag(Field::Emergency);
    let info = trust::content::call_details(&call.info)
        .with(Field::RequestUri, &callee.user)
        .with(Field::CallingUser, &call.caller)
        .with_optional(Field::FunctionalAlias, call.info.text(Field::FunctionalAlias))
        .with_optional(Field::Emergency, emergency)
        .with_optional(Field::Alert, (emergency == Some(true)).then_some(false));
    session.promise(ruling.correction);
    Offer {
        priority: Some(ruling.priority),
        info: Some(info.to_xml()),
        parts: call.location.iter().filter(|_| alert.is_none()).map(content::location_part).collect(),
        carries: alert.iter().map(Carried::new).collect(),
        ..Offer::default()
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
) {
    let party =
        Party { user: call.target.clone(), client: String::new(), address: controller.clone(), is_server: true };
    let server = Session::towards(cx, caller.service, party, partner.next_hop.clone(), &session.own);
    let bridge = Bridge { other: server.key(), controller: None, target: call.target.clone(), is_for_group };
    let offer = forwarded_offer(cx, caller, call, Priority::Normal, is_for_group);
    join(cx, session, server, bridge, offer);
}

/// 6.3.7.1.18. The priority is ours to set, and never the client's.
fn forwarded_offer(
    cx: &Context,
    caller: &Caller,
    call: &ServiceRequest,
    current: Priority,
    is_for_group: bool,
) -> Offer {
    for kind in Kind::raised_in(&call.info, &call.caller).filter(|_| is_for_group) {
        let id = SubjectId::new(call.service(), &call.target, kind);
        cx.changed(Change::Asking { id, by: call.requester(Confirmation::Response).who });
    }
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
        parts: call.location.iter().map(content::location_part).chain(callee).collect(),
        ..Offer::default()
    }
}

/// The terminating participating function passes a partner's call to our user.
pub(super) fn terminate(cx: &Context, session: Session, request: &Incoming, relayed: &Relayed) -> Refusable<()> {
    let Relayed { user, group, .. } = relayed;
    if !users::exists(cx, request.service, user) {
        return Err(Answer::refusal(404, format!("{user} is not served here")));
    }
    // Its subjects are owed to the user even if the call cannot reach them.
    let offer = partner::offer(cx, relayed, request.headers, Priority::Normal)?;
    let record = Affiliations::load(cx, request.service, user);
    let latest_first: Vec<_> = group.iter().flat_map(|group| record.clients_in(group)).rev().collect();
    let callee = reach(cx, &session, user, &latest_first, &request.addressee)?;
    let target = group.as_ref().unwrap_or(user).clone();
    let bridge = Bridge { other: callee.key(), controller: None, is_for_group: group.is_some(), target };
    join(cx, session, callee, bridge, offer);
    Ok(())
}

/// A re-INVITE's content, as the session's party may say it. For a client, that is 6.3.7.1.18 up to its forwarding.
pub(super) fn read_reinvite(
    cx: &Context,
    session: &Session,
    target: &Uri,
    request: &Incoming,
) -> Refusable<(Caller, ServiceRequest)> {
    let Party { user, client, address, is_server } = &session.party;
    let caller = match is_server {
        true => Caller::reported(cx, session.service, user.clone()),
        false => Caller::at(cx, session.service, address, Some(client))
            .filter(|caller| caller.user == *user)
            .ok_or(Answer::refusal(404, warning::UNKNOWN_USER))?,
    };
    let call =
        ServiceRequest { client: client.clone(), ..ServiceRequest::aimed_at(cx, request, &caller, target.clone())? };
    Ok((caller, call))
}

pub(super) fn reinvite(cx: &Context, mut session: Session, bridge: &Bridge, request: &Incoming) -> Refusable<()> {
    let other = Session::load(cx, &bridge.other).ok_or(Answer::new(481))?;
    if other.is_busy() || !other.queue.is_empty() {
        return Err(Answer::new(491));
    }
    let user = &other.party.user;
    let relayed = bridge.is_controlled_by(&session.party).then(|| bridge.check(request, &session.party, user.clone()));
    let relayed =
        relayed.map(|checked| partner::offer(cx, &checked?, request.headers, session.priority)).transpose()?;
    if !other.party.is_server && !users::is_served(cx, other.service, user) {
        cx.note("6.3.7.1.15 step 3", format_args!("{user} has no binding for this session"));
        return Err(Answer::refusal(404, format!("{user} has no binding")));
    }
    let offer = if let Some(offer) = relayed {
        offer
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

/// Passes a provisional response back. An anchored session's media are not the other party's.
pub(super) fn progress(cx: &Context, bridge: &Bridge, response: &Response) {
    if let Some(other) = Session::load(cx, &bridge.other) {
        let body = Body::parse(&response.headers, &response.body).unwrap_or_default();
        let sdp = content::sdp(&body).ok().flatten().filter(|_| !other.is_anchored);
        let with_sdp = |answer: Answer, sdp: Vec<u8>| answer.with_body(&Body(vec![Part::new(content::SDP, &sdp)]));
        other.progress(cx, sdp.into_iter().fold(Answer::relayed(response), with_sdp));
    }
}

/// Passes a final response back: the end of 6.3.7.1.15 and of 6.3.7.1.18, and 6.3.7.1.23.
pub(super) fn answered(cx: &Context, bridge: &Bridge, offer: &Offer, response: &Response, from: &Party) {
    let Some(mut other) = Session::load(cx, &bridge.other) else { return };
    let mut relayed = trust::content::refusal(other.service, response);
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
        is_passed_on(name) && (from.is_server || !is_named(name, "Warning") || bridge.controller.is_none())
    });
    relayed
        .headers
        .extend(bridge.controller.iter().map(|identity| header("P-Asserted-Identity", format!("<{identity}>"))));
    let is_from_controller = bridge.is_controlled_by(from);
    let asked = offer.info.as_ref().and_then(|xml| Info::parse(other.service, xml.as_bytes()).ok());
    if let Some(asked) = asked.filter(|_| is_from_controller) {
        partner::granted(cx, &mut other, from, bridge.group(), &asked, response);
    }
    // Only a controlling function says how a request has turned out.
    let info = trust::content::response_info(other.service, response).map(|info| match is_from_controller {
        true => info.with_optional(Field::CallingGroup, bridge.group()).to_xml(),
        false => trust::content::call_details(&info).to_xml(),
    });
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
    end_call(cx, session);
}
