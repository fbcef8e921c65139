//! The far side of a call.

use mcx_syntax::header::address_uri;

use crate::{Device, Edit, Inspect, Message, Service, id, info};

/// An SDP part, told from others by its port.
pub fn sdp(port: u16) -> (String, String) {
    let media =
        format!("m=message {port} TCP/MSRP *\r\na=sendrecv\r\na=path:msrp://192.0.2.1:{port}/x;tcp\r\na=setup:actpass");
    (
        "application/sdp".into(),
        format!("v=0\r\no=- 1 1 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\n{media}\r\n"),
    )
}

/// The 200 to an INVITE, with [`sdp`] of this port. Its Contact is the INVITE's Request-URI.
pub fn answer(invite: &Message, port: u16) -> Message {
    let own = format!("<{}>", invite.uri().expect("a request"));
    invite.response(200, "OK", "far").with("Contact", &own).with("P-Asserted-Identity", &own).with_parts(&[sdp(port)])
}

impl Device {
    /// An INVITE with these parts after [`sdp`] of port 1000.
    pub fn invite(&self, parts: &[(String, String)]) -> Message {
        self.request("INVITE", &[&[sdp(1000)], parts].concat()).with("Contact", &format!("<{}>", self.identity))
    }

    /// The element that says what kind of call it is.
    pub fn kind(&self, is_for_group: bool) -> (&'static str, &'static str) {
        match (self.service, is_for_group) {
            (Service::Mcdata, true) => ("request-type", "group-sds-session"),
            (Service::Mcdata, false) => ("request-type", "one-to-one-sds-session"),
            (_, true) => ("session-type", "prearranged"),
            (_, false) => ("session-type", "private"),
        }
    }

    /// An INVITE for a one-to-one call, with these values in its info body.
    pub fn call(&self, user: &str, values: &[(&str, &str)]) -> Message {
        let list = format!(
            "<resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\"><list><entry uri=\"{}\"/></list></resource-lists>",
            id(user)
        );
        let info = info(self.service, &[&[self.kind(false)], values, &[("client-id", &self.client)]].concat());
        self.invite(&[info, ("application/resource-lists+xml".into(), list)])
    }

    /// An INVITE for a group call.
    pub fn call_group(&self, group: &str, values: &[(&str, &str)]) -> Message {
        self.invite(&[self.info(group, &[&[self.kind(true)], values].concat())])
    }
}

/// A party's side of an INVITE dialog.
#[derive(Clone, Debug)]
pub struct Dialog {
    /// The port of its [`sdp`].
    pub port: u16,
    /// The CSeq of its latest request.
    pub sequence: u32,
    template: Message,
}

impl Dialog {
    fn new(own: String, other: String, from_server: &Message, port: u16) -> Self {
        let target = from_server.header("Contact").expect("a Contact");
        let template =
            Message::request("", address_uri(&target)).with("Max-Forwards", "70").with("From", &own).with("To", &other);
        Self {
            port,
            sequence: 1,
            template: template.with("Call-ID", &from_server.header("Call-ID").expect("a Call-ID")),
        }
    }

    /// That of a caller, whose [`Device::invite`] got this response.
    pub fn of_caller(response: &Message) -> Self {
        Self::new(response.header("From").expect("From"), response.header("To").expect("To"), response, 1000)
    }

    /// That of a callee, who gives this INVITE its [`answer`].
    pub fn of_callee(invite: &Message, port: u16) -> Self {
        Self::new(invite.header("To").expect("To") + ";tag=far", invite.header("From").expect("From"), invite, port)
    }

    /// The next request. An ACK or a CANCEL has the CSeq of the one before.
    pub fn request(&mut self, method: &str) -> Message {
        self.sequence += u32::from(!["ACK", "CANCEL"].contains(&method));
        let start = Message::request(method, self.template.uri().expect("a request")).start;
        Message { start, ..self.template.clone() }.with("CSeq", &format!("{} {method}", self.sequence))
    }

    /// A re-INVITE with its SDP, and with these values in an info body if there are any.
    pub fn reinvite(&mut self, service: Service, values: &[(&str, &str)]) -> Message {
        let parts: Vec<_> =
            [sdp(self.port)].into_iter().chain((!values.is_empty()).then(|| info(service, values))).collect();
        self.request("INVITE").with_parts(&parts)
    }
}
