//! Who is calling an HTTP interface, and whether another site has made their browser do it.

use std::net::IpAddr;
use std::time::Duration;

use axum::extract::Request;
use axum::http::header::{
    AUTHORIZATION, CACHE_CONTROL, CONTENT_TYPE, HOST, ORIGIN, RETRY_AFTER, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS,
};
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use base64::Engine;
use mcx_host::config::Operator;
use sha2::{Digest, Sha256};

use crate::backend::Failure;
use crate::guesses::{Guesses, Turn};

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
    /// For a listener whose table has been removed.
    pub(crate) fn closed() -> Self {
        Self { callers: Vec::new(), takes_password: false }
    }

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
        let credentials = text(headers.get(AUTHORIZATION)?.as_bytes());
        let (scheme, value) = credentials.split_once(' ')?;
        let is_password = self.takes_password && scheme.eq_ignore_ascii_case("Basic");
        let presented = if is_password {
            let pair = text(&base64::engine::general_purpose::STANDARD.decode(value.trim()).ok()?);
            digest(pair.split_once(':')?.1)
        } else {
            digest(scheme.eq_ignore_ascii_case("Bearer").then_some(value.trim())?)
        };
        self.callers.iter().find(|(known, _)| *known == presented).map(|(_, caller)| (caller, is_password))
    }

    pub(crate) fn knows(&self, headers: &HeaderMap) -> bool {
        self.identify(headers).is_some()
    }

    /// Tells the handler who is calling, or gives the refusal.
    pub(crate) fn admit(&self, request: &mut Request) -> Result<(), Box<Response>> {
        let (caller, has_password) = self.identify(request.headers()).ok_or_else(|| self.challenge())?;
        if self.takes_password && !request.method().is_safe() {
            refuse_forgery(request.headers(), has_password).map_err(Failure::into_response)?;
        }
        request.extensions_mut().insert(caller.clone());
        Ok(())
    }

    pub(crate) fn challenge(&self) -> Response {
        let challenge = if self.takes_password { "Basic realm=\"mcx: any name, and the token\"" } else { "Bearer" };
        let failure = Failure(StatusCode::UNAUTHORIZED, "the token is missing or wrong".into());
        ([(WWW_AUTHENTICATE, challenge)], failure).into_response()
    }

    /// The answer to a request whose token it does not know. A browser's first request has none, and is no guess.
    pub(crate) async fn refuse(&self, headers: &HeaderMap, source: IpAddr, guesses: &Guesses) -> Response {
        let turn = if headers.contains_key(AUTHORIZATION) { guesses.note(source) } else { Turn::After(Duration::ZERO) };
        match turn {
            Turn::After(wait) => {
                tokio::time::sleep(wait).await;
                self.challenge()
            }
            Turn::TooMany(wait) => {
                tokio::time::sleep(wait).await;
                let cause = "the token is wrong, as are too many others from this address";
                ([(RETRY_AFTER, wait.as_secs())], Failure(StatusCode::TOO_MANY_REQUESTS, cause.into())).into_response()
            }
        }
    }
}

/// curl sends a letter such as ö in UTF-8. Python and JavaScript send it in Latin-1.
fn text(bytes: &[u8]) -> String {
    String::from_utf8(bytes.to_vec()).unwrap_or_else(|_| bytes.iter().copied().map(char::from).collect())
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

/// What a caller is shown must stay in no cache.
pub(crate) fn mark_private(response: &mut Response) {
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
}
