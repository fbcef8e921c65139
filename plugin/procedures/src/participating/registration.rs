//! Third-party REGISTER (7.3.2; TS 24.229, 5.4.1.7): service authorisation, its refresh and its end.

use mcx_syntax::uri::identities_in;
use mcx_syntax::{Headers, Uri};
use mcx_wire::{Body, Field, Info, Service};

use super::authorisation::{MAX_ASSOCIATED, back_in_coverage, bind, multiple_devices, verify};
use crate::event::{Context, Instant};
use crate::records::bindings::{self, Binding, Contact, Csk, Registration};
use crate::sip::incoming::{self, Parsed};
use crate::sip::register::{Listed, Report};
use crate::sip::response::{Refusable, Response};
use crate::trust::Speaker;
use crate::trust::protection::Exchange;

fn served(cx: &Context) -> impl Iterator<Item = Service> {
    Service::ALL.into_iter().filter(|&service| cx.site.settings.participating(service).is_some())
}

fn registered_identity(request: &Parsed) -> anyhow::Result<Uri> {
    Uri::parse(&incoming::address(request.headers, "To")?)
}

/// Whether a REGISTER is a third party's, and about our services. A client's own is left to the registrar.
pub(crate) fn concerns_us(cx: &Context, request: &Parsed, is_addressed_to_us: bool) -> bool {
    let Ok(identity) = registered_identity(request) else { return is_addressed_to_us };
    let from = incoming::address(request.headers, "From").and_then(|from| Uri::parse(&from));
    let is_third_party = from.is_ok_and(|from| !from.is_same_identity(&identity));
    let is_bound = || served(cx).any(|service| bindings::user_at(cx, service, &identity).is_some());
    let names_a_service = || {
        let is_named_in =
            |text: &[u8]| served(cx).any(|it| memchr::memmem::find(text, it.names().info_type.as_bytes()).is_some());
        is_named_in(request.bytes)
            || request.headers.value("Content-Type").is_some_and(|kind| is_named_in(kind.as_bytes()))
            || Report::read(request).is_ok_and(|report| report.own.is_some_and(|own| is_named_in(&own.body)))
    };
    is_addressed_to_us || (is_third_party && (is_bound() || names_a_service()))
}

/// 7.3.2.
pub(crate) fn register(cx: &Context, speaker: &mut Speaker, request: &Parsed) -> Refusable {
    let identity = registered_identity(request)?;
    speaker.require_registrar(cx, &identity)?;
    let report = Report::read(request)?;
    let associated = speaker.associated(cx, associated_identities(request, &report, &identity));
    let bodies = match report.bodies(request) {
        Err(_) if report.is_leaving() => Vec::new(),
        bodies => bodies?,
    };
    let authorised =
        if report.is_leaving() { Vec::new() } else { authorise(cx, speaker, &bodies, &identity, &associated)? };
    let barred: Vec<_> = served(cx).filter(|service| !speaker.may_renew(cx, *service, &identity, &bodies)).collect();
    if authorised.is_empty() && !barred.is_empty() {
        return Err(speaker.refuse_unsigned(cx));
    }
    let expires = cx.after_seconds(report.seconds);
    let mut response = Response::ok().header("Expires", report.seconds.to_string());
    for service in served(cx) {
        match authorised.iter().find(|it| it.service == service) {
            Some(Authorised { user, client, associated, csk, .. }) => {
                let binding = Binding {
                    client: client.clone(),
                    identity: identity.clone(),
                    associated: associated.clone(),
                    expires,
                    profile: None,
                    entity_tag: None,
                    registration: registration(&report),
                    csk: csk.clone(),
                };
                if bind(cx, service, user, binding) && response.body.is_empty() {
                    response = response.with_info(&multiple_devices(service));
                }
            }
            None if barred.contains(&service) => {}
            None if report.is_leaving() => end(cx, service, &identity, &report),
            None => renew(cx, service, &identity, &associated, &report, expires),
        }
    }
    Ok(response)
}

struct Authorised {
    service: Service,
    user: Uri,
    client: String,
    /// Those of the associated identities that the user may have.
    associated: Vec<Uri>,
    csk: Option<Csk>,
}

/// Checks the token and the key of each service that a REGISTER has a token for. It writes no binding.
fn authorise(
    cx: &Context,
    speaker: &mut Speaker,
    bodies: &[Body],
    identity: &Uri,
    associated: &[Uri],
) -> Refusable<Vec<Authorised>> {
    let mut authorised = Vec::<Authorised>::new();
    for body in bodies {
        let mut clear = None;
        for service in served(cx) {
            let info_type = service.names().info_type;
            if body.part(info_type).is_none() || authorised.iter().any(|it| it.service == service) {
                continue;
            }
            // One upload serves every service in its request.
            if !speaker.has_uploaded() {
                let sender = (service, std::slice::from_ref(identity));
                clear = speaker.open_authorisation(cx, sender, body, Exchange::New, true)?;
            }
            let Some(part) = clear.as_ref().unwrap_or(body).part(info_type) else { continue };
            let info = Info::parse(service, &part.bytes)?;
            if info.text(Field::AccessToken).is_some() {
                let (user, client) = verify(cx, &info, identity)?;
                let csk = speaker.authorised_key(cx, service, (&user, &client), identity)?;
                let mut associated = associated.to_vec();
                associated.retain(|other| speaker.may_take_over(cx, service, &user, other));
                authorised.push(Authorised { service, user, client, associated, csk });
            }
        }
        speaker.forget_proof();
    }
    Ok(authorised)
}

/// Those of the outer request and of the registrar's 200. The client's own REGISTER does not count.
fn associated_identities(request: &Parsed, report: &Report, identity: &Uri) -> Vec<Uri> {
    let lists = report.granted.iter().map(|granted| &granted.headers[..]).chain([request.headers]);
    let mut found: Vec<Uri> = Vec::new();
    for listed in lists.flat_map(|headers| headers.items("P-Associated-URI")).flat_map(|item| identities_in(&item)) {
        if found.len() < MAX_ASSOCIATED && found.iter().chain([identity]).all(|it| !it.is_same_identity(&listed)) {
            found.push(listed);
        }
    }
    found
}

fn contact(listed: &Listed) -> Contact {
    Contact { uri: listed.uri.clone(), instance: listed.instance.clone() }
}

fn registration(report: &Report) -> Option<Registration> {
    let own = report.own.as_ref()?;
    let addresses = ["From", "To"].map(|name| incoming::address(&own.headers, name).unwrap_or_default()).join(" ");
    Some(Registration { addresses, contact: report.asked.iter().find(|it| !it.is_removed).map(contact) })
}

fn has_contact(binding: &Binding) -> bool {
    binding.registration.as_ref().is_some_and(|it| it.contact.is_some())
}

/// Whether one of these contacts is a binding's device. Some clients have their client ID as their instance.
fn is_among(binding: &Binding, contacts: &[Listed]) -> bool {
    let known = binding.registration.as_ref().and_then(|it| it.contact.as_ref());
    contacts.iter().any(|listed| match known {
        Some(known) => known.is_same_device(&contact(listed)),
        None => listed.instance.as_ref().is_some_and(|instance| instance.eq_ignore_ascii_case(&binding.client)),
    })
}

/// A `[[binding]]` outlasts every registration. If its client's key did not, an unsigned REGISTER would turn its
/// protection off.
fn guards_configured_binding(cx: &Context, user: &Uri, binding: &Binding) -> bool {
    binding.csk.is_some() && binding.identities().any(|identity| cx.site.static_user(identity).as_ref() == Some(user))
}

/// A refresh without a token. Where it cannot be told whose it is, it shortens nobody's time.
fn renew(cx: &Context, service: Service, identity: &Uri, associated: &[Uri], report: &Report, expires: Instant) {
    let Some(user) = bindings::authorised_user(cx, service, identity) else {
        if let Some(user) = cx.site.static_user(identity) {
            back_in_coverage(cx, service, &user, identity);
        }
        return;
    };
    let unbound: Vec<_> = associated.iter().filter(|it| bindings::user_at(cx, service, it).is_none()).collect();
    bindings::update(cx, service, &user, |all| {
        let mut there: Vec<_> = all.iter_mut().filter(|binding| binding.covers(identity)).collect();
        let is_named = there.iter().any(|binding| is_among(binding, &report.asked));
        there.retain(|binding| !is_named || is_among(binding, &report.asked));
        let is_certain = is_named || (there.len() == 1 && (report.asked.is_empty() || !has_contact(there[0])));
        for binding in there {
            let may_shorten = is_certain && !guards_configured_binding(cx, &user, binding);
            binding.expires = if may_shorten { expires } else { expires.max(binding.expires) };
            if is_named {
                binding.registration = registration(report);
            }
            let room = MAX_ASSOCIATED.saturating_sub(binding.associated.len());
            binding.associated.extend(unbound.iter().take(room).copied().cloned());
            back_in_coverage(cx, service, &user, &binding.identity);
        }
    });
}

/// A de-registration ends the bindings of the devices that leave. Affiliations outlast them, so that a client that
/// returns hears what it missed.
fn end(cx: &Context, service: Service, identity: &Uri, report: &Report) {
    let Some(user) = bindings::authorised_user(cx, service, identity).filter(|_| !report.is_query) else { return };
    let remaining = report.remaining();
    let others_remain = remaining.as_ref().map_or(report.seconds > 0, |contacts| !contacts.is_empty());
    // Some cores report one device's leaving just as they do the last one's.
    let has_wildcard = report.own.is_some() && report.asked.is_empty();
    let is_everyone = !others_remain && (has_wildcard || remaining.is_some());
    bindings::update(cx, service, &user, |all| {
        let is_alone = all.iter().filter(|binding| binding.covers(identity)).count() == 1;
        all.retain(|binding| {
            // A binding that is kept in doubt costs some notifications. One that is ended in doubt would cost an alert.
            let leaves = is_everyone
                || is_among(binding, &report.asked)
                || (is_alone && !others_remain && (report.own.is_none() || !has_contact(binding)));
            !(binding.covers(identity) && leaves)
                || guards_configured_binding(cx, &user, binding)
                || remaining.as_ref().is_some_and(|contacts| is_among(binding, contacts))
        });
    });
}
