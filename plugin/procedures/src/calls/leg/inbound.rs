//! Takes and accepts the party's INVITEs: RFC 3261, 13.3 and 14.2.

use mcx_contract::types::MediaAction;
use mcx_syntax::header::{Header, Headers};
use mcx_wire::{Attachment, Body, Part, headers};

use super::provisional::{OPTION_TAG, requires_100rel};
use crate::calls::state::invite::Invite;
use crate::calls::state::party::Party;
use crate::calls::state::sdp;
use crate::calls::state::session::{METHODS, Session};
use crate::calls::state::session_timer::SessionTimer;
use crate::calls::state::transaction::{Acceptance, Inbound, MEDIA_TIMEOUT, Provisionals};
use crate::event::{Context, SECOND, TRANSACTION_LIFETIME};
use crate::sip::dialog::{self, Dialog};
use crate::sip::incoming::{self, Incoming};
use crate::sip::response::{Refusable, Response, reply, warning};

/// How long the INFO that warning 149 announces may take. The client is then told without it.
const INFO_TIMEOUT: u64 = 4 * SECOND;
const MAX_IDENTIFIER_BYTES: usize = 1000;
/// The option tags that an INVITE may require.
const EXTENSIONS: [&str; 7] =
    ["timer", OPTION_TAG, "answermode", "resource-priority", "tdialog", "norefersub", "recipient-list-invite"];

/// A CANCEL has no To tag, so it finds its session by this.
pub(crate) fn cancel_key(headers: &[Header]) -> Refusable<String> {
    let call_id = headers.value("Call-ID").unwrap_or_default();
    let key = format!("invite {call_id} {}", incoming::tag(headers, "From").unwrap_or_default());
    if key.len() > MAX_IDENTIFIER_BYTES {
        return Err(Response::refusal(
            400,
            format!("Call-ID and the From tag pass the limit of {MAX_IDENTIFIER_BYTES} bytes"),
        ));
    }
    Ok(key)
}

pub(crate) fn has_warning_149(headers: &[Header]) -> bool {
    headers::warnings(headers).iter().any(|text| text.starts_with("149"))
}

impl Session {
    /// The session that the party's INVITE starts. Nothing is written yet.
    pub(crate) fn of_invite(cx: &Context, request: &Incoming, party: Party) -> Refusable<Self> {
        cancel_key(request.headers)?;
        let dialog = Dialog::accept(cx, request.headers)?;
        let mut session = Self::new(cx, request.service, dialog, party, &request.addressee);
        session.take_invite(cx, request)?;
        Ok(session)
    }

    pub(crate) fn take_invite(&mut self, cx: &Context, request: &Incoming) -> Refusable<()> {
        if self.inbound.as_ref().is_some_and(|inbound| inbound.transaction.is_some()) {
            let refusal = Response::refusal(500, "an earlier INVITE has no answer yet");
            return Err(refusal.header("Retry-After", (cx.host.random() % 11).to_string()));
        } else if self.is_busy() {
            return Err(Response::new(491));
        }
        let mut unsupported = request.headers.items("Require");
        unsupported.retain(|tag| !EXTENSIONS.iter().any(|known| known.eq_ignore_ascii_case(tag)));
        if !unsupported.is_empty() {
            return Err(Response::new(420).header("Unsupported", unsupported.join(", ")));
        }
        self.inbound = Some(Inbound {
            transaction: Some(request.arrival.transaction.clone()),
            sequence: dialog::sequence(request.headers)?,
            offer: sdp::find(&request.body)?,
            timer: SessionTimer::asked(cx, request.headers)?,
            ..Inbound::new(cx)
        });
        self.dialog.retarget(cx, request.headers);
        let rseq = requires_100rel(request.headers).then(|| cx.host.random() % (1 << 30));
        self.provisionals = Provisionals { rseq, ..Provisionals::default() };
        self.offers_in_a_row = 0;
        // The party could not send this without having had our last 200.
        self.awaiting_ack = None;
        self.confirm_subjects(cx);
        Ok(())
    }

    /// Grants the party's request, as soon as there is SDP for the 200. `attachments` are those of the other party's
    /// 200, and are left out of one that waits for the media server.
    pub(crate) fn accept(&mut self, cx: &Context, mut acceptance: Acceptance, attachments: &[Attachment]) {
        let needs_media = self.is_anchored && (!self.is_offer_unchanged() || self.local_sdp.is_empty());
        let has_offer = !self.offer().is_empty();
        let offer = self.onward_offer(cx);
        let Some(inbound) = &mut self.inbound else { return };
        if let Some(affiliation) = inbound.implicit.take() {
            affiliation.complete(cx, false);
        }
        if inbound.transaction.is_none() {
            self.accept_refer(cx, &acceptance);
        } else if needs_media {
            inbound.acceptance = Some(acceptance);
            inbound.deadline = cx.now + MEDIA_TIMEOUT;
            self.ask_media(cx, if has_offer { MediaAction::Answer(offer) } else { MediaAction::Offer(offer) });
        } else {
            let sdp = match acceptance.sdp.take().filter(|_| !self.is_anchored) {
                Some(answer) if !has_offer => sdp::as_offer(&answer),
                Some(answer) => sdp::continuing(&self.local_sdp, &answer),
                None => self.local_sdp.clone(),
            };
            self.send_200(cx, acceptance, sdp, attachments);
        }
    }

    /// 6.3.7.1.16: the controlling function has accepted a pre-established session's call. A re-INVITE tells the client,
    /// with the priority of our INVITE; after warning 149 it first waits for the INFO.
    fn accept_refer(&mut self, cx: &Context, acceptance: &Acceptance) {
        let own_info = self.inbound.take().and_then(|inbound| inbound.info_149);
        let awaits_info_149 = own_info.is_some() || has_warning_149(&acceptance.headers);
        self.info_149 = own_info.or(self.info_149.take());
        self.paused_until = awaits_info_149.then_some(cx.now + INFO_TIMEOUT);
        self.confirm_subjects(cx);
        self.queue_invite(cx, Invite { awaits_info_149, ..self.communication_state("establish-success") });
    }

    /// 6.3.7.1.23.
    pub(crate) fn send_200(
        &mut self,
        cx: &Context,
        acceptance: Acceptance,
        mut sdp: Vec<u8>,
        attachments: &[Attachment],
    ) {
        let Some(inbound) = self.inbound.take() else { return };
        let Some(transaction) = inbound.transaction else { return };
        let mut ok =
            self.dialog.response(cx, Response::ok()).header("Allow", METHODS).header("Recv-Info", self.info_package());
        if acceptance.headers.value("P-Asserted-Identity").is_none() {
            ok = ok.asserted_by(&self.own);
        }
        ok.headers.extend(acceptance.headers);
        if let Some(identity) = self.imposed_identity(cx) {
            ok = ok.asserted_by(identity);
        }
        if self.is_pre_established {
            ok = ok.header("Supported", "tdialog, norefersub");
        }
        if inbound.info_149.is_some() {
            ok = ok.because(warning::INFO_PENDING);
            self.info_149 = inbound.info_149;
        }
        // A party that has had an early answer may ignore the SDP of the 200, so a re-INVITE repeats any change.
        let early = std::mem::take(&mut self.provisionals.sdp);
        if !early.is_empty() && early != sdp {
            sdp = sdp::succeeding(&early, &sdp);
            if !sdp::is_same_media(&early, &sdp) {
                self.queue_offer(cx, sdp.clone());
            }
        }
        let mut body = Body(vec![Part::new(sdp::MEDIA_TYPE, &sdp)]);
        body.0.extend(acceptance.info.iter().map(|info| Part::new(self.service.names().info_type, info)));
        self.timer = inbound.timer;
        reply(cx, &transaction, self.timer.grant(cx, ok.with_parts(&body, attachments)));
        self.local_sdp = sdp;
        if let Some(offer) = inbound.offer {
            self.remote_sdp = offer;
        }
        self.is_confirmed = true;
        self.awaiting_ack = Some((inbound.sequence, cx.now + TRANSACTION_LIFETIME));
    }
}
