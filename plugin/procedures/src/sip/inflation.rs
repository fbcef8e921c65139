//! Compressed bodies are inflated on arrival, so that no procedure meets one.

use std::borrow::Cow;

use mcx_contract::types::{self, Outcome, Request};
use mcx_syntax::header::{Header, is_named};
use mcx_wire::encoding::{self, ACCEPTED, Fault};

use super::response::{Refusable, Response};

/// The headers and the body in the clear. None if they are so already.
pub(crate) fn inflate(headers: &[Header], body: &[u8]) -> Refusable<Option<(Vec<Header>, Vec<u8>)>> {
    let others = || headers.iter().filter(|(name, _)| !is_named(name, "Content-Encoding")).cloned().collect();
    match encoding::inflate(headers, body) {
        Ok(inflated) => Ok(inflated.map(|body| (others(), body))),
        Err(fault) => Err(match fault {
            Fault::Unsupported => Response::new(415).header("Accept-Encoding", ACCEPTED),
            Fault::TooLarge => Response::new(413),
            Fault::Damaged => Response::new(400),
        }
        .because(fault.to_string())),
    }
}

/// A request whose body cannot be inflated comes without it, and with its refusal (RFC 3261, 8.2.3).
pub(crate) fn of_request(request: &Request) -> (Cow<'_, Request>, Option<Response>) {
    let with =
        |headers, body| Cow::Owned(Request { method: request.method.clone(), uri: request.uri.clone(), headers, body });
    match inflate(&request.headers, &request.body) {
        Ok(None) => (Cow::Borrowed(request), None),
        Ok(Some((headers, body))) => (with(headers, body), None),
        Err(refusal) => (with(request.headers.clone(), Vec::new()), Some(refusal)),
    }
}

/// A response cannot be refused, so a body that cannot be inflated counts as none.
pub(crate) fn of_outcome(outcome: &Outcome) -> Cow<'_, Outcome> {
    let types::Response { headers, body, .. } = &outcome.response;
    let Some((headers, body)) = inflate(headers, body).unwrap_or_else(|_| Some((headers.clone(), Vec::new()))) else {
        return Cow::Borrowed(outcome);
    };
    Cow::Owned(Outcome { response: types::Response { headers, body, ..outcome.response.clone() }, ..outcome.clone() })
}
