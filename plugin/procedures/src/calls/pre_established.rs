//! Pre-established sessions: their set-up (18.3.2), and calls by REFER (9.2.5).

use anyhow::Context as _;
use mcx_contract::types::Arrival;
use mcx_syntax::header::{self, Headers, address_uri, header};
use mcx_syntax::uri::{SipUri, percent_decode};
use mcx_wire::{Body, Field, Info, parts, xml};

use super::state::session::{Role, Session};
use super::state::transaction::{Acceptance, Inbound};
use super::{originating, priority_decision, release};
use crate::event::Context;
use crate::sip::incoming::{Incoming, Parsed};
use crate::sip::response::{Refusable, Response, reply, warning};
use crate::trust::Speaker;

/// MCData has an indicator for it. The other services' request just names nobody to call.
pub(super) fn is_asked_for(request: &Incoming) -> Refusable<bool> {
    Ok(match &request.info {
        Some(info) => info.flag(Field::PreEstablishedSession) == Some(true),
        None => parts::listed_resources(&request.body)?.is_empty(),
    })
}

pub(super) fn start(cx: &Context, mut session: Session) {
    session.is_pre_established = true;
    session.is_anchored = true;
    session.accept(cx, Acceptance::default(), &[]);
    session.send_and_save(cx);
}

/// The tags by which a REFER outside the dialog may name its session: in Target-Dialog, or in the Request-URI.
pub(crate) fn named_tags(request: &Parsed) -> Vec<String> {
    let target = request.headers.value("Target-Dialog").unwrap_or_default();
    let tags = ["remote-tag", "local-tag"].map(|name| header::parameter(&target, name));
    tags.into_iter().chain([SipUri::split(request.uri).and_then(|uri| uri.user)]).flatten().map(str::to_owned).collect()
}

/// A REFER outside the dialog, which only the session's own user may send.
pub(crate) fn refer_outside(
    cx: &Context,
    key: &str,
    speaker: &Speaker,
    request: &Parsed,
    arrival: &Arrival,
) -> Refusable<()> {
    let session = Session::load(cx, key).filter(|session| session.role != Role::Closing).ok_or(Response::new(481))?;
    speaker.require_user(cx, session.service, &session.party.user)?;
    let request = request.in_session(session.service, &session.own, arrival)?;
    refer(cx, session, &request)
}

/// 9.2.5.2.2.1, 9.2.5.3.2.1 and 9.2.5.4.2.1.
pub(super) fn refer(cx: &Context, mut session: Session, request: &Incoming) -> Refusable<()> {
    if !session.is_pre_established {
        return Err(Response::refusal(403, "the session is not a pre-established one"));
    }
    let accept = || reply(cx, &request.arrival.transaction, Response::ok().header("Refer-Sub", "false"));
    let (referred, is_listed) = referred(request)?;
    let (address, fields) = referred.split_once('?').unwrap_or((&referred, ""));
    if address.to_ascii_lowercase().contains(";method=bye") {
        accept();
        release::detach(cx, session, "terminated");
        return Ok(());
    }
    let (embedded_headers, embedded_bytes) = embedded(fields, request.service);
    let embedded = Body::parse(&embedded_headers, &embedded_bytes)?;
    let embedded = session.hop().open_embedded(cx, &request.body, &embedded, is_listed)?;
    let info = request.info.clone().or(Info::find(&embedded)?).filter(|info| info.service == request.service);
    let body = Body(request.body.0.iter().chain(&embedded.0).cloned().collect());
    let whole = Incoming { body, info, addressee: request.addressee.clone(), ..*request };
    let target = xml::identity(address.split(";method=").next().unwrap_or_default())?;
    let (caller, mut call) = priority_decision::read_in_session(cx, &session, &target, &whole)?;
    call.names_user = is_listed && call.info.text(Field::RequestType).or(call.info.text(Field::SessionType)).is_none();
    let target = match session.role {
        Role::Idle if session.is_busy() => Err(Response::new(491)),
        Role::Idle => {
            session.inbound = Some(Inbound::new(cx));
            originating::check(cx, &mut session, &caller, &mut call)
        }
        _ => Err(Response::refusal(486, "the session is in another communication")),
    };
    let target = target.inspect_err(|refusal| call.record_refusal(cx, refusal))?;
    accept();
    if let Err((session, refusal)) = originating::originate(cx, session, &caller, &call, target, request.headers) {
        call.record_refusal(cx, &refusal);
        release::refuse(cx, *session, refusal);
    }
    Ok(())
}

/// The URI that Refer-To names, itself or as the one entry of a resource list; and which of the two.
fn referred(request: &Incoming) -> Refusable<(String, bool)> {
    let value = request.headers.value("Refer-To").context("Refer-To is missing")?;
    let uri = address_uri(&value);
    if !uri.to_ascii_lowercase().starts_with("cid:") {
        return Ok((uri.to_owned(), false));
    }
    match &parts::listed_resources(&request.body)?[..] {
        [only] => Ok((only.clone(), true)),
        _ => Err(Response::refusal(403, warning::NO_CALLED_PARTY)),
    }
}

/// The Content-Type and the body in a URI's header fields (RFC 3261, 19.1.1).
fn embedded(fields: &str, service: mcx_wire::Service) -> (Vec<mcx_syntax::Header>, Vec<u8>) {
    let field = |name: &str| {
        let mut pairs = fields.split('&').filter_map(|field| field.split_once('='));
        pairs.find(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| percent_decode(value))
    };
    let kind = field("Content-Type").unwrap_or(service.names().info_type.to_owned());
    (vec![header("Content-Type", kind)], field("body").unwrap_or_default().into_bytes())
}
