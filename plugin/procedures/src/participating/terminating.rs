//! The terminating participating function: 16.2.2.2, 16.2.2.3, and TS 29.582 X.1.2 and X.1.3.
//!
//! We answer a partner's notification ourselves, and from then on owe it to the user like one of our own.

use anyhow::Context as _;
use mcx_syntax::Uri;
use mcx_wire::{Field, Info};

use super::affiliations::Affiliations;
use crate::answer::{Answer, Refusable};
use crate::audit;
use crate::context::Context;
use crate::delivery::{self, Delivery, Term, Word, route};
use crate::incoming::{Incoming, client_id};
use crate::notice::{Location, Notice};
use crate::site::settings::Home;
use crate::trust;

pub(crate) fn receive(cx: &Context, request: &Incoming) -> Refusable {
    trust::require_server(cx, request)?;
    let (service, info) = (request.service, request.required_info()?);
    let user = info.required_uri(Field::RequestUri)?;
    let group = info.uri(Field::CallingGroup)?;
    let originator = info.uri(Field::OriginatedBy)?.or(info.uri(Field::CallingUser)?);
    let is_receipt = info.flag(Field::AlertReceived).or(info.flag(Field::EmergencyReceived)).is_some();
    // A receipt may name neither, and tells the user of nobody else.
    if !is_receipt || group.is_some() {
        let owned = group.as_ref().or(originator.as_ref()).context("the info body names no calling group or user")?;
        trust::require_partner(cx, request, owned, cx.site.settings.group_home(service, owned))?;
    }
    let affiliated =
        group.as_ref().map(|group| Affiliations::load(cx, service, &user).clients_in(group)).unwrap_or_default();
    let is_served = super::serves(cx, service, &user);
    let not_served = || Answer::refusal(404, format!("{user} is not served here"));
    // An affiliated user who has no binding just now is still owed it: the partner cannot know when they are back.
    if !is_served && affiliated.is_empty() {
        return Err(not_served());
    }
    let raises =
        [Field::Alert, Field::Emergency, Field::ImminentPeril].into_iter().find_map(|it| info.flag(it)) == Some(true);
    let alerter = originator.as_ref().filter(|_| !is_receipt && info.flag(Field::Alert).is_some());
    let word = Word {
        alert: alerter.map(|alerter| audit::Subject::new(service, group.as_ref().unwrap_or(&user), alerter)),
        notice: Notice::new(&info.clone().without(Field::AccessToken), Location::find(&request.body, service)),
        sender: sender(cx, request, &user)?,
        raises,
        term: match &group {
            Some(group) if raises && !is_receipt && !affiliated.is_empty() => Term::Relayed(group.clone()),
            _ => Term::limited(cx),
        },
    };
    let clients = match info.text(Field::ClientId) {
        Some(client) if is_receipt => vec![client_id(client)?],
        _ if affiliated.is_empty() => vec![String::new()],
        _ => affiliated,
    };
    let subject = subject(info, is_receipt, originator.as_ref());
    let key = delivery::key(service, format_args!("{} {subject} for {user}", group.as_ref().unwrap_or(&user)));
    let mut delivery = Delivery::announce(cx, &key, service, word);
    delivery.tell(cx, &route::resolve(cx, service, vec![(user.clone(), clients)]));
    delivery.run(cx);
    if is_served { Ok(Answer::ok().asserted_by(&request.addressee)) } else { Err(not_served()) }
}

/// A later word on the same subject replaces an earlier one.
fn subject<'a>(info: &Info, is_receipt: bool, originator: Option<&'a Uri>) -> &'a str {
    match originator {
        _ if is_receipt => "receipt",
        Some(originator) if info.flag(Field::Alert).is_some() => originator.as_str(),
        _ if info.flag(Field::Emergency).is_some() => "emergency",
        _ => "peril",
    }
}

/// The partner's identity is passed on, unless policy asserts our own.
fn sender(cx: &Context, request: &Incoming, user: &Uri) -> Refusable<Uri> {
    let own = cx.site.settings.user_home(request.service, user).map_or(&request.addressee, Home::identity);
    let partners = trust::asserted(request)?.into_iter().next().filter(|_| !cx.site.settings.policy.assert_server);
    Ok(partners.unwrap_or_else(|| own.clone()))
}
