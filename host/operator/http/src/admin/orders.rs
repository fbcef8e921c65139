//! Operators' actions. The token says who acts.

use axum::body::Bytes;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{MethodRouter, post};
use axum::{Extension, Json};
use mcx_host::wit::{AlertId, AreaOrder, Objection, Order, Position, Verb};
use serde::Deserialize;

use super::state::Admin;
use crate::auth::Caller;
use crate::error::{ApiError, parse_body};
use crate::time::parse_time;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Fields {
    user: Option<String>,
    group: Option<String>,
    service: Option<String>,
    raised: Option<String>,
    reason: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AlertFields {
    criteria: String,
    position: Option<Position>,
    service: Option<String>,
    reason: Option<String>,
}

pub(super) fn route(verb: Verb) -> MethodRouter<Admin> {
    post(move |State(admin): State<Admin>, Extension(caller): Extension<Caller>, body: Bytes| async move {
        let order = order(verb, caller, parse_body(&body)?)?;
        let outcome = admin.live.call(move |host| host.order(&order)).await?;
        admin.long_poll.refresh_now();
        outcome.map(|(id, _)| Json(id)).map_err(api_error)
    })
}

pub(super) async fn raise(
    State(admin): State<Admin>,
    Extension(caller): Extension<Caller>,
    body: Bytes,
) -> Result<Json<AlertId>, ApiError> {
    let by = actor(caller)?;
    let AlertFields { criteria, position, service, reason } = parse_body(&body)?;
    let outcome =
        admin.live.call(move |host| host.raise(&AreaOrder { service, criteria, position, by, reason })).await?;
    admin.long_poll.refresh_now();
    outcome.map(|(raised, _)| Json(raised)).map_err(api_error)
}

fn api_error(objection: Objection) -> ApiError {
    match objection {
        Objection::Invalid(cause) => ApiError(StatusCode::BAD_REQUEST, cause),
        Objection::NothingStands(cause) => ApiError(StatusCode::NOT_FOUND, cause),
        Objection::Ambiguous(cause) => ApiError(StatusCode::CONFLICT, cause),
    }
}

fn actor(caller: Caller) -> Result<String, ApiError> {
    caller.name.filter(|_| caller.may_act).ok_or_else(|| {
        ApiError(StatusCode::FORBIDDEN, "this token only watches; an [[operator]] with role = \"act\" may act".into())
    })
}

fn order(
    verb: Verb,
    caller: Caller,
    Fields { user, group, service, raised, reason }: Fields,
) -> Result<Order, ApiError> {
    let by = actor(caller)?;
    let raised = raised.as_deref().map(parse_time).transpose();
    let raised = raised.map_err(|error| ApiError(StatusCode::BAD_REQUEST, format!("raised: {error}")))?;
    Ok(Order { verb, user, target: group, service, raised, by, reason })
}
