//! Cancelling an alert: 16.2.3.2 and TS 29.582 X.2.2.

use mcx_contract::system::Level;
use mcx_syntax::Uri;
use mcx_wire::{Field, Info};

use super::standing::{self, Alert};
use super::{Notification, Target};
use crate::answer::{Answer, Refusable};
use crate::audit;
use crate::context::Context;
use crate::counter::Counter;
use crate::delivery::{self, Delivery, Term, Word};
use crate::notice::Notice;

pub(super) fn cancel(cx: &Context, identity: &Uri, request: &Notification, target: &Target) -> Refusable<()> {
    let service = request.service();
    let (originator, aimed_at) = alert_meant(request, target);
    if !request.authority(cx).may_cancel_alert(originator, &aimed_at) {
        let body = Info::new(service).with(Field::Alert, true);
        return Err(Answer::refusal(403, "the user is not authorised to cancel this alert").with_info(&body));
    }
    let content = content(request, target).with(Field::Alert, false);
    let cleared = clear(cx, identity, request, target, &content);
    let receipt = request.receipt(target).with(Field::Alert, false).with(Field::AlertReceived, true);
    send_receipt(cx, identity, request, cleared, &receipt);
    Ok(())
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

/// Steps 2 c) ii) and iii).
fn content(request: &Notification, target: &Target) -> Info {
    Info::new(request.service())
        .with(Field::CallingUser, &request.caller)
        .with_optional(Field::CallingGroup, target.group())
        .with_optional(Field::OriginatedBy, request.originated_by.as_ref())
}

/// Steps 2 a) to c): clears the alert, if it stands, and owes `content` to the affiliated and to all who heard of it.
fn clear(cx: &Context, identity: &Uri, request: &Notification, target: &Target, content: &Info) -> Option<Delivery> {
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
    let key = standing::delivery_key(service, id, originator);
    let subject = audit::Subject::new(service, id, originator);
    audit::record(cx, audit::Event::Cancelled, &subject, vec![caller]);
    let mut delivery =
        Delivery::announce(cx, &key, service, Word { alert: Some(subject), ..ending(cx, identity, content) });
    delivery.tell(cx, &target.audience(cx, service));
    if originator != caller {
        // The originator shows the alert too, affiliated or not.
        delivery.tell_senders(cx, originator);
    }
    Some(delivery)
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

/// Steps 2 g) to k). With no cancellation to ride on, the receipt is a delivery of its own.
fn send_receipt(cx: &Context, identity: &Uri, request: &Notification, cleared: Option<Delivery>, receipt: &Info) {
    let service = request.service();
    let mut delivery = cleared.unwrap_or_else(|| {
        let key = delivery::key(service, format_args!("{} {} receipt", request.target, request.caller));
        Delivery::announce(cx, &key, service, ending(cx, identity, receipt))
    });
    delivery.confirm(cx, &request.sender(cx), &Notice::new(receipt, None));
    delivery.run(cx);
}
