//! `mcx acknowledge`, `mcx cancel` and `mcx end-emergency`.

use std::path::Path;

use anyhow::{Result, anyhow};
use clap::Args;
use mcx_host::Host;
use mcx_host::wit::{AlertId, Order, Verb};
use mcx_syntax::text::one_line;
use mcx_wire::Service;

use crate::site;

#[derive(Args)]
pub(crate) struct OnAlert {
    /// Whose alert: an ID, or a name. With an ad hoc group it can be left out
    #[arg(long, value_name = "ID", required_unless_present = "group")]
    user: Option<String>,
    /// Its group, or the user at whom it is aimed, if several stand
    #[arg(long, value_name = "ID")]
    group: Option<String>,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
pub(crate) struct OnGroup {
    /// The group's ID, or its name
    #[arg(long, value_name = "ID")]
    group: String,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
struct Common {
    /// Your name, for the audit trail
    #[arg(long, value_name = "NAME")]
    by: String,
    /// mcptt, mcdata or mcvideo, if several fit
    #[arg(long)]
    service: Option<Service>,
    /// Why, for the audit trail
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
}

pub(crate) fn on_alert(config: &Path, verb: Verb, OnAlert { user, group, common }: OnAlert) -> Result<()> {
    let AlertId { service, target, user } = give(config, verb, user, group, common)?;
    let done = if verb == Verb::Cancel { "cancelled" } else { "acknowledged" };
    println!("{done} the {service} alert by {user} for {target}");
    Ok(())
}

pub(crate) fn on_group(config: &Path, OnGroup { group, common }: OnGroup) -> Result<()> {
    let AlertId { service, target, .. } = give(config, Verb::EndEmergency, None, Some(group), common)?;
    println!("{service} group {target} is back to normal");
    Ok(())
}

fn give(config: &Path, verb: Verb, user: Option<String>, target: Option<String>, common: Common) -> Result<AlertId> {
    let mut host = site::open(config)?;
    let Common { by, service, reason } = common;
    let order = Order { verb, user, target, service: service.map(|it| it.to_string()), raised: None, by, reason };
    let (id, _) = host.order(&order)?.map_err(|objection| anyhow!("{}", one_line(objection.cause())))?;
    note_absence_of_nodes(&mut host);
    Ok(id)
}

pub(crate) fn note_absence_of_nodes(host: &mut Host) {
    if host.nodes().is_ok_and(|nodes| nodes.is_empty()) {
        eprintln!("note: no node is running, so nobody is told until one starts");
    }
}
