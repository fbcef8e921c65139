//! A call's effects. Timers and webhooks join its transaction, and the rest become actions of this node or of another.

use std::collections::VecDeque;

use anyhow::Result;
use mcx_sip::routing;
use mcx_webhooks::Message;

use super::{Runner, outbox, responses};
use crate::events::Action;
use crate::media::Media;
use crate::wasm::{Allowance, Exports, WasmStore};
use crate::wit::{Effect, Reply};

/// The component may reply on another node, so its name for a server transaction has the node's in it.
pub(crate) fn transaction_name(runner: &Runner, local: &str) -> String {
    format!("{} {local}", runner.node.as_deref().unwrap_or_default())
}

pub(crate) fn apply(runner: &mut Runner, effects: Vec<Effect>) -> Result<Vec<Action>> {
    apply_for(runner, "", effects)
}

/// `current` is the transaction of the request that had these effects, if one did.
pub(crate) fn apply_for(runner: &mut Runner, current: &str, effects: Vec<Effect>) -> Result<Vec<Action>> {
    responses::keep_deferred(&mut runner.transaction, &effects, current)?;
    let now = runner.transaction.now;
    let mut effects = VecDeque::from(effects);
    let mut actions = Vec::new();
    while let Some(effect) = effects.pop_front() {
        match effect {
            Effect::SetTimer(timer) => {
                runner.transaction.changes.timers.insert(timer.key, Some(timer.due));
            }
            Effect::CancelTimer(key) => {
                runner.transaction.changes.timers.insert(key, None);
            }
            Effect::Notify(notice) => {
                let message = Message::of(&*runner.environment, now, &notice);
                mcx_webhooks::enqueue(&mut runner.transaction.changes, &runner.receivers, &message, now)?;
            }
            Effect::Send(outgoing) => {
                if let Some(held) = &mut runner.transaction.held {
                    held.expect(&outgoing, now);
                }
                let routed = routing::route(outgoing, runner.config.sip.next_hop.as_deref());
                actions.extend(routed.into_iter().map(Action::Send));
            }
            Effect::Reply(reply) => {
                let (node, local) = reply.transaction.split_once(' ').unwrap_or_default();
                let action = Action::Reply(Reply { transaction: local.to_owned(), ..reply });
                if Some(node) == runner.node.as_deref() {
                    actions.push(action);
                } else {
                    outbox::post(runner, Some(node), &[action])?;
                }
            }
            Effect::Media(request) if matches!(runner.config.media, Media::Server { .. }) => {
                actions.push(Action::Media(request));
            }
            // Without a server there is nothing to wait for.
            Effect::Media(request) => {
                if let Some(description) = runner.config.media.ask(&request, runner.config.timeouts.media) {
                    let more = on_media(runner, &request.token, &description);
                    let more = runner.unless_trapped("", more)?.unwrap_or_default();
                    responses::keep_deferred(&mut runner.transaction, &more, "")?;
                    effects.extend(more);
                }
            }
        }
    }
    if runner.node.is_none() {
        outbox::post(runner, None, &std::mem::take(&mut actions))?;
    }
    Ok(actions)
}

pub(crate) fn on_media(runner: &mut Runner, token: &str, description: &Result<Vec<u8>, String>) -> Result<Vec<Effect>> {
    let description = description.as_deref().map_err(String::as_str);
    let export =
        |plugin: &Exports, store: &mut WasmStore| plugin.mcx_plugin_events().call_on_media(store, token, description);
    runner.call(Allowance::Event, "", export, |_| true)
}
