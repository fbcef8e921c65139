//! The module's own process. Its engine alone has the store; its first thread replies, sends and watches connections.

use std::cell::RefCell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use anyhow::Result;
use mcx_host::config::{Sip, Transport};
use mcx_host::engine::{Engine, Output, Setup};
use mcx_host::flow::{self, Flow};
use mcx_host::reload::Part;
use mcx_host::sip::{self, Message};
use mcx_host::store::Outage;
use mcx_host::wit::Request;
use mcx_host::{Config, Event, Waiting};
use mcx_syntax::header::is_named;

use crate::kamailio::Speaker;
use crate::module::Module;
use crate::sender::Sender;
use crate::task::{Reception, Task};
use crate::{guard, kamailio, rpc};

/// The longest wait for work. Nothing wakes the process for a status that nobody awaits.
const POLL_INTERVAL: Duration = Duration::from_millis(25);
/// Summing the counters of all processes is not free.
const COUNTING: Duration = Duration::from_millis(250);
/// Every worker has these from the fork.
const READ_AT_START: &[&str] = &["limits.fuel", "limits.memory-mb", "limits.message-bytes", "limits.queue"];

struct OwnProcess {
    module: &'static Module,
    engine: Engine,
    outputs: Receiver<Output>,
    /// For `trusted`: as it is, and as each reload has it.
    sip: Sip,
    reloads: Receiver<Sip>,
    sender: Sender,
    commands: rpc::Running,
    next_counts: Instant,
}

pub(crate) fn step() -> Result<()> {
    thread_local! { static PROCESS: RefCell<Option<OwnProcess>> = const { RefCell::new(None) } }
    PROCESS.with_borrow_mut(|process| {
        match process {
            Some(process) => process.step(),
            None => *process = Some(OwnProcess::new(Module::get()?)?),
        }
        Ok(())
    })
}

impl OwnProcess {
    fn new(module: &'static Module) -> Result<Self> {
        let (outbox, outputs) = channel();
        let mut setup = Setup::of("kamailio");
        setup.is_installed = module.is_installed.load(Relaxed);
        setup.snapshots = Some((module.snapshot_channel.read()?, Box::new(|snapshot| module.publish(snapshot))));
        let (reloaded, reloads) = channel();
        setup.parts.push(Part::new(READ_AT_START, move |config| {
            let reloaded = reloaded.clone();
            let sip = config.sip.clone();
            Ok(Box::new(move || {
                module.warn_of_trusted_subscribers(&sip);
                let _ = reloaded.send(sip);
            }))
        }));
        let config = if setup.is_installed { Config::clone(module.config()) } else { module.whole_config() };
        let engine = Engine::start(&module.runtime, config, setup, move |output| {
            let _ = outbox.send(output);
            module.wake();
        })?;
        Ok(Self {
            module,
            engine,
            outputs,
            sip: module.config().sip.clone(),
            reloads,
            sender: Sender::new(module),
            commands: rpc::Running::new(),
            next_counts: Instant::now(),
        })
    }

    fn step(&mut self) {
        let module = self.module;
        module.wait(if self.sender.is_connecting() { Duration::from_millis(2) } else { POLL_INTERVAL });
        self.take_tasks();
        self.sender.receive();
        if self.sender.client.are_outcomes_due(Instant::now()) {
            self.pass_outcomes();
        }
        kamailio::write_threads_logs();
        while let Ok(output) = self.outputs.try_recv() {
            self.take_output(output);
            // The engine can work on these while the next fan-out leaves.
            self.take_tasks();
        }
        module.shared.room.store(self.engine.room().max(1), Relaxed);
        module.shared.is_stalled.store(self.engine.is_stalled(), Relaxed);
        let overdue = self.engine.overdue();
        module.count("requests_overdue", overdue.len() as u64);
        self.sender.carry_out(overdue);
        self.sender.poll();
        self.commands.reply_to_finished();
        if Instant::now() >= self.next_counts {
            self.engine.node().counters = module.counts();
            self.next_counts = Instant::now() + COUNTING;
        }
    }

    fn pass_outcomes(&mut self) {
        self.sender.receive();
        let outcomes = self.sender.client.take_outcomes();
        if !outcomes.is_empty() {
            self.engine.event(Event::Outcomes(outcomes));
        }
    }

    fn take_tasks(&mut self) {
        self.module.shared.tasks.drain(|bytes| {
            if let Ok(task) = postcard::from_bytes(bytes) {
                self.take(task);
            }
        });
    }

    fn take(&mut self, task: Task) {
        match task {
            Task::Request(raw, uri, mut arrival, urgency, reception) => {
                let Reception { source, local, speaker } = reception;
                // A reload changes `sip.trusted` in this process alone.
                if let Some(sip) = self.reloads.try_iter().last() {
                    self.sip = sip;
                }
                if let Some((_, address)) = source.as_ref().filter(|_| speaker == Some(Speaker::Asserted)) {
                    arrival.origin = self.sip.origin(address.ip());
                }
                // A cancellation should find the alert's copies ended, or it is sent twice.
                self.pass_outcomes();
                let request = Message::parse(raw).ok().and_then(sip::request).expect("a worker has parsed it");
                let mut request = Request { uri: uri.to_owned(), ..request };
                let flow = source.and_then(|(name, address)| Some(Flow::new(Transport::named(&name)?, address)));
                flow::note(&request, &mut arrival, flow, || local);
                // Nobody has vouched for it.
                if speaker == Some(Speaker::Nobody) {
                    request.headers.retain(|(name, _)| !is_named(name, "P-Asserted-Identity"));
                }
                self.engine.request(Waiting { request, arrival, since: Instant::now() }, Some(urgency));
            }
            Task::Change(change) => self.engine.change_affiliation(change),
            Task::Command(command) => self.commands.start(self.module, command),
            Task::Serving(worker) => {
                let workers = &mut self.engine.node().workers;
                workers.retain(|other| other.pid != worker.pid);
                workers.push(worker);
            }
        }
    }

    fn take_output(&mut self, output: Output) {
        match output {
            Output::Ready => tracing::warn!("the store is open, and mcx serves"),
            // The engine logs an outage.
            Output::NotReady(error) if Outage::of(&error).is_some() => {}
            Output::NotReady(error) => guard::log(&error),
            Output::Done(done) => {
                self.engine.accept(&done);
                self.module.shared.busy.fetch_sub(done.taken.len(), Relaxed);
                self.module.shared.changes.fetch_sub(done.changes, Relaxed);
                for (name, amount) in &done.counts {
                    self.module.count(name, *amount);
                }
                self.sender.carry_out(done.actions);
            }
        }
    }
}
