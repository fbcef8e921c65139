//! Two sessions back to back: a one-to-one call, or one user's part in a partner's group call.

use mcx_contract::types::Response;
use mcx_syntax::Uri;
use mcx_syntax::header::{Header, header, is_named};
use mcx_wire::documents::Priority;
use mcx_wire::{Attachment, Field, Info, Part, parts};
use serde::{Deserialize, Serialize};

use super::carriage::Carried;
use super::inbound::{self, Acceptance};
use super::outbound::Offer;
use super::ringing::{self, Rest};
use super::ruling::{self, Ruling};
use super::session::{Party, Role, Session};
use super::set_up::Refused;
use super::{callee, content, end_call, partner, priority};
use crate::controlling::{ServiceRequest, Target, cancellation};
use crate::event::Context;
use crate::event::change::{Change, Confirmation};
use crate::event::subject::{Kind, SubjectId};
use crate::participating::forward;
use crate::records::affiliations::Affiliations;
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
    pub(super) target: Uri,
    is_for_group: bool,
}

impl Bridge {
    fn new(controller: Option<&Uri>, target: &Uri, is_for_group: bool) -> Self {
        Self { other: String::new(), controller: controller.cloned(), target: target.clone(), is_for_group }
    }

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

/// Rings each callee with the caller's request, as `offer`. `bridge` is as the caller sees it, whichever of them that is.
fn join(cx: &Context, mut caller: Session, callees: Vec<Session>, bridge: Bridge, offer: Offer) {
    // A pre-established session's media end at the media server, so the other party's must too.
    caller.is_anchored |= callees.iter().any(|callee| callee.is_pre_established);
    let (key, is_anchored, keys) = (caller.key(), caller.is_anchored, Vec::from_iter(callees.iter().map(Session::key)));
    let target = if bridge.is_for_group { bridge.target.clone() } else { caller.party.user.clone() };
    let offer = Offer { sdp: Some(caller.model(cx)), is_relayed: true, ..offer };
    caller.role = Role::Bridge(Bridge { other: keys[0].clone(), ..bridge.clone() });
    caller.run(cx);
    (keys.len() > 1).then(|| ringing::add(cx, &key, keys));
    for callee in callees {
        ring(cx, callee, Bridge { other: key.clone(), target: target.clone(), ..bridge.clone() }, is_anchored, &offer);
    }
}

fn ring(cx: &Context, mut callee: Session, bridge: Bridge, is_anchored: bool, offer: &Offer) {
    (callee.role, callee.is_anchored) = (Role::Bridge(bridge), is_anchored);
    callee.ring(cx, offer.clone());
    callee.run(cx);
}

fn relay(cx: &Context, from: Session, mut to: Session, offer: Offer) {
    to.invite(cx, Offer { sdp: Some(from.model(cx)), is_relayed: true, ..offer });
    from.run(cx);
    to.run(cx);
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
    let (ruling, callees) =
        match ruling.and_then(|ruling| Ok((ruling, callee::each_client(cx, &session, &call.target, identity)?))) {
            Ok(both) => both,
            Err(refusal) => return Err((session.into(), refusal)),
        };
    let mut offer = controlled_offer(cx, &mut session, identity, call, ruling, &call.target);
    offer.headers.extend(callee::asked(headers));
    join(cx, session, callees, Bridge::new(Some(identity), &call.target, false), offer);
    Ok(())
}

/// 6.3.7.1.21 and 6.3.7.1.22: the request's account of the call, with what the controlling function has granted.
fn controlled_offer(
    cx: &Context,
    session: &mut Session,
    identity: &Uri,
    call: &ServiceRequest,
    ruling: Ruling,
    callee: &Uri,
) -> Offer {
    let alert = ruling.carry_out(cx, session, identity, call, &Target::User(call.target.clone()));
    let emergency = call.info.flag(Field::Emergency);
    let info = trust::content::call_details(&call.info)
        .with(Field::RequestUri, callee)
        .with(Field::CallingUser, &call.caller)
        .with_optional(Field::FunctionalAlias, call.info.text(Field::FunctionalAlias))
        .with_optional(Field::Emergency, emergency)
        .with_optional(Field::Alert, (emergency == Some(true)).then_some(false));
    session.promise(ruling.correction);
    Offer {
        priority: Some(ruling.priority),
        info: Some(info.to_xml()),
        parts: content::parts(call.location.as_ref().filter(|_| alert.is_none()), &call.attachments),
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
    headers: &[Header],
) {
    let party =
        Party { user: call.target.clone(), client: String::new(), address: controller.clone(), is_server: true };
    let server = Session::towards(cx, caller.service, party, partner.next_hop.clone(), &session.own);
    let mut offer = forwarded_offer(cx, caller, call, Priority::Normal, is_for_group);
    offer.headers.extend(callee::asked(headers));
    join(cx, session, vec![server], Bridge::new(None, &call.target, is_for_group), offer);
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
        .then(|| Attachment::of(&Part::new(parts::RESOURCE_LISTS_TYPE, &parts::resource_list_xml(&call.target))));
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
        parts: content::parts(call.location.as_ref(), &call.attachments).into_iter().chain(callee).collect(),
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
    let mut offer = partner::offer(cx, relayed, request, Priority::Normal)?;
    offer.headers.extend(callee::asked(request.headers));
    let callees = match group {
        Some(group) => {
            let latest_first =
                Vec::from_iter(Affiliations::load(cx, request.service, user).clients_in(group).into_iter().rev());
            vec![callee::first_of(cx, &session, user, &latest_first, &request.addressee)?]
        }
        None => callee::each_client(cx, &session, user, &request.addressee)?,
    };
    join(cx, session, callees, Bridge::new(None, group.as_ref().unwrap_or(user), group.is_some()), offer);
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
    let relayed = relayed.map(|checked| partner::offer(cx, &checked?, request, session.priority)).transpose()?;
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
            controlled_offer(cx, &mut session, identity, &call, ruling, &other.party.user)
        } else {
            priority::check_combination(cx, &call.info)?;
            ruling::authorise_start(cx, &call, target.as_ref())?;
            cancellation::check_before_forwarding(cx, &call)?;
            forwarded_offer(cx, &caller, &call, session.priority, bridge.is_for_group)
        }
    };
    relay(cx, session, other, offer);
    Ok(())
}

/// Passes a provisional response back. Early media are the other party's only if it alone rings, and is not anchored.
pub(super) fn progress(cx: &Context, bridge: &Bridge, response: &Response) {
    if let Some(mut other) = Session::load(cx, &bridge.other) {
        let is_end_to_end = |_: &_| !other.is_anchored && !ringing::is_forked(cx, &bridge.other);
        let early = content::sdp_in(&response.headers, &response.body).filter(is_end_to_end);
        other.progress(cx, Answer::relayed(response), early);
        other.run(cx);
    }
}

/// The session with this key has refused `offer`. The refusal is passed back, unless another client still rings.
pub(super) fn refused(cx: &Context, key: &str, bridge: &Bridge, offer: Offer, response: &Response) {
    let Some(other) = Session::load(cx, &bridge.other) else { return };
    // A call that fails for want of media says so if its alert stands.
    let info = trust::content::response_info(other.service, response);
    let alert_stands = info.is_some_and(|info| info.flag(Field::Alert) == Some(true));
    if !alert_stands && Session::load(cx, key).is_some_and(|session| bridge.is_controlled_by(&session.party)) {
        partner::note_refused_alert(cx, &other, &offer, &Answer::relayed(response));
    }
    let is_lost = |it: &Session| it.is_pre_established && other.is_calling() && [408, 481].contains(&response.status);
    if let Some(lost) = Session::load(cx, key).filter(is_lost) {
        // The client has restarted, or its connection has gone.
        let clients = [lost.party.client.clone()];
        if let Ok(anew) = callee::first_of(cx, &other, &lost.party.user, &clients, &lost.own) {
            ringing::add(cx, &bridge.other, vec![key.to_owned(), anew.key()]);
            ring(cx, anew, bridge.clone(), true, &offer);
        }
    }
    let status = match ringing::drop_out(cx, &bridge.other, key, response.status) {
        Rest::Rings(next) => {
            turn_to(other, &next).run(cx);
            return hang_up(cx, key);
        }
        Rest::Refused(status) => status,
    };
    let best = if status == response.status { response } else { &Answer::new(status).into_response("") };
    let mut relayed = trust::content::refusal(other.service, best);
    // A challenge, or a demand on our own request, was meant for us.
    if [401, 407, 420, 421, 422].contains(&status) {
        relayed.status = 480;
    }
    inbound::refuse(cx, turn_to(other, key), relayed);
}

fn turn_to(mut caller: Session, callee: &str) -> Session {
    if let Role::Bridge(bridge) = &mut caller.role {
        callee.clone_into(&mut bridge.other);
    }
    caller
}

/// Passes a 2xx back, from the party of the session with this key and with its answer: the end of 6.3.7.1.15 and of
/// 6.3.7.1.18, and 6.3.7.1.23.
pub(super) fn accepted(
    cx: &Context,
    key: &str,
    bridge: &Bridge,
    offer: &Offer,
    response: &Response,
    (from, sdp): (&Party, Option<Vec<u8>>),
) {
    ringing::end(cx, &bridge.other).iter().filter(|rival| *rival != key).for_each(|rival| hang_up(cx, rival));
    let Some(mut other) = Session::load(cx, &bridge.other).map(|other| turn_to(other, key)) else { return };
    let mut relayed = Answer::relayed(response);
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
        partner::note_correction(cx, &other, offer, response);
    }
    // Only a controlling function says how a request has turned out.
    let info = trust::content::response_info(other.service, response).map(|info| match is_from_controller {
        true => info.with_optional(Field::CallingGroup, bridge.group()).to_xml(),
        false => trust::content::call_details(&info).to_xml(),
    });
    other.priority = offer.priority.unwrap_or(other.priority);
    let attachments = trust::content::attachments(&response.headers, &response.body);
    other.accept(cx, Acceptance { headers: relayed.headers, info, sdp, attachments });
    other.run(cx);
}

/// The session with this key has left its bridge.
pub(super) fn left(cx: &Context, key: &str, bridge: &Bridge) {
    ringing::end(cx, key).iter().for_each(|callee| hang_up(cx, callee));
    match ringing::drop_out(cx, &bridge.other, key, 480) {
        Rest::Rings(next) => Session::load(cx, &bridge.other).into_iter().for_each(|it| turn_to(it, &next).run(cx)),
        Rest::Refused(_) => hang_up(cx, &bridge.other),
    }
}

/// The other side of this session's bridge has gone.
fn hang_up(cx: &Context, key: &str) {
    let Some(mut session) = Session::load(cx, key).filter(|session| matches!(session.role, Role::Bridge(_))) else {
        return;
    };
    session.role = Role::Idle;
    end_call(cx, session);
}
