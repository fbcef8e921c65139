//! A subscriber of the tutorial's, who meets password challenges.

use mcx_syntax::header::parameter;
use md5::{Digest, Md5};

use crate::prelude::*;

pub(crate) struct Phone {
    pub(crate) device: Device,
    pub(crate) core: Core,
    pub(crate) via: Via,
    pub(crate) password: String,
    /// The host and the port that it takes for its own.
    pub(crate) address: String,
    pub(crate) name: String,
}

fn hash(pieces: &[&str]) -> String {
    Md5::digest(pieces.join(":")).iter().map(|byte| format!("{byte:02x}")).collect()
}

impl Phone {
    pub(crate) fn new(name: &str, proxy: u16) -> Self {
        let core = Core::new();
        let device = Device { identity: format!("sip:{name}@ims.example"), ..Device::named(Mcptt, name) };
        let via = core.udp(proxy);
        let address = format!("127.0.0.1:{}", core.port);
        Self { device, core, via, password: format!("{name}-secret"), address, name: name.into() }
    }

    /// Nothing listens at the address that it gives.
    pub(crate) fn behind_nat(self) -> Self {
        Self { address: format!("127.0.0.2:{}", free_port()), ..self }
    }

    pub(crate) fn contact(&self) -> String {
        format!("<sip:{}@{}{}>", self.name, self.address, if self.via.name() == "TCP" { ";transport=tcp" } else { "" })
    }

    /// With its Via and its Contact.
    pub(crate) fn stamp(&self, request: Message) -> Message {
        use mcx_host::Environment;
        let via =
            format!("SIP/2.0/{} {};rport;branch=z9hG4bK{}", self.via.name(), self.address, mcx_host::System.random());
        let mut request = request.without("Via").with("Contact", &self.contact());
        request.headers.insert(0, mcx_syntax::header("Via", via));
        request
    }

    /// Sends a request, which must be challenged. Gives it with its credentials, and with the next CSeq.
    #[track_caller]
    pub(crate) fn authorise(&self, request: Message) -> Message {
        let challenge = self.core.request(&self.via, self.stamp(request.clone()));
        let (asked, given) = match challenge.code() {
            401 => ("WWW-Authenticate", "Authorization"),
            407 => ("Proxy-Authenticate", "Proxy-Authorization"),
            other => panic!("{other} is no challenge"),
        };
        let fields = challenge.header(asked).unwrap().replace(',', ";").replacen(' ', ";", 1);
        let [realm, nonce] = ["realm", "nonce"].map(|name| parameter(&fields, name).unwrap());
        let name = &self.name;
        let method = request.method().unwrap();
        let uri = request.uri().unwrap();
        let proof = hash(&[&hash(&[name, realm, &self.password]), nonce, &hash(&[method, uri])]);
        let sequence: u32 = request.header("CSeq").unwrap().split(' ').next().unwrap().parse().unwrap();
        let credentials = format!(
            "Digest username=\"{name}\", realm=\"{realm}\", nonce=\"{nonce}\", uri=\"{uri}\", response=\"{proof}\""
        );
        self.stamp(request.clone().with(given, &credentials).with("CSeq", &format!("{} {method}", sequence + 1)))
    }

    #[track_caller]
    pub(crate) fn ask(&self, request: Message) -> Message {
        self.core.request(&self.via, self.authorise(request))
    }

    #[track_caller]
    pub(crate) fn accepted(&self, request: Message) -> Message {
        let response = self.ask(request);
        assert_eq!(response.code(), 200, "{:?}", response.header("Warning"));
        response
    }

    /// A request that has nothing of 3GPP.
    pub(crate) fn plain(&self, method: &str, to: &str, parts: &[(String, String)]) -> Message {
        let request = self.device.request(method, parts).without("Accept-Contact").without("P-Asserted-Service");
        request.to(to).with("To", &format!("<{to}>"))
    }

    #[track_caller]
    pub(crate) fn register(&self, seconds: u32, parts: &[(String, String)]) {
        let request = self.plain("REGISTER", &self.device.identity, parts).to("sip:ims.example");
        self.accepted(request.with("Expires", &seconds.to_string()));
    }

    /// The next request with this method.
    #[track_caller]
    pub(crate) fn gets(&self, method: &str) -> crate::core::Arrived {
        let request = self.core.expect(|message| message.method() == Some(method));
        assert_eq!(request.header("Mcx-Own"), None);
        request
    }

    /// Gives its side of the dialog, and the routes for its requests there.
    pub(crate) fn pick_up(&self, invite: &crate::core::Arrived) -> (Dialog, String) {
        let routes = mcx_syntax::Headers::items(&invite.headers[..], "Record-Route").join(", ");
        let ok = answer(invite, 2000).with("Contact", &self.contact());
        invite.via.send(&if routes.is_empty() { ok } else { ok.with("Record-Route", &routes) }.to_bytes());
        (Dialog::of_callee(invite, 2000), routes)
    }

    /// Makes a call that `answer` sees to, and acknowledges its 200.
    #[track_caller]
    pub(crate) fn call<T>(&self, invite: Message, answer: impl FnOnce() -> T) -> (Dialog, T) {
        let invite = self.core.send(&self.via, self.authorise(invite));
        let answered = answer();
        let response = self.core.response_to(&invite);
        assert_eq!(response.code(), 200);
        let mut dialog = Dialog::of_caller(&response);
        dialog.sequence = 2;
        let ack =
            response.header("Record-Route").iter().fold(dialog.request("ACK"), |ack, route| ack.with("Route", route));
        self.core.send(&self.via, self.stamp(ack));
        (dialog, answered)
    }
}
