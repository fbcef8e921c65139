//! `mcx explain`.

use std::io::Read;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use mcx_capture::{Capture, Form, Request, Time};
use mcx_host::media::Media;
use mcx_host::wit::{Arrival, Effect, MediaAction, Origin, Response, Step, Verdict};
use mcx_host::{Host, files};
use mcx_syntax::Message;
use mcx_syntax::text::one_line;

use crate::site;

/// Requests that change what later ones find: bindings, affiliations, alerts and calls.
const CHANGING_METHODS: [&str; 5] = ["REGISTER", "PUBLISH", "MESSAGE", "INVITE", "BYE"];
const MAX_LISTED_REQUESTS: usize = 5;

#[derive(Args)]
pub(crate) struct Arguments {
    /// A pcap or pcapng file, or text from tcpdump -A, ngrep, sngrep or Wireshark; - for standard input
    file: PathBuf,
    /// Explain only the request with this number [default: all]
    #[arg(long, value_name = "NUMBER")]
    request: Option<NonZeroUsize>,
    /// The address that it came from [default: the one in the capture, else a trusted one]
    #[arg(long, value_name = "IP")]
    source: Option<IpAddr>,
    /// The identity that the proxy's script authenticated, as in mcx_handle_as()
    #[arg(long, value_name = "URI", conflicts_with = "source")]
    authenticated: Option<String>,
}

pub(crate) fn run(config: &Path, arguments: &Arguments) -> Result<()> {
    let file = arguments.file.display();
    let Capture { form, requests, warnings } = read(&arguments.file)?;
    for warning in warnings {
        eprintln!("warning: {warning}");
    }
    let count = requests.len();
    let shown = arguments.request.map_or(1..=count, |number| number.get()..=number.get());
    ensure!(*shown.end() <= count, "there is no request {} in {file}; the last is {count}", shown.end());
    if let [Request { seen, message: Err(cause), .. }] = &requests[shown.start() - 1..*shown.end()] {
        bail!("cannot read the request at {} of {file}: {cause}", seen.place);
    }
    // Whoever copied one message has its source and time before them.
    let has_headings = count > 1 || !matches!(form, Form::Copied | Form::NgrepByLine);
    let mut host = site::open(config)?;
    let mut accepted = Vec::new();
    let mut is_any_explained = false;
    for (number, request) in (1..=*shown.end()).zip(&requests) {
        let may_change = |message: &Message| message.method().is_some_and(|method| CHANGING_METHODS.contains(&method));
        let is_shown = shown.contains(&number);
        if !is_shown && !request.message.as_ref().is_ok_and(may_change) {
            continue;
        }
        if is_shown && has_headings {
            println!("{}{}", if number > *shown.start() { "\n" } else { "" }, heading(number, count, request));
        }
        let message = match &request.message {
            Ok(message) => message,
            Err(cause) => {
                println!("It cannot be explained, because {cause}");
                continue;
            }
        };
        let (origin, trust) = origin(&host, arguments, request);
        let arrival = Arrival::new(String::new(), origin);
        let asked = mcx_host::sip::request(message.clone()).context("it is not a request")?;
        let (steps, verdict) = host.explain(&asked, &arrival).with_context(|| format!("request {number}"))?;
        if is_shown {
            is_any_explained = true;
            for doubt in &request.doubts {
                eprintln!("warning: request {number}: {doubt}");
            }
            println!("{} {}", asked.method, one_line(&asked.uri));
            print_outcome(trust.iter().chain(&steps), &verdict, &host.config().media);
            if has_headings {
                print_context(request, &verdict, &accepted);
            }
        }
        if may_change(message) && is_accepted(&verdict) {
            accepted.push(number);
        }
    }
    ensure!(is_any_explained, "no request in {file} can be explained");
    Ok(())
}

fn read(file: &Path) -> Result<Capture> {
    let bytes = if file == Path::new("-") {
        let mut bytes = Vec::new();
        std::io::stdin().read_to_end(&mut bytes).map_err(files::fault("read", file))?;
        bytes
    } else {
        files::read(file)?
    };
    mcx_capture::read(&bytes).with_context(|| format!("cannot read {}", file.display()))
}

fn heading(number: usize, count: usize, Request { seen, copies, .. }: &Request) -> String {
    let route = (seen.source.as_ref().zip(seen.destination.as_ref()))
        .map(|(source, destination)| format!(", from {source} to {destination}"));
    let time = seen.time.as_ref().map(|time| match time {
        Time::Exact(time) => format!(", at {}", humantime::format_rfc3339_micros(*time)),
        Time::Printed(time) => format!(", at {time}"),
    });
    let copies = (*copies > 1).then(|| format!(", seen {copies} times"));
    let details: String = [route, time, copies].into_iter().flatten().collect();
    format!("Request {number} of {count} ({}){details}", seen.place)
}

/// Where the request counts as coming from, and the step that says why.
fn origin(host: &Host, arguments: &Arguments, request: &Request) -> (Origin, Option<Step>) {
    use mcx_capture::Host::{Address, Name};

    let step = |finding| Some(Step { clause: "trust".into(), finding });
    let captured = request.seen.source.as_ref().map(|source| source.host.clone());
    match (&arguments.authenticated, arguments.source.map(Address).or(captured)) {
        (Some(identity), _) => (Origin::Authenticated(identity.clone()), None),
        (None, None) => (Origin::Trusted, None),
        (None, Some(Name(name))) => {
            let advice = "give its address with --source, or run tcpdump with -n";
            (Origin::Trusted, step(format!("{name} is a name, and is assumed to be in sip.trusted; {advice}")))
        }
        (None, Some(Address(source))) => {
            let origin = host.config().sip.origin(source);
            let finding =
                format!("{source} is {} sip.trusted", if origin == Origin::Trusted { "in" } else { "not in" });
            (origin, step(finding))
        }
    }
}

fn is_accepted(verdict: &Verdict) -> bool {
    // A request that is forwarded has no reply yet.
    let is_refusal = |effect: &Effect| matches!(effect, Effect::Reply(reply) if reply.response.status >= 300);
    matches!(verdict, Verdict::Handled(effects) if !effects.iter().any(is_refusal))
}

fn print_outcome<'a>(steps: impl Iterator<Item = &'a Step>, verdict: &Verdict, media: &Media) {
    for step in steps {
        println!("  {:<24} {}", step.clause, one_line(&step.finding));
    }
    match verdict {
        Verdict::Pass(response) => {
            println!("It is not for mcx. A proxy would route it as before, and the edge answer {}", summary(response))
        }
        Verdict::Handled(effects) if *media == Media::None && effects.iter().any(needs_media) => {
            println!(
                "It would be answered 488: no media server is configured. An alert or an emergency in it would stand"
            )
        }
        Verdict::Handled(effects) => {
            for effect in effects {
                print_effect(effect);
            }
        }
    }
}

/// What the rest of the capture says about this request.
fn print_context(request: &Request, verdict: &Verdict, accepted: &[usize]) {
    if let Some(status) = request.final_status {
        println!("In the capture it was answered {status}");
    }
    if matches!(verdict, Verdict::Handled(_)) && !accepted.is_empty() {
        println!("This may differ after {}, which mcx would accept but has not applied here", listed(accepted));
    }
}

/// Such as "request 1" or "requests 1, 2 and 5". Of many, the last few.
fn listed(numbers: &[usize]) -> String {
    let (earlier, latest) = numbers.split_at(numbers.len().saturating_sub(MAX_LISTED_REQUESTS));
    let mut items: Vec<_> = latest.iter().map(usize::to_string).collect();
    if !earlier.is_empty() {
        items.push(format!("{} before them", earlier.len()));
    }
    match items.split_last() {
        Some((last, others @ [_, ..])) => format!("requests {} and {last}", others.join(", ")),
        _ => format!("request {}", items.concat()),
    }
}

fn summary(response: &Response) -> String {
    let warnings: String =
        mcx_wire::headers::warnings(&response.headers).iter().map(|text| format!(": {text}")).collect();
    one_line(&format!("{} {}{warnings}", response.status, response.reason)).into_owned()
}

fn needs_media(effect: &Effect) -> bool {
    matches!(effect, Effect::Media(request) if matches!(request.action, MediaAction::Offer(_) | MediaAction::Answer(_)))
}

fn print_effect(effect: &Effect) {
    match effect {
        Effect::Reply(reply) => println!("It would be answered {}", summary(&reply.response)),
        Effect::Send(outgoing) => {
            for copy in &outgoing.copies {
                println!("{} would go to {}", outgoing.method, one_line(&copy.uri));
            }
        }
        Effect::Media(_) => println!("The media server would be asked"),
        Effect::SetTimer(_) | Effect::CancelTimer(_) | Effect::Notify(_) => {}
    }
}
