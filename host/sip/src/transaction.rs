//! One client transaction (RFC 3261, 17.1), over all the attempts to send its request.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mcx_bindings::wit::{Outgoing, RequestCopy};
use mcx_syntax::message::write_headers;

use crate::recovery::Attempt;
use crate::router::Route;
use crate::stack::{self, AttemptId, Request, Stack};
use crate::timers::{RINGING_TIMEOUT, T2, TIMEOUT};

/// RFC 3261, 18.1.1: a larger request goes over TCP.
const MAX_UDP_BYTES: usize = 1300;

/// Who has made a request. Only the component is told an outcome.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    Component,
    /// The ACK of a 2xx, or the BYE that ends an unwanted dialog.
    FollowUp,
    Cancel,
    Probe,
}

/// What the copies of a request share.
pub(crate) struct Prepared {
    pub(crate) outgoing: Outgoing,
    pub(crate) purpose: Purpose,
    header_lines: Vec<u8>,
}

impl Prepared {
    pub(crate) fn new(outgoing: Outgoing, purpose: Purpose) -> Arc<Self> {
        let mut header_lines = Vec::new();
        write_headers(&mut header_lines, &outgoing.headers);
        Arc::new(Self { outgoing, purpose, header_lines })
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum State {
    /// It waits for its hop's addresses, or for its link.
    Unsent,
    Trying,
    /// It has had a provisional response.
    Proceeding,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Timer {
    /// Only the deadline runs.
    Deadline,
    /// Timer A or E.
    Retransmit { due: Instant, interval: Duration },
    /// The stack retransmits, and only it knows when no more copies will leave.
    InStack,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Cancel {
    No,
    /// It may not go before a provisional response (RFC 3261, 9.1).
    Wanted,
    Sent,
}

/// An ID, and whether it is the CANCEL that shares that ID's branch.
pub(crate) type Key = (u64, bool);

pub(crate) struct Transaction<S: Stack> {
    pub(crate) id: u64,
    pub(crate) prepared: Arc<Prepared>,
    /// The index of its copy.
    copy: usize,
    pub(crate) route: Option<Arc<Route<S>>>,
    /// The route's link has been lost or given up.
    pub(crate) is_detached: bool,
    /// Its latest attempt's place among all that were made.
    pub(crate) sequence: u64,
    pub(crate) attempt: u8,
    /// The first attempt at the present target. Each target has a branch of its own (RFC 3263, 4.3).
    pub(crate) first_at_target: u8,
    pub(crate) has_reconnected: bool,
    pub(crate) state: State,
    pub(crate) timer: Timer,
    /// Timer B, C or F.
    pub(crate) deadline: Instant,
    pub(crate) cancel: Cancel,
    /// Of an INVITE: each transaction in the stack that carries it.
    pub(crate) handles: Vec<u64>,
}

impl<S: Stack> Transaction<S> {
    pub(crate) fn new(id: u64, prepared: Arc<Prepared>, copy: usize, now: Instant) -> Self {
        Self {
            id,
            prepared,
            copy,
            route: None,
            is_detached: false,
            sequence: 0,
            attempt: 0,
            first_at_target: 0,
            has_reconnected: false,
            state: State::Unsent,
            timer: Timer::Deadline,
            deadline: now + TIMEOUT,
            cancel: Cancel::No,
            handles: Vec::new(),
        }
    }

    /// A request with this INVITE's branch: its CANCEL, or the ACK of its refusal.
    pub(crate) fn with_same_branch(&self, outgoing: Outgoing, now: Instant) -> Self {
        let new = Self::new(self.id, Prepared::new(outgoing, Purpose::Cancel), 0, now);
        Self { attempt: self.attempt, first_at_target: self.first_at_target, ..new }
    }

    pub(crate) fn key(&self) -> Key {
        (self.id, self.prepared.purpose == Purpose::Cancel)
    }

    pub(crate) fn outgoing(&self) -> &Outgoing {
        &self.prepared.outgoing
    }

    pub(crate) fn copy(&self) -> &RequestCopy {
        &self.outgoing().copies[self.copy]
    }

    pub(crate) fn is_invite(&self) -> bool {
        self.outgoing().method == "INVITE"
    }

    pub(crate) fn is_large(&self) -> bool {
        stack::size(self.outgoing(), self.copy(), &self.prepared.header_lines) + S::ADDED_BYTES > MAX_UDP_BYTES
    }

    /// Its route, while the link of that lasts.
    pub(crate) fn live_route(&self) -> Option<&Arc<Route<S>>> {
        self.route.as_ref().filter(|_| !self.is_detached)
    }

    pub(crate) fn is_on(&self, link: S::Link) -> bool {
        self.live_route().is_some_and(|route| route.link == link)
    }

    pub(crate) fn request<'a>(&'a self, route: &'a Route<S>, process: u32) -> Request<'a, S::Address> {
        Request {
            outgoing: self.outgoing(),
            copy: self.copy(),
            header_lines: &self.prepared.header_lines,
            target: &route.target,
            id: AttemptId::new(self.id, self.attempt),
            is_probe: self.prepared.purpose == Purpose::Probe,
            branch: AttemptId::new(self.id, self.first_at_target),
            process,
        }
    }

    pub(crate) fn describe_attempt(&self, route: &Route<S>) -> Attempt {
        let is_movable = matches!(self.prepared.purpose, Purpose::Component | Purpose::FollowUp);
        Attempt {
            may_repeat: is_movable && self.cancel == Cancel::No && self.attempt < u8::MAX,
            is_sent_notification: self.state != State::Unsent && crate::message::is_notification(self.outgoing()),
            is_over_connection: route.is_connection(),
            is_tcp_only_for_size: route.is_tcp_only_for_size,
            has_reconnected: self.has_reconnected,
            has_other_target: route.has_other_target,
        }
    }

    /// When it ends with a 408. For one in the stack, that is only in case the stack's word is lost.
    pub(crate) fn expiry(&self) -> Instant {
        if self.timer == Timer::InStack { self.deadline + RINGING_TIMEOUT } else { self.deadline }
    }

    /// Whether a retransmission is due. If so, the timer is set for the next (17.1.1.2 and 17.1.2.2).
    pub(crate) fn take_retransmission(&mut self, now: Instant) -> bool {
        let Timer::Retransmit { due, interval } = self.timer else { return false };
        if due > now {
            return false;
        }
        let interval = match self.state {
            _ if self.is_invite() => 2 * interval,
            State::Proceeding => T2,
            _ => T2.min(2 * interval),
        };
        self.timer = Timer::Retransmit { due: due + interval, interval };
        true
    }
}
