//! Carries out a scheduler's choices on a host, and tells it how they went.

use std::collections::BTreeMap;
use std::time::Instant;

use super::backlog::{FULL, ROUTINE_METHODS, Waiting, refusal};
use super::poll::{RETRY_PAUSE, Scheduler, Slice, TICK, Work};
use crate::traffic::{self, Budget, outcomes};
use crate::wit::{AffiliationChange, Urgency};
use crate::{Action, Event, Host};

/// Few, since an emergency that arrives meanwhile waits for them all.
const CHANGES_AT_ONCE: usize = 32;

/// The loop that runs a [`Scheduler`]: the engine's thread, or a simulation.
pub trait Driver {
    /// The clock that [`Scheduler::poll`] is told, on which each [`Slice`] is measured.
    fn now(&self) -> Instant;

    /// Whether a request that may be an emergency has come since the last [`admit`].
    fn has_urgent(&self) -> bool;

    /// The node's total of `queue_overflows`, with those that its SIP stack has refused on arrival.
    fn queue_overflows(&self) -> u64;
}

/// What a SIP stack passes in.
pub enum Input {
    /// Without an urgency, the component is asked for one if that matters.
    Request(Waiting, Option<Urgency>),
    /// Outcomes, or the media server's response.
    Event(Event),
    /// It is kept until the store has taken it.
    Change(AffiliationChange),
    /// Finish what has been admitted, and stop.
    Stop,
}

impl Input {
    /// A request, which is taken to be ordinary if its method is never an emergency.
    pub fn request(waiting: Waiting, urgency: Option<Urgency>) -> Self {
        let is_routine = ROUTINE_METHODS.contains(&&*waiting.request.method);
        Self::Request(waiting, urgency.or(is_routine.then_some(Urgency::Ordinary)))
    }
}

/// The result of some work.
#[derive(Default)]
#[non_exhaustive]
pub struct Done {
    /// To carry out, in order. An engine gives no [`Action::Media`].
    pub actions: Vec<Action>,
    /// To add to the node's counters. Only an engine fills it, from [`Host::take_counts`].
    pub counts: BTreeMap<String, u64>,
    /// The transactions of the requests that wait no longer.
    pub taken: Vec<String>,
    /// How many changes of affiliation wait no longer.
    pub changes: usize,
}

/// Queues what has arrived. Call it for each [`Work::Receive`], even if nothing has.
pub fn admit(scheduler: &mut Scheduler, host: &mut Host, inputs: impl IntoIterator<Item = Input>, now: Instant) {
    let mut unclassified = Vec::new();
    for mut input in inputs {
        if let Input::Event(Event::Outcomes(outcomes)) = &mut input {
            host.hold_outcomes(outcomes);
        }
        match (input, scheduler.events.last_mut()) {
            (Input::Request(waiting, Some(urgency)), _) => scheduler.backlog.push(waiting, urgency),
            (Input::Request(waiting, None), _) => unclassified.push(waiting),
            (Input::Event(Event::Outcomes(none)), _) if none.is_empty() => {}
            (Input::Event(Event::Outcomes(mut more)), Some(Event::Outcomes(earlier))) => earlier.append(&mut more),
            (Input::Event(event), _) => scheduler.events.push(event),
            (Input::Change(change), _) => scheduler.changes.push_back(change),
            (Input::Stop, _) => scheduler.is_stopping = true,
        }
    }
    observe(scheduler, host, now);

    // A request that has nothing to compete with need not be classified.
    let is_idle = scheduler.backlog.is_empty() && scheduler.changes.is_empty() && scheduler.idle_until(now) > now;
    let mut urgencies = Vec::new();
    if unclassified.len() > usize::from(is_idle) {
        let requests: Vec<_> = unclassified.iter().map(|waiting| &waiting.request).collect();
        urgencies = host.classify(&requests).unwrap_or_default();
    }
    for (index, waiting) in unclassified.into_iter().enumerate() {
        scheduler.backlog.push(waiting, urgencies.get(index).copied().unwrap_or(Urgency::Ordinary));
    }
}

/// Does the work, and fills an empty `done`. If it panics, `done.taken` names the requests that are left unanswered.
pub fn execute(scheduler: &mut Scheduler, host: &mut Host, work: Work, driver: &dyn Driver, done: &mut Done) {
    let start = driver.now();
    let meter = |slice| Meter { slice, driver, start };
    match work {
        Work::Changes(slice) => {
            let count = scheduler.changes.len().min(CHANGES_AT_ONCE);
            let changes = &scheduler.changes.make_contiguous()[..count];
            match traffic::process_changes(&mut host.runner, changes, &mut meter(slice)) {
                Some((actions, count)) => {
                    scheduler.changes.drain(..count);
                    done.actions = actions;
                    done.changes = count;
                }
                None => scheduler.next_retry = driver.now() + RETRY_PAUSE,
            }
        }
        Work::Timers(slice) => {
            let actions = host.tick_within(&mut meter(slice)).unwrap_or_else(|error| {
                host.runner.note_store_failure(&error);
                None
            });
            let end = driver.now();
            scheduler.last_tick = end - start;
            // If any were due, more may be.
            scheduler.next_tick = if actions.is_some() { end } else { end + TICK };
            done.actions = actions.unwrap_or_default();
        }
        Work::HeldOutcomes(slice) => match outcomes::record_due(&mut host.runner, &mut meter(slice)) {
            Ok(actions) => done.actions = actions,
            Err(error) => {
                host.runner.note_store_failure(&error);
                scheduler.next_retry = driver.now() + RETRY_PAUSE;
            }
        },
        Work::Refuse(requests, cause) => refuse(host, requests, cause, done),
        Work::Events { mut events, mut ordinary, slice } => {
            for event in &events {
                if let Event::Request(_, arrival) = event {
                    done.taken.push(arrival.transaction.clone());
                }
            }
            let can_wait = events.len() - ordinary;
            let (actions, cut) =
                traffic::process(&mut host.runner, &mut host.refused, &events, can_wait, &mut meter(slice));
            done.actions = actions;
            let end = driver.now();
            if let Some(count) = cut {
                let rest = events.split_off(count);
                ordinary -= rest.len();
                done.taken.truncate(done.taken.len() - rest.len());
                scheduler.backlog.give_back(rest);
                if end - start > slice.longest {
                    scheduler.backlog.note_slow_batch(end);
                }
            }
            if ordinary > 0 {
                scheduler.flood.note_batch(ordinary, end - start, end, || driver.queue_overflows());
            }
        }
        // If the store fails now, those members are only told again.
        Work::Stop if scheduler.held_outcomes_due.is_some() => {
            done.actions = outcomes::record_all(&mut host.runner).unwrap_or_default();
        }
        Work::Receive(_) | Work::Stop => {}
    }
    observe(scheduler, host, driver.now());
}

/// Answers 500 to requests that the component has not seen.
pub(super) fn refuse(host: &mut Host, requests: Vec<Waiting>, cause: &str, done: &mut Done) {
    if cause == FULL {
        host.runner.count("queue_overflows", requests.len() as u64);
    }
    for Waiting { request, arrival, .. } in requests {
        host.refused.note(&request, &arrival.origin, host.runner.environment.now(), cause);
        done.actions.push(refusal(arrival.transaction.clone(), cause));
        done.taken.push(arrival.transaction);
    }
}

fn observe(scheduler: &mut Scheduler, host: &Host, now: Instant) {
    scheduler.queue_limit = host.config().limits.queue;
    scheduler.request_timeout = host.config().timeouts.request;
    scheduler.held_outcomes_due = outcomes::until_due(&host.runner).map(|wait| now + wait);
}

/// Measures a slice on the driver's clock.
struct Meter<'a> {
    slice: Slice,
    driver: &'a dyn Driver,
    start: Instant,
}

impl Budget for Meter<'_> {
    fn start(&mut self) {
        self.start = self.driver.now();
    }

    fn is_spent(&self) -> bool {
        let taken = self.driver.now() - self.start;
        taken > self.slice.longest || (taken > self.slice.when_urgent && self.driver.has_urgent())
    }
}
