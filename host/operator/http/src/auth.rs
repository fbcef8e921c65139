//! Who is calling an HTTP interface.

use std::net::IpAddr;

use axum::http::header::{AUTHORIZATION, RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use base64::Engine;
use mcx_host::config::Operator;
use sha2::{Digest, Sha256};

use crate::error::ApiError;
use crate::throttle::{Penalty, Throttle};

/// Whose token a request has. A listener's own token has no name, and may not act.
#[derive(Clone, Default)]
pub(crate) struct Caller {
    pub(crate) name: Option<String>,
    pub(crate) may_act: bool,
    /// The token came by Basic authentication.
    pub(crate) has_password: bool,
}

pub(crate) struct Tokens {
    /// By the digest of each token. Comparing those tells a caller nothing by its time.
    callers: Vec<([u8; 32], Caller)>,
    /// The token may come as a password, as from a browser.
    takes_password: bool,
}

fn digest(token: &str) -> [u8; 32] {
    Sha256::digest(token).into()
}

impl Tokens {
    /// For a listener whose table has been removed.
    pub(crate) fn closed() -> Self {
        Self { callers: Vec::new(), takes_password: false }
    }

    pub(crate) fn for_programs(token: &str) -> Self {
        Self { callers: vec![(digest(token), Caller::default())], takes_password: false }
    }

    pub(crate) fn for_people(token: &str, operators: &[Operator]) -> Self {
        let named = |it: &Operator| {
            (digest(&it.token), Caller { name: Some(it.name.clone()), may_act: it.may_act, has_password: false })
        };
        let callers = Self::for_programs(token).callers.into_iter().chain(operators.iter().map(named)).collect();
        Self { callers, takes_password: true }
    }

    /// None if the token is missing or wrong.
    pub(crate) fn identify(&self, headers: &HeaderMap) -> Option<Caller> {
        let credentials = text(headers.get(AUTHORIZATION)?.as_bytes());
        let (scheme, value) = credentials.split_once(' ')?;
        let has_password = self.takes_password && scheme.eq_ignore_ascii_case("Basic");
        let presented = if has_password {
            let pair = text(&base64::engine::general_purpose::STANDARD.decode(value.trim()).ok()?);
            digest(pair.split_once(':')?.1)
        } else if scheme.eq_ignore_ascii_case("Bearer") {
            digest(value.trim())
        } else {
            return None;
        };
        let (_, caller) = self.callers.iter().find(|(known, _)| *known == presented)?;
        Some(Caller { has_password, ..caller.clone() })
    }

    pub(crate) fn challenge(&self) -> Response {
        let challenge = if self.takes_password { "Basic realm=\"mcx: any name, and the token\"" } else { "Bearer" };
        let error = ApiError(StatusCode::UNAUTHORIZED, "the token is missing or wrong".into());
        ([(WWW_AUTHENTICATE, challenge)], error).into_response()
    }

    /// The response to a request whose token it does not know.
    pub(crate) async fn refuse(&self, headers: &HeaderMap, source: IpAddr, throttle: &Throttle) -> Response {
        // A browser's first request has no token, and that is not held against it.
        if !headers.contains_key(AUTHORIZATION) {
            return self.challenge();
        }
        match throttle.count_wrong_token(source) {
            Penalty::Delay(wait) => {
                tokio::time::sleep(wait).await;
                self.challenge()
            }
            Penalty::TooMany(wait) => {
                tokio::time::sleep(wait).await;
                let cause = "the token is wrong, as are too many others from this address";
                ([(RETRY_AFTER, wait.as_secs())], ApiError(StatusCode::TOO_MANY_REQUESTS, cause.into())).into_response()
            }
        }
    }
}

/// curl sends a letter such as ö in UTF-8. Python and JavaScript send it in Latin-1.
fn text(bytes: &[u8]) -> String {
    String::from_utf8(bytes.to_vec()).unwrap_or_else(|_| bytes.iter().copied().map(char::from).collect())
}
