//! `mcx areas` and `mcx raise`.

use std::path::Path;

use anyhow::{Result, anyhow};
use clap::{ArgGroup, Args};
use mcx_host::wit::{AlertId, Area, AreaOrder, Position};
use mcx_syntax::text::one_line;
use mcx_wire::Service;

use crate::place::Place;
use crate::{orders, site};

#[derive(Args)]
#[command(group = ArgGroup::new("whom").required(true).multiple(true))]
pub(crate) struct Raise {
    /// Alert whoever is in this area; repeat it for several
    #[arg(long, value_name = "NAME", group = "whom")]
    area: Vec<String>,
    /// Alert whoever is within this distance of --position
    #[arg(long, value_name = "METRES", group = "whom", requires = "position")]
    near: Option<u32>,
    /// Alert whoever matches these, such as alias:engine-*,member:medics
    #[arg(long, value_name = "TEXT", group = "whom")]
    criteria: Option<String>,
    #[command(flatten)]
    place: Place,
    /// Your name, for the audit trail
    #[arg(long, value_name = "NAME")]
    by: String,
    /// mcptt, mcdata or mcvideo [default: mcptt, unless only others are on]
    #[arg(long)]
    service: Option<Service>,
    /// Why; the participants are told it
    #[arg(long, value_name = "TEXT")]
    reason: Option<String>,
}

pub(crate) fn raise(config: &Path, Raise { area, near, criteria, place, by, service, reason }: Raise) -> Result<()> {
    let places = area.iter().map(|name| format!("area:{name}")).chain(near.map(|metres| format!("near:{metres}")));
    let criteria = places.chain(criteria).collect::<Vec<_>>().join(",");
    let position = place.position.map(|it| Position { latitude: it.latitude, longitude: it.longitude });
    let order = AreaOrder { service: service.map(|it| it.to_string()), criteria, position, by, reason };
    let mut host = site::open(config)?;
    let (id, _) = host.raise(&order)?.map_err(|objection| anyhow!("{}", one_line(objection.cause())))?;
    let matching = host.recipients(&id)?.len();
    let AlertId { service, target, .. } = id;
    println!("raised the {service} ad hoc alert {target}, which has {} so far", site::counted(matching, "recipient"));
    orders::note_absence_of_nodes(&mut host);
    Ok(())
}

pub(crate) fn list(config: &Path, json: bool) -> Result<()> {
    let areas = site::open(config)?.areas()?;
    if json {
        println!("{:#}", mcx_operator::json::areas(&areas));
        return Ok(());
    }
    for Area { name, is_for_alert, groups, .. } in &areas {
        let alert = is_for_alert.then(|| ", an emergency alert area".to_owned());
        let purposes: String =
            alert.into_iter().chain(groups.iter().map(|it| format!(", an area of group {it}"))).collect();
        println!("{}", one_line(&format!("{name}{purposes}")));
    }
    if areas.is_empty() {
        println!("the site has no area");
    }
    Ok(())
}
