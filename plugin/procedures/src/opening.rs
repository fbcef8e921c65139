//! Protected bodies are opened at the door, so that no procedure meets one.

use std::borrow::Cow;

use mcx_contract::types::{Outcome, Request, Response};
use mcx_syntax::Uri;
use mcx_wire::{Service, headers};

use crate::event::Context;
use crate::participating::{forward, owner};
use crate::sip::answer::Refusable;
use crate::sip::dialog;
use crate::trust::Speaker;
use crate::trust::protection::{Hop, may_concern};
use crate::{calls, stored, subscription};

/// Where a request comes in, which says whose keys may open it.
pub(crate) enum Entrance {
    /// At one of our functions.
    Function(Service, Uri),
    /// The same, as a PUBLISH of service settings.
    Authorisation(Service),
    /// In the dialog, or about the session, in which this is our tag.
    Dialog(String),
}

/// Who is at the far end of the record with this key.
fn hop(cx: &Context, key: &str) -> Option<Hop> {
    match stored::kind(key) {
        calls::KIND => calls::hop(cx, key),
        subscription::KIND => subscription::hop(cx, key),
        owner::KIND => owner::hop(cx, key),
        forward::KIND => forward::hop(cx, key),
        _ => None,
    }
}

/// None if it is in the clear already.
pub(crate) fn of_request(
    cx: &Context,
    speaker: &mut Speaker,
    request: &Request,
    entrance: impl FnOnce() -> Option<Entrance>,
) -> Refusable<Option<Request>> {
    // No XML in these is read, and none is in their answers.
    let is_bare = ["ACK", "CANCEL", "BYE", "PRACK"].contains(&request.method.as_str());
    let message = (&request.headers[..], &request.body[..]);
    let clear = match (!is_bare && may_concern(cx, &request.body)).then(entrance).flatten() {
        Some(Entrance::Function(service, own)) => speaker.open(cx, service, &own, message)?,
        Some(Entrance::Authorisation(service)) => {
            let may_bind = headers::expires(&request.headers)? != Some(0);
            speaker.open_authorisation(cx, (service, &speaker.identities.clone()), message, may_bind)?
        }
        Some(Entrance::Dialog(tag)) => match dialog::owner(cx, &tag).and_then(|key| hop(cx, &key)) {
            Some(hop) => speaker.open_in_dialog(cx, hop, message)?,
            None => None,
        },
        None => None,
    };
    Ok(clear.map(|(headers, body)| Request { method: request.method.clone(), uri: request.uri.clone(), headers, body }))
}

pub(crate) fn of_outcome<'a>(cx: &Context, outcome: &'a Outcome) -> Cow<'a, Outcome> {
    let Response { headers, body, .. } = &outcome.response;
    let hop = (!body.is_empty() && may_concern(cx, body)).then(|| hop(cx, &outcome.token)).flatten();
    let Some((headers, body)) = hop.and_then(|hop| hop.open_response(cx, headers, body)) else {
        return Cow::Borrowed(outcome);
    };
    Cow::Owned(Outcome { response: Response { headers, body, ..outcome.response.clone() }, ..outcome.clone() })
}
