//! Outcomes on their way into the component: at once, or [held](crate::held).

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::held::{HeldOutcomes, Statuses};
use crate::wit::Outcome;
use crate::{Action, Host};

impl Host {
    /// From now on the host notes what it sends, so that [`Host::gather`] can keep the answers back.
    pub fn start_gathering(&mut self) {
        self.transaction.held.get_or_insert_default();
    }

    /// Keeps the answers to notifications for a few seconds at most, so that slow radios share a commit. [`Host::tick`]
    /// records them, and so does any event that they concern. What is left in `outcomes` is for [`Host::process`].
    pub fn gather(&mut self, outcomes: &mut Vec<Outcome>) {
        let now = self.environment.now();
        if let Some(held) = &mut self.transaction.held {
            outcomes.retain(|outcome| !held.hold(outcome, now));
        }
    }

    /// How long it is until some of the gathered answers are due.
    pub(crate) fn until_answers(&self) -> Option<Duration> {
        self.transaction.held.as_ref()?.until_due(self.environment.now()).map(Duration::from_millis)
    }

    /// Records the answers that are due, in a transaction of their own, until `is_up` says so of the time taken.
    pub(crate) fn record_answers(&mut self, is_up: &dyn Fn(Duration) -> bool) -> Result<Vec<Action>> {
        self.record_each(is_up, HeldOutcomes::take_due)
    }

    /// Before a stop.
    pub(crate) fn record_all_answers(&mut self) -> Result<Vec<Action>> {
        self.record_each(&|_| false, |gathering, _| gathering.take_due(u64::MAX))
    }

    fn record_each(
        &mut self,
        is_up: &dyn Fn(Duration) -> bool,
        take: impl Fn(&mut HeldOutcomes, u64) -> Option<Statuses>,
    ) -> Result<Vec<Action>> {
        self.act(true, |host| {
            let (start, mut actions) = (Instant::now(), Vec::new());
            while let Some((token, statuses)) =
                host.transaction.held.as_mut().and_then(|it| take(it, host.transaction.now))
            {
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
            let quick = self.transaction.held.as_mut().and_then(|gathering| gathering.take_quick(self.transaction.now));
            let Some((token, statuses)) = quick else { break };
            actions.extend(self.take_statuses(&token, &statuses)?);
        }
        Ok(actions)
    }

    /// A call for each token that has only statuses, so that a trap on one fan-out spares the others.
    pub(crate) fn take_outcomes(&mut self, outcomes: &[Outcome]) -> Result<Vec<Action>> {
        let mut by_token = BTreeMap::<&str, Vec<&Outcome>>::new();
        for outcome in outcomes {
            by_token.entry(&outcome.token).or_default().push(outcome);
        }
        let mut actions = Vec::new();
        for (token, outcomes) in by_token {
            if outcomes.iter().all(|it| it.response.headers.is_empty() && it.response.body.is_empty()) {
                let statuses: Vec<_> = outcomes.iter().map(|it| (it.number, it.response.status)).collect();
                actions.extend(self.take_statuses(token, &statuses)?);
            } else {
                let outcomes: Vec<_> = outcomes.into_iter().cloned().collect();
                let result = self.event(|plugin, store| plugin.mcx_plugin_events().call_on_response(store, &outcomes));
                actions.extend(self.unless_trapped(result)?);
            }
        }
        Ok(actions)
    }

    fn take_statuses(&mut self, token: &str, statuses: &[(u64, u16)]) -> Result<Vec<Action>> {
        let result = self.event(|plugin, store| plugin.mcx_plugin_events().call_on_statuses(store, token, statuses));
        self.unless_trapped(result)
    }
}
