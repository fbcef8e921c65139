//! `/readyz` and `/metrics`. Both answer while the store is out of service, and say in which way it is.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use anyhow::{Result, ensure};
use mcx_host::store::Outage;
use mcx_host::{Host, engine};

use crate::backend::Backend;

/// The states besides the outages.
const SERVING: &str = "serving";
const FAILED: &str = "failed";

/// It commits a write, since a store that lacks its synchronous standby can still be read.
pub(super) fn readiness(host: &mut Host) -> Result<String> {
    host.sieve()?;
    host.probe()?;
    ensure!(!host.nodes()?.is_empty(), "no node has reported to the store in the last six seconds");
    Ok(["ready".into()].into_iter().chain(host.troubles()?).map(|line| line + "\n").collect())
}

pub(super) async fn metrics(backend: &Backend) -> Result<String> {
    let (mut out, outcome) = match backend.run(|host| Ok((stored_metrics(host)?, host.probe()))).await {
        Ok(read) => read,
        Err(error) => (String::new(), Err(error)),
    };
    let state = outcome.map_or_else(|error| Outage::of(&error).map_or(FAILED, Outage::name), |()| SERVING);
    gauge(&mut out, "store_up", "1 if the store has just confirmed a commit.", usize::from(state == SERVING))?;
    writeln!(out, "# HELP mcx_store_state 1 for the state that the store is in.\n# TYPE mcx_store_state gauge")?;
    for name in [SERVING].into_iter().chain(Outage::ALL.iter().map(|outage| outage.name())).chain([FAILED]) {
        writeln!(out, "mcx_store_state{{state=\"{name}\"}} {}", u8::from(name == state))?;
    }
    Ok(out)
}

fn gauge(out: &mut String, name: &str, help: &str, value: usize) -> std::fmt::Result {
    writeln!(out, "# HELP mcx_{name} {help}\n# TYPE mcx_{name} gauge\nmcx_{name} {value}")
}

fn stored_metrics(host: &mut Host) -> Result<String> {
    let (status, alerts, groups) = (host.status()?, host.alerts()?, host.group_states()?);
    let waiting =
        alerts.iter().flat_map(|alert| &alert.recipients).filter(|recipient| recipient.waiting.is_some()).count();
    let (in_emergency, mut out) = (groups.iter().filter(|it| it.emergency).count(), String::new());
    gauge(&mut out, "standing_alerts", "Alerts that stand.", alerts.len())?;
    gauge(&mut out, "recipients_waiting", "Recipients who have yet to hear of a standing alert.", waiting)?;
    gauge(&mut out, "groups_in_emergency", "Groups in the in-progress emergency state.", in_emergency)?;
    let unacknowledged = host.standing()?.iter().filter(|alert| alert.acknowledged.is_none()).count();
    gauge(&mut out, "unacknowledged_alerts", "Standing alerts that no operator has acknowledged.", unacknowledged)?;
    writeln!(
        out,
        "# HELP mcx_webhook_pending Events that a webhook has yet to take.\n# TYPE mcx_webhook_pending gauge"
    )?;
    for (number, progress) in (1..).zip(host.webhook_progress()?) {
        progress
            .iter()
            .try_for_each(|it| writeln!(out, "mcx_webhook_pending{{webhook=\"{number}\"}} {}", it.pending))?;
    }
    gauge(&mut out, "nodes", "Nodes that are alive.", status.nodes.len())?;
    let own = Host::COUNTERS.iter().chain(engine::COUNTERS).copied();
    let mut names: BTreeSet<_> = status.active.counters.iter().map(String::as_str).chain(own).collect();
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
