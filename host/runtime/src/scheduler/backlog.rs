//! The requests that wait for the component. Emergencies go first, round robin among their senders.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use mcx_syntax::Headers;
use mcx_syntax::header::address_uri;

use crate::wit::{Arrival, Origin, Reply, Request, Response, Urgency};
use crate::{Action, Event, unavailable};

/// Never an emergency, so a host that is short of time may refuse them unread.
pub const ROUTINE_METHODS: [&str; 3] = ["PUBLISH", "SUBSCRIBE", "REGISTER"];

/// A request that has waited this long finds the host congested. Its sender would retransmit at 500 ms.
const LONGEST_WAIT: Duration = Duration::from_millis(400);
/// So does one whose sender has this many more waiting.
const SENDERS_SHARE: usize = 32;
pub(crate) const FULL: &str = "more requests wait than limits.queue";
const EMERGENCIES_AT_ONCE: usize = 64;
/// Few, since an emergency that arrives meanwhile waits for them all.
const ORDINARY_AT_ONCE: usize = 16;

/// For this long after slow ordinary work, no more of it shares a transaction with an emergency.
const WARINESS: Duration = Duration::from_secs(2);

/// A request in a [`Backlog`].
pub struct Waiting {
    /// The request.
    pub request: Request,
    /// Its circumstances.
    pub arrival: Arrival,
    /// When it came.
    pub since: Instant,
}

/// A bounded queue in front of [`crate::Host::process`], which also says when the host is congested.
#[derive(Default)]
pub struct Backlog {
    ordinary: VecDeque<Waiting>,
    emergencies: HashMap<String, VecDeque<Waiting>>,
    /// The senders of `emergencies`, in the order in which they are next served.
    round_robin: VecDeque<String>,
    length: usize,
    /// The time that an ordinary request takes, as a moving average.
    pace: Duration,
    /// When a full batch of them was last taken, if more were left waiting.
    pressed_since: Option<Instant>,
    /// How many of that batch were not given back.
    pressed_count: usize,
    /// When they last had a transaction to themselves.
    last_served: Option<Instant>,
    /// When each ordinary request of the last batch came.
    last_ordinary: Vec<Instant>,
    wary_until: Option<Instant>,
}

pub(crate) fn sender(request: &Request, origin: &Origin) -> String {
    if let Origin::Authenticated(identity) = origin {
        return identity.clone();
    }
    let identity = request.headers.value("P-Asserted-Identity").or_else(|| request.headers.value("From"));
    address_uri(&identity.unwrap_or_default()).to_owned()
}

impl Waiting {
    fn into_event(self, congested: bool) -> Event {
        let congested = congested || self.arrival.congested || self.since.elapsed() > LONGEST_WAIT;
        Event::Request(self.request, Arrival { congested, ..self.arrival })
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

    /// Another name for [`Backlog::early_refusal`].
    pub fn turn_away(method: &str, waiting: usize, limit: usize, is_behind: bool) -> Option<Response> {
        Self::early_refusal(method, waiting, limit, is_behind)
    }

    /// Whether nothing waits.
    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    pub(crate) fn has_emergencies(&self) -> bool {
        self.length > self.ordinary.len()
    }

    /// Whether more ordinary work would risk being late, so that it is best refused on arrival.
    pub fn is_behind(&self) -> bool {
        self.ordinary.len() > self.room()
    }

    /// How many ordinary requests may wait before it is behind.
    pub(crate) fn room(&self) -> usize {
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
        let transaction = self.remove_excess(limit)?.arrival.transaction;
        Some(Action::Reply(Reply { transaction, response: unavailable(FULL), to_tag: None }))
    }

    pub(crate) fn remove_excess(&mut self, limit: usize) -> Option<Waiting> {
        if self.length <= limit {
            return None;
        }
        self.length -= 1;
        // A sender's latest request supersedes the others, so an older one goes.
        self.ordinary.pop_back().or_else(|| self.emergencies.values_mut().max_by_key(|queue| queue.len())?.pop_front())
    }

    /// Removes the requests that have waited longer than this.
    pub(crate) fn remove_older(&mut self, patience: Duration) -> Vec<Waiting> {
        let (now, mut removed) = (Instant::now(), Vec::new());
        for queue in self.emergencies.values_mut().chain([&mut self.ordinary]) {
            removed.extend(std::iter::from_fn(|| queue.pop_front_if(|waiting| waiting.since + patience < now)));
        }
        self.length -= removed.len();
        removed
    }

    /// The requests of the next transaction.
    pub fn take(&mut self) -> Vec<Event> {
        let mut events = Vec::new();
        while events.len() < EMERGENCIES_AT_ONCE
            && let Some(sender) = self.round_robin.pop_front()
        {
            let Some(mut queue) = self.emergencies.remove(&sender) else { continue };
            events.extend(queue.pop_front().map(|waiting| waiting.into_event(queue.len() >= SENDERS_SHARE)));
            if !queue.is_empty() {
                self.emergencies.insert(sender.clone(), queue);
                self.round_robin.push_back(sender);
            }
        }
        // Ordinary work shares a transaction with emergencies only once they have kept it out for a while; or if it may
        // be slow, only to be refused.
        let is_free = events.is_empty();
        let is_kept_out = self.last_served.is_none_or(|since| since.elapsed() > LONGEST_WAIT / 4);
        let is_wary = self.wary_until.is_some_and(|until| Instant::now() < until);
        let lateness = if is_wary || !is_kept_out { LONGEST_WAIT } else { LONGEST_WAIT / 4 };
        let limit = events.len() + ORDINARY_AT_ONCE;
        self.last_ordinary.clear();
        while events.len() < limit
            && let Some(waiting) = self.ordinary.pop_front_if(|next| is_free || next.since.elapsed() > lateness)
        {
            self.last_ordinary.push(waiting.since);
            events.push(waiting.into_event(false));
        }
        (is_free && !events.is_empty()).then(|| self.last_served = Some(Instant::now()));
        if !self.last_ordinary.is_empty() {
            if let Some(since) = self.pressed_since.take() {
                self.pace = (self.pace * 15 + since.elapsed() / self.pressed_count.max(1) as u32) / 16;
            }
            self.pressed_since = (events.len() == limit && !self.ordinary.is_empty()).then(Instant::now);
            self.pressed_count = self.last_ordinary.len();
        }
        self.pressed_since.take_if(|_| self.ordinary.is_empty());
        self.length -= events.len();
        events
    }

    /// How many of the events that [`Backlog::take`] last gave are ordinary. They come last.
    pub(crate) fn ordinary_taken(&self) -> usize {
        self.last_ordinary.len()
    }

    /// The last batch was cut short before these. They wait again, behind any emergency.
    pub(crate) fn give_back(&mut self, events: Vec<Event>, was_slow: bool) {
        self.wary_until = was_slow.then(|| Instant::now() + WARINESS).or(self.wary_until);
        for (event, since) in events.into_iter().rev().zip(self.last_ordinary.drain(..).rev()) {
            if let Event::Request(request, arrival) = event {
                self.ordinary.push_front(Waiting { request, arrival, since });
                self.length += 1;
                self.pressed_count = self.pressed_count.saturating_sub(1);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn push(backlog: &mut Backlog, sender: &str, number: usize, urgency: Urgency) {
        let headers = vec![mcx_syntax::header("P-Asserted-Identity", format!("<sip:{sender}@example>"))];
        let request = Request { method: "MESSAGE".into(), uri: String::new(), headers, body: Vec::new() };
        let arrival = Arrival { transaction: format!("{sender} {number}"), origin: Origin::Trusted, congested: false };
        backlog.push(Waiting { request, arrival, since: Instant::now() + Duration::from_secs(3600) }, urgency);
    }

    fn take(backlog: &mut Backlog) -> Vec<(String, bool)> {
        let view = |event| match event {
            Event::Request(_, arrival) => (arrival.transaction, arrival.congested),
            other => panic!("{other:?}"),
        };
        backlog.take().into_iter().map(view).collect()
    }

    #[test]
    fn a_flood_from_one_sender_does_not_hold_up_another() {
        let mut backlog = Backlog::default();
        push(&mut backlog, "publisher", 0, Urgency::Ordinary);
        (0..500).for_each(|number| push(&mut backlog, "flood", number, Urgency::Emergency));
        push(&mut backlog, "alice", 0, Urgency::Emergency);
        let taken = take(&mut backlog);
        assert_eq!(taken[..3], [("flood 0".into(), true), ("alice 0".into(), false), ("flood 1".into(), true)]);
        assert!(taken.iter().all(|(name, _)| name != "publisher 0"));
    }

    #[test]
    fn an_emergency_overtakes_what_a_slow_batch_has_left() {
        let mut backlog = Backlog::default();
        (0..3).for_each(|number| push(&mut backlog, "uploader", number, Urgency::Ordinary));
        let rest = backlog.take().split_off(1);
        backlog.give_back(rest, true);
        backlog.ordinary.iter_mut().for_each(|waiting| waiting.since = Instant::now() - LONGEST_WAIT / 3);
        push(&mut backlog, "alice", 0, Urgency::Emergency);
        let mut names = || take(&mut backlog).into_iter().map(|(name, _)| name).collect::<Vec<_>>();
        assert_eq!([names(), names()], [vec!["alice 0"], vec!["uploader 1", "uploader 2"]]);
        assert!(backlog.is_empty());
    }

    #[test]
    fn ordinary_work_joins_emergencies_only_once_they_have_kept_it_out() {
        let mut backlog = Backlog::default();
        push(&mut backlog, "publisher", 0, Urgency::Ordinary);
        backlog.ordinary[0].since = Instant::now() - LONGEST_WAIT / 3;
        let ages = [Instant::now() + Duration::from_secs(3600), Instant::now() - LONGEST_WAIT / 3];
        let sizes = ages.map(|served| {
            backlog.last_served = Some(served);
            push(&mut backlog, "alice", 0, Urgency::Emergency);
            take(&mut backlog).len()
        });
        assert_eq!(sizes, [1, 2]);
    }

    #[test]
    fn it_is_behind_while_more_waits_than_its_pace_would_serve() {
        let mut backlog = Backlog::default();
        (0..1000).for_each(|number| push(&mut backlog, "publisher", number, Urgency::Ordinary));
        take(&mut backlog);
        assert!(!backlog.is_behind());
        backlog.pressed_since = backlog.pressed_since.map(|since| since - Duration::from_secs(1));
        take(&mut backlog);
        assert!(backlog.is_behind());
        let refused = |method| Backlog::early_refusal(method, 968, 10_000, true).map(|refusal| refusal.status);
        assert_eq!([refused("PUBLISH"), refused("MESSAGE")], [Some(500), None]);
        while !take(&mut backlog).is_empty() {}
        assert!(!backlog.is_behind());
    }

    #[test]
    fn ordinary_work_overflows_first_and_then_the_busiest_sender() {
        let mut backlog = Backlog::default();
        push(&mut backlog, "alice", 0, Urgency::Emergency);
        push(&mut backlog, "publisher", 0, Urgency::Ordinary);
        (0..3).for_each(|number| push(&mut backlog, "flood", number, Urgency::Emergency));
        let refused: Vec<_> = std::iter::from_fn(|| backlog.overflow(2))
            .map(|it| if let Action::Reply(reply) = it { reply.transaction } else { String::new() })
            .collect();
        assert_eq!(refused, ["publisher 0", "flood 0", "flood 1"]);
        assert_eq!(take(&mut backlog), [("alice 0".into(), false), ("flood 2".into(), false)]);
        assert!(backlog.is_empty());
    }
}
