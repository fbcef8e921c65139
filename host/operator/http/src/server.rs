//! One interface's connections: TLS, deadlines, and the token check that comes before any route.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::Result;
use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::http::header::{CACHE_CONTROL, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use mcx_host::Config;
use mcx_host::config::Timeouts;
use mcx_host::files::Watched;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;

use crate::auth::Tokens;
use crate::error::ApiError;
use crate::throttle::Throttle;

const MAX_BODY_BYTES: usize = 2 << 20;

/// Whom an interface lets in, and its certificate. A reload replaces it.
pub(crate) struct Access {
    pub(crate) tokens: Tokens,
    /// Certificates are also renewed by replacing their files.
    pub(crate) tls: Option<Mutex<Watched<TlsAcceptor>>>,
    pub(crate) config: Arc<Config>,
}

pub(crate) type MakeRoutes = dyn Fn(&Config) -> Router + Send + Sync;

pub(crate) struct Server {
    access: watch::Sender<Arc<Access>>,
    make_routes: Box<MakeRoutes>,
    /// With the configuration that they were made for.
    routes: Mutex<Option<(Arc<Config>, Router)>>,
    throttle: Throttle,
    timeouts: Timeouts,
}

impl Server {
    pub(crate) fn new(
        name: &'static str,
        access: watch::Sender<Arc<Access>>,
        make_routes: Box<MakeRoutes>,
        timeouts: Timeouts,
    ) -> Self {
        Self { access, make_routes, routes: Mutex::default(), throttle: Throttle::of(name), timeouts }
    }

    /// Serves on a thread of its own, until the process ends.
    pub(crate) fn spawn(self, socket: std::net::TcpListener) -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let listener = {
            let _context = runtime.enter();
            TcpListener::from_std(socket)?
        };
        std::thread::spawn(move || runtime.block_on(Arc::new(self).accept(listener)));
        Ok(())
    }

    fn access(&self) -> Arc<Access> {
        self.access.borrow().clone()
    }

    /// Completes once a reload has made this true.
    async fn until(&self, condition: impl Fn(&Access) -> bool) {
        let _ = self.access.subscribe().wait_for(|access| condition(access)).await;
    }

    async fn accept(self: Arc<Self>, mut listener: TcpListener) {
        loop {
            let (stream, source) = axum::serve::Listener::accept(&mut listener).await;
            tokio::spawn(self.clone().serve_connection(stream, source));
        }
    }

    async fn serve_connection(self: Arc<Self>, stream: TcpStream, source: SocketAddr) {
        let _ = stream.set_nodelay(true);
        let tls =
            self.access().tls.as_ref().map(|tls| tls.lock().unwrap_or_else(PoisonError::into_inner).current().clone());
        let Some(tls) = tls else {
            // A connection in clear ends when a reload turns TLS on.
            return tokio::select! {
                biased;
                () = self.until(|access| access.tls.is_some()) => {}
                () = self.serve_http(stream, source) => {}
            };
        };
        match tokio::time::timeout(self.timeouts.tls, tls.accept(stream)).await {
            Ok(Ok(stream)) => self.serve_http(stream, source).await,
            Ok(Err(error)) => mcx_host::tls::log_refused_client(source, &error),
            Err(_) => {}
        }
    }

    /// A connection has `timeouts.read` for each request's head. `axum::serve` would keep a silent one for ever.
    async fn serve_http(&self, stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, source: SocketAddr) {
        let service = service_fn(|request: Request<hyper::body::Incoming>| async move {
            Ok::<_, Infallible>(self.respond(request.map(Body::new), source).await)
        });
        let mut builder = hyper::server::conn::http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(self.timeouts.read);
        let _ = builder.serve_connection(TokioIo::new(stream), service).await;
    }

    async fn respond(&self, request: Request, source: SocketAddr) -> Response {
        let access = self.access();
        let headers = request.headers().clone();
        if access.tokens.identify(&headers).is_none() {
            return access.tokens.refuse(&headers, source.ip(), &self.throttle).await;
        }
        let mut request = match read_body(request, self.timeouts.read).await {
            Ok(request) => request,
            Err(error) => return error.into_response(),
        };
        // The token may have been withdrawn while the body came.
        let access = self.access();
        let Some(caller) = access.tokens.identify(&headers) else { return access.tokens.challenge() };
        request.extensions_mut().insert(caller);
        // A long poll ends with its token. An action that has begun is answered, since it may have been done.
        let only_reads = request.method().is_safe();
        let withdrawal = self.until(|access| access.tokens.identify(&headers).is_none());
        let mut response = tokio::select! {
            biased;
            () = withdrawal, if only_reads => access.tokens.challenge(),
            Ok(response) = TowerToHyperService::new(self.routes(&access.config)).call(request) => response,
        };
        response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        response
    }

    fn routes(&self, config: &Arc<Config>) -> Router {
        let mut cached = self.routes.lock().unwrap_or_else(PoisonError::into_inner);
        match &*cached {
            Some((made_for, routes)) if Arc::ptr_eq(made_for, config) => routes.clone(),
            _ => cached.insert((config.clone(), (self.make_routes)(config))).1.clone(),
        }
    }
}

async fn read_body(request: Request, timeout: Duration) -> Result<Request, ApiError> {
    let (head, body) = request.into_parts();
    match tokio::time::timeout(timeout, axum::body::to_bytes(body, MAX_BODY_BYTES)).await {
        Ok(Ok(body)) => Ok(Request::from_parts(head, body.into())),
        Ok(Err(error)) => Err(ApiError(StatusCode::PAYLOAD_TOO_LARGE, format!("the body is unreadable: {error}"))),
        Err(_) => Err(ApiError(StatusCode::REQUEST_TIMEOUT, "the body has not come within timeouts.read-ms".into())),
    }
}
