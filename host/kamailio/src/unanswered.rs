//! The requests that are on connections and have no response. tm does not say when a connection ends under them.

use std::collections::{HashMap, VecDeque};
use std::ffi::c_int;
use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::client_transaction::ClientTransaction;
use crate::dispatch::Dispatch;
use crate::kamailio::{Str, kamailio};

const REMEMBERED_CONNECTIONS: usize = 256;
/// Slow radios keep many thousands unanswered, and each look reads them all.
const RELEASE_INTERVAL: Duration = Duration::from_millis(250);

pub(crate) struct Sent {
    pub(crate) dispatch: Rc<Dispatch>,
    /// Among the dispatch's copies.
    pub(crate) index: usize,
    /// We hold it.
    pub(crate) transaction: ClientTransaction,
    /// None until its batch has left.
    pub(crate) connection: Option<c_int>,
}

#[derive(Default)]
pub(crate) struct Unanswered {
    by_hop: HashMap<String, Vec<Sent>>,
    /// The latest connections on which something has arrived.
    proven: VecDeque<c_int>,
    next_release: Option<Instant>,
}

impl Unanswered {
    pub(crate) fn push(&mut self, hop: &str, sent: Sent) {
        match self.by_hop.get_mut(hop) {
            Some(all) => all.push(sent),
            None => drop(self.by_hop.insert(hop.to_owned(), vec![sent])),
        }
    }

    /// Notes which connection the latest requests to a hop have taken.
    pub(crate) fn note_connection(&mut self, hop: &str) {
        let Some(all) = self.by_hop.get_mut(hop) else { return };
        let connection = Some((kamailio().connection)(Str::of(hop)));
        all.iter_mut().rev().take_while(|sent| sent.connection.is_none()).for_each(|sent| sent.connection = connection);
    }

    /// Gives those whose connection has ended, by hop and in order. Now and then it lets go of those that have arrived.
    pub(crate) fn take_stranded(&mut self) -> Vec<Vec<Sent>> {
        let (mut stranded, now) = (Vec::new(), Instant::now());
        let is_time = self.next_release.is_none_or(|due| due <= now);
        is_time.then(|| self.next_release = Some(now + RELEASE_INTERVAL));
        self.by_hop.retain(|hop, all| {
            let present = Some((kamailio().connection)(Str::of(hop))).filter(|number| *number != 0);
            let is_lost = |sent: &Sent| present.is_none() || sent.connection != present;
            if is_time || all.first().is_some_and(is_lost) || all.last().is_some_and(is_lost) {
                release_arrived(all, &mut self.proven);
                let lost: Vec<_> = all.extract_if(.., |sent| is_lost(sent)).collect();
                stranded.extend((!lost.is_empty()).then_some(lost));
            }
            !all.is_empty()
        });
        stranded
    }

    pub(crate) fn has_ever_answered(&self, sent: &Sent) -> bool {
        sent.connection.is_some_and(|connection| self.proven.contains(&connection))
    }

    pub(crate) fn take(&mut self, hop: &str) -> Vec<Sent> {
        let mut all = self.by_hop.remove(hop).unwrap_or_default();
        release_arrived(&mut all, &mut self.proven);
        all
    }
}

fn release_arrived(all: &mut Vec<Sent>, proven: &mut VecDeque<c_int>) {
    for arrived in all.extract_if(.., |sent| sent.transaction.has_arrived()) {
        if let Some(connection) = arrived.connection.filter(|connection| !proven.contains(connection)) {
            proven.truncate(REMEMBERED_CONNECTIONS);
            proven.push_front(connection);
        }
        arrived.transaction.release();
    }
}
