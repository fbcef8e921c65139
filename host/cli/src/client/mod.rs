//! `mcx client`: the reference client.

mod listen;
pub(crate) mod output;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use mcx_client::agent::{Agent, NOTIFICATION_TIMEOUT, keys, setup};
use mcx_client::{AdHocAlert, Cancellation};
use mcx_host::Config;
use mcx_syntax::Uri;
use mcx_wire::Service;
use mcx_wire::documents::Target;
use tokio::time::timeout;

use crate::executor;
use crate::place::Place;
use listen::Listener;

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
        /// In place of a group, raise an ad hoc alert for whoever matches, such as near:500,alias:engine-*
        #[arg(long, value_name = "TEXT", conflicts_with = "group")]
        criteria: Option<String>,
        /// Why, for the participants of an ad hoc alert
        #[arg(long, value_name = "TEXT", requires = "criteria")]
        reason: Option<String>,
        /// Activate this functional alias, and alert under it
        #[arg(long, value_name = "ID")]
        alias: Option<String>,
        #[command(flatten)]
        place: Place,
    },
    /// Replace the criteria of the user's ad hoc alert
    Modify {
        #[arg(long, value_name = "TEXT")]
        criteria: String,
        /// Its group, if the user has several
        #[arg(long, value_name = "ID")]
        group: Option<String>,
    },
    /// Send one location report
    #[command(mut_arg("position", |position| position.required(true)))]
    Report {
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
        /// It is an ad hoc alert; without --group, the user's only one
        #[arg(long, conflicts_with_all = ["originated_by", "emergency"])]
        ad_hoc: bool,
    },
    /// Show alerts as they arrive
    Listen {
        /// First affiliate to these
        #[arg(long, value_name = "ID")]
        group: Vec<String>,
        /// Stop after this many
        #[arg(long)]
        count: Option<usize>,
        #[command(flatten)]
        place: Place,
    },
    /// End the client's binding, its key and its affiliations
    SignOut,
}

pub(crate) fn run(file: &Path, arguments: Arguments) -> Result<()> {
    let config = Config::load(file)?;
    let service = arguments.service.unwrap_or(mcx_site::default_service(&config, Service::Mcptt));
    let user = arguments.user.as_deref().context("give --user")?;
    let (client, contact) = setup::client(&config, service, user, arguments.identity.as_ref())?;
    let (sip, any_port) = setup::route(&config, arguments.server.clone())?;
    let protection = match arguments.keys.as_slice() {
        [] => None,
        files => Some(keys::protection(&config, &client.identity, files)?),
    };
    let contact = arguments
        .bind
        .or(contact)
        .with_context(|| format!("no [[binding]] gives {} a contact; give --bind", client.identity.user));
    executor::block_on(async {
        let at_contact = async { Agent::start(client.clone(), contact?, sip.clone()).await }.await;
        let is_reachable = at_contact.is_ok();
        let mut agent = match (at_contact, &arguments.command) {
            (Ok(agent), _) => agent,
            (Err(error), Command::Listen { .. }) => return Err(error),
            // A listener of the same user may hold the port. What the server sends then goes to it.
            (Err(_), _) => Agent::start(client, any_port, sip).await?,
        };
        agent.password = std::env::var("MCX_PASSWORD").ok();
        if agent.password.is_some() && is_reachable {
            agent.register().await?;
        }
        agent.protection = protection;
        let read = |file: &PathBuf| std::fs::read_to_string(file).map_err(mcx_host::files::fault("read", file));
        let token = arguments.token_file.as_ref().map(read).transpose()?;
        let needs_configuration =
            matches!(&arguments.command, Command::Listen { place, .. } if place.position.is_some());
        if token.is_some() || agent.protection.is_some() || needs_configuration {
            agent.authorise(token.as_deref().map(str::trim)).await?;
        }
        act(&mut agent, mcx_site::domain(&config).as_deref(), &arguments, is_reachable).await?;
        while let Ok(heard) = timeout(Duration::from_millis(20), agent.hear()).await {
            output::show(&heard, arguments.json)?;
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
        Command::Listen { group, count, place } => {
            let listener =
                Listener { groups: ids(group)?, position: place.position, count: *count, json: arguments.json };
            return listener.run(agent).await;
        }
        Command::Report { place } => {
            agent.report(place.position.context("give --position")?).await?;
            eprintln!("reported");
            return Ok(());
        }
        Command::Alert { criteria: Some(criteria), reason, alias, place, .. } => {
            let alias = alias.as_ref().map(id).transpose()?;
            agent.activate(alias.as_ref()).await;
            let alert =
                AdHocAlert { criteria: criteria.clone(), reason: reason.clone(), position: place.position, alias };
            eprintln!("its group is {}", agent.ask_ad_hoc(|client| client.raise_ad_hoc(&alert)).await?);
        }
        Command::Modify { criteria, group } => {
            let group = group.as_ref().map(id).transpose()?;
            let alert = AdHocAlert { criteria: criteria.clone(), ..AdHocAlert::default() };
            agent.ask_ad_hoc(|client| client.modify_ad_hoc(group.as_ref(), &alert)).await?;
        }
        Command::Cancel { group, ad_hoc: true, .. } => {
            let group = group.as_ref().map(id).transpose()?;
            agent.ask_ad_hoc(|client| client.cancel_ad_hoc(group.as_ref())).await?;
        }
        Command::SignOut => {
            agent.request(agent.client.sign_out()).await?;
            eprintln!("signed out");
            return Ok(());
        }
        Command::Alert { group, alias, place, .. } => {
            agent.raise(&target(group, agent)?, place.position, alias.as_ref().map(id).transpose()?.as_ref()).await?;
        }
        Command::Cancel { group, originated_by, emergency, .. } => {
            let cancellation =
                Cancellation { originated_by: originated_by.as_ref().map(id).transpose()?, emergency: *emergency };
            agent.cancel(&target(group, agent)?, &cancellation).await?;
        }
    }
    eprintln!("accepted by the server");
    while is_reachable && let Ok(heard) = timeout(NOTIFICATION_TIMEOUT, agent.hear()).await {
        output::show(&heard, arguments.json)?;
        if output::is_receipt(&heard) {
            break;
        }
    }
    Ok(())
}

async fn affiliate(agent: &mut Agent, groups: &[Uri]) -> Result<()> {
    agent.affiliate(groups).await?;
    let names: Vec<_> = groups.iter().map(Uri::as_str).collect();
    eprintln!("affiliated to {}", if names.is_empty() { "no group".into() } else { names.join(", ") });
    Ok(())
}
