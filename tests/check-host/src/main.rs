//! `mcx-check-host`: plays the SIP core, its subscribers and its partners against a host of the mcx component, and
//! says which duties of `wit/README.md` the host keeps. It sees only what is on the wire.

mod network;
mod part;
mod runner;
mod scenarios;
mod scene;
mod site;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Args, Parser};

use network::Network;
use part::Part;
use runner::Verdict;
use scenarios::SCENARIOS;
use scene::Target;
use site::{Hops, Setup};

/// Checks over SIP that a host of the mcx component keeps the duties of wit/README.md.
#[derive(Parser)]
#[command(name = "mcx-check-host", version)]
enum Command {
    /// Writes the site that the host under test is to load: DIR/mcx.toml and DIR/documents.
    Site {
        /// A new or empty folder.
        #[arg(value_name = "DIR")]
        folder: PathBuf,
        /// Where the host is to listen, if it reads that from `sip.listen`.
        #[arg(long, value_name = "IP:PORT")]
        listen: Option<SocketAddr>,
        #[command(flatten)]
        hops: Hops,
    },
    /// Runs the scenarios against a host that has loaded that site. Exits with 1 if any fails.
    Run(Run),
}

#[derive(Args)]
struct Run {
    /// The folder that `site` wrote.
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Where the host listens.
    #[arg(long, value_name = "IP:PORT")]
    at: SocketAddr,
    /// The optional parts that the host serves. The scenarios of the others are not run.
    #[arg(long, value_name = "PARTS", value_delimiter = ',')]
    with: Vec<Part>,
    /// A shell command that kills the host without warning, starts it again, and returns.
    #[arg(long, value_name = "COMMAND")]
    restart: Option<String>,
    /// A second address of this machine, which the host does not trust [default on IPv4 loopback: another of 127/8]
    #[arg(long, value_name = "IP")]
    untrusted: Option<IpAddr>,
    /// Runs only the scenarios with these names.
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    only: Vec<String>,
    /// How long to wait for each message.
    #[arg(long, value_name = "SECONDS", default_value_t = 30, value_parser = clap::value_parser!(u32).range(1..))]
    timeout: u32,
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Site { folder, listen, hops } => {
            site::write(&folder, listen, hops, &SCENARIOS.iter().map(|it| it.name).collect::<Vec<_>>()).map(|()| {
                println!("Wrote {}. Start your host on it.", folder.join("mcx.toml").display());
                ExitCode::SUCCESS
            })
        }
        Command::Run(arguments) => run(arguments),
    };
    result.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}

fn run(arguments: Run) -> Result<ExitCode> {
    let names: Vec<_> = SCENARIOS.iter().map(|scenario| scenario.name).collect();
    for name in &arguments.only {
        ensure!(names.contains(&name.as_str()), "no scenario is named {name:?}; there are {}", names.join(", "));
    }
    let setup = Setup::read(&arguments.folder)?;
    let trusted = setup.hops.next_hop.ip();
    let untrusted = arguments.untrusted.or(other_loopback_address(trusted));
    ensure!(untrusted != Some(trusted), "--untrusted must not be {trusted}, which the site trusts");
    let target = Target {
        network: Network::open(setup.hops, untrusted, arguments.with.contains(&Part::Tcp))?,
        address: arguments.at,
        timeout: Duration::from_secs(arguments.timeout.into()),
        parts: arguments.with,
        restart: arguments.restart,
        token_key: setup.token_key,
    };

    let width = names.iter().map(|name| name.len()).max().unwrap_or_default();
    let mut passed = 0;
    let mut failed = 0;
    let mut not_run = 0;
    runner::run(&target, &arguments.only, |scenario, verdict| {
        let (count, word, remark) = match verdict {
            Verdict::Passed => (&mut passed, "ok", String::new()),
            Verdict::Failed(cause) => (&mut failed, "FAILED", format!("\n{:8} {cause}", "")),
            Verdict::NotRun(cause) => (&mut not_run, "not run", format!(" ({cause})")),
        };
        *count += 1;
        println!("{word:8} {:width$}  {}{remark}", scenario.name, scenario.duty);
    })?;
    println!("{passed} passed, {failed} failed, {not_run} not run");
    ensure!(passed + failed > 0, "no scenario was run");
    Ok(if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// All of 127/8 is this machine's.
fn other_loopback_address(trusted: IpAddr) -> Option<IpAddr> {
    match trusted {
        IpAddr::V4(Ipv4Addr::LOCALHOST) => Some(Ipv4Addr::new(127, 0, 0, 2).into()),
        IpAddr::V4(address) if address.is_loopback() => Some(Ipv4Addr::LOCALHOST.into()),
        _ => None,
    }
}
