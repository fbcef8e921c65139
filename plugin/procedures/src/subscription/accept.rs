//! SUBSCRIBE: a client's at its participating function (8.3.2.4), and a partner's at the owner (8.3.3.4).

use mcx_contract::types::Request;
use mcx_syntax::Headers;
use mcx_wire::headers::{self, FOREVER};
use mcx_wire::pidf::Topic;
use mcx_wire::{Field, parts, xml};

use super::Subscription;
use super::subject::Subject;
use crate::answer::{Answer, Refusable};
use crate::context::Context;
use crate::controlling::affiliation;
use crate::dialog::Dialog;
use crate::incoming::Incoming;
use crate::participating::publish::require_own;
use crate::trust;

/// RFC 3856, 6.4.
const DEFAULT_SECONDS: u64 = 3600;
/// To one user, or to one user's part in a group.
const MAX_SUBSCRIPTIONS: usize = 32;

pub(crate) fn to_user(cx: &Context, request: &Incoming) -> Refusable {
    let caller = trust::caller(cx, request)?;
    require_own(request, &caller)?;
    let kind = request.info.as_ref().and_then(|info| info.text(Field::RequestType));
    let is_for_aliases = kind.is_some_and(|kind| kind.starts_with("functional-alias"));
    let topic = if is_for_aliases { Topic::Aliases } else { Topic::UserAffiliations };
    let seconds = headers::expires(request.headers)?.unwrap_or(DEFAULT_SECONDS);
    start(cx, request, Subject { service: caller.service, topic, entity: caller.user, member: None }, seconds)
}

pub(crate) fn to_group(cx: &Context, request: &Incoming) -> Refusable {
    let (group, user) = affiliation::subjects(cx, request)?;
    let member = parts::filtered_tuple(&request.body)?.map(|id| xml::identity(&id)).transpose()?;
    if member.as_ref().is_some_and(|member| *member != user) {
        return Err(Answer::refusal(403, "the filter selects another user than the calling one"));
    }
    let seconds = affiliation::selected_expiry(request)?;
    affiliation::admit(cx, request.service, &group, &user)?;
    start(
        cx,
        request,
        Subject { service: request.service, topic: Topic::GroupAffiliations, entity: group, member },
        seconds,
    )
}

fn start(cx: &Context, request: &Incoming, subject: Subject, seconds: u64) -> Refusable {
    let dialog = Dialog::accept(cx, request.headers)?;
    make_room(cx, &subject)?;
    let subscription = Subscription {
        dialog,
        subject,
        notifier: request.addressee.clone(),
        event: request.headers.value("Event").unwrap_or_default().into_owned(),
        expires: 0,
        queue: Default::default(),
        sent: None,
    };
    subscription.dialog.register(cx, &subscription.key());
    cx.put(&subscription.index_key(), &subscription.key());
    Ok(grant(cx, subscription, seconds))
}

/// A client that restarts leaves its subscriptions behind. At the limit they are probed: the dead then fall away.
fn make_room(cx: &Context, subject: &Subject) -> Refusable<()> {
    let keys = cx.scan::<String>(&subject.index_prefix());
    if keys.len() < MAX_SUBSCRIPTIONS {
        return Ok(());
    }
    for mut idle in cx.get_many::<Subscription>(&keys).into_iter().flatten().filter(|other| other.sent.is_none()) {
        idle.enqueue(cx, None);
        idle.run(cx);
    }
    let cause = format!("{} has the limit of {MAX_SUBSCRIPTIONS} subscriptions", subject.entity);
    Err(Answer::refusal(500, cause).header("Retry-After", "35"))
}

/// A SUBSCRIBE in the dialog.
pub(crate) fn refresh(cx: &Context, key: &str, request: &Request) -> Refusable {
    let mut subscription =
        cx.get::<Subscription>(key).filter(|found| found.expires > cx.now).ok_or(Answer::new(481))?;
    let default = if subscription.subject.topic == Topic::GroupAffiliations { FOREVER } else { DEFAULT_SECONDS };
    let seconds = headers::expires(&request.headers)?.unwrap_or(default);
    subscription.dialog.admit(&request.headers)?;
    subscription.dialog.retarget(&request.headers);
    Ok(grant(cx, subscription, seconds))
}

fn grant(cx: &Context, mut subscription: Subscription, seconds: u64) -> Answer {
    let answer = subscription.dialog.answer(cx, Answer::ok()).header("Expires", seconds.to_string());
    subscription.expires = cx.after_seconds(seconds);
    subscription.enqueue(cx, None);
    subscription.run(cx);
    answer
}
