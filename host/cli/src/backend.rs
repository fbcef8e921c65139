//! How an HTTP handler reaches the component, and how it reports a failure.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, Result};
use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::http::StatusCode;
use axum::http::header::RETRY_AFTER;
use axum::response::{IntoResponse, Response};
use mcx_host::store::Outage;
use mcx_host::{Config, Host, Options, Runtime};
use serde::de::DeserializeOwned;
use tokio::sync::watch;

/// A status and its cause, sent as `{"error": cause}`.
pub(crate) struct Failure(pub(crate) StatusCode, pub(crate) String);

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let retry = (self.0 == StatusCode::SERVICE_UNAVAILABLE).then_some([(RETRY_AFTER, "2")]);
        (self.0, retry, Json(serde_json::json!({ "error": self.1 }))).into_response()
    }
}

impl Failure {
    pub(crate) fn unavailable(error: anyhow::Error) -> Self {
        Self(StatusCode::SERVICE_UNAVAILABLE, format!("{error:#}"))
    }
}

impl From<QueryRejection> for Failure {
    fn from(rejection: QueryRejection) -> Self {
        Self(StatusCode::BAD_REQUEST, rejection.body_text())
    }
}

/// A request's JSON body.
pub(crate) fn read<T: DeserializeOwned>(body: &[u8]) -> Result<T, Failure> {
    serde_json::from_slice(body)
        .map_err(|error| Failure(StatusCode::BAD_REQUEST, format!("the body is unreadable: {error}")))
}

type Job = Box<dyn FnOnce(&mut Host) + Send>;

/// A host on a thread of its own, since its calls block.
#[derive(Clone)]
pub(crate) struct Backend {
    jobs: mpsc::SyncSender<Job>,
    patience: Duration,
}

impl Backend {
    const MAX_WAITING: usize = 1000;

    /// It starts while the store is down too. Each job runs with the configuration of the latest reload.
    pub(crate) fn start(runtime: &Runtime, mut configs: watch::Receiver<Arc<Config>>) -> Result<Self> {
        let config = Config::clone(&configs.borrow_and_update());
        let (store, patience) = (Some(config.store.open_later(&config.timeouts)), config.timeouts.request);
        let mut host = Host::open(runtime, config, Options { store, ..Options::command() })?;
        let (jobs, waiting) = mpsc::sync_channel::<Job>(Self::MAX_WAITING);
        std::thread::spawn(move || {
            // From this first read on, it notices if the store is deleted or replaced.
            let _ = host.is_installed();
            for job in waiting {
                if configs.has_changed().unwrap_or(false) {
                    host.adopt(Config::clone(&configs.borrow_and_update()));
                }
                job(&mut host);
            }
        });
        Ok(Self { jobs, patience })
    }

    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Host) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (sender, result) = tokio::sync::oneshot::channel();
        // What has been refused for its wait does not run later.
        let _ = self.jobs.try_send(Box::new(|host| drop((!sender.is_closed()).then(|| sender.send(work(host))))));
        let late = |_| Outage::Silent.because("the store or the component has not answered within timeouts.request-ms");
        tokio::time::timeout(self.patience, result).await.map_err(late)?.context("too many requests are waiting")?
    }

    /// A failure of the store or of the component is a 503, and a component that is too old a 501.
    pub(crate) async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Host) -> Result<T> + Send + 'static,
    ) -> Result<T, Failure> {
        self.run(work).await.map_err(Failure::unavailable)
    }
}
