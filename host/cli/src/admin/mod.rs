//! The operator's interface: the status page, metrics, health and readiness. It changes nothing of the site.

mod health;

use anyhow::Result;
use axum::extract::State;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::routing::{MethodRouter, get};
use axum::{Json, Router};
use mcx_host::{Environment, Host, System};
use serde_json::{Value, json};

use crate::backend::{Backend, Failure};
use crate::{alerts, plugin};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'";
/// How many of a group's affiliated users the page names.
const NAMED_USERS: usize = 50;

pub(crate) fn routes() -> Router<Backend> {
    let file = |kind, content: &'static str| get(([(CONTENT_TYPE, kind), (CONTENT_SECURITY_POLICY, POLICY)], content));
    Router::new()
        .route("/", file("text/html; charset=utf-8", include_str!("page.html")))
        .route("/page.css", file("text/css; charset=utf-8", include_str!("page.css")))
        .route("/page.js", file("text/javascript; charset=utf-8", include_str!("page.js")))
        .route("/status.json", view(|host| status(host).map(Json)))
        .route("/affiliations.json", view(|host| affiliations(host).map(Json)))
        .route("/metrics", get(metrics))
        .route("/healthz", view(|host| host.sieve().map(|_| "ok\n")))
        .route("/readyz", view(health::readiness))
}

fn view<T: axum::response::IntoResponse + Send + 'static>(read: fn(&mut Host) -> Result<T>) -> MethodRouter<Backend> {
    get(move |State(backend): State<Backend>| async move { backend.call(read).await })
}

async fn metrics(State(backend): State<Backend>) -> Result<impl axum::response::IntoResponse, Failure> {
    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4")], health::metrics(&backend).await.map_err(Failure::unavailable)?))
}

fn status(host: &mut Host) -> Result<Value> {
    let mut status = plugin::status_json(host)?;
    status["now"] = alerts::time(System.now()).into();
    status["alerts"] = host.alerts()?.iter().map(alerts::alert_json).collect();
    Ok(status)
}

fn affiliations(host: &mut Host) -> Result<Value> {
    let view = |group: mcx_host::wit::Affiliation| {
        let named = &group.users[..group.users.len().min(NAMED_USERS)];
        json!({ "service": group.service, "group": group.group, "count": group.users.len(), "users": named })
    };
    Ok(host.affiliations()?.into_iter().map(view).collect())
}
