//! The responses to a fan-out, held back so that one commit records many. To lose them costs only duplicates.
//!
//! `outgoing.report-by` says how long they may wait. The component takes them earlier, by `outcomes.take-held`, when an
//! event is about to change what the fan-out said.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Bound;
use std::sync::Arc;

use crate::wit::{Outcome, Outgoing};

/// A response within so many milliseconds is as good as immediate: the SIP stacks batch them for half of that.
const PROMPT: u64 = 40;
/// A later one waits this many times as long as it was late, since the others are likely to be as slow.
const WAIT_OVER_LATENESS: u64 = 8;
/// Once the responses have paused for this long, operators see who has been told.
const LONGEST_WAIT: u64 = 1000;
/// While no more than one copy in so many has a response, the early ones say nothing of the rest.
const EARLY_ONE_IN: usize = 8;
/// Waits end at a multiple of this, so that many fan-outs share a commit.
const GRID: u64 = 125;
/// By then a request has ended (RFC 3261, timer F), even if its outcome was lost.
const LIFETIME: u64 = 40_000;
/// The responses to a fan-out of no more copies than this are quickly recorded.
const FEW_COPIES: usize = 128;
/// Those of a larger one go before a request only once they are this much overdue.
const GRACE: u64 = 100;

type Token = Arc<str>;
/// A token, and the number and status of some of its copies.
pub(crate) type Statuses = (Token, Vec<(u64, u16)>);

#[derive(Default)]
struct FanOut {
    /// The copies that have no response yet, by their numbers.
    open: HashMap<u64, OpenCopy>,
    /// The most that have been open at once.
    size: usize,
    /// How often the component has taken this token's outcomes.
    takings: u32,
    statuses: Vec<(u64, u16)>,
    due: Option<u64>,
    /// No later response puts them off beyond this.
    deadline: Option<u64>,
}

struct OpenCopy {
    sent: u64,
    report_by: u64,
    /// [`FanOut::takings`] when it was sent. After another, its response may call for a correction, and does not wait.
    takings: u32,
}

#[derive(Default)]
pub(crate) struct HeldOutcomes {
    fan_outs: BTreeMap<Token, FanOut>,
    by_due: BTreeSet<(u64, Token)>,
    /// What the transaction in progress has taken.
    taken: Vec<Statuses>,
    next_sweep: u64,
}

impl HeldOutcomes {
    /// Notes a request that is about to leave.
    pub(crate) fn expect(&mut self, outgoing: &Outgoing, now: u64) {
        let Some(report_by) = outgoing.report_by else { return };
        let fan_out = self.fan_outs.entry(outgoing.token.as_str().into()).or_default();
        let takings = fan_out.takings;
        fan_out.open.extend(outgoing.copies.iter().map(|it| (it.number, OpenCopy { sent: now, report_by, takings })));
        fan_out.size = fan_out.size.max(fan_out.open.len());
    }

    /// False if the outcome is none to hold.
    pub(crate) fn hold(&mut self, Outcome { token, number, response }: &Outcome, now: u64) -> bool {
        let Some(fan_out) = self.fan_outs.get_mut(token.as_str()) else { return false };
        let Some(copy) = fan_out.open.remove(number) else { return false };
        fan_out.statuses.push((*number, response.status));
        let can_wait = (200..300).contains(&response.status) && copy.takings == fan_out.takings;
        let wait = if can_wait { fan_out.wait(now.saturating_sub(copy.sent + PROMPT)) } else { 0 };
        let latest = if wait == 0 { now } else { copy.report_by };
        let deadline = *fan_out.deadline.insert(fan_out.deadline.map_or(latest, |earlier| earlier.min(latest)));
        let due = now.max(deadline.min(now + wait) / GRID * GRID);
        if fan_out.due.is_none_or(|earlier| earlier > now && earlier != due) {
            self.set_due(token, Some(due));
        }
        true
    }

    fn set_due(&mut self, token: &str, due: Option<u64>) {
        let only = (Bound::Included(token), Bound::Included(token));
        let Some((token, fan_out)) = self.fan_outs.range_mut::<str, _>(only).next() else { return };
        if let Some(earlier) = std::mem::replace(&mut fan_out.due, due) {
            self.by_due.remove(&(earlier, token.clone()));
        }
        if let Some(due) = due {
            self.by_due.insert((due, token.clone()));
        }
    }

    /// The milliseconds until some are due. A clock that has been set back holds up none.
    pub(crate) fn until_due(&self, now: u64) -> Option<u64> {
        let wait = self.by_due.first()?.0.saturating_sub(now);
        Some(if wait > LONGEST_WAIT { 0 } else { wait })
    }

    /// Those that are due first, if they are by `now`.
    pub(crate) fn take_due(&mut self, now: u64) -> Option<Statuses> {
        let (_, token) = self.by_due.first().filter(|_| self.until_due(now) == Some(0))?.clone();
        self.take(token)
    }

    /// The same, if a request may as well wait for them.
    pub(crate) fn take_quick(&mut self, now: u64) -> Option<Statuses> {
        let (due, token) = self.by_due.first()?;
        if self.fan_outs.get(token)?.size <= FEW_COPIES || due + GRACE <= now { self.take_due(now) } else { None }
    }

    /// `outcomes.take-held`.
    pub(crate) fn take_by_prefix(&mut self, prefix: &str) -> Vec<Statuses> {
        let mut tokens = Vec::new();
        for (token, fan_out) in self.fan_outs.range_mut::<str, _>((Bound::Included(prefix), Bound::Unbounded)) {
            if !token.starts_with(prefix) {
                break;
            }
            fan_out.takings += 1;
            tokens.push(token.clone());
        }
        tokens.into_iter().filter_map(|token| self.take(token)).collect()
    }

    fn take(&mut self, token: Token) -> Option<Statuses> {
        self.set_due(&token, None);
        let fan_out = self.fan_outs.get_mut(&token).filter(|fan_out| !fan_out.statuses.is_empty())?;
        fan_out.deadline = None;
        let statuses = (token, std::mem::take(&mut fan_out.statuses));
        self.taken.push(statuses.clone());
        Some(statuses)
    }

    /// A point in the transaction, for [`HeldOutcomes::put_back`].
    pub(crate) fn savepoint(&self) -> usize {
        self.taken.len()
    }

    /// What was taken since then has not been recorded, and is due again.
    pub(crate) fn put_back(&mut self, savepoint: usize, now: u64) {
        for (token, statuses) in self.taken.split_off(savepoint) {
            self.fan_outs.entry(token.clone()).or_default().statuses.splice(..0, statuses);
            self.set_due(&token, Some(now));
        }
    }

    /// The transaction has been committed.
    pub(crate) fn forget_taken(&mut self, now: u64) {
        for (token, _) in self.taken.drain(..) {
            if self.fan_outs.get(&token).is_some_and(FanOut::is_over) {
                self.fan_outs.remove(&token);
            }
        }
        if now >= self.next_sweep {
            self.next_sweep = now + LIFETIME / 4;
            self.fan_outs.retain(|_, fan_out| {
                fan_out.open.retain(|_, copy| copy.sent + LIFETIME > now);
                !fan_out.is_over()
            });
        }
    }
}

impl FanOut {
    /// For a 2xx that has just come, and was so late.
    fn wait(&self, lateness: u64) -> u64 {
        match self.open.len() {
            0 => GRID.min(lateness),
            open if open > EARLY_ONE_IN * self.statuses.len() => LONGEST_WAIT,
            _ => LONGEST_WAIT.min(lateness * WAIT_OVER_LATENESS),
        }
    }

    fn is_over(&self) -> bool {
        self.open.is_empty() && self.statuses.is_empty()
    }
}
