//! A host with a simulated clock and network.

use std::collections::{BTreeSet, HashMap};
use std::hash::{Hash, Hasher};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use mcx_host::store::{Access, Map, Memory, Store};
use mcx_host::wit::{Arrival, MediaRequest, Origin, Outcome};
use mcx_host::{Action, Config, Environment, Event, Host, Options, Runtime, sip};

use crate::{Device, Inspect, Message, Site};

/// The built-in component, compiled once for all tests.
pub fn runtime() -> &'static Runtime {
    static RUNTIME: LazyLock<Runtime> =
        LazyLock::new(|| Runtime::new(mcx_builtin::COMPONENT).expect("wasmtime starts"));
    &RUNTIME
}

/// Time that moves only when it is told to, and dice that always fall the same way.
pub struct Clock {
    now: AtomicU64,
    throws: AtomicU64,
}

impl Clock {
    /// Where every clock starts, in milliseconds since the Unix epoch.
    pub const START: u64 = 1_800_000_000_000;

    /// Clocks with different seeds throw different numbers.
    pub fn new(seed: u64) -> Self {
        Self { now: Self::START.into(), throws: (seed << 32).into() }
    }

    /// Moves it on.
    pub fn advance(&self, milliseconds: u64) {
        self.now.fetch_add(milliseconds, Relaxed);
    }
}

impl Environment for Clock {
    fn now(&self) -> u64 {
        self.now.load(Relaxed)
    }

    fn random(&self) -> u64 {
        let mut hasher = std::hash::DefaultHasher::new();
        self.throws.fetch_add(1, Relaxed).hash(&mut hasher);
        hasher.finish()
    }
}

/// A request that the component sent.
#[derive(Clone, Debug)]
pub struct Sent {
    /// The request.
    pub message: Message,
    /// The hop that it was sent to, if not the next hop.
    pub destination: Option<String>,
    /// The flow that it was to go over.
    pub flow: Option<String>,
    token: String,
    number: u64,
}

impl std::ops::Deref for Sent {
    type Target = Message;

    fn deref(&self) -> &Message {
        &self.message
    }
}

/// Requests that the component sent, in order.
#[derive(Clone, Debug, Default)]
pub struct Traffic(pub Vec<Sent>);

impl std::ops::Deref for Traffic {
    type Target = [Sent];

    fn deref(&self) -> &[Sent] {
        &self.0
    }
}

impl Traffic {
    /// Those with this method.
    #[must_use]
    pub fn of(&self, method: &str) -> Self {
        Self(self.iter().filter(|sent| sent.method() == Some(method)).cloned().collect())
    }

    /// Those with this Request-URI.
    #[must_use]
    pub fn to(&self, uri: &str) -> Self {
        Self(self.iter().filter(|sent| sent.uri() == Some(uri)).cloned().collect())
    }

    /// The only one.
    #[track_caller]
    pub fn single(&self) -> Sent {
        assert_eq!(self.len(), 1, "{:?}", self.iter().map(|sent| &sent.start).collect::<Vec<_>>());
        self[0].clone()
    }

    /// The only one for a device.
    #[track_caller]
    pub fn only(&self, device: &Device) -> Sent {
        self.to(&device.identity).single()
    }

    /// The user part of each Request-URI, sorted.
    pub fn names(&self) -> Vec<&str> {
        let mut names: Vec<_> = self.iter().filter_map(|sent| sent.uri()?.split([':', '@']).nth(1)).collect();
        names.sort_unstable();
        names
    }
}

/// A site at work, with a store in memory.
///
/// If the environment variable `MCX_SCHEMA` names an XML schema, every body that the component sent is validated
/// against it when the lab is dropped.
pub struct Lab {
    /// For swaps, reloads, queries and the LMR side. Pass the actions that it returns to [`Lab::carry_out`].
    pub host: Host,
    /// The origin of the requests that follow.
    pub origin: Origin,
    /// Whether they find the host congested.
    pub congested: bool,
    /// The flow that they come by.
    pub flow: Option<String>,
    /// What was asked of an outside media server.
    pub media: Vec<MediaRequest>,
    /// To let time pass without firing the timers.
    pub clock: Arc<Clock>,
    store: Memory,
    sent: Vec<Sent>,
    /// Each request, and its responses so far.
    transactions: Vec<(Message, Vec<Message>)>,
    passed: HashMap<usize, Message>,
    bodies: BTreeSet<Vec<u8>>,
    /// A restart reads the documents again.
    folder: Option<Arc<tempfile::TempDir>>,
}

impl Lab {
    /// Loads a site that was made for the test.
    pub fn of(site: &Site) -> Self {
        let mut lab = Self::open(site.config());
        lab.folder = Some(site.folder.clone());
        lab
    }

    /// Loads the site of a configuration file. Its store and its listeners are left alone.
    pub fn open(config: impl AsRef<Path>) -> Self {
        static LABS: AtomicU64 = AtomicU64::new(0);
        let mut config = Config::load(config.as_ref()).unwrap_or_else(|faults| panic!("{faults}"));
        config.cache = PathBuf::new();
        let (clock, store) = (Arc::new(Clock::new(LABS.fetch_add(1, Relaxed))), Memory::default());
        let host = start(config, &clock, &store);
        let (media, sent, transactions, passed, bodies) = Default::default();
        Self {
            host,
            origin: Origin::Trusted,
            congested: false,
            flow: None,
            media,
            clock,
            store,
            sent,
            transactions,
            passed,
            bodies,
            folder: None,
        }
    }

    /// As after a crash: only the store is left. Requests that had not been taken were never sent.
    pub fn restart(&mut self) {
        self.host = start(self.host.config().clone(), &self.clock, &self.store);
        self.sent.clear();
    }

    /// A second host of the same store, as a command opens it. What it sends is left for [`Lab::advance`].
    pub fn other_host(&self) -> Host {
        let options =
            Options { node: None, store: Some(Box::new(self.store.clone())), environment: self.clock.clone() };
        Host::open(runtime(), self.host.config().clone(), options).expect("memory does not fail")
    }

    /// The simulated time, in milliseconds since the Unix epoch.
    pub fn now(&self) -> u64 {
        self.clock.now()
    }

    /// The component's whole state, to show that something changed nothing.
    pub fn state(&self) -> Vec<(String, Vec<u8>)> {
        let mut store = self.store.clone();
        let entries = store.begin(Access::Read).and_then(|()| store.scan(Map::State, "", self.now()));
        entries.expect("memory does not fail").into_iter().map(|(key, stored)| (key, stored.value)).collect()
    }

    /// [`Lab::state`] without what a refused alert leaves: its sender's record, the ration, and its audit entry.
    pub fn state_without_refusals(&self) -> Vec<(String, Vec<u8>)> {
        const REFUSED_EVENT: &str = "5";
        let is_refusal = |key: &str| {
            matches!(
                key.split(' ').collect::<Vec<_>>()[..],
                ["refusal" | "refusal-ration", ..] | ["audit", _, REFUSED_EVENT, _]
            )
        };
        self.state().into_iter().filter(|(key, _)| !is_refusal(key)).collect()
    }

    /// Cuts short the stored value of each key with this prefix, as a failing disk might. Gives how many there were.
    pub fn damage(&mut self, prefix: &str) -> usize {
        let mut changes = mcx_host::store::Changes::default();
        for (key, mut value) in self.state().into_iter().filter(|(key, _)| key.starts_with(prefix)) {
            value.truncate(value.len() / 2);
            changes.state.insert(key, Some(mcx_host::store::Stored { value, expires: None }));
        }
        self.store.begin(Access::Write).and_then(|()| self.store.commit(&changes)).expect("memory does not fail");
        changes.state.len()
    }

    /// Passes in a request, and gives the number of its transaction.
    pub fn begin(&mut self, request: Message) -> usize {
        let number = self.transactions.len();
        let arrival = Arrival {
            transaction: number.to_string(),
            origin: self.origin.clone(),
            congested: self.congested,
            local_contact: None,
            flow: self.flow.clone(),
        };
        self.transactions.push((request.clone(), Vec::new()));
        self.process(Event::Request(sip::request(request).expect("a request"), arrival));
        number
    }

    /// The responses to a request so far.
    pub fn responses(&self, transaction: usize) -> &[Message] {
        &self.transactions[transaction].1
    }

    /// The final response to a request, which must have had exactly one.
    #[track_caller]
    pub fn response(&self, transaction: usize) -> Message {
        let finals: Vec<_> = self.responses(transaction).iter().filter(|response| response.code() >= 200).collect();
        assert_eq!(
            finals.len(),
            1,
            "final responses; passed through: {:?}",
            self.passed.get(&transaction).map(Inspect::warning)
        );
        finals[0].clone()
    }

    /// Passes in a request that is answered at once.
    #[track_caller]
    pub fn request(&mut self, request: Message) -> Message {
        let transaction = self.begin(request);
        self.response(transaction)
    }

    /// The same, for one that must get a 200.
    #[track_caller]
    pub fn accepted(&mut self, request: Message) -> Message {
        let response = self.request(request);
        assert_eq!(response.code(), 200, "{}", response.warning());
        response
    }

    /// The same, for one that must get `status`, send nothing, and change nothing but the record of refused alerts.
    #[track_caller]
    pub fn refused(&mut self, request: Message, status: u16) -> Message {
        let before = (self.state_without_refusals(), self.sent.len());
        let response = self.request(request);
        assert_eq!(response.code(), status, "{}", response.warning());
        assert!((self.state_without_refusals(), self.sent.len()) == before, "a refused request left something behind");
        response
    }

    /// Whether the component leaves a request to the proxy.
    pub fn passes(&mut self, request: Message) -> bool {
        let transaction = self.begin(request);
        self.passed.contains_key(&transaction)
    }

    /// What has been sent since this was last called. It is left unanswered.
    pub fn take(&mut self) -> Traffic {
        Traffic(std::mem::take(&mut self.sent))
    }

    /// Answers all that is sent with 200, until nothing more is, and gives it all.
    pub fn deliver(&mut self) -> Traffic {
        let mut all = Vec::new();
        while !self.sent.is_empty() {
            for sent in self.take().0 {
                self.answer(&sent, 200);
                all.push(sent);
            }
        }
        Traffic(all)
    }

    /// Answers a request with a bare response.
    pub fn answer(&mut self, sent: &Sent, status: u16) {
        self.answer_with(sent, sent.response(status, mcx_syntax::message::reason(status), "far"));
    }

    /// Answers a request. If the host is gathering, it keeps back what it would behind a SIP stack.
    pub fn answer_with(&mut self, sent: &Sent, response: Message) {
        let response = sip::response(response).expect("a response");
        let outcome = |response| vec![Outcome { token: sent.token.clone(), number: sent.number, response }];
        let mut bare = outcome(sip::bare_response(response.status));
        self.host.hold_outcomes(&mut bare);
        if !bare.is_empty() {
            self.process(Event::Outcomes(outcome(response)));
        }
    }

    /// Lets time pass, and fires each timer at its moment.
    pub fn advance(&mut self, seconds: u64) {
        let end = self.now() + seconds * 1000;
        loop {
            let actions = self.host.tick();
            self.carry_out(actions);
            let next = self.store.timers(end, 1).expect("memory does not fail").first().map(|(_, due)| *due);
            self.clock.advance(next.unwrap_or(end).saturating_sub(self.now()));
            if next.is_none() {
                return;
            }
        }
    }

    /// Passes in any event.
    pub fn process(&mut self, event: Event) {
        let actions = self.host.process(&[event]);
        self.carry_out(actions);
    }

    /// Does what a SIP stack would.
    pub fn carry_out(&mut self, actions: Vec<Action>) {
        for action in actions {
            match action {
                Action::Reply(reply) => {
                    let Ok(number) = reply.transaction.parse::<usize>() else { continue };
                    let response = sip::reply_to(&self.transactions[number].0, reply, "lab");
                    self.keep_bodies(&response);
                    self.transactions[number].1.push(response);
                }
                Action::Pass(reply) => {
                    let number = reply.transaction.parse().expect("the lab's own number");
                    self.passed.insert(number, sip::reply_to(&self.transactions[number].0, reply, "lab"));
                }
                Action::Send(outgoing) => {
                    for copy in &outgoing.copies {
                        let bytes =
                            sip::render(&outgoing, copy, "SIP/2.0/TCP lab.invalid", &self.clock.random().to_string());
                        let message = Message::parse(&bytes).expect("the component sends SIP");
                        self.keep_bodies(&message);
                        let (token, destination) = (outgoing.token.clone(), copy.destination.clone());
                        self.sent.push(Sent {
                            message,
                            destination,
                            flow: copy.flow.clone(),
                            token,
                            number: copy.number,
                        });
                    }
                }
                Action::Media(request) => self.media.push(request),
            }
        }
    }

    fn keep_bodies(&mut self, message: &Message) {
        // The mission-critical schemas do not cover RFC 4661's filters, nor MCVideo's location, nor the signatures.
        const UNCOVERED: [&str; 3] = ["simple-filter", "mcvideo-location", "-signed+xml"];
        let has_schema = |kind: &str| kind.contains("xml") && !UNCOVERED.iter().any(|other| kind.contains(other));
        self.bodies.extend(
            crate::message::parts(message).into_iter().filter(|(kind, _)| has_schema(kind)).map(|(_, bytes)| bytes),
        );
    }
}

fn start(config: Config, clock: &Arc<Clock>, store: &Memory) -> Host {
    let options = Options {
        node: Some(clock.random().to_string()),
        store: Some(Box::new(store.clone())),
        environment: clock.clone(),
    };
    let mut host = Host::open(runtime(), config, options).expect("memory does not fail");
    host.install().unwrap_or_else(|error| panic!("{error:#}"));
    host
}

impl Drop for Lab {
    fn drop(&mut self) {
        if let Some(schema) = std::env::var_os("MCX_SCHEMA").filter(|_| !std::thread::panicking()) {
            crate::validate(schema.as_ref(), &self.bodies);
        }
    }
}
