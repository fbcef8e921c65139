//! A request as the procedures read it.

use anyhow::Context as _;
use mcx_contract::types::{Arrival, Request};
use mcx_syntax::Uri;
use mcx_syntax::header::{self, Header, Headers};
use mcx_wire::{Body, Info, Service};

use crate::sip::response::Refusable;

/// A request whose body has been split into its parts. The gate judges these very parts, and a procedure gets no others.
pub(crate) struct Parsed<'a> {
    pub(crate) method: &'a str,
    pub(crate) uri: &'a str,
    pub(crate) headers: &'a [Header],
    /// The body as it came, by which a retransmission is known.
    pub(crate) bytes: &'a [u8],
    parts: Refusable<Body<'a>>,
}

impl<'a> Parsed<'a> {
    pub(crate) fn of(Request { method, uri, headers, body }: &'a Request) -> Self {
        Self { method, uri, headers, bytes: body, parts: Body::parse(headers, body).map_err(Into::into) }
    }

    /// The same request, once the gate has opened its body.
    pub(crate) fn with_body(&self, clear: Body<'a>) -> Self {
        Self { parts: Ok(clear), ..*self }
    }

    /// The error is the refusal of a body that cannot be split.
    pub(crate) fn body(&self) -> Refusable<&Body<'a>> {
        self.parts.as_ref().map_err(Clone::clone)
    }

    /// Whether this text is anywhere in its body. It reads no XML.
    pub(crate) fn mentions(&self, text: &str) -> bool {
        let is_in = |bytes: &[u8]| memchr::memmem::find(bytes, text.as_bytes()).is_some();
        match &self.parts {
            Ok(body) => body.0.iter().any(|part| is_in(&part.bytes)),
            Err(_) => is_in(self.bytes),
        }
    }

    /// As a request in a session of this service, at our function `addressee`.
    pub(crate) fn in_session(
        &self,
        service: Service,
        addressee: &Uri,
        arrival: &'a Arrival,
    ) -> Refusable<Incoming<'a>> {
        let body = self.body()?.clone();
        let info = Info::find(&body)?.filter(|info| info.service == service);
        Ok(Incoming {
            service,
            addressee: addressee.clone(),
            arrival,
            headers: self.headers,
            bytes: self.bytes,
            body,
            info,
        })
    }
}

/// A request that has passed the gate, and whose info part has been read.
pub(crate) struct Incoming<'a> {
    pub(crate) service: Service,
    /// The Request-URI, without its transport.
    pub(crate) addressee: Uri,
    pub(crate) arrival: &'a Arrival,
    pub(crate) headers: &'a [Header],
    /// See [`Parsed::bytes`].
    pub(crate) bytes: &'a [u8],
    pub(crate) body: Body<'a>,
    pub(crate) info: Option<Info>,
}

impl Incoming<'_> {
    pub(crate) fn required_info(&self) -> Refusable<&Info> {
        let media_type = self.service.names().info_type;
        Ok(self.info.as_ref().with_context(|| format!("the body has no {media_type} part"))?)
    }

    pub(crate) fn entity_tag(&self) -> Option<String> {
        self.headers.value("SIP-If-Match").map(|tag| tag.into_owned())
    }
}

/// The event package, without its parameters.
pub(crate) fn event(request: &Parsed) -> String {
    request.headers.value("Event").map(|value| header::bare(&value).to_ascii_lowercase()).unwrap_or_default()
}

/// The tag of a From or To header.
pub(crate) fn tag(headers: &[Header], name: &str) -> Option<String> {
    header::parameter(&headers.value(name)?, "tag").map(str::to_owned)
}

/// The URI of a header that must be there, as written.
pub(crate) fn address(headers: &[Header], name: &str) -> anyhow::Result<String> {
    let value = headers.value(name).with_context(|| format!("{name} is missing"))?;
    let uri = header::address_uri(header::split(&value, ',').next().unwrap_or_default());
    Uri::parse(uri).with_context(|| format!("{name} is unreadable"))?;
    Ok(uri.to_owned())
}

/// A client ID from the network. It is stored and echoed, so it is bounded.
pub(crate) fn client_id(text: &str) -> anyhow::Result<String> {
    const MAX_LENGTH: usize = 256;
    anyhow::ensure!(text.len() <= MAX_LENGTH, "the client ID is longer than the limit of {MAX_LENGTH} bytes");
    Ok(text.to_owned())
}
