//! Notifications that go over an open connection without tm, many in one write.
//!
//! A connection needs no retransmission, so all that tm would do is to match the response, for 10 KB of shared memory.

use std::sync::Arc;

use mcx_sip::Request;

use crate::kamailio::{Str, kamailio};
use crate::module::Module;

/// What the kernel does not take at once must fit in `tcp_conn_wq_max`, which is 32 KB by default.
const WRITE_BYTES: usize = 24 << 10;

/// The connection that the C writes to.
struct OpenConnection {
    uri: Arc<str>,
    via: String,
    own_header_lines: &'static [u8],
}

#[derive(Default)]
pub(crate) struct Batch {
    connection: Option<OpenConnection>,
    unwritten: Vec<u8>,
}

impl Batch {
    /// False if the connection to `uri` has just closed.
    pub(crate) fn add(&mut self, module: &'static Module, uri: &Arc<str>, request: &Request<Arc<str>>) -> bool {
        if self.connection.as_ref().is_none_or(|connection| connection.uri != *uri) {
            self.flush();
            self.connection = (kamailio().select_connection)(Str::of(&**uri)).optional().map(|via| OpenConnection {
                uri: uri.clone(),
                via: via.text(),
                own_header_lines: module.own_header_lines(uri),
            });
        }
        let Some(connection) = &self.connection else { return false };
        request.write(&mut self.unwritten, &connection.via, connection.own_header_lines);
        if self.unwritten.len() >= WRITE_BYTES {
            self.write();
        }
        true
    }

    fn write(&mut self) {
        if !self.unwritten.is_empty() {
            (kamailio().write)(Str::of(&self.unwritten));
            self.unwritten.clear();
        }
    }

    /// Nothing is held back after this, and the next notification finds its connection afresh.
    pub(crate) fn flush(&mut self) {
        self.write();
        self.connection = None;
    }
}
