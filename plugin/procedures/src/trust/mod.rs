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
use mcx_wire::Field;

use crate::event::Context;
use crate::records::bindings;
use crate::sip::answer::{Answer, Refusable, warning};
use crate::sip::incoming::Incoming;
use crate::site::settings::{Home, Partner};
pub(crate) use caller::Caller;
pub(crate) use dialog::Peer;
use protection::{Asker, Proof};
pub(crate) use relayed::Relayed;

/// The sender of a request from inside the trust domain.
pub(crate) struct Speaker {
    /// The public identities that the network vouches for. A request from the network itself may have none.
    pub(crate) identities: Vec<Uri>,
    /// The host has authenticated the sender itself, so it is no network node.
    is_authenticated: bool,
    /// Which of the clients at its identity it is, where their keys tell.
    client: Option<String>,
    proof: Option<Proof>,
    /// How its answer is protected.
    pub(crate) asker: Option<Asker>,
}

impl Speaker {
    pub(crate) fn identify(headers: &[Header], origin: &Origin) -> Refusable<Self> {
        let (texts, is_authenticated) = match origin {
            Origin::Authenticated(identity) => (vec![identity.clone()], true),
            Origin::Trusted => (headers.items("P-Asserted-Identity"), false),
            Origin::Untrusted => return Err(Answer::refusal(403, "the request comes from an untrusted address")),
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
        Ok(Self { identities, is_authenticated, client: None, proof: None, asker: None })
    }

    /// TS 24.282 16.2.2.1 step 2: the user bound to an asserted identity.
    pub(crate) fn caller(&self, cx: &Context, request: &Incoming) -> Refusable<Caller> {
        let client = request.info.as_ref().and_then(|info| info.text(Field::ClientId)).or(self.client.as_deref());
        let found = self.identities.iter().find_map(|identity| Caller::at(cx, request.service, identity, client));
        let Some(caller) = found else {
            return Err(self.refuse_disabled(cx, request).unwrap_or_else(|| {
                cx.note("16.2.2.1 step 2", format_args!("no user is bound to the P-Asserted-Identity"));
                Answer::refusal(404, warning::UNKNOWN_USER)
            }));
        };
        cx.note("16.2.2.1 step 2", format_args!("the P-Asserted-Identity is bound to {}", caller.user));
        Ok(caller)
    }

    /// A `[[binding]]` outlasts its user's being disabled. They are known, and not authorised (6.3.7.2).
    fn refuse_disabled(&self, cx: &Context, request: &Incoming) -> Option<Answer> {
        let user = self.identities.iter().find_map(|identity| bindings::user_at(cx, request.service, identity))?;
        let profile = cx.site.profile(request.service, &user, None).filter(|profile| !profile.enabled)?;
        cx.note("6.3.7.2", format_args!("{}: <Status> is false", profile.file));
        let refusal = Answer::refusal(403, format!("{user} is disabled"));
        Some(request.info.iter().filter_map(content::denial).fold(refusal, |refusal, body| refusal.with_info(&body)))
    }

    /// Whether a partner's server sent the request. An identity of one of our own users never counts as one.
    pub(crate) fn is_server(&self, cx: &Context) -> bool {
        cx.site.settings.partners.iter().any(|partner| self.identity_in(partner).is_some())
            && !self.identities.iter().any(|identity| bindings::is_bound(cx, identity))
    }

    /// The calling user of a request that must come from their own system, and the identity of that system.
    pub(crate) fn partners_user(&self, cx: &Context, request: &Incoming) -> Refusable<(Uri, &Uri)> {
        self.require_server(cx)?;
        let user = request.required_info()?.required_uri(Field::CallingUser)?;
        let server = self.require_home(cx, &user, cx.site.settings.user_home(request.service, &user))?;
        Ok((user, server))
    }

    fn identity_in(&self, partner: &Partner) -> Option<&Uri> {
        self.identities.iter().find(|identity| partner.is_asserted_by(identity))
    }

    fn require_server(&self, cx: &Context) -> Refusable<()> {
        if self.is_server(cx) {
            return Ok(());
        }
        cx.note("trust", format_args!("the asserted identity is a subscriber's, or on no [[partner]]'s asserted list"));
        Err(Answer::refusal(403, "the asserted identity is not a partner's server"))
    }

    /// Requires that the server be of the `home` of `owned`, a user or a group. Gives its identity there.
    fn require_home(&self, cx: &Context, owned: &Uri, home: Option<Home>) -> Refusable<&Uri> {
        let Some(Home::Partner(_, partner)) = home else { return Err(may_not_speak_for(owned)) };
        let identity = self.identity_in(partner).ok_or_else(|| may_not_speak_for(owned))?;
        cx.note("trust", format_args!("partner {} speaks for {owned}", partner.domain));
        Ok(identity)
    }
}

fn may_not_speak_for(owned: &Uri) -> Answer {
    Answer::refusal(403, format!("this partner may not speak for {owned}"))
}
