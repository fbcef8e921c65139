//! Client transactions (RFC 3261, 17.1), the choice of their transport (18.1.1), and of their next target
//! when one fails (RFC 3263, 4.3).

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mcx_host::config::Transport;
use mcx_host::flow::Flow;
use mcx_host::invite;
use mcx_host::silence::{Silence, Step};
use mcx_host::sip::{self, MAX_UDP_BYTES, Message};
use mcx_host::udp_only::UdpOnly;
use mcx_host::wit::{Outcome, Outgoing, Response};
use mcx_syntax::Headers;
use mcx_syntax::header::{parameter, split};
use mcx_syntax::uri::SipUri;

use crate::incoming::Incoming;
use crate::locate::{Hop, Target};
use crate::network::Network;
use crate::pending::{Answered, Pending};
use crate::signal::Peer;
use crate::{T1, T2, TIMEOUT};

/// Timer C: how long an INVITE may ring.
const RINGING_TIMEOUT: Duration = Duration::from_secs(181);
const MAX_PENDING: usize = 500_000;

/// An ID, and whether the transaction is the CANCEL that shares that ID's branch.
type Key = (u64, bool);

pub(crate) struct Clients {
    pending: HashMap<Key, Pending>,
    /// INVITEs that have their final response, which may come again.
    answered: HashMap<u64, Answered>,
    udp_only: UdpOnly<SocketAddr>,
    /// The peers whose latest request has no answer, each with its hop and its target.
    silences: HashMap<Peer, (Silence, String, Target)>,
    /// Makes IDs that no peer can guess, so that none can answer for another.
    secret: RandomState,
    sent: u64,
    prefix: String,
    pub(crate) udp_fallbacks: u64,
    pub(crate) silent_hops: u64,
    pub(crate) ready: VecDeque<Incoming>,
}

impl Clients {
    pub(crate) fn new() -> Self {
        let (pending, answered, udp_only, silences, ready) = Default::default();
        let secret = RandomState::new();
        let prefix = format!("{:08x}", secret.hash_one("prefix") as u32);
        Self { pending, answered, udp_only, silences, secret, sent: 0, prefix, udp_fallbacks: 0, silent_hops: 0, ready }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.pending.is_empty() && self.answered.is_empty() && self.silences.is_empty()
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

    /// Sends it to the first target that it has not been sent to, or else to a later one.
    fn launch(&mut self, network: &mut Network, key: Key, mut pending: Pending) {
        loop {
            pending.has_alternative = false;
            if self.transmit(network, key.0, &mut pending).is_some() {
                // An ACK has no response, and waits only for its hop's name.
                if pending.outgoing.method != "ACK" || pending.peer.is_none() {
                    self.listen_for_answer(network, &pending);
                    self.pending.insert(key, pending);
                }
                return;
            } else if !pending.has_alternative {
                return self.fail(&pending, 503);
            }
        }
    }

    /// Sends it to its present target again, on a new connection or over UDP.
    fn relaunch(&mut self, network: &mut Network, key: Key, mut pending: Pending) {
        pending.tried.pop();
        self.launch(network, key, pending);
    }

    fn render(
        &self,
        network: &mut Network,
        id: u64,
        pending: &Pending,
        transport: Transport,
        to: SocketAddr,
    ) -> Vec<u8> {
        pending.render(&network.via(transport, to), &format!("{}{id:016x}", self.prefix))
    }

    fn send_to_peer(&self, network: &mut Network, id: u64, pending: &Pending) {
        if let Some(peer) = pending.peer {
            let bytes = self.render(network, id, pending, peer.transport, peer.address);
            network.send(peer, bytes);
        }
    }

    /// None if it cannot be sent.
    fn transmit(&mut self, network: &mut Network, id: u64, pending: &mut Pending) -> Option<()> {
        (pending.peer, pending.may_use_udp, pending.proceeding) = (None, false, false);
        if let Some(peer) = Flow::of(&pending.outgoing.copies[pending.copy]).and_then(|flow| network.along(flow)) {
            let bytes = self.render(network, id, pending, peer.transport, peer.address);
            return self.hand_over(network, pending, peer, bytes);
        }
        let uri = SipUri::split(pending.hop(&network.sip))?;
        let (hop, domain) = (Hop::of(&uri)?, uri.host.trim_matches(['[', ']']).to_owned());
        let Some(targets) = network.targets(&hop) else { return Some(()) };
        let target @ Target { mut transport, address } = network.directory.choose(&targets, &pending.tried)?;
        pending.tried.push(target);
        pending.has_alternative = targets.iter().any(|other| !pending.tried.contains(other));
        let mut bytes = self.render(network, id, pending, transport, address);
        if transport == Transport::Udp && bytes.len() > MAX_UDP_BYTES {
            if self.udp_only.contains(&address) {
                self.udp_fallbacks += 1;
            } else {
                (transport, pending.may_use_udp) = (Transport::Tcp, true);
                bytes = self.render(network, id, pending, transport, address);
            }
        }
        let peer = network
            .reach(Target { transport, address }, &domain)
            .inspect_err(|error| tracing::warn!("cannot reach {address}: {error:#}"))
            .ok()?;
        self.hand_over(network, pending, peer, bytes)
    }

    fn hand_over(&mut self, network: &mut Network, pending: &mut Pending, peer: Peer, bytes: Vec<u8>) -> Option<()> {
        self.sent += 1;
        (pending.peer, pending.number) = (Some(peer), self.sent);
        pending.retransmission = (peer.transport == Transport::Udp).then(|| (Instant::now() + T1, T1));
        network.send(peer, bytes).then_some(())
    }

    /// Over UDP there is nothing to give up, unless the hop has another target. Nor is there on a peer's own connection.
    fn listen_for_answer(&mut self, network: &Network, pending: &Pending) {
        let (Some(peer), Some(&target)) = (pending.peer, pending.tried.last()) else { return };
        if !network.is_accepted(peer) && (peer.transport != Transport::Udp || pending.has_alternative) {
            let first = || (Silence::new(pending.number), pending.hop(&network.sip).to_owned(), target);
            self.silences.entry(peer).or_insert_with(first).0.sent(pending.number);
        }
    }

    fn probe(&mut self, network: &mut Network, peer: Peer, hop: &str) {
        let (id, now) = (self.new_id(), Instant::now());
        let probe = Pending::new(Arc::new(sip::probe(hop, &network.sip.contact())), 0, now);
        let retransmission = (peer.transport == Transport::Udp).then_some((now + T1, T1));
        let probe =
            Pending { peer: Some(peer), number: self.sent, retransmission, silent: true, redialled: true, ..probe };
        self.send_to_peer(network, id, &probe);
        self.pending.insert((id, false), probe);
    }

    fn give_up(&mut self, network: &mut Network, peer: Peer, target: Target) {
        let way = if peer.transport == Transport::Udp { "that address" } else { "its connection" };
        tracing::warn!("{} has answered nothing in {:?}, so {way} is given up", peer.address, network.timeouts.silence);
        self.silent_hops += 1;
        self.silences.remove(&peer);
        network.directory.suspect(target);
        let is_connection = peer.transport != Transport::Udp;
        is_connection.then(|| network.give_up(peer));
        for (key, pending) in self.extract(|pending| pending.is_stranded_at(peer)) {
            if pending.may_use_udp && !network.has_spoken(peer) {
                self.udp_only.note(peer.address);
            }
            if pending.is_notification() || !(pending.has_alternative || (is_connection && !pending.redialled)) {
                self.pending.insert(key, Pending { has_alternative: false, is_given_up: true, ..pending });
            } else if pending.has_alternative {
                self.launch(network, key, pending);
            } else {
                self.relaunch(network, key, Pending { redialled: true, ..pending });
            }
        }
    }

    /// In the order in which they were sent.
    fn extract(&mut self, is_wanted: impl Fn(&Pending) -> bool) -> Vec<(Key, Pending)> {
        let mut extracted: Vec<_> = self.pending.extract_if(|_, pending| is_wanted(pending)).collect();
        extracted.sort_by_key(|(_, pending)| pending.deadline);
        extracted
    }

    fn fail(&mut self, pending: &Pending, status: u16) {
        self.report(pending, sip::bare_response(status));
    }

    fn report(&mut self, pending: &Pending, response: Response) {
        let Outgoing { token, copies, report_by, .. } = &*pending.outgoing;
        if !pending.silent {
            let response = if report_by.is_none() { response } else { sip::bare_response(response.status) };
            let outcome = Outcome { token: token.clone(), number: copies[pending.copy].number, response };
            self.ready.push_back(Incoming::Outcome { outcome, awaited: report_by.is_none() });
        }
    }

    pub(crate) fn receive(&mut self, network: &mut Network, message: Message) -> Option<()> {
        let via = message.headers.value("Via")?;
        let branch = parameter(split(&via, ',').next()?, "branch")?;
        let branch = branch.strip_prefix("z9hG4bK")?.strip_prefix(&self.prefix)?;
        let (id, attempt) = branch.split_once('.').unwrap_or((branch, "0"));
        let (id, attempt) = (u64::from_str_radix(id, 16).ok()?, attempt.parse::<usize>().ok()?);
        let key = (id, message.headers.value("CSeq").is_some_and(|sequence| sequence.ends_with("CANCEL")));
        let response = sip::response(message)?;
        let Some(mut pending) = self.pending.remove(&key) else {
            let answered = (!key.1 && response.status >= 200).then(|| self.answered.remove(&id))??;
            self.acknowledge(network, id, answered, &response);
            return None;
        };
        if attempt != pending.attempt() && !(200..300).contains(&response.status) {
            // A target that was left behind has no say, unless it has taken the request.
            self.pending.insert(key, pending);
            return None;
        }
        if let Some((silence, ..)) = pending.peer.and_then(|peer| self.silences.get_mut(&peer)) {
            silence.heard(pending.number);
        }
        let is_invite = pending.outgoing.method == "INVITE";
        if response.status == 503 && pending.has_alternative && !pending.cancelling {
            if is_invite {
                self.send_to_peer(
                    network,
                    id,
                    &pending.sibling(invite::ack(&pending.outgoing, &response), Instant::now()),
                );
            }
            self.launch(network, key, pending);
            return None;
        }
        if response.status >= 200 {
            if is_invite {
                self.report(&pending, response.clone());
                self.acknowledge(network, id, Answered::new(pending, &response), &response);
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

    fn acknowledge(&mut self, network: &mut Network, id: u64, mut answered: Answered, response: &Response) {
        let ack = invite::ack(&answered.invite.outgoing, response);
        let bye = answered.is_unwanted(response).then(|| invite::bye(&ack));
        if response.status < 300 {
            let branch = self.secret.hash_one((id, invite::answerer(response)));
            let requests = [(branch, ack)].into_iter().chain(bye.map(|bye| (self.new_id(), bye)));
            for (id, request) in requests {
                let pending = Pending { silent: true, ..Pending::new(Arc::new(request), 0, Instant::now()) };
                self.launch(network, (id, false), pending);
            }
        } else {
            self.send_to_peer(network, id, &answered.invite.sibling(ack, Instant::now()));
        }
        self.answered.insert(id, answered);
    }

    /// RFC 3261, 9.1.
    fn cancel_if_proceeding(&mut self, network: &mut Network, key: Key) {
        let Some(invite) = self.pending.get_mut(&key).filter(|invite| invite.cancelling && invite.proceeding) else {
            return;
        };
        let (Some(peer), now) = (invite.peer, Instant::now()) else { return };
        (invite.cancelling, invite.has_alternative, invite.deadline) = (false, false, now + TIMEOUT);
        let retransmission = (peer.transport == Transport::Udp).then_some((now + T1, T1));
        let cancel = Pending { retransmission, ..invite.sibling(invite::sibling(&invite.outgoing, "CANCEL"), now) };
        self.send_to_peer(network, key.0, &cancel);
        self.pending.insert((key.0, true), cancel);
    }

    /// What was on a connection that never opened goes over UDP if it may, else to the next target. A connection that
    /// closed may only have been idle, so it is tried once more.
    pub(crate) fn closed(&mut self, network: &mut Network, peer: Peer, was_open: bool) {
        self.silences.remove(&peer);
        for (key, pending) in self.extract(|pending| pending.is_stranded_at(peer)) {
            if was_open && !pending.redialled {
                self.relaunch(network, key, Pending { redialled: true, ..pending });
            } else if pending.may_use_udp {
                self.udp_only.note(peer.address);
                self.relaunch(network, key, pending);
            } else if let Some(&target) = pending.tried.last().filter(|_| pending.has_alternative) {
                network.directory.suspect(target);
                self.launch(network, key, Pending { redialled: false, ..pending });
            } else {
                self.fail(&pending, 503);
            }
        }
    }

    pub(crate) fn resolved(&mut self, network: &mut Network, hop: &Hop, found: bool) {
        let is_for_it = |pending: &Pending| {
            SipUri::split(pending.hop(&network.sip)).and_then(|it| Hop::of(&it)).as_ref() == Some(hop)
        };
        for (key, pending) in self.extract(|pending| pending.peer.is_none() && is_for_it(pending)) {
            if found { self.launch(network, key, pending) } else { self.fail(&pending, 503) }
        }
    }

    /// Timers A, B, E and F.
    pub(crate) fn tick(&mut self, network: &mut Network, now: Instant) {
        self.answered.retain(|_, answered| answered.invite.deadline > now);
        self.silences.retain(|_, (silence, ..)| !silence.is_over());
        let step = |(peer, (silence, hop, target)): (&Peer, &mut (Silence, String, Target))| {
            Some((silence.step(now, network.timeouts.silence)?, *peer, hop.clone(), *target))
        };
        for (step, peer, hop, target) in self.silences.iter_mut().filter_map(step).collect::<Vec<_>>() {
            if step == Step::Probe { self.probe(network, peer, &hop) } else { self.give_up(network, peer, target) }
        }
        let is_due = |pending: &Pending| {
            pending.retransmission.map_or(pending.deadline, |(due, _)| due.min(pending.deadline)) <= now
        };
        for (key, mut pending) in self.pending.extract_if(|_, pending| is_due(pending)).collect::<Vec<_>>() {
            let Some((due, interval)) = pending.retransmission.filter(|_| pending.deadline > now) else {
                self.fail(&pending, 408);
                if pending.outgoing.method == "INVITE" {
                    self.answered.insert(key.0, Answered::new(pending, &sip::bare_response(408)));
                }
                continue;
            };
            let doubled = if pending.proceeding { T2 } else { 2 * interval };
            let interval = if pending.outgoing.method == "INVITE" { doubled } else { doubled.min(T2) };
            pending.retransmission = Some((due + interval, interval));
            self.send_to_peer(network, key.0, &pending);
            self.pending.insert(key, pending);
        }
    }
}
