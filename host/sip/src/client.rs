//! All client transactions of a host (RFC 3261, 17.1), and the ACK, BYE and CANCEL that go with an INVITE.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mcx_bindings::wit::{Outcome, Outgoing, Response};
use mcx_syntax::Headers;

use crate::invite::{self, RemoteTags};
use crate::links::Step;
use crate::message;
use crate::recovery::{self, Failure, Loss, Next};
use crate::router::{NoRoute, Route, Routed, Router};
use crate::stack::{AttemptId, Sent, Stack};
use crate::table::Table;
use crate::timers::{RINGING_TIMEOUT, T1, TIMEOUT};
use crate::transaction::{Cancel, Prepared, Purpose, State, Timer, Transaction};
use crate::transport::Target;

const MAX_TRANSACTIONS: usize = 500_000;
/// How long outcomes that nobody awaits are held, so that one commit records many.
const OUTCOME_DELAY: Duration = Duration::from_millis(20);

/// For the counters of the same names. A host takes them, and they start again from 0.
#[derive(Debug, Default, PartialEq)]
pub struct Counts {
    /// Large requests that went over UDP for want of TCP.
    pub udp_fallbacks: u64,
    /// Connections and addresses that were given up.
    pub silent_hops: u64,
    /// Requests that ended with a 503 of our own.
    pub send_failures: u64,
}

/// An INVITE that has had its outcome. Its final response may come again, and a forking proxy may pass on more 2xx.
struct Completed<S: Stack> {
    invite: Transaction<S>,
    remote_tags: RemoteTags,
    until: Instant,
}

/// Sends the component's requests through a [`Stack`], and gives exactly one final outcome for each copy.
pub struct Client<S: Stack> {
    /// What is to be counted.
    pub counts: Counts,
    outcomes: Vec<Outcome>,
    /// When the first of them must be reported.
    report_at: Option<Instant>,
    table: Table<S>,
    router: Router<S>,
    /// The IDs of the INVITEs in `table`, by Call-ID and CSeq.
    invites: HashMap<(String, u32), u64>,
    completed: HashMap<u64, Completed<S>>,
    silence_timeout: Duration,
    secret: RandomState,
    process: u32,
    sequence: u64,
}

fn call_and_sequence(request: &Outgoing) -> Option<(String, u32)> {
    request.dialog.as_ref().map(|dialog| (dialog.call_id.clone(), dialog.sequence))
}

impl<S: Stack> Client<S> {
    /// Takes `sip.next-hop` and `timeouts.silence-ms`.
    pub fn new(next_hop: Option<String>, silence_timeout: Duration) -> Self {
        let secret = RandomState::new();
        Self {
            outcomes: Vec::new(),
            report_at: None,
            counts: Counts::default(),
            table: Table::new(),
            router: Router::new(next_hop),
            invites: HashMap::new(),
            completed: HashMap::new(),
            silence_timeout,
            process: secret.hash_one("process") as u32,
            secret,
            sequence: 0,
        }
    }

    /// Whether [`Client::tick`] has nothing to wait for.
    pub fn is_idle(&self) -> bool {
        self.table.len() == 0 && self.completed.is_empty() && self.outcomes.is_empty()
    }

    /// Whether it is time for [`Client::take_outcomes`].
    pub fn are_outcomes_due(&self, now: Instant) -> bool {
        self.report_at.is_some_and(|due| due <= now)
    }

    /// What the component is to be told, in the order in which it came.
    pub fn take_outcomes(&mut self) -> Vec<Outcome> {
        self.report_at = None;
        std::mem::take(&mut self.outcomes)
    }

    /// How many requests on a connection have no final response.
    pub fn unanswered(&self, link: S::Link) -> usize {
        self.table.links.unanswered(link)
    }

    /// Whether a request on this connection has had a response.
    pub fn has_responded(&self, link: S::Link) -> bool {
        self.table.links.has_responded(link)
    }

    fn id_from(&self, seed: impl Hash) -> u64 {
        AttemptId(self.secret.hash_one(seed)).transaction()
    }

    fn new_transaction(&mut self, prepared: Arc<Prepared>, copy: usize, now: Instant) -> Transaction<S> {
        self.sequence += 1;
        Transaction::new(self.id_from(self.sequence), prepared, copy, now)
    }

    /// Starts a transaction for each copy, or for a CANCEL cancels its INVITE.
    pub fn send(&mut self, stack: &mut S, outgoing: Outgoing, now: Instant) {
        if outgoing.method == "CANCEL" {
            let id = call_and_sequence(&outgoing).and_then(|key| self.invites.get(&key));
            if let Some(mut invite) = id.and_then(|id| self.table.remove((*id, false))) {
                self.cancel(stack, &mut invite, now);
                self.table.insert(invite);
            }
            return;
        }
        let prepared = Prepared::new(outgoing, Purpose::Component);
        let mut routes = HashMap::new();
        for (index, copy) in prepared.outgoing.copies.iter().enumerate() {
            let transaction = self.new_transaction(prepared.clone(), index, now);
            if self.table.len() >= MAX_TRANSACTIONS {
                self.fail(transaction, now);
                continue;
            }
            if transaction.is_invite() {
                self.invites.extend(call_and_sequence(&prepared.outgoing).map(|key| (key, transaction.id)));
            }
            let is_large = transaction.is_large();
            let hop = copy.destination.as_ref().or(self.router.next_hop.is_none().then_some(&copy.uri));
            let route = routes
                .entry((hop, &copy.flow, is_large))
                .or_insert_with(|| self.router.route(stack, copy, is_large, &[], now));
            self.transmit(stack, transaction, route.clone(), now);
        }
    }

    /// Sends it to the best target that is not in `tried`.
    fn route_and_transmit(
        &mut self,
        stack: &mut S,
        transaction: Transaction<S>,
        tried: &[Target<S::Address>],
        now: Instant,
    ) {
        let route = self.router.route(stack, transaction.copy(), transaction.is_large(), tried, now);
        self.transmit(stack, transaction, route, now);
    }

    /// Every attempt leaves through here.
    fn transmit(&mut self, stack: &mut S, mut transaction: Transaction<S>, route: Routed<S>, now: Instant) {
        self.sequence += 1;
        transaction.sequence = self.sequence;
        transaction.route = route.clone().ok();
        transaction.is_detached = false;
        transaction.state = State::Unsent;
        transaction.timer = Timer::Deadline;
        let route = match route {
            Ok(route) => route,
            Err(NoRoute::BeingLocated) => return self.table.insert(transaction),
            Err(NoRoute::Unreachable) => return self.fail(transaction, now),
        };
        match stack.send(route.link, &transaction.request(&route, self.process)) {
            Sent::Later => return self.table.insert(transaction),
            Sent::Failed => return self.recover(stack, transaction, Failure::Unavailable, now),
            Sent::Written if route.is_connection() => {}
            Sent::Written => transaction.timer = Timer::Retransmit { due: now + T1, interval: T1 },
            Sent::InTransaction(handle) => {
                transaction.timer = Timer::InStack;
                if transaction.is_invite() {
                    transaction.handles.push(handle);
                }
            }
        }
        self.counts.udp_fallbacks +=
            u64::from(route.is_udp_fallback && transaction.prepared.purpose != Purpose::Cancel);
        if transaction.outgoing().method != "ACK" {
            transaction.state = State::Trying;
            self.table.links.note_sent(&route, self.sequence, now);
            self.table.insert(transaction);
        }
    }

    fn recover(&mut self, stack: &mut S, mut transaction: Transaction<S>, failure: Failure, now: Instant) {
        let Some(route) = transaction.route.clone() else { return self.fail(transaction, now) };
        let mut tried = route.tried.split_last().map_or(&[][..], |(_, earlier)| earlier);
        match recovery::next(failure, &transaction.describe_attempt(&route)) {
            Next::Wait => return self.table.insert(transaction),
            Next::Fail => return self.fail(transaction, now),
            Next::Reconnect => transaction.has_reconnected = true,
            Next::FallBackToUdp => self.router.note_failed_tcp(&route.target.address, now),
            Next::OtherTarget => {
                if matches!(failure, Failure::Lost(_)) {
                    self.router.note_failed_target(&route, now);
                }
                tried = &route.tried;
                transaction.has_reconnected = false;
                transaction.first_at_target = transaction.attempt + 1;
                transaction.deadline = transaction.deadline.min(now + TIMEOUT);
            }
        }
        transaction.attempt += 1;
        self.route_and_transmit(stack, transaction, tried, now);
    }

    /// A look-up has ended, for each hop of which `is_concerned` says so.
    pub fn located(&mut self, stack: &mut S, is_concerned: impl Fn(&str) -> bool, is_found: bool, now: Instant) {
        for transaction in self.table.extract(|it| it.route.is_none() && is_concerned(self.router.hop(it.copy()))) {
            if is_found {
                self.route_and_transmit(stack, transaction, &[], now);
            } else {
                self.fail(transaction, now);
            }
        }
    }

    /// Sends what has waited for a link since [`Sent::Later`].
    pub fn resume(&mut self, stack: &mut S, link: S::Link, now: Instant) {
        for transaction in self.table.extract(|it| it.state == State::Unsent && it.is_on(link)) {
            let route = transaction.route.clone().ok_or(NoRoute::Unreachable);
            self.transmit(stack, transaction, route, now);
        }
    }

    /// A connection has ended.
    pub fn lost(&mut self, stack: &mut S, link: S::Link, loss: Loss, now: Instant) {
        self.abandon(stack, link, Failure::Lost(loss), now);
    }

    fn abandon(&mut self, stack: &mut S, link: S::Link, failure: Failure, now: Instant) {
        let transactions = self.table.extract_on(link);
        self.table.links.forget(link);
        for mut transaction in transactions {
            transaction.is_detached = true;
            if transaction.state == State::Proceeding {
                // The server has the request, and opens a connection for its response (RFC 3261, 18.2.2).
                self.table.insert(transaction);
                continue;
            }
            // A notification is not sent again now, and its retry is to find the hop remembered.
            if let Failure::Silent { has_ever_responded: false } = failure
                && let Some(route) = transaction.route.as_ref().filter(|route| route.is_tcp_only_for_size)
            {
                self.router.note_failed_tcp(&route.target.address, now);
            }
            self.recover(stack, transaction, failure, now);
        }
    }

    /// Asks a hop that has not answered its latest request whether it is there.
    pub fn probe(&mut self, stack: &mut S, link: S::Link, now: Instant) {
        if let Some(route) = self.table.links.silent_route(link) {
            let probe = Prepared::new(message::probe(&route.hop, stack.contact()), Purpose::Probe);
            let transaction = self.new_transaction(probe, 0, now);
            self.transmit(stack, transaction, Ok(route), now);
        }
    }

    fn give_up(&mut self, stack: &mut S, route: &Route<S>, now: Instant) {
        let what = if route.is_connection() { "its connection" } else { "that address" };
        let address = &route.target.address;
        tracing::warn!("{address} has answered nothing in {:?}, so {what} is given up", self.silence_timeout);
        self.counts.silent_hops += 1;
        self.router.note_failed_target(route, now);
        if route.is_connection() {
            stack.give_up(route.link);
        }
        self.abandon(stack, route.link, Failure::Silent { has_ever_responded: self.has_responded(route.link) }, now);
    }

    /// Runs the timers. Call it every few tens of milliseconds.
    pub fn tick(&mut self, stack: &mut S, now: Instant) {
        self.completed.retain(|_, completed| now < completed.until);
        for (step, route) in self.table.links.due(self.silence_timeout, now) {
            match step {
                Step::Probe => self.probe(stack, route.link, now),
                Step::GiveUp => self.give_up(stack, &route, now),
            }
        }
        for mut transaction in self.table.extract_due(now) {
            if transaction.expiry() <= now {
                // After timer C the callee must stop ringing (RFC 3261, 16.8).
                if transaction.is_invite() {
                    self.cancel(stack, &mut transaction, now);
                }
                self.complete(transaction, message::bare_response(408), now);
                continue;
            }
            if transaction.take_retransmission(now)
                && let Some(route) = &transaction.route
            {
                stack.send(route.link, &transaction.request(route, self.process));
            }
            self.table.insert(transaction);
        }
    }

    /// The stack's own transaction has ended with no response. That of an earlier attempt says nothing of this one.
    pub fn timed_out(&mut self, id: AttemptId, now: Instant) {
        match self.table.remove((id.transaction(), false)) {
            Some(it) if it.attempt == id.attempt() => self.complete(it, message::bare_response(408), now),
            Some(it) => self.table.insert(it),
            None => {}
        }
    }

    /// A response has come. Its status is enough, unless the request is an INVITE or is awaited.
    pub fn receive(&mut self, stack: &mut S, id: AttemptId, response: Response, now: Instant) {
        let is_for_cancel = response.headers.value("CSeq").is_some_and(|sequence| sequence.ends_with("CANCEL"));
        let Some(mut transaction) = self.table.remove((id.transaction(), is_for_cancel)) else {
            if response.status >= 200 && !is_for_cancel {
                self.acknowledge(stack, id, &response, now);
            }
            return;
        };
        // A target that was left behind has no say, unless it has taken the request. Nor has a branch that we never sent.
        let is_left_behind = id.attempt() < transaction.first_at_target && !(200..300).contains(&response.status);
        if is_left_behind || id.attempt() > transaction.attempt {
            return self.table.insert(transaction);
        }
        if let Some(route) = transaction.live_route() {
            self.table.links.note_response(route, transaction.sequence, now);
        }
        let moves_on = |route: &Arc<Route<S>>| {
            recovery::next(Failure::Unavailable, &transaction.describe_attempt(route)) == Next::OtherTarget
        };
        match response.status {
            ..200 => self.proceed(stack, transaction, response, now),
            // The stack gave our second attempt a branch of its own, and the first did arrive (RFC 3261, 8.2.2.2).
            482 if id.attempt() > transaction.first_at_target => {
                transaction.timer = Timer::Deadline;
                self.table.insert(transaction);
            }
            503 if transaction.route.as_ref().is_some_and(moves_on) => {
                if transaction.is_invite() {
                    acknowledge_refusal(stack, &transaction, &response, self.process, now);
                }
                self.recover(stack, transaction, Failure::Unavailable, now);
            }
            _ if transaction.is_invite() => {
                self.complete(transaction, response.clone(), now);
                self.acknowledge(stack, id, &response, now);
            }
            _ => self.complete(transaction, response, now),
        }
    }

    fn proceed(&mut self, stack: &mut S, mut transaction: Transaction<S>, response: Response, now: Instant) {
        if transaction.is_invite() && transaction.state != State::Proceeding {
            transaction.deadline = now + RINGING_TIMEOUT;
            if transaction.timer != Timer::InStack {
                transaction.timer = Timer::Deadline;
            }
        }
        transaction.state = State::Proceeding;
        if transaction.is_invite() && response.status > 100 {
            self.report(&transaction, response, now);
        }
        if transaction.cancel == Cancel::Wanted {
            self.cancel(stack, &mut transaction, now);
        }
        self.table.insert(transaction);
    }

    /// RFC 3261, 9.1.
    fn cancel(&mut self, stack: &mut S, invite: &mut Transaction<S>, now: Instant) {
        if invite.cancel == Cancel::Sent {
            return;
        }
        if invite.state != State::Proceeding {
            invite.cancel = Cancel::Wanted;
            return;
        }
        invite.cancel = Cancel::Sent;
        invite.deadline = now + TIMEOUT;
        for handle in &invite.handles {
            stack.cancel(*handle);
        }
        if invite.handles.is_empty()
            && let Some(route) = route_to_same_target(stack, invite)
        {
            let cancel = invite.with_same_branch(invite::sibling(invite.outgoing(), "CANCEL"), now);
            self.transmit(stack, cancel, Ok(route), now);
        }
    }

    /// Each final response to an INVITE gets an ACK. A 2xx whose dialog the component will not hear of also gets a BYE,
    /// once (RFC 3261, 13.2.2.4).
    fn acknowledge(&mut self, stack: &mut S, id: AttemptId, response: &Response, now: Instant) {
        let Some(Completed { invite, remote_tags, .. }) = self.completed.get_mut(&id.transaction()) else { return };
        if response.status >= 300 {
            if id.attempt() >= invite.first_at_target {
                acknowledge_refusal(stack, invite, response, self.process, now);
            }
            return;
        }
        let ack = invite::ack(invite.outgoing(), response);
        let starts_dialog = invite.outgoing().dialog.as_ref().is_some_and(|dialog| dialog.to_tag.is_none());
        let bye = (starts_dialog && remote_tags.insert(response)).then(|| invite::bye(&ack));
        // Each copy of one 2xx gets the same ACK.
        let ack_id = self.id_from((id.transaction(), invite::remote_tag(response)));
        let ack = Transaction::new(ack_id, Prepared::new(ack, Purpose::FollowUp), 0, now);
        self.route_and_transmit(stack, ack, &[], now);
        if let Some(bye) = bye {
            let bye = self.new_transaction(Prepared::new(bye, Purpose::FollowUp), 0, now);
            self.route_and_transmit(stack, bye, &[], now);
        }
    }

    fn fail(&mut self, transaction: Transaction<S>, now: Instant) {
        self.counts.send_failures += u64::from(transaction.prepared.purpose == Purpose::Component);
        self.complete(transaction, message::bare_response(503), now);
    }

    fn complete(&mut self, transaction: Transaction<S>, response: Response, now: Instant) {
        if !transaction.is_invite() {
            return self.report(&transaction, response, now);
        }
        let mut remote_tags = RemoteTags::default();
        remote_tags.insert(&response);
        self.report(&transaction, response, now);
        if let Some(key) = call_and_sequence(transaction.outgoing()) {
            self.invites.remove(&key);
        }
        self.completed.insert(transaction.id, Completed { invite: transaction, remote_tags, until: now + TIMEOUT });
    }

    fn report(&mut self, transaction: &Transaction<S>, response: Response, now: Instant) {
        if transaction.prepared.purpose != Purpose::Component {
            return;
        }
        let is_awaited = message::is_awaited(transaction.outgoing());
        let response = if is_awaited { response } else { message::status_only(response.status) };
        let token = transaction.outgoing().token.clone();
        self.outcomes.push(Outcome { token, number: transaction.copy().number, response });
        self.report_at = if is_awaited { Some(now) } else { self.report_at.or(Some(now + OUTCOME_DELAY)) };
    }
}

/// Where an INVITE's CANCEL goes, and the ACK of its refusal.
fn route_to_same_target<S: Stack>(stack: &mut S, invite: &Transaction<S>) -> Option<Arc<Route<S>>> {
    let route = invite.route.as_ref()?;
    if invite.is_detached { route.reopened(stack) } else { Some(route.clone()) }
}

/// RFC 3261, 17.1.1.3. A transaction in the stack does this itself.
fn acknowledge_refusal<S: Stack>(
    stack: &mut S,
    invite: &Transaction<S>,
    refusal: &Response,
    process: u32,
    now: Instant,
) {
    if invite.handles.is_empty()
        && let Some(route) = route_to_same_target(stack, invite)
    {
        let ack = invite.with_same_branch(invite::ack(invite.outgoing(), refusal), now);
        stack.send(route.link, &ack.request(&route, process));
    }
}
