//! The call of one of our groups. It lasts until its last member leaves; the group's state outlasts it.

use mcx_syntax::{Header, Uri, header};
use mcx_wire::documents::Priority;
use mcx_wire::{Attachment, Extension, Field, Info, Service};

use super::carriage::Carried;
use super::inbound::Acceptance;
use super::outbound::Offer;
use super::ruling::Ruling;
use super::seats::{Call, Seat};
use super::session::{Party, Role, Session};
use super::set_up::{Refused, is_urgent};
use super::{ad_hoc, bridge, content, end_call, release};
use crate::controlling::{self, ServiceRequest, Target, affiliation, group_state};
use crate::event::Context;
use crate::event::change::{Change, ClientRef, Confirmation, Returning};
use crate::event::subject::{Kind, SubjectId, is_ad_hoc_group};
use crate::records::affiliations::is_phone;
use crate::records::devices::{Device, Directory, Reach};
use crate::records::{audience, roster, subjects};
use crate::sip::answer::{Answer, Refusable, warning};
use crate::sip::incoming::Incoming;
use crate::site::GroupDocument;

/// Of the parts that we only pass on, over all members. Each INVITE is stored while it rings.
const MAX_FANNED_OUT_BYTES: usize = 8 << 20;

fn can_fan_out(call: &ServiceRequest, members: usize) -> bool {
    let bytes: usize = call.attachments.iter().map(Attachment::size).sum();
    bytes.saturating_mul(members) <= MAX_FANNED_OUT_BYTES
}

fn admit(cx: &Context, call: &ServiceRequest, group: &GroupDocument, headers: &[Header]) -> Refusable<Ruling> {
    let service = call.service();
    // Only an urgent call affiliates implicitly.
    if !call.authority(cx).is_member("6.3.5", group)
        || !(is_urgent(&call.info)
            || is_ad_hoc_group(&group.id)
            || roster::includes(cx, service, &group.id, &call.caller))
    {
        cx.note("6.3.5", format_args!("{} is not affiliated to {}", call.caller, group.id));
        return Err(Answer::refusal(403, warning::NOT_AFFILIATED));
    }
    if group.preconfigured_only {
        return Err(Answer::refusal(403, warning::PRECONFIGURED_CALL));
    }
    if !can_fan_out(call, group.members(service).len()) && !is_urgent(&call.info) {
        return Err(Answer::refusal(413, "the parts to pass on are too large for a group of this size"));
    }
    if group.disabled {
        return Err(Answer::refusal(403, "the group is disabled"));
    }
    Ruling::on(cx, call, headers, &Target::Group(group.clone()), subjects::priority(cx, service, &group.id), true)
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
    let (service, user) = (session.service, &request.caller);
    let ruling = match admit(cx, request, group, headers) {
        Ok(ruling) => ruling,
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
        model: session.model(cx),
        joined: 0,
    });
    call.seat(cx, &Seat { key: session.key(), party: session.party.clone(), has_joined: true });
    (session.role, session.is_anchored) = (Role::Member(group.id.clone()), true);
    let is_ad_hoc = is_ad_hoc_group(&group.id);
    (!is_ad_hoc).then(|| affiliation::implicitly(cx, service, group, user, &request.client));
    let alert = grant(cx, session, &call.identity, request, group, &ruling);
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
        others.for_each(|devices| {
            invite(cx, &mut call, devices, Vec::new(), Some((request, attachments)), alert.as_ref())
        });
    }
    Ok(())
}

/// An upgrade, a cancellation or an alert from a member in the call.
pub(super) fn reinvite(cx: &Context, session: Session, group: &Uri, request: &Incoming) -> Refusable<()> {
    let service = session.service;
    let identity = Call::load(cx, service, group).ok_or(Answer::new(481))?.identity;
    let (_, mut call) = bridge::read_reinvite(cx, &session, group, request)?;
    let document = match is_ad_hoc_group(group) {
        true => ad_hoc::read_indicators(&mut call)?,
        false => controlling::owned_group(cx, service, group).ok_or(Answer::refusal(404, warning::UNKNOWN_GROUP))?,
    };
    let (target, current) = (Target::Group(document.clone()), subjects::priority(cx, service, group));
    let ruling = Ruling::on(cx, &call, request.headers, &target, current, false)?;
    grant(cx, session, &identity, &call, &document, &ruling);
    Ok(())
}

/// Carries out a ruling, and answers the member. Gives the alert that it has raised or cancelled.
fn grant(
    cx: &Context,
    mut session: Session,
    identity: &Uri,
    request: &ServiceRequest,
    group: &GroupDocument,
    ruling: &Ruling,
) -> Option<SubjectId> {
    let service = request.service();
    let alert = ruling.carry_out(cx, &mut session, identity, request, &Target::Group(group.clone()));
    let current = subjects::priority(cx, service, &group.id);
    let field = if current == Priority::Emergency { Field::Emergency } else { Field::ImminentPeril };
    if ruling.priority != current || request.info.flag(field) == Some(true) {
        let statement = request.statement(cx, identity).of_state(alert.as_ref().and_then(SubjectId::originator));
        let requester = request.requester(Confirmation::Response);
        for (id, stands) in group_state::set(cx, (service, &group.id), ruling.priority, &statement, Some(&requester)) {
            session.will_confirm(cx, id, stands);
        }
    }
    // The 200, or the INFO after it, tells of the state even to a client that is not affiliated itself.
    if let Some(state) = Kind::STATES.into_iter().find(|state| state.priority() == ruling.priority) {
        let (id, by) = (SubjectId::new(service, &group.id, state), session.party.client_ref());
        cx.changed(Change::Requested { id: id.clone(), by });
        if !session.confirms.contains(&(id.clone(), true)) && !is_urgent(&request.info) {
            session.will_confirm(cx, id, true);
        }
    }
    // Someone who enters a call of a higher priority than they asked for is told so in the 200.
    let is_surprise = ruling.priority > Priority::Normal && !is_urgent(&request.info);
    let info = is_surprise.then(|| Info::new(service).with(field, true).with(Field::CallingGroup, &group.id).to_xml());
    session.priority = ruling.priority;
    session.promise(ruling.correction.clone().map(|correction| correction.with(Field::CallingGroup, &group.id)));
    let headers = vec![header("P-Asserted-Identity", format!("<{identity}>"))];
    session.accept(cx, Acceptance { headers, info, ..Acceptance::default() });
    session.run(cx);
    alert
}

/// 6.3.7.1.11: invites those of one user's devices that are not `seated`.
fn invite(
    cx: &Context,
    call: &mut Call,
    devices: &[Device],
    mut seated: Vec<Party>,
    start: Option<(&ServiceRequest, &[Attachment])>,
    alert: Option<&SubjectId>,
) {
    let (service, (request, attachments)) = (call.service, start.unzip());
    let kind = if service == Service::Mcdata { Field::RequestType } else { Field::SessionType };
    let info = Info::new(service)
        .with_optional(kind, call.kind.as_ref())
        .with(Field::CallingUser, &call.initiator)
        .with(Field::CallingGroup, &call.group)
        .with_optional(Field::FunctionalAlias, request.and_then(|it| it.info.text(Field::FunctionalAlias)))
        .with_extension(Extension::CallsAlerted, is_ad_hoc_group(&call.group).then_some(true));
    for (party, hop) in devices.iter().filter_map(|device| content::party_at(cx, service, device)) {
        // A partner's server stands for all of a user's clients.
        if seated.iter().any(|other| party.is_server || other.rings_with(cx, service, &party)) {
            continue;
        }
        let mut session = Session::towards(cx, service, party.clone(), hop, &call.identity);
        (session.role, session.is_anchored) = (Role::Member(call.group.clone()), true);
        let location = request.filter(|_| alert.is_none()).and_then(|it| it.location.as_ref());
        let offer = Offer {
            sdp: Some(call.model.clone()),
            info: Some(info.to_xml()),
            parts: content::parts(location, attachments.unwrap_or_default()),
            carries: Carried::in_group(service, &call.group, alert),
            ..Offer::default()
        };
        session.ring(cx, offer);
        call.seat(cx, &Seat { key: session.key(), party: party.clone(), has_joined: false });
        seated.push(party);
        session.run(cx);
    }
}

/// 6.3.7.1.1: a re-INVITE to each member in the call. One who is still being invited gets it on joining.
pub(super) fn priority_changed(cx: &Context, service: Service, group: &Uri, alert: Option<&Uri>) {
    let Some(call) = Call::load(cx, service, group) else { return };
    let (current, alert) =
        (subjects::priority(cx, service, group), alert.map(|it| SubjectId::alert(service, group, it)));
    for mut session in call.seats(cx).iter().filter_map(|seat| Session::load(cx, &seat.key)) {
        if session.priority != current || session.outbound.is_some() {
            session.queue.retain(|waiting| waiting.carries.is_empty());
            session.invite(cx, state_update(service, group, alert.as_ref()));
            session.run(cx);
        }
    }
}

/// A re-INVITE that says how the group's state stands when it is sent.
pub(super) fn state_update(service: Service, group: &Uri, alert: Option<&SubjectId>) -> Offer {
    let info = Some(Info::new(service).with(Field::CallingGroup, group).to_xml());
    Offer { info, carries: Carried::in_group(service, group, alert), ..Offer::default() }
}

/// 16.2.3.3: a newcomer is invited into the call. Someone who is no longer affiliated leaves it.
pub(super) fn affiliation_changed(cx: &Context, service: Service, group: &Uri, user: &Uri, joined: &[String]) {
    let Some(call) = Call::load(cx, service, group) else { return };
    let mut clients = roster::clients(cx, service, group, user);
    clients.retain(|client| !is_phone(client));
    if clients.is_empty() {
        return call
            .seats_of(cx, user)
            .iter()
            .filter_map(|seat| Session::load(cx, &seat.key))
            .for_each(|it| end_call(cx, it));
    }
    clients.retain(|client| joined.contains(client));
    invite_late(cx, call, user, &Directory::of(cx, service, user).of_clients(&clients), true);
}

/// Whoever comes to match an ad hoc alert is invited into its call, and whoever stops leaves it.
pub(super) fn participants_changed(cx: &Context, id: &SubjectId, joined: &[ClientRef], left: &[ClientRef]) {
    let Some(mut call) = Call::load(cx, id.service, &id.target) else { return };
    for client in joined.iter().filter(|client| client.identity.is_some() && !call.is_chat()).collect::<Vec<_>>() {
        let seated = call.seats_of(cx, &client.user).into_iter().map(|seat| seat.party).collect();
        invite(cx, &mut call, &Directory::of(cx, id.service, &client.user).of_sender(client), seated, None, None);
    }
    for client in left {
        let is_theirs =
            |seat: &&Seat| seat.party.client == client.client || Some(&seat.party.address) == client.identity.as_ref();
        let seats = call.seats_of(cx, &client.user);
        seats.iter().filter(is_theirs).filter_map(|seat| Session::load(cx, &seat.key)).for_each(|it| end_call(cx, it));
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
    let mut news = subjects::standing_for(cx, call.service, &call.group);
    news.retain(|subject| subject.id.originator() != Some(user));
    if is_new || !news.is_empty() {
        let alert = news.iter().map(|subject| &subject.id).find(|id| id.originator().is_some());
        let seated = call.seats_of(cx, user).into_iter().map(|seat| seat.party).collect();
        invite(cx, &mut call, devices, seated, None, alert);
    }
}

pub(super) fn joined(cx: &Context, service: Service, group: &Uri, key: &str, party: &Party) {
    if let Some(mut call) = Call::load(cx, service, group) {
        call.seat(cx, &Seat { key: key.to_owned(), party: party.clone(), has_joined: true });
    }
}

pub(super) fn left(cx: &Context, service: Service, group: &Uri, key: &str, user: &Uri) {
    let invited = Call::load(cx, service, group).map(|call| call.vacate(cx, user, key)).unwrap_or_default();
    invited.iter().filter_map(|seat| Session::load(cx, &seat.key)).for_each(|session| release(cx, session));
    ad_hoc::end_state_with_call(cx, service, group);
}
