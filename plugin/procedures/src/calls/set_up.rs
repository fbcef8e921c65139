//! An INVITE that starts or joins a call, at each function: 9.2.4.3.3, 9.2.4.3.4 and 9.2.4.4.4.

use mcx_syntax::{Header, Uri};
use mcx_wire::{Extension, Field, Info, parts};

use super::session::{Party, Session};
use super::{ad_hoc, bridge, group, inbound, pre_established, priority, ruling};
use crate::controlling::{self, ServiceRequest, Target};
use crate::event::Context;
use crate::event::subject::is_ad_hoc_group;
use crate::participating::implicit;
use crate::records::affiliations::Affiliations;
use crate::sip::answer::{Answer, Refusable, warning};
use crate::sip::incoming::{Incoming, client_id};
use crate::site::settings::Home;
use crate::trust::{Caller, Relayed};

fn read(cx: &Context, request: &Incoming, caller: &Caller) -> Refusable<ServiceRequest> {
    if request.required_info()?.text(Field::RequestUri).is_none() && parts::listed_user(&request.body)?.is_none() {
        return Err(Answer::refusal(403, warning::NO_CALLED_PARTY));
    }
    ServiceRequest::read(cx, request, caller)
}

/// At the participating function, from a client.
pub(crate) fn from_client(cx: &Context, caller: Caller, request: &Incoming) -> Refusable<()> {
    let named = request.info.as_ref().and_then(|info| info.text(Field::ClientId)).map(client_id).transpose()?;
    let client = named.unwrap_or_else(|| caller.unnamed_client(&Affiliations::load(cx, caller.service, &caller.user)));
    let address = caller.identity.clone().unwrap_or(caller.user.clone());
    let mut session =
        Session::offered(cx, request, Party { user: caller.user.clone(), client, address, is_server: false })?;
    let key = session.key();
    if pre_established::is_asked_for(request)? {
        pre_established::start(cx, session);
    } else {
        let mut call = read(cx, request, &caller)?;
        let target = check_at_origin(cx, &mut session, &caller, &mut call)?;
        originate(cx, session, &caller, &call, target, request.headers).map_err(|(_, refusal)| refusal)?;
    }
    Session::await_cancel(cx, request, &key)
}

/// The participating function's own checks, and its implicit affiliation. Gives the target, unless it is a group
/// that we have no document for.
pub(super) fn check_at_origin(
    cx: &Context,
    session: &mut Session,
    caller: &Caller,
    call: &mut ServiceRequest,
) -> Refusable<Option<Target>> {
    call.client.clone_from(&session.party.client);
    let is_ad_hoc = is_ad_hoc_group(&call.target) && !cx.site.settings.partner_controls(caller.service, &call.target);
    let target = if is_ad_hoc {
        Some(Target::Group(ad_hoc::admit(cx, call)?))
    } else if call.is_one_to_one(cx) {
        Some(Target::User(call.target.clone()))
    } else {
        cx.site.group(&call.target).map(Target::Group)
    };
    let is_ours = cx.site.settings.group_home(caller.service, &call.target).is_none_or(Home::is_here);
    if target.is_none() && is_ours {
        return Err(Answer::refusal(404, warning::UNKNOWN_GROUP));
    }
    priority::check_combination(cx, &call.info)?;
    ruling::authorise_start(cx, call, target.as_ref())?;
    if is_urgent(&call.info) && !is_ad_hoc && !matches!(target, Some(Target::User(_))) {
        let pending = implicit::begin(cx, caller, &call.client, &call.target, true)?;
        if let Some(inbound) = &mut session.inbound {
            inbound.implicit = pending;
        }
    }
    Ok(target)
}

/// Whether a request asks for an emergency, imminent peril or an alert.
pub(crate) fn is_urgent(info: &Info) -> bool {
    [Field::Emergency, Field::ImminentPeril, Field::Alert].into_iter().any(|field| info.flag(field) == Some(true))
        || matches!(info.extension_flag(Extension::AdHocEmergency), Ok(Some(true)))
}

/// A refusal gives the session back, with nothing of it written.
pub(super) type Refused = (Box<Session>, Answer);

/// Takes a client's call to its controlling function: the group's, or for one user, that of the caller's own system.
pub(super) fn originate(
    cx: &Context,
    session: Session,
    caller: &Caller,
    call: &ServiceRequest,
    target: Option<Target>,
    headers: &[Header],
) -> Result<(), Refused> {
    let is_for_group = !matches!(target, Some(Target::User(_)));
    let owned = if is_for_group { &call.target } else { &caller.user };
    let result = match (cx.site.settings.group_home(caller.service, owned), target) {
        (Some(Home::Partner(identity, partner)), _) => {
            bridge::forward(cx, session, caller, call, (identity, partner), is_for_group, headers);
            Ok(())
        }
        (Some(home), Some(target)) => control(cx, session, home.identity(), call, &target, headers),
        _ => Err((session.into(), Answer::refusal(404, "no controlling function is configured for this call"))),
    };
    result.inspect_err(|(session, _)| {
        session.inbound.iter().flat_map(|inbound: &inbound::Inbound| &inbound.implicit).for_each(|it| it.roll_back(cx))
    })
}

fn control(
    cx: &Context,
    session: Session,
    identity: &Uri,
    call: &ServiceRequest,
    target: &Target,
    headers: &[Header],
) -> Result<(), Refused> {
    match target {
        Target::Group(document) => group::join(cx, session, identity, call, document, headers),
        Target::User(_) => bridge::connect(cx, session, identity, call, headers),
    }
}

fn server(address: &Uri, user: &Uri, client: &str) -> Party {
    Party { user: user.clone(), client: client.to_owned(), address: address.clone(), is_server: true }
}

/// At the controlling function, from the participating function of a partner's user, which has this `address`.
pub(crate) fn from_participating(cx: &Context, caller: &Caller, address: &Uri, request: &Incoming) -> Refusable<()> {
    let call = read(cx, request, caller)?;
    let target = controlling::target(cx, &call)?;
    let session = Session::offered(cx, request, server(address, &caller.user, &call.client))?;
    let key = session.key();
    control(cx, session, &request.addressee, &call, &target, request.headers).map_err(|(_, refusal)| refusal)?;
    Session::await_cancel(cx, request, &key)
}

/// At the terminating participating function, from a partner's controlling function.
pub(crate) fn from_controlling(cx: &Context, relayed: &Relayed, request: &Incoming) -> Refusable<()> {
    let caller = request.required_info()?.required_uri(Field::CallingUser)?;
    let session = Session::offered(cx, request, server(&relayed.sender, &caller, ""))?;
    let key = session.key();
    bridge::terminate(cx, session, request, relayed)?;
    Session::await_cancel(cx, request, &key)
}
