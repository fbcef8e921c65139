//! One INVITE dialog, and what is in progress in it.

use std::collections::VecDeque;

use mcx_contract::types::{MediaAction, MediaRequest};
use mcx_syntax::{Header, Uri};
use mcx_wire::documents::Priority;
use mcx_wire::{Body, Field, Info, Service};
use serde::{Deserialize, Serialize};

use super::bridge::Bridge;
use super::inbound::{Inbound, RINGING_LIFETIME};
use super::outbound::{Offer, Outbound};
use super::renegotiation::Negotiation;
use super::session_timer::SessionTimer;
use super::{KIND, group};
use crate::event::change::{Change, ClientRef};
use crate::event::subject::SubjectId;
use crate::event::{Context, Instant, TRANSACTION_LIFETIME};
use crate::sip::answer::Answer;
use crate::sip::dialog::Dialog;
use crate::sip::outgoing;
use crate::stored::Appended;
use crate::trust::Peer;
use crate::trust::protection::Hop;

/// Who is at the far end.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Party {
    pub(super) user: Uri,
    pub(super) client: String,
    /// The client's public identity, or the server's.
    pub(super) address: Uri,
    /// A partner's server, which speaks for the user.
    pub(super) is_server: bool,
}

impl Party {
    pub(super) fn client_ref(&self) -> ClientRef {
        let identity = (!self.is_server).then(|| self.address.clone());
        ClientRef { user: self.user.clone(), client: self.client.clone(), identity }
    }

    /// From our function `own`.
    fn hop(&self, service: Service, own: &Uri) -> Hop {
        let ClientRef { user, client, identity } = self.client_ref();
        if self.is_server {
            Hop::server(service, &self.address, own)
        } else {
            Hop::Client { service, user, client, identity }
        }
    }

    /// Of one user's clients: the SIP core forks to those that share an identity, but each reads only under its own key.
    pub(super) fn rings_with(&self, cx: &Context, service: Service, other: &Self) -> bool {
        let key = |party: &Self| party.hop(service, &party.address).key(cx);
        self.address == other.address && (self.client == other.client || key(self) == key(other))
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) enum Role {
    /// A pre-established session with no call.
    Idle,
    Bridge(Bridge),
    /// In the call of this group of ours.
    Member(Uri),
    /// It ends as soon as its transactions allow.
    Closing,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Session {
    pub(super) service: Service,
    pub(super) dialog: Dialog,
    pub(super) party: Party,
    /// The identity of our function.
    pub(super) own: Uri,
    pub(super) role: Role,
    pub(super) priority: Priority,
    pub(super) is_pre_established: bool,
    /// Its media end at the media server, and not at another party.
    pub(super) is_anchored: bool,
    /// Its first INVITE has had a 2xx.
    pub(super) is_confirmed: bool,
    /// The party has sent BYE.
    pub(super) has_left: bool,
    #[serde(with = "serde_bytes")]
    pub(super) local_sdp: Vec<u8>,
    #[serde(with = "serde_bytes")]
    pub(super) remote_sdp: Vec<u8>,
    pub(super) inbound: Option<Inbound>,
    /// The CSeq of the INVITE whose ACK is awaited, and until when.
    pub(super) unacknowledged: Option<(u64, Instant)>,
    pub(super) outbound: Option<Outbound>,
    /// Our INVITEs that are waiting, and the time before which none may go.
    pub(super) queue: VecDeque<Offer>,
    pub(super) paused_until: Option<Instant>,
    /// The info body that follows warning 149.
    pub(super) correction: Option<String>,
    pub(super) timer: SessionTimer,
    /// What our 200 tells the party of these subjects. It is stored after the rest, which format 1 had alone.
    #[serde(skip)]
    pub(super) confirms: Vec<(SubjectId, bool)>,
    /// We have rung the party for the call that it is in. This and the next are appended.
    #[serde(skip)]
    pub(super) is_called: bool,
    #[serde(skip)]
    pub(super) negotiation: Negotiation,
}

impl Session {
    pub(super) fn new(cx: &Context, service: Service, dialog: Dialog, party: Party, own: &Uri) -> Self {
        Self {
            service,
            dialog,
            party,
            own: own.clone(),
            role: Role::Idle,
            priority: Priority::Normal,
            is_pre_established: false,
            is_anchored: false,
            is_confirmed: false,
            has_left: false,
            local_sdp: Vec::new(),
            remote_sdp: Vec::new(),
            inbound: None,
            unacknowledged: None,
            outbound: None,
            queue: VecDeque::new(),
            paused_until: None,
            correction: None,
            timer: SessionTimer::new(cx),
            confirms: Vec::new(),
            is_called: false,
            negotiation: Negotiation::default(),
        }
    }

    /// One that our INVITE will start.
    pub(super) fn towards(cx: &Context, service: Service, party: Party, hop: Option<String>, own: &Uri) -> Self {
        let sender = cx.site.settings.imposed_identity(service).filter(|_| !party.is_server).unwrap_or(own);
        Self::new(cx, service, Dialog::start(cx, sender, &party.address, hop), party, own)
    }

    pub(crate) fn load(cx: &Context, key: &str) -> Option<Self> {
        let (mut session, confirms, Appended((is_called, negotiation, circumstances))) =
            cx.get_or_upgrade(key, |old: Self| (old.without_copies(), Vec::new(), Appended::default()))?;
        session.dialog.circumstances = circumstances;
        Some(Self { confirms, is_called, negotiation, ..session })
    }

    /// In format 1 a member's waiting re-INVITEs held copies of alerts and states.
    fn without_copies(mut self) -> Self {
        let Role::Member(group) = &self.role else { return self };
        let (service, waiting) = (self.service, self.queue.len());
        let is_copy =
            |xml: &String| Info::parse(service, xml.as_bytes()).is_ok_and(|it| it.text(Field::CallingGroup).is_some());
        self.queue.retain(|offer| !offer.info.as_ref().is_some_and(is_copy));
        if self.queue.len() < waiting {
            self.queue.push_back(group::state_update(service, group, None));
        }
        self
    }

    /// Who may send requests in this dialog.
    pub(super) fn peer(&self) -> Peer {
        let Party { user, address, is_server, .. } = self.party.clone();
        if is_server {
            Peer::Server(address)
        } else {
            Peer::Subscriber { service: self.service, user, identity: Some(address) }
        }
    }

    pub(super) fn hop(&self) -> Hop {
        self.party.hop(self.service, &self.own)
    }

    /// Our next 200 tells the party this, and may be overtaken by later news.
    pub(super) fn will_confirm(&mut self, cx: &Context, id: SubjectId, stands: bool) {
        let until = cx.now + RINGING_LIFETIME + TRANSACTION_LIFETIME;
        cx.changed(Change::Responding { id: id.clone(), to: self.party.client_ref(), stands, until });
        self.confirms.push((id, stands));
    }

    /// The party has had our last 200.
    pub(super) fn confirm_subjects(&mut self, cx: &Context) {
        for (id, stands) in self.confirms.drain(..) {
            cx.changed(Change::Confirmed { id, by: self.party.client_ref(), stands });
        }
    }

    /// The identity that policy shows our clients in place of any other.
    pub(super) fn imposed_identity<'a>(&self, cx: &Context<'a>) -> Option<&'a Uri> {
        cx.site.settings.imposed_identity(self.service).filter(|_| !self.party.is_server)
    }

    /// The headers that say who sends a request of ours.
    pub(super) fn asserting(&self, cx: &Context) -> Vec<Header> {
        outgoing::asserting(self.imposed_identity(cx).unwrap_or(&self.own), self.service)
    }

    pub(super) fn key(&self) -> String {
        format!("{KIND} {}", self.dialog.local_tag)
    }

    /// Whether an INVITE is in progress, in either direction (RFC 3261, 14.1).
    pub(super) fn is_busy(&self) -> bool {
        self.inbound.is_some() || self.outbound.is_some()
    }

    pub(super) fn ask_media(&self, cx: &Context, action: MediaAction) {
        let leg = self.dialog.local_tag.clone();
        let call = match &self.role {
            Role::Member(group) => group.to_string(),
            // A bridge goes by its caller's leg.
            Role::Bridge(bridge) if self.is_called || self.dialog.is_ours => bridge.other[KIND.len() + 1..].to_owned(),
            _ => leg.clone(),
        };
        cx.ask_media(MediaRequest { token: self.key(), service: self.service.to_string(), call, leg, action });
    }

    /// Refuses the party's INVITE and cancels ours.
    pub(super) fn abandon(&mut self, cx: &Context) {
        if let Some(inbound) = self.inbound.take() {
            inbound.refuse(cx, self.dialog.refusal(cx, Answer::new(487)));
        }
        if !self.is_confirmed {
            self.cancel_invite(cx);
        }
        let mut offers: Vec<_> = self.queue.drain(..).collect();
        offers.extend(self.outbound.as_mut().map(|outbound| std::mem::take(&mut outbound.offer)));
        offers.iter().for_each(|offer| offer.abandon(cx, &self.party.client_ref()));
        // A cancelled INVITE may still be answered, and then needs a BYE.
        self.outbound.take_if(|outbound| self.is_confirmed || outbound.sequence.is_none());
    }

    /// Sends what may go now, and stores the rest.
    pub(super) fn run(mut self, cx: &Context) {
        let key = self.key();
        let is_settled = self.unacknowledged.is_none() && !self.is_busy();
        if self.role == Role::Closing && (is_settled || self.has_left) {
            return self.remove(cx);
        }
        self.paused_until.take_if(|until| *until <= cx.now);
        if is_settled {
            self.send_correction(cx);
            self.send_next(cx);
        }
        let deadlines = [
            self.inbound.as_ref().map(|inbound| inbound.deadline),
            self.outbound.as_ref().map(|outbound| outbound.deadline),
            self.unacknowledged.map(|(_, deadline)| deadline),
            self.paused_until,
            self.send_reliably(cx),
            Some(self.timer.next_event(cx)),
        ];
        cx.set_timer(&key, deadlines.into_iter().flatten().min());
        self.dialog.register(cx, &key);
        self.index_key().iter().for_each(|index| cx.put(index, &key));
        cx.put(
            &key,
            &(&self, &self.confirms, Appended((self.is_called, &self.negotiation, &self.dialog.circumstances))),
        );
    }

    fn remove(mut self, cx: &Context) {
        let key = self.key();
        if self.is_confirmed && !self.has_left {
            cx.send(self.dialog.request(cx, &key, "BYE", self.asserting(cx), &Body(Vec::new())));
        }
        if self.is_anchored {
            self.ask_media(cx, MediaAction::Release);
        }
        self.dialog.unregister(cx);
        self.index_key().iter().for_each(|index| cx.delete(index));
        cx.delete(&key);
        cx.set_timer(&key, None);
    }
}
