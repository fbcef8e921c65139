//! Outcomes on their way into the component: at once, or [gathered](crate::gathering).

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::gathering::{Answers, Gathering};
use crate::instance::{Allowance, Exports, WasmStore};
use crate::wit::Outcome;
use crate::{Action, Host};

impl Host {
    /// From now on the host notes what it sends, so that [`Host::gather`] can keep the answers back.
    pub fn start_gathering(&mut self) {
        self.gathering.get_or_insert_default();
    }

    /// Keeps the answers to notifications for a few seconds at most, so that slow radios share a commit. [`Host::tick`]
    /// records them, and so does any event that they concern. What is left in `outcomes` is for [`Host::process`].
    pub fn gather(&mut self, outcomes: &mut Vec<Outcome>) {
        let now = self.environment.now();
        self.gathering.iter_mut().for_each(|gathering| outcomes.retain(|outcome| !gathering.keep(outcome, now)));
    }

    /// How long it is until some of the gathered answers are due.
    pub(crate) fn until_answers(&self) -> Option<Duration> {
        self.gathering.as_ref()?.until_due(self.environment.now()).map(Duration::from_millis)
    }

    /// Records the answers that are due, in a transaction of their own, until `is_up` says so of the time taken.
    pub(crate) fn record_answers(&mut self, is_up: &dyn Fn(Duration) -> bool) -> Result<Vec<Action>> {
        self.record_each(is_up, Gathering::take_due)
    }

    /// Before a stop.
    pub(crate) fn record_all_answers(&mut self) -> Result<Vec<Action>> {
        self.record_each(&|_| false, |gathering, _| gathering.take_due(u64::MAX))
    }

    fn record_each(
        &mut self,
        is_up: &dyn Fn(Duration) -> bool,
        take: impl Fn(&mut Gathering, u64) -> Option<Answers>,
    ) -> Result<Vec<Action>> {
        self.act(true, |host| {
            let (start, mut actions) = (Instant::now(), Vec::new());
            while let Some((token, statuses)) = host.gathering.as_mut().and_then(|it| take(it, host.transaction.now)) {
                actions.extend(host.take_statuses(&token, &statuses)?);
                if is_up(start.elapsed()) {
                    break;
                }
            }
            Ok(actions)
        })
    }

    /// Records some answers in the transaction of so many requests.
    pub(crate) fn take_quick_answers(&mut self, requests: usize) -> Result<Vec<Action>> {
        let mut actions = Vec::new();
        for _ in 0..2 * requests {
            let quick = self.gathering.as_mut().and_then(|gathering| gathering.take_quick(self.transaction.now));
            let Some((token, statuses)) = quick else { break };
            actions.extend(self.take_statuses(&token, &statuses)?);
        }
        Ok(actions)
    }

    /// Records the gathered answers that the call which has just returned would overtake. If there were any, that
    /// call must be made again.
    pub(crate) fn catch_up_with_call(&mut self) -> Result<bool> {
        let Some(gathering) = &mut self.gathering else { return Ok(false) };
        let overtaken = gathering.take_overtaken(&self.transaction.call, self.transaction.now);
        for (token, statuses) in &overtaken {
            let actions = self.take_statuses(token, statuses)?;
            self.caught_up.extend(actions);
        }
        Ok(!overtaken.is_empty())
    }

    /// A call for each token, so that a trap on one delivery spares the others.
    pub(crate) fn take_outcomes(&mut self, outcomes: &[Outcome]) -> Result<Vec<Action>> {
        let (mut whole, mut bare) = (Vec::new(), BTreeMap::<&str, Vec<_>>::new());
        for outcome @ Outcome { token, number, response } in outcomes {
            if response.headers.is_empty() && response.body.is_empty() {
                bare.entry(token).or_default().push((*number, response.status))
            } else {
                whole.push(outcome.clone())
            }
        }
        let mut actions = Vec::new();
        if !whole.is_empty() {
            let result = self.event(|plugin, store| plugin.mcx_plugin_events().call_on_response(store, &whole));
            actions.extend(self.unless_trapped(result)?);
        }
        for (token, statuses) in bare {
            actions.extend(self.take_statuses(token, &statuses)?);
        }
        Ok(actions)
    }

    fn take_statuses(&mut self, token: &str, statuses: &[(u64, u16)]) -> Result<Vec<Action>> {
        let export = |plugin: &Exports, store: &mut WasmStore| {
            plugin.mcx_plugin_events().call_on_statuses(store, token, statuses)
        };
        let result = self.call_alone(Allowance::Event, export).and_then(|(effects, report)| {
            self.gathering.iter_mut().for_each(|gathering| gathering.note_writes(&self.transaction.call));
            self.conclude_call(report, "", true)?;
            self.apply(effects)
        });
        self.unless_trapped(result)
    }
}
