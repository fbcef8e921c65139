//! One device's part in a subject: what it may be showing, what it must be told, and how far that has got.

use serde::{Deserialize, Serialize};

use super::devices::{Device, Reach};
use crate::event::subject::Receipt;
use crate::event::{Instant, SECOND, TRANSACTION_LIFETIME};

pub(crate) const FIRST_RETRY: u64 = 4 * SECOND;
const LONGEST_RETRY: u64 = 60 * SECOND;
/// The number of a transaction that is our 200 to the device's own INVITE, and ends with its ACK.
pub(crate) const RESPONSE: u32 = u32::MAX;
/// The number of a transaction that stands for the copies which the network has answered with 202, and may yet deliver.
const STORED: u32 = u32::MAX - 1;
/// How long such a copy is allowed for, while nothing is heard from the device.
const STORED_LIFETIME: u64 = 86_400 * SECOND;
/// In place of a failure's status: protection is required, and the device has no key.
pub(crate) const NO_KEY: u16 = 0;
/// Beyond this many, open transactions are merged, so that a flood of repeats does not grow the record.
const MAX_OPEN: usize = 8;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Recipient {
    pub(crate) device: Device,
    pub(crate) interest: Interest,
    pub(crate) progress: Progress,
    /// It has been sent the start, or has asked for it, and has not confirmed the end.
    pub(crate) may_show: bool,
    /// Since it last had something new to hear.
    pub(crate) attempts: u32,
    pub(crate) open: Vec<Transaction>,
    /// Its route was looked up in this event.
    #[serde(skip)]
    pub(crate) is_located: bool,
}

/// What the device should end up showing, and why.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Interest {
    /// The subject, for as long as the client is affiliated to its group, or an ad hoc alert's criteria name it.
    Member,
    /// The subject, which was addressed to its user.
    Addressee,
    /// Either. It raised the subject or has left the group, and is told only of the end.
    EndOnly,
    /// Nothing: the subject has ended, or the device has stopped matching it.
    Ended,
    /// This receipt for its request. The device has a second recipient for the subject itself.
    Receipt(Box<Receipt>),
    /// Its receipt is no longer true. It is kept while a copy may still arrive.
    OutdatedReceipt,
    /// The subject, for as long as the device is in one of its places.
    Nearby,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Progress {
    /// Nothing is to be sent.
    Idle,
    /// To be sent, or sent again, at `due`. `failure` is the latest status that was not a 2xx.
    Pending {
        due: Instant,
        failure: Option<u16>,
    },
    /// An INVITE, or the 200 to the device's own, is to carry it. If that has not by `due`, a MESSAGE does.
    InCall {
        due: Instant,
    },
    /// In the LMR queue, under this ID.
    Queued(u64),
    Told,
    /// It goes again when the device is back, and not before. The network has stored it (202), or an end was taken at
    /// an address that may not be the device's.
    AwaitingReturn,
}

/// A request that told of the subject, and has not ended.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Transaction {
    /// Comes back with its outcome. 0 for one whose outcome will not be known.
    pub(crate) number: u32,
    /// What it said.
    pub(crate) stands: bool,
    pub(crate) relevance: Relevance,
    /// By then it has ended, even if its outcome died with a host.
    pub(crate) until: Instant,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Relevance {
    /// A 200 to it means that the device has been told.
    Current,
    /// It agrees with the current state, but there has been news since.
    Earlier,
    /// It says the opposite of the current state, and may overtake what we send now. When it ends, the state is sent again.
    Stale,
}

/// What the outcome of a transaction comes to.
#[derive(Clone, Copy)]
pub(crate) struct Ending {
    pub(crate) relevance: Relevance,
    /// What the device has confirmed: that the subject stands, or that it has ended. None if that is nothing new.
    pub(crate) told: Option<bool>,
}

impl Recipient {
    pub(crate) fn new(device: Device, interest: Interest) -> Self {
        let progress = Progress::Idle;
        Self { device, interest, progress, may_show: false, attempts: 0, open: Vec::new(), is_located: true }
    }

    /// Whether it is to be told that the subject stands, or that it does not. None if neither.
    pub(crate) fn wants(&self) -> Option<bool> {
        match &self.interest {
            Interest::Member | Interest::Addressee | Interest::Nearby => Some(true),
            Interest::Ended => Some(false),
            Interest::Receipt(receipt) => Some(receipt.stands()),
            Interest::EndOnly | Interest::OutdatedReceipt => None,
        }
    }

    pub(crate) fn is_for_receipt(&self) -> bool {
        matches!(self.interest, Interest::Receipt(_) | Interest::OutdatedReceipt)
    }

    /// Whether it is to show the subject.
    pub(crate) fn is_in_audience(&self) -> bool {
        matches!(self.interest, Interest::Member | Interest::Addressee | Interest::Nearby)
    }

    pub(crate) fn is_waiting(&self) -> bool {
        !matches!(self.progress, Progress::Idle | Progress::Told)
    }

    /// When a MESSAGE is to go.
    pub(crate) fn due(&self) -> Option<Instant> {
        if let Progress::Pending { due, .. } | Progress::InCall { due } = self.progress { Some(due) } else { None }
    }

    pub(crate) fn is_due(&self, now: Instant) -> bool {
        self.due().is_some_and(|due| due <= now)
    }

    /// Whether the device's return should find it. Most are answered at once, and never need that.
    pub(crate) fn lags(&self) -> bool {
        match self.progress {
            Progress::Pending { failure, .. } => {
                failure.is_some() || self.attempts > 1 || self.device.reach != Reach::Bound
            }
            Progress::AwaitingReturn => true,
            _ => false,
        }
    }

    /// What it wants must go out afresh.
    pub(crate) fn mark_pending(&mut self) {
        self.progress =
            if self.wants().is_some() { Progress::Pending { due: 0, failure: None } } else { Progress::Idle };
        self.attempts = 0;
        for transaction in self.open.iter_mut().filter(|it| it.relevance == Relevance::Current) {
            transaction.relevance = Relevance::Earlier;
        }
    }

    /// It is no longer in the audience. Operators still see that it was told.
    pub(crate) fn leave(&mut self) {
        self.interest = Interest::EndOnly;
        if self.progress != Progress::Told {
            self.mark_pending();
        }
    }

    /// The subject's state, for this device, is now `stands`.
    pub(crate) fn note_state(&mut self, stands: bool) {
        for transaction in &mut self.open {
            if transaction.stands != stands {
                transaction.relevance = Relevance::Stale;
            } else if transaction.relevance == Relevance::Stale {
                transaction.relevance = Relevance::Earlier;
            }
        }
    }

    /// Counts an attempt, and sets the time of the next. `jitter` takes up to a quarter off each wait but the first.
    pub(crate) fn attempted(&mut self, now: Instant, jitter: u8) {
        if let Progress::InCall { .. } = self.progress {
            self.attempts = 0;
        }
        let wait = (FIRST_RETRY << self.attempts.min(8)).min(LONGEST_RETRY);
        let wait = if self.attempts == 0 { wait } else { wait - wait * u64::from(jitter) / 1024 };
        let failure = if let Progress::Pending { failure, .. } = self.progress { failure } else { None };
        self.attempts = self.attempts.saturating_add(1);
        self.progress = Progress::Pending { due: now + wait, failure };
    }

    /// Whether the latest attempt was held back for want of a key.
    pub(crate) fn note_lack_of_key(&mut self, lacks: bool) {
        if let Progress::Pending { failure, .. } = &mut self.progress {
            *failure = if lacks { Some(NO_KEY) } else { failure.filter(|status| *status != NO_KEY) };
        }
    }

    pub(crate) fn sent(&mut self, number: u32, stands: bool, until: Instant) {
        if self.open.len() >= MAX_OPEN {
            self.merge_open();
        }
        let relevance = if self.wants() == Some(!stands) { Relevance::Stale } else { Relevance::Current };
        // Most never have a second.
        self.open.reserve_exact(1);
        self.open.push(Transaction { number, stands, relevance, until });
        self.may_show |= stands;
    }

    /// Keeps, of each kind, only the time by which all will have ended.
    fn merge_open(&mut self) {
        let mut merged = Vec::<Transaction>::new();
        for one in self.open.drain(..) {
            let kind = |it: &Transaction| (it.stands, it.relevance, it.number == STORED);
            match merged.iter_mut().find(|it| kind(it) == kind(&one)) {
                Some(same) => {
                    same.number = 0;
                    same.until = same.until.max(one.until);
                }
                None => merged.push(one),
            }
        }
        self.open = merged;
    }

    /// Takes the outcome of a transaction. None if it is not one of this recipient's.
    pub(crate) fn ended(&mut self, number: u32, status: u16, now: Instant) -> Option<Ending> {
        let transaction = self.open.swap_remove(self.open.iter().position(|it| it.number == number)?);
        let Transaction { stands, relevance, .. } = transaction;
        let is_awaited = relevance == Relevance::Current && self.is_waiting();
        let mut told = None;
        match status {
            // RFC 3428, 7: a relay has taken the MESSAGE, and the device has not.
            202 => {
                self.open.retain(|it| (it.number, it.stands) != (STORED, stands));
                self.open.push(Transaction { number: STORED, until: now + STORED_LIFETIME, ..transaction });
                if is_awaited {
                    self.progress = Progress::AwaitingReturn;
                }
            }
            200..300 => {
                // A response that a cancellation or a repeat has overtaken still shows that the device was told.
                let is_known = self.progress == Progress::Told && self.wants().unwrap_or(true) == stands;
                if is_awaited || (relevance != Relevance::Current && !is_known) {
                    told = Some(stands);
                }
                self.note_return(now);
                if is_awaited {
                    self.confirm();
                }
            }
            _ => {
                if is_awaited && let Progress::Pending { failure, .. } = &mut self.progress {
                    *failure = Some(status);
                }
            }
        }
        Some(Ending { relevance, told })
    }

    /// Whether the network holds a MESSAGE for the device.
    pub(crate) fn has_stored_copy(&self) -> bool {
        self.open.iter().any(|transaction| transaction.number == STORED)
    }

    /// Whether a request to the device has yet to be answered.
    pub(crate) fn awaits_answer(&self) -> bool {
        self.open.iter().any(|transaction| transaction.number != STORED)
    }

    /// The device is back, so the network now delivers what it has stored. That may arrive after what we send.
    pub(crate) fn note_return(&mut self, now: Instant) {
        for stored in self.open.iter_mut().filter(|transaction| transaction.number == STORED) {
            stored.until = stored.until.min(now + TRANSACTION_LIFETIME);
        }
    }

    /// Our 200 to the device's INVITE has had its ACK, or will never be sent.
    pub(crate) fn close_response(&mut self) {
        self.open.retain(|transaction| transaction.number != RESPONSE);
    }

    /// The device has taken what was pending.
    pub(crate) fn confirm(&mut self) {
        let is_end = self.interest == Interest::Ended;
        let is_doubtful = is_end && self.device.reach != Reach::Bound;
        self.progress = if is_doubtful { Progress::AwaitingReturn } else { Progress::Told };
        self.may_show &= !is_end || is_doubtful || self.open.iter().any(|transaction| transaction.stands);
    }

    /// Gives up on outcomes that died with a host. Whether any of them was stale.
    pub(crate) fn expire(&mut self, now: Instant) -> bool {
        let was_stale = self.open.iter().any(|it| it.until <= now && it.relevance == Relevance::Stale);
        self.open.retain(|transaction| transaction.until > now);
        was_stale
    }
}
