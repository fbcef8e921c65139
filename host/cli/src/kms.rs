//! `mcx kms`.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::{Args, Subcommand};
use mcx_host::Config;
use mcx_host::store::Location;
use mcx_kms::Kms;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Make a test KMS beside the configuration, and put its certificate and the server's keys among the documents
    Init(Periods),
    /// Issue a user's keys from the test KMS, for `mcx client --keys`; or with no user, renew the server's
    Issue {
        /// The user's ID, or their name in the site's domain
        #[arg(long, value_name = "ID")]
        user: Option<String>,
        #[command(flatten)]
        periods: Periods,
    },
    /// Make a random SPK for a partner, among the documents
    Spk {
        /// The domain of a [[partner]]
        #[arg(long, value_name = "DOMAIN")]
        partner: String,
    },
}

#[derive(Args)]
pub(crate) struct Periods {
    /// For how many key periods of 30 days, from the current one
    #[arg(long, default_value_t = 3, value_name = "COUNT", value_parser = clap::value_parser!(u64).range(1..=120))]
    periods: u64,
}

pub(crate) fn run(file: &Path, command: Command) -> Result<()> {
    const RELOAD: &str = "Run `mcx reload` for the server to take it up.";
    let config = Config::load(file)?;
    let kms = Kms::of(&config);
    let (written, advice) = match command {
        Command::Init(Periods { periods }) => (kms.init(periods)?, RELOAD),
        Command::Issue { user: None, periods } => (kms.issue_to_server(periods.periods)?, RELOAD),
        Command::Issue { user: Some(user), periods } => {
            (vec![kms.issue_to_user(&user, periods.periods)?], "Give it to `mcx client` with --keys.")
        }
        Command::Spk { partner } => {
            (vec![kms.make_spk(&partner)?], "Give the partner its id and its key, and then run `mcx reload`.")
        }
    };
    let here = std::env::current_dir().unwrap_or_default();
    for path in &written {
        println!("wrote {}", path.strip_prefix(&here).unwrap_or(path).display());
    }
    println!("{advice}");
    let is_roots_alone = |path: &PathBuf| path.metadata().is_ok_and(|it| it.uid() == 0 && it.mode() & 0o044 == 0);
    if matches!(config.store, Location::Postgres(_))
        && !is_roots_alone(&config.file)
        && written.iter().any(is_roots_alone)
    {
        eprintln!(
            "note: only root can read these keys, since {} does not show who the service is. If that is another user, \
             give both the service's group, and mode 640.",
            file.display()
        );
    }
    Ok(())
}
