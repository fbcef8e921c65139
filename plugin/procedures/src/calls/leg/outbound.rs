//! Writes and sends our INVITEs: RFC 3261, 13.2.1 and 14.1, with 6.3.7.1.13.

use mcx_syntax::header::{Header, Headers, header};
use mcx_wire::headers::accept_contact;
use mcx_wire::{Body, Part};

use crate::calls::state::invite::Invite;
use crate::calls::state::session::{METHODS, Session};
use crate::calls::state::transaction::Outbound;
use crate::calls::state::{priority, sdp};
use crate::delivery::Delivery;
use crate::event::{Context, TRANSACTION_LIFETIME};
use crate::sip::location::Location;
use crate::sip::outgoing;
use crate::trust::protection::Sealing;

impl Session {
    /// Sends the INVITE that is ready, with its subjects as they stand now.
    pub(crate) fn send_invite(mut self, cx: &Context, delivery: &mut Delivery, sealing: &Sealing) {
        let Some(Outbound { mut invite, .. }) = self.outbound.take_if(|it| it.sequence.is_none()) else { return };
        if !sealing.has_room(cx) {
            self.queue.push_front(invite);
            self.paused_until = Some(cx.now + 1);
            return self.send_and_save(cx);
        }
        let Some(content) = self.invite_content(cx, delivery, &mut invite) else { return self.send_and_save(cx) };
        if self.imposed_identity(cx).is_some() {
            invite.headers.retain(|(name, _)| name != "P-Asserted-Identity");
        }
        let headers = self.invite_headers(cx, &invite);
        let offer = match &mut invite.sdp {
            Some(offer) if !self.is_anchored => {
                *offer = sdp::continuing(&self.local_sdp, offer);
                &*offer
            }
            _ => &self.local_sdp,
        };
        let names = self.service.names();
        let mut body = Body(vec![Part::new(sdp::MEDIA_TYPE, offer)]);
        body.0.extend(content.info.iter().map(|info| Part::new(names.info_type, info)));
        body.0.extend(content.location.iter().map(Location::part));
        let mut others = invite.parts.clone();
        others.retain(|it| content.location.is_none() || !it.part().is(names.location_type));
        let request = self.dialog.request(cx, &self.key(), "INVITE", headers, &Body::default());
        sealing.send(cx, outgoing::with_parts(request, &body, &others));
        let sequence = Some(self.dialog.local_sequence.into());
        self.outbound = Some(Outbound { invite, sequence, deadline: cx.now + TRANSACTION_LIFETIME });
        self.send_and_save(cx);
    }

    fn invite_headers(&self, cx: &Context, invite: &Invite) -> Vec<Header> {
        let mut headers = self.asserting(cx);
        headers.extend(priority::resource_priority(cx, self.service, invite.priority.unwrap_or(self.priority)));
        headers.retain(|(name, _)| invite.headers.value(name).is_none());
        headers.extend(invite.headers.iter().cloned().chain(self.timer.request_headers()));
        if !self.is_confirmed {
            headers.extend(accept_contact(self.service));
        }
        headers.extend([header("Allow", METHODS), header("Recv-Info", self.info_package())]);
        headers
    }
}
