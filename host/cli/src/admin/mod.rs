//! The operators' interface, which `openapi-admin.json` describes: the console, what it shows, and metrics.

mod board;
mod health;
mod orders;
mod survey;
mod views;

use std::sync::Arc;

use anyhow::Result;
use axum::extract::State;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::response::IntoResponse;
use axum::routing::{MethodRouter, get, post};
use axum::{Json, Router};
use mcx_host::config::Tiles;
use mcx_host::control_room::Verb;
use mcx_host::{Config, Host};

use crate::backend::{Backend, Failure};
use crate::{alerts, areas};
use board::Board;

/// What the handlers share.
#[derive(Clone)]
struct Admin {
    /// For what may read all of a large site.
    reports: Backend,
    /// For the board and for orders, which must not wait for that.
    live: Backend,
    board: Arc<Board>,
    tiles: Option<Tiles>,
}

/// Gives the routes for each configuration in turn. They share the board, so a reload costs open consoles nothing.
pub(crate) fn routes(reports: Backend, live: Backend) -> impl Fn(&Config) -> Router {
    let board = Arc::<Board>::default();
    move |config| routes_for(config, reports.clone(), live.clone(), board.clone())
}

fn routes_for(config: &Config, reports: Backend, live: Backend, board: Arc<Board>) -> Router {
    let tiles = config.interfaces.tiles.clone();
    let policy = format!(
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self' data: {}; \
         frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
        tiles.as_ref().map_or("", |tiles| &tiles.source)
    );
    let file = |kind: &str, bytes: &'static [u8]| {
        get(([(CONTENT_TYPE, kind.to_owned()), (CONTENT_SECURITY_POLICY, policy.clone())], bytes))
    };
    let page = mcx_console::FILES
        .iter()
        .fold(Router::new(), |routes, it| routes.route(it.path, file(it.media_type, it.bytes)));
    page.route("/openapi.json", file("application/json", include_bytes!("../../../../docs/openapi-admin.json")))
        .route("/status.json", report(|host| views::status(host).map(Json)))
        .route("/affiliations.json", report(|host| views::affiliations(host).map(Json)))
        .route("/metrics", get(metrics))
        .route("/healthz", report(|host| host.sieve().map(|_| "ok\n")))
        .route("/readyz", report(health::readiness))
        .route("/v1/session", get(views::session))
        .route("/v1/board", get(board::follow))
        .route("/v1/alerts", report(|host| alerts::alerts_json(host).map(Json)))
        .route("/v1/recipients", get(views::recipients))
        .route("/v1/history", get(views::history))
        .route("/v1/users", get(views::users))
        .route("/v1/areas", report(|host| Ok(Json(areas::geojson(&host.areas()?)))))
        .route("/v1/ad-hoc-alerts", post(orders::raise))
        .route("/v1/acknowledgements", orders::route(Verb::Acknowledge))
        .route("/v1/cancellations", orders::route(Verb::Cancel))
        .route("/v1/emergency-endings", orders::route(Verb::EndEmergency))
        .with_state(Admin { reports, live, board, tiles })
}

fn report<T: IntoResponse + Send + 'static>(read: fn(&mut Host) -> Result<T>) -> MethodRouter<Admin> {
    get(move |State(admin): State<Admin>| async move { admin.reports.call(read).await })
}

async fn metrics(State(admin): State<Admin>) -> Result<impl IntoResponse, Failure> {
    let text = health::metrics(&admin.reports).await.map_err(Failure::unavailable)?;
    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4")], text))
}
