//! Which procedure a request is for (TS 24.282, 6.3.1), if any. It needs no key, and writes nothing.

use mcx_contract::types::{Sieve, Urgency};
use mcx_syntax::uri::SipUri;
use mcx_syntax::{Header, Uri};
use mcx_wire::headers::{accepts, names_service};
use mcx_wire::info::Encrypted;
use mcx_wire::{Body, Field, Info, Service};

use crate::calls;
use crate::controlling::ad_hoc::Action;
use crate::event::Context;
use crate::opening::Entrance;
use crate::participating::location::report;
use crate::participating::registration;
use crate::sip::dialog;
use crate::sip::incoming::{self, Parsed};
use crate::sip::response::{Refusable, Response};

pub(crate) const ALERT_ELEMENT: &str = "alert-ind";
const INDICATOR_ELEMENTS: [&str; 3] = [ALERT_ELEMENT, "emergency-ind", "imminentperil-ind"];

/// A request that is ours.
pub(crate) enum Claim<'a> {
    /// It is addressed to one of our functions.
    Addressed(Box<Addressed<'a>>),
    /// The same, and known to be ours before its body is read or decrypted. With the services at this Request-URI.
    Unread(Procedure, Uri, Vec<Service>),
    /// It lies in a dialog, in which this is our tag.
    InDialog(String),
    /// A REFER that names the session in which this is our tag.
    Referral(String),
    /// An ACK or a CANCEL for an INVITE to one of our functions.
    AckOrCancel,
    Registration,
    /// It is ours, and cannot be read or has no dialog.
    Refused(Response),
}

pub(crate) struct Addressed<'a> {
    pub(crate) procedure: Procedure,
    pub(crate) roles: Roles,
    pub(crate) service: Service,
    pub(crate) addressee: Uri,
    pub(crate) body: Body<'a>,
    pub(crate) info: Option<Info>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Procedure {
    Notification,
    /// A location report in a MESSAGE of its own.
    Report,
    Affiliation,
    Authorisation,
    Subscription,
    Call,
}

/// The functions that a Request-URI names. One identity may stand for several.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Roles {
    pub(crate) participating: bool,
    pub(crate) controlling: bool,
    pub(crate) iwf: bool,
}

impl Claim<'_> {
    pub(crate) fn urgency(&self, request: &Parsed) -> Urgency {
        match self {
            Self::Addressed(addressed)
                if addressed.procedure == Procedure::Call && addressed.info.as_ref().is_some_and(calls::is_urgent) =>
            {
                Urgency::Emergency
            }
            Self::Unread(Procedure::Notification, ..) => Urgency::Emergency,
            Self::InDialog(_) | Self::Referral(_) | Self::Unread(Procedure::Call, ..)
                if mentions_indicator(request) =>
            {
                Urgency::Emergency
            }
            Self::Addressed(addressed) if addressed.procedure == Procedure::Notification => Urgency::Emergency,
            _ => Urgency::Ordinary,
        }
    }

    pub(crate) fn entrance(&self, cx: &Context<'_>, request: &Parsed) -> Option<Entrance> {
        let (procedure, service, addressee) = match self {
            Self::Addressed(addressed) => (addressed.procedure, addressed.service, &addressed.addressee),
            Self::Unread(procedure, addressee, services) => {
                (*procedure, service_of(request.headers, request.body().ok()?, services), addressee)
            }
            Self::InDialog(tag) | Self::Referral(tag) => return Some(Entrance::Dialog(tag.clone())),
            // A REGISTER's body may lie in another's, and is opened where that is taken apart.
            Self::AckOrCancel | Self::Registration | Self::Refused(_) => return None,
        };
        // A partner derives its keys from our identity as we have it configured.
        let own = cx.site.settings.identities().find(|own| own.is_same_server(addressee)).unwrap_or(addressee);
        Some(match procedure {
            Procedure::Authorisation => Entrance::Authorisation(service),
            _ => Entrance::Function(service, own.clone()),
        })
    }
}

/// The error is the response of a host that has nowhere else to route the request. With a `fault`, its body could not
/// be inflated.
pub(crate) fn claim<'a>(cx: &Context, request: &Parsed<'a>, fault: Option<Response>) -> Refusable<Claim<'a>> {
    let needs_no_body = ["ACK", "CANCEL", "BYE"].contains(&request.method);
    let Some(fault) = fault.filter(|_| !needs_no_body) else { return claim_readable(cx, request) };
    let is_to_us = |uri: Uri| cx.site.settings.identities().any(|own| own.is_same_server(&uri));
    match claim_readable(cx, request) {
        Err(pass) if request.method != "MESSAGE" || !Uri::parse(request.uri).is_ok_and(is_to_us) => Err(pass),
        _ => Ok(Claim::Refused(fault)),
    }
}

pub(crate) fn claim_readable<'a>(cx: &Context, request: &Parsed<'a>) -> Refusable<Claim<'a>> {
    if let Some(tag) = incoming::tag(request.headers, "To").filter(|tag| dialog::is_ours(cx, tag)) {
        return Ok(Claim::InDialog(tag));
    }
    if request.method == "REFER"
        && let Some(tag) = calls::pre_established::named_tags(request).into_iter().find(|tag| dialog::is_ours(cx, tag))
    {
        return Ok(Claim::Referral(tag));
    }
    let not_found = || Response::refusal(404, "no mission-critical function has this Request-URI");
    let addressee = Uri::parse(request.uri).map_err(|_| not_found())?.without_transport();
    let services: Vec<_> =
        Service::ALL.into_iter().filter(|&it| roles(cx, it, &addressee) != Roles::default()).collect();
    if request.method == "REGISTER" && registration::concerns_us(cx, request, !services.is_empty()) {
        return Ok(Claim::Registration);
    }
    let procedure = match (request.method, incoming::event(request).as_str()) {
        ("MESSAGE", _) => Procedure::Notification,
        _ if services.is_empty() => return Err(not_found()),
        ("PUBLISH", "presence" | "mcptt") => Procedure::Affiliation,
        ("PUBLISH", "poc-settings") => Procedure::Authorisation,
        ("SUBSCRIBE", "presence") => Procedure::Subscription,
        ("PUBLISH" | "SUBSCRIBE", _) => return Err(Response::new(489).header("Allow-Events", "presence")),
        ("INVITE", _) if incoming::tag(request.headers, "To").is_none() => Procedure::Call,
        ("ACK" | "CANCEL", _) => return Ok(Claim::AckOrCancel),
        ("INVITE" | "BYE" | "INFO" | "UPDATE" | "REFER" | "PRACK", _) => return Ok(Claim::Refused(Response::new(481))),
        ("NOTIFY", _) => return Err(Response::new(481)),
        _ => {
            let allowed = format!("{}, MESSAGE, PUBLISH, SUBSCRIBE, NOTIFY, REGISTER, OPTIONS", calls::METHODS);
            return Err(Response::new(405).header("Allow", allowed));
        }
    };
    // Older clients address an alert to its group.
    if services.is_empty() && (cx.site.group(&addressee).is_none() || !request.mentions(ALERT_ELEMENT)) {
        return Err(not_found());
    }
    // A proxy classifies a request before it passes it in, and load is shed before any work: neither should parse XML.
    match procedure {
        Procedure::Call => read(cx, request, procedure, addressee, &services),
        Procedure::Notification if is_report(cx, request, &addressee, false) => {
            Ok(Claim::Unread(Procedure::Report, addressee, services))
        }
        Procedure::Notification if services.is_empty() || !has_alert_element(request) => {
            read(cx, request, procedure, addressee, &services)
        }
        _ => Ok(Claim::Unread(procedure, addressee, services)),
    }
}

/// Without `[location]` a report is not ours.
fn is_report(cx: &Context, request: &Parsed, addressee: &Uri, may_have_info: bool) -> bool {
    cx.site.tracking().is_some()
        && (may_have_info || !request.mentions(ALERT_ELEMENT))
        && Service::ALL.into_iter().any(|service| roles(cx, service, addressee).participating)
        && request.body().is_ok_and(|body| report::is_alone(body, may_have_info))
}

/// Positions are known only where clients are served, so an ad hoc alert is ours only where both roles are.
fn is_ad_hoc(cx: &Context, info: &Info, addressee: &Uri) -> Result<bool, Response> {
    let serves =
        roles(cx, info.service, addressee).participating && cx.site.settings.controlling(info.service).is_some();
    Ok(serves && Action::of(info)?.is_some())
}

fn has_alert_element(request: &Parsed) -> bool {
    let Ok(body) = request.body() else { return false };
    let mut parts = Service::ALL.into_iter().filter_map(|service| body.part(service.names().info_type));
    parts.any(|part| memchr::memmem::find(&part.bytes, b"<alert-ind").is_some())
}

pub(crate) fn read<'a>(
    cx: &Context,
    request: &Parsed<'a>,
    mut procedure: Procedure,
    addressee: Uri,
    services: &[Service],
) -> Refusable<Claim<'a>> {
    let body = match request.body() {
        Ok(body) => body,
        Err(unreadable) => return Ok(Claim::Refused(unreadable)),
    };
    let mut info = match Info::find(body) {
        Ok(info) => info,
        Err(error) if !error.is::<Encrypted>() => return Ok(Claim::Refused(error.into())),
        Err(_) if procedure == Procedure::Notification && is_anothers_though_encrypted(cx, request) => {
            let is_report = is_report(cx, request, &addressee, true) && !request.mentions("request-type");
            if is_report {
                return Ok(Claim::Unread(Procedure::Report, addressee, services.to_vec()));
            }
            return Err(no_indicator());
        }
        Err(_) => return Ok(Claim::Unread(procedure, addressee, services.to_vec())),
    };
    let has_indicator = |info: &Info| {
        let indicators = [Field::Alert, Field::Emergency, Field::ImminentPeril, Field::AlertReceived];
        indicators.into_iter().chain([Field::EmergencyReceived]).any(|field| info.flag(field).is_some())
    };
    if procedure == Procedure::Notification && !info.as_ref().is_some_and(has_indicator) {
        match info.as_ref().map_or(Ok(false), |info| is_ad_hoc(cx, info, &addressee)) {
            Ok(true) => {}
            Err(unreadable) => return Ok(Claim::Refused(unreadable)),
            // Short data may have a location too, and says what it is.
            Ok(false)
                if info.iter().all(|it| it.text(Field::RequestType).is_none())
                    && is_report(cx, request, &addressee, true) =>
            {
                procedure = Procedure::Report;
            }
            Ok(false) => return Err(no_indicator()),
        }
    }
    let service = service_of(request.headers, body, services);
    let mut roles = roles(cx, service, &addressee);
    if services.is_empty() && cx.site.settings.participating(service).is_some() {
        roles.participating = true;
        info = info.map(|info| match info.text(Field::RequestUri) {
            Some(_) => info,
            None => info.with(Field::RequestUri, &addressee),
        });
    } else if !services.contains(&service) {
        return Ok(Claim::Refused(Response::refusal(400, format!("the Request-URI names no function of {service}"))));
    }
    Ok(Claim::Addressed(Box::new(Addressed { procedure, roles, service, addressee, body: body.clone(), info })))
}

/// Every way in which [`claim`] can find a request ours.
pub(crate) fn sieve(cx: &Context) -> Sieve {
    let word = |identity: &Uri| match SipUri::split(identity.as_str()) {
        Some(uri) => uri.user.unwrap_or(uri.host).to_ascii_lowercase(),
        // Other schemes have many spellings of one URI.
        None => identity.as_str().split_inclusive(':').next().unwrap_or_default().to_owned(),
    };
    Sieve {
        uri_words: cx.site.settings.identities().map(word).collect(),
        to_tag_prefix: dialog::tag_prefix(cx),
        body_words: vec![ALERT_ELEMENT.into()],
        third_party_register: true,
    }
}

pub(crate) fn roles(cx: &Context, service: Service, addressee: &Uri) -> Roles {
    let settings = cx.site.settings;
    let is = |identity: Option<&Uri>| identity.is_some_and(|identity| identity.is_same_server(addressee));
    Roles {
        participating: is(settings.participating(service)),
        controlling: is(settings.controlling(service)),
        iwf: is(settings.iwf.as_ref().map(|iwf| &iwf.identity)),
    }
}

fn mentions_indicator(request: &Parsed) -> bool {
    INDICATOR_ELEMENTS.iter().any(|name| request.mentions(name))
}

/// Protected short data is no more ours than clear. Elements keep their names, unless they are encrypted whole.
fn is_anothers_though_encrypted(cx: &Context, request: &Parsed) -> bool {
    let shows_names = request.mentions("-Params") && !request.mentions("xmlenc#Element");
    cx.site.protection().is_set_up() && shows_names && !mentions_indicator(request)
}

fn no_indicator() -> Response {
    Response::refusal(400, "the MESSAGE has no info body with <alert-ind> or <emergency-ind>")
}

/// The service of its info part, or else which of the `services` behind its Request-URI is meant.
fn service_of(headers: &[Header], body: &Body, services: &[Service]) -> Service {
    if let Some(named) = Service::ALL.into_iter().find(|service| body.part(service.names().info_type).is_some()) {
        return named;
    }
    let named = |&service: &Service| {
        let namespace = service.namespace("PresInfo");
        ["P-Asserted-Service", "P-Preferred-Service"].iter().any(|name| names_service(headers, name, service))
            || accepts(headers, service)
            || body.0.iter().any(|part| String::from_utf8_lossy(&part.bytes).contains(&namespace))
    };
    let located =
        Service::ALL.into_iter().find(|it| services.contains(it) && body.part(it.names().location_type).is_some());
    located.or_else(|| services.iter().copied().find(named)).or(services.first().copied()).unwrap_or(Service::Mcptt)
}
