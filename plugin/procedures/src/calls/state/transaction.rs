//! The INVITE transactions that are in progress in a session, one in each direction.

use mcx_syntax::Header;
use serde::{Deserialize, Serialize};

use super::invite::Invite;
use super::session_timer::SessionTimer;
use crate::event::{Context, Instant, SECOND};
use crate::participating::implicit::Pending;
use crate::sip::response::{Response, reply};

/// How long an INVITE may ring: timer C, and then some.
pub(crate) const RINGING_LIFETIME: u64 = 185 * SECOND;
const RESPONSE_TIMEOUT: u64 = RINGING_LIFETIME + SECOND;
pub(crate) const MEDIA_TIMEOUT: u64 = 10 * SECOND;

/// The party's INVITE or REFER, until we have accepted or refused it.
#[derive(Serialize, Deserialize)]
pub(crate) struct Inbound {
    /// None for a REFER, whose result goes in a re-INVITE of ours.
    pub(crate) transaction: Option<String>,
    pub(crate) sequence: u64,
    pub(crate) offer: Option<Vec<u8>>,
    pub(crate) timer: SessionTimer,
    pub(crate) deadline: Instant,
    /// Set while the 200 waits for the media server's SDP.
    pub(crate) acceptance: Option<Acceptance>,
    /// From our own controlling function: the body of the INFO that will follow the 200.
    pub(crate) info_149: Option<String>,
    pub(crate) implicit: Option<Pending>,
}

/// What our 200 says.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Acceptance {
    /// P-Asserted-Identity and Warning, if they are passed on.
    pub(crate) headers: Vec<Header>,
    pub(crate) info: Option<String>,
    /// The other party's answer.
    pub(crate) sdp: Option<Vec<u8>>,
}

impl Inbound {
    pub(crate) fn new(cx: &Context) -> Self {
        Self {
            transaction: None,
            sequence: 0,
            offer: None,
            timer: SessionTimer::new(cx),
            deadline: cx.now + RESPONSE_TIMEOUT,
            acceptance: None,
            info_149: None,
            implicit: None,
        }
    }

    /// When it came, as long as it has not been accepted.
    pub(crate) fn began(&self) -> Instant {
        self.deadline.saturating_sub(RESPONSE_TIMEOUT)
    }

    pub(crate) fn refuse(self, cx: &Context, refusal: Response) {
        if let Some(affiliation) = self.implicit {
            affiliation.roll_back(cx);
        }
        if let Some(transaction) = self.transaction {
            reply(cx, &transaction, refusal);
        }
    }
}

/// Our INVITE, until its final response.
#[derive(Serialize, Deserialize)]
pub(crate) struct Outbound {
    pub(crate) invite: Invite,
    /// Its CSeq. None until it is sent, as while the media server makes the SDP.
    pub(crate) sequence: Option<u64>,
    pub(crate) deadline: Instant,
}

/// Our provisional responses to the party's latest INVITE.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Provisionals {
    /// The RSeq of the last, or before the first the one below it. None unless the party requires 100rel.
    pub(crate) rseq: Option<u64>,
    pub(crate) awaiting_prack: Option<Reliable>,
    /// The status to send after that PRACK.
    pub(crate) next: Option<u16>,
    /// The early answer that the party has had.
    #[serde(with = "serde_bytes")]
    pub(crate) sdp: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Reliable {
    pub(crate) status: u16,
    /// The CSeq of its INVITE.
    pub(crate) sequence: u64,
    pub(crate) first_sent: Instant,
    pub(crate) due: Instant,
}

/// One of those that our INVITE has made. A proxy that forks it makes several.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct EarlyDialog {
    pub(crate) tag: String,
    pub(crate) rseq: Option<u64>,
    pub(crate) sdp: Option<Vec<u8>>,
}
