//! `/readyz` and `/metrics`. Both answer while the store is out of service, and say in which way it is.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use mcx_host::store::Outage;
use mcx_host::{Host, engine};
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use super::state::Admin;
use crate::error::ApiError;

/// A metric with one label.
type Labelled<M> = Family<[(&'static str, String); 1], M>;

/// The states besides the outages.
const SERVING: &str = "serving";
const FAILED: &str = "failed";

/// It commits a write, since a store that lacks its synchronous standby can still be read.
pub(super) fn readiness(host: &mut Host) -> Result<String> {
    host.sieve()?;
    host.check_store()?;
    ensure!(!host.nodes()?.is_empty(), "no node has reported to the store in the last six seconds");
    Ok(["ready".into()].into_iter().chain(host.troubles()?).map(|line| line + "\n").collect())
}

pub(super) async fn metrics(State(admin): State<Admin>) -> Result<impl IntoResponse, ApiError> {
    let (mut registry, commit) = match admin.reports.call(|host| Ok((stored_metrics(host)?, host.check_store()))).await
    {
        Ok(read) => read,
        Err(error) => (Registry::with_prefix("mcx"), Err(error)),
    };
    let state = commit.map_or_else(|error| Outage::of(&error).map_or(FAILED, Outage::name), |()| SERVING);
    let is_up = ConstGauge::new(u32::from(state == SERVING));
    registry.register("store_up", "1 if the store has just confirmed a commit", is_up);
    let states = Labelled::<Gauge>::default();
    for name in Outage::ALL.iter().map(|outage| outage.name()).chain([SERVING, FAILED]) {
        states.get_or_create(&[("state", name.into())]).set((name == state).into());
    }
    registry.register("store_state", "1 for the state that the store is in", states);
    let mut text = String::new();
    encode(&mut text, &registry).map_err(anyhow::Error::from)?;
    Ok(([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text))
}

fn stored_metrics(host: &mut Host) -> Result<Registry> {
    let mut registry = Registry::with_prefix("mcx");
    let status = host.status()?;
    let alerts = host.alerts()?;
    let waiting = alerts.iter().flat_map(|it| &it.recipients).filter(|it| it.waiting.is_some()).count();
    let in_emergency = host.group_states()?.iter().filter(|group| group.emergency).count();
    let unacknowledged = alerts.iter().filter(|it| it.alert.acknowledged.is_none()).count();
    for (name, help, value) in [
        ("standing_alerts", "Alerts that stand", alerts.len()),
        ("recipients_waiting", "Recipients who have yet to hear of a standing alert", waiting),
        ("groups_in_emergency", "Groups in the in-progress emergency state", in_emergency),
        ("unacknowledged_alerts", "Standing alerts that no operator has acknowledged", unacknowledged),
        ("nodes", "Nodes that are alive", status.nodes.len()),
    ] {
        registry.register(name, help, ConstGauge::new(value));
    }

    let pending = Labelled::<Gauge>::default();
    for (number, progress) in (1_u32..).zip(host.webhook_progress()?) {
        if let Some(progress) = progress {
            pending.get_or_create(&[("webhook", number.to_string())]).set(progress.pending as i64);
        }
    }
    registry.register("webhook_pending", "Events that a webhook has yet to take", pending);

    let own = Host::COUNTERS.iter().chain(engine::COUNTERS).copied();
    let mut names: BTreeSet<_> = status.active.counters.iter().map(String::as_str).chain(own).collect();
    names.extend(status.nodes.values().flat_map(|node| node.counters.keys()).map(String::as_str));
    // A component may give a counter any name.
    let names: BTreeMap<_, _> =
        names.into_iter().map(|name| (name.replace(|c: char| !c.is_ascii_alphanumeric(), "_"), name)).collect();
    for (metric, counter) in names {
        let by_node = Labelled::<Counter>::default();
        for (name, node) in &status.nodes {
            by_node.get_or_create(&[("node", name.clone())]).inc_by(*node.counters.get(counter).unwrap_or(&0));
        }
        registry.register(metric, "Since the node started", by_node);
    }
    Ok(registry)
}
