//! Kamailio as the stack under `mcx-sip`'s client transactions.

use std::sync::Arc;
use std::time::Instant;

use mcx_sip::flow::Flow;
use mcx_sip::{Request, Sent, Stack, Target, Transport, message};
use mcx_syntax::uri::{SipUri, without_parameter};

use crate::connections::{self, Connections, Number, State};
use crate::kamailio::kamailio;
use crate::module::Module;
use crate::stateless::Batch;
use crate::tm::{self, Tm};

pub(crate) struct KamailioStack {
    module: &'static Module,
    pub(crate) connections: Connections,
    pub(crate) may_skip_tm: bool,
    pub(crate) batch: Batch,
    tm: Tm,
}

/// None for one that is left to tm alone, such as SCTP or WebSocket.
fn transport_of(hop: &str) -> Option<Transport> {
    let uri = SipUri::split(hop)?;
    match (uri.secure, uri.parameter("transport").map(Transport::named)) {
        (false, None) => Some(Transport::Udp),
        (false, Some(named)) => named,
        (true, None | Some(Some(Transport::Tcp | Transport::Tls))) => Some(Transport::Tls),
        (true, _) => None,
    }
}

impl KamailioStack {
    pub(crate) fn new(module: &'static Module) -> Self {
        let may_skip_tm = (kamailio().may_skip_tm)() != 0;
        Self { module, connections: Connections::default(), may_skip_tm, batch: Batch::default(), tm: Tm::default() }
    }
}

impl Stack for KamailioStack {
    /// A hop's URI. Kamailio looks its name up as it sends.
    type Address = Arc<str>;
    /// None where there is no connection to watch.
    type Link = Option<Number>;
    /// tm's Via, its longer branch and User-Agent.
    const ADDED_BYTES: usize = 100;

    fn locate(&mut self, hop: &str) -> Option<Arc<[Target<Arc<str>>]>> {
        // The transports that are left to tm have no limit on size, like TCP.
        Some([Target { transport: transport_of(hop).unwrap_or(Transport::Tcp), address: hop.into() }].into())
    }

    fn find_flow(&mut self, flow: Flow) -> Option<(Arc<str>, Self::Link)> {
        let uri = format!("sip:{};transport={}", flow.address, flow.transport.name().to_ascii_lowercase());
        let link = match flow.transport {
            Transport::Udp => None,
            transport => Some(self.connections.find(&uri, transport == Transport::Tls, false)?),
        };
        Some((uri.into(), link))
    }

    fn connect(&mut self, hop: &str, target: &Target<Arc<str>>) -> Option<Self::Link> {
        if target.transport == Transport::Udp || transport_of(hop).is_none() {
            return Some(None);
        }
        let number = match target.transport {
            Transport::Tls => self.connections.find(hop, true, true)?,
            _ => self.connections.find(&(without_parameter(hop, "transport") + ";transport=tcp"), false, true)?,
        };
        Some(Some(number))
    }

    fn send(&mut self, link: Self::Link, request: &Request<Arc<str>>) -> Sent {
        let Some(number) = link else { return self.tm.send(self.module, &request.target.address, request) };
        let Some(connection) = self.connections.all.get_mut(&number) else { return Sent::Failed };
        match connection.state {
            State::New => connection.state = State::Opening { since: Instant::now(), is_probed: false },
            State::Opening { .. } if request.is_probe => {}
            State::Opening { .. } => return Sent::Later,
            State::Open(_) => {
                let needs_no_tm = self.may_skip_tm && message::is_notification(request.outgoing);
                if needs_no_tm && self.batch.add(self.module, &connection.uri, request) {
                    return Sent::Written;
                }
            }
        }
        // Requests on one connection stay in order.
        self.batch.flush();
        self.tm.send(self.module, &connection.uri, request)
    }

    fn cancel(&mut self, handle: u64) {
        tm::cancel(handle);
    }

    fn may_give_up(&self, link: Self::Link) -> bool {
        link.and_then(|number| self.connections.all.get(&number)).is_some_and(|connection| !connection.is_only_way)
    }

    fn give_up(&mut self, link: Self::Link) {
        self.batch.flush();
        let connection = link.and_then(|number| self.connections.remove(number));
        if let Some(State::Open(id)) = connection.map(|connection| connection.state) {
            connections::give_up(id, &self.module.config().timeouts);
        }
    }

    fn contact(&self) -> String {
        self.module.config().sip.contact()
    }
}
