//! The gate. Every request passes it, in a dialog or not: it says who is speaking, and for whom they may.
//!
//! Only a trusted hop's assertion counts, and a subscriber never speaks as a server.

mod caller;
pub(crate) mod content;
mod dialog;
pub(crate) mod protection;
mod register;
mod relayed;

use anyhow::Context as _;
use mcx_contract::types::Origin;
use mcx_syntax::Uri;
use mcx_syntax::header::{Header, Headers, address_uri};
use mcx_syntax::uri::identities_in;
use mcx_wire::{Field, Service};

use crate::event::Context;
use crate::records::bindings::{self, Binding};
use crate::sip::incoming::Incoming;
use crate::sip::response::{Refusable, Response, warning};
use crate::site::settings::{Home, Partner};
pub(crate) use caller::{Caller, Subscriber};
pub(crate) use dialog::Peer;
use protection::{Proof, ReplyProtection};
pub(crate) use relayed::Relayed;

/// The sender of a request from inside the trust domain.
pub(crate) struct Speaker {
    /// The public identities that the network vouches for. A request from the network itself may have none.
    pub(crate) identities: Vec<Uri>,
    /// The host has authenticated the sender itself, so it is no network node.
    is_authenticated: bool,
    /// The one user of ours whose keys the request was judged by. Outside a dialog, no other can be its caller.
    subscriber: Option<Subscriber>,
    proof: Option<Proof>,
    /// How its response is protected.
    pub(crate) reply_protection: Option<ReplyProtection>,
}

impl Speaker {
    pub(crate) fn identify(headers: &[Header], origin: &Origin) -> Refusable<Self> {
        let (texts, is_authenticated) = match origin {
            Origin::Authenticated(identity) => (vec![identity.clone()], true),
            Origin::Trusted => (headers.items("P-Asserted-Identity"), false),
            Origin::Untrusted => return Err(Response::refusal(403, "the request comes from an untrusted address")),
        };
        let read = |text: &String| {
            // Unlike From, this header has no parameters of its own: all of a bare value is the URI.
            let uri = if text.contains('<') { address_uri(text) } else { text };
            Uri::parse(uri).context("P-Asserted-Identity is unreadable")
        };
        // A core's malformed item costs only itself. A script's identity may hold a subscriber's text, and is not searched.
        let mut identities: Vec<_> =
            texts.iter().filter(|_| !is_authenticated).flat_map(|it| identities_in(it)).collect();
        if identities.is_empty() {
            identities = texts.iter().map(read).collect::<Result<_, _>>()?;
        }
        Ok(Self { identities, is_authenticated, subscriber: None, proof: None, reply_protection: None })
    }

    /// TS 24.282 16.2.2.1 step 2: the user bound to the asserted identity, if the request has the protection that is
    /// required of each client that it speaks as.
    pub(crate) fn caller(&self, cx: &Context, request: &Incoming) -> Refusable<Caller> {
        let subscriber = self.subscriber.as_ref().filter(|it| it.service == request.service);
        let named = request.info.as_ref().and_then(|info| info.text(Field::ClientId));
        let found = subscriber.and_then(|it| Some((it, it.caller(cx, Some(self.client_among(it, named)))?)));
        let Some((subscriber, caller)) = found else {
            return Err(subscriber.and_then(|it| refuse_disabled(cx, &it.user, request)).unwrap_or_else(|| {
                cx.note("16.2.2.1 step 2", format_args!("no user is bound to the P-Asserted-Identity"));
                Response::refusal(404, warning::UNKNOWN_USER)
            }));
        };
        self.require_signatures(cx, subscriber, &caller, request)?;
        cx.note("16.2.2.1 step 2", format_args!("the P-Asserted-Identity is bound to {}", caller.user));
        Ok(caller)
    }

    /// The binding whose published settings have this entity tag (RFC 3903).
    pub(crate) fn publisher(&self, entity_tag: &str) -> Option<&Binding> {
        self.subscriber.as_ref()?.bindings.iter().find(|binding| binding.entity_tag.as_deref() == Some(entity_tag))
    }

    /// Whether a partner's server sent the request. An identity of one of our own users never counts as one.
    pub(crate) fn is_server(&self, cx: &Context) -> bool {
        self.server_identity(cx).is_some()
    }

    /// The one identity by which a partner's server speaks: its key is demanded, and its partner's rights are given.
    pub(crate) fn server_identity(&self, cx: &Context) -> Option<&Uri> {
        let is_partners = |identity: &&Uri| cx.site.settings.partners.iter().any(|it| it.is_asserted_by(identity));
        let found = self.identities.iter().find(is_partners);
        found.filter(|_| !self.identities.iter().any(|identity| bindings::is_bound(cx, identity)))
    }

    /// The calling user of a request that must come from their own system, and the identity of that system.
    pub(crate) fn partners_user(&self, cx: &Context, request: &Incoming) -> Refusable<(Uri, &Uri)> {
        self.require_server(cx)?;
        let user = request.required_info()?.required_uri(Field::CallingUser)?;
        let server =
            self.require_home(cx, request.service, &user, cx.site.settings.user_home(request.service, &user))?;
        Ok((user, server))
    }

    /// Its identity, if the server may speak for this partner. Two partners may list one identity, and not share a key.
    fn identity_in(&self, cx: &Context, service: Service, partner: &Partner) -> Option<&Uri> {
        self.server_identity(cx).filter(|it| partner.is_asserted_by(it) && self.has_signed_for(cx, service, partner))
    }

    fn require_server(&self, cx: &Context) -> Refusable<()> {
        if self.is_server(cx) {
            return Ok(());
        }
        cx.note("trust", format_args!("the asserted identity is a subscriber's, or on no [[partner]]'s asserted list"));
        Err(Response::refusal(403, "the asserted identity is not a partner's server"))
    }

    /// Requires that the server be of the `home` of `owned`, a user or a group. Gives its identity there.
    fn require_home(&self, cx: &Context, service: Service, owned: &Uri, home: Option<Home>) -> Refusable<&Uri> {
        let Some(Home::Partner(_, partner)) = home else { return Err(may_not_speak_for(owned)) };
        let identity = self.identity_in(cx, service, partner).ok_or_else(|| may_not_speak_for(owned))?;
        cx.note("trust", format_args!("partner {} speaks for {owned}", partner.domain));
        Ok(identity)
    }
}

/// A `[[binding]]` outlasts its user's being disabled. They are known, and not authorised (6.3.7.2).
fn refuse_disabled(cx: &Context, user: &Uri, request: &Incoming) -> Option<Response> {
    let profile = cx.site.profile(request.service, user, None).filter(|profile| !profile.enabled)?;
    cx.note("6.3.7.2", format_args!("{}: <Status> is false", profile.file));
    let refusal = Response::refusal(403, format!("{user} is disabled"));
    Some(match request.info.as_ref().and_then(content::denial) {
        Some(body) => refusal.with_info(&body),
        None => refusal,
    })
}

fn may_not_speak_for(owned: &Uri) -> Response {
    Response::refusal(403, format!("this partner may not speak for {owned}"))
}
