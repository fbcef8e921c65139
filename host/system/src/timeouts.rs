//! `[timeouts]`: the deadline of each wait on something outside.

use std::time::Duration;

/// `[timeouts]`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Timeouts {
    /// From a request's arrival until the component has taken it, whatever holds it up.
    pub request: Duration,
    /// A TCP connection to one address. For PostgreSQL, with TLS and the login.
    pub connect: Duration,
    /// One statement of PostgreSQL.
    pub statement: Duration,
    /// A commit of PostgreSQL, with its wait for a synchronous standby.
    pub commit: Duration,
    /// The store's lock, while another writer has it.
    pub lock: Duration,
    /// How long PostgreSQL keeps the locks of a node that has hung in a transaction.
    pub abandoned: Duration,
    /// The look-up of a name.
    pub dns: Duration,
    /// The handshake of SIP over TLS.
    pub tls: Duration,
    /// A write to a connection, and its acknowledgement.
    pub write: Duration,
    /// The rest of a SIP or HTTP request, once it has begun.
    pub read: Duration,
    /// How long a hop may answer nothing before its connection or its address is given up.
    pub silence: Duration,
    /// The media server's response.
    pub media: Duration,
    /// Each response of the identity server, when its keys are fetched.
    pub keys: Duration,
    /// A webhook's receiver, from the look-up of its name to its response.
    pub webhook: Duration,
    /// How long a swap waits for every node to compile the component.
    pub swap: Duration,
}

impl Default for Timeouts {
    fn default() -> Self {
        let seconds = Duration::from_secs;
        Self {
            request: seconds(10),
            connect: seconds(2),
            statement: seconds(3),
            commit: seconds(3),
            lock: seconds(5),
            abandoned: seconds(5),
            dns: seconds(2),
            tls: seconds(10),
            write: seconds(10),
            read: seconds(10),
            // Below the four seconds after which the component tries again.
            silence: seconds(3),
            media: seconds(3),
            keys: seconds(5),
            webhook: seconds(15),
            swap: seconds(60),
        }
    }
}

impl Timeouts {
    /// Each deadline, with its key in the configuration.
    pub fn by_key(&mut self) -> [(&'static str, &mut Duration); 15] {
        [
            ("request-ms", &mut self.request),
            ("connect-ms", &mut self.connect),
            ("statement-ms", &mut self.statement),
            ("commit-ms", &mut self.commit),
            ("lock-ms", &mut self.lock),
            ("abandoned-ms", &mut self.abandoned),
            ("dns-ms", &mut self.dns),
            ("tls-ms", &mut self.tls),
            ("write-ms", &mut self.write),
            ("read-ms", &mut self.read),
            ("silence-ms", &mut self.silence),
            ("media-ms", &mut self.media),
            ("keys-ms", &mut self.keys),
            ("webhook-ms", &mut self.webhook),
            ("swap-ms", &mut self.swap),
        ]
    }
}
