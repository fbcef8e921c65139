//! Verifies and decrypts what comes in (TS 24.379 6.6.1.4), with the keys of its sender and no others.

use std::rc::Rc;

use mcx_contract::system::Level;
use mcx_protection::{Fault, Key, Received, without_xml};
use mcx_syntax::{Header, Uri};
use mcx_wire::{Body, Field, Info, Service};

use super::{Hop, Proof, ReplyProtection, Sealing, Terms, partners_at};
use crate::counter::Counter;
use crate::event::Context;
use crate::records::bindings::{self, Binding};
use crate::sip::response::{Refusable, Response};
use crate::trust::{Speaker, Subscriber};

/// What a message without XML, which has nothing that could be signed, can show for itself.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Exchange {
    /// Nothing.
    New,
    /// It quotes what only its sender was given: an entity tag, or the tags of a dialog.
    Continued,
}

/// What is known of a message's sender before it is opened.
pub(super) struct Sender {
    /// None for someone who is neither a user of ours nor a partner.
    hop: Option<Hop>,
    /// Any that may be theirs, and what each would prove.
    keys: Vec<(Rc<Key>, Proof)>,
    /// That of `hop`, which they are held to sign with.
    pub(super) key: Option<Rc<Key>>,
    pub(super) terms: Terms,
    /// We have no way to share a key with them, and take what they send as a site without protection does.
    is_tolerated: bool,
}

/// A body that a key has opened.
pub(super) struct Unsealed<'a> {
    pub(super) body: Body<'a>,
    proof: Proof,
}

pub(super) fn refusal(cx: &Context, fault: &Fault, from: Option<&Uri>) -> Response {
    let from = from.map_or("an unknown sender", Uri::as_str);
    cx.count(Counter::ProtectionFailures, 1);
    cx.log(Level::Warning, format_args!("signalling protection failed: {fault} (from {from})"));
    cx.note("TS 24.379 6.6.1.4", format_args!("signalling protection fails: {fault}"));
    Response::refusal(403, fault.warning())
}

pub(super) fn stripped() -> Fault {
    Fault::Integrity("its sender has a key, and it has no signed XML".into())
}

impl Sender {
    fn at(cx: &Context, hop: Hop) -> Self {
        match &hop {
            Hop::Client { service, user, .. } => Self::client(cx, &bindings::of(cx, *service, user), hop.clone()),
            Hop::Server { service, address, .. } => {
                let protection = cx.site.protection();
                let terms = hop.terms(cx);
                let mut keys = Vec::new();
                for partner in partners_at(cx, address) {
                    let roles = partner.services.get(service).into_iter();
                    for sender in roles.flat_map(|roles| roles.participating.iter().chain(&roles.controlling)) {
                        for spk in protection.spks_of(partner) {
                            keys.push((spk.key_of(sender.as_str()).into(), Proof::Shared(spk.secret.clone())));
                        }
                    }
                }
                Self { keys, key: hop.key(cx), terms, hop: Some(hop), is_tolerated: !terms.is_required }
            }
        }
    }

    /// `all` are the bindings of the hop's user.
    fn client(cx: &Context, all: &[Binding], hop: Hop) -> Self {
        let mut keys = Vec::new();
        let mut key = None;
        if let Hop::Client { user, client, identity, .. } = &hop {
            key = bindings::key_among(all, client, identity.as_ref());
            for binding in all.iter().rev() {
                let is_theirs = binding.client == *client || identity.as_ref().is_none_or(|it| binding.covers(it));
                if let Some(csk) = binding.csk.as_ref().filter(|_| is_theirs) {
                    let proof =
                        Proof::Held { user: user.clone(), client: binding.client.clone(), key: csk.key.clone() };
                    keys.push((csk.key.clone(), proof));
                }
            }
        }
        Self { keys, key, ..Self::keyless(cx, hop.terms(cx), Some(hop)) }
    }

    fn keyless(cx: &Context, terms: Terms, hop: Option<Hop>) -> Self {
        let is_tolerated = !terms.is_required && cx.site.protection().certificates.is_empty();
        Self { hop, keys: Vec::new(), key: None, terms, is_tolerated }
    }

    /// One of our users, or with None a stranger. Until a key says otherwise, it is the client that the body names.
    pub(super) fn subscriber(cx: &Context, service: Service, subscriber: Option<&Subscriber>, body: &Body) -> Self {
        let Some(subscriber @ Subscriber { user, identity, bindings: all, .. }) = subscriber else {
            return Self::keyless(cx, Terms::for_clients(cx, service), None);
        };
        let is_shared = all.iter().filter(|binding| binding.covers(identity)).count() > 1;
        let info = if is_shared { Info::find(body).ok().flatten() } else { None };
        let named = info.as_ref().and_then(|info| info.text(Field::ClientId));
        let client =
            subscriber.binding(Some(named.unwrap_or_default())).map(|it| it.client.clone()).unwrap_or_default();
        Self::client(cx, all, Hop::Client { service, user: user.clone(), client, identity: Some(identity.clone()) })
    }

    fn identity(&self) -> Option<&Uri> {
        match self.hop.as_ref()? {
            Hop::Client { identity, user, .. } => identity.as_ref().or(Some(user)),
            Hop::Server { address, .. } => Some(address),
        }
    }

    /// None if the body is to be taken as it is.
    pub(super) fn unseal<'a>(&self, cx: &Context, received: &Received<'a>) -> Result<Option<Unsealed<'a>>, Fault> {
        if (self.keys.is_empty() && self.is_tolerated) || !(received.is_signed() || received.is_encrypted()) {
            return Ok(None);
        }
        let keyless = "its sender has no key here; a client must upload one again".into();
        let mut fault = if received.is_encrypted() { Fault::Decryption(keyless) } else { Fault::Integrity(keyless) };
        for (index, (key, proof)) in self.keys.iter().enumerate() {
            match received.open(key) {
                Ok(body) => {
                    cx.note("TS 24.379 6.6.1.4", format_args!("the body is opened with its sender's key"));
                    return Ok(Some(Unsealed { body, proof: proof.clone() }));
                }
                // Only the right key gets as far as decrypting a signed body.
                Err(next) if index == 0 || matches!(next, Fault::Decryption(_)) => fault = next,
                Err(_) => {}
            }
        }
        Err(fault)
    }

    /// Refuses a message that lacks the protection required of its sender.
    pub(super) fn demand(&self, received: &Received, exchange: Exchange, has_key: bool) -> Result<(), Fault> {
        let Terms { switches, is_required } = self.terms;
        let is_unsigned = !received.is_signed() && (received.has_xml() || exchange == Exchange::New);
        if switches.integrity && is_unsigned && has_key {
            Err(stripped())
        } else if switches.integrity && is_unsigned && is_required {
            Err(Fault::Integrity("protection is required, and it has no signed XML".into()))
        } else if switches.confidentiality && is_required && received.has_clear_part() {
            Err(Fault::Decryption("protection is required, and a part is not encrypted".into()))
        } else {
            Ok(())
        }
    }

    fn open<'a>(&self, cx: &Context, body: &'a Body<'a>, exchange: Exchange) -> Refusable<Option<Unsealed<'a>>> {
        let received = Received::new(body);
        let refuse = |fault| refusal(cx, &fault, self.identity());
        self.demand(&received, exchange, self.key.is_some()).map_err(refuse)?;
        let opened = self.unseal(cx, &received).map_err(refuse)?;
        // What another client at its identity could send unsigned, this one may not.
        if let Some(Unsealed { proof: Proof::Held { .. }, .. }) = opened {
            self.demand(&received, exchange, true).map_err(refuse)?;
        }
        Ok(opened)
    }

    /// Notes whose key the request has proved, and how it is to be answered. Gives its body, if that was opened.
    pub(super) fn introduce<'a>(mut self, speaker: &mut Speaker, opened: Option<Unsealed<'a>>) -> Option<Body<'a>> {
        let (body, proof) = opened.map(|opened| (opened.body, opened.proof)).unzip();
        if let (Some(Proof::Held { client: signer, key, .. }), Some(Hop::Client { client, .. })) =
            (&proof, &mut self.hop)
        {
            *client = signer.clone();
            self.key = Some(key.clone());
        }
        let sealing = Sealing::with(self.key, self.terms);
        speaker.reply_protection =
            (!matches!(sealing, Sealing::Clear)).then_some(ReplyProtection { hop: self.hop, sealing });
        speaker.proof = proof;
        body
    }
}

impl Speaker {
    /// A request outside any dialog, to our function `own`. None if it is in the clear already.
    pub(crate) fn open<'a>(
        &mut self,
        cx: &Context,
        service: Service,
        own: &Uri,
        body: &'a Body<'a>,
        exchange: Exchange,
    ) -> Refusable<Option<Body<'a>>> {
        let sender = match self.server_identity(cx) {
            Some(address) => Sender::at(cx, Hop::server(service, address, own)),
            None => {
                self.subscriber = Subscriber::among(cx, service, &self.identities);
                Sender::subscriber(cx, service, self.subscriber.as_ref(), body)
            }
        };
        let opened = sender.open(cx, body, exchange)?;
        Ok(sender.introduce(self, opened))
    }

    /// A request in a dialog with this hop.
    pub(crate) fn open_in_dialog<'a>(
        &mut self,
        cx: &Context,
        hop: Hop,
        body: &'a Body<'a>,
    ) -> Refusable<Option<Body<'a>>> {
        let sender = Sender::at(cx, hop);
        let opened = sender.open(cx, body, Exchange::Continued)?;
        Ok(sender.introduce(self, opened))
    }
}

impl Hop {
    /// A response's headers and body in the clear. It cannot be refused, so XML that fails counts as none. None if it
    /// is in the clear already.
    pub(crate) fn open_response(
        self,
        cx: &Context,
        headers: &[Header],
        bytes: &[u8],
    ) -> Option<(Vec<Header>, Vec<u8>)> {
        let body = Body::parse(headers, bytes).ok()?;
        let opened = Sender::at(cx, self).open(cx, &body, Exchange::Continued).transpose()?;
        let mut headers = headers.to_vec();
        let mut bytes = bytes.to_vec();
        match opened {
            Ok(opened) => bytes = opened.body.replace(&mut headers),
            Err(_) => without_xml(&mut headers, &mut bytes),
        }
        Some((headers, bytes))
    }

    /// The `body` in the URI of a REFER that starts a call. The REFER's `own` body has passed the gate; if it has no
    /// XML, this one must have the signature. It is `covered` if that URI came in a part, and was protected with it.
    pub(crate) fn open_embedded<'a>(
        self,
        cx: &Context,
        own: &Body,
        body: &'a Body<'a>,
        is_covered: bool,
    ) -> Refusable<Body<'a>> {
        let sender = Sender::at(cx, self);
        let opened = if is_covered {
            sender.unseal(cx, &Received::new(body)).map_err(|fault| refusal(cx, &fault, sender.identity()))?
        } else {
            sender.open(cx, body, if Received::new(own).has_xml() { Exchange::Continued } else { Exchange::New })?
        };
        Ok(opened.map_or_else(|| body.clone(), |opened| opened.body))
    }
}
