//! Responses, and the refusals that the clauses name.

use mcx_contract::types::{self, Reply};
use mcx_syntax::header::{Header, Headers, is_named};
use mcx_syntax::{Uri, header, message};
use mcx_wire::charging::Charging;
use mcx_wire::headers::{self, FOREVER};
use mcx_wire::info::Encrypted;
use mcx_wire::{Attachment, Body, Info, Part};

use crate::counter::Counter;
use crate::event::Context;

/// A step's result. The error is the response that ends the procedure.
pub(crate) type Refusable<T = Response> = Result<T, Response>;

/// The warning texts of TS 24.282 4.9 and TS 24.379 4.4.
pub(crate) mod warning {
    pub(crate) const AUTHORISATION_FAILED: &str = "101 service authorisation failed";
    pub(crate) const TOO_MANY_AFFILIATIONS: &str = "102 too many simultaneous affiliations";
    pub(crate) const NOT_AFFILIATED: &str = "120 user is not affiliated to this group";
    pub(crate) const UNKNOWN_USER: &str = "141 user unknown to the participating function";
    pub(crate) const NO_CALLED_PARTY: &str = "145 unable to determine called party";
    pub(crate) const INFO_PENDING: &str = "149 SIP INFO request pending";
    pub(crate) const INVALID_COMBINATION: &str = "150 invalid combinations of data received in MIME body";
    pub(crate) const UNKNOWN_GROUP: &str = "163 the group identity indicated in the request does not exist";
    pub(crate) const PRECONFIGURED_CALL: &str = "167 call is not allowed on the preconfigured group";
    pub(crate) const PRECONFIGURED_ALERT: &str = "168 alert is not allowed on the preconfigured group";
    /// After its number, which differs between the services.
    pub(crate) const NO_PARTICIPANTS: &str = "can't determine the adhoc group participants";
    pub(crate) const NO_EMERGENCY: &str = "user not authorised to initiate emergency communication";
    pub(crate) const NO_PERIL: &str = "user not authorised to initiate imminent peril communication";
}

#[derive(Clone, Debug)]
pub(crate) struct Response {
    pub(crate) status: u16,
    pub(crate) to_tag: Option<String>,
    reason: Option<Box<str>>,
    pub(crate) headers: Vec<Header>,
    pub(crate) body: Vec<u8>,
    /// Becomes a Warning header once our host name is at hand.
    cause: Option<Box<str>>,
}

impl Response {
    pub(crate) fn new(status: u16) -> Self {
        Self { status, to_tag: None, reason: None, headers: Vec::new(), body: Vec::new(), cause: None }
    }

    pub(crate) fn ok() -> Self {
        Self::new(200)
    }

    pub(crate) fn refusal(status: u16, cause: impl AsRef<str>) -> Self {
        Self::new(status).because(cause)
    }

    /// Step 1 of each procedure. It counts the request as shed.
    pub(crate) fn congested(cx: &Context) -> Self {
        cx.count(Counter::RequestsShed, 1);
        Self::refusal(500, "the server is congested").header("Retry-After", "2")
    }

    pub(crate) fn interval_too_brief() -> Self {
        Self::new(423).header("Min-Expires", FOREVER.to_string())
    }

    /// Another party's response, with the headers that concern the client. Its body is for the gate to check.
    pub(crate) fn relayed(response: &types::Response) -> Self {
        const RELAYED: [&str; 4] = ["P-Asserted-Identity", "Warning", "Retry-After", "Contact"];
        let is_redirection = (300..400).contains(&response.status);
        let names = &RELAYED[..RELAYED.len() - usize::from(!is_redirection)];
        let relay = |(name, value): &Header| {
            names.iter().find(|full| is_named(name, full)).map(|full| header(full, mcx_syntax::header::unfold(value)))
        };
        let mut headers: Vec<_> = response.headers.iter().filter_map(relay).collect();
        // RFC 3261, 16.7 and 21.5.4: from us, a 503 would tell the core to shun this whole server.
        if response.status == 503 {
            headers.retain(|(name, _)| name != "Retry-After");
            let response = Self { headers, ..Self::new(500) };
            return if response.headers.value("Warning").is_some() {
                response
            } else {
                response.because("the next server is unavailable")
            };
        }
        Self {
            reason: Some(mcx_syntax::text::one_line(&response.reason).into()),
            headers,
            ..Self::new(response.status)
        }
    }

    pub(crate) fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    pub(crate) fn because(mut self, cause: impl AsRef<str>) -> Self {
        // The cause may quote the request, and the response must still fit a datagram.
        let cause = cause.as_ref();
        self.cause = Some(cause[..cause.floor_char_boundary(300)].into());
        self
    }

    pub(crate) fn header(mut self, name: &str, value: impl AsRef<str>) -> Self {
        self.headers.push(header(name, value));
        self
    }

    pub(crate) fn tagged(self, to_tag: &str) -> Self {
        Self { to_tag: Some(to_tag.to_owned()), ..self }
    }

    pub(crate) fn asserted_by(mut self, identity: &Uri) -> Self {
        self.headers.retain(|(name, _)| name != "P-Asserted-Identity");
        self.header("P-Asserted-Identity", format!("<{identity}>"))
    }

    /// Where it asserts anyone, it asserts this one instead.
    pub(crate) fn reasserted(self, identity: Option<&Uri>) -> Self {
        match identity {
            Some(identity) if self.headers.value("P-Asserted-Identity").is_some() => self.asserted_by(identity),
            _ => self,
        }
    }

    /// For a request of an earlier event.
    pub(crate) fn charged(mut self, cx: &Context, charging: Option<&Charging>) -> Self {
        if let Some(charging) = charging {
            charging.answer(cx.site.settings.host(), &mut self.headers);
        }
        self
    }

    pub(crate) fn with_body(self, body: &Body) -> Self {
        self.with_parts(body, &[])
    }

    pub(crate) fn with_parts(mut self, body: &Body, attachments: &[Attachment]) -> Self {
        let (content_type, bytes) = body.write_with(attachments);
        self.headers.push(content_type);
        self.body = bytes;
        self
    }

    pub(crate) fn with_info(self, info: &Info) -> Self {
        self.with_body(&Body(vec![Part::new(info.service.names().info_type, &info.to_xml())]))
    }

    /// Why, in words, for someone who does not speak SIP.
    pub(crate) fn cause(&self) -> String {
        let given = self.cause.as_deref().map(str::to_owned).or_else(|| headers::warnings(&self.headers).pop());
        given.unwrap_or_else(|| self.reason().to_owned())
    }

    fn reason(&self) -> &str {
        self.reason.as_deref().unwrap_or(message::reason(self.status))
    }

    pub(crate) fn into_wire(mut self, host: &str) -> types::Response {
        let reason = self.reason().to_owned();
        self.headers.extend(self.cause.map(|cause| headers::warning(host, &cause)));
        types::Response { status: self.status, reason, headers: self.headers, body: self.body }
    }
}

/// Responds in the server transaction with this name.
pub(crate) fn reply(cx: &Context, transaction: &str, mut response: Response) {
    cx.count(Counter::RequestsRefused, u64::from(response.status >= 400));
    let to_tag = response.to_tag.take();
    let response = response.into_wire(cx.site.settings.host());
    cx.reply(Reply { transaction: transaction.to_owned(), response, to_tag, cache: !cx.knows_retransmissions.get() });
}

/// Input that cannot be read.
impl From<anyhow::Error> for Response {
    fn from(error: anyhow::Error) -> Self {
        if error.is::<Encrypted>() {
            Self::refusal(403, headers::CANNOT_DECRYPT)
        } else {
            Self::refusal(400, format!("{error:#}"))
        }
    }
}
