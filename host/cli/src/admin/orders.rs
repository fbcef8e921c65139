//! Operators' actions. The token says who acts.

use axum::body::Bytes;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{MethodRouter, post};
use axum::{Extension, Json};
use mcx_host::control_room::{Objection, Order, Verb};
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

pub(super) fn route(verb: Verb) -> MethodRouter<Admin> {
    post(move |State(admin): State<Admin>, Extension(caller): Extension<Caller>, body: Bytes| async move {
        let order = order(verb, caller, read(&body)?)?;
        let outcome = admin.live.call(move |host| host.order(&order)).await?;
        admin.board.hurry();
        outcome.map(|(met, _)| Json(met)).map_err(|objection| match objection {
            Objection::Invalid(cause) => Failure(StatusCode::BAD_REQUEST, cause),
            Objection::NothingStands(cause) => Failure(StatusCode::NOT_FOUND, cause),
            Objection::Ambiguous(cause) => Failure(StatusCode::CONFLICT, cause),
        })
    })
}

fn order(
    verb: Verb,
    caller: Caller,
    Fields { user, group, service, raised, reason }: Fields,
) -> Result<Order, Failure> {
    let watches = || {
        Failure(StatusCode::FORBIDDEN, "this token only watches; an [[operator]] with role = \"act\" may act".into())
    };
    let by = caller.name.filter(|_| caller.may_act).ok_or_else(watches)?;
    let raised = raised.as_deref().map(audit::instant).transpose();
    let raised = raised.map_err(|error| Failure(StatusCode::BAD_REQUEST, format!("raised: {error}")))?;
    Ok(Order { verb, user, target: group, service, raised, by, reason })
}
