//! What may be passed on. No info body is copied: each is rebuilt from the fields that its sender may set.

use mcx_contract::types;
use mcx_syntax::{Header, Uri};
use mcx_wire::{Attachment, Body, Field, Info, Part, Service};

use super::Caller;
use crate::event::Context;
use crate::records::affiliations::Affiliations;
use crate::sip::incoming::Incoming;
use crate::sip::response::{Refusable, Response};
use crate::site::settings::Home;

const INDICATORS: [Field; 3] = [Field::Alert, Field::Emergency, Field::ImminentPeril];
/// These describe a call, and speak for nobody.
const CALL_DETAILS: [Field; 8] = [
    Field::SessionType,
    Field::RequestType,
    Field::Required,
    Field::Broadcast,
    Field::FloorState,
    Field::KeyTransport,
    Field::GatewayUsage,
    Field::VideoPullUrl,
];
/// What a request asks for, which its controlling function then decides.
const ASKED: [Field; 4] = [Field::RequestUri, Field::ClientId, Field::OriginatedBy, Field::FunctionalAlias];

pub(crate) fn call_details(info: &Info) -> Info {
    info.only(&CALL_DETAILS)
}

/// What a response or an INFO may say of the request that it answers.
pub(crate) fn indicators(info: &Info) -> Info {
    info.only(&[&INDICATORS[..], &[Field::KeyTransport]].concat())
}

/// The body of a 403, which says that nothing of what the indicators asked for is granted.
pub(super) fn denial(asked: &Info) -> Option<Info> {
    let mut body = Info::new(asked.service);
    for field in INDICATORS {
        body = body.with_optional(field, asked.flag(field).map(|wanted| !wanted));
    }
    if asked.flag(Field::Emergency) == Some(true) {
        body = body.with(Field::Alert, false);
    }
    (body != Info::new(asked.service)).then_some(body)
}

/// 16.2.2.1 steps 8, 9 and 12, for one of our users. The same for a partner's, whose own system has vouched for them.
pub(crate) fn request(cx: &Context, caller: &Caller, info: &Info) -> Refusable<Info> {
    let has_alias = info.uri(Field::FunctionalAlias)?.is_some_and(|alias| holds_alias(cx, caller, &alias));
    let info = info.only(&[&INDICATORS[..], &CALL_DETAILS, &ASKED].concat()).with(Field::CallingUser, &caller.user);
    let info = if info.flag(Field::Alert) == Some(false) { info } else { info.without(Field::OriginatedBy) };
    Ok(if has_alias { info } else { info.without(Field::FunctionalAlias) })
}

pub(crate) fn may_hold_alias(caller: &Caller, alias: &Uri) -> bool {
    caller.profile.as_ref().is_some_and(|profile| profile.enabled && profile.aliases.contains(alias))
}

/// 16.2.2.1 step 12. A partner knows what its users have activated, but cannot give them one of our aliases.
fn holds_alias(cx: &Context, caller: &Caller, alias: &Uri) -> bool {
    let settings = cx.site.settings;
    let service = caller.service;
    let is_active = if let Some(Home::Partner(..)) = settings.user_home(service, &caller.user) {
        let is_ours = alias.host() != caller.user.host() && settings.identities().any(|own| own.host() == alias.host());
        !is_ours || may_hold_alias(caller, alias)
    } else {
        let record = Affiliations::load(cx, service, &caller.user);
        may_hold_alias(caller, alias) && record.clients.iter().any(|client| client.aliases.contains(alias))
    };
    let verdict = if is_active { "is activated, and is kept" } else { "is not activated, and is removed" };
    cx.note("16.2.2.1 step 12", format_args!("functional alias {alias} {verdict}"));
    is_active
}

/// The parts that mean nothing to us, and so pass on whole. One that could speak for somebody never does.
pub(crate) fn attachments_of(request: &Incoming) -> Vec<Attachment> {
    attachments_among(&request.body)
}

/// The same, for a response.
pub(crate) fn attachments(headers: &[Header], bytes: &[u8]) -> Vec<Attachment> {
    attachments_among(&Body::parse(headers, bytes).unwrap_or_default())
}

fn attachments_among(body: &Body) -> Vec<Attachment> {
    body.0.iter().filter(|part| is_attachment(part)).map(Attachment::of).collect()
}

fn is_attachment(part: &Part) -> bool {
    // A signature would not fit the rebuilt body.
    const OURS: [&str; 9] = [
        "application/sdp",
        "-info+xml",
        "-signed+xml",
        "-command+xml",
        "resource-lists+xml",
        "pidf+xml",
        "poc-settings+xml",
        "message/sip",
        "multipart/",
    ];
    let kind = part.content_type.to_ascii_lowercase();
    !OURS.iter().any(|ours| kind.contains(ours))
}

pub(crate) fn response_info(service: Service, response: &types::Response) -> Option<Info> {
    let info = Info::find(&Body::parse(&response.headers, &response.body).ok()?).ok()??;
    (info.service == service).then(|| indicators(&info))
}

/// Another party's refusal, for the client that asked.
pub(crate) fn refusal(service: Service, response: &types::Response) -> Response {
    match response_info(service, response) {
        Some(info) => Response::relayed(response).with_info(&info),
        None => Response::relayed(response),
    }
}
