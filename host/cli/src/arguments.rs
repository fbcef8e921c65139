//! The command line.

use std::path::PathBuf;

use clap::{Parser, Subcommand};

/// Mission-critical emergency alerts for SIP proxies
#[derive(Parser)]
#[command(name = "mcx", version)]
pub(crate) struct Arguments {
    /// The site's configuration
    #[arg(long, short, global = true, value_name = "FILE", default_value = "mcx.toml")]
    pub(crate) config: PathBuf,
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Tell the whole story on loopback, with nothing to set up
    Demo,
    /// Write a small working site into a folder
    Init {
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
    /// Turn a roster of users and groups into documents and bindings
    Import(crate::import::Arguments),
    /// Check the configuration and the documents
    Check,
    /// Run the sample SIP edge, and any HTTP interface that is configured
    Serve,
    /// Run only the HTTP interfaces, beside Kamailio
    Admin,
    /// Load the documents and the settings again, without a restart
    Reload,
    /// Show the standing alerts, and who has yet to hear of each
    Alerts {
        /// Print a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Show the named areas
    Areas {
        /// Print them as GeoJSON
        #[arg(long)]
        json: bool,
    },
    /// Raise an alert for whoever is in an area, or comes into it
    Raise(crate::areas::Raise),
    /// Take charge of a user's alert; it goes on standing
    Acknowledge(crate::orders::OnAlert),
    /// End a user's alert, and tell everyone who may be showing it
    Cancel(crate::orders::OnAlert),
    /// End a group's emergency or imminent peril; its alerts go on standing
    EndEmergency(crate::orders::OnGroup),
    /// Show users: whether they are registered, their groups, aliases and alerts
    Users(crate::users::Arguments),
    /// Test the webhooks, or show how they fare
    #[command(subcommand)]
    Webhook(crate::webhook::Command),
    /// Show the component, the nodes, and the groups in emergency
    Status {
        /// Print a JSON object
        #[arg(long)]
        json: bool,
    },
    /// Show, step by step, what would happen to the SIP requests in a capture
    Explain(crate::explain::Arguments),
    /// Export the audit trail
    Audit(crate::audit::Arguments),
    /// Export, swap or roll back the component
    #[command(subcommand)]
    Plugin(crate::plugin::Command),
    /// Back up the store, or copy it to another
    #[command(subcommand)]
    Store(crate::store::Command),
    /// Act as a user's client
    Client(crate::client::Arguments),
    /// Make keys for signalling protection
    #[command(subcommand)]
    Kms(crate::kms::Command),
    /// Act as the gateway to a land mobile radio system
    #[command(subcommand)]
    Lmr(crate::lmr::Command),
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    #[command(hide = true)]
    Manual { folder: PathBuf },
}
