//! Server transactions (RFC 3261, 17.2), and where their responses go (18.2).

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mcx_host::config::Transport;
use mcx_host::flow::{self, Flow};
use mcx_host::sip::{self, Message};
use mcx_host::wit::{Arrival, Origin, Reply, Response};
use mcx_sip::timers::{T1, T2, TIMEOUT};
use mcx_syntax::header::{self, Headers, is_named};
use mcx_syntax::message::Malformed;

use crate::incoming::Incoming;
use crate::locate::{Target, default_port};
use crate::network::Network;
use crate::signal::Peer;
use crate::via;

/// Past it, the oldest responses are forgotten early. The store has those that matter.
const MAX_REMEMBERED_BYTES: usize = 64 << 20;

/// A request that waits for its final response.
struct Open {
    key: Arc<str>,
    /// Only the headers that a response needs.
    head: Message,
    peer: Peer,
    /// Where to connect if its connection has gone, and the name that must answer there.
    sent_by: (SocketAddr, String),
    provisional: Option<Vec<u8>>,
    since: Instant,
}

/// An INVITE's final response, sent again until its ACK.
struct Unacknowledged {
    bytes: Vec<u8>,
    peer: Peer,
    is_success: bool,
    due: Instant,
    interval: Duration,
    deadline: Instant,
}

enum State {
    Open(u64),
    Completed(Vec<u8>),
}

#[derive(Default)]
pub(crate) struct Servers {
    /// After this a request is forgotten that has had no response, as when the component's timer died with the store.
    pub(crate) lifetime: Option<Duration>,
    states: HashMap<Arc<str>, State>,
    open: HashMap<u64, Open>,
    completed: VecDeque<(Instant, Arc<str>)>,
    remembered_bytes: usize,
    /// By Call-ID and sequence number.
    unacknowledged: HashMap<String, Unacknowledged>,
    last: u64,
    secret: RandomState,
}

/// What an ACK shares with its INVITE, whatever its branch.
fn call_and_sequence(request: &Message) -> Option<String> {
    let sequence = header::number(request.headers.value("CSeq")?.split_whitespace().next()?)?;
    Some(format!("{} {sequence}", request.headers.value("Call-ID")?))
}

fn defect(request: &Message) -> Option<String> {
    if let Some(name) = ["From", "To", "Call-ID", "CSeq"].into_iter().find(|name| request.headers.value(name).is_none())
    {
        return Some(format!("{name} is missing"));
    }
    let sequence = request.headers.value("CSeq")?;
    match sequence.split_whitespace().collect::<Vec<_>>()[..] {
        [number, method]
            if header::number(number).is_some_and(|it| it < 1 << 32) && Some(method) == request.method() =>
        {
            None
        }
        _ => Some("CSeq is not a 32-bit number and the request's method".into()),
    }
}

impl Servers {
    pub(crate) fn is_idle(&self) -> bool {
        self.states.is_empty() && self.unacknowledged.is_empty()
    }

    /// How many requests wait for their final response.
    pub(crate) fn unanswered(&self) -> usize {
        self.open.len()
    }

    /// A request that is new and well formed comes back; any other is dealt with here.
    pub(crate) fn receive(
        &mut self,
        network: &mut Network,
        parsed: Result<Message, Malformed>,
        mut peer: Peer,
    ) -> Option<Incoming> {
        let (mut request, mut refusal) = match parsed {
            Ok(request) => (request, None),
            Err(Malformed { status, cause, head }) => (*head?, Some((status, cause))),
        };
        let method = request.method()?.to_owned();
        let source = peer.address.ip();
        let flow = Flow::new(peer.transport, peer.address);
        let via = via::stamp(&mut request, peer.address)?;
        // It keeps the scope of a link-local address.
        let mut sent_by = peer.address;
        sent_by.set_port(via.port.unwrap_or(default_port(peer.transport)));
        // A stranger must not direct our responses at others.
        match via.maddr.filter(|_| network.sip.origin(source) == Origin::Trusted) {
            _ if peer.transport != Transport::Udp => {}
            Some(maddr) => peer.address = SocketAddr::new(maddr, sent_by.port()),
            None if via.wants_rport => {}
            None => peer.address = sent_by,
        }
        let branch = via.branch;
        let sent_by = (sent_by, via.host);
        refusal = refusal.or_else(|| Some((400, defect(&request)?)));
        if let Some((status, cause)) = refusal {
            let mut response = request.response(status, mcx_syntax::message::reason(status), "0");
            response.headers.push(header::header("Warning", format!("399 mcx {}", header::quote(&cause))));
            if method != "ACK" {
                network.write(peer, response.to_bytes());
            }
            return None;
        }
        let call = call_and_sequence(&request)?;
        if method == "ACK" {
            // Another node may have sent the 2xx.
            let ends_here = self.unacknowledged.remove(&call).is_some_and(|waiting| !waiting.is_success);
            return (!ends_here).then_some(Incoming::Request {
                request: sip::request(request)?,
                arrival: Arrival::new(String::new(), Origin::Untrusted),
                source,
            });
        }
        let key: Arc<str> = format!("{branch} {call} {method}").into();
        if let Some(state) = self.states.get(&key) {
            let last = match state {
                State::Open(number) => self.open.get(number).and_then(|open| open.provisional.as_ref()),
                State::Completed(bytes) => Some(bytes),
            };
            network.write(peer, last?.clone());
            return None;
        }
        let is_needed = |name: &str| {
            ["Via", "From", "To", "Call-ID", "CSeq", "Record-Route"].iter().any(|full| is_named(name, full))
        };
        let headers = request.headers.iter().filter(|(name, _)| is_needed(name)).cloned().collect();
        let head = Message { headers, ..Message::request(&method, "") };
        self.last += 1;
        self.states.insert(key.clone(), State::Open(self.last));
        self.open.insert(self.last, Open { key, head, peer, sent_by, provisional: None, since: Instant::now() });
        let transaction = self.last.to_string();
        if method == "INVITE" {
            self.respond(network, &transaction, sip::bare_response(100));
        }
        let request = sip::request(request)?;
        let mut arrival = Arrival::new(transaction, Origin::Untrusted);
        flow::note(&request, &mut arrival, Some(flow), || network.local_contact(peer));
        Some(Incoming::Request { request, arrival, source })
    }

    pub(crate) fn respond(&mut self, network: &mut Network, transaction: &str, response: Response) {
        self.reply(network, Reply::to(transaction.to_owned(), response));
    }

    pub(crate) fn reply(&mut self, network: &mut Network, reply: Reply) -> Option<()> {
        let (number, status): (u64, _) = (reply.transaction.parse().ok()?, reply.response.status);
        let open = self.open.get_mut(&number)?;
        let mut message = sip::reply_to(&open.head, reply, &format!("{:016x}", self.secret.hash_one(number)));
        if status == 100 {
            message.headers.clone_from(&open.head.headers);
        }
        let bytes = message.to_bytes();
        let is_sent = network.write(open.peer, bytes.clone());
        if open.peer.transport != Transport::Udp && (!is_sent || network.has_closed(open.peer)) {
            let target = Target { transport: open.peer.transport, address: open.sent_by.0 };
            open.peer = network.reach(target, &open.sent_by.1).unwrap_or(open.peer);
            network.write(open.peer, bytes.clone());
        }
        if status < 200 {
            open.provisional = Some(bytes);
            return None;
        }
        let Open { key, head, peer, .. } = self.open.remove(&number)?;
        let now = Instant::now();
        let is_invite = head.method() == Some("INVITE");
        if is_invite {
            let waiting = Unacknowledged {
                bytes: bytes.clone(),
                peer,
                is_success: status < 300,
                due: now + T1,
                interval: T1,
                deadline: now + TIMEOUT,
            };
            self.unacknowledged.insert(call_and_sequence(&head)?, waiting);
        }
        // After a 500 the request may as well run again, and a flood of refusals then costs no memory.
        if (peer.transport == Transport::Udp && status != 500) || is_invite {
            self.remembered_bytes += bytes.len() + key.len();
            self.completed.push_back((now + TIMEOUT, key.clone()));
            self.states.insert(key, State::Completed(bytes));
            self.forget(now);
        } else {
            self.states.remove(&key);
        }
        None
    }

    fn forget(&mut self, now: Instant) {
        while let Some((_, key)) =
            self.completed.pop_front_if(|(until, _)| *until <= now || self.remembered_bytes > MAX_REMEMBERED_BYTES)
        {
            if let Some(State::Completed(bytes)) = self.states.remove(&key) {
                self.remembered_bytes -= bytes.len() + key.len();
            }
        }
    }

    /// Timers G, H and J.
    pub(crate) fn tick(&mut self, network: &mut Network, now: Instant) {
        self.forget(now);
        self.unacknowledged.retain(|_, waiting| waiting.deadline > now);
        for waiting in self.unacknowledged.values_mut().filter(|waiting| waiting.due <= now) {
            waiting.interval = (2 * waiting.interval).min(T2);
            waiting.due += waiting.interval;
            if waiting.is_success || waiting.peer.transport == Transport::Udp {
                network.write(waiting.peer, waiting.bytes.clone());
            }
        }
        for (_, abandoned) in self.open.extract_if(|_, open| self.lifetime.is_some_and(|it| open.since + it <= now)) {
            self.states.remove(&abandoned.key);
        }
    }
}
