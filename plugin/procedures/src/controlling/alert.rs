//! Raising an alert: 16.2.3.1 and TS 29.582 X.2.1, step 4.

use mcx_contract::system::Level;
use mcx_syntax::Uri;
use mcx_wire::{Field, Info};

use super::standing::{self, Alert};
use super::{Notification, Target, affiliation};
use crate::answer::{Answer, Refusable, warning};
use crate::audit;
use crate::context::Context;
use crate::counter::Counter;
use crate::delivery::{Delivery, Term, Word};
use crate::notice::Notice;

pub(super) fn raise(cx: &Context, identity: &Uri, request: &Notification, target: &Target) -> Refusable<()> {
    authorise(cx, request, target)?;
    refuse_repeat_under_load(cx, request, target)?;
    if let Target::Group(group) = target {
        affiliation::implicitly(cx, request.service(), group, &request.caller, &request.client);
    }
    let mut delivery = announce(cx, identity, request, target);
    let receipt = request.receipt(target).with(Field::Alert, true).with(Field::AlertReceived, true);
    delivery.confirm(cx, &request.sender(cx), &Notice::new(&receipt, None));
    delivery.run(cx);
    Ok(())
}

/// Step 4 a), and 4 b) i) II).
fn authorise(cx: &Context, request: &Notification, target: &Target) -> Refusable<()> {
    let authority = request.authority(cx);
    if let Target::Group(group) = target {
        if !authority.is_member("8.3.3.6", group) {
            return Err(Answer::refusal(403, warning::NOT_AFFILIATED));
        }
        if group.preconfigured_only {
            cx.note("6.3.7.2.1", format_args!("{}: <preconfigured-group-use-only> is true", group.file));
            return Err(Answer::refusal(403, warning::PRECONFIGURED_ALERT));
        }
    }
    if !authority.may_raise_alert(target) {
        let body = Info::new(request.service()).with(Field::Alert, false);
        return Err(Answer::refusal(403, "the user is not authorised to raise this alert").with_info(&body));
    }
    Ok(())
}

/// Step 1. The members already know of a standing alert, so its repeat may wait.
fn refuse_repeat_under_load(cx: &Context, request: &Notification, target: &Target) -> Refusable<()> {
    if cx.congested && Alert::find(cx, request.service(), target.id(), &request.caller).is_some() {
        cx.count(Counter::RequestsShed, 1);
        return Err(Answer::congested());
    }
    Ok(())
}

/// Steps 4 b) ii) and iii): caches the alert, and owes it to each other affiliated member.
pub(crate) fn announce(cx: &Context, identity: &Uri, request: &Notification, target: &Target) -> Delivery {
    let (service, user) = (request.service(), &request.caller);
    if Alert::find(cx, service, target.id(), user).is_none() {
        let is_for_group = target.group().is_some();
        Alert { service, target: target.id().clone(), is_for_group, user: user.clone(), raised: cx.now }.save(cx);
    }
    cx.count(Counter::AlertsRaised, 1);
    cx.log(Level::Info, format_args!("{service} alert raised by {user} for {}", target.id()));
    let subject = audit::Subject::new(service, target.id(), user);
    audit::record(cx, audit::Event::Raised, &subject, vec![user]);
    let word = Word {
        alert: Some(subject),
        notice: Notice::new(&content(request, target), request.location.clone()),
        sender: identity.clone(),
        raises: true,
        term: Term::Standing(target.group().cloned()),
    };
    let audience = target.audience(cx, service);
    let others: Vec<_> = audience.iter().filter(|addressee| addressee.user != *user).collect();
    cx.note("16.2.3.1 step 4 b) ii)", format_args!("{} other affiliated clients are to be told", others.len()));
    let mut delivery = Delivery::announce(cx, &standing::delivery_key(service, target.id(), user), service, word);
    delivery.tell(cx, others);
    delivery
}

/// 6.3.7.1.2 and 6.3.7.1.3. The organisation is the profile's, whatever the request claims.
pub(crate) fn content(request: &Notification, target: &Target) -> Info {
    Info::new(request.service())
        .with(Field::CallingUser, &request.caller)
        .with_optional(Field::CallingGroup, target.group())
        .with(Field::Alert, true)
        .with_optional(Field::Organisation, request.profile.as_ref().and_then(|profile| profile.organisation.as_ref()))
        .with_optional(Field::FunctionalAlias, request.info.text(Field::FunctionalAlias))
}
