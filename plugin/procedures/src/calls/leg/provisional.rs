//! Provisional responses in both directions: reliable ones (RFC 3262), and the early dialogs that they make.

use mcx_contract::types;
use mcx_syntax::header::{self, Header, Headers, header};
use mcx_wire::{Body, Part};

use crate::calls::state::sdp;
use crate::calls::state::session::Session;
use crate::calls::state::transaction::{EarlyDialog, Reliable};
use crate::event::{Context, Instant, SECOND};
use crate::sip::incoming::tag;
use crate::sip::response::{Refusable, Response, reply};

pub(super) const OPTION_TAG: &str = "100rel";
const T1: u64 = SECOND / 2;
/// With it, the CSeq of an early dialog stays below that of the BYE which a host sends after a second 2xx.
const MAX_PRACKS: u64 = 64;
const MAX_EARLY_DIALOGS: usize = 16;

pub(super) fn requires_100rel(headers: &[Header]) -> bool {
    headers.items("Require").iter().any(|tag| tag.eq_ignore_ascii_case(OPTION_TAG))
}

impl Session {
    /// Passes on a provisional response. A reliable one has no SDP, so that the answer can wait for whoever picks up.
    pub(crate) fn relay_provisional(&mut self, cx: &Context, mut response: Response, early_sdp: Option<Vec<u8>>) {
        let Some(inbound) = &self.inbound else { return };
        let Some(transaction) = &inbound.transaction else { return };
        let sent = &mut self.provisionals;
        if sent.rseq.is_some() {
            // Section 5: without an offer in the INVITE, the first reliable response would have to make one.
            let is_repeat = sent.awaiting_prack.as_ref().is_some_and(|it| it.status == response.status);
            sent.next = (inbound.offer.is_some() && !is_repeat).then_some(response.status);
            return;
        }
        if let Some(early) = early_sdp.map(|early| sdp::continuing(&self.local_sdp, &early))
            && inbound.offer.is_some()
            && (sent.sdp.is_empty() || sent.sdp == early)
        {
            response = response.with_body(&Body(vec![Part::new(sdp::MEDIA_TYPE, &early)]));
            sent.sdp = early;
        }
        reply(cx, transaction, self.dialog.response(cx, response.reasserted(self.imposed_identity(cx))));
    }

    /// Section 3: one reliable response is out at a time, and goes again at doubling intervals. Gives when that is next.
    pub(super) fn send_reliable_provisional(&mut self, cx: &Context) -> Option<Instant> {
        let inbound = self.inbound.as_ref()?;
        let transaction = inbound.transaction.as_ref()?;
        let sent = &mut self.provisionals;
        let rseq = sent.rseq.as_mut()?;
        if sent.awaiting_prack.is_none() {
            let status = sent.next.take()?;
            sent.awaiting_prack =
                Some(Reliable { status, sequence: inbound.sequence, first_sent: cx.now, due: cx.now });
            *rseq += 1;
        }
        let out = sent.awaiting_prack.as_mut()?;
        if out.due <= cx.now {
            out.due = (2 * cx.now + T1 - out.first_sent).min(out.first_sent + 64 * T1).max(cx.now + 1);
            let response = Response::new(out.status).header("Require", OPTION_TAG).header("RSeq", rseq.to_string());
            reply(cx, transaction, self.dialog.response(cx, response));
        }
        Some(out.due)
    }

    pub(crate) fn is_prack_overdue(&self, cx: &Context) -> bool {
        let out = self.provisionals.awaiting_prack.as_ref();
        self.inbound.is_some() && out.is_some_and(|it| it.first_sent + 64 * T1 <= cx.now)
    }

    /// A PRACK may come after the final response too.
    pub(crate) fn take_prack(&mut self, headers: &[Header]) -> Refusable<()> {
        let rack = headers.value("RAck").unwrap_or_default();
        let [rseq, sequence, "INVITE"] = rack.split_whitespace().collect::<Vec<_>>()[..] else {
            return Err(Response::refusal(400, "RAck is not two numbers and INVITE"));
        };
        let sent = &mut self.provisionals;
        let out = sent.awaiting_prack.as_ref().ok_or(Response::new(481))?;
        if sent.rseq != header::number(rseq) || Some(out.sequence) != header::number(sequence) {
            return Err(Response::new(481));
        }
        sent.awaiting_prack = None;
        Ok(())
    }

    /// Section 4: takes a provisional response to our INVITE with this CSeq. False for a reliable one that is not the next.
    pub(crate) fn take_provisional(&mut self, cx: &Context, sequence: u64, response: &types::Response) -> bool {
        let Some(tag) = tag(&response.headers, "To") else { return true };
        let all = &mut self.early_dialogs;
        if all.len() < MAX_EARLY_DIALOGS && all.iter().all(|known| known.tag != tag) {
            all.push(EarlyDialog { tag: tag.clone(), ..EarlyDialog::default() });
        }
        let Some(early) = all.iter_mut().find(|known| known.tag == tag) else { return false };
        let rseq = response.headers.value("RSeq").and_then(|text| header::number(&text));
        let rseq = rseq.filter(|_| requires_100rel(&response.headers));
        if rseq.zip(early.rseq).is_some_and(|(new, last)| new != last.saturating_add(1)) {
            return false;
        }
        // The first SDP answer in a reliable response is the one that counts.
        if early.rseq.is_none() || early.sdp.is_none() {
            early.sdp = sdp::of_response(response).or(early.sdp.take());
        }
        early.rseq = rseq.or(early.rseq);
        if let Some(rseq) = rseq
            && u64::from(self.dialog.local_sequence) < sequence + MAX_PRACKS
        {
            let mut dialog = self.dialog.clone();
            dialog.confirm(&response.headers);
            let mut headers = self.asserting(cx);
            headers.push(header("RAck", format!("{rseq} {sequence} INVITE")));
            cx.send(dialog.request(cx, &self.key(), "PRACK", headers, &Body::default()));
            self.dialog.local_sequence = dialog.local_sequence;
        }
        true
    }

    /// Gives the SDP answer of a final response: its own, or else the one that its early dialog has had.
    pub(crate) fn end_early_dialogs(&mut self, response: &types::Response) -> Option<Vec<u8>> {
        let tag = tag(&response.headers, "To");
        let early = self.early_dialogs.drain(..).find(|early| Some(&early.tag) == tag.as_ref());
        sdp::of_response(response).or_else(|| early?.sdp)
    }
}
