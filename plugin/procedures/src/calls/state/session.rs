//! One INVITE dialog, and what is in progress in it.

use std::collections::VecDeque;

use mcx_syntax::{Header, Uri};
use mcx_wire::Service;
use mcx_wire::documents::Priority;
use serde::{Deserialize, Serialize};

use super::invite::Invite;
use super::participants::Call;
use super::party::Party;
use super::sdp;
use super::session_timer::SessionTimer;
use super::transaction::{EarlyDialog, Inbound, Outbound, Provisionals, RINGING_LIFETIME};
use crate::event::change::Change;
use crate::event::subject::SubjectId;
use crate::event::{Context, Instant, TRANSACTION_LIFETIME};
use crate::sip::dialog::Dialog;
use crate::sip::outgoing;
use crate::sip::response::Response;
use crate::trust::Peer;
use crate::trust::protection::Hop;

pub(crate) const KIND: &str = "session";
pub(crate) const METHODS: &str = "INVITE, ACK, CANCEL, BYE, INFO, PRACK, REFER, UPDATE";

/// A refusal gives the session back, with nothing of it written.
pub(crate) type Refused = (Box<Session>, Response);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Role {
    /// A pre-established session with no call.
    Idle,
    Bridge(Bridge),
    /// In the call of this group of ours.
    Member(Uri),
    /// It ends as soon as its transactions allow.
    Closing,
}

/// One side's view of two sessions that are back to back.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Bridge {
    /// The key of the other session.
    pub(crate) other: String,
    /// The identity of our controlling function, unless a partner's controls the call.
    pub(crate) controller: Option<Uri>,
    /// Whom this session's party is talking to.
    pub(crate) target: Uri,
    pub(crate) is_for_group: bool,
}

impl Bridge {
    pub(crate) fn new(controller: Option<&Uri>, target: &Uri, is_for_group: bool) -> Self {
        Self { other: String::new(), controller: controller.cloned(), target: target.clone(), is_for_group }
    }

    /// Whether this party of its session is the controlling function.
    pub(crate) fn is_controlled_by(&self, party: &Party) -> bool {
        party.is_server && self.controller.is_none()
    }

    pub(crate) fn group(&self) -> Option<&Uri> {
        self.is_for_group.then_some(&self.target)
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Session {
    pub(crate) service: Service,
    pub(crate) dialog: Dialog,
    pub(crate) party: Party,
    /// The identity of our function.
    pub(crate) own: Uri,
    pub(crate) role: Role,
    pub(crate) priority: Priority,
    pub(crate) is_pre_established: bool,
    /// Its media end at the media server, and not at another party.
    pub(crate) is_anchored: bool,
    /// Its first INVITE has had a 2xx.
    pub(crate) is_confirmed: bool,
    /// The party has sent BYE, or 481.
    pub(crate) has_left: bool,
    #[serde(with = "serde_bytes")]
    pub(crate) local_sdp: Vec<u8>,
    #[serde(with = "serde_bytes")]
    pub(crate) remote_sdp: Vec<u8>,
    pub(crate) inbound: Option<Inbound>,
    /// The CSeq of the INVITE whose ACK is awaited, and until when.
    pub(crate) awaiting_ack: Option<(u64, Instant)>,
    pub(crate) outbound: Option<Outbound>,
    /// Our INVITEs that are waiting, and the time before which none may go.
    pub(crate) queue: VecDeque<Invite>,
    pub(crate) paused_until: Option<Instant>,
    /// The body of the INFO that warning 149 has announced.
    pub(crate) info_149: Option<String>,
    pub(crate) timer: SessionTimer,
    /// The subjects that our 200 tells the party of, and whether each stands.
    pub(crate) told_in_200: Vec<(SubjectId, bool)>,
    /// We have rung the party for the call that it is in.
    pub(crate) is_called: bool,
    pub(crate) provisionals: Provisionals,
    pub(crate) early_dialogs: Vec<EarlyDialog>,
    /// How many SDP offers of ours have followed each other since a party last asked for something.
    pub(crate) offers_in_a_row: u8,
}

impl Session {
    pub(crate) fn new(cx: &Context, service: Service, dialog: Dialog, party: Party, own: &Uri) -> Self {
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
            awaiting_ack: None,
            outbound: None,
            queue: VecDeque::new(),
            paused_until: None,
            info_149: None,
            timer: SessionTimer::new(cx),
            told_in_200: Vec::new(),
            is_called: false,
            provisionals: Provisionals::default(),
            early_dialogs: Vec::new(),
            offers_in_a_row: 0,
        }
    }

    /// One that our INVITE will start.
    pub(crate) fn towards(cx: &Context, service: Service, party: Party, hop: Option<String>, own: &Uri) -> Self {
        let sender = cx.site.settings.imposed_identity(service).filter(|_| !party.is_server).unwrap_or(own);
        Self::new(cx, service, Dialog::start(cx, sender, &party.address, hop), party, own)
    }

    pub(crate) fn load(cx: &Context, key: &str) -> Option<Self> {
        cx.get(key)
    }

    pub(crate) fn key(&self) -> String {
        format!("{KIND} {}", self.dialog.local_tag)
    }

    /// A call finds a user's pre-established sessions under this prefix.
    pub(crate) fn index_prefix(service: Service, user: &Uri) -> String {
        format!("pre-established {service} {user} ")
    }

    pub(crate) fn index_key(&self) -> Option<String> {
        self.is_pre_established.then(|| Self::index_prefix(self.service, &self.party.user) + &self.dialog.local_tag)
    }

    /// Of the callees that ring for it, the bridge now leads to the session with this key.
    pub(crate) fn bridged_to(mut self, callee: &str) -> Self {
        if let Role::Bridge(bridge) = &mut self.role {
            callee.clone_into(&mut bridge.other);
        }
        self
    }

    /// Who may send requests in this dialog.
    pub(crate) fn peer(&self) -> Peer {
        let Party { user, address, is_server, .. } = self.party.clone();
        if is_server {
            Peer::Server(address)
        } else {
            Peer::Subscriber { service: self.service, user, identity: Some(address) }
        }
    }

    pub(crate) fn hop(&self) -> Hop {
        self.party.hop(self.service, &self.own)
    }

    /// The identity that policy shows our clients in place of any other.
    pub(crate) fn imposed_identity<'a>(&self, cx: &Context<'a>) -> Option<&'a Uri> {
        cx.site.settings.imposed_identity(self.service).filter(|_| !self.party.is_server)
    }

    /// The headers that say who sends a request of ours.
    pub(crate) fn asserting(&self, cx: &Context) -> Vec<Header> {
        outgoing::asserting(self.imposed_identity(cx).unwrap_or(&self.own), self.service)
    }

    pub(crate) fn info_package(&self) -> String {
        format!("g.3gpp.{}-info", self.service)
    }

    /// Whether an INVITE is in progress, in either direction (RFC 3261, 14.1).
    pub(crate) fn is_busy(&self) -> bool {
        self.inbound.is_some() || self.outbound.is_some()
    }

    /// Whether the party waits for a call to be set up.
    pub(crate) fn is_calling(&self) -> bool {
        self.inbound.as_ref().is_some_and(|inbound| !self.is_confirmed || inbound.transaction.is_none())
    }

    /// The party's SDP, as it now wants it.
    pub(crate) fn offer(&self) -> &[u8] {
        self.inbound.as_ref().and_then(|inbound| inbound.offer.as_deref()).unwrap_or(&self.remote_sdp)
    }

    pub(crate) fn is_offer_unchanged(&self) -> bool {
        self.offer() == self.remote_sdp
    }

    /// What others are offered for the party. If it has made no offer, that is the media of its call or of its service.
    pub(crate) fn onward_offer(&self, cx: &Context) -> Vec<u8> {
        if !self.offer().is_empty() {
            self.offer().to_vec()
        } else if let Role::Member(group) = &self.role
            && let Some(call) = Call::load(cx, self.service, group)
        {
            call.first_offer
        } else {
            sdp::placeholder(self.service, cx.host.random())
        }
    }

    /// Our next 200 tells the party whether this subject stands. Later news may overtake it, so delivery must know.
    pub(crate) fn tell_in_200(&mut self, cx: &Context, id: SubjectId, stands: bool) {
        let until = cx.now + RINGING_LIFETIME + TRANSACTION_LIFETIME;
        cx.changed(Change::SentIn200 { id: id.clone(), to: self.party.client_ref(), stands, until });
        self.told_in_200.push((id, stands));
    }

    /// The party has had our last 200.
    pub(crate) fn confirm_subjects(&mut self, cx: &Context) {
        for (id, stands) in self.told_in_200.drain(..) {
            cx.changed(Change::Confirmed { id, by: self.party.client_ref(), stands });
        }
    }
}
