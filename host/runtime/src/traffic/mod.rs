//! Events in, actions out. No action is returned before the writes behind it are on disk.

mod budget;
pub(crate) mod outcomes;
pub(crate) mod refused;
pub(crate) mod timers;

use anyhow::Result;
use mcx_syntax::Headers;

use crate::events::{Action, Event, unavailable};
use crate::runner::responses::{self, Cached, Fingerprint};
use crate::runner::{Runner, effects};
use crate::wasm::{Allowance, Exports, WasmStore};
use crate::wit::{AffiliationChange, Arrival, Change, Reply, Request, Verdict};
use budget::commit_actions;
pub(crate) use budget::{Budget, Unlimited};
use refused::Refused;

pub(crate) const UNAVAILABLE: &str = "the store is unavailable";

/// Runs events, each on its own and all under one commit. Those from `can_wait` on run only until the budget is spent.
/// If it is, this also gives how many events were run in all.
pub(crate) fn process(
    runner: &mut Runner,
    refused: &mut Refused,
    events: &[Event],
    can_wait: usize,
    budget: &mut dyn Budget,
) -> (Vec<Action>, Option<usize>) {
    if events.is_empty() {
        return (Vec::new(), None);
    }
    // To lose the mark that a member was told would only tell them again, so marks alone do not wait for the disk.
    let is_lazy = events
        .iter()
        .all(|event| matches!(event, Event::Outcomes(all) if all.iter().all(|it| it.response.headers.is_empty())));
    let mut cut = None;
    let result = commit_actions(runner, is_lazy, |runner| {
        let mut actions = outcomes::record_quick(runner, events.len())?;
        cut = None;
        for (index, event) in events.iter().enumerate() {
            if index == can_wait {
                budget.start();
            }
            let call_id = call_id(event);
            let result = run(runner, event, &call_id);
            match runner.unless_trapped(&call_id, result)? {
                Some(done) => actions.extend(done),
                None => actions.extend(refuse(runner, refused, event, "the component failed")),
            }
            if index >= can_wait && budget.is_spent() {
                cut = Some(index + 1);
                break;
            }
        }
        Ok(actions)
    });
    let cut = cut.filter(|_| result.is_ok());
    runner.count("events", cut.unwrap_or(events.len()) as u64);
    let actions = result.unwrap_or_else(|error| {
        runner.note_store_failure(&error);
        events.iter().filter_map(|event| refuse(runner, refused, event, UNAVAILABLE)).collect()
    });
    (actions, cut)
}

/// Runs changes under one commit, and gives how many. Those that are left when the budget is spent are returns to
/// coverage. None if the store has failed, and they must be tried again.
pub(crate) fn process_changes(
    runner: &mut Runner,
    changes: &[AffiliationChange],
    budget: &mut dyn Budget,
) -> Option<(Vec<Action>, usize)> {
    let last_ordered = changes.iter().rposition(|it| it.change != Change::InCoverage);
    let mut count = 0;
    let result = commit_actions(runner, last_ordered.is_none(), |runner| {
        let mut actions = Vec::new();
        budget.start();
        for (index, change) in changes.iter().enumerate() {
            let result = run_change(runner, change);
            actions.extend(runner.unless_trapped("", result)?.unwrap_or_default());
            count = index + 1;
            if Some(index) >= last_ordered && budget.is_spent() {
                break;
            }
        }
        Ok(actions)
    });
    match result {
        Ok(actions) => Some((actions, count)),
        Err(error) => {
            runner.note_store_failure(&error);
            None
        }
    }
}

fn run_change(runner: &mut Runner, change: &AffiliationChange) -> Result<Vec<Action>> {
    let export =
        |plugin: &Exports, store: &mut WasmStore| plugin.mcx_plugin_events().call_on_affiliation_change(store, change);
    match runner.call(Allowance::Event, "", export, Result::is_ok)? {
        Ok(effects) => effects::apply(runner, effects),
        Err(cause) => {
            log_refusal(change, &cause);
            Ok(Vec::new())
        }
    }
}

fn run(runner: &mut Runner, event: &Event, call_id: &str) -> Result<Vec<Action>> {
    match event {
        Event::Outcomes(outcomes) => outcomes::record(runner, outcomes),
        Event::Media(token, description) => {
            let effects = effects::on_media(runner, token, description)?;
            effects::apply(runner, effects)
        }
        Event::Request(request, local) => run_request(runner, request, local, call_id),
    }
}

fn run_request(runner: &mut Runner, request: &Request, local: &Arrival, call_id: &str) -> Result<Vec<Action>> {
    let fingerprint = Fingerprint::of(request, &local.origin);
    if let Some(fingerprint) = &fingerprint
        && let Some(Cached { response, to_tag }) = responses::earlier(runner, fingerprint)?
    {
        runner.count("retransmissions_absorbed", 1);
        return Ok(vec![Action::Reply(Reply { to_tag, ..Reply::to(local.transaction.clone(), response) })]);
    }
    let arrival = Arrival { transaction: effects::transaction_name(runner, &local.transaction), ..local.clone() };
    let export =
        |plugin: &Exports, store: &mut WasmStore| plugin.mcx_plugin_events().call_on_request(store, request, &arrival);
    match runner.call(Allowance::Event, call_id, export, |verdict| matches!(verdict, Verdict::Handled(_)))? {
        Verdict::Handled(effects) => {
            if let Some(fingerprint) = fingerprint {
                responses::keep(runner, fingerprint, &arrival.transaction, &effects)?;
            }
            effects::apply_for(runner, &arrival.transaction, effects)
        }
        Verdict::Pass(response) => Ok(vec![Action::Pass(Reply::to(local.transaction.clone(), response))]),
    }
}

/// The 500 for a request that the component could not decide.
fn refuse(runner: &Runner, refused: &mut Refused, event: &Event, cause: &str) -> Option<Action> {
    let Event::Request(request, Arrival { transaction, origin, .. }) = event else { return None };
    refused.note(request, origin, runner.environment.now(), cause);
    Some(Action::Reply(Reply::to(transaction.clone(), unavailable(cause))))
}

/// Logs why a change is refused. A registrar reports everyone, and most may be no users of ours, so that goes unsaid.
pub fn log_refusal(change: &AffiliationChange, cause: &str) {
    if change.change != Change::InCoverage {
        tracing::warn!("the affiliation change is refused: {}", mcx_syntax::text::one_line(cause));
    }
}

fn call_id(event: &Event) -> String {
    let Event::Request(request, _) = event else { return String::new() };
    let id = request.headers.value("Call-ID").unwrap_or_default();
    id[..id.floor_char_boundary(200)].to_owned()
}
