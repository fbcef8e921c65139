//! An INVITE that starts or joins a call, at each function: 9.2.4.3.3, 9.2.4.3.4 and 9.2.4.4.4.

use mcx_syntax::Header;
use mcx_wire::{Field, Info, parts};

use super::session::{Party, Session};
use super::{bridge, group, inbound, pre_established, priority, ruling};
use crate::answer::{Answer, Refusable, warning};
use crate::context::Context;
use crate::controlling::{self, Notification, Target};
use crate::incoming::{Incoming, client_id};
use crate::participating::affiliations::Affiliations;
use crate::participating::{alert, implicit};
use crate::site::settings::Home;
use crate::trust::{self, Caller};

fn read(
    request: &Incoming,
    caller: mcx_syntax::Uri,
    profile: Option<crate::site::UserProfile>,
) -> Refusable<Notification> {
    if request.required_info()?.text(Field::RequestUri).is_none() && parts::listed_user(&request.body)?.is_none() {
        return Err(Answer::refusal(403, warning::NO_CALLED_PARTY));
    }
    Notification::read(request, caller, profile)
}

/// At the participating function, from a client.
pub(crate) fn from_client(cx: &Context, request: &Incoming) -> Refusable<()> {
    let caller = trust::caller(cx, request)?;
    let named = request.info.as_ref().and_then(|info| info.text(Field::ClientId)).map(client_id).transpose()?;
    let client = named.unwrap_or_else(|| Affiliations::load(cx, caller.service, &caller.user).unnamed_client(&caller));
    let address = caller.identity.clone().unwrap_or(caller.user.clone());
    let mut session =
        Session::offered(cx, request, Party { user: caller.user.clone(), client, address, is_server: false })?;
    let key = session.key();
    if pre_established::is_asked_for(request)? {
        pre_established::start(cx, session);
    } else {
        let mut call = read(request, caller.user.clone(), caller.profile.clone())?;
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
    call: &mut Notification,
) -> Refusable<Option<Target>> {
    call.client.clone_from(&session.party.client);
    call.info = alert::vouch(cx, caller, call.info.clone())?;
    let target = if call.is_one_to_one(cx) {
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
    if is_urgent(&call.info) && !matches!(target, Some(Target::User(_))) {
        let pending = implicit::begin(cx, caller, &call.client, &call.target)?;
        if let Some(inbound) = &mut session.inbound {
            inbound.implicit = pending;
        }
    }
    Ok(target)
}

/// Whether a request asks for an emergency, imminent peril or an alert.
pub(crate) fn is_urgent(info: &Info) -> bool {
    [Field::Emergency, Field::ImminentPeril, Field::Alert].into_iter().any(|field| info.flag(field) == Some(true))
}

/// A refusal gives the session back, with nothing of it written.
pub(super) type Refused = (Box<Session>, Answer);

/// Takes a client's call to its controlling function: the group's, or for one user, that of the caller's own system.
pub(super) fn originate(
    cx: &Context,
    session: Session,
    caller: &Caller,
    call: &Notification,
    target: Option<Target>,
    headers: &[Header],
) -> Result<(), Refused> {
    let is_for_group = !matches!(target, Some(Target::User(_)));
    let owned = if is_for_group { &call.target } else { &caller.user };
    let result = match (cx.site.settings.group_home(caller.service, owned), target) {
        (Some(Home::Partner(identity, partner)), _) => {
            bridge::forward(cx, session, caller, call, (identity, partner), is_for_group);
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
    identity: &mcx_syntax::Uri,
    call: &Notification,
    target: &Target,
    headers: &[Header],
) -> Result<(), Refused> {
    match target {
        Target::Group(document) => group::join(cx, session, identity, call, document, headers),
        Target::User(_) => bridge::connect(cx, session, identity, call, headers),
    }
}

fn server(request: &Incoming, user: &mcx_syntax::Uri, client: &str) -> Refusable<Party> {
    let address = trust::asserted(request)?.into_iter().next().unwrap_or(user.clone());
    Ok(Party { user: user.clone(), client: client.to_owned(), address, is_server: true })
}

/// At the controlling function, from a partner's participating function.
pub(crate) fn from_participating(cx: &Context, request: &Incoming) -> Refusable<()> {
    let caller = controlling::partners_user(cx, request)?;
    let call = read(request, caller.clone(), cx.site.profile(request.service, &caller, None))?;
    let target = controlling::target(cx, &call)?;
    let session = Session::offered(cx, request, server(request, &caller, &call.client)?)?;
    let key = session.key();
    control(cx, session, &request.addressee, &call, &target, request.headers).map_err(|(_, refusal)| refusal)?;
    Session::await_cancel(cx, request, &key)
}

/// At the terminating participating function, from a partner's controlling function.
pub(crate) fn from_controlling(cx: &Context, request: &Incoming) -> Refusable<()> {
    trust::require_server(cx, request)?;
    let info = request.required_info()?;
    let (caller, group) = (info.required_uri(Field::CallingUser)?, info.uri(Field::CallingGroup)?);
    let owned = group.as_ref().unwrap_or(&caller);
    trust::require_partner(cx, request, owned, cx.site.settings.group_home(request.service, owned))?;
    let session = Session::offered(cx, request, server(request, &caller, "")?)?;
    let key = session.key();
    bridge::terminate(cx, session, request, &info.required_uri(Field::RequestUri)?, group)?;
    Session::await_cancel(cx, request, &key)
}
