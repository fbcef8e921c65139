//! How an HTTP handler reaches the component, and how it reports a failure.

use std::sync::mpsc;

use anyhow::{Context, Result};
use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use mcx_host::{Config, Host, Options, Runtime};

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

    pub(crate) fn start(runtime: Runtime, config: Config) -> Self {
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
