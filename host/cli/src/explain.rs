//! `mcx explain`.

use std::io::Read;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use mcx_host::wit::{Arrival, Effect, Origin, Response, Verdict};
use mcx_syntax::capture;
use mcx_syntax::text::{decode, one_line};

use crate::site;

#[derive(Args)]
pub(crate) struct Arguments {
    /// The request as text, copied from sngrep, ngrep or Wireshark; - for standard input
    file: PathBuf,
    /// The address that it came from [default: the one in the capture, else a trusted one]
    #[arg(long, value_name = "IP")]
    source: Option<IpAddr>,
    /// The identity that the proxy's script authenticated, as in mcx_handle_as()
    #[arg(long, value_name = "URI", conflicts_with = "source")]
    authenticated: Option<String>,
}

pub(crate) fn run(config: &Path, arguments: &Arguments) -> Result<()> {
    let read = || {
        let mut bytes = Vec::new();
        if arguments.file == Path::new("-") {
            std::io::stdin().read_to_end(&mut bytes)
        } else {
            std::fs::File::open(&arguments.file)?.read_to_end(&mut bytes)
        }
        .map(|_| bytes)
    };
    let bytes = read().map_err(mcx_host::files::fault("read", &arguments.file))?;
    let read = || capture::read(&decode(&bytes, None)?);
    let (message, source) = read().with_context(|| format!("cannot read {}", arguments.file.display()))?;
    let request = mcx_host::sip::request(message).context("it is not a request")?;
    let mut host = site::open(config)?;
    println!("{} {}", request.method, one_line(&request.uri));
    let step = |clause: &str, finding: &str| println!("  {clause:<24} {}", one_line(finding));
    let origin = match (&arguments.authenticated, arguments.source.or(source)) {
        (Some(identity), _) => Origin::Authenticated(identity.clone()),
        (None, None) => Origin::Trusted,
        (None, Some(source)) => {
            let origin = host.config().sip.origin(source);
            step(
                "trust",
                &format!("{source} is {} sip.trusted", if origin == Origin::Trusted { "in" } else { "not in" }),
            );
            origin
        }
    };
    let (steps, verdict) = host.explain(&request, &Arrival { transaction: String::new(), origin, congested: false })?;
    steps.iter().for_each(|each| step(&each.clause, &each.finding));
    match verdict {
        Verdict::Pass(response) => {
            println!("It is not for mcx. A proxy would route it as before, and the edge answer {}", summary(&response))
        }
        Verdict::Handled(effects) => effects.iter().for_each(print_effect),
    }
    Ok(())
}

fn summary(response: &Response) -> String {
    let warnings: String =
        mcx_wire::headers::warnings(&response.headers).iter().map(|text| format!(": {text}")).collect();
    one_line(&format!("{} {}{warnings}", response.status, response.reason)).into_owned()
}

fn print_effect(effect: &Effect) {
    match effect {
        Effect::Reply(reply) => println!("It would be answered {}", summary(&reply.response)),
        Effect::Send(outgoing) => {
            outgoing.copies.iter().for_each(|copy| println!("{} would go to {}", outgoing.method, one_line(&copy.uri)))
        }
        Effect::Media(_) => println!("The media server would be asked"),
        Effect::SetTimer(_) | Effect::CancelTimer(_) => {}
    }
}
