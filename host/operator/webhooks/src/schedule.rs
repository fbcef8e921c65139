//! Which of a receiver's messages goes next, and when.
//!
//! Messages about one user go in order, so a cancellation never overtakes its alert. Apart from that, one that the
//! receiver will not take holds up no other.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::message::Message;
use crate::outbox::Entry;

const FIRST_RETRY: u64 = 1000;
const LONGEST_RETRY: u64 = 30_000;
/// After this many failures in a row the receiver is taken to be down, and gets one attempt in each `PAUSE`.
const FAILURES_WHEN_DOWN: u32 = 5;
const PAUSE: u64 = 1000;

/// One user's messages, by name.
#[derive(Default)]
struct UserQueue {
    names: BTreeSet<String>,
    /// Of the first.
    attempts: u32,
}

#[derive(Default)]
pub(crate) struct Schedule {
    entries: BTreeMap<String, Entry>,
    by_user: HashMap<String, UserQueue>,
    /// The users whose first message is not on its way, by when it is due. One that has not been tried is due at once.
    waiting: BTreeSet<(u64, String, String)>,
    failures_in_a_row: u32,
    paused_until: u64,
    /// The end of the pause that the receiver has asked for. Nothing shortens it.
    pub(crate) asked_until: u64,
    /// Of the latest attempt that failed.
    failure: Option<String>,
}

impl Schedule {
    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn entry(&self, name: &str) -> Option<&Entry> {
        self.entries.get(name)
    }

    pub(crate) fn failure(&self) -> Option<&String> {
        self.failure.as_ref()
    }

    fn is_down(&self) -> bool {
        self.failures_in_a_row >= FAILURES_WHEN_DOWN
    }

    pub(crate) fn add(&mut self, entry: Entry) {
        let user = entry.message.user.clone();
        let name = entry.name.clone();
        let queue = self.by_user.entry(user.clone()).or_default();
        if queue.names.is_empty() {
            self.waiting.insert((0, name.clone(), user));
        }
        queue.names.insert(name.clone());
        self.entries.insert(name, entry);
    }

    /// The name and the content of a message to send now. Its outcome must follow.
    pub(crate) fn next(&mut self, now: u64) -> Option<(String, Message)> {
        let (due, ..) = self.waiting.first()?;
        if now < self.paused_until.max(self.asked_until).max(*due) {
            return None;
        }
        let (.., user) = self.waiting.pop_first()?;
        let name = self.by_user.get(&user)?.names.first()?;
        Some((name.clone(), self.entries.get(name)?.message.clone()))
    }

    /// The receiver has taken it, or its time has run out.
    pub(crate) fn finish(&mut self, name: &str, is_taken: bool) {
        let Some(user) = self.entries.remove(name).map(|entry| entry.message.user) else { return };
        let mut names = self.by_user.remove(&user).unwrap_or_default().names;
        names.remove(name);
        if let Some(next) = names.first().cloned() {
            self.waiting.insert((0, next, user.clone()));
            self.by_user.insert(user, UserQueue { names, ..UserQueue::default() });
        }
        if is_taken {
            // A receiver that is back gets all that waits at once.
            if self.is_down() {
                self.waiting =
                    std::mem::take(&mut self.waiting).into_iter().map(|(_, name, user)| (0, name, user)).collect();
            }
            self.failures_in_a_row = 0;
            self.paused_until = 0;
        }
        let is_retry_pending = self.waiting.last().is_some_and(|(due, ..)| *due != 0);
        if !is_retry_pending {
            self.failure = None;
        }
    }

    pub(crate) fn fail(&mut self, name: &str, now: u64, cause: String) {
        let Some(user) = self.entries.get(name).map(|entry| entry.message.user.clone()) else { return };
        let Some(queue) = self.by_user.get_mut(&user) else { return };
        let due = now + (FIRST_RETRY << queue.attempts.min(8)).min(LONGEST_RETRY);
        queue.attempts = queue.attempts.saturating_add(1);
        self.waiting.insert((due, name.to_owned(), user));
        self.failure = Some(cause);
        self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
        self.paused_until = if self.is_down() { now + PAUSE } else { 0 };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn schedule(users: &[&str]) -> Schedule {
        let mut schedule = Schedule::default();
        for (index, user) in users.iter().enumerate() {
            let message = Message { id: String::new(), user: (*user).into(), body: String::new() };
            schedule.add(Entry { name: index.to_string(), expires: u64::MAX, message });
        }
        schedule
    }

    fn next(schedule: &mut Schedule, now: u64) -> Option<String> {
        schedule.next(now).map(|(name, _)| name)
    }

    #[test]
    fn a_message_that_fails_holds_up_only_its_own_user() {
        let mut schedule = schedule(&["alice", "alice", "bob"]);
        assert_eq!(next(&mut schedule, 10).unwrap(), "0");
        schedule.fail("0", 10, "it answered 400".into());
        assert_eq!(next(&mut schedule, 10).unwrap(), "2");
        schedule.finish("2", true);
        assert_eq!((next(&mut schedule, 1009), schedule.failure().is_some()), (None, true));
        assert_eq!(next(&mut schedule, 1010).unwrap(), "0");
        schedule.finish("0", true);
        assert_eq!((next(&mut schedule, 1010).unwrap().as_str(), schedule.failure()), ("1", None));
    }

    #[test]
    fn a_pause_holds_for_every_user_even_if_another_message_gets_through_meanwhile() {
        let mut schedule = schedule(&["alice", "bob", "carol"]);
        let first = next(&mut schedule, 0).unwrap();
        let second = next(&mut schedule, 0).unwrap();
        schedule.asked_until = 20_000;
        schedule.fail(&first, 0, "it answered 429".into());
        schedule.finish(&second, true);
        assert_eq!(next(&mut schedule, 19_999), None);
        assert_eq!(std::iter::from_fn(|| next(&mut schedule, 20_000)).count(), 2);
    }

    #[test]
    fn a_receiver_that_is_down_gets_one_attempt_a_second_and_all_at_once_when_it_is_back() {
        let mut schedule = schedule(&["a", "b", "c", "d", "e", "f", "g", "h"]);
        let mut attempts = 0;
        for now in (0..60_000).step_by(100) {
            while let Some(name) = next(&mut schedule, now) {
                attempts += 1;
                schedule.fail(&name, now, "connection refused".into());
            }
        }
        assert!((30..=65).contains(&attempts), "{attempts}");
        let now = (60_000..90_000).find(|now| next(&mut schedule, *now).map(|it| schedule.finish(&it, true)).is_some());
        assert_eq!(std::iter::from_fn(|| next(&mut schedule, now.unwrap())).count(), 7);
    }
}
