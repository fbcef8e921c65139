//! `mcx serve` and `mcx admin`.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use mcx_host::Config;
use mcx_host::reload::{Following, Part, Unconfirmed};
use mcx_host::store::Outage;
use mcx_operator::Interfaces;
use tokio::signal::unix::{SignalKind, signal};

use crate::executor::{block_on, stop_signal};
use crate::site;

/// The log is set up once.
fn log_part() -> Part {
    Part::new(&["log"], |_| Ok(Box::new(|| ())))
}

pub(crate) fn edge(file: &Path) -> Result<()> {
    let config = Config::load(file)?;
    let runtime = site::runtime()?;
    site::log_to_stderr(&config.log);
    // They say why, while the edge waits for its store.
    let interfaces = Interfaces::bind(&config)?;
    let parts = vec![log_part(), interfaces.part()];
    interfaces.start(&runtime)?;
    block_on(async {
        let stop = stop_signal()?;
        reload_on_hangup(config.file.clone())?;
        let ready = |sip: &mcx_host::config::Sip| {
            let addresses = sip.listen.iter().map(|(transport, address)| format!("{} {address}", transport.name()));
            tracing::info!("ready on {}", addresses.collect::<Vec<_>>().join(", "));
        };
        mcx_edge::serve(&runtime, config, parts, ready, stop).await
    })?;
    tracing::info!("stopped");
    Ok(())
}

fn reload_on_hangup(file: PathBuf) -> Result<()> {
    let mut hangups = signal(SignalKind::hangup())?;
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            let file = file.clone();
            let _ = tokio::task::spawn_blocking(move || reload(&file)).await;
        }
    });
    Ok(())
}

fn reload(file: &Path) {
    match site::try_reload(file) {
        Ok(warnings) => {
            for warning in warnings {
                tracing::warn!("{warning}");
            }
            tracing::info!("reloaded");
        }
        Err(error) if error.is::<Unconfirmed>() => tracing::error!("{error:#}"),
        Err(error) => {
            for line in format!("{error:#}").lines() {
                tracing::error!("the reload is refused: {line}");
            }
        }
    }
}

pub(crate) fn admin(file: &Path) -> Result<()> {
    let config = Config::load(file)?;
    site::log_to_stderr(&config.log);
    ensure!(config.admin.is_some() || config.lmr.is_some(), "the configuration has neither [admin] nor [lmr]");
    match site::open_with(config.clone()) {
        Err(error) if Outage::of(&error).is_some() => tracing::error!("the store failed: {error:#}"),
        Err(error) => return Err(error),
        Ok(_) => {}
    }
    block_on(async {
        let stop = stop_signal()?;
        reload_on_hangup(config.file.clone())?;
        let interfaces = Interfaces::bind(&config)?;
        let runtime = site::runtime()?;
        // It takes part in reloads before it takes any token.
        let _following = Following::start(&config, "mcx admin", vec![log_part(), interfaces.part()])?;
        interfaces.start(&runtime)?;
        stop.await;
        Ok(())
    })
}
