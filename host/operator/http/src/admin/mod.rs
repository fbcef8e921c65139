//! The operators' interface, which `openapi-admin.json` describes: the console, what it shows, and metrics.

mod health;
mod live_view;
mod long_poll;
mod orders;
mod state;
mod views;

use std::sync::Arc;

use anyhow::Result;
use axum::extract::State;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::response::IntoResponse;
use axum::routing::{MethodRouter, get, post};
use axum::{Json, Router};
use mcx_host::wit::Verb;
use mcx_host::{Config, Host};

use crate::error::ApiError;
use crate::host_thread::HostThread;
use crate::{csrf, json};
use long_poll::LongPoll;
use state::Admin;

/// Gives the routes for each configuration in turn. They share the long poll, so a reload costs open consoles nothing.
pub(crate) fn routes(reports: HostThread, live: HostThread) -> impl Fn(&Config) -> Router {
    let long_poll = Arc::<LongPoll>::default();
    move |config| csrf::protect(routes_for(config, reports.clone(), live.clone(), long_poll.clone()))
}

fn routes_for(config: &Config, reports: HostThread, live: HostThread, long_poll: Arc<LongPoll>) -> Router {
    let tiles = config.interfaces.tiles.clone();
    let policy = format!(
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self' data: {}; \
         frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
        tiles.as_ref().map_or("", |tiles| &tiles.source)
    );
    let file = |kind: &str, bytes: &'static [u8]| {
        get(([(CONTENT_TYPE, kind.to_owned()), (CONTENT_SECURITY_POLICY, policy.clone())], bytes))
    };
    let mut page = Router::new();
    for it in mcx_console::FILES {
        page = page.route(it.path, file(it.media_type, it.bytes));
    }
    page.route("/openapi.json", file("application/json", include_bytes!("../../../../../docs/openapi-admin.json")))
        .route("/status.json", report(|host| views::status(host).map(Json)))
        .route("/affiliations.json", report(|host| views::affiliations(host).map(Json)))
        .route("/metrics", get(health::metrics))
        .route("/healthz", report(|host| host.sieve().map(|_| "ok\n")))
        .route("/readyz", report(health::readiness))
        .route("/v1/session", get(views::session))
        .route("/v1/board", get(views::board))
        .route("/v1/alerts", report(|host| json::alerts(host).map(Json)))
        .route("/v1/recipients", get(views::recipients))
        .route("/v1/history", get(views::history))
        .route("/v1/users", get(views::users))
        .route("/v1/areas", report(|host| Ok(Json(json::areas(&host.areas()?)))))
        .route("/v1/ad-hoc-alerts", post(orders::raise))
        .route("/v1/acknowledgements", orders::route(Verb::Acknowledge))
        .route("/v1/cancellations", orders::route(Verb::Cancel))
        .route("/v1/emergency-endings", orders::route(Verb::EndEmergency))
        .with_state(Admin { reports, live, long_poll, tiles })
}

fn report<T: IntoResponse + Send + 'static>(read: fn(&mut Host) -> Result<T>) -> MethodRouter<Admin> {
    get(move |State(admin): State<Admin>| async move { admin.reports.call(read).await.map_err(ApiError::from) })
}
