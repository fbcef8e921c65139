//! `mcx lmr`: the LMR side of the IWF.

use std::path::Path;

use anyhow::{Result, anyhow};
use clap::{Args, Subcommand};
use mcx_host::Host;
use mcx_host::wit::{Position, RadioAction, RadioEvent, RadioRequest};
use mcx_operator::json;
use mcx_wire::Service;
use serde_json::Value;

use crate::place::Place;
use crate::{alerts, site};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// A radio raises an alert
    Alert {
        #[command(flatten)]
        radio: Radio,
        #[command(flatten)]
        place: Place,
    },
    /// A radio cancels an alert
    Cancel {
        #[command(flatten)]
        radio: Radio,
        /// Whose alert, if not the radio's own
        #[arg(long, value_name = "ID")]
        originated_by: Option<String>,
    },
    /// A radio joins a group
    Affiliate(Radio),
    /// A radio leaves a group
    Deaffiliate(Radio),
    /// Print what radios have yet to be told; it stays queued until it is acknowledged
    Events {
        /// Print a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Acknowledge events that have been passed on
    Ack {
        #[arg(required = true)]
        ids: Vec<u64>,
    },
}

#[derive(Args)]
pub(crate) struct Radio {
    /// The radio's user ID, or its name in the IWF's domain
    #[arg(long, value_name = "ID")]
    user: String,
    /// The group's ID, or its name in the site's domain
    #[arg(long, value_name = "ID")]
    group: String,
    /// mcdata, mcptt or mcvideo [default: mcdata, unless only others are on]
    #[arg(long)]
    service: Option<Service>,
}

pub(crate) fn event_line(event: &RadioEvent) -> String {
    let position = event.position.map(|position| (position.latitude, position.longitude));
    let pieces = [
        event.originator.as_ref().map(|user| format!(" by {user}")),
        event.group.as_ref().map(|group| format!(" in {group}")),
        Some(alerts::details(event.organisation.as_deref(), event.alias.as_deref(), position)),
        event.emergency.map(|state| format!(", emergency {state}")),
        event.imminent_peril.map(|state| format!(", imminent peril {state}")),
        event.cause.as_ref().map(|cause| format!(": {}", mcx_syntax::text::one_line(cause))),
    ];
    format!(
        "{} for {}: {} {}{}",
        event.id,
        event.user,
        event.service,
        json::radio_event_kind(event.kind),
        pieces.into_iter().flatten().collect::<String>()
    )
}

pub(crate) fn run(config: &Path, command: Command) -> Result<()> {
    let mut host = site::open(config)?;
    let (radio, action) = match command {
        Command::Events { json } => return print_events(&mut host, json),
        Command::Ack { ids } => {
            host.acknowledge(&ids)?;
            return Ok(());
        }
        Command::Alert { radio, place } => (
            radio,
            RadioAction::Alert(place.position.map(|it| Position { latitude: it.latitude, longitude: it.longitude })),
        ),
        Command::Cancel { radio, originated_by } => {
            let domain = mcx_site::domain(host.config());
            let originator = originated_by.map(|name| mcx_syntax::Uri::named(&name, domain.as_deref())).transpose()?;
            (radio, RadioAction::Cancel(originator.map(|id| id.to_string())))
        }
        Command::Affiliate(radio) => (radio, RadioAction::Affiliate),
        Command::Deaffiliate(radio) => (radio, RadioAction::Deaffiliate),
    };
    if host.nodes()?.is_empty() {
        host.reload_site()?;
        eprintln!("note: no node is running, so nothing goes out over SIP until one starts");
    }
    let config = host.config();
    let radio_domain = mcx_site::tables(config, "iwf").find_map(|table| table.text("domain"));
    let request = RadioRequest {
        service: radio.service.unwrap_or(mcx_site::default_service(config, Service::Mcdata)).to_string(),
        user: mcx_syntax::Uri::named(&radio.user, radio_domain)?.to_string(),
        group: mcx_syntax::Uri::named(&radio.group, mcx_site::domain(config).as_deref().or(radio_domain))?.to_string(),
        action,
    };
    host.radio(&request)?.map_err(|refusal| anyhow!("refused with {}: {}", refusal.status, refusal.cause))?;
    println!("accepted");
    Ok(())
}

fn print_events(host: &mut Host, json: bool) -> Result<()> {
    let events = host.radio_events(u32::MAX)?;
    if json {
        println!("{:#}", events.iter().map(json::radio_event).collect::<Value>());
    } else {
        for event in &events {
            println!("{}", event_line(event));
        }
    }
    Ok(())
}
