//! A TCP connection that is being opened, and the copies that wait for it.

use std::time::Duration;

use mcx_host::wit::Outgoing;
use serde::{Deserialize, Serialize};

use crate::client_transaction::ClientTransaction;
use crate::kamailio::{Str, Tcp, kamailio};

/// The connection is in Kamailio's table before the send returns, so by then it is either there or has failed.
const REFUSED_AFTER: Duration = Duration::from_millis(50);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// Copies that wait for a connection. The first has been sent, to open it.
#[derive(Serialize, Deserialize)]
pub(crate) struct Watch {
    pub(crate) outgoing: Outgoing,
    pub(crate) hop: String,
    /// They go over TCP only for their size.
    pub(crate) may_use_udp: bool,
    /// The address of the first copy's transaction, or 0 if it could not be sent.
    pub(crate) first: usize,
}

impl Watch {
    fn transaction(&self) -> Option<ClientTransaction> {
        // SAFETY: a watch is one of its transaction's two holders until it ends.
        unsafe { ClientTransaction::at(self.first) }
    }

    /// Whether the connection has opened, once that is known.
    pub(crate) fn verdict(&self, age: Duration) -> Option<bool> {
        match (kamailio().tcp_state)(Str::of(&self.hop)) {
            _ if self.transaction().is_some_and(ClientTransaction::is_settled) => Some(true),
            Tcp::Open => Some(true),
            Tcp::Opening => (age > CONNECT_TIMEOUT).then_some(false),
            Tcp::Closed | Tcp::Impossible => (age > REFUSED_AFTER).then_some(false),
        }
    }

    /// Ends the watch. True if the first copy needs no second attempt.
    pub(crate) fn release_first(&mut self, has_opened: bool) -> bool {
        let is_on_its_way = self.transaction().is_some_and(|transaction| has_opened || !transaction.settle());
        self.transaction().into_iter().for_each(ClientTransaction::release);
        self.first = 0;
        is_on_its_way
    }
}
