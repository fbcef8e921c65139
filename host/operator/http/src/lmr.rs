//! The gateways' interface, which `openapi.json` describes.

use std::time::{Duration, Instant};

use axum::body::Bytes;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::routing::{MethodRouter, get, post};
use axum::{Json, Router};
use mcx_host::wit::{Position, RadioAction, RadioRequest};
use mcx_wire::Service;
use serde::Deserialize;
use serde_json::Value;

use crate::error::{ApiError, parse_body};
use crate::host_thread::HostThread;
use crate::json;

const POLL_INTERVAL: Duration = Duration::from_millis(50);
const LONGEST_WAIT_SECONDS: u64 = 60;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Radio {
    service: Option<String>,
    user: String,
    group: String,
    position: Option<Position>,
    originated_by: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Selection {
    limit: Option<u32>,
    #[serde(default)]
    wait: u64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Acknowledgement {
    ids: Vec<u64>,
}

pub(crate) fn routes(thread: HostThread) -> Router {
    Router::new()
        .route(
            "/openapi.json",
            get(([(CONTENT_TYPE, "application/json")], include_str!("../../../../docs/openapi.json"))),
        )
        .route("/v1/alerts", radio(|radio| RadioAction::Alert(radio.position)))
        .route("/v1/cancellations", radio(|radio| RadioAction::Cancel(radio.originated_by.clone())))
        .route("/v1/affiliations", radio(|_| RadioAction::Affiliate))
        .route("/v1/deaffiliations", radio(|_| RadioAction::Deaffiliate))
        .route("/v1/events", get(events))
        .route("/v1/acknowledgements", post(acknowledge))
        .with_state(thread)
}

fn radio(action: fn(&Radio) -> RadioAction) -> MethodRouter<HostThread> {
    post(move |State(thread): State<HostThread>, body: Bytes| async move {
        let radio: Radio = parse_body(&body)?;
        let outcome = thread.call(move |host| {
            let service =
                radio.service.clone().unwrap_or(mcx_site::default_service(host.config(), Service::Mcdata).to_string());
            host.radio(&RadioRequest { service, action: action(&radio), user: radio.user, group: radio.group })
        });
        outcome.await?.map(|_| StatusCode::NO_CONTENT).map_err(|refusal| {
            let status =
                StatusCode::from_u16(refusal.status).ok().filter(|status| [400, 403, 404].contains(&status.as_u16()));
            ApiError(status.unwrap_or(StatusCode::CONFLICT), refusal.cause)
        })
    })
}

async fn events(
    State(thread): State<HostThread>,
    selection: Result<Query<Selection>, QueryRejection>,
) -> Result<Json<Value>, ApiError> {
    let Query(Selection { limit, wait }) = selection?;
    let deadline = Instant::now() + Duration::from_secs(wait.min(LONGEST_WAIT_SECONDS));
    loop {
        let events = thread.call(move |host| host.radio_events(limit.unwrap_or(1000))).await?;
        if !events.is_empty() || Instant::now() >= deadline {
            return Ok(Json(events.iter().map(json::radio_event).collect()));
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

async fn acknowledge(State(thread): State<HostThread>, body: Bytes) -> Result<StatusCode, ApiError> {
    let Acknowledgement { ids } = parse_body(&body)?;
    thread.call(move |host| host.acknowledge(&ids)).await?;
    Ok(StatusCode::NO_CONTENT)
}
