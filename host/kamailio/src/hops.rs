//! The choice of each request's transport (RFC 3261, 18.1.1), and the care of the connections that it takes.
//!
//! tm reports a refused connection only as a timeout, and overflows the queue of one that is still opening. So the
//! first copy for a hop with no connection goes alone, and the others wait for what becomes of it.

use std::collections::HashMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use mcx_host::config::Transport;
use mcx_host::flow::Flow;
use mcx_host::silence::Step;
use mcx_host::sip::{self, MAX_UDP_BYTES, Message};
use mcx_host::udp_only::UdpOnly;
use mcx_host::wit::Outgoing;
use mcx_host::{Action, Event, invite};
use mcx_syntax::uri::{SipUri, without_parameter};

use crate::client_transaction::take_outcomes;
use crate::dispatch::Dispatch;
use crate::kamailio::{Str, Tcp, kamailio};
use crate::module::Module;
use crate::send::{Cork, Sender};
use crate::unanswered::Sent;
use crate::watch::Watch;

/// Of the look for connections that have ended under requests.
const CHECK_INTERVAL: Duration = Duration::from_millis(20);

fn over_tcp(hop: &str) -> String {
    without_parameter(hop, "transport") + ";transport=tcp"
}

fn is_udp(hop: &str) -> bool {
    SipUri::split(hop)
        .is_some_and(|uri| !uri.secure && uri.parameter("transport").is_none_or(|it| it.eq_ignore_ascii_case("udp")))
}

/// The URI of the flow that a hop names, unless that is a connection which has closed.
fn usable_flow(copy: &mcx_host::wit::RequestCopy) -> Option<String> {
    let flow = Flow::of(copy)?;
    Some(flow.uri()).filter(|uri| flow.transport == Transport::Udp || (kamailio().tcp_state)(Str::of(uri)) == Tcp::Open)
}

/// How the copies for one hop go.
enum Plan {
    /// To this URI.
    Direct(String),
    /// Back to where a dialog's requests have come from.
    Along(String),
    /// For want of TCP.
    Udp,
    Watched(Watch),
}

/// Sends, and looks after the connections that it sends on.
pub(crate) struct Hops {
    module: &'static Module,
    sender: Sender,
    watches: Vec<Watch>,
    udp_only: UdpOnly<String>,
    next_check: Instant,
}

impl Hops {
    pub(crate) fn new(module: &'static Module) -> Self {
        let (sender, next_check) = (Sender::new(module), Instant::now());
        Self { module, sender, watches: Vec::new(), udp_only: UdpOnly::default(), next_check }
    }

    pub(crate) fn is_connecting(&self) -> bool {
        !self.watches.is_empty()
    }

    /// Where tm has to carry notifications, a cork makes up for its many small writes.
    pub(crate) fn cork(&self, actions: &[Action]) -> Option<Cork> {
        (!self.sender.stateless.is_allowed).then(|| Cork::if_worthwhile(self.module, actions))?
    }

    /// What [`Hops::send`] has held back, to share a write, goes now.
    pub(crate) fn flush(&mut self) {
        self.sender.stateless.flush();
    }

    /// The outcomes of all copies that have ended, since this was last called.
    pub(crate) fn take_outcomes(&mut self) -> Option<Event> {
        self.sender.stateless.conclude();
        take_outcomes(self.module, std::mem::take(&mut self.sender.stateless.outcomes))
    }

    pub(crate) fn send(&mut self, outgoing: Outgoing) {
        if outgoing.method == "CANCEL" {
            return self.sender.invites.cancelled_by(&outgoing).iter().for_each(|it| (kamailio().cancel)(&it.numbers));
        }
        self.dispatch(&Dispatch::new(outgoing, false));
    }

    /// RFC 3261, 13.2.2.4.
    pub(crate) fn acknowledge(&mut self, raw: &[u8], is_wanted: bool) {
        let Some(response) = Message::parse(raw).ok().and_then(sip::response) else { return };
        let Some(sent) = self.sender.invites.answered_by(&response) else { return };
        let ack = invite::ack(&sent.outgoing, &response);
        let bye = (!is_wanted && sent.answers.is_new(&response)).then(|| invite::bye(&ack));
        let ack = Dispatch::new(ack, false);
        let hop = ack.hop(0, self.module);
        self.sender.send_ack(&ack, usable_flow(&ack.outgoing.copies[0]).as_deref().unwrap_or(hop));
        bye.into_iter().for_each(|bye| self.send(bye));
    }

    fn dispatch(&mut self, dispatch: &Rc<Dispatch>) {
        let mut plans = HashMap::new();
        for index in 0..dispatch.outgoing.copies.len() {
            let (hop, is_large) = (dispatch.hop(index, self.module), dispatch.size(index) > MAX_UDP_BYTES);
            match plans.entry((hop, is_large)).or_insert_with(|| self.choose(dispatch, index, is_large)) {
                Plan::Direct(hop) => self.sender.send(dispatch, index, hop),
                Plan::Along(hop) => self.sender.send_along(dispatch, index, hop),
                Plan::Udp => self.sender.fall_back(dispatch, index, hop),
                Plan::Watched(watch) => watch.copies.push(index),
            }
        }
        for plan in plans.into_values() {
            match plan {
                Plan::Direct(hop) | Plan::Along(hop) => self.sender.unanswered.note_connection(&hop),
                Plan::Watched(watch) => self.watches.push(watch),
                Plan::Udp => {}
            }
        }
    }

    fn choose(&mut self, dispatch: &Rc<Dispatch>, index: usize, is_large: bool) -> Plan {
        let hop = dispatch.hop(index, self.module);
        if let Some(flow) = usable_flow(&dispatch.outgoing.copies[index]) {
            return Plan::Along(flow);
        }
        let Some(uri) = SipUri::split(hop) else { return Plan::Direct(hop.to_owned()) };
        let transport =
            uri.parameter("transport").unwrap_or(if uri.secure { "tls" } else { "udp" }).to_ascii_lowercase();
        match (uri.secure, transport.as_str()) {
            (_, "tls") | (true, "tcp") => return self.choose_for_tls(dispatch, index),
            (true, _) => return Plan::Direct(hop.to_owned()),
            _ => {}
        }
        let may_use_udp = transport == "udp";
        if transport != "tcp" && !(may_use_udp && is_large) {
            return Plan::Direct(hop.to_owned());
        }
        let is_udp_only = may_use_udp && self.udp_only.contains(hop);
        match (kamailio().tcp_state)(Str::of(hop)) {
            Tcp::Open => Plan::Direct(over_tcp(hop)),
            Tcp::Impossible if may_use_udp => Plan::Udp,
            Tcp::Impossible => Plan::Direct(hop.to_owned()),
            _ if is_udp_only => Plan::Udp,
            Tcp::Closed | Tcp::Opening => {
                let first = self.sender.open(dispatch, index, &over_tcp(hop));
                let (dispatch, hop, since) = (dispatch.clone(), hop.to_owned(), Instant::now());
                Plan::Watched(Watch { dispatch, copies: Vec::new(), hop, handshake: None, may_use_udp, first, since })
            }
        }
    }

    fn choose_for_tls(&mut self, dispatch: &Rc<Dispatch>, index: usize) -> Plan {
        let hop = dispatch.hop(index, self.module).to_owned();
        let under_way = self.watches.iter().find(|watch| watch.hop == hop).and_then(|watch| watch.handshake);
        if under_way.is_none() && matches!((kamailio().tcp_state)(Str::of(&hop)), Tcp::Open | Tcp::Impossible) {
            return Plan::Direct(hop);
        }
        let (first, since) = (self.sender.open(dispatch, index, &hop), Instant::now());
        let handshake = under_way.or_else(|| Some(self.sender.probe(&hop)));
        let dispatch = dispatch.clone();
        Plan::Watched(Watch { dispatch, copies: Vec::new(), hop, handshake, may_use_udp: false, first, since })
    }

    pub(crate) fn look_after(&mut self) {
        let config = self.module.config();
        for watch in std::mem::take(&mut self.watches) {
            match watch.verdict(self.module) {
                Some(has_opened) => self.resume(watch, has_opened),
                None => self.watches.push(watch),
            }
        }
        if Instant::now() >= self.next_check {
            self.next_check = Instant::now() + CHECK_INTERVAL;
            self.sender.stateless.conclude();
            self.sender.unanswered.take_stranded().into_iter().for_each(|lost| self.rescue(lost));
        }
        for (hop, step) in self.sender.silences.steps(self.module) {
            if step == Step::Probe && (kamailio().tcp_state)(Str::of(&hop)) == Tcp::Open {
                self.sender.probe(&hop);
                continue;
            }
            self.sender.silences.forget(&hop);
            if (kamailio().give_up)(Str::of(&hop), config.timeouts.write.as_millis() as _) > 0 {
                self.module.count("silent_hops", 1);
                tracing::warn!(
                    "{hop} has answered nothing in {:?}, so its connection is given up",
                    config.timeouts.silence
                );
                for sent in self.sender.unanswered.take(&hop) {
                    let asked = sent.dispatch.hop(sent.index, self.module);
                    let turns_to_udp = is_udp(asked) && !self.sender.unanswered.has_ever_answered(&sent);
                    turns_to_udp.then(|| self.udp_only.note(asked.to_owned()));
                    self.sender.send_again(&sent, if turns_to_udp { asked } else { &hop });
                }
            }
        }
        self.flush();
    }

    /// A connection that has ended may only have been idle, so it is tried once more. Then UDP is, if it may be.
    fn rescue(&mut self, mut lost: Vec<Sent>) {
        lost.retain(|sent| {
            let is_ours_to_end = sent.transaction.settle();
            sent.transaction.release();
            is_ours_to_end
        });
        for batch in lost.chunk_by(|one, other| Rc::ptr_eq(&one.dispatch, &other.dispatch)) {
            let (dispatch, indices) = (&batch[0].dispatch, batch.iter().map(|sent| sent.index));
            if !dispatch.is_second_try {
                self.dispatch(&dispatch.second_try(indices));
                continue;
            }
            for index in indices {
                self.do_without_tcp(dispatch, index, is_udp(dispatch.hop(index, self.module)));
            }
        }
    }

    /// Sends the copies that waited for a connection, over it or without it.
    fn resume(&mut self, watch: Watch, has_opened: bool) {
        let Watch { dispatch, mut copies, hop, handshake, may_use_udp, first, since } = watch;
        let tcp = if handshake.is_some() { hop.clone() } else { over_tcp(&hop) };
        match first {
            Some(transaction) if has_opened => {
                let sent = Sent { dispatch: dispatch.clone(), index: copies.remove(0), transaction, connection: None };
                self.sender.unanswered.push(&tcp, sent);
            }
            Some(transaction) => {
                (!transaction.settle()).then(|| copies.remove(0));
                transaction.release();
            }
            None => {}
        }
        // It may have opened and ended between two looks.
        if !(has_opened
            || may_use_udp
            || dispatch.is_second_try
            || since.elapsed() > self.module.config().timeouts.connect)
        {
            return self.dispatch(&dispatch.second_try(copies.into_iter()));
        }
        for index in copies {
            if has_opened {
                self.sender.send(&dispatch, index, &tcp)
            } else {
                self.do_without_tcp(&dispatch, index, may_use_udp)
            }
        }
        self.sender.unanswered.note_connection(&tcp);
    }

    fn do_without_tcp(&mut self, dispatch: &Rc<Dispatch>, index: usize, may_use_udp: bool) {
        let hop = dispatch.hop(index, self.module);
        if !may_use_udp {
            return self.sender.fail(dispatch, index);
        }
        self.udp_only.note(hop.to_owned());
        self.sender.fall_back(dispatch, index, hop);
    }
}
