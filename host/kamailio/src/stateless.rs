//! Notifications that go over an open connection without tm, many in one write.
//!
//! A connection needs no retransmission, so all that tm would do is to match the response, for 10 KB of shared memory.

use std::collections::VecDeque;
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
    /// Of the copies that go now.
    timeout: Instant,
}

pub(crate) struct Stateless {
    module: &'static Module,
    pub(crate) is_allowed: bool,
    aim: Option<Aim>,
    unwritten: Vec<u8>,
    /// Each copy from the oldest that has not ended: when it times out, and its transaction until it ends.
    sent: VecDeque<(Instant, Option<ClientTransaction>)>,
    /// The number of that oldest.
    first: u64,
    pub(crate) outcomes: Vec<Outcome>,
    /// A branch has its copy's number and this hash of it, so that one member cannot answer for another.
    secret: RandomState,
}

/// In the process that has read the response. `branch` is what follows [`BRANCH_START`].
pub(crate) fn note_response(module: &Module, branch: &[u8], status: u16) {
    let Some(branch) = str::from_utf8(branch).ok().and_then(|it| u128::from_str_radix(it, 16).ok()) else { return };
    let (number, check) = ((branch >> u64::BITS) as u64, branch as u64);
    let response = [check, number << u16::BITS | u64::from(status)];
    let _ = module.shared.responses.push(response) || module.shared.more_responses.push(&response);
}

impl Stateless {
    pub(crate) fn new(module: &'static Module) -> Self {
        let (aim, unwritten, sent, first, outcomes, secret) = Default::default();
        Self { module, is_allowed: (kamailio().may_skip_tm)() != 0, aim, unwritten, sent, first, outcomes, secret }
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
        let unique = dispatch.next_unique();
        let number = self.first + self.sent.len() as u64;
        let check = self.secret.hash_one(number);
        let identifiers = (format_args!("{unique:016x}"), format_args!("{BRANCH_START}{number:x}{check:016x}"));
        let headers = dispatch.header_lines(self.module, aim.is_routed_by_script);
        sip::write(&mut self.unwritten, outgoing, &outgoing.copies[index], &aim.via, identifiers, &headers);
        self.sent.push_back((aim.timeout, Some(transaction)));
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
                timeout: Instant::now() + TIMER_F,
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
        let module = self.module;
        let mut end = |transaction: Option<ClientTransaction>, status| {
            self.outcomes.extend(transaction.and_then(|transaction| transaction.ended(module, status)));
            transaction.into_iter().for_each(ClientTransaction::release);
        };
        let mut responses: Vec<_> = std::iter::from_fn(|| module.shared.responses.pop()).collect();
        module.shared.more_responses.drain(|bytes| responses.extend(postcard::from_bytes::<[u64; 2]>(bytes)));
        for [check, number_and_status] in responses {
            let (number, status) = (number_and_status >> u16::BITS, number_and_status as u16);
            let place = number.checked_sub(self.first).filter(|_| check == self.secret.hash_one(number));
            let sent = place.and_then(|place| self.sent.get_mut(usize::try_from(place).ok()?));
            end(sent.and_then(|(_, transaction)| transaction.take()), Some(status));
        }
        let now = Instant::now();
        while let Some((_, transaction)) = self.sent.pop_front_if(|(due, it)| it.is_none() || *due <= now) {
            self.first += 1;
            end(transaction, None);
        }
    }
}
