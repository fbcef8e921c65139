//! Who is calling an HTTP interface, and whether another site has made their browser do it.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::{
    AUTHORIZATION, CACHE_CONTROL, CONTENT_TYPE, HOST, ORIGIN, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS,
};
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use mcx_host::config::Operator;
use sha2::{Digest, Sha256};

use crate::backend::Failure;

/// Whose token a request has. A listener's own token has no name, and may not act.
#[derive(Clone, Default)]
pub(crate) struct Caller {
    pub(crate) name: Option<String>,
    pub(crate) may_act: bool,
}

pub(crate) struct Guard {
    /// By the digest of each token. Comparing those tells a caller nothing by its time.
    callers: Vec<([u8; 32], Caller)>,
    /// The token may come as a password, as from a browser.
    takes_password: bool,
}

fn digest(token: &str) -> [u8; 32] {
    Sha256::digest(token).into()
}

impl Guard {
    pub(crate) fn for_programs(token: &str) -> Self {
        Self { callers: vec![(digest(token), Caller::default())], takes_password: false }
    }

    pub(crate) fn for_people(token: &str, operators: &[Operator]) -> Self {
        let named = |it: &Operator| (digest(&it.token), Caller { name: Some(it.name.clone()), may_act: it.may_act });
        let callers = Self::for_programs(token).callers.into_iter().chain(operators.iter().map(named)).collect();
        Self { callers, takes_password: true }
    }

    /// With whether the token came as a password.
    fn identify(&self, headers: &HeaderMap) -> Option<(&Caller, bool)> {
        let (scheme, value) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        let is_password = self.takes_password && scheme.eq_ignore_ascii_case("Basic");
        let presented = if is_password {
            let pair = String::from_utf8(base64::engine::general_purpose::STANDARD.decode(value.trim()).ok()?).ok()?;
            digest(pair.split_once(':')?.1)
        } else {
            digest(scheme.eq_ignore_ascii_case("Bearer").then_some(value.trim())?)
        };
        self.callers.iter().find(|(known, _)| *known == presented).map(|(_, caller)| (caller, is_password))
    }
}

/// A browser adds a password by itself, whichever page has made it send the request.
fn refuse_forgery(headers: &HeaderMap, has_password: bool) -> Result<(), Failure> {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    // Browsers send the first only over TLS or to loopback. It holds behind a proxy that changes Host too.
    let is_foreign = match (text("Sec-Fetch-Site"), text(ORIGIN.as_str())) {
        (Some(site), _) => site != "same-origin",
        (None, Some(origin)) => origin.split_once("://").is_none_or(|(_, host)| Some(host) != text(HOST.as_str())),
        (None, None) => false,
    };
    // No form can send this type, and a script of another site only with a leave that we never give.
    let is_json = text(CONTENT_TYPE.as_str())
        .is_some_and(|kind| mcx_syntax::header::bare(kind).eq_ignore_ascii_case("application/json"));
    if is_foreign {
        Err(Failure(StatusCode::FORBIDDEN, "the request comes from a page of another site".into()))
    } else if has_password && !is_json {
        Err(Failure(StatusCode::FORBIDDEN, "with a password, Content-Type must be application/json".into()))
    } else {
        Ok(())
    }
}

pub(crate) async fn check(State(guard): State<Arc<Guard>>, mut request: Request, next: Next) -> Response {
    let Some((caller, has_password)) = guard.identify(request.headers()) else {
        let challenge = if guard.takes_password { "Basic realm=\"mcx: any name, and the token\"" } else { "Bearer" };
        let failure = Failure(StatusCode::UNAUTHORIZED, "the token is missing or wrong".into());
        return ([(WWW_AUTHENTICATE, challenge)], failure).into_response();
    };
    if guard.takes_password
        && !request.method().is_safe()
        && let Err(failure) = refuse_forgery(request.headers(), has_password)
    {
        return failure.into_response();
    }
    request.extensions_mut().insert(caller.clone());
    let mut response = next.run(request).await;
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
