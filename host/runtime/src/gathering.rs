//! The answers to a fan-out, kept back so that one call records many. To lose them costs only duplicates.
//!
//! No other event can tell. A call that writes a record which the fan-out wrote is dropped, and made again after the
//! answers that it would have overtaken.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use crate::store::Writes;
use crate::wit::{Outcome, Outgoing};

/// An answer that has come within so many milliseconds is as good as immediate: the SIP stacks gather for half of that.
const PROMPT: u64 = 40;
/// A later one waits this many times as long as it was late, since the others are likely to be as slow.
const PATIENCE: u64 = 8;
/// Once the answers have paused for this long, operators see who has been told.
const LONGEST_WAIT: u64 = 1000;
/// Each answer begins the wait afresh, but only until so long after the sending. The first retry is due at 4 s.
const LATEST: u64 = 3500;
/// While no more than one copy in so many has been answered, the early answers say nothing of the rest.
const EARLY_ONE_IN: usize = 8;
/// Waits end at a multiple of this, so that many fan-outs share a commit.
const GRID: u64 = 125;
/// By then a request has ended, even if its outcome was lost.
const LIFETIME: u64 = 40_000;
/// The answers to a fan-out that wrote no more records than this are quickly taken.
const FEW_RECORDS: usize = 4;
/// Others go before a request only once they are this much overdue.
const GRACE: u64 = 100;

type Token = Arc<str>;
/// A token, and the number and status of some of its copies.
pub(crate) type Answers = (Token, Vec<(u64, u16)>);

#[derive(Default)]
struct FanOut {
    /// When each copy that has not ended was sent, by its number.
    copies: HashMap<u64, u64>,
    /// The hashed keys of the records that were written with them.
    records: HashSet<u64>,
    /// When one of those last changed. The answers to earlier copies may have something to set right, and do not wait.
    changed: u64,
    answers: Vec<(u64, u16)>,
    due: Option<u64>,
    /// No later answer puts them off beyond this.
    deadline: Option<u64>,
}

#[derive(Default)]
pub(crate) struct Gathering {
    fan_outs: HashMap<Token, FanOut>,
    by_record: HashMap<u64, Vec<Token>>,
    by_due: BTreeSet<(u64, Token)>,
    /// The lasting records that the latest call wrote.
    written: Vec<u64>,
    /// What the transaction in progress has taken.
    taken: Vec<Answers>,
    hasher: RandomState,
    next_sweep: u64,
}

impl Gathering {
    /// For a request of the latest call.
    pub(crate) fn expect(&mut self, outgoing: &Outgoing, now: u64) {
        if outgoing.awaited || outgoing.dialog.is_some() || self.written.is_empty() {
            return;
        }
        let known = self.fan_outs.get_key_value(outgoing.token.as_str()).map(|(token, _)| token.clone());
        let token = known.unwrap_or_else(|| outgoing.token.as_str().into());
        let fan_out = self.fan_outs.entry(token.clone()).or_default();
        fan_out.copies.extend(outgoing.copies.iter().map(|copy| (copy.number, now)));
        for record in self.written.iter().filter(|record| fan_out.records.insert(**record)) {
            self.by_record.entry(*record).or_default().push(token.clone());
        }
    }

    /// Whether it has kept the outcome.
    pub(crate) fn keep(&mut self, Outcome { token, number, response }: &Outcome, now: u64) -> bool {
        let Some(fan_out) = self.fan_outs.get_mut(token.as_str()) else { return false };
        let sent = fan_out.copies.remove(number).filter(|_| response.headers.is_empty() && response.body.is_empty());
        let Some(sent) = sent else { return false };
        fan_out.answers.push((*number, response.status));
        let can_wait = (200..300).contains(&response.status) && sent >= fan_out.changed;
        let wait = if can_wait { fan_out.wait(now.saturating_sub(sent + PROMPT)) } else { 0 };
        let latest = if wait == 0 { now } else { (now + wait).max(sent + LATEST) };
        let deadline = *fan_out.deadline.insert(fan_out.deadline.map_or(latest, |earlier| earlier.min(latest)));
        let due = now.max(deadline.min(now + wait) / GRID * GRID);
        if fan_out.due.is_none_or(|earlier| earlier > now && earlier != due) {
            self.set_due(token, Some(due));
        }
        true
    }

    fn set_due(&mut self, token: &str, due: Option<u64>) {
        let Some(token) = self.fan_outs.get_key_value(token).map(|(token, _)| token.clone()) else { return };
        let earlier = self.fan_outs.get_mut(&token).and_then(|fan_out| std::mem::replace(&mut fan_out.due, due));
        earlier.map(|earlier| self.by_due.remove(&(earlier, token.clone())));
        self.by_due.extend(due.map(|due| (due, token)));
    }

    /// The milliseconds until some are due. A clock that has been set back holds up none.
    pub(crate) fn until_due(&self, now: u64) -> Option<u64> {
        self.by_due
            .first()
            .map(|(due, _)| due.saturating_sub(now))
            .map(|wait| if wait > LONGEST_WAIT { 0 } else { wait })
    }

    /// The answers that are due first, if they are by `now`.
    pub(crate) fn take_due(&mut self, now: u64) -> Option<Answers> {
        let (_, token) = self.by_due.first().filter(|_| self.until_due(now) == Some(0))?.clone();
        self.take(token)
    }

    /// The same, if a request may as well wait for them.
    pub(crate) fn take_quick(&mut self, now: u64) -> Option<Answers> {
        let (due, token) = self.by_due.first()?;
        let is_quick = self.fan_outs.get(token)?.records.len() <= FEW_RECORDS;
        (is_quick || due + GRACE <= now).then(|| self.take_due(now))?
    }

    fn take(&mut self, token: Token) -> Option<Answers> {
        self.set_due(&token, None);
        let fan_out = self.fan_outs.get_mut(&token)?;
        fan_out.deadline = None;
        let answers = std::mem::take(&mut fan_out.answers);
        let answers = (!answers.is_empty()).then_some((token, answers))?;
        self.taken.push(answers.clone());
        Some(answers)
    }

    /// Notes the writes of a call that records answers. These overtake nothing.
    pub(crate) fn note_writes(&mut self, writes: &Writes) {
        let lasting = writes.iter().filter(|(_, write)| write.as_ref().is_none_or(|stored| stored.expires.is_none()));
        self.written.clear();
        self.written.extend(lasting.map(|(key, _)| self.hasher.hash_one(key)));
    }

    /// Notes the writes of any other call, and gives the answers that should have come before it.
    pub(crate) fn take_overtaken(&mut self, writes: &Writes, now: u64) -> Vec<Answers> {
        self.note_writes(writes);
        let tokens: Vec<_> = self.written.iter().filter_map(|it| self.by_record.get(it)).flatten().cloned().collect();
        tokens.iter().for_each(|token| self.fan_outs.get_mut(token).into_iter().for_each(|it| it.changed = now));
        tokens.into_iter().filter_map(|token| self.take(token)).collect()
    }

    /// If the transaction has failed, what it took is due again.
    pub(crate) fn end_transaction(&mut self, is_committed: bool, now: u64) {
        for (token, answers) in std::mem::take(&mut self.taken) {
            match self.fan_outs.get_mut(&token) {
                Some(fan_out) if !is_committed => {
                    fan_out.answers.extend(answers);
                    self.set_due(&token, Some(now));
                }
                Some(fan_out) if fan_out.is_over() => self.forget(&token),
                _ => {}
            }
        }
        if now >= self.next_sweep {
            self.next_sweep = now + LIFETIME / 4;
            self.fan_outs.values_mut().for_each(|fan_out| fan_out.copies.retain(|_, sent| *sent + LIFETIME > now));
            let over: Vec<_> = self.fan_outs.iter().filter(|(_, it)| it.is_over()).map(|(it, _)| it.clone()).collect();
            over.iter().for_each(|token| self.forget(token));
        }
    }

    fn forget(&mut self, token: &Token) {
        for record in self.fan_outs.remove(token).into_iter().flat_map(|fan_out| fan_out.records) {
            let Some(tokens) = self.by_record.get_mut(&record) else { continue };
            tokens.retain(|other| other != token);
            tokens.is_empty().then(|| self.by_record.remove(&record));
        }
    }
}

impl FanOut {
    /// For a 2xx that has just come, and was so late.
    fn wait(&self, lateness: u64) -> u64 {
        match self.copies.len() {
            0 => GRID.min(lateness),
            unanswered if unanswered > EARLY_ONE_IN * self.answers.len() => LONGEST_WAIT,
            _ => LONGEST_WAIT.min(lateness * PATIENCE),
        }
    }

    fn is_over(&self) -> bool {
        self.copies.is_empty() && self.answers.is_empty()
    }
}
