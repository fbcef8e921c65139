//! What is read on request.

use anyhow::Result;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::{Extension, Json};
use mcx_host::control_room::AlertId;
use mcx_host::{Environment, Host, System};
use serde::Deserialize;
use serde_json::{Value, json};

use super::Admin;
use crate::backend::Failure;
use crate::guard::Caller;
use crate::{alerts, audit, plugin, users};

/// How many of a group's affiliated users are named.
const NAMED_USERS: usize = 50;
const DEFAULT_LIMIT: u32 = 50;
const MAX_LIMIT: u32 = 1000;

type Asked<T> = Result<Query<T>, QueryRejection>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Span {
    before: Option<String>,
    limit: Option<u32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Search {
    #[serde(default)]
    text: String,
    limit: Option<u32>,
}

fn bounded(limit: Option<u32>) -> u32 {
    limit.unwrap_or(DEFAULT_LIMIT).min(MAX_LIMIT)
}

pub(super) fn status(host: &mut Host) -> Result<Value> {
    let mut status = plugin::status_json(host)?;
    status["now"] = mcx_host::json::time(System.now()).into();
    status["alerts"] = alerts::alerts_json(host)?;
    Ok(status)
}

pub(super) fn affiliations(host: &mut Host) -> Result<Value> {
    let view = |group: mcx_host::wit::Affiliation| {
        let named = &group.users[..group.users.len().min(NAMED_USERS)];
        json!({ "service": group.service, "group": group.group, "count": group.users.len(), "users": named })
    };
    Ok(host.affiliations()?.into_iter().map(view).collect())
}

pub(super) async fn session(State(admin): State<Admin>, Extension(caller): Extension<Caller>) -> Json<Value> {
    let (tiles, attribution) = admin.tiles.map(|tiles| (tiles.url, tiles.attribution)).unzip();
    let role = if caller.may_act { "act" } else { "watch" };
    Json(json!({ "name": caller.name, "role": role, "tiles": tiles, "attribution": attribution }))
}

pub(super) async fn recipients(State(admin): State<Admin>, id: Asked<AlertId>) -> Result<Json<Value>, Failure> {
    let Query(id) = id?;
    Ok(Json(admin.live.call(move |host| host.recipients(&id)).await?.iter().map(alerts::recipient_json).collect()))
}

pub(super) async fn history(State(admin): State<Admin>, span: Asked<Span>) -> Result<Json<Value>, Failure> {
    let Query(Span { before, limit }) = span?;
    // An offset's "+" arrives as a space, unless the caller has encoded it.
    let instant = |text: &str| audit::instant(text).or_else(|_| audit::instant(&text.replace(' ', "+")));
    let end = before.as_deref().map_or(Ok(u64::MAX), instant);
    let end = end.map_err(|error| Failure(StatusCode::BAD_REQUEST, format!("before: {error}")))?;
    let entries = admin.reports.call(move |host| host.history(end, bounded(limit))).await?;
    Ok(Json(entries.into_iter().map(audit::entry_json).collect()))
}

pub(super) async fn users(State(admin): State<Admin>, search: Asked<Search>) -> Result<Json<Value>, Failure> {
    let Query(Search { text, limit }) = search?;
    let found = admin.reports.call(move |host| host.users(&text, bounded(limit))).await?;
    Ok(Json(found.iter().map(users::user_json).collect()))
}
