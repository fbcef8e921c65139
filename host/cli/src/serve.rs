//! `mcx serve` and `mcx admin`.

use std::path::Path;

use anyhow::{Result, ensure};
use mcx_host::Config;
use mcx_host::store::Outage;
use tokio::signal::unix::{SignalKind, signal};

use crate::executor::{block_on, stop_signal};
use crate::{http, site};

pub(crate) fn edge(file: &Path) -> Result<()> {
    let (config, runtime) = (Config::load(file)?, site::runtime()?);
    site::log_to_stderr(&config.log);
    // They say why, while the edge waits for its store.
    http::Interfaces::bind(&config)?.start(&runtime)?;
    block_on(async {
        let (stop, mut hangups, file) = (stop_signal()?, signal(SignalKind::hangup())?, config.file.clone());
        tokio::spawn(async move {
            while hangups.recv().await.is_some() {
                let file = file.clone();
                let _ = tokio::task::spawn_blocking(move || reload(&file)).await;
            }
        });
        let ready = |sip: &mcx_host::config::Sip| {
            let addresses = sip.listen.iter().map(|(transport, address)| format!("{} {address}", transport.name()));
            tracing::info!("ready on {}", addresses.collect::<Vec<_>>().join(", "));
        };
        mcx_edge::serve(&runtime, config, ready, stop).await
    })?;
    tracing::info!("stopped");
    Ok(())
}

fn reload(file: &Path) {
    match site::open(file).and_then(|mut host| host.reload()) {
        Ok(warnings) => {
            warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
            tracing::info!("reloaded");
        }
        Err(error) => format!("{error:#}").lines().for_each(|line| tracing::error!("the reload is refused: {line}")),
    }
}

pub(crate) fn admin(file: &Path) -> Result<()> {
    let config = Config::load(file)?;
    site::log_to_stderr(&config.log);
    ensure!(config.admin.is_some() || config.lmr.is_some(), "the configuration has neither [admin] nor [lmr]");
    match site::open(file) {
        Err(error) if Outage::of(&error).is_some() => tracing::error!("the store failed: {error:#}"),
        opened => drop(opened?),
    }
    block_on(async {
        let stop = stop_signal()?;
        http::Interfaces::bind(&config)?.start(&site::runtime()?)?;
        stop.await;
        Ok(())
    })
}
