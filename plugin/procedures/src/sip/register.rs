//! What a third-party REGISTER reports: the time granted, and perhaps the client's own REGISTER and the registrar's 200.

use mcx_syntax::header::{self, Header, Headers, address_uri};
use mcx_syntax::message::{after_keep_alives, split_head};
use mcx_syntax::{Message, Uri};
use mcx_wire::{Body, headers};

use super::incoming::Parsed;
use super::inflation::inflate;
use super::response::{Refusable, Response};

/// RFC 3261, 10.2.1.1. A malformed time counts as this too (20.10).
const DEFAULT_SECONDS: u64 = 3600;
const MAX_INSTANCE_BYTES: usize = 256;

pub(crate) struct Report {
    pub(crate) seconds: u64,
    /// The client's REGISTER, with its body inflated.
    pub(crate) own: Option<Message>,
    pub(crate) granted: Option<Message>,
    /// The contacts of the client's REGISTER.
    pub(crate) asked: Vec<Listed>,
    /// The client only asked which contacts there are (RFC 3261, 10.2.3).
    pub(crate) is_query: bool,
}

/// One item of a Contact header.
pub(crate) struct Listed {
    pub(crate) uri: Uri,
    pub(crate) instance: Option<String>,
    pub(crate) is_removed: bool,
}

/// A Contact's own expiry goes before the header's (RFC 3261, 10.3).
fn seconds(headers: &[Header], contact: Option<&String>) -> u64 {
    let own = contact.and_then(|contact| header::number(header::parameter(contact, "expires")?));
    own.or_else(|| headers::expires(headers).ok()?).unwrap_or(DEFAULT_SECONDS).min(headers::FOREVER)
}

fn contacts(headers: &[Header]) -> Vec<Listed> {
    let read = |item: &String| {
        let instance = header::parameter(item, "+sip.instance").map(|it| it.trim_matches(['<', '>']));
        Some(Listed {
            uri: Uri::parse(address_uri(item)).ok()?,
            instance: instance.filter(|it| (1..=MAX_INSTANCE_BYTES).contains(&it.len())).map(str::to_owned),
            is_removed: seconds(headers, Some(item)) == 0,
        })
    };
    headers.items("Contact").iter().filter_map(read).collect()
}

/// The core has served it, so one bad line does not cost the rest.
fn nested(bytes: &[u8]) -> Option<Message> {
    let body = || split_head(after_keep_alives(bytes)).map_or(Vec::new(), |(_, body)| body.to_vec());
    Message::parse_nested(bytes).map_or_else(|fault| fault.head.map(|head| Message { body: body(), ..*head }), Some)
}

impl Report {
    pub(crate) fn read(request: &Parsed) -> Refusable<Self> {
        let parts: Vec<_> = request.body()?.0.iter().filter(|part| part.is("message/sip")).collect();
        let messages: Vec<_> = parts.iter().filter_map(|part| nested(&part.bytes)).collect();
        if messages.is_empty() && !parts.is_empty() {
            return Err(Response::refusal(400, "unreadable message/sip: the first line is not SIP"));
        }
        let mut own = messages.iter().find(|message| message.method() == Some("REGISTER")).cloned();
        if let Some(own) = &mut own
            && let Some(clear) = inflate(&own.headers, &own.body)?
        {
            (own.headers, own.body) = clear;
        }
        let is_query = |own: &Message| own.headers.value("Contact").is_none() && seconds(&own.headers, None) > 0;
        Ok(Self {
            seconds: seconds(request.headers, request.headers.items("Contact").first()),
            asked: own.as_ref().map(|own| contacts(&own.headers)).unwrap_or_default(),
            is_query: own.as_ref().is_some_and(is_query),
            granted: messages.into_iter().find(|message| message.status() == Some(200)),
            own,
        })
    }

    /// While another device stays registered, some cores give its time, and some give none.
    pub(crate) fn is_leaving(&self) -> bool {
        self.seconds == 0 || (!self.asked.is_empty() && self.asked.iter().all(|contact| contact.is_removed))
    }

    /// The contacts that are registered now, if the registrar's 200 is there.
    pub(crate) fn remaining(&self) -> Option<Vec<Listed>> {
        Some(contacts(&self.granted.as_ref()?.headers).into_iter().filter(|contact| !contact.is_removed).collect())
    }

    /// The body of the `request` that this was read from, and then that of the client's own.
    pub(crate) fn bodies<'a>(&'a self, request: &Parsed<'a>) -> Refusable<Vec<Body<'a>>> {
        let own = self.own.as_ref().map(|own| Body::parse(&own.headers, &own.body)).transpose()?;
        Ok([request.body()?.clone()].into_iter().chain(own).collect())
    }
}
