//! Kamailio's connections to our hops. It tells a module neither when one opens nor when one ends, so they are polled.

use std::collections::HashMap;
use std::ffi::c_int;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mcx_host::config::Timeouts;
use mcx_sip::Loss;

use crate::kamailio::{Str, TcpState, kamailio};

/// A connection is in Kamailio's table before the send returns, so by then it is either there or has failed.
const REFUSED_AFTER: Duration = Duration::from_millis(50);

/// Ours, since Kamailio has no ID for a connection until a request has been sent to open it.
pub(crate) type Number = u64;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum State {
    /// The next request opens it.
    New,
    /// tm would overflow the queue of a connection that is still opening, so the other requests wait.
    Opening { since: Instant, is_probed: bool },
    /// With Kamailio's ID.
    Open(c_int),
}

pub(crate) struct Connection {
    pub(crate) uri: Arc<str>,
    pub(crate) state: State,
    /// The peer has opened it, from a port on which nothing listens.
    pub(crate) is_only_way: bool,
    is_tls: bool,
}

/// What a poll has found.
pub(crate) enum Change {
    /// Kamailio calls a TLS connection open during its handshake, so only a response tells that this is over.
    NeedsProbe,
    Opened,
    Lost(Loss),
}

#[derive(Default)]
pub(crate) struct Connections {
    pub(crate) all: HashMap<Number, Connection>,
    /// Those that are not open yet.
    pub(crate) opening: Vec<Number>,
    latest_by_uri: HashMap<Arc<str>, Number>,
    last: Number,
}

impl Connections {
    /// The connection that a request to `uri` takes. None if that is impossible, or would need a new one and may not.
    pub(crate) fn find(&mut self, uri: &str, is_tls: bool, may_open: bool) -> Option<Number> {
        let known = self.latest_by_uri.get(uri).map(|number| (*number, self.all[number].state));
        if let Some((number, State::New | State::Opening { .. })) = known {
            return may_open.then_some(number);
        }
        let found = (kamailio().find_connection)(Str::of(uri));
        let state = match found.state {
            TcpState::Open => State::Open(found.id),
            TcpState::Closed | TcpState::Opening if may_open => State::New,
            _ => return None,
        };
        if let Some((number, _)) = known.filter(|(_, known)| *known == state) {
            return Some(number);
        }
        self.last += 1;
        if state == State::New {
            self.opening.push(self.last);
        }
        let uri: Arc<str> = uri.into();
        self.latest_by_uri.insert(uri.clone(), self.last);
        self.all.insert(self.last, Connection { uri, state, is_only_way: found.is_only_way != 0, is_tls });
        Some(self.last)
    }

    pub(crate) fn remove(&mut self, number: Number) -> Option<Connection> {
        let connection = self.all.remove(&number)?;
        self.opening.retain(|other| *other != number);
        if self.latest_by_uri.get(&connection.uri) == Some(&number) {
            self.latest_by_uri.remove(&connection.uri);
        }
        Some(connection)
    }

    pub(crate) fn poll(&mut self, number: Number, has_responded: bool, timeouts: &Timeouts) -> Option<Change> {
        let connection = self.all.get_mut(&number)?;
        let (since, is_probed) = match connection.state {
            State::Open(id) => return ((kamailio().is_connected)(id) == 0).then_some(Change::Lost(Loss::Closed)),
            State::New => return Some(Change::Lost(Loss::NeverOpened)),
            State::Opening { since, is_probed } => (since, is_probed),
        };
        if connection.is_tls && !is_probed {
            connection.state = State::Opening { since, is_probed: true };
            return Some(Change::NeedsProbe);
        }
        let waited = since.elapsed();
        let found = (kamailio().find_connection)(Str::of(&*connection.uri));
        match found.state {
            // A hop that ignores the probe must get its requests before it is given up as silent.
            TcpState::Open if !connection.is_tls || has_responded || waited > timeouts.silence / 2 => {
                connection.state = State::Open(found.id);
                self.opening.retain(|other| *other != number);
                Some(Change::Opened)
            }
            TcpState::Opening if waited > timeouts.connect => {
                give_up(found.id, timeouts);
                Some(Change::Lost(Loss::NeverOpened))
            }
            TcpState::Closed | TcpState::Impossible if waited > REFUSED_AFTER => Some(Change::Lost(Loss::Unknown)),
            _ => None,
        }
    }
}

/// No new request takes the connection with this ID of Kamailio's, be it ours or the proxy's.
pub(crate) fn give_up(id: c_int, timeouts: &Timeouts) {
    (kamailio().give_up)(id, timeouts.write.as_millis() as _);
}
