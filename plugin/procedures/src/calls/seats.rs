//! The record of a group's call, and a seat for each session in it. No record grows with the call.

use mcx_syntax::Uri;
use mcx_wire::Service;
use serde::{Deserialize, Serialize};

use super::session::Party;
use crate::event::Context;

#[derive(Serialize, Deserialize)]
pub(super) struct Call {
    pub(super) service: Service,
    pub(super) group: Uri,
    /// The controlling function's.
    pub(super) identity: Uri,
    pub(super) initiator: Uri,
    /// The first request's session type or request type.
    pub(super) kind: Option<String>,
    /// The first offer, on which the others are modelled.
    #[serde(with = "serde_bytes")]
    pub(super) model: Vec<u8>,
    /// How many seats are taken. It is stored after the rest, where format 1 had the seats themselves.
    #[serde(skip)]
    pub(super) joined: u32,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Seat {
    /// The session's.
    pub(super) key: String,
    pub(super) party: Party,
    /// False while it is being invited.
    pub(super) has_joined: bool,
}

fn key(service: Service, group: &Uri) -> String {
    format!("call {service} {group}")
}

impl Call {
    /// The communication that is ongoing in a group.
    pub(super) fn load(cx: &Context, service: Service, group: &Uri) -> Option<Self> {
        let upgrade = |(mut call, seats): (Self, Vec<Seat>)| {
            seats.iter().for_each(|seat| call.seat(cx, seat));
            call.save(cx);
            let joined = call.joined;
            (call, joined)
        };
        cx.get_or_upgrade(&key(service, group), upgrade).map(|(call, joined)| Self { joined, ..call })
    }

    fn save(&self, cx: &Context) {
        cx.put(&key(self.service, &self.group), &(self, self.joined));
    }

    pub(super) fn is_chat(&self) -> bool {
        self.kind.as_deref() == Some("chat")
    }

    fn seats_prefix(&self) -> String {
        format!("seat {} {} ", self.service, self.group)
    }

    fn seat_key(&self, user: &Uri, session: &str) -> String {
        format!("{}{user} {session}", self.seats_prefix())
    }

    pub(super) fn seats(&self, cx: &Context) -> Vec<Seat> {
        cx.scan(&self.seats_prefix())
    }

    pub(super) fn seats_of(&self, cx: &Context, user: &Uri) -> Vec<Seat> {
        cx.scan(&self.seat_key(user, ""))
    }

    /// Adds a seat, or marks an invited one as taken.
    pub(super) fn seat(&mut self, cx: &Context, seat: &Seat) {
        cx.put(&self.seat_key(&seat.party.user, &seat.key), seat);
        if seat.has_joined {
            self.joined += 1;
            self.save(cx);
        }
    }

    /// When the last member has gone the call ends, and this gives the seats of those who were still being invited.
    pub(super) fn vacate(mut self, cx: &Context, user: &Uri, session: &str) -> Vec<Seat> {
        let seat_key = self.seat_key(user, session);
        let had_joined = cx.get::<Seat>(&seat_key).is_some_and(|seat| seat.has_joined);
        cx.delete(&seat_key);
        if !had_joined {
            return Vec::new();
        }
        self.joined = self.joined.saturating_sub(1);
        if self.joined > 0 {
            self.save(cx);
            return Vec::new();
        }
        cx.delete(&key(self.service, &self.group));
        let invited = self.seats(cx);
        invited.iter().for_each(|seat| cx.delete(&self.seat_key(&seat.party.user, &seat.key)));
        invited
    }
}
