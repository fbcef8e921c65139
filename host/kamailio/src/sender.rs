//! Tells `mcx-sip`'s client transactions what has become of their requests and connections.

use std::time::{Duration, Instant};

use mcx_host::Action;
use mcx_sip::Client;

use crate::connections::{Change, State};
use crate::module::Module;
use crate::request::send_reply;
use crate::responses;
use crate::stack::KamailioStack;
use crate::tm::Cork;

/// Of the timers, and of the look at the connections that have unanswered requests.
const TICK: Duration = Duration::from_millis(20);
/// Of the look at all other connections, only to forget those that have ended.
const SWEEP: Duration = Duration::from_secs(10);

pub(crate) struct Sender {
    module: &'static Module,
    pub(crate) client: Client<KamailioStack>,
    stack: KamailioStack,
    next_tick: Instant,
    next_sweep: Instant,
}

impl Sender {
    pub(crate) fn new(module: &'static Module) -> Self {
        let config = module.config();
        Self {
            module,
            client: Client::new(config.sip.next_hop.clone(), config.timeouts.silence),
            stack: KamailioStack::new(module),
            next_tick: Instant::now(),
            next_sweep: Instant::now(),
        }
    }

    pub(crate) fn is_connecting(&self) -> bool {
        !self.stack.connections.opening.is_empty()
    }

    /// Sends replies and requests, in order.
    pub(crate) fn carry_out(&mut self, actions: Vec<Action>) {
        // Where tm has to carry notifications, a cork makes up for its many small writes.
        let _cork = if self.stack.may_skip_tm { None } else { Cork::if_worthwhile(self.module, &actions) };
        for action in actions {
            match action {
                Action::Reply(reply) | Action::Pass(reply) => send_reply(&reply),
                Action::Send(outgoing) => self.client.send(&mut self.stack, outgoing, Instant::now()),
                Action::Media(_) => {}
            }
        }
        self.stack.batch.flush();
    }

    /// Takes the responses that other processes have read.
    pub(crate) fn receive(&mut self) {
        let now = Instant::now();
        responses::drain(self.module, |id, response| match response {
            Some(response) => self.client.receive(&mut self.stack, id, response, now),
            None => self.client.timed_out(id, now),
        });
    }

    /// Follows the connections, and runs the timers.
    pub(crate) fn poll(&mut self) {
        let now = Instant::now();
        let mut numbers = self.stack.connections.opening.clone();
        let is_tick = now >= self.next_tick;
        if is_tick {
            self.next_tick = now + TICK;
            let is_sweep = now >= self.next_sweep;
            if is_sweep {
                self.next_sweep = now + SWEEP;
            }
            let open = self.stack.connections.all.iter().filter(|(_, it)| matches!(it.state, State::Open(_)));
            numbers
                .extend(open.map(|(number, _)| *number).filter(|it| is_sweep || self.client.unanswered(Some(*it)) > 0));
        }
        for number in numbers {
            let link = Some(number);
            match self.stack.connections.poll(number, self.client.has_responded(link), &self.module.config().timeouts) {
                None => {}
                Some(Change::NeedsProbe) => self.client.probe(&mut self.stack, link, now),
                Some(Change::Opened) => self.client.resume(&mut self.stack, link, now),
                Some(Change::Lost(loss)) => {
                    // What was answered just before the end must not go again.
                    self.receive();
                    self.stack.connections.remove(number);
                    self.client.lost(&mut self.stack, link, loss, now);
                }
            }
        }
        if is_tick {
            self.receive();
            self.client.tick(&mut self.stack, now);
            let counts = std::mem::take(&mut self.client.counts);
            self.module.count("udp_fallbacks", counts.udp_fallbacks);
            self.module.count("silent_hops", counts.silent_hops);
            self.module.count("send_failures", counts.send_failures);
        }
        self.stack.batch.flush();
    }
}
