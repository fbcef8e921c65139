//! Verifies and decrypts what comes in (TS 24.379 6.6.1.4), with the keys of its sender and no others.

use std::rc::Rc;

use mcx_contract::system::Level;
use mcx_protection::{Fault, Key, Opened, Received, without_xml};
use mcx_syntax::{Header, Uri};
use mcx_wire::pidf::{self, Presence, Topic};
use mcx_wire::{Field, Info, Service};
use memchr::memmem;

use super::{Asker, Hop, Proof, Sealing, Terms, partners_at};
use crate::counter::Counter;
use crate::event::Context;
use crate::records::bindings::{self, Binding};
use crate::sip::answer::{Answer, Refusable};
use crate::trust::Speaker;

/// A message's headers, and its body in the clear.
pub(crate) type Clear = (Vec<Header>, Vec<u8>);

/// What is known of a message's sender before it is opened.
pub(super) struct Sender {
    /// None for someone who is neither a user of ours nor a partner.
    hop: Option<Hop>,
    /// Any that may be theirs.
    keys: Vec<(Hop, Rc<Key>)>,
    /// That of `hop`, which they are held to sign with.
    pub(super) key: Option<Rc<Key>>,
    pub(super) terms: Terms,
    /// We have no way to share a key with them, and take what they send as a site without protection does.
    is_tolerated: bool,
}

/// A body that a key has opened.
pub(super) struct Unsealed {
    pub(super) body: Opened,
    pub(super) hop: Hop,
    pub(super) key: Rc<Key>,
}

/// False for most messages of a site that runs in clear. Keys outlive the documents that they were uploaded under.
pub(crate) fn may_concern(cx: &Context, body: &[u8]) -> bool {
    cx.site.protection().is_set_up()
        || ["ncrypt", "-signed+xml"].iter().any(|word| memmem::find(body, word.as_bytes()).is_some())
}

pub(super) fn refusal(cx: &Context, fault: &Fault, from: Option<&Uri>) -> Answer {
    let from = from.map_or("an unknown sender", Uri::as_str);
    cx.count(Counter::ProtectionFailures, 1);
    cx.log(Level::Warning, format_args!("signalling protection failed: {fault} (from {from})"));
    cx.note("TS 24.379 6.6.1.4", format_args!("signalling protection fails: {fault}"));
    Answer::refusal(403, fault.warning())
}

pub(super) fn stripped() -> Fault {
    Fault::Integrity("its sender has a key, and its XML is not signed".into())
}

pub(super) fn in_the_clear(opened: &Opened, headers: &[Header]) -> Clear {
    let (mut headers, mut body) = (headers.to_vec(), Vec::new());
    opened.put_into(&mut headers, &mut body);
    (headers, body)
}

/// The clients that a request in clear claims to come from.
fn named_clients(received: &Received, service: Service) -> Vec<String> {
    let infos = received.parts_of(service.names().info_type).flat_map(|part| Info::parse(service, part));
    let tuples = received.parts_of(pidf::MEDIA_TYPE).flat_map(|part| Presence::parse(part, Topic::UserAffiliations));
    let named = infos.filter_map(|info| info.text(Field::ClientId).map(str::to_owned));
    named.chain(tuples.flat_map(|presence| presence.tuples).map(|tuple| tuple.id)).collect()
}

/// Which client a request from this identity counts as, if it proves no key. Any that has one goes first.
fn claimed_client(all: &[Binding], identity: &Uri, mut named: Vec<String>) -> String {
    let keyless = all.iter().rfind(|binding| binding.covers(identity) && binding.csk.is_none());
    named.sort_by_key(|client| bindings::key_among(all, client, Some(identity)).is_none());
    named.into_iter().next().or(keyless.map(|binding| binding.client.clone())).unwrap_or_default()
}

impl Sender {
    fn at(cx: &Context, hop: Hop) -> Self {
        let protection = cx.site.protection();
        let (mut keys, is_client) = (Vec::new(), matches!(hop, Hop::Client { .. }));
        match &hop {
            Hop::Client { service, user, client, identity } => {
                for binding in bindings::of(cx, *service, user).into_iter().rev() {
                    let is_theirs = binding.client == *client || identity.as_ref().is_none_or(|it| binding.covers(it));
                    let Binding { client, csk, .. } = binding;
                    let hop = Hop::Client { service: *service, user: user.clone(), client, identity: identity.clone() };
                    keys.extend(csk.filter(|_| is_theirs).map(|csk| (hop, csk.key)));
                }
            }
            Hop::Server { service, address, .. } => {
                for partner in partners_at(cx, address) {
                    let roles = partner.services.get(service).into_iter();
                    let senders = roles.flat_map(|roles| roles.participating.iter().chain(&roles.controlling));
                    for (spk, sender) in
                        protection.spks_of(partner).flat_map(|spk| senders.clone().map(move |it| (spk, it)))
                    {
                        keys.push((hop.clone(), spk.key_of(sender.as_str()).into()));
                    }
                }
            }
        }
        let terms = hop.terms(cx);
        let is_tolerated = !terms.is_required && (!is_client || protection.certificates.is_empty());
        Self { keys, key: hop.key(cx), terms, hop: Some(hop), is_tolerated }
    }

    /// One of our users, by the first of these identities that is bound.
    pub(super) fn subscriber(cx: &Context, service: Service, identities: &[Uri], received: &Received) -> Self {
        let bound = identities.iter().find_map(|it| Some((bindings::user_at(cx, service, it)?, it)));
        let Some((user, identity)) = bound else {
            let terms = Terms::for_clients(cx, service);
            let is_tolerated = !terms.is_required && cx.site.protection().certificates.is_empty();
            return Self { hop: None, keys: Vec::new(), key: None, terms, is_tolerated };
        };
        let all = bindings::of(cx, service, &user);
        let has_keys = all.iter().any(|binding| binding.csk.is_some());
        let named = if has_keys && !received.is_signed() { named_clients(received, service) } else { Vec::new() };
        let client = if has_keys { claimed_client(&all, identity, named) } else { String::new() };
        Self::at(cx, Hop::Client { service, user, client, identity: Some(identity.clone()) })
    }

    fn identity(&self) -> Option<&Uri> {
        match self.hop.as_ref()? {
            Hop::Client { identity, user, .. } => identity.as_ref().or(Some(user)),
            Hop::Server { address, .. } => Some(address),
        }
    }

    /// None if the body is to be taken as it is.
    pub(super) fn unseal(&self, cx: &Context, received: &Received) -> Result<Option<Unsealed>, Fault> {
        if !(received.is_signed() || received.is_encrypted()) || (self.keys.is_empty() && self.is_tolerated) {
            return Ok(None);
        }
        let keyless = "its sender has no key here; a client must upload one again".into();
        let mut fault = if received.is_encrypted() { Fault::Decryption(keyless) } else { Fault::Integrity(keyless) };
        for (index, (hop, key)) in self.keys.iter().enumerate() {
            match received.open(key) {
                Ok(body) => {
                    cx.note("TS 24.379 6.6.1.4", format_args!("the body is opened with its sender's key"));
                    return Ok(Some(Unsealed { body, hop: hop.clone(), key: key.clone() }));
                }
                // Only the right key gets as far as decrypting a signed body.
                Err(next) if index == 0 || matches!(next, Fault::Decryption(_)) => fault = next,
                Err(_) => {}
            }
        }
        Err(fault)
    }

    /// Refuses a body that lacks the protection which its sender owes.
    pub(super) fn demand(&self, received: &Received, has_key: bool) -> Result<(), Fault> {
        let (Terms { switches, is_required }, is_unsigned) = (self.terms, received.has_xml() && !received.is_signed());
        if switches.integrity && is_unsigned && has_key {
            Err(stripped())
        } else if switches.integrity && is_unsigned && is_required {
            Err(Fault::Integrity("protection is required, and its XML is not signed".into()))
        } else if switches.confidentiality && is_required && received.has_clear_part() {
            Err(Fault::Decryption("protection is required, and a part is not encrypted".into()))
        } else {
            Ok(())
        }
    }

    fn open(&self, cx: &Context, received: &Received) -> Refusable<Option<Unsealed>> {
        let opened = self.demand(received, self.key.is_some()).and_then(|()| self.unseal(cx, received));
        let opened = opened.map_err(|fault| refusal(cx, &fault, self.identity()))?;
        // What another client at its identity could send unsigned, this one may not.
        if let Some(Unsealed { hop: Hop::Client { .. }, .. }) = opened {
            self.demand(received, true).map_err(|fault| refusal(cx, &fault, self.identity()))?;
        }
        Ok(opened)
    }

    /// Notes how the request is to be answered, and which client has spoken.
    pub(super) fn introduce(self, speaker: &mut Speaker, opened: Option<&Unsealed>) {
        let (hop, key) = match opened {
            Some(Unsealed { hop: hop @ Hop::Client { .. }, key, .. }) => (Some(hop.clone()), Some(key.clone())),
            _ => (self.hop, self.key),
        };
        if let Some(Hop::Client { user, client, .. }) = &hop {
            speaker.client = Some(client.clone()).filter(|client| opened.is_some() || !client.is_empty());
            speaker.proof = opened.map(|_| Proof::Held { user: user.clone(), client: client.clone() });
        }
        let sealing = Sealing::with(key, self.terms);
        speaker.asker = (!matches!(sealing, Sealing::Clear)).then_some(Asker { hop, sealing });
    }
}

impl Speaker {
    /// A request outside any dialog, to our function `own`. None if it is in the clear already.
    pub(crate) fn open(
        &mut self,
        cx: &Context,
        service: Service,
        own: &Uri,
        (headers, body): (&[Header], &[u8]),
    ) -> Refusable<Option<Clear>> {
        let received = Received::read(headers, body)?;
        let is_partners = |identity: &&Uri| !partners_at(cx, identity).is_empty();
        let sender = match self.identities.iter().find(is_partners).filter(|_| self.is_server(cx)) {
            Some(address) => Sender::at(cx, Hop::server(service, address, own)),
            None => Sender::subscriber(cx, service, &self.identities, &received),
        };
        self.open_from(cx, sender, headers, &received)
    }

    /// A request in a dialog with this hop.
    pub(crate) fn open_in_dialog(
        &mut self,
        cx: &Context,
        hop: Hop,
        (headers, body): (&[Header], &[u8]),
    ) -> Refusable<Option<Clear>> {
        self.open_from(cx, Sender::at(cx, hop), headers, &Received::read(headers, body)?)
    }

    fn open_from(
        &mut self,
        cx: &Context,
        sender: Sender,
        headers: &[Header],
        received: &Received,
    ) -> Refusable<Option<Clear>> {
        let opened = sender.open(cx, received)?;
        sender.introduce(self, opened.as_ref());
        Ok(opened.map(|opened| in_the_clear(&opened.body, headers)))
    }
}

impl Hop {
    /// A response cannot be refused, so XML that fails counts as none. None if it is in the clear already.
    pub(crate) fn open_response(self, cx: &Context, headers: &[Header], body: &[u8]) -> Option<Clear> {
        match Sender::at(cx, self).open(cx, &Received::read(headers, body).ok()?) {
            Ok(opened) => opened.map(|opened| in_the_clear(&opened.body, headers)),
            Err(_) => {
                let (mut headers, mut body) = (headers.to_vec(), body.to_vec());
                without_xml(&mut headers, &mut body);
                Some((headers, body))
            }
        }
    }

    /// The body in a URI's header fields. It is `covered` if that URI came in a part, and so was protected with it.
    pub(crate) fn open_embedded(self, cx: &Context, (headers, body): Clear, is_covered: bool) -> Refusable<Clear> {
        if body.is_empty() || !may_concern(cx, &body) {
            return Ok((headers, body));
        }
        let (sender, received) = (Sender::at(cx, self), Received::read(&headers, &body)?);
        let opened = match is_covered {
            true => sender.unseal(cx, &received).map_err(|fault| refusal(cx, &fault, sender.identity()))?,
            false => sender.open(cx, &received)?,
        };
        Ok(opened.map(|opened| in_the_clear(&opened.body, &headers)).unwrap_or((headers, body)))
    }
}
