//! Raising an alert: 16.2.3.1 and TS 29.582 X.2.1, step 4.

use mcx_contract::system::Level;
use mcx_syntax::Uri;
use mcx_wire::{Field, Info};

use super::request::{ServiceRequest, Target};
use super::{affiliation, trail};
use crate::counter::Counter;
use crate::event::Context;
use crate::event::change::{Change, Confirmation};
use crate::event::subject::SubjectId;
use crate::records::notices::{self, Notice};
use crate::records::subject::Statement;
use crate::records::{audit, subjects, users};
use crate::sip::response::{Refusable, Response, warning};
use crate::site::settings::Home;

pub(super) fn raise(cx: &Context, identity: &Uri, request: &ServiceRequest, target: &Target) -> Refusable<()> {
    authorise(cx, request, target)?;
    refuse_repeat_under_load(cx, request, target)?;
    if let Target::Group(group) = target {
        affiliation::implicitly(cx, request.service(), group, &request.caller, &request.client);
    }
    let id = announce(cx, identity, request, target, Confirmation::Receipt);
    request.send_receipt(cx, identity, target, id, Some(true), Vec::new());
    Ok(())
}

/// Step 4 a), and 4 b) i) II).
fn authorise(cx: &Context, request: &ServiceRequest, target: &Target) -> Refusable<()> {
    let authority = request.authority(cx);
    if let Target::Group(group) = target {
        if !authority.is_member("8.3.3.6", group) {
            return Err(Response::refusal(403, warning::NOT_AFFILIATED));
        }
        if group.preconfigured_only {
            cx.note("6.3.7.2.1", format_args!("{}: <preconfigured-group-use-only> is true", group.file));
            return Err(Response::refusal(403, warning::PRECONFIGURED_ALERT));
        }
    }
    if !authority.may_raise_alert(target) {
        let body = Info::new(request.service()).with(Field::Alert, false);
        return Err(Response::refusal(403, "the user is not authorised to raise this alert").with_info(&body));
    }
    if let Target::User(user) = target {
        let is_partners = matches!(cx.site.settings.user_home(request.service(), user), Some(Home::Partner(..)));
        if !is_partners && !users::exists(cx, request.service(), user) {
            return Err(Response::refusal(404, format!("there is no user {user}")));
        }
    }
    Ok(())
}

/// Step 1. The members already know of a standing alert, so its repeat may wait.
fn refuse_repeat_under_load(cx: &Context, request: &ServiceRequest, target: &Target) -> Refusable<()> {
    if cx.congested && subjects::ours(cx, &SubjectId::alert(request.service(), target.id(), &request.caller)).is_some()
    {
        return Err(Response::congested(cx));
    }
    Ok(())
}

/// Steps 4 b) ii) and iii): caches the alert. Delivery then sends it to each other affiliated member.
pub(crate) fn announce(
    cx: &Context,
    identity: &Uri,
    request: &ServiceRequest,
    target: &Target,
    confirmation: Confirmation,
) -> SubjectId {
    let service = request.service();
    let user = &request.caller;
    let id = SubjectId::alert(service, target.id(), user);
    // 6.3.7.1.2 and 6.3.7.1.3. The organisation is the profile's, whatever the request claims.
    let organisation = request.profile.as_ref().and_then(|profile| profile.organisation.clone());
    let statement = Statement { organisation, ..request.statement(cx, identity) };
    subjects::update(cx, &id, target.group().is_some(), |subject| {
        let is_repeat = subject.stands() && !subject.is_partners;
        subject.is_partners = false;
        trail::raise(cx, subject, statement, request);
        notices::give(cx, &Notice::Raised { alert: subject, is_repeat });
    });
    cx.count(Counter::AlertsRaised, 1);
    cx.log(Level::Info, format_args!("{service} alert raised by {user} for {}", target.id()));
    cx.note("16.2.3.1 step 4 b) ii)", format_args!("the other affiliated clients are to be told"));
    audit::record(cx, audit::Event::Raised, &id, vec![user]);
    let requester = request.requester(confirmation);
    cx.changed(Change::ReceiptOutdated { id: id.clone(), of: requester.who.clone(), stands: false });
    cx.changed(Change::Subject { id: id.clone(), requester: Some(requester) });
    id
}
