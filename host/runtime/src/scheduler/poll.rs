//! The order of work, and how long each kind may take.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::backlog::{Backlog, FULL, OVERDUE, Waiting};
use super::flood::Flood;
use crate::Event;
use crate::wit::AffiliationChange;

/// How often the store is asked for due timers.
pub(super) const TICK: Duration = Duration::from_millis(50);
/// How the time is shared while both are waiting. An ordinary request that waits too long is refused.
const REQUESTS_OVER_TIMERS: u32 = 3;
/// Before held outcomes or changes of affiliation are offered again to a store that has failed.
pub(super) const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// How long work that can wait may run. Then it is committed, and an emergency may go before the rest.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Slice {
    /// In any case.
    pub longest: Duration,
    /// Once a request has come that may be an emergency.
    pub when_urgent: Duration,
}

impl Slice {
    const ORDINARY: Self = Self::micros(20_000, 300);
    /// In a stream of location reports each MESSAGE may be an emergency, and few would otherwise share a commit.
    const MESSAGES: Self = Self::micros(20_000, 1500);
    /// Timers, held outcomes and returns to coverage rewrite large records, so their commits are slow too.
    const SHORT: Self = Self::micros(1500, 300);
    /// Timers that emergencies have kept waiting are not cut short, or under a stream of alerts no retry would go.
    const OVERDUE: Self = Self::micros(20_000, 20_000);

    const fn micros(longest: u64, when_urgent: u64) -> Self {
        Self { longest: Duration::from_micros(longest), when_urgent: Duration::from_micros(when_urgent) }
    }
}

/// What a host is to do next. Each takes one commit at most, but for the upkeep that goes with the timers.
#[derive(Debug)]
pub enum Work {
    /// Admit what has arrived. If nothing has, wait for it, but no longer than this.
    Receive(Instant),
    /// Apply changes of affiliation.
    Changes(Slice),
    /// Fire the timers that are due, and take what other hosts have left to send.
    Timers(Slice),
    /// Record the held outcomes that are due.
    HeldOutcomes(Slice),
    /// Answer 500 with this cause: they have waited past `timeouts.request-ms`, or are beyond `limits.queue`.
    Refuse(Vec<Waiting>, &'static str),
    /// Pass these to the component.
    Events {
        /// Outcomes, then emergencies, then ordinary requests.
        events: Vec<Event>,
        /// How many are ordinary requests.
        ordinary: usize,
        /// For those.
        slice: Slice,
    },
    /// Record every held outcome, and poll no more.
    Stop,
}

/// Where a round has got to. Nothing is received between its changes and its requests, since a script that reports a
/// change of affiliation and then passes in a request expects them in that order.
#[derive(Clone, Copy, PartialEq)]
enum Step {
    Receive,
    Changes,
    Choose,
}

/// The work that waits for a host.
pub struct Scheduler {
    pub(super) backlog: Backlog,
    /// The outcomes that are not held, and the media server's responses.
    pub(super) events: Vec<Event>,
    pub(super) changes: VecDeque<AffiliationChange>,
    pub(super) flood: Flood,
    /// These three are copied from the host before each choice.
    pub(super) queue_limit: usize,
    pub(super) request_timeout: Duration,
    pub(super) held_outcomes_due: Option<Instant>,
    pub(super) next_tick: Instant,
    /// How long the last one took.
    pub(super) last_tick: Duration,
    pub(super) next_retry: Instant,
    pub(super) is_stopping: bool,
    step: Step,
}

impl Scheduler {
    /// For a machine with so many cores. With few, it keeps one free during a flood.
    pub fn new(now: Instant, cores: usize) -> Self {
        Self {
            backlog: Backlog::default(),
            events: Vec::new(),
            changes: VecDeque::new(),
            flood: Flood::new(now, cores),
            queue_limit: usize::MAX,
            request_timeout: Duration::MAX,
            held_outcomes_due: None,
            next_tick: now,
            last_tick: Duration::ZERO,
            next_retry: now,
            is_stopping: false,
            step: Step::Receive,
        }
    }

    /// The next work, which must be done before this is called again. `now` never goes back.
    pub fn poll(&mut self, now: Instant) -> Work {
        if self.step == Step::Changes {
            self.step = Step::Choose;
            if !self.changes.is_empty() {
                return Work::Changes(Slice::SHORT);
            }
        }
        if self.step == Step::Choose
            && let Some(work) = self.choose(now)
        {
            // A refusal commits nothing. If it ended the round, a flood would leave no turn for the requests that stay.
            if !matches!(work, Work::Refuse(..)) {
                self.step = Step::Receive;
            }
            return work;
        }
        if self.is_stopping && self.backlog.is_empty() && self.events.is_empty() {
            return Work::Stop;
        }
        self.step = Step::Changes;
        Work::Receive(if self.events.is_empty() { self.idle_until(now) } else { now })
    }

    fn choose(&mut self, now: Instant) -> Option<Work> {
        let is_urgent = self.backlog.has_emergencies() || !self.events.is_empty();
        let timers_wait = match (is_urgent, self.backlog.is_empty()) {
            (true, _) => TICK,
            (false, false) => TICK.min(self.last_tick * REQUESTS_OVER_TIMERS),
            (false, true) => Duration::ZERO,
        };
        if now >= self.next_tick + timers_wait {
            Some(Work::Timers(if is_urgent { Slice::OVERDUE } else { Slice::SHORT }))
        } else if !is_urgent && self.next_held_outcomes().is_some_and(|due| now >= due) {
            Some(Work::HeldOutcomes(Slice::SHORT))
        } else if is_urgent || now >= self.flood.pause_end {
            self.take_events(now)
        } else {
            None
        }
    }

    /// The events of the next transaction. Requests that are too old or too many are refused first.
    fn take_events(&mut self, now: Instant) -> Option<Work> {
        let overdue = self.backlog.remove_older(self.request_timeout, now);
        if !overdue.is_empty() {
            return Some(Work::Refuse(overdue, OVERDUE));
        }
        let excess: Vec<_> = std::iter::from_fn(|| self.backlog.remove_excess(self.queue_limit)).collect();
        if !excess.is_empty() {
            return Some(Work::Refuse(excess, FULL));
        }
        let mut events = std::mem::take(&mut self.events);
        events.append(&mut self.backlog.take(now));
        let slice = match events.last()? {
            Event::Request(request, _) if request.method == "MESSAGE" => Slice::MESSAGES,
            _ => Slice::ORDINARY,
        };
        Some(Work::Events { events, ordinary: self.backlog.ordinary_taken(), slice })
    }

    fn next_held_outcomes(&self) -> Option<Instant> {
        self.held_outcomes_due.map(|due| due.max(self.next_retry))
    }

    /// When the held outcomes or the changes that wait are next due. A simulation that knows the store's timers need
    /// not poll an idle scheduler before then.
    pub fn next_deferred(&self) -> Option<Instant> {
        let changes = if self.changes.is_empty() { None } else { Some(self.next_retry) };
        [self.next_held_outcomes(), changes].into_iter().flatten().min()
    }

    /// When a request, a timer or deferred work is next due.
    pub(super) fn idle_until(&self, now: Instant) -> Instant {
        if self.backlog.has_emergencies() {
            return now;
        }
        let due = if self.backlog.is_empty() { self.next_tick } else { self.flood.pause_end };
        self.next_deferred().map_or(due, |deferred| deferred.min(due)).max(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scheduler::backlog::tests::waiting;
    use crate::wit::{Change, Urgency};

    /// What a scheduler holds at the time 0. The numbers are milliseconds, before or after that.
    #[derive(Clone, Copy, Debug)]
    enum Given {
        Alert(&'static str),
        Ordinary(&'static str, &'static str, i32),
        Outcome,
        Change,
        TickAt(i32),
        LastTickTook(u64),
        HeldAt(i32),
        RetryAt(i32),
        FloodPauseEndsAt(i32),
        QueueLimit(usize),
        Stopping,
    }

    fn scheduler(given: &[Given], now: Instant) -> Scheduler {
        let at = |offset: i32| now + Duration::from_millis((60_000 + offset) as u64) - Duration::from_secs(60);
        let mut scheduler = Scheduler::new(now, 2);
        scheduler.next_tick = now + TICK;
        scheduler.request_timeout = Duration::from_secs(10);
        for given in given {
            match *given {
                Given::Alert(sender) => scheduler.backlog.push(waiting("MESSAGE", sender, 0, now), Urgency::Emergency),
                Given::Ordinary(method, sender, since) => {
                    scheduler.backlog.push(waiting(method, sender, 0, at(since)), Urgency::Ordinary);
                }
                Given::Outcome => scheduler.events.push(Event::Outcomes(Vec::new())),
                Given::Change => scheduler.changes.push_back(AffiliationChange {
                    service: None,
                    user: "sip:bob@example".into(),
                    client: None,
                    change: Change::InCoverage,
                }),
                Given::TickAt(time) => scheduler.next_tick = at(time),
                Given::LastTickTook(length) => scheduler.last_tick = Duration::from_millis(length),
                Given::HeldAt(time) => scheduler.held_outcomes_due = Some(at(time)),
                Given::RetryAt(time) => scheduler.next_retry = at(time),
                Given::FloodPauseEndsAt(time) => scheduler.flood.pause_end = at(time),
                Given::QueueLimit(limit) => scheduler.queue_limit = limit,
                Given::Stopping => scheduler.is_stopping = true,
            }
        }
        scheduler
    }

    fn describe(work: &Work, now: Instant) -> String {
        let length = |slice: &Slice| format!("for {:?} or {:?}", slice.longest, slice.when_urgent);
        let names = |all: &[Waiting]| all.iter().map(|it| &*it.arrival.transaction).collect::<Vec<_>>().join(" ");
        match work {
            Work::Receive(until) => format!("wait {}", (*until - now).as_millis()),
            Work::Changes(slice) => format!("changes {}", length(slice)),
            Work::Timers(slice) => format!("timers {}", length(slice)),
            Work::HeldOutcomes(slice) => format!("held {}", length(slice)),
            Work::Refuse(requests, OVERDUE) => format!("overdue {}", names(requests)),
            Work::Refuse(requests, _) => format!("excess {}", names(requests)),
            Work::Events { events, ordinary, slice } => {
                let names = events.iter().map(|event| match event {
                    Event::Request(_, arrival) => &arrival.transaction,
                    _ => "outcome",
                });
                let limit = if *ordinary > 0 { format!(" {}", length(slice)) } else { String::new() };
                names.collect::<Vec<_>>().join(" ") + &limit
            }
            Work::Stop => "stop".into(),
        }
    }

    /// The figures are those of the table in `docs/architecture.md`.
    #[test]
    fn it_chooses_in_the_documented_order() {
        use Given::*;
        const ALERT: Given = Alert("alice");
        const PUBLISH: Given = Ordinary("PUBLISH", "bob", 0);
        const RUN_PUBLISH: &str = "bob0 for 20ms or 300µs";
        const TIMERS: &str = "timers for 1.5ms or 300µs";
        const HELD: &str = "held for 1.5ms or 300µs";
        const CHANGES: &str = "changes for 1.5ms or 300µs";
        let table: &[(&[Given], &[&str])] = &[
            (&[], &["wait 50", "wait 50"]),
            (&[TickAt(0)], &["wait 0", TIMERS]),
            // Emergencies, and the outcomes that someone waits for, go first and alone.
            (&[PUBLISH, ALERT, Outcome], &["wait 0", "outcome alice0", "wait 0", RUN_PUBLISH, "wait 50"]),
            (&[ALERT, TickAt(-49), HeldAt(-500)], &["wait 0", "alice0", "wait 0", TIMERS]),
            (&[ALERT, TickAt(-50)], &["wait 0", "timers for 20ms or 20ms"]),
            (&[Outcome, TickAt(-50)], &["wait 0", "timers for 20ms or 20ms", "wait 0"]),
            // Timers get a quarter of the time while ordinary requests wait.
            (&[PUBLISH, LastTickTook(2), TickAt(-5)], &["wait 0", RUN_PUBLISH]),
            (&[PUBLISH, LastTickTook(2), TickAt(-6)], &["wait 0", TIMERS]),
            (&[PUBLISH, LastTickTook(100), TickAt(-50)], &["wait 0", TIMERS]),
            // Held outcomes go after timers and before ordinary requests, but not to a store that has just failed.
            (&[HeldAt(0), TickAt(0)], &["wait 0", TIMERS]),
            (&[HeldAt(0), PUBLISH], &["wait 0", HELD]),
            (&[HeldAt(20)], &["wait 20", "wait 20"]),
            (&[HeldAt(0), RetryAt(30)], &["wait 30", "wait 30"]),
            (&[Ordinary("MESSAGE", "bob", 0)], &["wait 0", "bob0 for 20ms or 1.5ms"]),
            // A change goes before the requests that came with it, and then gives way to them.
            (&[ALERT, Change], &["wait 0", CHANGES, "alice0", "wait 0", CHANGES]),
            (&[Change, RetryAt(30)], &["wait 30"]),
            // The pause in a flood holds up only ordinary requests.
            (&[PUBLISH, FloodPauseEndsAt(6)], &["wait 6", "wait 6"]),
            (&[PUBLISH, ALERT, FloodPauseEndsAt(6)], &["wait 0", "alice0", "wait 6"]),
            // Refusals do not cost the others their turn.
            (
                &[Ordinary("PUBLISH", "old", -10_001), PUBLISH, ALERT, QueueLimit(1)],
                &["wait 0", "overdue old0", "excess bob0", "alice0", "wait 50"],
            ),
            // A stop waits for what has been admitted.
            (&[Stopping], &["stop"]),
            (&[Stopping, Outcome], &["wait 0", "outcome", "stop"]),
            (&[Stopping, PUBLISH], &["wait 0", RUN_PUBLISH, "stop"]),
        ];
        let now = Instant::now() + Duration::from_secs(60);
        for (given, expected) in table {
            let mut scheduler = scheduler(given, now);
            let chosen: Vec<_> = expected.iter().map(|_| describe(&scheduler.poll(now), now)).collect();
            assert_eq!(chosen, *expected, "{given:?}");
        }
    }
}
