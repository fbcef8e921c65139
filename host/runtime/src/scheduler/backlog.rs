//! The requests that wait for the component. Emergencies go first, round robin among their senders.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use crate::events::sender;
use crate::wit::{Arrival, Reply, Request, Response, Urgency};
use crate::{Action, Event, unavailable};

/// Never an emergency, so a host that is short of time may refuse them unread.
pub const ROUTINE_METHODS: [&str; 3] = ["PUBLISH", "SUBSCRIBE", "REGISTER"];

/// A request that has waited this long finds the host congested. Its sender would retransmit at 500 ms.
const LONGEST_WAIT: Duration = Duration::from_millis(400);
/// So does one whose sender has this many more waiting.
const SENDERS_SHARE: usize = 32;
const EMERGENCIES_AT_ONCE: usize = 64;
/// Few, since an emergency that arrives meanwhile waits for them all.
const ORDINARY_AT_ONCE: usize = 16;
/// For this long after slow ordinary work, no more of it shares a transaction with an emergency.
const SEPARATION: Duration = Duration::from_secs(2);

pub(super) const FULL: &str = "more requests wait than limits.queue";
pub(super) const OVERDUE: &str = "it has waited for the store or the component past timeouts.request-ms";

/// A request in a [`Backlog`].
#[derive(Debug)]
pub struct Waiting {
    /// The request.
    pub request: Request,
    /// Its transaction and origin.
    pub arrival: Arrival,
    /// When it came.
    pub since: Instant,
}

/// A bounded queue in front of [`crate::Host::process`], which also says when the host is congested.
#[derive(Default)]
pub struct Backlog {
    ordinary: VecDeque<Waiting>,
    emergencies: BTreeMap<String, VecDeque<Waiting>>,
    /// The senders of `emergencies`, in the order in which they are next served.
    round_robin: VecDeque<String>,
    length: usize,
    /// The time that an ordinary request takes, as a moving average.
    pace: Duration,
    /// When a full batch of them was last taken, if more were left waiting. The time until the next gives the pace.
    full_batch_at: Option<Instant>,
    /// How many of that batch were not given back.
    full_batch_size: usize,
    /// When they last had a transaction to themselves.
    last_served: Option<Instant>,
    /// When each ordinary request of the last batch came.
    last_ordinary: Vec<Instant>,
    separate_until: Option<Instant>,
}

/// The 500 for a request that the component has not decided.
pub(super) fn refusal(transaction: String, cause: &str) -> Action {
    Action::Reply(Reply::to(transaction, unavailable(cause)))
}

impl Waiting {
    fn into_event(mut self, congested: bool, now: Instant) -> Event {
        self.arrival.congested |= congested || now - self.since > LONGEST_WAIT;
        Event::Request(self.request, self.arrival)
    }
}

impl Backlog {
    /// The refusal of a request that is best not even queued. It is for the thread or process that receives, and so
    /// holds while the backlog's own is stuck on the store. `waiting` counts the requests that have no answer yet.
    pub fn early_refusal(method: &str, waiting: usize, limit: usize, is_behind: bool) -> Option<Response> {
        let is_routine = ROUTINE_METHODS.contains(&method);
        // `overflow` chooses among the others with more care, so they get room to reach it.
        if waiting > limit * if is_routine { 1 } else { 4 } {
            return Some(unavailable(FULL));
        }
        (is_routine && is_behind).then(|| unavailable("the server is congested"))
    }

    /// Whether nothing waits.
    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    pub(super) fn has_emergencies(&self) -> bool {
        self.length > self.ordinary.len()
    }

    /// Whether more ordinary work would risk being late, so that it is best refused on arrival.
    pub fn is_behind(&self) -> bool {
        self.ordinary.len() > self.room()
    }

    /// How many ordinary requests may wait before it is behind.
    pub(super) fn room(&self) -> usize {
        let room = (LONGEST_WAIT * 3 / 4).as_nanos().checked_div(self.pace.as_nanos());
        room.and_then(|room| room.try_into().ok()).unwrap_or(usize::MAX)
    }

    /// Adds a request, with what [`crate::Host::classify`] said of it.
    pub fn push(&mut self, waiting: Waiting, urgency: Urgency) {
        self.length += 1;
        if urgency != Urgency::Emergency {
            return self.ordinary.push_back(waiting);
        }
        let queue =
            self.emergencies.entry(sender(&waiting.request, &waiting.arrival.origin)).or_insert_with_key(|sender| {
                self.round_robin.push_back(sender.clone());
                VecDeque::new()
            });
        queue.push_back(waiting);
    }

    /// The refusal of a request, while there are more than `limit`: an ordinary one, else one of the busiest sender's.
    pub fn overflow(&mut self, limit: usize) -> Option<Action> {
        Some(refusal(self.remove_excess(limit)?.arrival.transaction, FULL))
    }

    pub(super) fn remove_excess(&mut self, limit: usize) -> Option<Waiting> {
        if self.length <= limit {
            return None;
        }
        self.length -= 1;
        // A sender's latest request supersedes the others, so an older one goes.
        self.ordinary.pop_back().or_else(|| self.emergencies.values_mut().max_by_key(|queue| queue.len())?.pop_front())
    }

    /// Removes the requests that have waited longer than this.
    pub(super) fn remove_older(&mut self, timeout: Duration, now: Instant) -> Vec<Waiting> {
        let mut removed = Vec::new();
        for queue in self.emergencies.values_mut().chain([&mut self.ordinary]) {
            while let Some(waiting) = queue.pop_front_if(|waiting| now - waiting.since > timeout) {
                removed.push(waiting);
            }
        }
        self.length -= removed.len();
        removed
    }

    /// The requests of the next transaction.
    pub fn take(&mut self, now: Instant) -> Vec<Event> {
        let mut events = Vec::new();
        while events.len() < EMERGENCIES_AT_ONCE
            && let Some(sender) = self.round_robin.pop_front()
        {
            let Some(queue) = self.emergencies.get_mut(&sender) else { continue };
            if let Some(waiting) = queue.pop_front() {
                events.push(waiting.into_event(queue.len() >= SENDERS_SHARE, now));
            }
            if queue.is_empty() {
                self.emergencies.remove(&sender);
            } else {
                self.round_robin.push_back(sender);
            }
        }
        self.take_ordinary(&mut events, now);
        self.length -= events.len();
        events
    }

    /// Ordinary requests share a transaction with emergencies only once those have kept them out for a while; or if
    /// they may be slow, only so late that the component refuses them.
    fn take_ordinary(&mut self, events: &mut Vec<Event>, now: Instant) {
        let is_alone = events.is_empty();
        let is_kept_out = self.last_served.is_none_or(|since| now - since > LONGEST_WAIT / 4);
        let may_be_slow = self.separate_until.is_some_and(|until| now < until);
        let least_wait = if may_be_slow || !is_kept_out { LONGEST_WAIT } else { LONGEST_WAIT / 4 };
        self.last_ordinary.clear();
        while self.last_ordinary.len() < ORDINARY_AT_ONCE
            && let Some(waiting) = self.ordinary.pop_front_if(|next| is_alone || now - next.since > least_wait)
        {
            self.last_ordinary.push(waiting.since);
            events.push(waiting.into_event(false, now));
        }
        let count = self.last_ordinary.len();
        if count > 0 {
            if is_alone {
                self.last_served = Some(now);
            }
            if let Some(since) = self.full_batch_at {
                self.pace = (self.pace * 15 + (now - since) / self.full_batch_size.max(1) as u32) / 16;
            }
            self.full_batch_at = (count == ORDINARY_AT_ONCE).then_some(now);
            self.full_batch_size = count;
        }
        if self.ordinary.is_empty() {
            self.full_batch_at = None;
        }
    }

    /// How many of the events that [`Backlog::take`] last gave are ordinary. They come last.
    pub(super) fn ordinary_taken(&self) -> usize {
        self.last_ordinary.len()
    }

    /// The last batch was cut short before these. They wait again, behind any emergency.
    pub(super) fn give_back(&mut self, events: Vec<Event>) {
        for (event, since) in events.into_iter().rev().zip(self.last_ordinary.drain(..).rev()) {
            if let Event::Request(request, arrival) = event {
                self.ordinary.push_front(Waiting { request, arrival, since });
                self.length += 1;
                self.full_batch_size = self.full_batch_size.saturating_sub(1);
            }
        }
    }

    /// The last batch has run past its slice, as key uploads do.
    pub(super) fn note_slow_batch(&mut self, now: Instant) {
        self.separate_until = Some(now + SEPARATION);
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;
    use crate::wit::Origin;

    pub(crate) fn waiting(method: &str, sender: &str, number: usize, since: Instant) -> Waiting {
        let headers = vec![mcx_syntax::header("P-Asserted-Identity", format!("<sip:{sender}@example>"))];
        let request = Request { method: method.into(), uri: String::new(), headers, body: Vec::new() };
        let arrival = Arrival::new(format!("{sender}{number}"), Origin::Trusted);
        Waiting { request, arrival, since }
    }

    fn push(backlog: &mut Backlog, sender: &str, count: usize, urgency: Urgency, now: Instant) {
        for number in 0..count {
            backlog.push(waiting("MESSAGE", sender, number, now), urgency);
        }
    }

    fn take(backlog: &mut Backlog, now: Instant) -> Vec<String> {
        let describe = |event| match event {
            Event::Request(_, arrival) if arrival.congested => arrival.transaction + " congested",
            Event::Request(_, arrival) => arrival.transaction,
            other => panic!("{other:?}"),
        };
        backlog.take(now).into_iter().map(describe).collect()
    }

    #[test]
    fn a_flood_from_one_sender_does_not_hold_up_another() {
        let now = Instant::now();
        let mut backlog = Backlog::default();
        push(&mut backlog, "publisher", 1, Urgency::Ordinary, now);
        push(&mut backlog, "flood", 500, Urgency::Emergency, now);
        push(&mut backlog, "alice", 1, Urgency::Emergency, now);
        let taken = take(&mut backlog, now);
        assert_eq!(taken[..3], ["flood0 congested", "alice0", "flood1 congested"]);
        assert!(!taken.iter().any(|name| name.starts_with("publisher")));
    }

    #[test]
    fn an_emergency_overtakes_what_a_slow_batch_has_left() {
        let start = Instant::now();
        let mut backlog = Backlog::default();
        push(&mut backlog, "uploader", 3, Urgency::Ordinary, start);
        let rest = backlog.take(start).split_off(1);
        let now = start + LONGEST_WAIT / 3;
        backlog.give_back(rest);
        backlog.note_slow_batch(now);
        push(&mut backlog, "alice", 1, Urgency::Emergency, now);
        assert_eq!(take(&mut backlog, now), ["alice0"]);
        assert_eq!(take(&mut backlog, now), ["uploader1", "uploader2"]);
        assert!(backlog.is_empty());
    }

    #[test]
    fn ordinary_work_joins_emergencies_only_once_they_have_kept_it_out() {
        let start = Instant::now();
        let mut backlog = Backlog::default();
        push(&mut backlog, "publisher", 2 * ORDINARY_AT_ONCE + 1, Urgency::Ordinary, start);
        assert_eq!(take(&mut backlog, start + LONGEST_WAIT / 3).len(), ORDINARY_AT_ONCE);
        let sizes = [LONGEST_WAIT / 2, LONGEST_WAIT * 2 / 3].map(|elapsed| {
            push(&mut backlog, "alice", 1, Urgency::Emergency, start + elapsed);
            take(&mut backlog, start + elapsed).len()
        });
        assert_eq!(sizes, [1, 1 + ORDINARY_AT_ONCE]);
        assert_eq!(take(&mut backlog, start + 2 * LONGEST_WAIT), ["publisher32 congested"]);
    }

    #[test]
    fn it_is_behind_while_more_waits_than_its_pace_would_serve() {
        let start = Instant::now();
        let mut backlog = Backlog::default();
        push(&mut backlog, "publisher", 1000, Urgency::Ordinary, start);
        take(&mut backlog, start);
        assert!(!backlog.is_behind());
        let now = start + Duration::from_secs(1);
        take(&mut backlog, now);
        assert!(backlog.is_behind());
        let refused = |method| Backlog::early_refusal(method, 968, 10_000, true).map(|refusal| refusal.status);
        assert_eq!([refused("PUBLISH"), refused("MESSAGE")], [Some(500), None]);
        while !take(&mut backlog, now).is_empty() {}
        assert!(!backlog.is_behind());
    }

    #[test]
    fn ordinary_work_overflows_first_and_then_the_busiest_sender() {
        let now = Instant::now();
        let mut backlog = Backlog::default();
        push(&mut backlog, "alice", 1, Urgency::Emergency, now);
        push(&mut backlog, "publisher", 1, Urgency::Ordinary, now);
        push(&mut backlog, "flood", 3, Urgency::Emergency, now);
        let refused: Vec<_> = std::iter::from_fn(|| backlog.overflow(2)).collect();
        assert_eq!(refused, ["publisher0", "flood0", "flood1"].map(|name| refusal(name.into(), FULL)));
        assert_eq!(take(&mut backlog, now), ["alice0", "flood2"]);
        assert!(backlog.is_empty());
    }
}
