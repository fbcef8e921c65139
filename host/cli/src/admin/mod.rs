//! The operator's interface: the status page, metrics, health and readiness. It changes nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use anyhow::{Result, ensure};
use axum::extract::State;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::routing::{MethodRouter, get};
use axum::{Json, Router};
use mcx_host::{Environment, Host, System};
use serde_json::{Value, json};

use crate::backend::Backend;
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
        .route("/metrics", view(|host| Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4")], metrics(host)?))))
        .route("/healthz", view(|host| host.sieve().map(|_| "ok\n")))
        .route("/readyz", view(readiness))
}

fn view<T: axum::response::IntoResponse + Send + 'static>(read: fn(&mut Host) -> Result<T>) -> MethodRouter<Backend> {
    get(move |State(backend): State<Backend>| async move { backend.call(read).await })
}

/// A node's report is a write, so a living node shows that the store takes them.
fn readiness(host: &mut Host) -> Result<&'static str> {
    host.sieve()?;
    ensure!(!host.nodes()?.is_empty(), "no node has reported to the store in the last six seconds");
    Ok("ready\n")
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

fn metrics(host: &mut Host) -> Result<String> {
    let (status, alerts, groups) = (host.status()?, host.alerts()?, host.group_states()?);
    let waiting =
        alerts.iter().flat_map(|alert| &alert.recipients).filter(|recipient| recipient.waiting.is_some()).count();
    let mut out = String::new();
    for (name, help, value) in [
        ("standing_alerts", "Alerts that stand.", alerts.len()),
        ("recipients_waiting", "Recipients who have yet to hear of a standing alert.", waiting),
        (
            "groups_in_emergency",
            "Groups in the in-progress emergency state.",
            groups.iter().filter(|it| it.emergency).count(),
        ),
        ("nodes", "Nodes that are alive.", status.nodes.len()),
    ] {
        writeln!(out, "# HELP mcx_{name} {help}\n# TYPE mcx_{name} gauge\nmcx_{name} {value}")?;
    }
    let mut names: BTreeSet<_> = status.active.counters.iter().map(String::as_str).chain(Host::COUNTERS).collect();
    names.extend(status.nodes.values().flat_map(|node| node.counters.keys()).map(String::as_str));
    let names: BTreeMap<_, _> =
        names.into_iter().map(|name| (name.replace(|c: char| !c.is_ascii_alphanumeric(), "_"), name)).collect();
    for (metric, counter) in names {
        writeln!(out, "# HELP mcx_{metric}_total Since the node started.\n# TYPE mcx_{metric}_total counter")?;
        for (name, node) in &status.nodes {
            writeln!(out, "mcx_{metric}_total{{node=\"{name}\"}} {}", node.counters.get(counter).unwrap_or(&0))?;
        }
    }
    Ok(out)
}
