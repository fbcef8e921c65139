//! One request of ours that has no final response yet, or may get more.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mcx_host::config::Sip;
use mcx_host::invite::Answers;
use mcx_host::sip;
use mcx_host::wit::{Outgoing, Response};

use crate::TIMEOUT;
use crate::locate::Target;
use crate::signal::Peer;

pub(crate) struct Pending {
    pub(crate) outgoing: Arc<Outgoing>,
    pub(crate) copy: usize,
    /// None while its hop's name is looked up.
    pub(crate) peer: Option<Peer>,
    /// Where it has been sent, the present target last.
    pub(crate) tried: Vec<Target>,
    /// Its hop has a target that it has not been sent to.
    pub(crate) has_alternative: bool,
    /// Its place among all that were sent.
    pub(crate) number: u64,
    /// It went over TCP only for its size.
    pub(crate) may_use_udp: bool,
    /// It has been sent again on a new connection.
    pub(crate) redialled: bool,
    /// Its peer has gone silent. It only waits for a late response, whatever becomes of the connection.
    pub(crate) is_given_up: bool,
    pub(crate) retransmission: Option<(Instant, Duration)>,
    pub(crate) deadline: Instant,
    pub(crate) proceeding: bool,
    /// An INVITE whose CANCEL waits for a provisional response.
    pub(crate) cancelling: bool,
    /// Nobody wants its outcome.
    pub(crate) silent: bool,
}

impl Pending {
    pub(crate) fn new(outgoing: Arc<Outgoing>, copy: usize, now: Instant) -> Self {
        Self {
            outgoing,
            copy,
            peer: None,
            tried: Vec::new(),
            has_alternative: false,
            number: 0,
            may_use_udp: false,
            redialled: false,
            is_given_up: false,
            retransmission: None,
            deadline: now + TIMEOUT,
            proceeding: false,
            cancelling: false,
            silent: false,
        }
    }

    /// A request that goes where this one went, with its branch: its CANCEL, or the ACK of its refusal.
    pub(crate) fn sibling(&self, outgoing: Outgoing, now: Instant) -> Self {
        let (peer, tried) = (self.peer, self.tried.clone());
        Self { peer, tried, silent: true, redialled: true, ..Self::new(Arc::new(outgoing), 0, now) }
    }

    /// The URI of the hop that it goes to.
    pub(crate) fn hop<'a>(&'a self, sip: &'a Sip) -> &'a str {
        let copy = &self.outgoing.copies[self.copy];
        copy.destination.as_ref().or(sip.next_hop.as_ref()).unwrap_or(&copy.uri)
    }

    /// Whether it needs another way, now that this one has failed.
    pub(crate) fn is_stranded_at(&self, peer: Peer) -> bool {
        self.peer == Some(peer) && !self.proceeding && !self.is_given_up
    }

    /// How many targets it has left behind. Each has had a branch of its own (RFC 3263, 4.3).
    pub(crate) fn attempt(&self) -> usize {
        self.tried.len().saturating_sub(1)
    }

    pub(crate) fn render(&self, via: &str, unique: &str) -> Vec<u8> {
        let copy = &self.outgoing.copies[self.copy];
        match self.attempt() {
            0 => sip::render(&self.outgoing, copy, via, unique),
            attempt => sip::render_with_branch(&self.outgoing, copy, via, unique, &format!("{unique}.{attempt}")),
        }
    }

    /// The component sends such a request again by itself, with what is true by then. A second copy of ours could
    /// arrive after the transaction has ended, and undo a cancellation.
    pub(crate) fn is_notification(&self) -> bool {
        self.outgoing.method == "MESSAGE" && self.outgoing.report_by.is_some()
    }
}

/// An INVITE that has had its outcome. Its final response may come again, and so may those of other devices.
pub(crate) struct Answered {
    pub(crate) invite: Pending,
    answers: Answers,
}

impl Answered {
    pub(crate) fn new(invite: Pending, outcome: &Response) -> Self {
        let mut answers = Answers::default();
        answers.is_new(outcome);
        Self { invite: Pending { deadline: Instant::now() + TIMEOUT, ..invite }, answers }
    }

    /// Whether a response starts a dialog that the component knows nothing of. It says so once for each.
    pub(crate) fn is_unwanted(&mut self, response: &Response) -> bool {
        self.invite.outgoing.dialog.as_ref().is_some_and(|dialog| dialog.to_tag.is_none())
            && self.answers.is_new(response)
    }
}
