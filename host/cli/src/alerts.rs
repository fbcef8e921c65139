//! `mcx alerts`.

use std::path::Path;

use anyhow::Result;
use mcx_host::wit::{Acknowledgement, AdHoc, Alert, GroupState, Recipient};
use mcx_operator::json::{self, time};
use mcx_syntax::text::one_line;

use crate::site;

pub(crate) fn print_groups(groups: &[GroupState]) {
    for GroupState { service, group, emergency, user, since, .. } in groups {
        let state = if *emergency { "in emergency" } else { "in imminent peril" };
        println!("{service} group {group} is {state}, set by {user} at {}", time(*since));
    }
}

/// The organisation, the alias and the position, for the end of a line.
pub(crate) fn details(organisation: Option<&str>, alias: Option<&str>, position: Option<(f64, f64)>) -> String {
    let details = [
        organisation.map(|name| format!(", organisation {}", one_line(name))),
        alias.map(|alias| format!(", alias {}", one_line(alias))),
        position.map(|(north, east)| format!(", at {north:.5},{east:.5}")),
    ];
    details.into_iter().flatten().collect()
}

fn print_reach(Alert { ad_hoc, radius, located, raised, .. }: &Alert) {
    match (ad_hoc, radius) {
        (Some(AdHoc { criteria, reason, operator, .. }), _) => {
            let operator = operator.as_ref().map(|name| format!(", raised by operator {name}")).unwrap_or_default();
            let reason = reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
            println!("  {}", one_line(&format!("ad hoc, for {criteria}{operator}{reason}")));
        }
        (None, Some(metres)) => println!("  also for whoever is within {metres} m"),
        (None, None) => {}
    }
    if let Some(when) = located.filter(|when| when != raised) {
        println!("  that position is of {}", time(when));
    }
}

pub(crate) fn run(config: &Path, json: bool) -> Result<()> {
    let mut host = site::open(config)?;
    if json {
        println!("{:#}", json::alerts(&mut host)?);
        return Ok(());
    }
    let alerts = host.alerts()?;
    for standing in &alerts {
        let alert = &standing.alert;
        let Alert { id, is_for_group, raised, organisation, alias, position, acknowledged, .. } = alert;
        let details =
            details(organisation.as_deref(), alias.as_deref(), position.map(|it| (it.latitude, it.longitude)));
        let target = if *is_for_group { &id.target } else { "one user" };
        println!("{} alert by {} for {target} since {}{details}", id.service, id.user, time(*raised));
        print_reach(alert);
        if let Some(Acknowledgement { by, time: when, reason }) = acknowledged {
            let reason = reason.as_deref().map(|reason| format!(": {}", one_line(reason))).unwrap_or_default();
            println!("  acknowledged by {} at {}{reason}", one_line(by), time(*when));
        }
        for Recipient { user, attempts, waiting, .. } in &standing.recipients {
            match waiting {
                None => println!("  told      {user}"),
                Some(cause) => {
                    println!("  not told  {user}: {cause}, after {}", site::counted(*attempts as usize, "attempt"))
                }
            }
        }
    }
    if alerts.is_empty() {
        println!("no alert stands");
    }
    print_groups(&host.group_states()?);
    Ok(())
}
