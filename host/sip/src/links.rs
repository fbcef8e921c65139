//! The unanswered requests of each link, and whether it has gone silent, as when a firewall forgets a connection.
//!
//! A hop that has not answered the latest request may only be waiting for a radio, so it is first sent an OPTIONS that
//! it must answer itself. If that gets no response either, the link is given up.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::router::Route;
use crate::stack::Stack;

/// What is due on a silent link.
#[derive(Clone, Copy)]
pub(crate) enum Step {
    Probe,
    GiveUp,
}

/// The wait for a response to a link's latest request.
struct Silence<S: Stack> {
    route: Arc<Route<S>>,
    /// The sequence numbers of the latest request, and of the latest that has had a response.
    latest: u64,
    answered: u64,
    since: Instant,
    is_probed: bool,
}

struct State<S: Stack> {
    /// It is remembered while it has no request.
    is_kept: bool,
    unanswered: usize,
    has_responded: bool,
    silence: Option<Silence<S>>,
}

/// Connections, and the UDP targets that have an alternative.
pub(crate) struct Links<S: Stack>(HashMap<S::Link, State<S>>);

impl<S: Stack> Links<S> {
    pub(crate) fn new() -> Self {
        Self(HashMap::new())
    }

    fn state(&mut self, route: &Route<S>) -> Option<&mut State<S>> {
        if !route.is_connection() && !route.may_give_up {
            return None;
        }
        let is_kept = route.is_connection() && route.may_give_up;
        let new = State { is_kept, unanswered: 0, has_responded: false, silence: None };
        Some(self.0.entry(route.link).or_insert(new))
    }

    pub(crate) fn add_request(&mut self, route: &Route<S>) {
        if let Some(state) = self.state(route) {
            state.unanswered += 1;
        }
    }

    pub(crate) fn remove_request(&mut self, route: &Route<S>) {
        if let Some(state) = self.state(route) {
            state.unanswered -= 1;
        }
    }

    /// A request has left, and is about to be added.
    pub(crate) fn note_sent(&mut self, route: &Arc<Route<S>>, sequence: u64, now: Instant) {
        let Some(state) = self.state(route).filter(|_| route.may_give_up) else { return };
        match &mut state.silence {
            Some(silence) if state.unanswered > 0 => silence.latest = sequence,
            other => {
                let route = route.clone();
                *other =
                    Some(Silence { route, latest: sequence, answered: sequence - 1, since: now, is_probed: false });
            }
        }
    }

    pub(crate) fn note_response(&mut self, route: &Route<S>, sequence: u64, now: Instant) {
        let Some(state) = self.state(route) else { return };
        state.has_responded = true;
        match &mut state.silence {
            Some(silence) if sequence >= silence.latest => state.silence = None,
            Some(silence) if sequence > silence.answered => {
                silence.answered = sequence;
                silence.since = now;
                silence.is_probed = false;
            }
            _ => {}
        }
    }

    pub(crate) fn unanswered(&self, link: S::Link) -> usize {
        self.0.get(&link).map_or(0, |state| state.unanswered)
    }

    pub(crate) fn has_responded(&self, link: S::Link) -> bool {
        self.0.get(&link).is_some_and(|state| state.has_responded)
    }

    pub(crate) fn silent_route(&self, link: S::Link) -> Option<Arc<Route<S>>> {
        Some(self.0.get(&link)?.silence.as_ref()?.route.clone())
    }

    pub(crate) fn forget(&mut self, link: S::Link) {
        self.0.remove(&link);
    }

    /// The probe goes after half of `timeout`, and has the other half.
    pub(crate) fn due(&mut self, timeout: Duration, now: Instant) -> Vec<(Step, Arc<Route<S>>)> {
        self.0.retain(|_, state| state.is_kept || state.unanswered > 0);
        let mut steps = Vec::new();
        for state in self.0.values_mut().filter(|state| state.unanswered > 0) {
            if let Some(silence) = &mut state.silence
                && now >= silence.since + timeout / 2
            {
                steps.push((if silence.is_probed { Step::GiveUp } else { Step::Probe }, silence.route.clone()));
                silence.since = now;
                silence.is_probed = true;
            }
        }
        steps
    }
}
