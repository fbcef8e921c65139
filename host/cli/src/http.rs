//! The listeners of the HTTP interfaces.

use std::convert::Infallible;
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use mcx_host::config::{Identity, Listener, Timeouts};
use mcx_host::files::Watched;
use mcx_host::reload::Part;
use mcx_host::{Config, Runtime};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;

use crate::backend::{Backend, Failure};
use crate::guard::{self, Guard};
use crate::guesses::Guesses;
use crate::{admin, executor, lmr};

const MAX_BODY_BYTES: usize = 2 << 20;

/// Whom an interface lets in, and how it shows itself. A reload replaces it.
struct Access {
    guard: Guard,
    /// Certificates are also renewed by replacing their files.
    tls: Option<Mutex<Watched<TlsAcceptor>>>,
    config: Arc<Config>,
}

/// The configured interfaces, bound and not yet serving.
pub(crate) struct Interfaces {
    bound: Vec<(&'static str, TcpListener, watch::Sender<Arc<Access>>)>,
    config: watch::Sender<Arc<Config>>,
}

fn listener<'a>(name: &str, config: &'a Config) -> (Option<&'a Listener>, Option<&'a Identity>) {
    match name {
        "admin" => (config.admin.as_ref(), config.interfaces.admin_tls.as_ref()),
        _ => (config.lmr.as_ref(), config.interfaces.lmr_tls.as_ref()),
    }
}

fn acceptor(identity: &Identity) -> Result<Watched<TlsAcceptor>> {
    let (files, identity) = (vec![identity.certificate.clone(), identity.key.clone()], identity.clone());
    Watched::new(files, move || Ok(Arc::new(identity.server()?).into()))
}

impl Access {
    fn read(name: &str, config: &Arc<Config>) -> Result<Arc<Self>> {
        let (listener, identity) = listener(name, config);
        let guard = match listener {
            Some(Listener { token, .. }) if name == "admin" => Guard::for_people(token, &config.interfaces.operators),
            Some(Listener { token, .. }) => Guard::for_programs(token),
            None => Guard::closed(),
        };
        let tls = identity.map(acceptor).transpose().with_context(|| format!("[{name}] cannot use TLS"))?;
        Ok(Arc::new(Self { guard, tls: tls.map(Mutex::new), config: config.clone() }))
    }
}

impl Interfaces {
    pub(crate) fn bind(config: &Config) -> Result<Self> {
        let (mut bound, config) = (Vec::new(), Arc::new(config.without_bindings()));
        for name in ["admin", "lmr"] {
            let (Some(Listener { address, .. }), _) = listener(name, &config) else { continue };
            let socket = TcpListener::bind(address).with_context(|| format!("[{name}] cannot listen on {address}"))?;
            socket.set_nonblocking(true)?;
            bound.push((name, socket, watch::Sender::new(Access::read(name, &config)?)));
        }
        Ok(Self { bound, config: watch::Sender::new(config) })
    }

    /// Their share in a reload.
    pub(crate) fn part(&self) -> Part {
        let current: Vec<_> = self.bound.iter().map(|(name, _, access)| (*name, access.clone())).collect();
        let configs = self.config.clone();
        let part = Part::new(&["admin.listen", "lmr.listen"], move |config| {
            let (config, configs, mut newer) = (Arc::new(config.clone()), configs.clone(), Vec::new());
            for (name, access) in &current {
                newer.push((access.clone(), Access::read(name, &config)?));
            }
            Ok(Box::new(move || {
                configs.send_replace(config);
                for (access, new) in newer {
                    access.send_replace(new);
                }
            }))
        });
        part.serving_http()
    }

    /// Each has its own threads, so that a heavy page holds up neither a radio nor SIP.
    pub(crate) fn start(self, runtime: &Runtime) -> Result<()> {
        let (backend, timeouts) = (|| Backend::start(runtime, self.config.subscribe()), self.config.borrow().timeouts);
        for (name, socket, access) in self.bound {
            let make_routes: Box<MakeRoutes> = if name == "admin" {
                Box::new(admin::routes(backend()?, backend()?))
            } else {
                let routes = lmr::http::routes(backend()?);
                Box::new(move |_| routes.clone())
            };
            let scheme = if access.borrow().tls.is_some() { "https" } else { "http" };
            tracing::info!("[{name}] is on {scheme}://{}/", socket.local_addr()?);
            let interface =
                Interface { access, make_routes, routes: Mutex::default(), guesses: Guesses::of(name), timeouts };
            std::thread::spawn(move || {
                let served = executor::block_on(Arc::new(interface).serve(socket));
                let _ = served.inspect_err(|error| tracing::error!("[{name}] has stopped: {error:#}"));
            });
        }
        Ok(())
    }
}

type MakeRoutes = dyn Fn(&Config) -> Router + Send + Sync;

/// One interface at work.
struct Interface {
    access: watch::Sender<Arc<Access>>,
    make_routes: Box<MakeRoutes>,
    /// With the configuration that they were made for.
    routes: Mutex<Option<(Arc<Config>, Router)>>,
    guesses: Guesses,
    timeouts: Timeouts,
}

impl Interface {
    fn access(&self) -> Arc<Access> {
        self.access.borrow().clone()
    }

    /// Completes once a reload has made this true.
    async fn until(&self, condition: impl Fn(&Access) -> bool) {
        let _ = self.access.subscribe().wait_for(|access| condition(access)).await;
    }

    async fn serve(self: Arc<Self>, socket: TcpListener) -> Result<()> {
        let mut listener = tokio::net::TcpListener::from_std(socket)?;
        loop {
            let (stream, source) = axum::serve::Listener::accept(&mut listener).await;
            let _ = stream.set_nodelay(true);
            let (interface, access) = (self.clone(), self.access());
            let tls =
                access.tls.as_ref().map(|tls| tls.lock().unwrap_or_else(PoisonError::into_inner).current().clone());
            tokio::spawn(async move {
                let Some(tls) = tls else {
                    // A connection in clear ends when a reload turns TLS on.
                    return tokio::select! {
                        biased;
                        () = interface.until(|access| access.tls.is_some()) => {}
                        () = interface.converse(stream, source) => {}
                    };
                };
                match tokio::time::timeout(interface.timeouts.tls, tls.accept(stream)).await {
                    Ok(Ok(stream)) => interface.converse(stream, source).await,
                    Ok(Err(error)) => mcx_host::tls::log_refused_client(source, &error),
                    Err(_) => {}
                }
            });
        }
    }

    /// A connection has `timeouts.read` for each request's head. `axum::serve` would keep a silent one for ever.
    async fn converse(&self, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, source: SocketAddr) {
        let service = service_fn(|request: Request<hyper::body::Incoming>| async move {
            Ok::<_, Infallible>(self.answer(request.map(Body::new), source).await)
        });
        let mut builder = hyper::server::conn::http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(self.timeouts.read);
        let _ = builder.serve_connection(TokioIo::new(stream), service).await;
    }

    async fn answer(&self, request: Request, source: SocketAddr) -> Response {
        let (access, headers) = (self.access(), request.headers().clone());
        if !access.guard.knows(&headers) {
            return access.guard.refuse(&headers, source.ip(), &self.guesses).await;
        }
        let mut request = match read_body(request, self.timeouts.read).await {
            Ok(request) => request,
            Err(failure) => return failure.into_response(),
        };
        // The token may have been withdrawn while the body came.
        let access = self.access();
        if let Err(refusal) = access.guard.admit(&mut request) {
            return *refusal;
        }
        // A long poll ends with its token. An action that has begun is answered, since it may have been done.
        let only_reads = request.method().is_safe();
        let mut response = tokio::select! {
            biased;
            () = self.until(|access| !access.guard.knows(&headers)), if only_reads => access.guard.challenge(),
            Ok(response) = TowerToHyperService::new(self.routes(&access.config)).call(request) => response,
        };
        guard::mark_private(&mut response);
        response
    }

    fn routes(&self, config: &Arc<Config>) -> Router {
        let mut routes = self.routes.lock().unwrap_or_else(PoisonError::into_inner);
        routes.take_if(|(made_for, _)| !Arc::ptr_eq(made_for, config));
        routes.get_or_insert_with(|| (config.clone(), (self.make_routes)(config))).1.clone()
    }
}

async fn read_body(request: Request, patience: Duration) -> Result<Request, Failure> {
    let (head, body) = request.into_parts();
    match tokio::time::timeout(patience, axum::body::to_bytes(body, MAX_BODY_BYTES)).await {
        Ok(Ok(body)) => Ok(Request::from_parts(head, body.into())),
        Ok(Err(error)) => Err(Failure(StatusCode::PAYLOAD_TOO_LARGE, format!("the body is unreadable: {error}"))),
        Err(_) => Err(Failure(StatusCode::REQUEST_TIMEOUT, "the body has not come within timeouts.read-ms".into())),
    }
}
