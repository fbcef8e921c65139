//! SIP dialogs (RFC 3261, 12), kept in the state of whatever uses them.

use anyhow::Context as _;
use mcx_contract::types::{self, Outgoing, RequestCopy};
use mcx_syntax::Uri;
use mcx_syntax::header::{self, Header, Headers, header};
use mcx_syntax::route::Routing;
use mcx_wire::Body;
use mcx_wire::charging::Charging;
use serde::{Deserialize, Serialize};

use crate::event::Context;
use crate::sip::incoming::{address, tag};
use crate::sip::outgoing;
use crate::sip::response::{Refusable, Response};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Dialog {
    pub(crate) call_id: String,
    pub(crate) local_tag: String,
    pub(crate) remote_tag: Option<String>,
    pub(crate) local_uri: String,
    pub(crate) remote_uri: String,
    remote_target: String,
    routes: Vec<String>,
    pub(crate) local_sequence: u32,
    pub(crate) remote_sequence: Option<u64>,
    /// Where the first request goes, if not to the host's next hop.
    first_hop: Option<String>,
    /// We started it, and so own its Call-ID.
    pub(crate) is_ours: bool,
    /// That of the request which led to the dialog.
    charging: Option<Charging>,
    /// The address of ours at which the other side has reached us, if the host has several.
    contact: Option<String>,
    /// The host's name for the connection or NAT binding that leads to the remote target (RFC 5626).
    flow: Option<String>,
}

/// What our tags begin with. Another mcx behind the same proxy has another.
pub(crate) fn tag_prefix(cx: &Context) -> String {
    let hash =
        cx.site.settings.host().bytes().fold(0_u32, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
    format!("mcx{hash:08x}")
}

pub(crate) fn is_ours(cx: &Context, tag: &str) -> bool {
    tag.starts_with("mcx") && tag.starts_with(&tag_prefix(cx))
}

fn index_key(tag: &str) -> String {
    format!("dialog {tag}")
}

/// The key of the record that holds the dialog with this local tag.
pub(crate) fn owner(cx: &Context, tag: &str) -> Option<String> {
    cx.get(&index_key(tag))
}

pub(crate) fn sequence(headers: &[Header]) -> anyhow::Result<u64> {
    let value = headers.value("CSeq").context("CSeq is missing")?;
    value.split_whitespace().next().and_then(header::number).context("CSeq is unreadable")
}

impl Dialog {
    /// The dialog that a request to us starts.
    pub(crate) fn accept(cx: &Context, headers: &[Header]) -> anyhow::Result<Self> {
        Ok(Self {
            call_id: headers.value("Call-ID").context("Call-ID is missing")?.into_owned(),
            local_tag: tag_prefix(cx) + &cx.unique(),
            remote_tag: Some(tag(headers, "From").context("From has no tag")?),
            local_uri: address(headers, "To")?,
            remote_uri: address(headers, "From")?,
            remote_target: address(headers, "Contact")?,
            routes: headers.items("Record-Route"),
            local_sequence: 0,
            remote_sequence: Some(sequence(headers)?),
            first_hop: None,
            is_ours: false,
            charging: cx.charging().cloned(),
            contact: cx.local_contact.clone(),
            flow: cx.flow.clone(),
        })
    }

    /// A dialog that our next request starts.
    pub(crate) fn start(cx: &Context, from: &Uri, to: &Uri, first_hop: Option<String>) -> Self {
        Self {
            call_id: cx.unique() + &cx.unique(),
            local_tag: tag_prefix(cx) + &cx.unique(),
            remote_tag: None,
            local_uri: from.to_string(),
            remote_uri: to.to_string(),
            remote_target: to.to_string(),
            routes: Vec::new(),
            local_sequence: 0,
            remote_sequence: None,
            first_hop,
            is_ours: true,
            charging: cx.charging().cloned(),
            contact: None,
            flow: None,
        }
    }

    /// Lets requests in this dialog find the record with this key.
    pub(crate) fn register(&self, cx: &Context, key: &str) {
        cx.put(&index_key(&self.local_tag), &key);
    }

    pub(crate) fn unregister(&self, cx: &Context) {
        cx.delete(&index_key(&self.local_tag));
    }

    /// Takes a 2xx to one of our requests.
    pub(crate) fn confirm(&mut self, headers: &[Header]) {
        if self.remote_tag.is_none() {
            self.remote_tag = tag(headers, "To");
            self.routes = headers.items("Record-Route").into_iter().rev().collect();
        }
        // A response names no flow, so the known one stays for as long as the Contact does.
        if let Some(target) = address(headers, "Contact").ok().filter(|target| *target != self.remote_target) {
            self.remote_target = target;
            self.flow = None;
        }
    }

    /// Of an INVITE that has no 2xx yet: it may have forked, and any of its early dialogs may be the one that lasts.
    pub(crate) fn forget_early(&mut self) {
        self.remote_tag = None;
        self.remote_sequence = None;
        self.remote_target = self.remote_uri.clone();
        self.routes.clear();
        self.flow = None;
    }

    /// Takes the Contact of the request at hand, which is reached over the flow that this request came by.
    pub(crate) fn retarget(&mut self, cx: &Context, headers: &[Header]) {
        if let Ok(target) = address(headers, "Contact") {
            self.remote_target = target;
            self.flow.clone_from(&cx.flow);
        }
    }

    /// Whether a request that bears our tag is of this dialog.
    pub(crate) fn matches(&self, headers: &[Header]) -> bool {
        headers.value("Call-ID").is_some_and(|id| id == self.call_id)
            && (self.remote_tag.is_none() || self.remote_tag == tag(headers, "From"))
    }

    /// Takes a request in the dialog (12.2.2). A NOTIFY may come before the 2xx, and then completes it.
    pub(crate) fn admit(&mut self, cx: &Context, headers: &[Header]) -> Refusable<()> {
        if !self.matches(headers) {
            return Err(Response::new(481));
        }
        let sequence = sequence(headers)?;
        if self.remote_sequence.is_some_and(|last| sequence <= last) {
            return Err(Response::refusal(500, "the request is out of order: its CSeq is not above the last"));
        }
        self.remote_sequence = Some(sequence);
        if self.remote_tag.is_none() {
            self.remote_tag = tag(headers, "From");
            self.routes = headers.items("Record-Route");
            self.retarget(cx, headers);
        }
        Ok(())
    }

    /// Its user part names the dialog, so it serves as the identity of a session.
    fn contact(&self, cx: &Context) -> String {
        let contact = self.contact.clone().unwrap_or_else(|| cx.host.contact());
        let (scheme, address) = contact.split_once(':').unwrap_or_default();
        format!("<{scheme}:{}@{}>", self.local_tag, address.rsplit('@').next().unwrap_or_default())
    }

    /// A response that starts the dialog or refreshes its target.
    pub(crate) fn response(&self, cx: &Context, response: Response) -> Response {
        self.refusal(cx, response).header("Contact", self.contact(cx))
    }

    pub(crate) fn refusal(&self, cx: &Context, response: Response) -> Response {
        response.tagged(&self.local_tag).charged(cx, self.charging.as_ref())
    }

    /// The CANCEL of the INVITE with this sequence number, which had a To tag only if the dialog `was_confirmed`.
    pub(crate) fn cancellation(&self, token: &str, sequence: u64, was_confirmed: bool) -> Outgoing {
        let copy = outgoing::copy(sequence, self.remote_target.clone(), None);
        let to_tag = self.remote_tag.clone().filter(|_| was_confirmed);
        let dialog = Some(types::Dialog { to_tag, sequence: sequence as u32, ..self.identifiers() });
        Outgoing { dialog, ..outgoing::single(token, "CANCEL", &self.local_uri, Vec::new(), &Body::default(), copy) }
    }

    fn identifiers(&self) -> types::Dialog {
        let call_id = self.call_id.clone();
        let from_tag = self.local_tag.clone();
        let to_uri = self.remote_uri.clone();
        types::Dialog { call_id, from_tag, to_uri, to_tag: self.remote_tag.clone(), sequence: self.local_sequence }
    }

    /// The next request. Its outcome bears `token`, and its CSeq as the number.
    pub(crate) fn request(
        &mut self,
        cx: &Context,
        token: &str,
        method: &str,
        mut headers: Vec<Header>,
        body: &Body,
    ) -> Outgoing {
        self.local_sequence += 1;
        let routing = Routing::of(&self.routes, &self.remote_target);
        headers.extend(routing.headers);
        headers.push(header("Contact", self.contact(cx)));
        if let Some(charging) = &self.charging {
            charging.pass_on(cx.site.settings.host(), &mut headers);
        }
        let destination = if self.remote_tag.is_some() { Some(routing.hop) } else { self.first_hop.clone() };
        let flow = self.flow.clone().filter(|_| self.routes.is_empty());
        let copy = RequestCopy { flow, ..outgoing::copy(self.local_sequence.into(), routing.uri, destination) };
        let dialog = Some(self.identifiers());
        Outgoing { dialog, ..outgoing::single(token, method, &self.local_uri, headers, body, copy) }
    }
}
