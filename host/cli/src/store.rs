//! `mcx store`: backups, and moves between stores.

use std::fs::{File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use mcx_host::store::{self, Location};
use mcx_host::{Config, Environment, System, files};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Write the store, as it is at one moment, to a new SQLite file; nodes keep running
    Backup { file: PathBuf },
    /// Copy the store into an empty one
    Copy {
        /// postgres://... or sqlite:FILE
        target: String,
    },
}

pub(crate) fn run(config: &Path, command: Command) -> Result<()> {
    let site = Config::load(config)?;
    let Config { store: source, timeouts, .. } = &site;
    if let Location::Sqlite(file) = source {
        ensure!(file.try_exists().map_err(files::fault("read", file))?, "there is no store at {}", file.display());
    }
    let back_up = |file: &Path| {
        store::back_up(&mut *source.open_within(timeouts)?, file, System.now())?;
        hand_over(file, &site)
    };
    match command {
        Command::Copy { target } => {
            match Location::parse(&target, &std::env::current_dir()?)? {
                Location::Sqlite(file) if !file.exists() => back_up(&file)?,
                target => {
                    store::copy(&mut *source.open_within(timeouts)?, &mut *target.open_within(timeouts)?, System.now())?
                }
            }
            println!("copied; set `store` in {} to use the copy", config.display());
        }
        Command::Backup { file } => {
            ensure!(!file.exists(), "{} already exists", file.display());
            back_up(&file).context("there is no backup")?;
            println!("backed up to {}", file.display());
        }
    }
    Ok(())
}

/// A copy gets the store's owner, so that it can be put in the store's place. Failing that, it is a secret of the site's.
fn hand_over(copy: &Path, site: &Config) -> Result<()> {
    if let Location::Sqlite(original) = &site.store
        && original.metadata().is_ok_and(|it| (it.uid(), it.gid()) != (0, 0))
    {
        files::give_owner_of(original, copy);
        return Ok(());
    }
    let confide = || {
        let file = File::open(copy)?;
        site.readers().confide(&file, copy)?;
        // Whoever reads a store must be able to write it too.
        let mode = file.metadata()?.mode();
        let _ = file.set_permissions(Permissions::from_mode(mode | (mode & 0o040) >> 1));
        Ok(())
    };
    confide().map_err(files::fault("write", copy))
}
