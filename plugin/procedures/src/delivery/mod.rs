//! Delivery as state: the current word on one subject, and who has yet to hear it.
//!
//! The word is stored once. A timer sends it again until each recipient confirms, so a crash loses nothing. When the
//! word turns, as when an alert is cancelled, copies of the old word may still arrive; the new one is therefore sent
//! at once, and again whenever such a copy ends.

mod carried;
mod leg;
pub(crate) mod route;
mod send;

use mcx_syntax::Uri;
use mcx_wire::Service;
use serde::{Deserialize, Serialize};

use crate::audit;
use crate::context::{Context, Instant};
use crate::counter::Counter;
use crate::iwf::queue;
use crate::notice::Notice;
pub(crate) use carried::{Carried, on_carried};
pub(crate) use leg::{Leg, Progress};
pub(crate) use route::{Addressee, Route};

pub(crate) const KIND: &str = "delivery";

/// A copy's number is its leg's index above its round. Rounds follow the clock, so they outgrow a deleted record's.
const ROUND_BITS: u32 = 44;

/// What a delivery says, and on what terms.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Word {
    pub(crate) notice: Notice,
    /// The function that speaks.
    pub(crate) sender: Uri,
    /// Something has begun, as against ended. Recipients show it until they hear the opposite.
    pub(crate) raises: bool,
    pub(crate) term: Term,
    /// The alert that it raises or cancels.
    pub(crate) alert: Option<audit::Subject>,
}

/// How long a word is worth sending.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Term {
    /// Until another word replaces it, to those who are still affiliated to this group of ours.
    Standing(Option<Uri>),
    /// Until it is delivered, while our user is still affiliated to this group of a partner's.
    Relayed(Uri),
    Until(Instant),
}

impl Term {
    /// The term of cancellations and receipts.
    pub(crate) fn limited(cx: &Context) -> Self {
        Self::Until(cx.after_seconds(cx.site.settings.policy.cancellation_retry_seconds))
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Delivery {
    #[serde(skip)]
    key: String,
    service: Service,
    pub(crate) word: Word,
    /// The latest round that was sent.
    round: u64,
    timer: Option<Instant>,
    pub(crate) legs: Vec<Leg>,
}

/// `subject` is words that tell this delivery from all others.
pub(crate) fn key(service: Service, subject: std::fmt::Arguments) -> String {
    format!("{KIND} {service} {subject}")
}

fn owed_prefix(service: Service, user: &Uri) -> String {
    format!("owed {service} {user} ")
}

impl Delivery {
    pub(crate) fn load(cx: &Context, key: &str) -> Option<Self> {
        cx.get(key).map(|delivery| Self { key: key.to_owned(), ..delivery })
    }

    /// Starts a delivery, or gives it a new word. Whoever may be showing what a word ends is owed that word.
    pub(crate) fn announce(cx: &Context, key: &str, service: Service, word: Word) -> Self {
        let Some(mut delivery) = Self::load(cx, key) else {
            return Self { key: key.to_owned(), service, word, round: 0, timer: None, legs: Vec::new() };
        };
        let round = delivery.next_round(cx);
        let turns = word.raises != delivery.word.raises;
        for leg in &mut delivery.legs {
            if turns {
                leg.turn(round, cx.now);
            }
            if leg.receipt.is_none() && leg.showing && !word.raises {
                owe(cx, leg, round);
            } else if turns || leg.receipt.is_none() {
                excuse(cx, leg);
            }
        }
        delivery.word = word;
        delivery
    }

    fn next_round(&self, cx: &Context) -> u64 {
        cx.now.max(self.round + 1)
    }

    /// Owes the word to these, once for each route of a user.
    pub(crate) fn tell<'a>(&mut self, cx: &Context, addressees: impl IntoIterator<Item = &'a Addressee>) {
        self.add(cx, &addressees.into_iter().collect::<Vec<_>>(), None);
    }

    /// Owes the word to each client of this user that was owed a receipt.
    pub(crate) fn tell_senders(&mut self, cx: &Context, user: &Uri) {
        let senders = self.legs.iter().filter(|leg| leg.user == *user && leg.receipt.is_some());
        let clients = senders.map(|leg| leg.client.clone()).collect();
        self.tell(cx, &route::resolve(cx, self.service, vec![(user.clone(), clients)]));
    }

    /// Owes a receipt to these, in place of any earlier one.
    pub(crate) fn confirm(&mut self, cx: &Context, addressees: &[Addressee], receipt: &Notice) {
        self.add(cx, &addressees.iter().collect::<Vec<_>>(), Some(receipt));
    }

    /// `addressees` has each user's clients together.
    fn add(&mut self, cx: &Context, addressees: &[&Addressee], receipt: Option<&Notice>) {
        let round = self.next_round(cx);
        let mut existing: Vec<_> =
            (0..self.legs.len()).filter(|&index| self.legs[index].receipt.is_some() == receipt.is_some()).collect();
        existing.sort_by_key(|&index| &self.legs[index].user);
        let mut next = 0;
        self.legs.reserve(addressees.len().saturating_sub(self.legs.len()) + 1);
        for clients in addressees.chunk_by(|one, other| one.user == other.user) {
            let user = &clients[0].user;
            // Both are nearly always in the same order, so the next leg is looked at before any search.
            if existing.get(next).is_none_or(|&index| self.legs[index].user != *user) {
                next = existing.partition_point(|&index| self.legs[index].user < *user);
            }
            let earlier = &existing[next..]
                [..existing[next..].iter().take_while(|&&index| self.legs[index].user == *user).count()];
            next += earlier.len();
            let first_new = self.legs.len();
            for Addressee { user, client, routes } in clients {
                for route in routes.iter().map(Some).chain(routes.is_empty().then_some(None)) {
                    let own = || earlier.iter().copied().chain(first_new..self.legs.len());
                    let is_stale = |leg: &Leg| leg.route.as_ref().is_none_or(|route| !routes.contains(route));
                    let found =
                        own().find(|&index| route.is_some() && self.legs[index].route.as_ref() == route).or_else(
                            || own().find(|&index| self.legs[index].client == *client && is_stale(&self.legs[index])),
                        );
                    let index = found.unwrap_or_else(|| {
                        self.legs.push(Leg::new(user.clone(), client.clone(), route.cloned()));
                        self.legs.len() - 1
                    });
                    let leg = &mut self.legs[index];
                    if leg.route.as_ref() != route || leg.client != *client {
                        leg.route = route.cloned();
                        leg.client.clone_from(client);
                    }
                    leg.receipt = receipt.cloned().map(Box::new);
                    leg.checked = true;
                    owe(cx, leg, round);
                }
            }
        }
    }

    /// Sends what is due, and stores the rest.
    pub(crate) fn run(mut self, cx: &Context) {
        if matches!(self.word.term, Term::Until(deadline) if cx.now >= deadline) {
            self.legs.iter_mut().for_each(|leg| excuse(cx, leg));
        }
        send::due(cx, &mut self);
        for leg in &mut self.legs {
            if leg.progress == Progress::Told && !self.word.raises && !leg.is_contradicted() {
                leg.showing = false;
            }
        }
        self.index_stragglers(cx);
        self.save(cx);
    }

    /// Lets a user's return find what they missed. Most legs are answered at once, and never need an entry.
    fn index_stragglers(&mut self, cx: &Context) {
        let lags = |leg: &Leg| leg.is_waiting() && (leg.status.is_some() || leg.attempts > 1 || leg.route.is_none());
        let entry = |leg: &Leg| owed_prefix(self.service, &leg.user) + &self.key;
        let mut cleared = Vec::new();
        for leg in self.legs.iter_mut().filter(|leg| leg.indexed && !leg.is_waiting()) {
            leg.indexed = false;
            cx.delete(&entry(leg));
            cleared.push(leg.user.clone());
        }
        cleared.sort();
        for leg in self.legs.iter_mut().filter(|leg| lags(leg)) {
            if !leg.indexed || cleared.binary_search(&leg.user).is_ok() {
                leg.indexed = true;
                cx.put(&entry(leg), &self.key);
            }
        }
    }

    fn save(mut self, cx: &Context) {
        let waits = self.legs.iter().any(Leg::is_waiting);
        let deadline = if let Term::Until(deadline) = self.word.term { waits.then_some(deadline) } else { None };
        let timer = self.legs.iter().filter_map(Leg::next_event).chain(deadline).min();
        if timer != self.timer {
            cx.set_timer(&self.key, timer);
            self.timer = timer;
        }
        if waits || timer.is_some() || matches!(self.word.term, Term::Standing(_)) {
            return cx.put(&self.key, &self);
        }
        // A later word must know of copies that are still on their way.
        match self.legs.iter().filter_map(Leg::in_flight_until).max().filter(|&until| until > cx.now) {
            Some(until) => cx.put_until(&self.key, &self, Some(until)),
            None => cx.delete(&self.key),
        }
    }
}

fn owe(cx: &Context, leg: &mut Leg, round: u64) {
    excuse(cx, leg);
    leg.owe(round);
}

fn excuse(cx: &Context, leg: &mut Leg) {
    if let Progress::Queued(id) = leg.progress {
        queue::withdraw(cx, id);
    }
    leg.progress = Progress::Excused;
}

/// Takes the number and status of copies that have ended.
pub(crate) fn on_outcomes(cx: &Context, key: &str, outcomes: impl Iterator<Item = (u64, u16)>) {
    let Some(mut delivery) = Delivery::load(cx, key) else { return };
    let next_round = delivery.next_round(cx);
    let mut told = Vec::new();
    for (number, status) in outcomes {
        if let Some(leg) = delivery.legs.get_mut((number >> ROUND_BITS) as usize) {
            let was_waiting = leg.is_waiting();
            leg.ended(number & ((1 << ROUND_BITS) - 1), status, next_round);
            told.extend((was_waiting && leg.progress == Progress::Told).then_some((number >> ROUND_BITS) as usize));
        }
    }
    cx.count(Counter::NotificationsDelivered, told.len() as u64);
    if let Some(alert) = &delivery.word.alert {
        let event = if delivery.word.raises { audit::Event::Told } else { audit::Event::ToldCancelled };
        let members = told.iter().map(|&index| &delivery.legs[index]).filter(|leg| leg.receipt.is_none());
        audit::record(cx, event, alert, members.map(|leg| &leg.user).collect());
    }
    delivery.run(cx);
}

pub(crate) fn on_timer(cx: &Context, key: &str) {
    let Some(mut delivery) = Delivery::load(cx, key) else { return };
    let next_round = delivery.next_round(cx);
    delivery.timer = None;
    delivery.legs.iter_mut().for_each(|leg| leg.expire(cx.now, next_round));
    delivery.run(cx);
}

/// Sends at once whatever a user has missed, unless this event has just sent it.
pub(crate) fn catch_up(cx: &Context, service: Service, user: &Uri) {
    for key in cx.scan::<String>(&owed_prefix(service, user)) {
        let Some(mut delivery) = Delivery::load(cx, &key) else { continue };
        let round = delivery.next_round(cx);
        for leg in &mut delivery.legs {
            let just_sent = leg.attempts == 1 && leg.status.is_none() && leg.route.is_some();
            if leg.user == *user && leg.is_waiting() && !just_sent {
                owe(cx, leg, round);
            }
        }
        delivery.run(cx);
    }
}
