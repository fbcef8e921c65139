//! The party's INVITEs: RFC 3261, 13.3 and 14.2.

use mcx_contract::system::Level;
use mcx_contract::types::{Arrival, MediaAction};
use mcx_syntax::header::{Header, Headers};
use mcx_wire::{Attachment, Body, Info, Part};
use serde::{Deserialize, Serialize};

use super::content::{self, SDP};
use super::provisional::{OPTION_TAG, Sent};
use super::seats::Call;
use super::session::{Party, Role, Session};
use super::session_timer::SessionTimer;
use super::{METHODS, pre_established, release, renegotiation, sdp};
use crate::event::change::Change;
use crate::event::subject::is_ad_hoc_group;
use crate::event::{Context, Instant, SECOND, TRANSACTION_LIFETIME};
use crate::participating::implicit::Pending;
use crate::records::subjects;
use crate::sip::answer::{Answer, Refusable, reply, warning};
use crate::sip::dialog::{self, Dialog};
use crate::sip::incoming::{self, Incoming, Parsed};
use crate::trust::Speaker;

/// How long an INVITE may ring (timer C), and then some.
pub(super) const RINGING_LIFETIME: u64 = 185 * SECOND;
const ANSWER_PATIENCE: u64 = RINGING_LIFETIME + SECOND;
pub(super) const MEDIA_PATIENCE: u64 = 10 * SECOND;
const MAX_IDENTIFIER_BYTES: usize = 1000;
/// The option tags that an INVITE may require.
const EXTENSIONS: [&str; 7] =
    ["timer", OPTION_TAG, "answermode", "resource-priority", "tdialog", "norefersub", "recipient-list-invite"];

/// A request for a call, or for a change in one, that has no final answer yet.
#[derive(Serialize, Deserialize)]
pub(super) struct Inbound {
    /// None for a REFER, which is answered by a re-INVITE.
    pub(super) transaction: Option<String>,
    pub(super) sequence: u64,
    pub(super) offer: Option<Vec<u8>>,
    timer: SessionTimer,
    pub(super) deadline: Instant,
    /// Decided, and waiting for the media server's SDP.
    pub(super) acceptance: Option<Acceptance>,
    /// Our own controlling function's info for after warning 149.
    pub(super) correction: Option<String>,
    pub(super) implicit: Option<Pending>,
}

/// What a 200 says.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Acceptance {
    /// P-Asserted-Identity and Warning, if they are passed on.
    pub(super) headers: Vec<Header>,
    pub(super) info: Option<String>,
    /// The other party's answer.
    pub(super) sdp: Option<Vec<u8>>,
    /// Those of the other party's 200. They go only with its own SDP, which needs no wait.
    #[serde(skip)]
    pub(super) attachments: Vec<Attachment>,
}

impl Inbound {
    pub(super) fn referral(cx: &Context) -> Self {
        let (timer, deadline) = (SessionTimer::new(cx), cx.now + ANSWER_PATIENCE);
        Self {
            transaction: None,
            sequence: 0,
            offer: None,
            timer,
            deadline,
            acceptance: None,
            correction: None,
            implicit: None,
        }
    }

    /// When it came, as long as it has not been decided.
    pub(super) fn began(&self) -> Instant {
        self.deadline.saturating_sub(ANSWER_PATIENCE)
    }

    pub(super) fn refuse(self, cx: &Context, answer: Answer) {
        self.implicit.iter().for_each(|pending| pending.roll_back(cx));
        self.transaction.iter().for_each(|transaction| reply(cx, transaction, answer.clone()));
    }
}

/// A CANCEL has no To tag, so it finds its session by this.
fn cancellation_key(headers: &[Header]) -> Refusable<String> {
    let key = format!(
        "invite {} {}",
        headers.value("Call-ID").unwrap_or_default(),
        incoming::tag(headers, "From").unwrap_or_default()
    );
    if key.len() > MAX_IDENTIFIER_BYTES {
        return Err(Answer::refusal(
            400,
            format!("Call-ID and the From tag pass the limit of {MAX_IDENTIFIER_BYTES} bytes"),
        ));
    }
    Ok(key)
}

impl Session {
    /// The session that an INVITE starts. Nothing is written yet.
    pub(super) fn offered(cx: &Context, request: &Incoming, party: Party) -> Refusable<Self> {
        cancellation_key(request.headers)?;
        let mut session =
            Self::new(cx, request.service, Dialog::accept(cx, request.headers)?, party, &request.addressee);
        session.take_invite(cx, request)?;
        Ok(session)
    }

    /// Lets a CANCEL find it, once its INVITE has been taken.
    pub(super) fn await_cancel(cx: &Context, request: &Incoming, key: &str) -> Refusable<()> {
        cx.put_until(&cancellation_key(request.headers)?, &key, Some(cx.now + RINGING_LIFETIME));
        Ok(())
    }

    pub(super) fn take_invite(&mut self, cx: &Context, request: &Incoming) -> Refusable<()> {
        if self.inbound.as_ref().is_some_and(|inbound| inbound.transaction.is_some()) {
            let seconds = cx.host.random() % 11;
            return Err(
                Answer::refusal(500, "an earlier INVITE has no answer yet").header("Retry-After", seconds.to_string())
            );
        } else if self.is_busy() {
            return Err(Answer::new(491));
        }
        let mut unsupported = request.headers.items("Require");
        unsupported.retain(|tag| !EXTENSIONS.iter().any(|known| known.eq_ignore_ascii_case(tag)));
        if !unsupported.is_empty() {
            return Err(Answer::new(420).header("Unsupported", unsupported.join(", ")));
        }
        self.inbound = Some(Inbound {
            transaction: Some(request.arrival.transaction.clone()),
            sequence: dialog::sequence(request.headers)?,
            offer: content::sdp(&request.body)?,
            timer: SessionTimer::asked(cx, request.headers)?,
            ..Inbound::referral(cx)
        });
        self.dialog.retarget(request.headers);
        (self.negotiation.sent, self.negotiation.rounds) = (Sent::for_invite(cx, request.headers), 0);
        // The party could not send this without having had our last 200.
        self.unacknowledged = None;
        self.confirm_subjects(cx);
        Ok(())
    }

    /// The party's media parameters, as it now wants them.
    pub(super) fn offer(&self) -> &[u8] {
        self.inbound.as_ref().and_then(|inbound| inbound.offer.as_deref()).unwrap_or(&self.remote_sdp)
    }

    pub(super) fn is_offer_unchanged(&self) -> bool {
        self.offer() == self.remote_sdp
    }

    /// What others are offered for it. Where it has made no offer, that is the media of its call or of its service.
    pub(super) fn model(&self, cx: &Context) -> Vec<u8> {
        let of_call = || if let Role::Member(group) = &self.role { Call::load(cx, self.service, group) } else { None };
        match self.offer() {
            [] => of_call().map_or_else(|| sdp::placeholder(self.service, cx.host.random()), |call| call.model),
            offer => offer.to_vec(),
        }
    }

    /// Whether it waits for a call to be set up.
    pub(super) fn is_calling(&self) -> bool {
        self.inbound.as_ref().is_some_and(|inbound| !self.is_confirmed || inbound.transaction.is_none())
    }

    /// Grants the party's request, as soon as there is SDP to answer with.
    pub(super) fn accept(&mut self, cx: &Context, mut acceptance: Acceptance) {
        let needs_media = self.is_anchored && (!self.is_offer_unchanged() || self.local_sdp.is_empty());
        let (has_offer, model) = (!self.offer().is_empty(), self.model(cx));
        let Some(inbound) = &mut self.inbound else { return };
        inbound.implicit.take().into_iter().for_each(|pending| pending.complete(cx, false));
        if inbound.transaction.is_none() {
            pre_established::established(cx, self, &acceptance);
        } else if needs_media {
            (inbound.acceptance, inbound.deadline) = (Some(acceptance), cx.now + MEDIA_PATIENCE);
            self.ask_media(cx, if has_offer { MediaAction::Answer(model) } else { MediaAction::Offer(model) });
        } else {
            let sdp = match acceptance.sdp.take().filter(|_| !self.is_anchored) {
                Some(answer) if !has_offer => sdp::as_offer(&answer),
                Some(answer) => sdp::continuing(&self.local_sdp, &answer),
                None => self.local_sdp.clone(),
            };
            self.send_acceptance(cx, acceptance, sdp);
        }
    }

    /// 6.3.7.1.23.
    pub(super) fn send_acceptance(&mut self, cx: &Context, acceptance: Acceptance, sdp: Vec<u8>) {
        let Some(Inbound { transaction: Some(transaction), sequence, offer, timer, correction, .. }) =
            self.inbound.take()
        else {
            return;
        };
        let mut answer = self
            .dialog
            .answer(cx, Answer::ok())
            .header("Allow", METHODS)
            .header("Recv-Info", content::info_package(self.service));
        if acceptance.headers.value("P-Asserted-Identity").is_none() {
            answer = answer.asserted_by(&self.own);
        }
        answer.headers.extend(acceptance.headers);
        answer = self.imposed_identity(cx).into_iter().fold(answer, Answer::asserted_by);
        if self.is_pre_established {
            answer = answer.header("Supported", "tdialog, norefersub");
        }
        if correction.is_some() {
            (answer, self.correction) = (answer.because(warning::INFO_PENDING), correction);
        }

        let (sdp, needs_repeating) = self.negotiation.sent.conclude(sdp);
        if needs_repeating {
            self.offer_anew(cx, sdp.clone());
        }
        let info = acceptance.info.iter().map(|info| Part::new(self.service.names().info_type, info));
        let body = Body([Part::new(SDP, &sdp)].into_iter().chain(info).collect());
        let answer = answer.with_parts(&body, &acceptance.attachments);
        self.timer = timer;
        reply(cx, &transaction, self.timer.grant(cx, answer));
        (self.local_sdp, self.is_confirmed) = (sdp, true);
        self.remote_sdp = offer.unwrap_or(std::mem::take(&mut self.remote_sdp));
        self.unacknowledged = Some((sequence, cx.now + TRANSACTION_LIFETIME));
    }

    /// The info that must follow the 200, with warning 149.
    pub(super) fn promise(&mut self, correction: Option<Info>) {
        self.inbound.iter_mut().for_each(|inbound| inbound.correction = correction.as_ref().map(Info::to_xml));
    }

    pub(super) fn acknowledged(mut self, cx: &Context, sequence: u64, ack: &Parsed) {
        if self.unacknowledged.take_if(|(awaited, _)| *awaited == sequence).is_some() {
            self.confirm_subjects(cx);
            // The answer to the offer in our 200, where the INVITE had none.
            let has_moved =
                ack.body().and_then(content::sdp).ok().flatten().is_some_and(|sdp| self.take_answer(cx, sdp));
            let key = self.key();
            self.run(cx);
            has_moved.then(|| renegotiation::pass_on(cx, &key));
        }
    }

    /// RFC 3311, as a refresh. A change of media needs an INVITE.
    pub(super) fn update(mut self, cx: &Context, request: &Incoming) -> Refusable {
        let offer = content::sdp(&request.body)?;
        if offer.as_ref().is_some_and(|offer| !sdp::is_same_media(offer, &self.remote_sdp)) || request.info.is_some() {
            return Err(Answer::refusal(488, "an UPDATE may only refresh the session; use a re-INVITE"));
        }
        self.timer = SessionTimer::asked(cx, request.headers)?;
        self.dialog.retarget(request.headers);
        let answer = self.timer.grant(cx, self.dialog.answer(cx, Answer::ok()));
        let answer =
            if offer.is_some() { answer.with_body(&Body(vec![Part::new(SDP, &self.local_sdp)])) } else { answer };
        self.run(cx);
        Ok(answer)
    }

    /// RFC 3261, 9.2. A re-INVITE that has been passed on runs its course.
    pub(super) fn cancelled(self, cx: &Context, request: &Parsed, arrival: &Arrival) -> Refusable<Option<Answer>> {
        let invite = self.inbound.as_ref().map(|it| it.sequence).or(self.unacknowledged.map(|(sequence, _)| sequence));
        if invite.or(self.dialog.remote_sequence) != Some(dialog::sequence(request.headers)?) {
            return Err(Answer::new(481));
        }
        reply(cx, &arrival.transaction, Answer::ok().tagged(&self.dialog.local_tag));
        if !self.is_confirmed && self.inbound.is_some() {
            refuse(cx, self, Answer::new(487));
        }
        Ok(None)
    }
}

/// A CANCEL outside any dialog.
pub(crate) fn cancel(
    cx: &Context,
    speaker: &Speaker,
    request: &Parsed,
    arrival: &Arrival,
) -> Refusable<Option<Answer>> {
    let session = cx.get::<String>(&cancellation_key(request.headers)?).and_then(|key| Session::load(cx, &key));
    let session = session.ok_or(Answer::new(481))?;
    speaker.require_peer(cx, &session.peer(), request.method)?;
    session.cancelled(cx, request, arrival)
}

/// The party's request was granted, and there is no SDP to answer it with. What it did to an alert or to its group's
/// state stands: the 488 says so, and a MESSAGE follows.
pub(super) fn refuse_for_media(cx: &Context, mut session: Session, cause: &str) {
    cx.log(Level::Warning, format_args!("the {} call of {} gets 488: {cause}", session.service, session.party.user));
    let mut info = None;
    for (id, stands) in session.confirms.drain(..) {
        // An ad hoc group's emergency ends with its call, and any other subject may have changed during the wait.
        if !is_ad_hoc_group(&id.target) && subjects::ours(cx, &id).is_some() == stands {
            info = Some(info.unwrap_or(Info::new(id.service)).with(id.kind.indicator(), stands));
        }
        cx.changed(Change::Unconfirmed { id, to: session.party.client_ref() });
    }
    refuse(cx, session, info.iter().fold(Answer::refusal(488, cause), Answer::with_info));
}

/// Refuses the party's request. A session that it was to start ends; any other goes on as it was.
pub(super) fn refuse(cx: &Context, mut session: Session, answer: Answer) {
    let Some(inbound) = session.inbound.take() else { return session.run(cx) };
    session.confirms.clear();
    let is_referral = inbound.transaction.is_none();
    inbound.refuse(cx, session.dialog.refusal(cx, answer.reasserted(session.imposed_identity(cx))));
    if is_referral {
        pre_established::detach(cx, session, "establish-fail");
    } else if session.is_confirmed || session.role == Role::Closing {
        session.run(cx);
    } else {
        release(cx, session);
    }
}
