//! Operators' actions. The token says who acts.

use axum::body::Bytes;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{MethodRouter, post};
use axum::{Extension, Json};
use mcx_host::control_room::{AlertId, AreaOrder, Objection, Order, Verb};
use mcx_host::wit::Position;
use serde::Deserialize;

use super::Admin;
use crate::audit;
use crate::backend::{Failure, read};
use crate::guard::Caller;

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
        let order = order(verb, caller, read(&body)?)?;
        let outcome = admin.live.call(move |host| host.order(&order)).await?;
        admin.board.hurry();
        outcome.map(|(met, _)| Json(met)).map_err(failure)
    })
}

pub(super) async fn raise(
    State(admin): State<Admin>,
    Extension(caller): Extension<Caller>,
    body: Bytes,
) -> Result<Json<AlertId>, Failure> {
    let (by, AlertFields { criteria, position, service, reason }) = (actor(caller)?, read(&body)?);
    let outcome =
        admin.live.call(move |host| host.raise(&AreaOrder { service, criteria, position, by, reason })).await?;
    admin.board.hurry();
    outcome.map(|(raised, _)| Json(raised)).map_err(failure)
}

fn failure(objection: Objection) -> Failure {
    match objection {
        Objection::Invalid(cause) => Failure(StatusCode::BAD_REQUEST, cause),
        Objection::NothingStands(cause) => Failure(StatusCode::NOT_FOUND, cause),
        Objection::Ambiguous(cause) => Failure(StatusCode::CONFLICT, cause),
    }
}

fn actor(caller: Caller) -> Result<String, Failure> {
    caller.name.filter(|_| caller.may_act).ok_or_else(|| {
        Failure(StatusCode::FORBIDDEN, "this token only watches; an [[operator]] with role = \"act\" may act".into())
    })
}

fn order(
    verb: Verb,
    caller: Caller,
    Fields { user, group, service, raised, reason }: Fields,
) -> Result<Order, Failure> {
    let by = actor(caller)?;
    let raised = raised.as_deref().map(audit::instant).transpose();
    let raised = raised.map_err(|error| Failure(StatusCode::BAD_REQUEST, format!("raised: {error}")))?;
    Ok(Order { verb, user, target: group, service, raised, by, reason })
}
