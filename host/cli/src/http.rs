//! What the HTTP interfaces share: their listeners, their token check, and their way to the component.

use std::net::TcpListener;
use std::sync::{Arc, mpsc};

use anyhow::{Context, Result};
use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, CACHE_CONTROL, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use base64::Engine;
use mcx_host::config::Listener;
use mcx_host::{Config, Host, Options, Runtime};
use sha2::{Digest, Sha256};

use crate::{admin, lmr, serve};

/// A status and its cause, sent as `{"error": cause}`.
pub(crate) struct Failure(pub(crate) StatusCode, pub(crate) String);

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.0, Json(serde_json::json!({ "error": self.1 }))).into_response()
    }
}

type Job = Box<dyn FnOnce(Result<&mut Host>) + Send>;

/// A host on a thread of its own, since its calls block.
#[derive(Clone)]
pub(crate) struct Backend(mpsc::SyncSender<Job>);

impl Backend {
    const MAX_WAITING: usize = 1000;

    fn start(runtime: Runtime, config: Config) -> Self {
        let (sender, jobs) = mpsc::sync_channel::<Job>(Self::MAX_WAITING);
        std::thread::spawn(move || {
            let mut kept = None;
            for job in jobs {
                match kept.take().map_or_else(|| Host::open(&runtime, config.clone(), Options::command()), Ok) {
                    Ok(host) => job(Ok(kept.insert(host))),
                    Err(error) => job(Err(error)),
                }
            }
        });
        Self(sender)
    }

    /// A failure of the store or of the component is a 503.
    pub(crate) async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Host) -> Result<T> + Send + 'static,
    ) -> Result<T, Failure> {
        let (sender, result) = tokio::sync::oneshot::channel();
        let _ = self.0.try_send(Box::new(|host| drop(sender.send(host.and_then(work)))));
        let result = result.await.context("too many requests are waiting").and_then(|result| result);
        result.map_err(|error| Failure(StatusCode::SERVICE_UNAVAILABLE, format!("{error:#}")))
    }
}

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
            bound.push((name, socket, routes.layer(middleware::from_fn_with_state(state, guard))));
        }
        Ok(Self(bound, config.clone()))
    }

    /// Each has its own threads, so that a heavy page holds up neither a radio nor SIP.
    pub(crate) fn start(self, runtime: &Runtime) {
        for (name, socket, routes) in self.0 {
            let routes = routes.with_state(Backend::start(runtime.clone(), self.1.clone()));
            std::thread::spawn(move || {
                let served = serve::block_on(async {
                    tracing::info!("[{name}] is on http://{}/", socket.local_addr()?);
                    Ok(axum::serve(tokio::net::TcpListener::from_std(socket)?, routes).await?)
                });
                let _ = served.inspect_err(|error| tracing::error!("[{name}] has stopped: {error:#}"));
            });
        }
    }
}
