//! The listeners of the HTTP interfaces.

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::Router;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use mcx_host::config::{Identity, Listener, Timeouts};
use mcx_host::files::Watched;
use mcx_host::{Config, Runtime};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsAcceptor;

use crate::backend::{Backend, Failure};
use crate::guard::{self, Guard};
use crate::{admin, executor, lmr};

const MAX_BODY_BYTES: usize = 2 << 20;

/// One interface, bound and not yet serving.
struct Interface {
    name: &'static str,
    socket: TcpListener,
    /// Certificates are renewed by replacing their files.
    tls: Option<Watched<TlsAcceptor>>,
    guard: Guard,
}

/// The configured interfaces.
pub(crate) struct Interfaces(Vec<Interface>, Config);

fn acceptor(identity: &Identity) -> Result<Watched<TlsAcceptor>> {
    let (files, identity) = (vec![identity.certificate.clone(), identity.key.clone()], identity.clone());
    Watched::new(files, move || Ok(Arc::new(identity.server()?).into()))
}

impl Interfaces {
    pub(crate) fn bind(config: &Config) -> Result<Self> {
        let (mut bound, more) = (Vec::new(), &config.interfaces);
        for (name, listener, tls) in [("admin", &config.admin, &more.admin_tls), ("lmr", &config.lmr, &more.lmr_tls)] {
            let Some(Listener { address, token }) = listener else { continue };
            let socket = TcpListener::bind(address).with_context(|| format!("[{name}] cannot listen on {address}"))?;
            socket.set_nonblocking(true)?;
            let tls = tls.as_ref().map(acceptor).transpose().with_context(|| format!("[{name}] cannot use TLS"))?;
            let guard =
                if name == "admin" { Guard::for_people(token, &more.operators) } else { Guard::for_programs(token) };
            bound.push(Interface { name, socket, tls, guard });
        }
        Ok(Self(bound, config.without_bindings()))
    }

    /// Each has its own threads, so that a heavy page holds up neither a radio nor SIP.
    pub(crate) fn start(self, runtime: &Runtime) -> Result<()> {
        let Self(interfaces, config) = self;
        let (backend, timeouts) = (|| Backend::start(runtime, config.clone()), config.timeouts);
        for Interface { name, socket, tls, guard } in interfaces {
            let routes = if name == "admin" {
                admin::routes(&config, backend()?, backend()?)
            } else {
                lmr::http::routes(backend()?)
            };
            let routes = routes.layer(middleware::from_fn_with_state(timeouts.read, read_body));
            let routes = routes.layer(middleware::from_fn_with_state(Arc::new(guard), guard::check));
            tracing::info!(
                "[{name}] is on {}://{}/",
                if tls.is_some() { "https" } else { "http" },
                socket.local_addr()?
            );
            std::thread::spawn(move || {
                let served = executor::block_on(serve(socket, tls, routes, timeouts));
                let _ = served.inspect_err(|error| tracing::error!("[{name}] has stopped: {error:#}"));
            });
        }
        Ok(())
    }
}

async fn serve(
    socket: TcpListener,
    mut tls: Option<Watched<TlsAcceptor>>,
    routes: Router,
    timeouts: Timeouts,
) -> Result<()> {
    let mut listener = tokio::net::TcpListener::from_std(socket)?;
    loop {
        let (stream, _) = axum::serve::Listener::accept(&mut listener).await;
        let _ = stream.set_nodelay(true);
        let (tls, routes) = (tls.as_mut().map(|tls| tls.current().clone()), routes.clone());
        tokio::spawn(async move {
            let Some(tls) = tls else { return converse(stream, routes, timeouts.read).await };
            if let Ok(Ok(stream)) = tokio::time::timeout(timeouts.tls, tls.accept(stream)).await {
                converse(stream, routes, timeouts.read).await
            }
        });
    }
}

/// A connection has `patience` for each request's head. `axum::serve` would keep a silent one for ever.
async fn converse(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, routes: Router, patience: Duration) {
    let mut builder = hyper::server::conn::http1::Builder::new();
    let (stream, service) = (TokioIo::new(stream), TowerToHyperService::new(routes));
    let _ = builder.timer(TokioTimer::new()).header_read_timeout(patience).serve_connection(stream, service).await;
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
