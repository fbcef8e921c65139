//! The listeners of the HTTP interfaces, and their token check.

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::Router;
use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, CACHE_CONTROL, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use base64::Engine;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use mcx_host::config::Listener;
use mcx_host::{Config, Runtime};
use sha2::{Digest, Sha256};

use crate::backend::{Backend, Failure};
use crate::{admin, executor, lmr};

const MAX_BODY_BYTES: usize = 2 << 20;

#[derive(Clone)]
struct Guard {
    digest: Arc<[u8]>,
    /// A browser sends a password by itself, so only an interface that changes nothing may take one.
    takes_password: bool,
}

async fn guard(State(guard): State<Guard>, request: Request, next: Next) -> Response {
    let authorization = request.headers().get(AUTHORIZATION);
    let presented = || {
        let (scheme, value) = authorization?.to_str().ok()?.split_once(' ')?;
        if scheme.eq_ignore_ascii_case("Basic") && guard.takes_password {
            let pair = String::from_utf8(base64::engine::general_purpose::STANDARD.decode(value.trim()).ok()?).ok()?;
            return Some(pair.split_once(':')?.1.to_owned());
        }
        scheme.eq_ignore_ascii_case("Bearer").then(|| value.trim().to_owned())
    };
    // Comparing digests tells a caller nothing by its time.
    if presented().is_none_or(|token| Sha256::digest(token)[..] != *guard.digest) {
        let challenge = if guard.takes_password { "Basic realm=\"mcx: any name, and the token\"" } else { "Bearer" };
        return (
            [(WWW_AUTHENTICATE, challenge)],
            Failure(StatusCode::UNAUTHORIZED, "the token is missing or wrong".into()),
        )
            .into_response();
    }
    let mut response = next.run(request).await;
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

/// The configured interfaces, bound and not yet serving.
pub(crate) struct Interfaces(Vec<(&'static str, TcpListener, Router<Backend>)>, Config);

impl Interfaces {
    pub(crate) fn bind(config: &Config) -> Result<Self> {
        let mut bound = Vec::new();
        for (name, listener, routes) in
            [("admin", &config.admin, admin::routes()), ("lmr", &config.lmr, lmr::http::routes())]
        {
            let Some(Listener { address, token }) = listener else { continue };
            let socket = TcpListener::bind(address).with_context(|| format!("[{name}] cannot listen on {address}"))?;
            socket.set_nonblocking(true)?;
            let state = Guard { digest: Sha256::digest(token)[..].into(), takes_password: name == "admin" };
            let routes = routes.layer(middleware::from_fn_with_state(config.timeouts.read, read_body));
            bound.push((name, socket, routes.layer(middleware::from_fn_with_state(state, guard))));
        }
        Ok(Self(bound, config.clone()))
    }

    /// Each has its own threads, so that a heavy page holds up neither a radio nor SIP.
    pub(crate) fn start(self, runtime: &Runtime) -> Result<()> {
        let patience = self.1.timeouts.read;
        for (name, socket, routes) in self.0 {
            let routes = routes.with_state(Backend::start(runtime, self.1.clone())?);
            tracing::info!("[{name}] is on http://{}/", socket.local_addr()?);
            std::thread::spawn(move || {
                let served = executor::block_on(serve(socket, routes, patience));
                let _ = served.inspect_err(|error| tracing::error!("[{name}] has stopped: {error:#}"));
            });
        }
        Ok(())
    }
}

/// A connection has `patience` for each request's head. `axum::serve` would keep a silent one for ever.
async fn serve(socket: TcpListener, routes: Router, patience: Duration) -> Result<()> {
    let mut listener = tokio::net::TcpListener::from_std(socket)?;
    loop {
        let (stream, _) = axum::serve::Listener::accept(&mut listener).await;
        let mut builder = hyper::server::conn::http1::Builder::new();
        let (stream, service) = (TokioIo::new(stream), TowerToHyperService::new(routes.clone()));
        tokio::spawn(builder.timer(TokioTimer::new()).header_read_timeout(patience).serve_connection(stream, service));
    }
}

/// Likewise for its body.
async fn read_body(State(patience): State<Duration>, request: Request, next: Next) -> Response {
    let (head, body) = request.into_parts();
    match tokio::time::timeout(patience, axum::body::to_bytes(body, MAX_BODY_BYTES)).await {
        Ok(Ok(body)) => next.run(Request::from_parts(head, body.into())).await,
        Ok(Err(error)) => {
            Failure(StatusCode::PAYLOAD_TOO_LARGE, format!("the body is unreadable: {error}")).into_response()
        }
        Err(_) => {
            Failure(StatusCode::REQUEST_TIMEOUT, "the body has not come within timeouts.read-ms".into()).into_response()
        }
    }
}
