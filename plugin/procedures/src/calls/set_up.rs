//! An INVITE that starts or joins a call, at each function: 9.2.4.3.3, 9.2.4.3.4 and 9.2.4.4.4.

use mcx_syntax::Uri;
use mcx_wire::{Field, parts};

use super::leg::inbound::cancel_key;
use super::state::party::Party;
use super::state::session::Session;
use super::state::transaction::RINGING_LIFETIME;
use super::{bridge, originating, pre_established};
use crate::controlling::{self, ServiceRequest};
use crate::event::Context;
use crate::records::affiliations::Affiliations;
use crate::sip::incoming::{Incoming, client_id};
use crate::sip::response::{Refusable, Response, warning};
use crate::trust::{Caller, Relayed};

fn read(cx: &Context, request: &Incoming, caller: &Caller) -> Refusable<ServiceRequest> {
    if request.required_info()?.text(Field::RequestUri).is_none() && parts::listed_user(&request.body)?.is_none() {
        return Err(Response::refusal(403, warning::NO_CALLED_PARTY));
    }
    ServiceRequest::read(cx, request, caller)
}

/// At the participating function, from a client.
pub(crate) fn from_client(cx: &Context, caller: Caller, request: &Incoming) -> Refusable<()> {
    let named = request.info.as_ref().and_then(|info| info.text(Field::ClientId)).map(client_id).transpose()?;
    let client = named.unwrap_or_else(|| caller.unnamed_client(&Affiliations::load(cx, caller.service, &caller.user)));
    let address = caller.identity.clone().unwrap_or(caller.user.clone());
    let mut session =
        Session::of_invite(cx, request, Party { user: caller.user.clone(), client, address, is_server: false })?;
    let key = session.key();
    if pre_established::is_asked_for(request)? {
        pre_established::start(cx, session);
    } else {
        let mut call = read(cx, request, &caller)?;
        let target = originating::check(cx, &mut session, &caller, &mut call)?;
        originating::originate(cx, session, &caller, &call, target, request.headers).map_err(|(_, refusal)| refusal)?;
    }
    await_cancel(cx, request, &key)
}

/// Lets a CANCEL find the session with this key.
fn await_cancel(cx: &Context, request: &Incoming, key: &str) -> Refusable<()> {
    cx.put_until(&cancel_key(request.headers)?, &key, Some(cx.now + RINGING_LIFETIME));
    Ok(())
}

/// At the controlling function, from the participating function of a partner's user, which has this `address`.
pub(crate) fn from_participating(cx: &Context, caller: &Caller, address: &Uri, request: &Incoming) -> Refusable<()> {
    let call = read(cx, request, caller)?;
    let target = controlling::target(cx, &call)?;
    let session = Session::of_invite(cx, request, Party::server(address, &caller.user, &call.client))?;
    let key = session.key();
    originating::control(cx, session, &request.addressee, &call, &target, request.headers)
        .map_err(|(_, refusal)| refusal)?;
    await_cancel(cx, request, &key)
}

/// At the terminating participating function, from a partner's controlling function.
pub(crate) fn from_controlling(cx: &Context, relayed: &Relayed, request: &Incoming) -> Refusable<()> {
    let caller = request.required_info()?.required_uri(Field::CallingUser)?;
    let session = Session::of_invite(cx, request, Party::server(&relayed.sender, &caller, ""))?;
    let key = session.key();
    bridge::terminate(cx, session, request, relayed)?;
    await_cancel(cx, request, &key)
}
