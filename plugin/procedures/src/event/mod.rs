//! One event in progress: its time, its typed view of the state, and the effects that it has gathered.

pub(crate) mod change;
pub(crate) mod subject;

use std::cell::{Cell, RefCell};
use std::fmt::Arguments;

use mcx_contract::alerts::Notice;
use mcx_contract::system::Level;
use mcx_contract::types::{Effect, MediaRequest, Outgoing, Reply, Timer};
use mcx_wire::charging::Charging;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::counter::Counter;
use crate::host::Host;
use crate::site::Site;
use crate::stored::{decode, encode, scan};
use change::Change;

/// Milliseconds since the Unix epoch.
pub(crate) type Instant = u64;
pub(crate) const SECOND: u64 = 1000;
/// By then a request has ended (RFC 3261, timer F), even if its outcome died with the host.
pub(crate) const TRANSACTION_LIFETIME: u64 = 35 * SECOND;

pub(crate) struct Context<'a> {
    pub(crate) host: &'a dyn Host,
    pub(crate) site: Site<'a>,
    pub(crate) now: Instant,
    /// The host is short of resources.
    pub(crate) congested: bool,
    /// The transaction of the request at hand, if the SIP core has given that a charging vector.
    pub(crate) charged: Option<(String, Charging)>,
    /// `arrival.local-contact` and `arrival.flow` of the request at hand.
    pub(crate) local_contact: Option<String>,
    pub(crate) flow: Option<String>,
    /// A record of ours will know a retransmission of the request at hand, so the host need not keep the response.
    pub(crate) knows_retransmissions: Cell<bool>,
    /// At most how much has been protected for delivery so far.
    pub(crate) sealed_bytes: Cell<usize>,
    replies: RefCell<Vec<Effect>>,
    effects: RefCell<Vec<Effect>>,
    changes: RefCell<Vec<Change>>,
    /// Kept only while an operator asks for an explanation.
    pub(crate) steps: Option<RefCell<Vec<(String, String)>>>,
}

impl<'a> Context<'a> {
    pub(crate) fn new(host: &'a dyn Host, site: Site<'a>) -> Self {
        Self {
            host,
            site,
            now: host.now(),
            congested: false,
            charged: None,
            local_contact: None,
            flow: None,
            knows_retransmissions: Cell::new(false),
            sealed_bytes: Cell::new(0),
            replies: RefCell::default(),
            effects: RefCell::default(),
            changes: RefCell::default(),
            steps: None,
        }
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, key: &str) -> Option<T> {
        decode(self.host, key, &self.host.get(key)?)
    }

    pub(crate) fn get_many<T: DeserializeOwned>(&self, keys: &[String]) -> Vec<Option<T>> {
        let values = self.host.get_many(keys).into_iter().zip(keys);
        values.map(|(bytes, key)| decode(self.host, key, &bytes?)).collect()
    }

    pub(crate) fn scan<T: DeserializeOwned>(&self, prefix: &str) -> Vec<T> {
        scan(self.host, prefix)
    }

    pub(crate) fn keys(&self, prefix: &str) -> Vec<String> {
        self.host.scan(prefix).into_iter().map(|(key, _)| key).collect()
    }

    pub(crate) fn put(&self, key: &str, value: &impl Serialize) {
        self.put_until(key, value, None);
    }

    pub(crate) fn put_until(&self, key: &str, value: &impl Serialize, expires: Option<Instant>) {
        self.host.put(key, &encode(value), expires);
    }

    pub(crate) fn delete(&self, key: &str) {
        self.host.delete(key);
    }

    pub(crate) fn after_seconds(&self, seconds: u64) -> Instant {
        self.now.saturating_add(seconds.saturating_mul(SECOND))
    }

    /// Text that nobody can guess, fit for a tag or a key.
    pub(crate) fn unique(&self) -> String {
        format!("{:016x}", self.host.random())
    }

    pub(crate) fn charging(&self) -> Option<&Charging> {
        self.charged.as_ref().map(|(_, charging)| charging)
    }

    pub(crate) fn reply(&self, mut reply: Reply) {
        if let Some((_, charging)) = self.charged.as_ref().filter(|(own, _)| *own == reply.transaction) {
            charging.answer(self.site.settings.host(), &mut reply.response.headers);
        }
        self.replies.borrow_mut().push(Effect::Reply(reply));
    }

    /// A dialog has a charging vector of its own. Any other request takes that of the one which causes it.
    pub(crate) fn send(&self, mut outgoing: Outgoing) {
        if outgoing.copies.is_empty() {
            return;
        }
        if let Some(charging) = self.charging().filter(|_| outgoing.dialog.is_none()) {
            charging.pass_on(self.site.settings.host(), &mut outgoing.headers);
        }
        self.effects.borrow_mut().push(Effect::Send(outgoing));
    }

    pub(crate) fn notify(&self, notice: Notice) {
        self.effects.borrow_mut().push(Effect::Notify(notice));
    }

    pub(crate) fn ask_media(&self, request: MediaRequest) {
        self.effects.borrow_mut().push(Effect::Media(request));
    }

    /// Sets the timer of a record, or with `None` removes it.
    pub(crate) fn set_timer(&self, key: &str, due: Option<Instant>) {
        let key = key.to_owned();
        self.effects.borrow_mut().push(match due {
            Some(due) => Effect::SetTimer(Timer { key, due }),
            None => Effect::CancelTimer(key),
        });
    }

    /// It is acted on when the procedure has ended, so others see its result and not its steps.
    pub(crate) fn changed(&self, change: impl Into<Change>) {
        self.changes.borrow_mut().push(change.into());
    }

    pub(crate) fn take_changes(&self) -> Vec<Change> {
        self.changes.take()
    }

    pub(crate) fn count(&self, counter: Counter, amount: u64) {
        if amount > 0 {
            self.host.count(Counter::NAMES[counter as usize], amount);
        }
    }

    pub(crate) fn log(&self, level: Level, line: Arguments) {
        self.host.log(level, &line.to_string());
    }

    /// Records a decision for `explain`.
    pub(crate) fn note(&self, clause: &str, finding: Arguments) {
        if let Some(steps) = &self.steps {
            steps.borrow_mut().push((clause.to_owned(), finding.to_string()));
        }
    }

    /// Replies go first: a client should have its 200 before the receipt or the NOTIFY that follows it.
    pub(crate) fn take_effects(&self) -> Vec<Effect> {
        let mut effects = self.replies.take();
        effects.append(&mut self.effects.borrow_mut());
        effects
    }
}
