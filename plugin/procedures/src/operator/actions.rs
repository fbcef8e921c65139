//! An operator takes charge of an alert, cancels it, or ends a group's emergency.

use mcx_contract::alerts::AlertId;
use mcx_contract::operator::{Objection, Order, Verb};
use mcx_contract::system::Level;
use mcx_syntax::Uri;
use mcx_syntax::uri::{SipUri, percent_decode};
use mcx_wire::Service;
use mcx_wire::documents::Priority;

use crate::controlling::{cancellation, group_state};
use crate::counter::Counter;
use crate::event::Context;
use crate::event::subject::Kind;
use crate::records::audit::{self, Event, Operator};
use crate::records::notices::{self, Canceller, Notice};
use crate::records::subject::{Statement, Subject};
use crate::records::subjects;
use crate::site::settings::Home;

const MAX_NAME_CHARACTERS: usize = 200;
const MAX_REASON_CHARACTERS: usize = 1000;
/// How many of the subjects that fit an order its objection names.
const MAX_LISTED: usize = 10;

pub(crate) fn act(cx: &Context, order: &Order) -> Result<AlertId, Objection> {
    let operator = operator(&order.by, order.reason.as_deref())?;
    let subject = choose(cx, order)?;
    let id = crate::records::views::alert_id(&subject);
    let event = match order.verb {
        Verb::Acknowledge => acknowledge(cx, &subject, &operator),
        Verb::Cancel => cancel(cx, &subject, &operator),
        Verb::EndEmergency => end_state(cx, &subject, &operator),
    };
    audit::record_action(cx, event, (subject.id.service, &id.target, &id.user), &operator);
    Ok(id)
}

pub(super) fn operator(by: &str, reason: Option<&str>) -> Result<Operator, Objection> {
    let name = by.trim();
    let reason = reason.map(str::trim).filter(|reason| !reason.is_empty());
    if name.is_empty() || name.chars().count() > MAX_NAME_CHARACTERS {
        return Err(Objection::Invalid(format!("the operator's name must have 1 to {MAX_NAME_CHARACTERS} characters")));
    }
    if reason.is_some_and(|reason| reason.chars().count() > MAX_REASON_CHARACTERS) {
        return Err(Objection::Invalid(format!("the reason is longer than {MAX_REASON_CHARACTERS} characters")));
    }
    Ok(Operator { name: name.to_owned(), reason: reason.map(str::to_owned) })
}

/// Whether an operator could mean this URI. A name alone fits any domain, and is spelled as a roster would have it.
fn is_meant(typed: &str, uri: &Uri) -> bool {
    let typed = typed.trim();
    if typed.contains(['@', ':']) {
        return Uri::named(typed, None).is_ok_and(|named| named == *uri);
    }
    let plain = |name: &str| percent_decode(name).to_lowercase().split_whitespace().collect::<Vec<_>>().join("-");
    SipUri::split(uri.as_str()).and_then(|uri| uri.user).is_some_and(|name| plain(name) == plain(typed))
}

/// The one subject that an order fits.
fn choose(cx: &Context, order: &Order) -> Result<Subject, Objection> {
    let service = order.service.as_deref().map(str::parse::<Service>).transpose();
    let service = service.map_err(|error| Objection::Invalid(format!("{error:#}")))?;
    let is_for_state = order.verb == Verb::EndEmergency;
    let (named, what) = if is_for_state { (&order.target, "group") } else { (&order.user, "user") };
    // An ad hoc group has one alert, and an operator's has no user to name.
    let names_ad_hoc_group = order.user.is_none() && order.target.as_deref().is_some_and(|it| it.contains("adhoc-"));
    let named = named.as_deref().or(order.target.as_deref().filter(|_| names_ad_hoc_group));
    let named = named.ok_or_else(|| Objection::Invalid(format!("the {what} is missing")))?;
    let fits = |Subject { id, since, .. }: &Subject| {
        id.originator().map_or(is_for_state, |user| {
            !is_for_state && if names_ad_hoc_group { id.is_ad_hoc() } else { is_meant(named, user) }
        }) && order.target.as_deref().is_none_or(|target| is_meant(target, &id.target))
            && service.is_none_or(|service| service == id.service)
            && order.raised.is_none_or(|raised| raised == *since)
    };
    let standing = match (service, order.target.as_deref().and_then(|target| Uri::parse(target).ok())) {
        (Some(service), Some(target)) => subjects::standing_for(cx, service, &target),
        _ => subjects::all_standing(cx),
    };
    let (partners, mut ours): (Vec<_>, Vec<_>) = standing.into_iter().filter(fits).partition(|it| it.is_partners);
    let sought =
        if is_for_state { format!("emergency or imminent peril of {named}") } else { format!("alert of {named}") };
    if ours.len() > 1 {
        let place = |it: &Subject| format!("{} in {} ({})", it.id.kind.name(), it.id.target, it.id.service);
        let places = ours.iter().take(MAX_LISTED).map(place).collect::<Vec<_>>().join(", ");
        return Err(Objection::Ambiguous(format!(
            "more than one {sought} stands: {places}; name the group or the service"
        )));
    }
    ours.pop().ok_or_else(|| {
        Objection::NothingStands(match partners.first() {
            Some(it) => format!("a partner controls the {sought} for {}; ask its operators", it.id.target),
            None if order.raised.is_some() => format!("that {sought} no longer stands"),
            None => format!("no such {sought} stands here"),
        })
    })
}

fn acknowledge(cx: &Context, alert: &Subject, operator: &Operator) -> Event {
    subjects::update(cx, &alert.id, alert.is_for_group, |alert| {
        alert.acknowledged = Some((operator.clone(), cx.now));
        notices::give(cx, &Notice::Acknowledged(alert));
    });
    cx.count(Counter::AlertsAcknowledged, 1);
    let id = &alert.id;
    let name = &operator.name;
    let line =
        format_args!("{} alert of {} for {} acknowledged by operator {name}", id.service, id.kind.name(), id.target);
    cx.log(Level::Info, line);
    Event::Acknowledged
}

/// As a cancellation by another user (16.2.3.2 step 2), whose `<originated-by>` also tells the originator's clients.
fn cancel(cx: &Context, alert: &Subject, operator: &Operator) -> Event {
    let statement = Statement { originated_by: alert.id.originator().cloned(), ..statement(cx, alert) };
    cancellation::finish(cx, alert, statement, Canceller::Operator(operator.clone()), None);
    Event::Cancelled
}

fn end_state(cx: &Context, state: &Subject, operator: &Operator) -> Event {
    let service = state.id.service;
    let group = &state.id.target;
    cx.log(Level::Info, format_args!("operator {} ends the state of {service} group {group}", operator.name));
    group_state::set(cx, (service, group), Priority::Normal, &statement(cx, state), None);
    if state.id.kind == Kind::Emergency { Event::EmergencyEnded } else { Event::PerilEnded }
}

/// An operator has no user ID, so the controlling function stands as the calling user. But a partner takes news of a
/// one-to-one alert only in the name of one of its two parties.
fn statement(cx: &Context, subject: &Subject) -> Statement {
    let sender = subject.start.as_ref().map_or(&subject.id.target, |start| &start.sender);
    let is_partners =
        |user: &&Uri| matches!(cx.site.settings.user_home(subject.id.service, user), Some(Home::Partner(..)));
    let parties = subject.id.originator().into_iter().chain([&subject.id.target]).filter(|_| !subject.is_for_group);
    let (theirs, ours): (Vec<_>, Vec<_>) = parties.partition(is_partners);
    Statement::new(cx, sender, Some(ours.first().filter(|_| !theirs.is_empty()).unwrap_or(&sender)))
}
