//! Our INVITEs wait their turn, since only one may be in progress in a dialog (RFC 3261, 14.1).

use mcx_contract::types::MediaAction;
use mcx_wire::{Field, Info};

use crate::calls::state::invite::Invite;
use crate::calls::state::session::Session;
use crate::calls::state::transaction::{MEDIA_TIMEOUT, Outbound};
use crate::event::change::Change;
use crate::event::{Context, TRANSACTION_LIFETIME};

/// Beyond this many the oldest is dropped. Its subjects then go by MESSAGE.
const MAX_QUEUED: usize = 8;

impl Session {
    pub(crate) fn queue_invite(&mut self, cx: &Context, invite: Invite) {
        // A re-INVITE that waits for a member to pick up must not hold back the MESSAGE.
        if self.is_confirmed || self.outbound.is_none() {
            for id in invite.subject_ids() {
                cx.changed(Change::Inviting { id, to: self.party.client_ref() });
            }
        }
        if self.queue.len() >= MAX_QUEUED {
            self.queue.pop_front();
        }
        self.queue.push_back(invite);
    }

    /// A re-INVITE that only offers this SDP, in place of any such that has not gone.
    pub(crate) fn queue_offer(&mut self, cx: &Context, sdp: Vec<u8>) {
        self.queue.retain(|waiting| waiting.is_relayed || waiting.sdp.is_none());
        self.queue_invite(cx, Invite { sdp: Some(sdp), ..Invite::default() });
    }

    /// The re-INVITE that tells a pre-established session's client how its call stands.
    pub(crate) fn communication_state(&self, state: &str) -> Invite {
        let info = Info::new(self.service).with(Field::CommunicationState, state);
        Invite { priority: Some(self.priority), info: Some(info.to_xml()), ..Invite::default() }
    }

    /// Starts the next INVITE, or a refresh that is due. It is sent when the procedure has ended and it has its SDP.
    pub(super) fn start_next_invite(&mut self, cx: &Context) {
        if self.paused_until.is_some() {
            return;
        }
        let invite = match self.queue.pop_front() {
            Some(invite) => invite,
            None if self.timer.take_refresh(cx) => Invite::default(),
            None => return,
        };
        match &invite.sdp {
            Some(sdp) if self.is_anchored && self.local_sdp.is_empty() => {
                self.ask_media(cx, MediaAction::Offer(sdp.clone()))
            }
            _ => cx.changed(Change::InviteReady(self.key())),
        }
        self.outbound = Some(Outbound { invite, sequence: None, deadline: cx.now + MEDIA_TIMEOUT });
    }

    /// Sends CANCEL, if our INVITE has been sent.
    pub(crate) fn cancel_invite(&mut self, cx: &Context) {
        let key = self.key();
        if let Some(Outbound { sequence: Some(sequence), deadline, .. }) = &mut self.outbound {
            *deadline = cx.now + TRANSACTION_LIFETIME;
            cx.send(self.dialog.cancellation(&key, *sequence, self.is_confirmed));
        }
    }

    pub(crate) fn abandon_queue(&mut self, cx: &Context) {
        for invite in self.queue.drain(..) {
            invite.abandon(cx, &self.party.client_ref());
        }
    }
}
