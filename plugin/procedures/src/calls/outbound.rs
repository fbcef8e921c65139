//! Our INVITEs: RFC 3261, 13.2 and 14.1, with 6.3.7.1.13.

use mcx_contract::types::{MediaAction, Response};
use mcx_syntax::header::{Header, Headers, header};
use mcx_wire::documents::Priority;
use mcx_wire::headers::accept_contact;
use mcx_wire::{Attachment, Body, Field, Info, Part, Service};
use serde::{Deserialize, Serialize};

use super::carriage::Carried;
use super::content::{self, SDP};
use super::inbound::{MEDIA_PATIENCE, RINGING_LIFETIME};
use super::session::{Role, Session};
use super::{METHODS, bridge, group, priority, release, renegotiation, sdp};
use crate::delivery::Delivery;
use crate::event::change::Change;
use crate::event::{Context, Instant, SECOND, TRANSACTION_LIFETIME};
use crate::sip::location::Location;
use crate::sip::outgoing;

/// Beyond this many the oldest can go. What it was to carry is then sent by MESSAGE.
const MAX_QUEUED: usize = 8;

/// What an INVITE of ours is to say. The default only refreshes the session.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Offer {
    /// Answer-Mode; and in place of those that we would write, P-Asserted-Identity and Resource-Priority.
    pub(super) headers: Vec<Header>,
    pub(super) priority: Option<Priority>,
    /// What it says of the call itself.
    pub(super) info: Option<String>,
    /// The caller's location, and the parts that we only pass on.
    pub(super) parts: Vec<Attachment>,
    /// The other party's. An anchored session uses it only as the model for its first offer.
    pub(super) sdp: Option<Vec<u8>>,
    /// Its response is passed to the other side of the bridge.
    pub(super) is_relayed: bool,
    /// It waits for the INFO that warning 149 announced.
    pub(super) awaits_correction: bool,
    pub(super) carries: Vec<Carried>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Outbound {
    pub(super) offer: Offer,
    /// None until it is sent, as while the media server makes the SDP.
    pub(super) sequence: Option<u64>,
    pub(super) deadline: Instant,
}

impl Offer {
    /// 6.3.7.1.16, second part, step 4.
    pub(super) fn correct(&mut self, service: Service, correction: &str) {
        let read = |xml: &str| Info::parse(service, xml.as_bytes()).unwrap_or(Info::new(service));
        let (own, correction) = (self.info.as_deref().map_or_else(|| Info::new(service), read), read(correction));
        let copy = |info: Info, field| info.with_optional(field, correction.flag(field));
        self.info = Some([Field::Alert, Field::Emergency, Field::ImminentPeril].into_iter().fold(own, copy).to_xml());
        self.awaits_correction = false;
    }
}

impl Session {
    pub(super) fn invite(&mut self, cx: &Context, offer: Offer) {
        // A re-INVITE that waits for a member to pick up must not hold back the MESSAGE.
        if self.is_confirmed || self.outbound.is_none() {
            let subjects = offer.carries.iter().filter_map(Carried::id);
            subjects.for_each(|id| cx.changed(Change::Inviting { id, to: self.party.client_ref() }));
        }
        if self.queue.len() >= MAX_QUEUED {
            self.queue.pop_front();
        }
        self.queue.push_back(offer);
    }

    pub(super) fn send_next(&mut self, cx: &Context) {
        if self.paused_until.is_some() {
            return;
        }
        let Some(offer) = self.queue.pop_front().or_else(|| self.timer.take_refresh(cx).then(Offer::default)) else {
            return;
        };
        let model = offer.sdp.clone().filter(|_| self.is_anchored && self.local_sdp.is_empty());
        self.outbound = Some(Outbound { offer, sequence: None, deadline: cx.now + MEDIA_PATIENCE });
        match model {
            Some(model) => self.ask_media(cx, MediaAction::Offer(model)),
            None => cx.changed(Change::InviteReady(self.key())),
        }
    }

    /// Sends the INVITE that is ready, with what is true now.
    pub(super) fn transmit(mut self, cx: &Context, delivery: &mut Delivery) {
        let sealing = self.hop().sealing(cx);
        if sealing.is_withheld()
            && self.outbound.as_ref().is_some_and(|it| it.sequence.is_none() && it.offer.info.is_some())
        {
            return failed(cx, self, 480);
        }
        let Some(Outbound { mut offer, .. }) = self.outbound.take_if(|outbound| outbound.sequence.is_none()) else {
            return;
        };
        if !sealing.has_room(cx) {
            self.queue.push_front(offer);
            self.paused_until = Some(cx.now + 1);
            return self.run(cx);
        }
        let Some(said) = self.content(cx, delivery, &mut offer) else { return self.run(cx) };
        if self.imposed_identity(cx).is_some() {
            offer.headers.retain(|(name, _)| name != "P-Asserted-Identity");
        }
        let (key, mut headers) = (self.key(), self.asserting(cx));
        headers.extend(priority::resource_priority(cx, self.service, offer.priority.unwrap_or(self.priority)));
        headers.retain(|(name, _)| offer.headers.value(name).is_none());
        headers.extend(offer.headers.iter().cloned().chain(self.timer.request_headers()));
        headers.extend(accept_contact(self.service).into_iter().filter(|_| !self.is_confirmed));
        headers.extend([header("Allow", METHODS), header("Recv-Info", content::info_package(self.service))]);
        offer.sdp = offer.sdp.map(|sdp| if self.is_anchored { sdp } else { sdp::continuing(&self.local_sdp, &sdp) });
        let sdp = offer.sdp.as_ref().filter(|_| !self.is_anchored).unwrap_or(&self.local_sdp);
        let info = said.info.iter().map(|info| Part::new(self.service.names().info_type, info));
        let body = Body(
            [Part::new(SDP, sdp)].into_iter().chain(info).chain(said.location.iter().map(Location::part)).collect(),
        );
        let mut others = offer.parts.clone();
        others.retain(|it| said.location.is_none() || !it.part().is(self.service.names().location_type));
        let invite = self.dialog.request(cx, &key, "INVITE", headers, &Body::default());
        sealing.send(cx, outgoing::with_parts(invite, &body, &others));
        let (sequence, deadline) = (Some(self.dialog.local_sequence.into()), cx.now + TRANSACTION_LIFETIME);
        self.outbound = Some(Outbound { offer, sequence, deadline });
        self.run(cx);
    }

    pub(super) fn cancel_invite(&mut self, cx: &Context) {
        let key = self.key();
        if let Some(Outbound { sequence: Some(sequence), deadline, .. }) = &mut self.outbound {
            *deadline = cx.now + TRANSACTION_LIFETIME;
            cx.send(self.dialog.cancellation(&key, *sequence, self.is_confirmed));
        }
    }

    /// Whether the party's media have moved.
    pub(super) fn take_answer(&mut self, cx: &Context, sdp: Vec<u8>) -> bool {
        if self.is_anchored {
            self.ask_media(cx, MediaAction::Answered(sdp.clone()));
        }
        let before = std::mem::replace(&mut self.remote_sdp, sdp);
        !sdp::is_same_media(&before, &self.remote_sdp)
    }
}

/// Our INVITE has ended without a response.
pub(super) fn failed(cx: &Context, session: Session, status: u16) {
    let reason = mcx_syntax::message::reason(status).into();
    answered(cx, session, &Response { status, reason, headers: Vec::new(), body: Vec::new() });
}

pub(super) fn answered(cx: &Context, mut session: Session, response: &Response) {
    let Some(mut outbound) = session.outbound.take() else { return };
    let role = session.role.clone();
    let relay = |offer: &Offer| match &role {
        Role::Bridge(bridge) if offer.is_relayed => Some(bridge.clone()),
        _ => None,
    };
    if response.status < 200 {
        let is_news = session.take_provisional(cx, outbound.sequence.unwrap_or_default(), response);
        // A 199 ends one early dialog of the callee's (RFC 6228), and not the caller's with us.
        let bridge = relay(&outbound.offer).filter(|_| is_news && response.status != 199);
        outbound.deadline = if role == Role::Closing { outbound.deadline } else { cx.now + RINGING_LIFETIME };
        session.outbound = Some(outbound);
        session.run(cx);
        return bridge.iter().for_each(|bridge| bridge::progress(cx, bridge, response));
    }
    let (mut offer, party, sdp) = (outbound.offer, session.party.clone(), session.take_final(response));
    let is_glare = response.status == 491 && !offer.is_relayed;
    if role != Role::Closing && (is_glare || (response.status == 422 && session.timer.lengthen(&response.headers))) {
        // 14.1: the owner of the Call-ID waits longer.
        let least = if session.dialog.is_ours { 2100 } else { 0 };
        session.paused_until = is_glare.then(|| cx.now + least + cx.host.random() % (19 * SECOND / 10));
        offer.settle(cx, &party.client_ref(), 491);
        session.queue.push_front(offer);
        return session.run(cx);
    }
    let (is_accepted, is_first) = (response.status < 300, !session.is_confirmed);
    is_accepted.then(|| confirm(cx, &mut session, &offer, response));
    let has_moved = sdp.clone().filter(|_| is_accepted).is_some_and(|sdp| session.take_answer(cx, sdp));
    if offer.is_relayed {
        session.negotiation.rounds = 0;
    }
    if let (Role::Member(_), Some(told)) = (&role, offer.priority) {
        // A member who refuses the re-INVITE hears of the state by MESSAGE.
        session.priority = told;
    }
    offer.settle(cx, &party.client_ref(), if response.status == 491 { 480 } else { response.status });
    session.timer.heard(cx);
    let (service, key) = (session.service, session.key());
    let is_over = !is_accepted && (is_first || [408, 481].contains(&response.status));
    session.has_left |= response.status == 481;
    session.run(cx);
    match (relay(&offer), &role) {
        (Some(bridge), _) if is_accepted => bridge::accepted(cx, &key, &bridge, &offer, response, (&party, sdp)),
        (Some(bridge), _) => bridge::refused(cx, &key, &bridge, offer, response),
        (None, Role::Bridge(_)) if has_moved => renegotiation::pass_on(cx, &key),
        (None, Role::Member(group)) if is_accepted && is_first => group::joined(cx, service, group, &key, &party),
        _ => {}
    }
    if let Some(session) = Session::load(cx, &key).filter(|_| is_over) {
        release(cx, session);
    }
}

fn confirm(cx: &Context, session: &mut Session, offer: &Offer, response: &Response) {
    session.dialog.confirm(&response.headers);
    session.timer.granted(cx, &response.headers);
    (session.is_confirmed, session.priority) = (true, offer.priority.unwrap_or(session.priority));
    if let Some(sdp) = offer.sdp.clone().filter(|_| !session.is_anchored) {
        session.local_sdp = sdp;
    }
}
