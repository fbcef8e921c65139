//! The way back to a client that is behind a NAT, or that only connects outward (RFC 5626, 5923 and 3581).
//!
//! A SIP stack notes the flow in the request's Contact, so that it is stored with the dialog. It comes back in the
//! destination of each request in that dialog.

use std::net::{IpAddr, SocketAddr};

use mcx_syntax::header::{self, Headers, address_uri, bare, header, is_named, parameter};
use mcx_syntax::route::{FLOW, LOCAL_CONTACT};
use mcx_syntax::uri::{SipUri, host_and_port, without_parameter};

use crate::Transport;
use mcx_bindings::wit::Request;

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

    /// The one that was noted in a destination. If it is a connection that has closed, the rest of the URI counts.
    pub fn of(hop: &str) -> Option<Self> {
        let (transport, address) = hop.contains(FLOW).then(|| SipUri::split(hop)?.parameter(FLOW))??.split_once(':')?;
        Some(Self::new(Transport::named(transport)?, address.parse().ok()?))
    }

    /// As the URI of a hop.
    pub fn uri(self) -> String {
        format!("sip:{};transport={}", self.address, self.transport.name().to_ascii_lowercase())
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

/// Notes in a request how it came. `local` is the SIP URI of our own address there, unless `sip.contact` is to count.
pub fn note(request: &mut Request, flow: Option<Flow>, local: impl FnOnce() -> Option<String>) {
    if !TARGET_REFRESHES.contains(&request.method.as_str()) {
        return;
    }
    request.headers.retain(|(name, _)| !is_named(name, LOCAL_CONTACT));
    request.headers.extend(local().map(|local| header(LOCAL_CONTACT, local)));
    let Some(index) = request.headers.iter().position(|(name, _)| is_named(name, "Contact")) else { return };
    let value = header::unfold(&request.headers[index].1).into_owned();
    let given = address_uri(header::split(&value, ',').next().unwrap_or_default());
    let Some(contact) = SipUri::split(given).filter(|_| !given.contains('?')) else { return };
    // A flow that the sender has written itself might be another's.
    let mut uri = without_parameter(given, FLOW);
    if let Some(flow) = flow.filter(|flow| flow.leads_to(request, &contact) == Some(true)) {
        uri += &format!(";{FLOW}={}:{}", flow.transport.name().to_ascii_lowercase(), flow.address);
    }
    let noted = if value.contains('<') {
        value.replacen(given, &uri, 1)
    } else {
        value.replacen(given, &format!("<{uri}>"), 1)
    };
    request.headers[index] = header("Contact", noted);
}
