//! What a scenario works with: its own users, group and partner, and the steps of SIP that all scenarios share.

use std::fmt;
use std::net::SocketAddr;
use std::process::{Command, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use jsonwebtoken::EncodingKey;
use mcx_syntax::header::{header, parameter};
use mcx_testkit::{Device, Edit, Inspect, Message, id};

use crate::network::{Arrived, Inbox, Link, Network};
use crate::part::Part;
use crate::site;

/// T1 of RFC 3261.
pub(crate) const T1: Duration = Duration::from_millis(500);
/// Past 64 times T1, when a SIP stack forgets a transaction unless it is told otherwise.
pub(crate) const LATE: Duration = Duration::from_secs(40);

/// The host under test.
pub(crate) struct Target {
    pub(crate) network: Network,
    pub(crate) address: SocketAddr,
    pub(crate) timeout: Duration,
    pub(crate) parts: Vec<Part>,
    pub(crate) restart: Option<String>,
    pub(crate) token_key: EncodingKey,
}

pub(crate) struct Scene<'a> {
    pub(crate) target: &'a Target,
    pub(crate) inbox: &'a Inbox,
    /// The scenario's name, and its group's.
    pub(crate) group: &'static str,
    pub(crate) alice: Device,
    pub(crate) bob: Device,
    pub(crate) carol: Device,
    /// His binding's contact is the other hop, which speaks only UDP.
    pub(crate) dave: Device,
    /// She has no binding.
    pub(crate) erin: Device,
}

/// An alert, told from all others by a comment in its location, which the component copies byte for byte.
pub(crate) struct Alert {
    pub(crate) request: Message,
    mark: String,
}

impl Alert {
    pub(crate) fn new(sender: &Device, group: &str) -> Self {
        let mark = format!("<!-- {} -->", unique());
        Self { request: sender.alert(group).replacing("</Report>", &format!("{mark}</Report>")), mark }
    }

    /// Whether a request carries this alert to this Request-URI.
    pub(crate) fn is_in(&self, message: &Message, uri: &str) -> bool {
        message.uri() == Some(uri) && String::from_utf8_lossy(&message.body).contains(&self.mark)
    }
}

pub(crate) fn unique() -> String {
    format!("{:016x}", getrandom::u64().expect("the system gives random numbers"))
}

/// The branch of the top Via, which names a transaction.
pub(crate) fn branch(message: &Message) -> Option<String> {
    let vias = message.header("Via")?;
    parameter(vias.split(',').next()?, "branch").map(Into::into)
}

/// RFC 3261, 17.1.3.
pub(crate) fn responds_to(message: &Message, request: &Message) -> bool {
    message.status().is_some()
        && branch(message) == branch(request)
        && message.header("CSeq").is_some_and(|sequence| sequence.split_whitespace().nth(1) == request.method())
}

pub(crate) fn is_in_call(message: &Message, method: &str, call: &Message) -> bool {
    message.method() == Some(method) && message.header("Call-ID") == call.header("Call-ID")
}

/// Fails unless a value is the expected one.
pub(crate) fn same<T: PartialEq + std::fmt::Debug>(what: &str, found: T, expected: T) -> Result<()> {
    ensure!(found == expected, "{what} is {found:?}, and should be {expected:?}");
    Ok(())
}

/// Fails unless a message has this header with this value.
pub(crate) fn has_header(what: &str, message: &Message, name: &str, expected: &str) -> Result<()> {
    let found = message.header(name).with_context(|| format!("{what} has no {name}"))?;
    same(&format!("the {name} of {what}"), found.as_str(), expected)
}

pub(crate) fn has_status(what: &str, response: &Message, expected: u16) -> Result<()> {
    let warning = response.header("Warning").map(|text| format!(" (Warning: {text})")).unwrap_or_default();
    let cause = format!("{what} got {}{warning}, and should get {expected}", response.code());
    match response.code() {
        status if status == expected => Ok(()),
        500 if response.header("Retry-After").is_some() => Err(Busy(cause).into()),
        _ => bail!(cause),
    }
}

/// A 500 with Retry-After. A host that is starting or congested may rightly answer so, for a while.
#[derive(Debug)]
struct Busy(String);

impl fmt::Display for Busy {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.0)
    }
}

impl std::error::Error for Busy {}

impl<'a> Scene<'a> {
    pub(crate) fn new(target: &'a Target, group: &'static str) -> Self {
        let [alice, bob, carol, dave, erin] =
            ["alice", "bob", "carol", "dave", "erin"].map(|name| site::device(group, name));
        Self { target, inbox: &target.network.inbox, group, alice, bob, carol, dave, erin }
    }

    /// From the SIP core to the host.
    pub(crate) fn udp(&self) -> Link {
        Link::Udp(self.target.network.trusted.clone(), self.target.address)
    }

    pub(crate) fn tcp(&self) -> Result<Link> {
        self.target.network.connect(self.target.address, self.target.timeout)
    }

    /// The SIP core's entry in a route set.
    pub(crate) fn route(&self) -> String {
        format!("<sip:{};lr>", self.target.network.hops.next_hop)
    }

    pub(crate) fn partners_group(&self) -> String {
        id(&format!("police@{}", site::partner(self.group)))
    }

    /// The Request-URI of what the host forwards to the partner.
    pub(crate) fn partners_server(&self) -> String {
        id(&format!("mcptt-cf@{}", site::partner(self.group)))
    }

    /// Gives a request a Via, unless it has one. A new Call-ID is also made one that no earlier run has used.
    pub(crate) fn stamp(&self, link: &Link, mut request: Message) -> Message {
        static RUN: LazyLock<String> = LazyLock::new(unique);
        if request.header("Via").is_some() {
            return request;
        }
        if request.tag("To").is_none() {
            let call = request.header("Call-ID").unwrap_or_default();
            request = request.with("Call-ID", &format!("{call}-{}", *RUN));
        }
        let sent_by = self.target.network.hops.next_hop;
        let via = format!("SIP/2.0/{} {sent_by};rport;branch=z9hG4bK{}", link.transport(), unique());
        request.headers.insert(0, header("Via", via));
        request
    }

    /// Sends a request once over UDP, and gives it as it was sent.
    pub(crate) fn send(&self, request: Message) -> Result<Message> {
        let request = self.stamp(&self.udp(), request);
        self.udp().send(&request.to_bytes())?;
        Ok(request)
    }

    /// Sends bytes until a message comes that is wanted: over UDP every T1, and over TCP once.
    pub(crate) fn send_until(
        &self,
        link: &Link,
        bytes: &[u8],
        what: &str,
        wanted: impl Fn(&Message) -> bool,
    ) -> Result<Arrived> {
        let deadline = Instant::now() + self.target.timeout;
        link.send(bytes)?;
        while Instant::now() < deadline {
            if let Some(arrived) = self.inbox.take(T1, &wanted) {
                return Ok(arrived);
            }
            if let Link::Udp(..) = link {
                link.send(bytes)?;
            }
        }
        bail!("{what} did not come within {} s", self.target.timeout.as_secs())
    }

    /// A client transaction, to its final response.
    pub(crate) fn request_by(&self, link: &Link, request: Message) -> Result<Arrived> {
        let request = self.stamp(link, request);
        let what = format!("the final response to {}", request.method().unwrap_or_default());
        self.send_until(link, &request.to_bytes(), &what, |it| it.status() >= Some(200) && responds_to(it, &request))
    }

    pub(crate) fn request(&self, request: Message) -> Result<Message> {
        Ok(self.request_by(&self.udp(), request)?.message)
    }

    /// A request that must get 200.
    pub(crate) fn accepted(&self, what: &str, request: Message) -> Result<Message> {
        let response = self.request(request)?;
        has_status(what, &response, 200)?;
        Ok(response)
    }

    pub(crate) fn expect(&self, what: &str, wanted: impl Fn(&Message) -> bool) -> Result<Arrived> {
        self.expect_within(self.target.timeout, what, wanted)
    }

    pub(crate) fn expect_within(
        &self,
        timeout: Duration,
        what: &str,
        wanted: impl Fn(&Message) -> bool,
    ) -> Result<Arrived> {
        self.inbox.take(timeout, wanted).with_context(|| format!("{what} did not come within {} s", timeout.as_secs()))
    }

    pub(crate) fn final_response(&self, what: &str, request: &Message) -> Result<Message> {
        let what = format!("the final response to {what}");
        Ok(self.expect(&what, |it| it.status() >= Some(200) && responds_to(it, request))?.message)
    }

    pub(crate) fn affiliate(&self, device: &Device) -> Result<()> {
        self.accepted("a PUBLISH of affiliation", device.affiliate(&[self.group]))?;
        Ok(())
    }

    /// Affiliates these members, and has Alice raise an alert.
    pub(crate) fn raise_for(&self, members: &[&Device]) -> Result<Alert> {
        for member in members {
            self.affiliate(member)?;
        }
        let alert = Alert::new(&self.alice, self.group);
        self.accepted("an alert", alert.request.clone())?;
        Ok(alert)
    }

    /// The next MESSAGE that tells a member of an alert. It may be a retransmission.
    pub(crate) fn notification(&self, alert: &Alert, member: &Device) -> Result<Arrived> {
        self.expect(&format!("the alert's MESSAGE to {}", member.identity), |it| alert.is_in(it, &member.identity))
    }

    /// The next MESSAGE that tells a member of an alert in a transaction that is not among `earlier`, and joins them.
    pub(crate) fn attempt(&self, alert: &Alert, member: &Device, earlier: &mut Vec<Option<String>>) -> Result<Arrived> {
        let what = format!("attempt {} of the alert's MESSAGE to {}", earlier.len() + 1, member.identity);
        let attempt = self.expect(&what, |it| alert.is_in(it, &member.identity) && !earlier.contains(&branch(it)))?;
        earlier.push(branch(&attempt));
        Ok(attempt)
    }

    /// Has Alice alert the partner's group. Gives her request as it was sent, and the one that the host forwards.
    pub(crate) fn forward(&self, alert: &Alert) -> Result<(Message, Arrived)> {
        let server = self.partners_server();
        self.inbox.answer_manually(&server);
        let request = self.stamp(&self.udp(), alert.request.clone());
        let is_forwarded = |it: &Message| alert.is_in(it, &server);
        let forwarded =
            self.send_until(&self.udp(), &request.to_bytes(), "the MESSAGE to the partner", is_forwarded)?;
        Ok((request, forwarded))
    }

    /// Runs some steps, and begins them anew for as long as the host is busy and the timeout allows.
    pub(crate) fn unless_busy(&self, steps: impl Fn() -> Result<()>) -> Result<()> {
        let mut deadline = None;
        loop {
            match steps() {
                Err(error) if error.is::<Busy>() => {
                    if Instant::now() >= *deadline.get_or_insert(Instant::now() + self.target.timeout) {
                        return Err(error);
                    }
                    std::thread::sleep(2 * T1);
                }
                result => return result,
            }
        }
    }

    /// Waits until the host serves the site.
    pub(crate) fn await_service(&self) -> Result<()> {
        self.unless_busy(|| self.affiliate(&self.alice))
    }

    pub(crate) fn restart(&self) -> Result<()> {
        let command = self.target.restart.as_ref().context("there is no --restart")?;
        // The report keeps the standard output to itself.
        let mut shell = Command::new("sh");
        let status = shell.args(["-c", command]).stdin(Stdio::null()).stdout(std::io::stderr()).status();
        let status = status.context("cannot run sh")?;
        ensure!(status.success(), "the command of --restart ended with {status}");
        self.await_service().context("after the restart")
    }

    /// Leaves no alert standing, for the host would retry it without end.
    pub(crate) fn tidy(&self) -> Result<()> {
        for device in [&self.alice, &self.bob, &self.carol, &self.dave] {
            self.inbox.answer_automatically(&device.identity);
        }
        self.accepted("the closing cancellation", self.alice.cancel(self.group))?;
        Ok(())
    }
}
