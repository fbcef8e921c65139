//! When a procedure has ended, hands what it changed to those who follow it: delivery, calls and subscriptions.

use mcx_contract::types::Effect;

use crate::delivery::Delivery;
use crate::event::Context;
use crate::event::change::Change;
use crate::trust::protection::{ReplyProtection, seal_replies};
use crate::{calls, subscription};

pub(crate) fn finish(cx: &Context) -> Vec<Effect> {
    finish_with(cx, Delivery::new(cx))
}

pub(crate) fn finish_with(cx: &Context, delivery: Delivery) -> Vec<Effect> {
    conclude(cx, delivery, None)
}

/// For the request of this transaction, from this sender.
pub(crate) fn finish_request(
    cx: &Context,
    transaction: &str,
    reply_protection: Option<ReplyProtection>,
) -> Vec<Effect> {
    conclude(cx, Delivery::new(cx), Some((transaction, reply_protection)))
}

/// Delivery learns first who must be told what. Calls then take what their INVITEs can carry, and the rest goes by MESSAGE.
fn conclude(cx: &Context, mut delivery: Delivery, request: Option<(&str, Option<ReplyProtection>)>) -> Vec<Effect> {
    let mut statuses = Vec::new();
    while let changes = cx.take_changes()
        && !changes.is_empty()
    {
        for change in &changes {
            delivery.follow(change);
        }
        for change in changes {
            match change {
                Change::Status(status) => statuses.push(status),
                other => calls::follow(cx, &mut delivery, &other),
            }
        }
    }
    delivery.finish();
    subscription::follow(cx, statuses);
    let mut effects = cx.take_effects();
    seal_replies(cx, &mut effects, request);
    effects
}
