//! Service authorisation (7.3): the token, the binding that it makes, and the PUBLISH of service settings (7.3.3, 7.3.5).

use mcx_contract::system::Level;
use mcx_syntax::Uri;
use mcx_wire::{Field, Info, Part, Service, headers, parts, xml};

use super::location::configuration;
use super::publish::set_groups;
use crate::event::Context;
use crate::event::change::{Change, Returning, StatusChange};
use crate::records::affiliations::Affiliations;
use crate::records::answer_modes::{self, Setting};
use crate::records::bindings::{self, Binding};
use crate::records::key_holders;
use crate::sip::incoming::{Incoming, client_id};
use crate::sip::response::{Refusable, Response, warning};
use crate::site::settings::Home;
use crate::trust::{Caller, Speaker};

const DEFAULT_SECONDS: u64 = 3600;
pub(super) const MAX_ASSOCIATED: usize = 64;

pub(super) fn back_in_coverage(cx: &Context, service: Service, user: &Uri, identity: &Uri) {
    let device = Returning::At(identity.clone());
    configuration::returned(cx, service, user, &device);
    cx.changed(Change::Returned { service, user: user.clone(), device });
}

/// 7.3.3 and 7.3.5.
pub(crate) fn publish(cx: &Context, speaker: &Speaker, request: &Incoming) -> Refusable {
    let service = request.service;
    let seconds = headers::expires(request.headers)?.unwrap_or(DEFAULT_SECONDS);
    let profile = parts::selected_profile(&request.body)?;
    let mode = parts::answer_mode(&request.body)?;
    let keep_mode = |user: &Uri, client: &str, identity: Option<&Uri>| {
        // A refresh has no settings, and leaves them as they are.
        if request.body.part(parts::SETTINGS_TYPE).is_some() {
            let setting = mode.map(|mode| Setting { client: client.to_owned(), identity: identity.cloned(), mode });
            answer_modes::set(cx, service, user, client, setting);
        }
    };
    let entity_tag = cx.unique();
    let response = Response::ok().header("Expires", seconds.to_string()).header("SIP-ETag", &entity_tag);
    let expires = cx.after_seconds(seconds);
    let entity_tag = Some(entity_tag);
    let authorise = |user: &Uri, client: String, identity: Uri, associated| {
        let csk = speaker.authorised_key(cx, service, (user, &client), &identity)?;
        let entity_tag = entity_tag.clone();
        keep_mode(user, &client, Some(&identity));
        let binding = Binding { client, identity, associated, expires, profile, entity_tag, registration: None, csk };
        let has_others = bind(cx, service, user, binding);
        Ok(if has_others { response.clone().with_info(&multiple_devices(service)) } else { response.clone() })
    };
    let mut identities = speaker.identities.clone();
    let published = request.entity_tag().and_then(|tag| speaker.publisher(&tag));
    if request.entity_tag().is_some() && published.is_none() {
        return Err(Response::new(412));
    }
    if let Some(info) = request.info.as_ref().filter(|info| seconds > 0 && info.text(Field::AccessToken).is_some()) {
        if identities.is_empty() {
            return Err(Response::refusal(403, warning::AUTHORISATION_FAILED));
        }
        speaker.require_registrar(cx, &identities[0])?;
        let identity = identities.remove(0);
        let (user, client) = verify(cx, info, &identity)?;
        identities.truncate(MAX_ASSOCIATED);
        identities.retain(|other| speaker.may_take_over(cx, service, &user, other));
        return authorise(&user, client, identity, identities);
    }
    let caller = speaker.caller(cx, request).map_err(|refusal| match refusal.status {
        404 if seconds > 0 => Response::refusal(403, warning::AUTHORISATION_FAILED),
        _ => refusal,
    })?;
    let named = request.info.as_ref().and_then(|info| info.text(Field::ClientId)).map(str::to_owned);
    // An upload must not replace the key of another client at its identity.
    let uploader = named.clone().filter(|_| speaker.has_uploaded());
    let client = published.map(|binding| binding.client.clone()).or(uploader).or(caller.client.clone()).or(named);
    let client =
        client_id(&client.unwrap_or_else(|| caller.unnamed_client(&Affiliations::load(cx, service, &caller.user))))?;
    let brings_key = speaker.has_uploaded() && seconds > 0;
    // A request that seemed to have a token, or came with another key, has not had its signature checked yet.
    let has_only_a_tag = published.is_some() && !request.body.0.iter().any(Part::is_xml);
    if let Some(identity) = caller.identity.as_ref().filter(|_| !brings_key && !has_only_a_tag) {
        speaker.authorised_key(cx, service, (&caller.user, &client), identity)?;
    }
    if seconds == 0 {
        sign_out(cx, &caller, &client);
    } else if brings_key {
        // An authorised client may. So may one at a `[[binding]]`, which gets a binding to keep it in.
        let is_bound = caller.client.as_ref() == Some(&client);
        let is_configured = |identity: &Uri| cx.site.static_user(identity).as_ref() == Some(&caller.user);
        let identity = caller.identity.clone().filter(|identity| is_bound || is_configured(identity));
        let identity = identity.ok_or(Response::refusal(403, warning::AUTHORISATION_FAILED))?;
        let lacks_token = !is_bound || key_holders::is_marked(cx, service, &caller.user, &client);
        let response = authorise(&caller.user, client.clone(), identity.clone(), Vec::new())?;
        if lacks_token {
            key_holders::mark(cx, service, &caller.user, &client, &identity);
        }
        return Ok(response);
    } else {
        keep_mode(&caller.user, &client, caller.identity.as_ref());
        bindings::update(cx, service, &caller.user, |all| {
            for binding in all.iter_mut().filter(|binding| binding.client == client) {
                binding.expires = expires;
                binding.profile = profile.or(binding.profile);
                binding.entity_tag.clone_from(&entity_tag);
            }
        });
        // At a `[[binding]]`, this is all the service authorisation that there is.
        if let Some(identity) = &caller.identity
            && request.entity_tag().is_none()
            && caller.client.is_none()
        {
            configuration::send(cx, service, &caller.user, (&client, identity), true);
        }
    }
    Ok(response)
}

/// The user whom the access token names, and the ID of the client that speaks from `identity`.
pub(super) fn verify(cx: &Context, info: &Info, identity: &Uri) -> Refusable<(Uri, String)> {
    let service = info.service;
    let named = info.text(Field::ClientId).map(client_id).transpose()?;
    let user = cx.host.verify_token(info.text(Field::AccessToken).unwrap_or_default()).and_then(|token| {
        let claim = |name: &str| token.claims.iter().find(|(found, _)| found == name).map(|(_, value)| value);
        let mut scopes = ["scope", "scp"].into_iter().filter_map(claim).flat_map(|list| list.split(' '));
        if token.check_scope && !scopes.any(|scope| scope == service.scope()) {
            return Err(format!("its scope lacks {}", service.scope()));
        }
        // A token that names a user of some services authorises no other service.
        let names_none = Service::ALL.iter().all(|any| claim(&format!("{any}_id")).is_none());
        let id = claim(&format!("{service}_id")).or(claim("sub").filter(|_| names_none));
        let user =
            id.and_then(|id| xml::identity(id).ok()).ok_or(format!("it has no {service}_id claim that is a URI"))?;
        let is_ours = matches!(cx.site.settings.user_home(service, &user), Some(Home::Local(_)));
        let is_enabled = cx.site.profile(service, &user, None).is_some_and(|profile| profile.enabled);
        if is_ours && is_enabled { Ok(user) } else { Err(format!("{user} has no enabled {service} profile here")) }
    });
    let user = user.map_err(|cause| {
        cx.log(Level::Warning, format_args!("an access token was refused: {cause} (from {identity})"));
        cx.note("7.3", format_args!("the access token is refused: {cause}"));
        Response::refusal(403, warning::AUTHORISATION_FAILED)
    })?;
    let client = named.unwrap_or_else(|| unnamed_client(&bindings::of(cx, service, &user), identity));
    Ok((user, client))
}

/// The first client without an ID has an empty one, and any other goes by its identity.
fn unnamed_client(all: &[Binding], identity: &Uri) -> String {
    let second = || all.iter().any(|binding| binding.client.is_empty()).then(|| identity.to_string());
    all.iter().rfind(|binding| binding.covers(identity)).map(|it| it.client.clone()).or_else(second).unwrap_or_default()
}

/// Whether a binding only adds to an earlier one of its client: the core reports a REGISTER once for each identity of
/// an implicit set, and a PUBLISH names just one of them.
fn adds_to(binding: &Binding, earlier: &Binding) -> bool {
    match (&binding.registration, &earlier.registration) {
        (Some(new), Some(old)) => new.addresses == old.addresses,
        _ => earlier.covers(&binding.identity),
    }
}

/// Whether the user now has several clients.
pub(super) fn bind(cx: &Context, service: Service, user: &Uri, mut binding: Binding) -> bool {
    for identity in [&binding.identity].into_iter().chain(&binding.associated) {
        if let Some(previous) = bindings::authorised_user(cx, service, identity).filter(|previous| previous != user) {
            bindings::update(cx, service, &previous, |all| all.retain(|other| !other.covers(identity)));
        }
    }
    let earlier = bindings::of(cx, service, user).into_iter().find(|other| other.client == binding.client);
    if let Some(earlier) = &earlier {
        binding.profile = binding.profile.or(earlier.profile);
        binding.entity_tag = binding.entity_tag.or(earlier.entity_tag.clone());
        if adds_to(&binding, earlier) {
            let added = binding.identities().filter(|identity| !earlier.covers(identity));
            let mut associated: Vec<_> = earlier.associated.iter().chain(added).cloned().collect();
            associated.drain(..associated.len().saturating_sub(MAX_ASSOCIATED));
            binding.identity = earlier.identity.clone();
            binding.associated = associated;
            binding.registration = binding.registration.or(earlier.registration.clone());
        }
    }
    let all = bindings::update(cx, service, user, |all| {
        all.retain(|other| other.client != binding.client);
        all.push(binding.clone());
    });
    key_holders::unmark(cx, service, user, &binding.client);
    cx.log(Level::Info, format_args!("{user} is authorised for {service} on {}", binding.identity));
    configuration::send(cx, service, user, (&binding.client, &binding.identity), earlier.is_none());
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

/// 7.3.5: the client's settings, affiliations, aliases, position and binding all go.
pub(crate) fn sign_out(cx: &Context, caller: &Caller, client: &str) {
    let mut record = Affiliations::load(cx, caller.service, &caller.user);
    let entry = record.client(client, None);
    let addresses = [entry.identity.clone(), caller.identity.clone()];
    configuration::forget(cx, caller.service, &caller.user, |device| {
        device.is_client(client)
            || (device.client.is_empty() && addresses.iter().flatten().any(|it| *it == device.address))
    });
    entry.entity_tag = None;
    entry.alias_entity_tag = None;
    if !std::mem::take(&mut entry.aliases).is_empty() {
        cx.changed(StatusChange::of_aliases(caller.service, &caller.user));
    }
    set_groups(cx, caller, record, client, &[]);
    answer_modes::set(cx, caller.service, &caller.user, client, None);
    key_holders::unmark(cx, caller.service, &caller.user, client);
    bindings::update(cx, caller.service, &caller.user, |all| all.retain(|binding| binding.client != client));
}

pub(super) fn multiple_devices(service: Service) -> Info {
    Info::new(service).with(Field::MultipleDevices, true)
}
