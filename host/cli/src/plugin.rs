//! `mcx plugin`: the component's life cycle.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Subcommand;
use mcx_host::files;

use crate::{alerts, site};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Write the built-in component to a file
    Export { file: PathBuf },
    /// Check a component, and have it take every later event on every node
    Swap { file: PathBuf },
    /// Return to the component before this one
    Rollback,
    /// Show the active component, and what each node runs
    Status {
        /// Print a JSON object
        #[arg(long)]
        json: bool,
    },
}

pub(crate) fn run(config: &Path, command: Command) -> Result<()> {
    match command {
        Command::Export { file } => files::Readers::of_file(config).write(&file, mcx_builtin::COMPONENT)?,
        Command::Swap { file } => {
            let bytes = files::read(&file)?;
            println!("active: {}", site::open(config)?.swap(bytes)?);
        }
        Command::Rollback => println!("active: {}", site::open(config)?.rollback()?),
        Command::Status { json } => status(config, json)?,
    }
    Ok(())
}

pub(crate) fn status(config: &Path, json: bool) -> Result<()> {
    let mut host = site::open(config)?;
    if json {
        println!("{:#}", mcx_operator::json::status(&mut host)?);
        return Ok(());
    }
    let status = host.status()?;
    println!("active: {}", status.active);
    if let Some(previous) = &status.previous {
        println!("previous: {previous}");
    }
    for (name, node) in &status.nodes {
        println!("node {name}: {} at {}", node.kind, node.contact);
        for worker in &node.workers {
            let lag = if worker.component == status.active.sha256 { "" } else { ", and follows before its next event" };
            println!("  process {} runs sha256:{}{lag}", worker.pid, worker.component);
        }
    }
    if status.nodes.is_empty() {
        println!("no node is running");
    }
    alerts::print_groups(&host.group_states()?);
    Ok(())
}
