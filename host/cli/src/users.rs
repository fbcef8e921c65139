//! `mcx users`.

use std::io::Write;
use std::path::Path;

use anyhow::{Result, ensure};
use clap::Args;
use mcx_host::wit::{Binding, User};
use mcx_operator::json;
use mcx_syntax::text::one_line;
use serde_json::Value;

use crate::site;

#[derive(Args)]
pub(crate) struct Arguments {
    /// Part of a user's ID, of a public identity or number, or of an active alias [default: all users]
    text: Option<String>,
    /// Print a JSON array
    #[arg(long)]
    json: bool,
}

pub(crate) fn run(config: &Path, Arguments { text, json }: &Arguments) -> Result<()> {
    let users = site::open(config)?.users(text.as_deref().unwrap_or_default(), u32::MAX)?;
    let mut out = std::io::BufWriter::new(std::io::stdout());
    if *json {
        writeln!(out, "{:#}", users.iter().map(json::user).collect::<Value>())?;
    } else {
        ensure!(!users.is_empty(), "no user matches");
        for user in &users {
            print(&mut out, user)?;
        }
    }
    Ok(out.flush()?)
}

fn print(out: &mut impl Write, user: &User) -> std::io::Result<()> {
    let organisation = user.organisation.as_deref().map(|name| format!(", {}", one_line(name))).unwrap_or_default();
    writeln!(out, "{}{organisation}{}", user.id, if user.enabled { "" } else { ": disabled or removed" })?;
    let mut line = |label: &str, text: &str| writeln!(out, "  {label:<12}{text}");
    for Binding { kind, service, identity, expires } in &user.bindings {
        match (kind.as_str(), service.as_ref().zip(*expires)) {
            (_, Some((service, end))) => {
                line("registered", &format!("{identity} in {service}, until {}", json::time(end)))
            }
            ("radio", _) => line("radio", "reached through the LMR gateway"),
            ("phone", _) => line("phone", identity),
            _ => line("bound", &format!("{identity}, by the configuration")),
        }?;
    }
    if user.bindings.is_empty() {
        line("registered", "no")?;
    }
    line("member of", &if user.groups.is_empty() { "no group".into() } else { user.groups.join(", ") })?;
    for (service, group) in &user.affiliations {
        line("affiliated", &format!("{group} in {service}"))?;
    }
    if user.affiliations.is_empty() {
        line("affiliated", "to no group, so no group's alert is heard")?;
    }
    for alias in &user.aliases {
        line("alias", alias)?;
    }
    for alert in &user.alerts {
        line("ALERT", &format!("for {} in {}, since {}", alert.id.target, alert.id.service, json::time(alert.raised)))?;
    }
    Ok(())
}
