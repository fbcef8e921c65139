//! Finds whether a refused request was an alert, and whose. It may have been refused before anything of it was read.

use mcx_contract::lmr::{RadioAction, RadioRequest};
use mcx_contract::types::Origin;
use mcx_syntax::Uri;
use mcx_syntax::header::{Headers, address_uri};
use mcx_wire::info::Encrypted;
use mcx_wire::{Body, Field, Info, Service, location, parts, xml};

use crate::calls;
use crate::claim::{self, ALERT_ELEMENT};
use crate::controlling::ad_hoc::Action;
use crate::event::Context;
use crate::records::refusals::{Refusal, SenderKind};
use crate::records::users;
use crate::sip::dialog;
use crate::sip::incoming::{self, Parsed};
use crate::sip::location::Location;
use crate::sip::response::Response;
use crate::site::settings::Home;
use crate::trust::{Speaker, Subscriber};

/// None unless the request raised an alert, or may have, for all that can be read of it.
pub(crate) fn of_request(cx: &Context, request: &Parsed, origin: &Origin, response: &Response) -> Option<Refusal> {
    let is_message = request.method == "MESSAGE";
    let is_opaque = is_message && request.mentions("EncryptedData");
    if !(is_message || request.method == "INVITE") || !(is_opaque || request.mentions(ALERT_ELEMENT)) {
        return None;
    }
    let body = request.body().cloned().unwrap_or_default();
    let info = match Info::find(&body) {
        Ok(info) => Some(info.filter(raises_alert)?),
        Err(error) if error.is::<Encrypted>() || request.mentions(ALERT_ELEMENT) => None,
        Err(_) => return None,
    };
    let in_call = || calls::target(cx, &dialog::owner(cx, &incoming::tag(request.headers, "To")?)?);
    let service = info.as_ref().map(|info| info.service).unwrap_or_else(|| service_of(cx, request, &body));
    let named = |field| info.as_ref().and_then(|info| info.uri(field).ok().flatten());
    let speaker = Speaker::identify(request.headers, origin).ok();
    let target = parts::listed_user(&body).ok().flatten().or_else(|| named(Field::RequestUri)).or_else(in_call);
    let (sender, sender_kind) = match speaker.as_ref().filter(|speaker| speaker.is_server(cx)) {
        Some(server) => partners_user(cx, server, service, named(Field::CallingUser), target.as_ref())?,
        None => subscriber(cx, speaker.as_ref(), service, request),
    };
    let refusal = Refusal::new(cx, service, &sender, target.as_ref(), response);
    Some(Refusal { sender_kind, ..refusal }.at(Location::find(&body, service).as_ref()))
}

/// A notification or a receipt has the same indicator, and names its group apart from its addressee.
fn raises_alert(info: &Info) -> bool {
    let [group, target] = [Field::CallingGroup, Field::RequestUri].map(|field| info.text(field));
    let raises = Action::of(info)
        .map_or(true, |action| action.map_or(info.flag(Field::Alert) == Some(true), |it| it == Action::Raise));
    raises && info.flag(Field::AlertReceived).is_none() && (group.is_none() || target.is_none() || group == target)
}

fn service_of(cx: &Context, request: &Parsed, body: &Body) -> Service {
    let addressee = Uri::parse(request.uri).ok();
    let roles = |service| addressee.as_ref().map(|it| claim::roles(cx, service, it)).unwrap_or_default();
    let is_addressed = |&service: &Service| roles(service).participating || roles(service).controlling;
    let by_body = Service::ALL.into_iter().find(|service| body.part(service.names().info_type).is_some());
    by_body.or_else(|| Service::ALL.into_iter().find(is_addressed)).unwrap_or(Service::Mcptt)
}

/// None for what a partner's controlling function sends us, since the alert stands there.
fn partners_user(
    cx: &Context,
    server: &Speaker,
    service: Service,
    caller: Option<Uri>,
    target: Option<&Uri>,
) -> Option<(String, SenderKind)> {
    let settings = cx.site.settings;
    let is_our_user = |id: &Uri| cx.site.group(id).is_none() && users::exists(cx, service, id);
    if target.is_some_and(|id| is_our_user(id) || settings.partner_controls(service, id)) {
        return None;
    }
    let is_theirs = |user: &Uri| {
        matches!(settings.user_home(service, user), Some(Home::Partner(_, partner))
            if server.server_identity(cx).is_some_and(|identity| partner.is_asserted_by(identity)))
    };
    Some(match caller.filter(is_theirs) {
        Some(user) => (user.to_string(), SenderKind::User),
        None => (server.identities.first()?.to_string(), SenderKind::Stranger),
    })
}

/// Only an identity that the network vouches for can put a refusal to a user's name.
fn subscriber(cx: &Context, speaker: Option<&Speaker>, service: Service, request: &Parsed) -> (String, SenderKind) {
    let identities = speaker.map_or(&[][..], |speaker| &speaker.identities);
    if let Some(subscriber) = Subscriber::among(cx, service, identities) {
        return (subscriber.user.to_string(), SenderKind::User);
    } else if let Some(identity) = identities.first() {
        return (identity.to_string(), SenderKind::Stranger);
    }
    let claimed =
        ["P-Asserted-Identity", "P-Preferred-Identity", "From"].into_iter().flat_map(|it| request.headers.items(it));
    let claimed = claimed.filter_map(|item| Uri::parse(address_uri(&item)).ok()).next();
    (claimed.map_or("unknown".into(), |identity| identity.to_string()), SenderKind::Unverified)
}

/// None if the gateway named no service that there is.
pub(crate) fn of_radio(cx: &Context, request: &RadioRequest, response: &Response) -> Option<Refusal> {
    let RadioAction::Alert(position) = request.action else { return None };
    let service = request.service.parse().ok()?;
    let user = xml::identity(&request.user).ok();
    let is_radio = |user: &Uri| matches!(cx.site.settings.user_home(service, user), Some(Home::Iwf(_)));
    let sender = user.as_ref().map_or(request.user.as_str(), Uri::as_str);
    Some(Refusal {
        sender_kind: if user.as_ref().is_some_and(is_radio) { SenderKind::User } else { SenderKind::Stranger },
        position: position.and_then(|it| location::Position::new(it.latitude, it.longitude).ok()),
        ..Refusal::new(cx, service, sender, xml::identity(&request.group).ok().as_ref(), response)
    })
}
