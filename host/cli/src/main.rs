//! The `mcx` command.

mod alerts;
mod areas;
mod arguments;
mod audit;
mod client;
mod demo;
mod executor;
mod explain;
mod import;
mod init;
mod kms;
mod lmr;
mod orders;
mod place;
mod plugin;
mod serve;
mod site;
mod store;
mod users;
mod webhook;

use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser};
use mcx_host::Faults;
use mcx_host::wit::Verb;

use arguments::{Arguments, Command};

fn main() -> ExitCode {
    let Arguments { config, command } = Arguments::parse();
    if !matches!(command, Command::Serve | Command::Admin | Command::Demo | Command::Client(_) | Command::Webhook(_)) {
        // SAFETY: no other thread runs yet. A closed pipe then ends the command quietly, as `| head` expects.
        unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
    }
    match run(&config, command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            if error.chain().count() == 1 && error.is::<Faults>() {
                eprintln!("{error}")
            } else {
                eprintln!("error: {error:#}")
            }
            ExitCode::FAILURE
        }
    }
}

fn run(config: &std::path::Path, command: Command) -> Result<()> {
    match command {
        Command::Demo => demo::run(),
        Command::Init { folder } => init::run(&folder),
        Command::Import(arguments) => import::run(config, arguments),
        Command::Check => site::check(config),
        Command::Serve => serve::edge(config),
        Command::Admin => serve::admin(config),
        Command::Reload => site::reload(config),
        Command::Alerts { json } => alerts::run(config, json),
        Command::Areas { json } => areas::list(config, json),
        Command::Raise(arguments) => areas::raise(config, arguments),
        Command::Acknowledge(arguments) => orders::on_alert(config, Verb::Acknowledge, arguments),
        Command::Cancel(arguments) => orders::on_alert(config, Verb::Cancel, arguments),
        Command::EndEmergency(arguments) => orders::on_group(config, arguments),
        Command::Users(arguments) => users::run(config, &arguments),
        Command::Webhook(command) => webhook::run(config, command),
        Command::Status { json } => plugin::status(config, json),
        Command::Explain(arguments) => explain::run(config, &arguments),
        Command::Audit(arguments) => audit::run(config, &arguments),
        Command::Plugin(command) => plugin::run(config, command),
        Command::Store(command) => store::run(config, command),
        Command::Client(arguments) => client::run(config, arguments),
        Command::Kms(command) => kms::run(config, command),
        Command::Lmr(command) => lmr::run(config, command),
        Command::Completions { shell } => {
            clap_complete::generate(shell, &mut Arguments::command(), "mcx", &mut std::io::stdout());
            Ok(())
        }
        Command::Manual { folder } => Ok(clap_mangen::generate_to(Arguments::command(), folder)?),
    }
}
