//! `mcx alerts`, and the JSON forms of what it shows.

use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use mcx_host::wit::{Alert, GroupState, Recipient};
use mcx_syntax::text::one_line;
use serde_json::{Value, json};

use crate::site;

/// Milliseconds since the Unix epoch, in RFC 3339.
pub(crate) fn time(instant: u64) -> String {
    humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(instant)).to_string()
}

pub(crate) fn alert_json(alert: &Alert) -> Value {
    let recipient = |Recipient { user, address, attempts, waiting }: &Recipient| json!({ "user": user, "address": address, "told": waiting.is_none(), "attempts": attempts, "waiting": waiting });
    let Alert { service, group, user, raised, organisation, alias, position, recipients } = alert;
    json!({
        "service": service, "group": group, "user": user, "raised": time(*raised), "organisation": organisation,
        "alias": alias, "position": position, "recipients": recipients.iter().map(recipient).collect::<Value>(),
    })
}

pub(crate) fn group_json(GroupState { service, group, emergency, imminent_peril, user, since }: &GroupState) -> Value {
    json!({
        "service": service, "group": group, "emergency": emergency, "imminent_peril": imminent_peril, "user": user,
        "since": time(*since),
    })
}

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

pub(crate) fn run(config: &Path, json: bool) -> Result<()> {
    let mut host = site::open(config)?;
    let alerts = host.alerts()?;
    if json {
        println!("{:#}", alerts.iter().map(alert_json).collect::<Value>());
        return Ok(());
    }
    for Alert { service, group, user, raised, organisation, alias, position, recipients } in &alerts {
        let details =
            details(organisation.as_deref(), alias.as_deref(), position.map(|it| (it.latitude, it.longitude)));
        println!(
            "{service} alert by {user} for {} since {}{details}",
            group.as_deref().unwrap_or("one user"),
            time(*raised)
        );
        for Recipient { user, attempts, waiting, .. } in recipients {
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
