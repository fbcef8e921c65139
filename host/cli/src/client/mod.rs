//! `mcx client`: the reference client.

pub(crate) mod agent;
mod digest;
pub(crate) mod keys;
pub(crate) mod setup;

use std::io::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use mcx_client::{Cancellation, Indication, Kind};
use mcx_host::Config;
use mcx_syntax::Uri;
use mcx_wire::Service;
use mcx_wire::documents::Target;
use tokio::time::{Instant, sleep_until, timeout};

use crate::place::Place;
use crate::{alerts, executor, site};
use agent::{Agent, REGISTRATION_INTERVAL};

const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Args)]
#[command(after_help = "With a password in MCX_PASSWORD, it registers, and meets digest challenges.")]
pub(crate) struct Arguments {
    /// The user's ID, or their name in the site's domain
    #[arg(long, global = true, value_name = "ID")]
    user: Option<String>,
    /// mcptt, mcdata or mcvideo [default: mcptt, unless only others are on]
    #[arg(long, global = true)]
    service: Option<Service>,
    /// The public identity to speak from [default: that of the user's binding]
    #[arg(long, global = true, value_name = "URI")]
    identity: Option<Uri>,
    /// Where to send, such as sip:192.0.2.1:5060 [default: the site's sip.contact or sip.listen]
    #[arg(long, global = true, value_name = "URI")]
    server: Option<String>,
    /// The address and port to listen on [default: the contact of the user's binding]
    #[arg(long, global = true, value_name = "ADDRESS")]
    bind: Option<SocketAddr>,
    /// First authorise the service with the access token in this file
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Protect the signalling with the user's KmsKeyProv; repeat it for the KmsInit, unless the site has that
    #[arg(long, global = true, value_name = "FILE")]
    keys: Vec<PathBuf>,
    /// Print what is heard as JSON lines
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Make these all the client's groups; with none, leave them all
    Affiliate {
        #[arg(long, value_name = "ID")]
        group: Vec<String>,
    },
    /// Press the emergency button
    Alert {
        /// The group, or a user [default: the profile's dedicated group]
        #[arg(long, visible_alias = "to", value_name = "ID")]
        group: Option<String>,
        /// Activate this functional alias, and alert under it
        #[arg(long, value_name = "ID")]
        alias: Option<String>,
        #[command(flatten)]
        place: Place,
    },
    /// Cancel an alert
    Cancel {
        /// The group, or a user [default: the profile's dedicated group]
        #[arg(long, visible_alias = "to", value_name = "ID")]
        group: Option<String>,
        /// Whose alert, if not the user's own
        #[arg(long, value_name = "ID")]
        originated_by: Option<String>,
        /// End the group's emergency state too
        #[arg(long)]
        emergency: bool,
    },
    /// Show alerts as they arrive
    Listen {
        /// First affiliate to these
        #[arg(long, value_name = "ID")]
        group: Vec<String>,
        /// Stop after this many
        #[arg(long)]
        count: Option<usize>,
    },
    /// End the client's binding, its key and its affiliations
    SignOut,
}

fn kind_name(kind: Kind) -> &'static str {
    match kind {
        Kind::Alert => "alert",
        Kind::AlertCancelled => "alert-cancelled",
        Kind::Emergency => "emergency",
        Kind::EmergencyCancelled => "emergency-cancelled",
        Kind::ImminentPeril => "imminent-peril",
        Kind::ImminentPerilCancelled => "imminent-peril-cancelled",
        Kind::AlertReceipt => "alert-receipt",
        Kind::CancellationReceipt => "cancellation-receipt",
    }
}

pub(crate) fn line(heard: &Indication) -> String {
    let position = heard.position.map(|position| (position.latitude, position.longitude));
    let user = heard.user.as_ref().map(|user| format!(" of {user}")).unwrap_or_default();
    let group = heard.group.as_ref().map(|group| format!(" in {group}")).unwrap_or_default();
    let details = alerts::details(heard.organisation.as_deref(), heard.alias.as_ref().map(Uri::as_str), position);
    format!("{}{user}{group}{details}", kind_name(heard.kind).to_uppercase().replace('-', " "))
}

fn show(heard: &Indication, json: bool) -> Result<()> {
    let Indication { kind, user, group, organisation, alias, position } = heard;
    let object = serde_json::json!({
        "event": kind_name(*kind), "user": user, "group": group, "organisation": organisation, "alias": alias, "position": position,
    });
    Ok(writeln!(std::io::stdout(), "{}", if json { object.to_string() } else { line(heard) })?)
}

pub(crate) fn run(file: &Path, arguments: Arguments) -> Result<()> {
    let config = Config::load(file)?;
    let service = arguments.service.unwrap_or(site::default_service(&config, Service::Mcptt));
    let user = arguments.user.as_deref().context("give --user")?;
    let (client, contact) = setup::client(&config, service, user, arguments.identity.as_ref())?;
    let (sip, anywhere) = setup::route(&config, arguments.server.clone())?;
    let is_protected = !arguments.keys.is_empty();
    let protection = is_protected.then(|| keys::protection(&config, &client.identity, &arguments.keys)).transpose()?;
    let home = arguments
        .bind
        .or(contact)
        .with_context(|| format!("no [[binding]] gives {} a contact; give --bind", client.identity.user));
    executor::block_on(async {
        let at_home = async { Agent::start(client.clone(), home?, sip.clone()).await }.await;
        let is_reachable = at_home.is_ok();
        let mut agent = match (at_home, &arguments.command) {
            (Ok(agent), _) => agent,
            (Err(error), Command::Listen { .. }) => return Err(error),
            // A listener of the same user may hold the port. What the server sends then goes to it.
            (Err(_), _) => Agent::start(client, anywhere, sip).await?,
        };
        agent.password = std::env::var("MCX_PASSWORD").ok();
        if agent.password.is_some() && is_reachable {
            agent.register().await?;
        }
        agent.protection = protection;
        let read = |file: &PathBuf| std::fs::read_to_string(file).map_err(mcx_host::files::fault("read", file));
        let token = arguments.token_file.as_ref().map(read).transpose()?;
        if token.is_some() || agent.protection.is_some() {
            agent.authorise(token.as_deref().map(str::trim)).await?;
        }
        act(&mut agent, site::domain(&config).as_deref(), &arguments, is_reachable).await?;
        while let Ok(heard) = timeout(Duration::from_millis(20), agent.hear()).await {
            show(&heard, arguments.json)?;
        }
        Ok(())
    })
}

async fn act(agent: &mut Agent, domain: Option<&str>, arguments: &Arguments, is_reachable: bool) -> Result<()> {
    let id = |name: &String| Uri::named(name, domain);
    let ids = |names: &[String]| names.iter().map(id).collect::<Result<Vec<_>>>();
    let target =
        |name: &Option<String>, agent: &Agent| match (name, agent.client.profile.as_ref().map(|it| &it.alert_group)) {
            (Some(name), _) => id(name),
            (None, Some(Target::Only(group))) => Ok(group.clone()),
            (None, _) => anyhow::bail!("give --group: the user profile has no dedicated group"),
        };
    match &arguments.command {
        Command::Affiliate { group } => return affiliate(agent, &ids(group)?).await,
        Command::Listen { group, count } => return listen(agent, &ids(group)?, *count, arguments.json).await,
        Command::SignOut => return agent.request(agent.client.sign_out()).await.map(|_| eprintln!("signed out")),
        Command::Alert { group, alias, place } => {
            agent.raise(&target(group, agent)?, place.position, alias.as_ref().map(id).transpose()?.as_ref()).await?;
        }
        Command::Cancel { group, originated_by, emergency } => {
            let cancellation =
                Cancellation { originated_by: originated_by.as_ref().map(id).transpose()?, emergency: *emergency };
            agent.cancel(&target(group, agent)?, &cancellation).await?;
        }
    }
    eprintln!("accepted by the server");
    while is_reachable && let Ok(heard) = timeout(PATIENCE, agent.hear()).await {
        show(&heard, arguments.json)?;
        if matches!(heard.kind, Kind::AlertReceipt | Kind::CancellationReceipt) {
            break;
        }
    }
    Ok(())
}

/// A 200 says only that the request was taken, so the outcome is asked for.
pub(crate) async fn join(agent: &mut Agent, groups: &[Uri]) -> Result<()> {
    let response = agent.request(agent.client.affiliate(groups)).await?;
    let status = timeout(PATIENCE, agent.status()).await.context("the server sent no affiliation status")??;
    let own =
        status.tuples.iter().filter(|tuple| tuple.id == agent.client.identity.client).flat_map(|tuple| &tuple.items);
    let own: Vec<_> = own.map(|item| item.id.as_str()).collect();
    let cause = mcx_wire::headers::warnings(&response.headers)
        .pop()
        .unwrap_or("it does not exist, or the user is not a member".into());
    groups
        .iter()
        .find(|group| !own.contains(&group.as_str()))
        .map_or(Ok(()), |group| anyhow::bail!("not affiliated to {group}: {cause}"))
}

async fn affiliate(agent: &mut Agent, groups: &[Uri]) -> Result<()> {
    join(agent, groups).await?;
    let names: Vec<_> = groups.iter().map(Uri::as_str).collect();
    eprintln!("affiliated to {}", if names.is_empty() { "no group".into() } else { names.join(", ") });
    Ok(())
}

async fn listen(agent: &mut Agent, groups: &[Uri], count: Option<usize>, json: bool) -> Result<()> {
    let mut stop = std::pin::pin!(executor::stop_signal()?);
    if !groups.is_empty() {
        tokio::select! { result = affiliate(agent, groups) => result?, () = &mut stop => return Ok(()) }
    }
    eprintln!("listening as {}", agent.client.identity.user);
    let (mut left, mut renewal) = (count.unwrap_or(usize::MAX), Instant::now() + REGISTRATION_INTERVAL);
    while left > 0 {
        tokio::select! {
            heard = agent.hear() => left -= show(&heard, json).map(|()| 1)?,
            () = sleep_until(renewal), if agent.password.is_some() => {
                let registered = agent.register().await.inspect_err(|error| eprintln!("warning: cannot register: {error}"));
                renewal = Instant::now() + if registered.is_ok() { REGISTRATION_INTERVAL } else { PATIENCE };
            }
            () = &mut stop => break,
        }
    }
    Ok(())
}
