//! Sends the legs that are due: 6.3.7.1.2, and the terminating participating function's 16.2.2.2 and 16.2.2.3.

use mcx_contract::types::{Outgoing, RequestCopy};
use mcx_wire::headers::accept_contact;
use mcx_wire::xml::escape;

use super::{Delivery, Leg, Progress, ROUND_BITS, Route, Term, route};
use crate::context::Context;
use crate::controlling::roster;
use crate::counter::Counter;
use crate::iwf::queue;
use crate::notice::Notice;
use crate::outgoing;
use crate::participating::affiliations::Affiliations;

pub(super) fn due(cx: &Context, delivery: &mut Delivery) {
    let is_due = |leg: &Leg| matches!(leg.progress, Progress::Due(due) if due <= cx.now);
    if !delivery.legs.iter().any(is_due) {
        return;
    }
    let round = delivery.next_round(cx);
    delivery.round = round;
    let jitter = cx.host.random() & 255;
    delivery.word.notice.drop_stale_state(cx);
    let (mut copies, mut receipts, mut retries) = (Vec::new(), Vec::new(), 0);
    for index in 0..delivery.legs.len() {
        if !is_due(&delivery.legs[index]) || !review(cx, delivery, index) {
            continue;
        }
        let number = (index as u64) << ROUND_BITS | round;
        let leg = &mut delivery.legs[index];
        leg.receipt.iter_mut().for_each(|receipt| receipt.drop_stale_state(cx));
        leg.attempted(cx.now, jitter);
        leg.showing |= delivery.word.raises && leg.route.is_some();
        match &leg.route {
            None => {}
            Some(Route::Radio) => {
                let notice = leg.receipt.as_deref().unwrap_or(&delivery.word.notice);
                leg.progress = Progress::Queued(queue::notice(cx, &leg.user, notice, &delivery.key, number));
            }
            Some(Route::Sip { uri, hop }) => {
                let user = leg.user.as_str();
                let insert = if user.contains('&') { escape(user).to_string() } else { user.to_owned() }.into_bytes();
                let copy = RequestCopy { number, uri: uri.as_str().to_owned(), destination: hop.clone(), insert };
                match &leg.receipt {
                    Some(receipt) => receipts.push((receipt.clone(), copy)),
                    None => copies.push(copy),
                }
                retries += u64::from(leg.attempts > 1);
                leg.sent(cx.now);
            }
        }
    }
    cx.count(Counter::NotificationsSent, (copies.len() + receipts.len()) as u64);
    cx.count(Counter::NotificationsRetried, retries);
    if !copies.is_empty() {
        cx.send(message(delivery, &delivery.word.notice, copies));
    }
    for (receipt, copy) in receipts {
        cx.send(message(delivery, &receipt, vec![copy]));
    }
}

/// Whether a leg from an earlier event is still to be sent. Its user may have left, or moved to another identity.
fn review(cx: &Context, delivery: &mut Delivery, index: usize) -> bool {
    let (service, leg) = (delivery.service, &delivery.legs[index]);
    if leg.checked {
        return true;
    }
    let has_left = match &delivery.word.term {
        Term::Standing(Some(group)) => leg.receipt.is_none() && !roster::includes(cx, service, group, &leg.user),
        Term::Relayed(group) => !Affiliations::load(cx, service, &leg.user).includes(group),
        Term::Standing(None) | Term::Until(_) => false,
    };
    let routes = route::resolve_one(cx, service, &leg.user, &leg.client).swap_remove(0).routes;
    let route = leg.route.as_ref().filter(|route| routes.contains(route)).or(routes.first()).cloned();
    let leg = &mut delivery.legs[index];
    leg.route = route;
    if has_left {
        leg.progress = Progress::Excused;
    }
    !has_left
}

fn message(delivery: &Delivery, notice: &Notice, copies: Vec<RequestCopy>) -> Outgoing {
    let (content_type, body, insert_at) = notice.render();
    let mut headers = outgoing::asserting(&delivery.word.sender, delivery.service);
    headers.extend(accept_contact(delivery.service));
    headers.push(content_type);
    Outgoing {
        token: delivery.key.clone(),
        method: "MESSAGE".into(),
        sender: delivery.word.sender.to_string(),
        headers,
        body,
        insert_at: insert_at as u32,
        awaited: false,
        dialog: None,
        copies,
    }
}
