//! The transactions that have no final response, with the count of them on each link, and their next timer.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::links::Links;
use crate::stack::Stack;
use crate::transaction::{Key, Timer, Transaction};

/// A timeout may be this late, so that one look at all transactions serves many. Slow radios keep thousands open.
const TIMEOUT_SLACK: Duration = Duration::from_millis(250);

pub(crate) struct Table<S: Stack> {
    transactions: HashMap<Key, Transaction<S>>,
    pub(crate) links: Links<S>,
    next_timer: Option<Instant>,
}

fn next_timer<S: Stack>(transaction: &Transaction<S>) -> Instant {
    match transaction.timer {
        Timer::Retransmit { due, .. } => due.min(transaction.expiry()),
        _ => transaction.expiry() + TIMEOUT_SLACK,
    }
}

impl<S: Stack> Table<S> {
    pub(crate) fn new() -> Self {
        Self { transactions: HashMap::new(), links: Links::new(), next_timer: None }
    }

    pub(crate) fn len(&self) -> usize {
        self.transactions.len()
    }

    pub(crate) fn insert(&mut self, transaction: Transaction<S>) {
        let due = next_timer(&transaction);
        self.next_timer = Some(self.next_timer.map_or(due, |next| next.min(due)));
        if let Some(route) = transaction.live_route() {
            self.links.add_request(route);
        }
        // An ACK that still waits is made again for each copy of the 2xx.
        if let Some(replaced) = self.transactions.insert(transaction.key(), transaction) {
            self.uncount(&replaced);
        }
    }

    pub(crate) fn remove(&mut self, key: Key) -> Option<Transaction<S>> {
        let transaction = self.transactions.remove(&key)?;
        self.uncount(&transaction);
        Some(transaction)
    }

    fn uncount(&mut self, transaction: &Transaction<S>) {
        if let Some(route) = transaction.live_route() {
            self.links.remove_request(route);
        }
    }

    /// Removes those that are wanted, and gives them in the order in which they were sent.
    pub(crate) fn extract(&mut self, mut is_wanted: impl FnMut(&Transaction<S>) -> bool) -> Vec<Transaction<S>> {
        let mut extracted: Vec<_> = self.transactions.extract_if(|_, it| is_wanted(it)).map(|(_, it)| it).collect();
        extracted.sort_by_key(|transaction| transaction.sequence);
        for transaction in &extracted {
            self.uncount(transaction);
        }
        extracted
    }

    pub(crate) fn extract_on(&mut self, link: S::Link) -> Vec<Transaction<S>> {
        if self.links.unanswered(link) == 0 { Vec::new() } else { self.extract(|it| it.is_on(link)) }
    }

    /// Removes those that are to be retransmitted or have timed out.
    pub(crate) fn extract_due(&mut self, now: Instant) -> Vec<Transaction<S>> {
        if self.next_timer.is_none_or(|next| now < next) {
            return Vec::new();
        }
        let mut next: Option<Instant> = None;
        let extracted = self.extract(|transaction| {
            let due = next_timer(transaction);
            let is_due = due.min(transaction.expiry()) <= now;
            if !is_due {
                next = Some(next.map_or(due, |next| next.min(due)));
            }
            is_due
        });
        self.next_timer = next;
        extracted
    }
}
