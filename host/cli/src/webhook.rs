//! `mcx webhook`.

use std::path::Path;

use anyhow::{Result, ensure};
use clap::Subcommand;
use mcx_host::Config;
use mcx_host::webhook::Message;

use crate::site;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Send each [[webhook]] a signed event of the type "test", once, and show how it answers
    Test,
    /// Show how many events each [[webhook]] has yet to take, and why
    Status,
}

pub(crate) fn run(file: &Path, command: Command) -> Result<()> {
    let config = Config::load(file)?;
    ensure!(!config.webhooks.is_empty(), "{} has no [[webhook]]", file.display());
    match command {
        Command::Test => test(&config),
        Command::Status => status(config),
    }
}

fn test(config: &Config) -> Result<()> {
    let message = Message::test();
    let mut failures = 0;
    for receiver in &config.webhooks {
        match receiver.send(&message, config.timeouts.webhook) {
            Ok(status) => println!("webhook {receiver} took {} with {status}", message.id),
            Err(error) => {
                println!("webhook {receiver} failed: {error:#}");
                failures += 1;
            }
        }
    }
    ensure!(failures == 0, "the test failed for {}", site::counted(failures, "webhook"));
    Ok(())
}

fn status(config: Config) -> Result<()> {
    let mut host = site::open_with(config)?;
    let progress = host.webhook_progress()?;
    for (receiver, progress) in host.config().webhooks.iter().zip(progress) {
        let Some(progress) = progress else {
            println!("webhook {receiver}: no running node sends to it");
            continue;
        };
        let failure = progress.failure.map(|cause| format!("; {cause}")).unwrap_or_default();
        println!("webhook {receiver}: {} pending{failure}", site::counted(progress.pending, "event"));
    }
    Ok(())
}
