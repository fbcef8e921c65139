//! Cancelling an alert, a group's emergency, or both: 16.2.3.2 and TS 29.582 X.2.2.

use mcx_contract::system::Level;
use mcx_syntax::Uri;
use mcx_wire::documents::Priority;
use mcx_wire::{Field, Info};

use super::standing::{self, Alert};
use super::{Notification, Target, group_state};
use crate::answer::{Answer, Refusable};
use crate::audit;
use crate::context::Context;
use crate::counter::Counter;
use crate::delivery::{self, Delivery, Term, Word};
use crate::notice::Notice;

/// What a request asks of one of a group's states, and how that stands.
struct Ending {
    is_asked: bool,
    is_authorised: bool,
    is_in_progress: bool,
}

impl Ending {
    fn of(cx: &Context, request: &Notification, target: &Target, field: Field, state: Priority) -> Self {
        let group = target.group().filter(|_| request.info.flag(field) == Some(false));
        Self {
            is_asked: group.is_some(),
            is_authorised: group.is_some() && request.authority(cx).may_end(state, target),
            is_in_progress: group.is_some_and(|group| group_state::priority(cx, request.service(), group) == state),
        }
    }

    fn takes_effect(&self) -> bool {
        self.is_authorised && self.is_in_progress
    }

    /// Steps 1 a) ii) and 2 j): the indicator that the requester gets.
    fn indicator(&self) -> Option<bool> {
        if self.is_authorised { Some(false) } else { self.is_in_progress.then_some(true) }
    }
}

/// A MESSAGE whose alert-ind is false.
pub(super) fn cancel(cx: &Context, identity: &Uri, request: &Notification, target: &Target) -> Refusable<()> {
    let emergency = Ending::of(cx, request, target, Field::Emergency, Priority::Emergency);
    let may_cancel_alert = is_authorised(cx, request, target);
    if !may_cancel_alert && !emergency.takes_effect() {
        let body = Info::new(request.service())
            .with(Field::Alert, true)
            .with_optional(Field::Emergency, emergency.is_in_progress.then_some(true));
        return Err(Answer::refusal(403, "the user is not authorised to cancel this alert").with_info(&body));
    }
    let cleared = if may_cancel_alert { clear(cx, identity, request, target) } else { None };
    let cleared = if emergency.takes_effect() { end_state(cx, identity, request, target, cleared) } else { cleared };
    let receipt = request.receipt(target).with(Field::Alert, !may_cancel_alert).with(Field::AlertReceived, true);
    send_receipt(cx, identity, request, cleared, &receipt.with_optional(Field::Emergency, emergency.indicator()));
    Ok(())
}

/// A MESSAGE with no alert-ind, which ends only the group's state (6.2.7.5).
pub(super) fn cancel_state(cx: &Context, identity: &Uri, request: &Notification, target: &Target) -> Refusable<()> {
    let states = [(Field::Emergency, Priority::Emergency), (Field::ImminentPeril, Priority::ImminentPeril)];
    let asked = states
        .into_iter()
        .map(|(field, state)| (field, Ending::of(cx, request, target, field, state)))
        .find(|(_, ending)| ending.is_asked);
    let (field, ending) =
        asked.ok_or(Answer::refusal(400, "<alert-ind> is missing, and no state of a group is to end"))?;
    if !ending.is_authorised {
        let body = Info::new(request.service()).with_optional(field, ending.indicator());
        return Err(Answer::refusal(403, "the user is not authorised to end this state").with_info(&body));
    }
    if ending.takes_effect() {
        end_state(cx, identity, request, target, None);
    }
    send_receipt(
        cx,
        identity,
        request,
        None,
        &request.receipt(target).with(field, false).with(Field::EmergencyReceived, true),
    );
    Ok(())
}

/// 6.3.7.2.2.
pub(crate) fn is_authorised(cx: &Context, request: &Notification, target: &Target) -> bool {
    let (originator, aimed_at) = alert_meant(request, target);
    request.authority(cx).may_cancel_alert(originator, &aimed_at)
}

/// Steps 2 a) and b): whose alert is meant, and what it was aimed at.
fn alert_meant<'a>(request: &'a Notification, target: &Target) -> (&'a Uri, Target) {
    let originator = request.originated_by.as_ref().unwrap_or(&request.caller);
    match target {
        // The user at whom an alert was aimed addresses the cancellation to its originator.
        Target::User(user) if user == originator => (originator, Target::User(request.caller.clone())),
        _ => (originator, target.clone()),
    }
}

/// Steps 2 c) ii) to iv).
pub(crate) fn content(request: &Notification, target: &Target) -> Info {
    Info::new(request.service())
        .with(Field::CallingUser, &request.caller)
        .with_optional(Field::CallingGroup, target.group())
        .with_optional(Field::OriginatedBy, request.originated_by.as_ref())
        .with(Field::Alert, false)
}

/// Steps 2 a) to c): clears the alert, if it stands, and owes that to the affiliated and to all who heard of it.
pub(crate) fn clear(cx: &Context, identity: &Uri, request: &Notification, target: &Target) -> Option<Delivery> {
    let service = request.service();
    let (originator, aimed_at) = alert_meant(request, target);
    let Some(alert) = Alert::find(cx, service, aimed_at.id(), originator) else {
        cx.note("16.2.3.2 step 2", format_args!("no alert of {originator} stands, so nobody is told"));
        return None;
    };
    alert.clear(cx);
    cx.count(Counter::AlertsCancelled, 1);
    let (caller, id) = (&request.caller, aimed_at.id());
    cx.log(Level::Info, format_args!("{service} alert of {originator} for {id} cancelled by {caller}"));
    let subject = audit::Subject::new(service, id, originator);
    audit::record(cx, audit::Event::Cancelled, &subject, vec![caller]);
    let word = Word { alert: Some(subject), ..ending(cx, identity, &content(request, target)) };
    let mut delivery = Delivery::announce(cx, &standing::delivery_key(service, id, originator), service, word);
    delivery.tell(cx, target.audience(cx, service).iter());
    if originator != caller {
        // The originator shows the alert too, affiliated or not.
        delivery.tell_senders(cx, originator);
    }
    Some(delivery)
}

/// Steps 1 b) i) to iv), and 2 d). The alert's cancellation, if any, goes with it, and is given back to be run.
fn end_state(
    cx: &Context,
    identity: &Uri,
    request: &Notification,
    target: &Target,
    cleared: Option<Delivery>,
) -> Option<Delivery> {
    let Target::Group(group) = target else { return cleared };
    let mut news = group_state::ending(request.service(), &group.id, &request.caller);
    if let Some(cleared) = cleared {
        (news.info, news.deliveries) = (content(request, target), vec![cleared]);
    }
    group_state::set(cx, identity, group, &request.caller, true, &mut news);
    news.deliveries.pop().into_iter().for_each(|state| state.run(cx));
    news.deliveries.pop()
}

fn ending(cx: &Context, identity: &Uri, content: &Info) -> Word {
    Word {
        notice: Notice::new(content, None),
        sender: identity.clone(),
        raises: false,
        term: Term::limited(cx),
        alert: None,
    }
}

/// Steps 1 b) vii) to ix), and 2 g) to k). With no cancellation to ride on, the receipt is a delivery of its own.
fn send_receipt(cx: &Context, identity: &Uri, request: &Notification, cleared: Option<Delivery>, receipt: &Info) {
    let (service, target) = (request.service(), &request.target);
    let mut delivery = cleared.unwrap_or_else(|| {
        let key = delivery::key(service, format_args!("{target} {} receipt", request.caller));
        Delivery::announce(cx, &key, service, ending(cx, identity, receipt))
    });
    let notice = Notice::new(receipt, None).true_while(target, group_state::priority(cx, service, target));
    delivery.confirm(cx, &request.sender(cx), &notice);
    delivery.run(cx);
}
