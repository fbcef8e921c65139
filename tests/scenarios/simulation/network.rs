//! SIP transactions, over a network that loses, refuses, duplicates, delays and reorders.

use mcx_host::scheduler::Input;
use mcx_host::wit::{Outcome, Outgoing, Reply, RequestCopy};
use mcx_host::{Environment, Event, sip};

use super::cast::{Client, Domain, Group};
use super::checks::Breach;
use super::faults::Fault;
use super::indicators::Notification;
use super::nodes::Node;
use super::requests::Pending;
use super::script::Feature;
use super::world::{Happening, Phase, World};
use crate::prelude::*;

/// Timers B and F, in milliseconds: a request arrives within it, or never.
pub(super) const TRANSACTION: u64 = 32_000;
/// Timer C: how long an INVITE may ring.
const RINGING: u64 = 180_000;
/// What a proxy or a busy peer may answer in place of the addressee. The first four say only "not now".
const FAILURES: [u16; 11] = [408, 480, 500, 503, 302, 403, 404, 477, 486, 603, 604];

pub(super) enum Sender {
    Node {
        node: Node,
        token: String,
        number: u64,
        is_awaited: bool,
    },
    Device(Client, Pending),
    /// Nobody takes the answer: an ACK, a CANCEL or a duplicate.
    Nobody,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Progress {
    Trying,
    Proceeding,
    Completed,
}

pub(super) struct Transaction {
    /// In the clear.
    pub(super) request: Message,
    /// What goes in its place, over a hop that is protected.
    pub(super) sealed: Option<Message>,
    pub(super) sender: Sender,
    pub(super) progress: Progress,
    /// When it reaches its addressee, if it does.
    arrival: Option<u64>,
}

/// The system that a request is for. None for a device.
pub(super) fn system_of(request: &Message) -> Option<Domain> {
    let uri = request.uri().expect("a request");
    let domain = if uri.ends_with(Domain::Partner.name()) { Domain::Partner } else { Domain::Home };
    (!uri.contains("@ims.")).then_some(domain)
}

fn link_of(request: &Message) -> Feature {
    if system_of(request).is_some() { Feature::LossyTrunk } else { Feature::LossyAccess }
}

fn describe(message: &Message) -> String {
    let call = message.header("CSeq").filter(|_| message.tag("To").is_some() && message.method().is_some());
    let start = match message.method().zip(message.uri()) {
        Some((method, uri)) => format!("{method} {uri}"),
        None => format!("{} {}", message.code(), message.warning()),
    };
    let affiliations = message.part("pidf").map(|_| format!(" {:?}", listed(message))).unwrap_or_default();
    let dialog = call.map(|sequence| format!(" (in dialog, CSeq {sequence})")).unwrap_or_default();
    let ends = if message.header("Expires").as_deref() == Some("0") { " (Expires 0)" } else { "" };
    format!("{}{dialog}{ends}{}{affiliations}", start.trim_end(), Notification::read(message))
}

impl World<'_> {
    fn begin(&mut self, request: Message, sealed: Option<Message>, sender: Sender) -> usize {
        self.transactions.push(Transaction { request, sealed, sender, progress: Progress::Trying, arrival: None });
        self.transactions.len() - 1
    }

    fn delay(&mut self, link: Feature, percent: u64) -> u64 {
        let is_late = self.mishap(link, percent);
        1 + self.dice.below(if is_late { TRANSACTION - 1000 } else { 100 })
    }

    /// A device's request reaches its own system at once. The model could not place it in time otherwise.
    pub(super) fn submit(&mut self, client: Client, request: Message, pending: Pending) -> usize {
        let number = self.transactions.len();
        self.note(|| format!("#{number} {client:?} sends {}", describe(&request)));
        let sealed = self.seal(client, &request);
        self.begin(request, sealed, Sender::Device(client, pending));
        self.enter(client.user.domain(), number);
        number
    }

    pub(super) fn send(&mut self, node: Node, outgoing: &Outgoing, copy: &RequestCopy) {
        let number = self.transactions.len();
        let bytes = sip::render(outgoing, copy, "SIP/2.0/TCP node.invalid", &format!("t{number}"));
        let mut request = Message::parse(&bytes).expect("the component sends SIP");
        self.check_protection(&request);
        let sealed = self.open_sent(&mut request);
        self.note(|| format!("#{number} {:?} sends {}", node.domain, describe(&request)));
        if outgoing.method == "CANCEL" {
            return self.cancel(request);
        }
        if self.phase == Phase::Quiet && !self.is_excusable(&request) {
            self.violate(Breach::NeverQuiet.because(format!("{:?} still sends {}", node.domain, describe(&request))));
        }
        let is_swallowed = self.tamper(&mut request);
        let link = link_of(&request);
        let method = outgoing.method.as_str();
        let token = outgoing.token.clone();
        let is_awaited = outgoing.report_by.is_none();
        self.begin(request, sealed, Sender::Node { node, token, number: copy.number, is_awaited });
        self.plan(TRANSACTION, Happening::Timeout(number, Progress::Trying));
        let delay = self.delay(link, 25);
        if is_swallowed {
            self.answer(number, 200);
        } else if self.mishap(link, 12) {
            // An owner's firm refusal would rightly end an affiliation.
            let status = self.dice.pick(if method == "PUBLISH" { &FAILURES[..4] } else { &FAILURES });
            self.answer(number, status);
        } else if !self.mishap(link, 8) {
            self.dispatch(number, delay);
            if method == "MESSAGE" && self.mishap(link, 8) {
                let Transaction { request, sealed, .. } = &self.transactions[number];
                let duplicate = self.begin(request.clone(), sealed.clone(), Sender::Nobody);
                self.note(|| format!("#{duplicate} is a duplicate of #{number}"));
                let earlier = self.dice.below(delay);
                self.dispatch(duplicate, earlier);
            }
            if self.fault == Some(Fault::OutcomesComeBeforeTheCopy) && method == "MESSAGE" {
                self.plan(0, Happening::Response(number, self.response(number, 200)));
            }
        }
    }

    fn dispatch(&mut self, number: usize, delay: u64) {
        self.transactions[number].arrival = Some(self.clock.now() + delay);
        self.plan(delay, Happening::Arrival(number));
    }

    /// The INVITE that a CANCEL is for.
    pub(super) fn invite_of(&self, cancel: &Message) -> Option<usize> {
        let sequence = cancel.header("CSeq").map(|sequence| sequence.replace("CANCEL", "INVITE"));
        let key = (cancel.header("Call-ID"), cancel.tag("From"), sequence);
        let matches =
            |request: &Message| (request.header("Call-ID"), request.tag("From"), request.header("CSeq")) == key;
        self.transactions.iter().rposition(|it| it.request.method() == Some("INVITE") && matches(&it.request))
    }

    /// A CANCEL waits for a provisional response, so it never overtakes its INVITE (RFC 3261, 9.1).
    fn cancel(&mut self, request: Message) {
        let invite = self.invite_of(&request).and_then(|invite| self.transactions[invite].arrival);
        let link = link_of(&request);
        let number = self.begin(request, None, Sender::Nobody);
        if let Some(arrival) = invite.filter(|_| !self.mishap(link, 10)) {
            let delay = arrival.saturating_sub(self.clock.now()) + self.delay(link, 10);
            self.dispatch(number, delay);
        }
    }

    pub(super) fn arrive(&mut self, number: usize) {
        match system_of(&self.transactions[number].request) {
            Some(domain) => {
                self.note(|| format!("#{number} reaches {domain:?}"));
                self.enter(domain, number);
            }
            None => self.arrive_at_identity(number),
        }
    }

    fn enter(&mut self, domain: Domain, number: usize) {
        let Transaction { request, sealed, .. } = &self.transactions[number];
        let request = sealed.as_ref().unwrap_or(request).clone();
        let node = self.any_node(domain);
        self.pass_request(node, request, number);
    }

    pub(super) fn response(&self, number: usize, status: u16) -> Message {
        self.transactions[number].request.response(status, mcx_syntax::message::reason(status), "far")
    }

    /// A bare answer to a system's request.
    pub(super) fn answer(&mut self, number: usize, status: u16) {
        self.respond(number, self.response(number, status));
    }

    /// A system's answer. One to a radio's request has no transaction.
    pub(super) fn reply(&mut self, reply: Reply) {
        let Ok(number) = reply.transaction.parse::<usize>() else { return };
        let response = sip::reply_to(&self.transactions[number].request, reply, "host");
        self.respond(number, response);
    }

    pub(super) fn respond(&mut self, number: usize, response: Message) {
        let link = link_of(&self.transactions[number].request);
        if matches!(self.transactions[number].sender, Sender::Device(..)) {
            self.take_response(number, response);
        } else if !self.mishap(link, 8) {
            let delay = self.delay(link, 12);
            self.plan(delay, Happening::Response(number, response));
        }
    }

    /// The transaction's timer fires, unless it has moved on from `progress`.
    pub(super) fn time_out(&mut self, number: usize, progress: Progress) {
        if self.transactions[number].progress == progress {
            self.take_response(number, Message { headers: Vec::new(), ..self.response(number, 408) });
        }
    }

    pub(super) fn take_response(&mut self, number: usize, mut response: Message) {
        let before = self.transactions[number].progress;
        let is_final = response.code() >= 200;
        if before == Progress::Completed {
            return;
        }
        let sealed = self.open_sent(&mut response);
        self.note(|| format!("#{number} gets {}", describe(&response)));
        self.transactions[number].progress = if is_final { Progress::Completed } else { Progress::Proceeding };
        if !is_final && before == Progress::Trying {
            self.plan(RINGING, Happening::Timeout(number, Progress::Proceeding));
        }
        match self.transactions[number].sender {
            Sender::Device(client, pending) if is_final => {
                if !self.can_read(client, sealed.as_ref()) {
                    mcx_protection::without_xml(&mut response.headers, &mut response.body);
                }
                self.conclude(client, pending, &response);
            }
            Sender::Node { node, ref token, number: copy, is_awaited } if self.is_alive(node) => {
                let token = token.clone();
                let response = self.misreport(number, sealed.unwrap_or(response));
                let request = &self.transactions[number].request;
                if request.method() == Some("PUBLISH") && response.code() >= 300 {
                    let Notification { caller, addressee, .. } = Notification::read(request);
                    self.model.owner_unreachable(caller.expect("a user"), Group::with_id(&addressee.expect("a group")));
                }
                self.acknowledge(number, &response);
                let response = match is_awaited {
                    true => sip::response(response).expect("a response"),
                    false => sip::bare_response(response.code()),
                };
                let outcomes = vec![Outcome { token, number: copy, response }];
                self.pass_input(node, Input::Event(Event::Outcomes(outcomes)));
                if self.mishap(Feature::Crashes, 3) && self.is_alive(node) {
                    self.restart(node);
                }
            }
            _ => {}
        }
    }

    /// A host sends the ACK of a 2xx itself. Only another system takes notice of it.
    fn acknowledge(&mut self, number: usize, response: &Message) {
        let invite = &self.transactions[number].request;
        let is_wanted = invite.method() == Some("INVITE") && system_of(invite).is_some();
        if is_wanted && response.code() / 100 == 2 && response.header("Contact").is_some() {
            let sequence = invite.header("CSeq").expect("a CSeq").replace("INVITE", "ACK");
            let ack = Dialog::of_caller(response).request("ACK").with("CSeq", &sequence);
            let ack = self.begin(ack, None, Sender::Nobody);
            let delay = self.delay(Feature::LossyTrunk, 10);
            self.note(|| format!("#{ack} is the ACK for #{number}"));
            self.dispatch(ack, delay);
        }
    }
}
