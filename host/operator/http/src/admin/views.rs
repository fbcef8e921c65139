//! What is read on request.

use anyhow::Result;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::{Extension, Json};
use mcx_host::wit::AlertId;
use mcx_host::{Environment, Host, System};
use serde::Deserialize;
use serde_json::{Value, json};

use super::state::Admin;
use crate::auth::Caller;
use crate::error::ApiError;
use crate::json;
use crate::time::parse_time;

/// How many of a group's affiliated users are named.
const NAMED_USERS: usize = 50;
const DEFAULT_LIMIT: u32 = 50;
const MAX_LIMIT: u32 = 1000;

type Parameters<T> = Result<Query<T>, QueryRejection>;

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

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Cursor {
    after: Option<String>,
}

fn bounded(limit: Option<u32>) -> u32 {
    limit.unwrap_or(DEFAULT_LIMIT).min(MAX_LIMIT)
}

pub(super) fn status(host: &mut Host) -> Result<Value> {
    let mut status = json::status(host)?;
    status["now"] = json::time(System.now()).into();
    status["alerts"] = json::alerts(host)?;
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

pub(super) async fn board(State(admin): State<Admin>, cursor: Parameters<Cursor>) -> Result<Json<Value>, ApiError> {
    let Query(Cursor { after }) = cursor?;
    admin.long_poll.changes_since(after.as_deref(), admin.live).await.map(Json)
}

pub(super) async fn recipients(State(admin): State<Admin>, id: Parameters<AlertId>) -> Result<Json<Value>, ApiError> {
    let Query(id) = id?;
    Ok(Json(admin.live.call(move |host| host.recipients(&id)).await?.iter().map(json::recipient).collect()))
}

pub(super) async fn history(State(admin): State<Admin>, span: Parameters<Span>) -> Result<Json<Value>, ApiError> {
    let Query(Span { before, limit }) = span?;
    // An offset's "+" arrives as a space, unless the caller has encoded it.
    let instant = |text: &str| parse_time(text).or_else(|_| parse_time(&text.replace(' ', "+")));
    let end = before.as_deref().map_or(Ok(u64::MAX), instant);
    let end = end.map_err(|error| ApiError(StatusCode::BAD_REQUEST, format!("before: {error}")))?;
    let entries = admin.reports.call(move |host| host.history(end, bounded(limit))).await?;
    Ok(Json(entries.iter().map(json::audit_entry).collect()))
}

pub(super) async fn users(State(admin): State<Admin>, search: Parameters<Search>) -> Result<Json<Value>, ApiError> {
    let Query(Search { text, limit }) = search?;
    let found = admin.reports.call(move |host| host.users(&text, bounded(limit))).await?;
    Ok(Json(found.iter().map(json::user).collect()))
}
