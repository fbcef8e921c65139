//! Client transactions (RFC 3261, 17.1), and the choice of their transport (18.1.1).

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mcx_host::config::Transport;
use mcx_host::sip::{self, MAX_UDP_BYTES, Message};
use mcx_host::wit::{Outcome, Outgoing, Response};
use mcx_syntax::Headers;
use mcx_syntax::header::{parameter, split};
use mcx_syntax::uri::SipUri;

use crate::incoming::Incoming;
use crate::network::Network;
use crate::signal::Peer;
use crate::{T1, T2, TIMEOUT, invite};

/// How long a hop that refused TCP is spared the attempt.
const UDP_ONLY_MEMORY: Duration = Duration::from_secs(60);
/// Timer C: how long an INVITE may ring.
const RINGING_TIMEOUT: Duration = Duration::from_secs(181);
const MAX_PENDING: usize = 500_000;

struct Pending {
    outgoing: Arc<Outgoing>,
    copy: usize,
    /// None while its host's name is looked up.
    peer: Option<Peer>,
    /// It went over TCP only for its size.
    may_use_udp: bool,
    /// It has been sent again on a new connection.
    redialled: bool,
    retransmission: Option<(Instant, Duration)>,
    deadline: Instant,
    proceeding: bool,
    /// An INVITE whose CANCEL waits for a provisional response.
    cancelling: bool,
    /// Nobody wants its outcome.
    silent: bool,
}

/// An ID, and whether the transaction is the CANCEL that shares that ID's branch.
type Key = (u64, bool);

pub(crate) struct Clients {
    pending: HashMap<Key, Pending>,
    /// INVITEs that have their final response, which may come again.
    answered: HashMap<u64, Pending>,
    udp_only: HashMap<SocketAddr, Instant>,
    vias: [String; 3],
    /// Makes IDs that no peer can guess, so that none can answer for another.
    secret: RandomState,
    sent: u64,
    prefix: String,
    pub(crate) udp_fallbacks: u64,
    pub(crate) ready: VecDeque<Incoming>,
}

impl Clients {
    pub(crate) fn new(network: &Network) -> Self {
        let (pending, answered, udp_only, ready) = Default::default();
        let vias = [Transport::Udp, Transport::Tcp, Transport::Tls].map(|transport| network.via(transport));
        let secret = RandomState::new();
        let prefix = format!("{:08x}", secret.hash_one("prefix") as u32);
        Self { pending, answered, udp_only, vias, secret, sent: 0, prefix, udp_fallbacks: 0, ready }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.pending.is_empty() && self.answered.is_empty()
    }

    fn new_id(&mut self) -> u64 {
        self.sent += 1;
        self.secret.hash_one(self.sent)
    }

    pub(crate) fn start(&mut self, network: &mut Network, outgoing: Outgoing) {
        if outgoing.method == "CANCEL" {
            let is_meant =
                |pending: &Pending| pending.outgoing.method == "INVITE" && pending.outgoing.dialog == outgoing.dialog;
            if let Some((&key, pending)) = self.pending.iter_mut().find(|(_, pending)| is_meant(pending)) {
                pending.cancelling = true;
                self.cancel_if_proceeding(network, key);
            }
            return;
        }
        let (outgoing, now) = (Arc::new(outgoing), Instant::now());
        for copy in 0..outgoing.copies.len() {
            let (key, pending) = ((self.new_id(), false), Pending::new(outgoing.clone(), copy, now));
            if self.pending.len() < MAX_PENDING { self.launch(network, key, pending) } else { self.fail(&pending, 503) }
        }
    }

    fn launch(&mut self, network: &mut Network, key: Key, mut pending: Pending) {
        match self.transmit(network, key.0, &mut pending) {
            Some(()) => drop(self.pending.insert(key, pending)),
            None => self.fail(&pending, 503),
        }
    }

    fn render(&self, id: u64, pending: &Pending, transport: Transport) -> Vec<u8> {
        let (outgoing, unique) = (&pending.outgoing, format!("{}{id:016x}", self.prefix));
        sip::render(outgoing, &outgoing.copies[pending.copy], &self.vias[transport as usize], &unique)
    }

    /// None if it cannot be sent.
    fn transmit(&mut self, network: &mut Network, id: u64, pending: &mut Pending) -> Option<()> {
        let copy = &pending.outgoing.copies[pending.copy];
        let hop = copy.destination.as_ref().or(network.sip.next_hop.as_ref()).unwrap_or(&copy.uri).clone();
        let hop = SipUri::split(&hop)?;
        let named = hop.parameter("transport").map_or(Some(Transport::Udp), Transport::named)?;
        let mut transport = if hop.secure { Transport::Tls } else { named };
        let host = hop.host.trim_matches(['[', ']']);
        let Some(ip) = network.resolve(host) else { return Some(()) };
        let address = SocketAddr::new(ip, hop.port.unwrap_or(if transport == Transport::Tls { 5061 } else { 5060 }));
        let mut bytes = self.render(id, pending, transport);
        if transport == Transport::Udp && bytes.len() > MAX_UDP_BYTES {
            if self.udp_only.get(&address).is_some_and(|since| since.elapsed() < UDP_ONLY_MEMORY) {
                self.udp_fallbacks += 1;
            } else {
                (transport, pending.may_use_udp) = (Transport::Tcp, true);
                bytes = self.render(id, pending, transport);
            }
        }
        let peer = network
            .reach(transport, address, host)
            .inspect_err(|error| tracing::warn!("cannot reach {address}: {error:#}"))
            .ok()?;
        pending.peer = Some(peer);
        pending.retransmission = (transport == Transport::Udp).then(|| (Instant::now() + T1, T1));
        network.send(peer, bytes).then_some(())
    }

    fn fail(&mut self, pending: &Pending, status: u16) {
        self.report(pending, sip::bare_response(status));
    }

    fn report(&mut self, pending: &Pending, response: Response) {
        let Outgoing { token, copies, awaited, .. } = &*pending.outgoing;
        if !pending.silent {
            let response = if *awaited { response } else { sip::bare_response(response.status) };
            let outcome = Outcome { token: token.clone(), number: copies[pending.copy].number, response };
            self.ready.push_back(Incoming::Outcome { outcome, awaited: *awaited });
        }
    }

    pub(crate) fn receive(&mut self, network: &mut Network, message: Message) -> Option<()> {
        let via = message.headers.value("Via")?;
        let branch = parameter(split(&via, ',').next()?, "branch")?;
        let id = u64::from_str_radix(branch.strip_prefix("z9hG4bK")?.strip_prefix(&self.prefix)?, 16).ok()?;
        let key = (id, message.headers.value("CSeq").is_some_and(|sequence| sequence.ends_with("CANCEL")));
        let response = sip::response(message)?;
        let Some(mut pending) = self.pending.remove(&key) else {
            let answered = (!key.1 && response.status >= 200).then(|| self.answered.remove(&id))??;
            self.acknowledge(network, id, answered, &response);
            return None;
        };
        let is_invite = pending.outgoing.method == "INVITE";
        if response.status >= 200 {
            if is_invite {
                pending.deadline = Instant::now() + TIMEOUT;
                self.report(&pending, response.clone());
                self.acknowledge(network, id, pending, &response);
            } else {
                self.report(&pending, response);
            }
            return None;
        }
        if is_invite && response.status > 100 {
            self.report(&pending, response);
        }
        if is_invite && !pending.proceeding {
            (pending.retransmission, pending.deadline) = (None, Instant::now() + RINGING_TIMEOUT);
        }
        pending.proceeding = true;
        self.pending.insert(key, pending);
        self.cancel_if_proceeding(network, key);
        None
    }

    fn acknowledge(&mut self, network: &mut Network, id: u64, invite: Pending, response: &Response) {
        let mut ack = Pending::new(Arc::new(invite::ack(&invite.outgoing, response)), 0, Instant::now());
        if response.status < 300 {
            let id = self.secret.hash_one((id, "ACK"));
            // If its host's name is not known yet, the ACK goes when the response comes again.
            self.transmit(network, id, &mut ack);
        } else if let Some(peer) = invite.peer {
            network.send(peer, self.render(id, &ack, peer.transport));
        }
        self.answered.insert(id, invite);
    }

    /// RFC 3261, 9.1.
    fn cancel_if_proceeding(&mut self, network: &mut Network, key: Key) {
        let Some(invite) = self.pending.get_mut(&key).filter(|invite| invite.cancelling && invite.proceeding) else {
            return;
        };
        let (Some(peer), now) = (invite.peer, Instant::now()) else { return };
        (invite.cancelling, invite.deadline) = (false, now + TIMEOUT);
        let retransmission = (peer.transport == Transport::Udp).then_some((now + T1, T1));
        let cancel = Pending::new(Arc::new(invite::cancel(&invite.outgoing)), 0, now);
        let cancel = Pending { peer: Some(peer), retransmission, silent: true, redialled: true, ..cancel };
        network.send(peer, self.render(key.0, &cancel, peer.transport));
        self.pending.insert((key.0, true), cancel);
    }

    /// What was on a connection that never opened goes over UDP if it may. A connection that closed may only have
    /// been idle, so it is tried once more.
    pub(crate) fn closed(&mut self, network: &mut Network, peer: Peer, was_open: bool) {
        let is_stranded = |pending: &Pending| pending.peer == Some(peer) && !pending.proceeding;
        let mut stranded: Vec<_> = self.pending.extract_if(|_, pending| is_stranded(pending)).collect();
        stranded.sort_by_key(|(_, pending)| pending.deadline);
        for (key, mut pending) in stranded {
            if was_open && !pending.redialled {
                pending.redialled = true;
            } else if std::mem::take(&mut pending.may_use_udp) {
                self.udp_only.retain(|_, since| since.elapsed() < UDP_ONLY_MEMORY);
                if self.udp_only.insert(peer.address, Instant::now()).is_none() {
                    tracing::warn!("TCP to {} failed, so large requests go there over UDP", peer.address);
                }
            } else {
                self.fail(&pending, 503);
                continue;
            }
            self.launch(network, key, pending);
        }
    }

    pub(crate) fn resolved(&mut self, network: &mut Network, name: &str, found: bool) {
        let next_hop = network.sip.next_hop.clone();
        let waits = |pending: &Pending| {
            let copy = &pending.outgoing.copies[pending.copy];
            let hop = copy.destination.as_ref().or(next_hop.as_ref()).unwrap_or(&copy.uri);
            pending.peer.is_none() && SipUri::split(hop).is_some_and(|hop| hop.host == name)
        };
        let mut waiting: Vec<_> = self.pending.extract_if(|_, pending| waits(pending)).collect();
        waiting.sort_by_key(|(_, pending)| pending.deadline);
        for (key, pending) in waiting {
            if found { self.launch(network, key, pending) } else { self.fail(&pending, 503) }
        }
    }

    /// Timers A, B, E and F.
    pub(crate) fn tick(&mut self, network: &mut Network, now: Instant) {
        self.answered.retain(|_, invite| invite.deadline > now);
        let is_due = |pending: &Pending| {
            pending.retransmission.map_or(pending.deadline, |(due, _)| due.min(pending.deadline)) <= now
        };
        for (key, mut pending) in self.pending.extract_if(|_, pending| is_due(pending)).collect::<Vec<_>>() {
            let (Some(peer), Some((due, interval)), true) =
                (pending.peer, pending.retransmission, pending.deadline > now)
            else {
                self.fail(&pending, 408);
                continue;
            };
            let doubled = if pending.proceeding { T2 } else { 2 * interval };
            let interval = if pending.outgoing.method == "INVITE" { doubled } else { doubled.min(T2) };
            pending.retransmission = Some((due + interval, interval));
            network.send(peer, self.render(key.0, &pending, peer.transport));
            self.pending.insert(key, pending);
        }
    }
}

impl Pending {
    fn new(outgoing: Arc<Outgoing>, copy: usize, now: Instant) -> Self {
        Self {
            outgoing,
            copy,
            peer: None,
            may_use_udp: false,
            redialled: false,
            retransmission: None,
            deadline: now + TIMEOUT,
            proceeding: false,
            cancelling: false,
            silent: false,
        }
    }
}
