//! When a procedure has ended, hands what it changed to those who follow it: delivery, calls and subscriptions.

use mcx_contract::types::Effect;

use crate::delivery::Delivery;
use crate::event::Context;
use crate::event::change::Change;
use crate::{calls, subscription};

pub(crate) fn finish(cx: &Context) -> Vec<Effect> {
    finish_with(cx, Delivery::new(cx))
}

/// Delivery learns first who is owed what. Calls then take what their INVITEs can carry, and the rest goes by MESSAGE.
pub(crate) fn finish_with(cx: &Context, mut delivery: Delivery) -> Vec<Effect> {
    let mut statuses = Vec::new();
    while let changes = cx.take_changes()
        && !changes.is_empty()
    {
        changes.iter().for_each(|change| delivery.follow(change));
        for change in changes {
            match change {
                Change::Status(status) => statuses.push(status),
                other => calls::follow(cx, &mut delivery, &other),
            }
        }
    }
    delivery.finish();
    subscription::follow(cx, statuses);
    cx.take_effects()
}
