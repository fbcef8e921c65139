//! A TCP or TLS connection that is being opened, and the copies that wait for it.

use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::client_transaction::ClientTransaction;
use crate::dispatch::Dispatch;
use crate::kamailio::{Str, Tcp, kamailio};
use crate::module::Module;
use crate::silence::Mark;

/// The connection is in Kamailio's table before the send returns, so by then it is either there or has failed.
const REFUSED_AFTER: Duration = Duration::from_millis(50);

/// Copies that wait for a connection. The first has been sent, to open it.
pub(crate) struct Watch {
    pub(crate) dispatch: Rc<Dispatch>,
    /// Their indices in the dispatch.
    pub(crate) copies: Vec<usize>,
    pub(crate) hop: String,
    /// For TLS, a probe. Kamailio calls a connection open during its handshake, so only an answer tells of the end.
    pub(crate) handshake: Option<Mark>,
    /// They go over TCP only for their size.
    pub(crate) may_use_udp: bool,
    /// The first copy's transaction, if it could be sent. The watch is one of its two holders.
    pub(crate) first: Option<ClientTransaction>,
    pub(crate) since: Instant,
}

impl Watch {
    /// Whether the connection has opened, once that is known.
    pub(crate) fn verdict(&self, module: &Module) -> Option<bool> {
        let (timeouts, waited) = (&module.config().timeouts, self.since.elapsed());
        match (kamailio().tcp_state)(Str::of(&self.hop)) {
            _ if self.first.is_some_and(ClientTransaction::has_arrived) => Some(true),
            // A hop that ignores the probe must get its copies before it is given up as silent.
            Tcp::Open if waited > timeouts.silence / 2 => Some(true),
            Tcp::Open => self.handshake.is_none_or(|probe| probe.is_heard(module)).then_some(true),
            Tcp::Opening => (waited > timeouts.connect).then_some(false),
            Tcp::Closed | Tcp::Impossible => (waited > REFUSED_AFTER).then_some(false),
        }
    }
}
