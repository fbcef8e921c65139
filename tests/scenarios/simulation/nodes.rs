//! The systems: real hosts on an unreliable store, which may crash at any action.

use mcx_host::store::Store;
use mcx_host::{Action, Config, Environment, Host, Options};

use super::cast::Domain;
use super::checks::Breach;
use super::faults::Fault;
use super::scheduling::Engine;
use super::script::Feature;
use super::sites::{self, Revision};
use super::store::{Mishap, Unreliable};
use super::world::{Happening, World};
use crate::prelude::*;

pub(super) struct System {
    pub(super) config: Config,
    pub(super) store: Unreliable,
    pub(super) nodes: Vec<Process>,
}

/// All that a crash loses.
pub(super) struct Process {
    pub(super) host: Host,
    pub(super) engine: Engine,
    name: u64,
}

/// One life of one node.
#[derive(Clone, Copy)]
pub(super) struct Node {
    pub(super) domain: Domain,
    index: usize,
    name: u64,
}

impl World<'_> {
    fn open(&self, domain: Domain, config: Config, node: Option<String>) -> Host {
        let store = Box::new(self.systems[domain as usize].store.clone());
        Host::open(runtime(), config, Options { node, store: Some(store), environment: self.clock.clone() }).unwrap()
    }

    pub(super) fn start_node(&self, domain: Domain) -> Process {
        let name = self.clock.random();
        let mut host = self.open(domain, self.systems[domain as usize].config.clone(), Some(name.to_string()));
        // Our own hosts hold outcomes, and those of others need not.
        if name.is_multiple_of(2) {
            host.start_holding_outcomes();
        }
        Process { host, engine: Engine::new(self.clock.clone()), name }
    }

    fn node(&self, domain: Domain, index: usize) -> Node {
        Node { domain, index, name: self.systems[domain as usize].nodes[index].name }
    }

    pub(super) fn nodes(&self, domain: Domain) -> Vec<Node> {
        (0..self.systems[domain as usize].nodes.len()).map(|index| self.node(domain, index)).collect()
    }

    pub(super) fn any_node(&mut self, domain: Domain) -> Node {
        let index = self.dice.below(self.systems[domain as usize].nodes.len() as u64);
        self.node(domain, index as usize)
    }

    pub(super) fn is_alive(&self, node: Node) -> bool {
        self.node(node.domain, node.index).name == node.name
    }

    pub(super) fn process(&mut self, node: Node) -> &mut Process {
        &mut self.systems[node.domain as usize].nodes[node.index]
    }

    pub(super) fn host(&mut self, node: Node) -> &mut Host {
        &mut self.process(node).host
    }

    pub(super) fn store(&mut self, domain: Domain) -> &mut Unreliable {
        &mut self.systems[domain as usize].store
    }

    pub(super) fn crash(&mut self, node: Node) {
        self.note(|| format!("{:?} node {} crashes", node.domain, node.index));
        self.replace(node);
    }

    pub(super) fn replace(&mut self, node: Node) {
        *self.process(node) = self.start_node(node.domain);
    }

    /// What an operator's command or the LMR gateway asks of a host. Those pass no scheduler.
    pub(super) fn call(&mut self, node: Node, work: impl FnOnce(&mut Host) -> anyhow::Result<Vec<Action>>) -> bool {
        self.call_process(node, |process| work(&mut process.host))
    }

    /// One piece of work, which the store may fail, and a crash may cut at any action. Whether it gave no error, and
    /// the node lives.
    pub(super) fn call_process(
        &mut self,
        node: Node,
        work: impl FnOnce(&mut Process) -> anyhow::Result<Vec<Action>>,
    ) -> bool {
        let kind = self.dice.pick(&[Mishap::Conflict, Mishap::Refused, Mishap::Unconfirmed]);
        let mishap = self.mishap(Feature::Crashes, 15).then_some(kind);
        let planted = self.planted_mishap(mishap);
        self.store(node.domain).signals().next = planted;
        let result = work(self.process(node));
        let unspent = self.store(node.domain).signals().next.take();
        let mishap = mishap.filter(|_| unspent.is_none());
        if let Some(mishap) = mishap {
            self.note(|| format!("{:?} commit: {mishap:?}", node.domain));
        }
        if self.host(node).take_counts().contains_key("traps") {
            self.violate(Breach::Trap.because(format!("the {:?} component trapped", node.domain)));
        }
        if let (Err(error), None) = (&result, mishap) {
            self.violate(Breach::Trap.because(format!("{error:#}")));
        }
        // A failed commit may have been the one that collects the outbox.
        if std::mem::take(&mut self.store(node.domain).signals().has_outbox) || mishap.is_some() {
            self.plan(50, Happening::Tick(node.domain));
        }
        let crashes = self.mishap(Feature::Crashes, 6);
        let left = if crashes { self.dice.below(4) as usize } else { usize::MAX };
        let is_whole = result.is_ok() && !crashes;
        let replies = self.carry_out(node, result.unwrap_or_default(), left);
        if crashes {
            self.crash(node);
        }
        for reply in replies {
            self.reply(reply);
        }
        is_whole
    }

    /// Sends the first `left` messages, and gives the replies among them.
    fn carry_out(&mut self, node: Node, actions: Vec<Action>, mut left: usize) -> Vec<mcx_host::wit::Reply> {
        let mut replies = Vec::new();
        for action in actions {
            match action {
                _ if left == 0 => break,
                Action::Reply(reply) | Action::Pass(reply) => {
                    left -= 1;
                    replies.push(reply);
                }
                Action::Send(outgoing) => {
                    for copy in outgoing.copies.iter().take(left) {
                        left -= 1;
                        self.send(node, &outgoing, copy);
                    }
                }
                Action::Media(request) => panic!("no media server is configured: {request:?}"),
            }
        }
        replies
    }

    pub(super) fn wake_all(&mut self, domain: Domain) {
        for index in 0..self.systems[domain as usize].nodes.len() {
            self.wake(self.node(domain, index));
        }
    }

    /// When a system's earliest timer is due, if that is by `end`.
    pub(super) fn first_timer(&mut self, domain: Domain, end: u64) -> Option<u64> {
        self.store(domain).timers(end, 1).unwrap().first().map(|(_, due)| *due)
    }

    /// As `mcx reload` does it.
    pub(super) fn reload(&mut self, domain: Domain, revision: Option<Revision>) {
        let site = sites::site(self.script, domain, revision);
        let mut command = self.open(domain, sites::config(&site), None);
        if self.fault != Some(Fault::ReloadsAreIgnored)
            && let Err(error) = command.reload()
        {
            self.violate(Breach::Trap.because(format!("{error:#}")));
        }
        self.model.reloaded(domain, revision);
        self.plan(50, Happening::Tick(domain));
    }
}
