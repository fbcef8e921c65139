//! The way back to a client that is behind a NAT, or that only connects outward (RFC 5626, 5923 and 3581).
//!
//! A SIP stack names the flow in `arrival.flow`, so that it is stored with the dialog. It comes back in
//! `request-copy.flow` of each request in that dialog.

use std::net::{IpAddr, SocketAddr};

use mcx_syntax::header::{self, Headers, address_uri, bare, parameter};
use mcx_syntax::uri::{SipUri, host_and_port};

use crate::Transport;
use mcx_bindings::wit::{Arrival, Request, RequestCopy};

/// Those whose Contact is a dialog's target.
const TARGET_REFRESHES: [&str; 5] = ["INVITE", "SUBSCRIBE", "NOTIFY", "UPDATE", "REFER"];

/// The far end of a connection, or of an exchange of datagrams.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    /// Its transport.
    pub transport: Transport,
    /// The address from which the peer has sent.
    pub address: SocketAddr,
}

impl Flow {
    /// One whose address has the same form from every kind of socket.
    pub fn new(transport: Transport, address: SocketAddr) -> Self {
        Self { transport, address: SocketAddr::new(address.ip().to_canonical(), address.port()) }
    }

    /// The one that a request is to take. If it is a connection that has closed, the copy's destination counts.
    pub fn of(copy: &RequestCopy) -> Option<Self> {
        let (transport, address) = copy.flow.as_ref()?.split_once(':')?;
        Some(Self::new(Transport::named(transport)?, address.parse().ok()?))
    }

    /// Whether the sender of a request has no proxy, and has a Contact that is best reached this way.
    fn leads_to(self, request: &Request, contact: &SipUri) -> Option<bool> {
        let vias = request.headers.items("Via");
        let ([via], None) = (&vias[..], request.headers.value("Record-Route")) else { return None };
        let (host, port) = host_and_port(bare(via).rsplit([' ', '\t']).next()?)?;
        let address = contact.host.trim_matches(['[', ']']).parse::<IpAddr>().ok();
        let is_at_sender = host.eq_ignore_ascii_case(contact.host) || address == Some(self.address.ip());
        let is_translated = is_at_sender && address.is_some_and(|own| own != self.address.ip());
        let is_asked = contact.parameter("ob").is_some() || contact.host.ends_with(".invalid");
        let is_senders_port = is_at_sender && port.unwrap_or(5060) == contact.port.unwrap_or(5060);
        let may_differ = match self.transport {
            Transport::Udp => {
                parameter(via, "rport").is_some()
                    && contact.port.unwrap_or(5060) != self.address.port()
                    && contact.parameter("transport").is_none_or(|it| it.eq_ignore_ascii_case("udp"))
            }
            stream => contact.secure || contact.parameter("transport").and_then(Transport::named) == Some(stream),
        };
        let has_alias = self.transport != Transport::Udp && parameter(via, "alias").is_some();
        Some(is_translated || is_asked || has_alias || (is_senders_port && may_differ))
    }
}

/// Notes in `arrival` how a request came. `local` is the SIP URI of our own address there, unless `sip.contact` is to count.
pub fn note(request: &Request, arrival: &mut Arrival, flow: Option<Flow>, local: impl FnOnce() -> Option<String>) {
    if !TARGET_REFRESHES.contains(&request.method.as_str()) {
        return;
    }
    arrival.local_contact = local();
    let value = request.headers.value("Contact").unwrap_or_default();
    let given = address_uri(header::split(&value, ',').next().unwrap_or_default());
    let Some(contact) = SipUri::split(given) else { return };
    if let Some(flow) = flow.filter(|flow| flow.leads_to(request, &contact) == Some(true)) {
        arrival.flow = Some(format!("{}:{}", flow.transport.name().to_ascii_lowercase(), flow.address));
    }
}
