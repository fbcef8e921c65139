//! The call of one of our groups. It lasts until its last member leaves; the group's state outlasts it.

use mcx_syntax::{Header, Uri, header};
use mcx_wire::documents::Priority;
use mcx_wire::{Attachment, Extension, Field, Info, Service};

use super::priority_decision::{self, PriorityDecision};
use super::state::invite::{self, Invite, NamedSubject};
use super::state::participants::Call;
use super::state::party::Party;
use super::state::priority::is_urgent;
use super::state::session::{Refused, Role, Session};
use super::state::transaction::Acceptance;
use super::{ad_hoc, callee, release};
use crate::controlling::{self, ServiceRequest, Target, affiliation, group_state};
use crate::event::Context;
use crate::event::change::{Change, ClientRef, Confirmation, Returning};
use crate::event::subject::{Kind, SubjectId, is_ad_hoc_group};
use crate::records::affiliations::is_phone;
use crate::records::devices::{Device, Directory, Reach};
use crate::records::{audience, roster, subjects};
use crate::sip::incoming::Incoming;
use crate::sip::response::{Refusable, Response, warning};
use crate::site::GroupDocument;

/// Of the parts that we only pass on, over all members. Each INVITE is stored while it rings.
const MAX_FANNED_OUT_BYTES: usize = 8 << 20;

fn can_fan_out(call: &ServiceRequest, members: usize) -> bool {
    let bytes: usize = call.attachments.iter().map(Attachment::size).sum();
    bytes.saturating_mul(members) <= MAX_FANNED_OUT_BYTES
}

fn admit(
    cx: &Context,
    call: &ServiceRequest,
    group: &GroupDocument,
    headers: &[Header],
) -> Refusable<PriorityDecision> {
    let service = call.service();
    // Only an urgent call affiliates implicitly.
    if !call.authority(cx).is_member("6.3.5", group)
        || !(is_urgent(&call.info)
            || is_ad_hoc_group(&group.id)
            || roster::includes(cx, service, &group.id, &call.caller))
    {
        cx.note("6.3.5", format_args!("{} is not affiliated to {}", call.caller, group.id));
        return Err(Response::refusal(403, warning::NOT_AFFILIATED));
    }
    if group.preconfigured_only {
        return Err(Response::refusal(403, warning::PRECONFIGURED_CALL));
    }
    if !can_fan_out(call, group.members(service).len()) && !is_urgent(&call.info) {
        return Err(Response::refusal(413, "the parts to pass on are too large for a group of this size"));
    }
    if group.disabled {
        return Err(Response::refusal(403, "the group is disabled"));
    }
    PriorityDecision::on(
        cx,
        call,
        headers,
        &Target::Group(group.clone()),
        subjects::priority(cx, service, &group.id),
        true,
    )
}

/// A member starts the group's call, or joins it. The one who starts it invites the rest, except in a chat.
pub(super) fn join(
    cx: &Context,
    mut session: Session,
    identity: &Uri,
    request: &ServiceRequest,
    group: &GroupDocument,
    headers: &[Header],
) -> Result<(), Refused> {
    let service = session.service;
    let user = &request.caller;
    let decision = match admit(cx, request, group, headers) {
        Ok(decision) => decision,
        Err(refusal) => return Err((session.into(), refusal)),
    };
    let ongoing = Call::load(cx, service, &group.id);
    let is_first = ongoing.is_none();
    let mut call = ongoing.unwrap_or_else(|| Call {
        service,
        group: group.id.clone(),
        identity: identity.clone(),
        initiator: user.clone(),
        kind: request.info.text(Field::SessionType).or(request.info.text(Field::RequestType)).map(str::to_owned),
        first_offer: session.onward_offer(cx),
        joined: 0,
    });
    call.add(cx, session.key(), &session.party, true);
    session.role = Role::Member(group.id.clone());
    session.is_anchored = true;
    let is_ad_hoc = is_ad_hoc_group(&group.id);
    if !is_ad_hoc {
        affiliation::implicitly(cx, service, group, user, &request.client);
    }
    let alert = grant(cx, session, &call.identity, request, group, &decision);
    if is_first && !call.is_chat() {
        let audience =
            if is_ad_hoc { ad_hoc::audience(cx, service, &group.id).into() } else { audience::of(cx, service, group) };
        let others = audience.chunk_by(|one, other| one.user == other.user).filter(|devices| devices[0].user != *user);
        // An emergency is never refused for its size.
        let attachments = if can_fan_out(request, group.members(service).len().max(audience.len())) {
            &request.attachments[..]
        } else {
            &[]
        };
        for devices in others {
            invite(cx, &mut call, devices, Vec::new(), Some((request, attachments)), alert.as_ref());
        }
    }
    Ok(())
}

/// An upgrade, a cancellation or an alert from a member in the call.
pub(super) fn reinvite(cx: &Context, session: Session, group: &Uri, request: &Incoming) -> Refusable<()> {
    let service = session.service;
    let identity = Call::load(cx, service, group).ok_or(Response::new(481))?.identity;
    let (_, mut call) = priority_decision::read_in_session(cx, &session, group, request)?;
    let document = if is_ad_hoc_group(group) {
        ad_hoc::read_indicators(&mut call)?
    } else {
        controlling::owned_group(cx, service, group).ok_or(Response::refusal(404, warning::UNKNOWN_GROUP))?
    };
    let target = Target::Group(document.clone());
    let current = subjects::priority(cx, service, group);
    let decision = PriorityDecision::on(cx, &call, request.headers, &target, current, false)?;
    grant(cx, session, &identity, &call, &document, &decision);
    Ok(())
}

/// Carries out a decision, and sends the member its 200. Gives the alert that it has raised or cancelled.
fn grant(
    cx: &Context,
    mut session: Session,
    identity: &Uri,
    request: &ServiceRequest,
    group: &GroupDocument,
    decision: &PriorityDecision,
) -> Option<SubjectId> {
    let service = request.service();
    let alert = decision.carry_out(cx, &mut session, identity, request, &Target::Group(group.clone()));
    let current = subjects::priority(cx, service, &group.id);
    let field = if current == Priority::Emergency { Field::Emergency } else { Field::ImminentPeril };
    if decision.priority != current || request.info.flag(field) == Some(true) {
        let statement = request.statement(cx, identity).of_state(alert.as_ref().and_then(SubjectId::originator));
        let requester = request.requester(Confirmation::Response);
        for (id, stands) in group_state::set(cx, (service, &group.id), decision.priority, &statement, Some(&requester))
        {
            session.tell_in_200(cx, id, stands);
        }
    }
    // The 200, or the INFO after it, tells of the state even to a client that is not affiliated itself.
    if let Some(state) = Kind::STATES.into_iter().find(|state| state.priority() == decision.priority) {
        let id = SubjectId::new(service, &group.id, state);
        cx.changed(Change::ShownByOwnRequest { id: id.clone(), by: session.party.client_ref() });
        if !session.told_in_200.contains(&(id.clone(), true)) && !is_urgent(&request.info) {
            session.tell_in_200(cx, id, true);
        }
    }
    // Someone who enters a call of a higher priority than they asked for is told so in the 200.
    let is_surprise = decision.priority > Priority::Normal && !is_urgent(&request.info);
    let info = is_surprise.then(|| Info::new(service).with(field, true).with(Field::CallingGroup, &group.id).to_xml());
    session.priority = decision.priority;
    session.plan_info_149(decision.info_149.clone().map(|info| info.with(Field::CallingGroup, &group.id)));
    let headers = vec![header("P-Asserted-Identity", format!("<{identity}>"))];
    session.accept(cx, Acceptance { headers, info, ..Acceptance::default() }, &[]);
    session.send_and_save(cx);
    alert
}

/// 6.3.7.1.11: invites those of one user's devices that are not `present` in the call. The members who are invited at the `start`
/// get the caller's alias, location and attachments too.
fn invite(
    cx: &Context,
    call: &mut Call,
    devices: &[Device],
    mut present: Vec<Party>,
    start: Option<(&ServiceRequest, &[Attachment])>,
    alert: Option<&SubjectId>,
) {
    let service = call.service;
    let (request, attachments) = start.unzip();
    let kind = if service == Service::Mcdata { Field::RequestType } else { Field::SessionType };
    let info = Info::new(service)
        .with_optional(kind, call.kind.as_ref())
        .with(Field::CallingUser, &call.initiator)
        .with(Field::CallingGroup, &call.group)
        .with_optional(Field::FunctionalAlias, request.and_then(|it| it.info.text(Field::FunctionalAlias)))
        .with_extension(Extension::CallsAlerted, is_ad_hoc_group(&call.group).then_some(true));
    for (party, hop) in devices.iter().filter_map(|device| Party::at(cx, service, device)) {
        // A partner's server stands for all of a user's clients.
        if present.iter().any(|other| party.is_server || other.rings_with(cx, service, &party)) {
            continue;
        }
        let mut session = Session::towards(cx, service, party.clone(), hop, &call.identity);
        session.role = Role::Member(call.group.clone());
        session.is_anchored = true;
        let location = request.filter(|_| alert.is_none()).and_then(|it| it.location.as_ref());
        let invite = Invite {
            sdp: Some(call.first_offer.clone()),
            info: Some(info.to_xml()),
            parts: invite::parts(location, attachments.unwrap_or_default()),
            subjects: NamedSubject::in_group(service, &call.group, alert),
            ..Invite::default()
        };
        call.add(cx, session.key(), &party, false);
        present.push(party);
        callee::ring(cx, session, invite);
    }
}

/// 6.3.7.1.1: a re-INVITE to each member in the call. One who is still being invited gets it on joining.
pub(super) fn priority_changed(cx: &Context, service: Service, group: &Uri, alert: Option<&Uri>) {
    let Some(call) = Call::load(cx, service, group) else { return };
    let current = subjects::priority(cx, service, group);
    let alert = alert.map(|it| SubjectId::alert(service, group, it));
    for mut session in call.participants(cx).iter().filter_map(|it| Session::load(cx, &it.session)) {
        if session.priority != current || session.outbound.is_some() {
            session.queue.retain(|waiting| waiting.subjects.is_empty());
            let info = Some(Info::new(service).with(Field::CallingGroup, group).to_xml());
            let subjects = NamedSubject::in_group(service, group, alert.as_ref());
            session.queue_invite(cx, Invite { info, subjects, ..Invite::default() });
            session.send_and_save(cx);
        }
    }
}

/// 16.2.3.3: a newcomer is invited into the call. Someone who is no longer affiliated leaves it.
pub(super) fn affiliation_changed(cx: &Context, service: Service, group: &Uri, user: &Uri, joined: &[String]) {
    let Some(call) = Call::load(cx, service, group) else { return };
    let mut clients = roster::clients(cx, service, group, user);
    clients.retain(|client| !is_phone(client));
    if clients.is_empty() {
        return drop_parties(cx, &call, user, |_| true);
    }
    clients.retain(|client| joined.contains(client));
    invite_late(cx, call, user, &Directory::of(cx, service, user).of_clients(&clients), true);
}

/// Whoever comes to match an ad hoc alert is invited into its call, and whoever stops leaves it.
pub(super) fn participants_changed(cx: &Context, id: &SubjectId, joined: &[ClientRef], left: &[ClientRef]) {
    let Some(mut call) = Call::load(cx, id.service, &id.target) else { return };
    let is_chat = call.is_chat();
    for client in joined.iter().filter(|client| client.identity.is_some() && !is_chat) {
        let present = parties(cx, &call, &client.user);
        invite(cx, &mut call, &Directory::of(cx, id.service, &client.user).of_sender(client), present, None, None);
    }
    for client in left {
        let is_theirs =
            |party: &Party| party.client == client.client || Some(&party.address) == client.identity.as_ref();
        drop_parties(cx, &call, &client.user, is_theirs);
    }
}

fn parties(cx: &Context, call: &Call, user: &Uri) -> Vec<Party> {
    call.participants_of(cx, user).into_iter().map(|it| it.party).collect()
}

fn drop_parties(cx: &Context, call: &Call, user: &Uri, is_meant: impl Fn(&Party) -> bool) {
    for participant in call.participants_of(cx, user) {
        if is_meant(&participant.party)
            && let Some(session) = Session::load(cx, &participant.session)
        {
            release::call(cx, session);
        }
    }
}

pub(super) fn returned(cx: &Context, service: Service, user: &Uri, returning: &Returning) {
    for call in roster::groups_of(cx, service, user).iter().filter_map(|group| Call::load(cx, service, group)) {
        let mut devices = Directory::of(cx, service, user).of_clients(&roster::clients(cx, service, &call.group, user));
        devices.retain(|device| device.is(returning));
        invite_late(cx, call, user, &devices, false);
    }
}

/// The INVITE carries the first alert. One who has only come back is invited only if there is something to tell:
/// they may have declined the call before.
fn invite_late(cx: &Context, mut call: Call, user: &Uri, devices: &[Device], is_new: bool) {
    if call.is_chat() || devices.iter().all(|device| device.reach == Reach::Unbound) {
        return;
    }
    let mut standing = subjects::standing_for(cx, call.service, &call.group);
    standing.retain(|subject| subject.id.originator() != Some(user));
    if is_new || !standing.is_empty() {
        let alert = standing.iter().map(|subject| &subject.id).find(|id| id.originator().is_some());
        let present = parties(cx, &call, user);
        invite(cx, &mut call, devices, present, None, alert);
    }
}
