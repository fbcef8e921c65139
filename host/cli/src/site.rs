//! `mcx check` and `mcx reload`, and how the other commands open a site.

use std::path::Path;

use anyhow::{Result, ensure};
use mcx_host::config::Log;
use mcx_host::reload::{self, Unconfirmed};
use mcx_host::{Checked, Config, Finding, Host, Options, Runtime};

pub(crate) fn runtime() -> Result<Runtime> {
    Runtime::new(mcx_builtin::COMPONENT)
}

pub(crate) fn log_to_stderr(log: &Log) {
    let builder = tracing_subscriber::fmt().with_writer(std::io::stderr).with_max_level(log.level).with_target(false);
    let _ = if log.json { builder.json().flatten_event(true).try_init() } else { builder.try_init() };
}

/// A host that sends no SIP. It loads the documents only into a store that has never had any.
pub(crate) fn open(file: &Path) -> Result<Host> {
    open_with(Config::load(file)?)
}

pub(crate) fn open_with(config: Config) -> Result<Host> {
    let mut host = Host::open(&runtime()?, config, Options::command())?;
    if !host.is_installed()? {
        host.install()?;
    }
    host.use_the_nodes_webhooks()?;
    Ok(host)
}

pub(crate) fn check(file: &Path) -> Result<()> {
    let Checked { config, findings } = mcx_host::check(&runtime()?, file)?;
    for finding in &findings {
        println!("{finding}");
    }
    let faults = findings.iter().filter(|finding| finding.fault).count();
    ensure!(faults == 0, "the site has {}", counted(faults, "fault"));
    println!("{} and its documents are sound", file.display());
    if let Some(remark) = config.and_then(|config| config.media.remark()) {
        eprintln!("note: {remark}");
    }
    Ok(())
}

/// Gives the warnings.
pub(crate) fn try_reload(file: &Path) -> Result<Vec<Finding>> {
    let config = Config::load(file)?;
    reload::check_store(&config)?;
    open_with(config)?.reload()
}

pub(crate) fn reload(file: &Path) -> Result<()> {
    let warnings = try_reload(file).inspect_err(|error| {
        if !error.is::<Unconfirmed>() {
            eprintln!("The reload is refused, and the old site stays.");
        }
    })?;
    for warning in warnings {
        println!("{warning}");
    }
    println!("reloaded");
    Ok(())
}

pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
