//! Notifications that go over an open connection without tm, many in one write.
//!
//! A connection needs no retransmission, so all that tm would do is to match the response, for 10 KB of shared memory.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use mcx_host::sip;
use mcx_host::wit::Outcome;

use crate::client_transaction::ClientTransaction;
use crate::dispatch::Dispatch;
use crate::kamailio::{Str, kamailio};
use crate::module::Module;

/// After the magic cookie. `mcx.h` has the same.
const BRANCH_START: &str = "mcx.";
/// RFC 3261, 17.1.2.2.
const TIMER_F: Duration = Duration::from_secs(32);
/// What the kernel does not take at once must fit in `tcp_conn_wq_max`, which is 32 KB by default.
const WRITE_BYTES: usize = 24 << 10;

/// The connection that the C writes to.
struct Aim {
    hop: String,
    via: String,
    is_routed_by_script: bool,
}

pub(crate) struct Stateless {
    module: &'static Module,
    pub(crate) is_allowed: bool,
    aim: Option<Aim>,
    unwritten: Vec<u8>,
    /// By branch. It holds each.
    unanswered: HashMap<u64, ClientTransaction>,
    timeouts: VecDeque<(Instant, u64)>,
    pub(crate) outcomes: Vec<Outcome>,
    /// Makes the branches, so that a member who has seen one cannot answer for another member.
    secret: RandomState,
}

/// In the process that has read the response. `branch` is what follows [`BRANCH_START`].
pub(crate) fn note_response(module: &Module, branch: &[u8], status: u16) {
    let branch = str::from_utf8(branch).ok().and_then(|digits| u64::from_str_radix(digits, 16).ok());
    branch.map(|branch| module.shared.responses.push(&(branch, status)));
}

impl Stateless {
    pub(crate) fn new(module: &'static Module) -> Self {
        let (aim, unwritten, unanswered, timeouts, outcomes, secret) = Default::default();
        Self {
            module,
            is_allowed: (kamailio().may_skip_tm)() != 0,
            aim,
            unwritten,
            unanswered,
            timeouts,
            outcomes,
            secret,
        }
    }

    /// Whether it has taken the copy. If so, it releases the transaction once.
    pub(crate) fn send(
        &mut self,
        dispatch: &Dispatch,
        index: usize,
        hop: &str,
        transaction: ClientTransaction,
    ) -> bool {
        let outgoing = &dispatch.outgoing;
        if !(self.is_allowed && dispatch.is_notification()) {
            return false;
        }
        self.aim_at(hop);
        let Some(aim) = &self.aim else { return false };
        let marked = aim.is_routed_by_script.then(|| [self.module.own_mark.line(), &dispatch.headers].concat());
        let unique = dispatch.next_unique();
        let branch = self.secret.hash_one(unique);
        let identifiers = (format_args!("{unique:016x}"), format_args!("{BRANCH_START}{branch:016x}"));
        let headers = marked.as_ref().unwrap_or(&dispatch.headers);
        sip::write(&mut self.unwritten, outgoing, &outgoing.copies[index], &aim.via, identifiers, headers);
        self.unanswered.insert(branch, transaction);
        self.timeouts.push_back((Instant::now() + TIMER_F, branch));
        (self.unwritten.len() >= WRITE_BYTES).then(|| self.write());
        true
    }

    fn aim_at(&mut self, hop: &str) {
        if self.aim.as_ref().is_none_or(|aim| aim.hop != hop) {
            self.flush();
            self.aim = (kamailio().aim)(Str::of(hop)).optional().map(|via| Aim {
                hop: hop.to_owned(),
                via: via.text(),
                is_routed_by_script: self.module.is_routed_by_script(hop),
            });
        }
    }

    fn write(&mut self) {
        if !self.unwritten.is_empty() {
            (kamailio().write)(Str::of(&self.unwritten));
            self.unwritten.clear();
        }
    }

    /// Nothing is held back after this, and the next copy finds its connection afresh.
    pub(crate) fn flush(&mut self) {
        self.write();
        self.aim = None;
    }

    /// Gives their outcomes to the copies that have been answered, and a 408 to those that are past Timer F.
    pub(crate) fn conclude(&mut self) {
        let mut end = |branch, status| {
            if let Some(transaction) = self.unanswered.remove(&branch) {
                self.outcomes.extend(transaction.ended(self.module, status));
                transaction.release();
            }
        };
        self.module.shared.responses.drain(|bytes| {
            postcard::from_bytes(bytes).into_iter().for_each(|(branch, status)| end(branch, Some(status)));
        });
        let now = Instant::now();
        while let Some((_, branch)) = self.timeouts.pop_front_if(|(due, _)| *due <= now) {
            end(branch, None);
        }
        while self.timeouts.pop_front_if(|(_, branch)| !self.unanswered.contains_key(branch)).is_some() {}
    }
}
