//! Events in, actions out. No action is returned before the writes behind it are on disk.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::Result;
use mcx_syntax::Headers;

use crate::events::{Action, Event, unavailable};
use crate::instance::{Allowance, Exports, WasmStore};
use crate::media::Media;
use crate::retransmission::Fingerprint;
use crate::store::Access;
use crate::wit::{
    AffiliationChange, Arrival, Change, Effect, RadioAction, RadioRefusal, RadioRequest, Reply, Request, Verdict,
};
use crate::{Host, routing};

pub(crate) const UNAVAILABLE: &str = "the store is unavailable";

impl Host {
    /// Runs events, each on its own and all under one commit.
    ///
    /// It cannot fail: a request that meets a trap or a broken store is answered with 500 and Retry-After.
    pub fn process(&mut self, events: &[Event]) -> Vec<Action> {
        self.process_in_slice(events, events.len(), &|_| false).0
    }

    /// The same, but the events from `can_wait` on are run only until `is_up` says so of the time that they have
    /// taken. If it has, this also gives how many events were run in all.
    pub(crate) fn process_in_slice(
        &mut self,
        events: &[Event],
        can_wait: usize,
        is_up: &dyn Fn(Duration) -> bool,
    ) -> (Vec<Action>, Option<usize>) {
        if events.is_empty() {
            return (Vec::new(), None);
        }
        // To lose the mark that a member was told would only tell them again, so marks alone do not wait for the disk.
        let is_lazy = events
            .iter()
            .all(|event| matches!(event, Event::Outcomes(all) if all.iter().all(|it| it.response.headers.is_empty())));
        let mut cut = None;
        let result = self.act(is_lazy, |host| {
            let (mut actions, mut start) = (host.take_quick_answers(events.len())?, None);
            cut = None;
            for (index, event) in events.iter().enumerate() {
                start = start.or((index >= can_wait).then(Instant::now));
                match host.run(event) {
                    Ok(done) => actions.extend(done),
                    Err(error) if host.transaction.failure.is_some() => return Err(error),
                    Err(error) => {
                        host.note_trap(&error, &call_id(event));
                        actions.extend(host.refuse(event, "the component failed"));
                    }
                }
                if start.is_some_and(|start| is_up(start.elapsed())) {
                    cut = Some(index + 1);
                    break;
                }
            }
            Ok(actions)
        });
        let cut = cut.filter(|_| result.is_ok());
        self.count("events", cut.unwrap_or(events.len()) as u64);
        let actions = result.unwrap_or_else(|error| {
            self.note_store_failure(&error);
            events.iter().filter_map(|event| self.refuse(event, UNAVAILABLE)).collect()
        });
        (actions, cut)
    }

    /// Runs changes under one commit, and gives how many. Those that are left when `is_up` says so of the time taken
    /// are returns to coverage. None if the store has failed, and they must be tried again.
    pub(crate) fn process_changes(
        &mut self,
        changes: &[AffiliationChange],
        is_up: &dyn Fn(Duration) -> bool,
    ) -> Option<(Vec<Action>, usize)> {
        let (last_ordered, mut count) = (changes.iter().rposition(|it| it.change != Change::InCoverage), 0);
        let result = self.act(last_ordered.is_none(), |host| {
            let (start, mut actions) = (Instant::now(), Vec::new());
            for (index, change) in changes.iter().enumerate() {
                let export = |plugin: &Exports, store: &mut WasmStore| {
                    plugin.mcx_plugin_events().call_on_affiliation_change(store, change)
                };
                let result = host.call(Allowance::Event, "", export, Result::is_ok).and_then(|result| {
                    host.apply(result.inspect_err(|cause| log_refusal(change, cause)).unwrap_or_default())
                });
                actions.extend(host.unless_trapped(result)?);
                count = index + 1;
                if Some(index) >= last_ordered && is_up(start.elapsed()) {
                    break;
                }
            }
            Ok(actions)
        });
        result.inspect_err(|error| self.note_store_failure(error)).ok().map(|actions| (actions, count))
    }

    /// A transaction whose actions may leave. A lazy one waits for the disk only if it has any.
    pub(crate) fn act(
        &mut self,
        is_lazy: bool,
        work: impl FnMut(&mut Self) -> Result<Vec<Action>>,
    ) -> Result<Vec<Action>> {
        let actions = self.transact(if is_lazy { Access::LazyWrite } else { Access::Write }, work)?;
        (is_lazy && !actions.is_empty()).then(|| self.probe()).transpose()?;
        Ok(actions)
    }

    /// Reports an affiliation made elsewhere, or a client back in coverage. The inner error is the component's refusal.
    pub fn change_affiliation(&mut self, change: &AffiliationChange) -> Result<Result<Vec<Action>, String>> {
        self.refusable(|plugin, store| plugin.mcx_plugin_events().call_on_affiliation_change(store, change))
    }

    /// Passes on a radio's request.
    pub fn radio(&mut self, request: &RadioRequest) -> Result<Result<Vec<Action>, RadioRefusal>> {
        let result = self.refusable(|plugin, store| plugin.mcx_plugin_lmr().call_on_radio(store, request))?;
        if let (Err(refusal), RadioAction::Alert(_)) = (&result, &request.action) {
            self.record_refused_radio(request, refusal)?;
        }
        Ok(result)
    }

    /// Takes events that a gateway has passed on out of the LMR queue.
    pub fn acknowledge(&mut self, ids: &[u64]) -> Result<Vec<Action>> {
        self.transact(Access::Write, |host| {
            host.event(|plugin, store| plugin.mcx_plugin_lmr().call_acknowledge(store, ids))
        })
    }

    fn refusable<E>(
        &mut self,
        export: impl Fn(&Exports, &mut WasmStore) -> wasmtime::Result<Result<Vec<Effect>, E>>,
    ) -> Result<Result<Vec<Action>, E>> {
        self.transact(Access::Write, |host| match host.call(Allowance::Event, "", &export, Result::is_ok)? {
            Ok(effects) => host.apply(effects).map(Ok),
            Err(refusal) => Ok(Err(refusal)),
        })
    }

    pub(crate) fn event(
        &mut self,
        export: impl Fn(&Exports, &mut WasmStore) -> wasmtime::Result<Vec<Effect>>,
    ) -> Result<Vec<Action>> {
        let effects = self.call(Allowance::Event, "", export, |_| true)?;
        self.apply(effects)
    }

    fn run(&mut self, event: &Event) -> Result<Vec<Action>> {
        match event {
            Event::Outcomes(outcomes) => self.take_outcomes(outcomes),
            Event::Media(token, description) => {
                let effects = self.on_media(token, description)?;
                self.apply(effects)
            }
            Event::Request(request, local) => self.take_request(request, local, &call_id(event)),
        }
    }

    fn take_request(&mut self, request: &Request, local: &Arrival, call_id: &str) -> Result<Vec<Action>> {
        let (fingerprint, transaction) = (Fingerprint::of(request, &local.origin), local.transaction.clone());
        if let Some(reply) = fingerprint.as_ref().map(|it| self.earlier_reply(it)).transpose()?.flatten() {
            self.count("retransmissions_absorbed", 1);
            return Ok(vec![Action::Reply(Reply { transaction, ..reply })]);
        }
        let node = self.node.as_deref().unwrap_or_default();
        let arrival = Arrival { transaction: format!("{node} {transaction}"), ..local.clone() };
        let export = |plugin: &Exports, store: &mut WasmStore| {
            plugin.mcx_plugin_events().call_on_request(store, request, &arrival)
        };
        match self.call(Allowance::Event, call_id, export, |verdict| matches!(verdict, Verdict::Handled(_)))? {
            Verdict::Handled(effects) => {
                fingerprint.map(|it| self.expect_reply(it, &arrival.transaction, &effects)).transpose()?;
                self.apply_for(&arrival.transaction, effects)
            }
            Verdict::Pass(response) => Ok(vec![Action::Pass(Reply::to(transaction, response))]),
        }
    }

    /// A trap gives nothing. Only a failure of the store is an error.
    pub(crate) fn unless_trapped<T>(&mut self, result: Result<Vec<T>>) -> Result<Vec<T>> {
        match result {
            Err(error) if self.transaction.failure.is_none() => {
                self.note_trap(&error, "");
                Ok(Vec::new())
            }
            result => result,
        }
    }

    fn on_media(&mut self, token: &str, description: &Result<Vec<u8>, String>) -> Result<Vec<Effect>> {
        let description = description.as_deref().map_err(String::as_str);
        let export = |plugin: &Exports, store: &mut WasmStore| {
            plugin.mcx_plugin_events().call_on_media(store, token, description)
        };
        self.call(Allowance::Event, "", export, |_| true)
    }

    /// Adds timers to the transaction, and turns the other effects into actions of this node or of another.
    pub(crate) fn apply(&mut self, effects: Vec<Effect>) -> Result<Vec<Action>> {
        self.apply_for("", effects)
    }

    /// `current` is the transaction of the request that had these effects, if one did.
    fn apply_for(&mut self, current: &str, effects: Vec<Effect>) -> Result<Vec<Action>> {
        self.keep_deferred_replies(&effects, current)?;
        let mut effects = VecDeque::from(effects);
        let mut actions = Vec::new();
        while let Some(effect) = effects.pop_front() {
            match effect {
                Effect::SetTimer(timer) => drop(self.transaction.changes.timers.insert(timer.key, Some(timer.due))),
                Effect::CancelTimer(key) => drop(self.transaction.changes.timers.insert(key, None)),
                Effect::Send(outgoing) => {
                    if let Some(held) = &mut self.transaction.held {
                        held.expect(&outgoing, self.transaction.now);
                    }
                    let routed = routing::route(outgoing, self.config.sip.next_hop.as_deref());
                    actions.extend(routed.into_iter().map(Action::Send));
                }
                Effect::Reply(reply) => {
                    let (node, local) = reply.transaction.split_once(' ').unwrap_or_default();
                    let action = Action::Reply(Reply { transaction: local.to_owned(), ..reply });
                    if Some(node) == self.node.as_deref() {
                        actions.push(action)
                    } else {
                        self.post(Some(node), &[action])?
                    }
                }
                Effect::Notify(notice) => self.queue_webhooks(&notice)?,
                Effect::Media(request) => match &self.config.media {
                    Media::Server { .. } => actions.push(Action::Media(request)),
                    media => {
                        if let Some(description) = media.ask(&request) {
                            let more = self.on_media(&request.token, &description);
                            let more = self.unless_trapped(more)?;
                            self.keep_deferred_replies(&more, "")?;
                            effects.extend(more);
                        }
                    }
                },
            }
        }
        if self.node.is_none() && !actions.is_empty() {
            self.post(None, &std::mem::take(&mut actions))?;
        }
        Ok(actions)
    }

    /// The 500 for a request that the component could not decide.
    pub(crate) fn refuse(&mut self, event: &Event, cause: &str) -> Option<Action> {
        let Event::Request(request, Arrival { transaction, origin, .. }) = event else { return None };
        self.note_refused(request, origin, cause);
        Some(Action::Reply(Reply::to(transaction.clone(), unavailable(cause))))
    }

    pub(crate) fn note_trap(&mut self, error: &anyhow::Error, call_id: &str) {
        self.count("traps", 1);
        tracing::error!(call_id = (!call_id.is_empty()).then_some(call_id), "{error:#}");
    }

    /// A store that is down fails every tick, and one line a second says enough.
    pub(crate) fn note_store_failure(&mut self, error: &anyhow::Error) {
        self.count("store_failures", 1);
        let second = self.environment.now() / 1000;
        if std::mem::replace(&mut self.last_failure_second, second) != second {
            tracing::error!("the store failed: {error:#}");
        }
    }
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
