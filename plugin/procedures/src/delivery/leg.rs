//! One recipient of a delivery, and how far they have got.

use mcx_syntax::Uri;
use serde::{Deserialize, Serialize};

use super::Route;
use crate::context::{Instant, SECOND, TRANSACTION_LIFETIME};
use crate::notice::Notice;

const FIRST_RETRY: u64 = 4 * SECOND;
const LONGEST_RETRY: u64 = 60 * SECOND;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Progress {
    /// To be sent, or sent again, at this time.
    Due(Instant),
    /// In the LMR queue, under this ID.
    Queued(u64),
    Told,
    /// They gave an answer that another try would not change.
    Refused,
    /// They no longer need the word.
    Excused,
}

/// Each sending has a round, which only grows. It comes back with the outcome, and so tells which word that answers.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Leg {
    pub(crate) user: Uri,
    pub(crate) client: String,
    /// None while the user has no binding.
    pub(crate) route: Option<Route>,
    /// Sent in place of the delivery's word.
    pub(crate) receipt: Option<Box<Notice>>,
    pub(crate) progress: Progress,
    pub(crate) attempts: u32,
    /// The latest failure.
    pub(crate) status: Option<u16>,
    /// They were sent the alert, and have not confirmed its cancellation.
    pub(crate) showing: bool,
    /// The index of what is owed to this user lists the delivery.
    pub(crate) indexed: bool,
    /// Its route was looked up in this event.
    #[serde(skip)]
    pub(super) checked: bool,
    /// Only a copy of this round or a later one counts as telling them.
    owed_since: u64,
    /// Copies before this round said the opposite of the current word.
    turned: u64,
    /// Copies of the current word that have not ended.
    open: u32,
    /// Copies of the opposite word that have not ended, and may still arrive.
    contrary: u32,
    open_until: Instant,
    contrary_until: Instant,
}

impl Leg {
    pub(super) fn new(user: Uri, client: String, route: Option<Route>) -> Self {
        Self {
            user,
            client,
            route,
            receipt: None,
            progress: Progress::Excused,
            attempts: 0,
            status: None,
            showing: false,
            indexed: false,
            checked: false,
            owed_since: 0,
            turned: 0,
            open: 0,
            contrary: 0,
            open_until: 0,
            contrary_until: 0,
        }
    }

    /// The word must go out, afresh, in `round`.
    pub(super) fn owe(&mut self, round: u64) {
        (self.progress, self.owed_since, self.attempts, self.status) = (Progress::Due(0), round, 0, None);
    }

    /// From `round` on, the word is the opposite of what it was.
    pub(super) fn turn(&mut self, round: u64, now: Instant) {
        if self.open > 0 && now < self.open_until {
            self.contrary += self.open;
            self.contrary_until = self.open_until;
        }
        (self.open, self.turned) = (0, round);
    }

    /// `jitter` is from 0 to 255. It takes up to a quarter off each wait but the first.
    pub(super) fn attempted(&mut self, now: Instant, jitter: u64) {
        let wait = (FIRST_RETRY << self.attempts.min(8)).min(LONGEST_RETRY);
        let wait = if self.attempts == 0 { wait } else { wait - wait * jitter / 1024 };
        self.attempts = self.attempts.saturating_add(1);
        self.progress = Progress::Due(now + wait);
    }

    pub(super) fn sent(&mut self, now: Instant) {
        self.open = if now < self.open_until { self.open + 1 } else { 1 };
        self.open_until = now + TRANSACTION_LIFETIME;
    }

    /// Takes the outcome of the copy of `round`.
    pub(super) fn ended(&mut self, round: u64, status: u16, next_round: u64) {
        if round < self.turned {
            self.contrary = self.contrary.saturating_sub(1);
            return self.say_again(next_round);
        }
        self.open = self.open.saturating_sub(1);
        if round < self.owed_since || matches!(self.progress, Progress::Told | Progress::Excused) {
            return;
        }
        match status {
            200..300 => (self.progress, self.status) = (Progress::Told, None),
            408 | 480 | 500..600 => self.status = Some(status),
            _ => (self.progress, self.status) = (Progress::Refused, Some(status)),
        }
    }

    /// Gives up on outcomes that died with a host.
    pub(super) fn expire(&mut self, now: Instant, next_round: u64) {
        if self.contrary > 0 && now >= self.contrary_until {
            self.contrary = 0;
            self.say_again(next_round);
        }
    }

    /// The opposite word may have arrived last.
    fn say_again(&mut self, round: u64) {
        if self.progress != Progress::Excused {
            self.owe(round);
        }
    }

    pub(super) fn is_contradicted(&self) -> bool {
        self.contrary > 0
    }

    pub(super) fn next_event(&self) -> Option<Instant> {
        let due = if let Progress::Due(due) = self.progress { Some(due) } else { None };
        due.into_iter().chain(self.is_contradicted().then_some(self.contrary_until)).min()
    }

    /// Until when a copy may still be on its way.
    pub(super) fn in_flight_until(&self) -> Option<Instant> {
        (self.open > 0).then_some(self.open_until)
    }

    pub(crate) fn is_waiting(&self) -> bool {
        !matches!(self.progress, Progress::Told | Progress::Excused)
    }
}
