//! Service authorisation (7.3): by third-party REGISTER (7.3.2), and by PUBLISH of the service settings (7.3.3, 7.3.5).

use anyhow::Context as _;
use mcx_contract::system::Level;
use mcx_contract::types::Request;
use mcx_syntax::header::{self, Header, Headers, address_uri};
use mcx_syntax::{Message, Uri};
use mcx_wire::{Body, Field, Info, Service, headers, parts, xml};

use super::publish::set_groups;
use crate::event::Context;
use crate::event::change::{Change, Returning, StatusChange};
use crate::records::affiliations::Affiliations;
use crate::records::bindings::{self, Binding};
use crate::sip::answer::{Answer, Refusable, warning};
use crate::sip::incoming::{self, Incoming, client_id};
use crate::site::settings::Home;
use crate::trust::{Caller, Speaker};

const DEFAULT_SECONDS: u64 = 3600;
const MAX_ASSOCIATED: usize = 16;

fn served(cx: &Context) -> impl Iterator<Item = Service> {
    Service::ALL.into_iter().filter(|&service| cx.site.settings.participating(service).is_some())
}

fn registered_identity(headers: &[Header]) -> anyhow::Result<Uri> {
    Uri::parse(&incoming::address(headers, "To")?)
}

/// Whether a REGISTER is a third party's, and about our services. A client's own is left to the registrar.
pub(crate) fn concerns_us(cx: &Context, request: &Request, is_addressed_to_us: bool) -> bool {
    let Ok(identity) = registered_identity(&request.headers) else { return is_addressed_to_us };
    let from = incoming::address(&request.headers, "From").and_then(|from| Uri::parse(&from));
    let is_third_party = from.is_ok_and(|from| from != identity);
    let concerns = |service: Service| {
        String::from_utf8_lossy(&request.body).contains(service.names().info_type)
            || bindings::authorised_user(cx, service, &identity).is_some()
    };
    is_addressed_to_us || (is_third_party && served(cx).any(concerns))
}

/// 7.3.2.
pub(crate) fn register(cx: &Context, speaker: &Speaker, request: &Request) -> Refusable {
    let identity = registered_identity(&request.headers)?;
    speaker.require_registrar(cx, &identity)?;
    let seconds = registration_seconds(&request.headers)?;
    let body = Body::parse(&request.headers, &request.body)?;
    let nested = body.0.iter().filter(|part| part.is("message/sip")).map(|part| Message::parse_nested(part.bytes));
    let nested: Vec<_> = nested.collect::<Result<_, _>>().context("unreadable message/sip")?;
    let associated = speaker.associated(cx, associated_identities(&request.headers, &nested, &identity));
    let mut authorised = Vec::new();
    let mut bodies = vec![body.clone()];
    for message in nested.iter().filter(|message| message.method() == Some("REGISTER")) {
        bodies.push(Body::parse(&message.headers, &message.body)?);
    }
    for service in served(cx).filter(|_| seconds > 0) {
        let Some(part) = bodies.iter().find_map(|body| body.part(service.names().info_type)) else { continue };
        let info = Info::parse(service, part.bytes)?;
        if info.text(Field::AccessToken).is_some() {
            authorised.push((service, verify(cx, &info)?));
        }
    }
    let expires = cx.after_seconds(seconds);
    let mut answer = Answer::ok().header("Expires", seconds.to_string());
    for service in served(cx) {
        let Some((_, (user, client))) = authorised.iter().find(|(own, _)| *own == service) else {
            renew(cx, service, &identity, expires);
            continue;
        };
        let (client, identity, associated) = (client.clone(), identity.clone(), associated.clone());
        let binding = Binding { client, identity, associated, expires, profile: None, entity_tag: None };
        if bind(cx, service, user, binding) && answer.body.is_empty() {
            answer = answer.with_info(&multiple_devices(service));
        }
    }
    Ok(answer)
}

/// A Contact's own expiry goes before the header's (RFC 3261, 10.3).
fn registration_seconds(headers: &[Header]) -> anyhow::Result<u64> {
    match headers.items("Contact").iter().find_map(|contact| header::parameter(contact, "expires")) {
        Some(text) => Ok(header::number(text).context("the Contact's expires is not a number")?.min(headers::FOREVER)),
        None => Ok(headers::expires(headers)?.unwrap_or(DEFAULT_SECONDS)),
    }
}

/// Those of the outer request and of the registrar's 200. The client's own REGISTER does not count.
fn associated_identities(outer: &[Header], nested: &[Message], identity: &Uri) -> Vec<Uri> {
    let responses = nested.iter().filter(|message| message.status() == Some(200)).map(|message| &message.headers[..]);
    let items = responses.chain([outer]).flat_map(|headers| headers.items("P-Associated-URI"));
    items
        .filter_map(|item| Uri::parse(address_uri(&item)).ok())
        .filter(|uri| uri != identity)
        .take(MAX_ASSOCIATED)
        .collect()
}

/// A refresh without a token, or with no time left a de-registration. Affiliations outlast a registration, so that
/// a client that returns hears what it missed.
fn renew(cx: &Context, service: Service, identity: &Uri, expires: u64) {
    let Some(user) = bindings::authorised_user(cx, service, identity) else {
        if let Some(user) = cx.site.static_user(identity).filter(|_| expires > cx.now) {
            back_in_coverage(cx, service, &user, identity);
        }
        return;
    };
    let renewed = bindings::update(cx, service, &user, |all| {
        all.iter_mut().filter(|binding| binding.covers(identity)).for_each(|binding| binding.expires = expires);
        all.retain(|binding| binding.expires > cx.now);
    });
    for binding in renewed.iter().filter(|binding| binding.covers(identity)) {
        back_in_coverage(cx, service, &user, &binding.identity);
    }
}

fn back_in_coverage(cx: &Context, service: Service, user: &Uri, identity: &Uri) {
    cx.changed(Change::Returned { service, user: user.clone(), device: Returning::At(identity.clone()) });
}

/// 7.3.3 and 7.3.5.
pub(crate) fn publish(cx: &Context, speaker: &Speaker, request: &Incoming) -> Refusable {
    let service = request.service;
    let seconds = headers::expires(request.headers)?.unwrap_or(DEFAULT_SECONDS);
    let profile = parts::selected_profile(&request.body)?;
    let entity_tag = cx.unique();
    let answer = Answer::ok().header("Expires", seconds.to_string()).header("SIP-ETag", &entity_tag);
    let (expires, entity_tag) = (cx.after_seconds(seconds), Some(entity_tag));
    let mut identities = speaker.identities.clone();
    let published = identities.iter().find_map(|identity| {
        let user = bindings::authorised_user(cx, service, identity)?;
        let condition = request.entity_tag()?;
        bindings::of(cx, service, &user).into_iter().find(|binding| binding.entity_tag.as_ref() == Some(&condition))
    });
    if request.entity_tag().is_some() && published.is_none() {
        return Err(Answer::new(412));
    }
    if let Some(info) = request.info.as_ref().filter(|info| seconds > 0 && info.text(Field::AccessToken).is_some()) {
        if identities.is_empty() {
            return Err(Answer::refusal(403, warning::AUTHORISATION_FAILED));
        }
        speaker.require_registrar(cx, &identities[0])?;
        let (user, client) = verify(cx, info)?;
        let identity = identities.remove(0);
        identities.truncate(MAX_ASSOCIATED);
        let binding = Binding { client, identity, associated: identities, expires, profile, entity_tag };
        return Ok(if bind(cx, service, &user, binding) {
            answer.with_info(&multiple_devices(service))
        } else {
            answer
        });
    }
    let caller = speaker.caller(cx, request).map_err(|refusal| match refusal.status {
        404 if seconds > 0 => Answer::refusal(403, warning::AUTHORISATION_FAILED),
        _ => refusal,
    })?;
    let named = request.info.as_ref().and_then(|info| info.text(Field::ClientId)).map(str::to_owned);
    let client = published.map(|binding| binding.client).or(caller.client.clone()).or(named);
    let client =
        client_id(&client.unwrap_or_else(|| caller.unnamed_client(&Affiliations::load(cx, service, &caller.user))))?;
    if seconds == 0 {
        sign_out(cx, &caller, &client);
    } else {
        bindings::update(cx, service, &caller.user, |all| {
            for binding in all.iter_mut().filter(|binding| binding.client == client) {
                (binding.expires, binding.profile) = (expires, profile.or(binding.profile));
                binding.entity_tag.clone_from(&entity_tag);
            }
        });
    }
    Ok(answer)
}

/// The user whom the access token names, and the client ID.
fn verify(cx: &Context, info: &Info) -> Refusable<(Uri, String)> {
    let service = info.service;
    let client = client_id(info.text(Field::ClientId).with_context(|| format!("<{service}-client-id> is missing"))?)?;
    let user = cx.host.verify_token(info.text(Field::AccessToken).unwrap_or_default()).and_then(|claims| {
        let claim = |name: &str| claims.iter().find(|(found, _)| found == name).map(|(_, value)| value);
        // A token that names a user of some services authorises no other service.
        let names_none = Service::ALL.iter().all(|any| claim(&format!("{any}_id")).is_none());
        let id = claim(&format!("{service}_id")).or(claim("sub").filter(|_| names_none));
        let user =
            id.and_then(|id| xml::identity(id).ok()).ok_or(format!("it has no {service}_id claim that is a URI"))?;
        let is_ours = matches!(cx.site.settings.user_home(service, &user), Some(Home::Local(_)));
        let is_enabled = cx.site.profile(service, &user, None).is_some_and(|profile| profile.enabled);
        if is_ours && is_enabled { Ok(user) } else { Err(format!("{user} has no enabled {service} profile here")) }
    });
    user.map(|user| (user, client)).map_err(|cause| {
        cx.log(Level::Warning, format_args!("an access token was refused: {cause}"));
        cx.note("7.3", format_args!("the access token is refused: {cause}"));
        Answer::refusal(403, warning::AUTHORISATION_FAILED)
    })
}

/// Whether the user now has several clients.
fn bind(cx: &Context, service: Service, user: &Uri, mut binding: Binding) -> bool {
    for identity in [&binding.identity].into_iter().chain(&binding.associated) {
        if let Some(previous) = bindings::authorised_user(cx, service, identity).filter(|previous| previous != user) {
            bindings::update(cx, service, &previous, |all| all.retain(|other| !other.covers(identity)));
        }
    }
    let earlier = bindings::of(cx, service, user).into_iter().find(|other| other.client == binding.client);
    if let Some(earlier) = &earlier {
        binding.profile = binding.profile.or(earlier.profile);
        binding.entity_tag = binding.entity_tag.or(earlier.entity_tag.clone());
    }
    let all = bindings::update(cx, service, user, |all| {
        all.retain(|other| other.client != binding.client);
        all.push(binding.clone());
    });
    cx.log(Level::Info, format_args!("{user} is authorised for {service} on {}", binding.identity));
    back_in_coverage(cx, service, user, &binding.identity);
    if earlier.is_none_or(|earlier| earlier.profile != binding.profile)
        && let Some(caller) = Caller::at(cx, service, &binding.identity, Some(&binding.client))
    {
        affiliate_as_configured(cx, &caller, &binding.client);
    }
    all.len() > 1
}

/// 8.1: the profile's `<ImplicitAffiliations>`.
fn affiliate_as_configured(cx: &Context, caller: &Caller, client: &str) {
    let Some(profile) = caller.profile.as_ref().filter(|profile| !profile.implicit_groups.is_empty()) else { return };
    let mut record = Affiliations::load(cx, caller.service, &caller.user);
    record.client(client, caller.identity.as_ref());
    let wanted = [record.groups_of(client), profile.implicit_groups.clone()].concat();
    set_groups(cx, caller, record, client, &wanted);
}

/// 7.3.5: the client's settings, affiliations, aliases and binding all go.
pub(crate) fn sign_out(cx: &Context, caller: &Caller, client: &str) {
    let mut record = Affiliations::load(cx, caller.service, &caller.user);
    let entry = record.client(client, None);
    (entry.entity_tag, entry.alias_entity_tag) = (None, None);
    if !std::mem::take(&mut entry.aliases).is_empty() {
        cx.changed(StatusChange::of_aliases(caller.service, &caller.user));
    }
    set_groups(cx, caller, record, client, &[]);
    bindings::update(cx, caller.service, &caller.user, |all| all.retain(|binding| binding.client != client));
}

fn multiple_devices(service: Service) -> Info {
    Info::new(service).with(Field::MultipleDevices, true)
}
