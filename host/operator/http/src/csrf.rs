//! Refuses an action that a page of another site has made an operator's browser send. The browser adds a remembered
//! password by itself, whichever page the request comes from.

use axum::extract::Request;
use axum::http::StatusCode;
use axum::http::header::{CONTENT_TYPE, ORIGIN};
use axum::middleware::map_request;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Router};
use tower_http::csrf::CsrfLayer;

use crate::auth::Caller;
use crate::error::ApiError;

pub(crate) fn protect(routes: Router) -> Router {
    routes.layer(map_request(check_headers)).layer(CsrfLayer::new().with_rejection_response(|_| cross_site()))
}

fn cross_site() -> Response {
    ApiError(StatusCode::FORBIDDEN, "the request comes from a page of another site".into()).into_response()
}

/// What `CsrfLayer` lets through, and the console never sends.
async fn check_headers(Extension(caller): Extension<Caller>, request: Request) -> Result<Request, Response> {
    if request.method().is_safe() {
        return Ok(request);
    }
    let header = |name: &str| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());
    // "none" is a request that no page has made, and an empty header names no origin.
    if matches!((header("Sec-Fetch-Site"), header(ORIGIN.as_str())), (Some("none" | ""), _) | (None, Some(""))) {
        return Err(cross_site());
    }
    // No form can send this type, and a script of another site only after a CORS preflight, which we never grant.
    let media_type = mcx_syntax::header::bare(header(CONTENT_TYPE.as_str()).unwrap_or_default());
    if caller.has_password && !media_type.eq_ignore_ascii_case("application/json") {
        let cause = "with a password, Content-Type must be application/json";
        return Err(ApiError(StatusCode::FORBIDDEN, cause.into()).into_response());
    }
    Ok(request)
}
