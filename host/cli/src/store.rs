//! `mcx store`: backups, and moves between stores.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use mcx_host::store::{self, Location};
use mcx_host::{Config, Environment, System};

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
    let source = Config::load(config)?.store;
    if let Location::Sqlite(file) = &source {
        ensure!(file.exists(), "there is no store at {}", file.display());
    }
    let copy_to = |target: Location| store::copy(&mut *source.open()?, &mut *target.open()?, System.now());
    match command {
        Command::Copy { target } => {
            copy_to(Location::parse(&target, Path::new(""))?)?;
            println!("copied; set `store` in {} to use the copy", config.display());
        }
        Command::Backup { file } => {
            ensure!(!file.exists(), "{} already exists", file.display());
            let unwritable = || format!("cannot write {}", file.display());
            // Half a backup must never bear its name.
            let folder =
                tempfile::tempdir_in(std::path::absolute(&file)?.with_file_name("")).with_context(unwritable)?;
            let partial = folder.path().join("backup.db");
            copy_to(Location::Sqlite(partial.clone()))?;
            std::fs::rename(partial, &file).with_context(unwritable)?;
            println!("backed up to {}", file.display());
        }
    }
    Ok(())
}
