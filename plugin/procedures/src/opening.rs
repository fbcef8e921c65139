//! Protected bodies are verified and decrypted on arrival, so that no procedure meets one.

use std::borrow::Cow;

use mcx_contract::types::{self, Outcome};
use mcx_syntax::{Headers, Uri};
use mcx_wire::{Service, headers};

use crate::event::Context;
use crate::participating::{forward, owner};
use crate::sip::dialog;
use crate::sip::incoming::Parsed;
use crate::sip::response::Refusable;
use crate::trust::Speaker;
use crate::trust::protection::{Exchange, Hop};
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

/// None if it is in the clear already. Without an `entrance`, it is refused or opened further on.
pub(crate) fn of_request<'a>(
    cx: &Context,
    speaker: &mut Speaker,
    request: &'a Parsed<'a>,
    entrance: Option<Entrance>,
) -> Refusable<Option<Parsed<'a>>> {
    // No XML in these is read, and none is in their responses.
    let is_bare = ["ACK", "CANCEL", "BYE", "PRACK"].contains(&request.method);
    let Some(entrance) = entrance.filter(|_| !is_bare) else { return Ok(None) };
    let body = request.body()?;
    // The procedure answers 412 unless the tag is one that we gave.
    let quotes_tag = request.method == "PUBLISH" && request.headers.value("SIP-If-Match").is_some();
    let exchange = if quotes_tag { Exchange::Continued } else { Exchange::New };
    let clear = match entrance {
        Entrance::Function(service, own) => speaker.open(cx, service, &own, body, exchange)?,
        Entrance::Authorisation(service) => {
            let may_bind = headers::expires(request.headers)? != Some(0);
            speaker.open_authorisation(cx, (service, &speaker.identities.clone()), body, exchange, may_bind)?
        }
        Entrance::Dialog(tag) => match dialog::owner(cx, &tag).and_then(|key| hop(cx, &key)) {
            Some(hop) => speaker.open_in_dialog(cx, hop, body)?,
            None => None,
        },
    };
    Ok(clear.map(|body| request.with_body(body)))
}

pub(crate) fn of_outcome<'a>(cx: &Context, outcome: &'a Outcome) -> Cow<'a, Outcome> {
    let types::Response { headers, body, .. } = &outcome.response;
    let hop = if body.is_empty() { None } else { hop(cx, &outcome.token) };
    let Some(clear) = hop.and_then(|hop| hop.open_response(cx, headers, body)) else {
        return Cow::Borrowed(outcome);
    };
    let (headers, body) = clear;
    Cow::Owned(Outcome { response: types::Response { headers, body, ..outcome.response.clone() }, ..outcome.clone() })
}
