//! Outcomes on their way into the component: at once, or after they have been [held](crate::transaction::held).

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;

use super::budget::{Budget, Unlimited, commit_actions};
use crate::events::Action;
use crate::runner::Runner;
use crate::wit::Outcome;

/// How long it is until some of the held outcomes are due.
pub(crate) fn until_due(runner: &Runner) -> Option<Duration> {
    runner.transaction.held.as_ref()?.until_due(runner.environment.now()).map(Duration::from_millis)
}

/// Records those that are due, in a transaction of their own.
pub(crate) fn record_due(runner: &mut Runner, budget: &mut dyn Budget) -> Result<Vec<Action>> {
    record_due_by(runner, runner.environment.now(), budget)
}

/// Before a stop.
pub(crate) fn record_all(runner: &mut Runner) -> Result<Vec<Action>> {
    record_due_by(runner, u64::MAX, &mut Unlimited)
}

fn record_due_by(runner: &mut Runner, time: u64, budget: &mut dyn Budget) -> Result<Vec<Action>> {
    commit_actions(runner, true, |runner| {
        let mut actions = Vec::new();
        budget.start();
        while let Some((token, statuses)) = runner.transaction.held.as_mut().and_then(|held| held.take_due(time)) {
            actions.extend(record_statuses(runner, &token, &statuses)?);
            if budget.is_spent() {
                break;
            }
        }
        Ok(actions)
    })
}

/// Records some held outcomes in the transaction of so many requests, which spares them a commit of their own.
pub(super) fn record_quick(runner: &mut Runner, requests: usize) -> Result<Vec<Action>> {
    let now = runner.transaction.now;
    let mut actions = Vec::new();
    for _ in 0..2 * requests {
        let Some((token, statuses)) = runner.transaction.held.as_mut().and_then(|held| held.take_quick(now)) else {
            break;
        };
        actions.extend(record_statuses(runner, &token, &statuses)?);
    }
    Ok(actions)
}

/// A call for each token, so that a trap on one spares the others.
pub(super) fn record(runner: &mut Runner, outcomes: &[Outcome]) -> Result<Vec<Action>> {
    let mut by_token = BTreeMap::<&str, Vec<&Outcome>>::new();
    for outcome in outcomes {
        by_token.entry(&outcome.token).or_default().push(outcome);
    }
    let mut actions = Vec::new();
    for (token, outcomes) in by_token {
        if outcomes.iter().all(|it| it.response.headers.is_empty() && it.response.body.is_empty()) {
            let statuses: Vec<_> = outcomes.iter().map(|it| (it.number, it.response.status)).collect();
            actions.extend(record_statuses(runner, token, &statuses)?);
        } else {
            let outcomes: Vec<_> = outcomes.into_iter().cloned().collect();
            let result = runner.event(|plugin, store| plugin.mcx_plugin_events().call_on_response(store, &outcomes));
            actions.extend(runner.unless_trapped("", result)?.unwrap_or_default());
        }
    }
    Ok(actions)
}

fn record_statuses(runner: &mut Runner, token: &str, statuses: &[(u64, u16)]) -> Result<Vec<Action>> {
    let result = runner.event(|plugin, store| plugin.mcx_plugin_events().call_on_statuses(store, token, statuses));
    Ok(runner.unless_trapped("", result)?.unwrap_or_default())
}
