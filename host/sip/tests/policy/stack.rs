//! A stack that writes down what it is asked to do, and a clock that the case moves.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mcx_bindings::wit::{Outgoing, Response};
use mcx_sip::flow::Flow;
use mcx_sip::message::{self, Message};
use mcx_sip::{AttemptId, Client, Loss, Request, Sent, Stack, Target, Transport};
use mcx_syntax::header::{Headers, header, parameter};
use mcx_syntax::uri::SipUri;

/// A server's letter, and the number of a connection, or 0 for UDP.
type Link = (char, usize);

/// What happens next. Messages count from 1, in the order in which they have left.
#[allow(clippy::large_enum_variant, reason = "a case has a handful")]
pub(crate) enum Event {
    Send(Outgoing),
    Response(usize, u16),
    /// A 200 with this To tag.
    Accept(usize, &'static str),
    Lost(Link, Loss),
    Opened(Link),
    Located(bool),
    /// The stack's own transaction for this message times out.
    TimedOut(usize),
    Milliseconds(u64),
    Set(fn(&mut Recorder)),
}

#[derive(Default)]
pub(crate) struct Recorder {
    /// Like Kamailio's tm, it has transactions of its own, and gives each a new branch.
    pub(crate) has_transactions: bool,
    pub(crate) lacks_tcp: bool,
    pub(crate) is_looking_up: bool,
    pub(crate) is_opening: bool,
    pub(crate) is_inbound: bool,
    pub(crate) cannot_send: bool,
    pub(crate) has_flow: bool,
    connections: HashMap<char, usize>,
    last_connection: usize,
    /// Each message's method, and the ID that its response will have.
    sent: Vec<(String, AttemptId)>,
    branches: Vec<AttemptId>,
    log: Vec<String>,
}

impl Stack for Recorder {
    type Address = char;
    type Link = Link;
    const ADDED_BYTES: usize = VIA.len();

    /// Each letter of the host is a server.
    fn locate(&mut self, hop: &str) -> Option<Arc<[Target<char>]>> {
        let uri = SipUri::split(hop).unwrap();
        let transport = uri.parameter("transport").and_then(Transport::named).unwrap_or(Transport::Udp);
        (!self.is_looking_up).then(|| uri.host.chars().map(|address| Target { transport, address }).collect())
    }

    fn find_flow(&mut self, flow: Flow) -> Option<(char, Link)> {
        self.has_flow.then_some(('f', ('f', usize::from(flow.transport != Transport::Udp))))
    }

    fn connect(&mut self, _: &str, &Target { transport, address }: &Target<char>) -> Option<Link> {
        if transport == Transport::Udp {
            return Some((address, 0));
        }
        if self.lacks_tcp {
            return None;
        }
        let number = self.connections.entry(address).or_insert_with(|| {
            self.last_connection += 1;
            self.last_connection
        });
        Some((address, *number))
    }

    fn send(&mut self, (address, connection): Link, request: &Request<char>) -> Sent {
        if self.cannot_send {
            return Sent::Failed;
        }
        if self.is_opening && connection > 0 {
            return Sent::Later;
        }
        let mut bytes = Vec::new();
        request.write(&mut bytes, VIA, &[]);
        let is_udp = request.target.transport == Transport::Udp;
        assert_eq!(is_udp, connection == 0);
        let via = Message::parse(&bytes).unwrap().headers.value("Via").unwrap().into_owned();
        let written = AttemptId::from_branch(parameter(&via, "branch").unwrap()).unwrap();
        let id = if self.has_transactions { request.id } else { written };
        if !self.branches.contains(&id) {
            self.branches.push(id);
        }
        let branch = 1 + self.branches.iter().position(|known| *known == id).unwrap();
        let way = if is_udp { "udp".into() } else { format!("tcp{connection}") };
        self.log.push(format!("{} {address}/{way} #{branch}", request.outgoing.method));
        self.sent.push((request.outgoing.method.clone(), id));
        if self.has_transactions { Sent::InTransaction(branch as u64) } else { Sent::Written }
    }

    fn cancel(&mut self, handle: u64) {
        self.log.push(format!("stack cancels #{handle}"));
    }

    fn may_give_up(&self, _: Link) -> bool {
        !self.is_inbound
    }

    fn give_up(&mut self, (address, connection): Link) {
        self.connections.remove(&address);
        self.log.push(format!("gives up {address}/tcp{connection}"));
    }

    fn contact(&self) -> String {
        "sip:us".into()
    }
}

pub(crate) const VIA: &str = "SIP/2.0/UDP 192.0.2.1:5060";

pub(crate) struct Run {
    pub(crate) client: Client<Recorder>,
    stack: Recorder,
    pub(crate) now: Instant,
}

impl Run {
    /// A hop may be silent for 3 s.
    pub(crate) fn new(next_hop: &str) -> Self {
        let client = Client::new(Some(next_hop.into()), Duration::from_secs(3));
        Self { client, stack: Recorder::default(), now: Instant::now() }
    }

    pub(crate) fn respond(&mut self, number: usize, status: u16, tag: &str) {
        let (method, id) = self.stack.sent[number - 1].clone();
        let headers = vec![header("CSeq", format!("1 {method}")), header("To", format!("<sip:bob@x>;tag={tag}"))];
        self.client.receive(&mut self.stack, id, Response { headers, ..message::bare_response(status) }, self.now);
    }

    /// What the stack is asked to do on it, and then each status that is reported.
    pub(crate) fn on(&mut self, event: Event) -> String {
        let Self { client, stack, now } = self;
        match event {
            Event::Send(outgoing) => client.send(stack, outgoing, *now),
            Event::Response(number, status) => self.respond(number, status, "far"),
            Event::Accept(number, tag) => self.respond(number, 200, tag),
            Event::Lost(link, loss) => {
                stack.connections.retain(|_, number| *number != link.1);
                client.lost(stack, link, loss, *now);
            }
            Event::Opened(link) => {
                stack.is_opening = false;
                client.resume(stack, link, *now);
            }
            Event::Located(is_found) => {
                stack.is_looking_up = !is_found;
                client.located(stack, |_| true, is_found, *now);
            }
            Event::TimedOut(number) => client.timed_out(stack.sent[number - 1].1, *now),
            Event::Milliseconds(count) => {
                for _ in 0..count / 50 {
                    *now += Duration::from_millis(50);
                    client.tick(stack, *now);
                }
            }
            Event::Set(change) => change(stack),
        }
        let mut log = std::mem::take(&mut self.stack.log);
        log.extend(self.client.take_outcomes().iter().map(|outcome| outcome.response.status.to_string()));
        log.join(", ")
    }
}
