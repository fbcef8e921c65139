//! Words that reach a recipient by other means: on an INVITE, or with another delivery's MESSAGE.

use mcx_syntax::Uri;
use serde::{Deserialize, Serialize};

use super::{Delivery, Leg, Progress, ROUND_BITS, Route, excuse, on_outcomes};
use crate::context::Context;

/// A copy that an INVITE stands in for.
#[derive(Serialize, Deserialize)]
pub(crate) struct Carried {
    delivery: String,
    number: u64,
}

impl Delivery {
    /// Lets an INVITE be the first attempt for one recipient. If it has no answer in time, the MESSAGE follows.
    pub(crate) fn entrust(&mut self, cx: &Context, user: &Uri, reaches: impl Fn(&Route) -> bool) -> Option<Carried> {
        let is_meant = |leg: &Leg| {
            leg.progress == Progress::Due(0)
                && leg.user == *user
                && leg.receipt.is_none()
                && leg.route.as_ref().is_some_and(&reaches)
        };
        let index = self.legs.iter().position(is_meant)?;
        self.round = self.next_round(cx);
        let leg = &mut self.legs[index];
        leg.attempted(cx.now, 0);
        leg.sent(cx.now);
        leg.showing |= self.word.raises;
        Some(Carried { delivery: self.key.clone(), number: (index as u64) << ROUND_BITS | self.round })
    }

    /// Counts these recipients as told.
    pub(crate) fn waive(&mut self, cx: &Context, is_told: impl Fn(&Leg) -> bool) {
        for leg in self.legs.iter_mut().filter(|leg| leg.receipt.is_none() && leg.is_waiting() && is_told(leg)) {
            excuse(cx, leg);
            leg.progress = Progress::Told;
            leg.showing |= self.word.raises;
        }
    }
}

/// Someone who declines a call has not refused its news, so the MESSAGE goes at once.
pub(crate) fn on_carried(cx: &Context, Carried { delivery: key, number }: &Carried, has_arrived: bool) {
    on_outcomes(cx, key, [(*number, if has_arrived { 200 } else { 480 })].into_iter());
    let Some(mut delivery) = Delivery::load(cx, key).filter(|_| !has_arrived) else { return };
    let is_only_attempt =
        |leg: &&mut Leg| leg.attempts == 1 && leg.status.is_some() && matches!(leg.progress, Progress::Due(_));
    if let Some(leg) = delivery.legs.get_mut((number >> ROUND_BITS) as usize).filter(is_only_attempt) {
        (leg.progress, leg.attempts) = (Progress::Due(0), 0);
        delivery.run(cx);
    }
}
