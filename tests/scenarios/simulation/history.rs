//! What may be so, given writes that overlap in time and writes that may never have happened.

use super::cast::{Client, Group};
use super::indicators::Subject;

/// Milliseconds, and then the order within one.
pub(super) type Moment = (u64, u64);

pub(super) const END_OF_TIME: Moment = (u64::MAX, u64::MAX);

/// Each is false until it is written.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Fact {
    Stands(Subject),
    Shows(Client, Subject),
    Affiliated(Client, Group),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Certainty {
    Certain,
    /// Certain once its request has had a 2xx, and until then possible.
    IfAccepted,
    Possible,
}

/// It takes effect at some moment from `start` to `end`.
pub(super) struct Write {
    pub(super) fact: Fact,
    pub(super) value: bool,
    pub(super) certainty: Certainty,
    pub(super) start: Moment,
    pub(super) end: Moment,
}

#[derive(Default)]
pub(super) struct History(pub(super) Vec<Write>);

impl History {
    pub(super) fn of(&self, fact: Fact) -> impl Iterator<Item = &Write> {
        self.0.iter().filter(move |write| write.fact == fact)
    }

    /// Whether a fact may have had this value at any time from `since` on.
    pub(super) fn may_have_been(&self, fact: Fact, value: bool, since: Moment) -> bool {
        let settled = self.of(fact).filter(|write| write.certainty == Certainty::Certain && write.end < since);
        // A write is superseded only by a certain one that began after it had ended.
        let latest = settled.map(|write| write.start).max();
        (latest.is_none() && !value) || self.of(fact).any(|write| write.value == value && Some(write.end) >= latest)
    }

    /// Whether a fact may have this value once every write has ended.
    pub(super) fn may_be(&self, fact: Fact, value: bool) -> bool {
        self.may_have_been(fact, value, END_OF_TIME)
    }
}
