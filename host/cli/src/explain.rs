//! `mcx explain`.

use std::io::Read;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use mcx_host::wit::{Arrival, Effect, Origin, Response, Verdict};
use mcx_syntax::Message;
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

/// The source in a capture tool's line above a message, such as "2026/01/31 14:00:00.1 192.0.2.1:5060 -> 192.0.2.2:5060".
fn captured_source(line: &str) -> Option<IpAddr> {
    let (before, after) = line.split_once(" -> ")?;
    after.split_whitespace().next()?.parse::<SocketAddr>().ok()?;
    Some(before.split_whitespace().last()?.parse::<SocketAddr>().ok()?.ip())
}

/// The first request in a capture. Copying changes line ends, so Content-Length counts for nothing.
fn read_capture(text: &str) -> Result<(Message, Option<IpAddr>)> {
    let lines: Vec<_> = text.lines().collect();
    let is_request_line = |line: &&str| matches!(line.split_whitespace().collect::<Vec<_>>()[..], [_, uri, version] if uri.contains(':') && version.starts_with("SIP/2.0"));
    let Some(start) = lines.iter().position(is_request_line) else {
        ensure!(
            !text.contains("Request-Line:"),
            "this is Wireshark's tree; copy the text of Follow > UDP or TCP Stream"
        );
        bail!("it holds no SIP request");
    };
    let indent = &lines[start][..lines[start].len() - lines[start].trim_start().len()];
    // ngrep shows a carriage return as a dot, and some tools spell the line end out.
    let ending = lines[start].trim_end().rsplit_once("SIP/2.0").unwrap_or_default().1;
    let is_another = |line: &str| captured_source(line).is_some() || line.trim_start().starts_with("SIP/2.0 ");
    let nests_sip = text.to_ascii_lowercase().contains("message/sip");
    let own = lines[start + 1..]
        .iter()
        .take_while(|line| if nests_sip { captured_source(line).is_none() } else { !is_another(line) });
    let clean = |line: &&str| {
        let line = line.strip_prefix(indent).unwrap_or(line);
        line.strip_suffix(ending).unwrap_or(line).to_owned() + "\r\n"
    };
    let mut text: String = [&lines[start]].into_iter().chain(own).map(clean).collect();
    // In a followed stream, the response begins where the body ends.
    text.truncate(
        text.find("SIP/2.0 ").filter(|&at| !nests_sip && text[..at].ends_with(['>', '-'])).unwrap_or(text.len()),
    );
    let mut message = Message::parse_nested(text.as_bytes())?;
    message.body.truncate(message.body.trim_ascii_end().len());
    Ok((message, lines[..start].iter().rev().find_map(|line| captured_source(line))))
}

pub(crate) fn run(config: &Path, arguments: &Arguments) -> Result<()> {
    let read = || {
        let mut bytes = Vec::new();
        if arguments.file == Path::new("-") {
            std::io::stdin().read_to_end(&mut bytes)
        } else {
            std::fs::File::open(&arguments.file)?.read_to_end(&mut bytes)
        }?;
        read_capture(&decode(&bytes, None)?)
    };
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
