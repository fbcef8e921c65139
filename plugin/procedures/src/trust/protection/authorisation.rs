//! Protection at service authorisation (TS 24.379 7.3.1A): the request may bring the very key that protects it.

use mcx_protection::{Fault, Received, mikey};
use mcx_syntax::Uri;
use mcx_wire::{Body, Field, Info, Service};

use super::opening::{Exchange, Sender, refusal, stripped};
use super::proof::{anothers_key, demands_signatures};
use super::{Proof, ReplyProtection, Sealing, Terms, upload};
use crate::counter::Counter;
use crate::event::Context;
use crate::records::bindings::{self, Csk};
use crate::sip::response::Refusable;
use crate::trust::{Speaker, Subscriber};

/// The token and the client ID are both encrypted, or both clear. Without a token, the request URI stands for it.
fn require_pair(received: &Received) -> Result<(), Fault> {
    let first = received.encrypts("-access-token").or(received.encrypts("-request-uri"));
    match first.zip(received.encrypts("-client-id")) {
        Some((one, other)) if one != other => {
            Err(Fault::Decryption("only one of the client ID and its token or request URI is encrypted".into()))
        }
        _ => Ok(()),
    }
}

/// Anyone can copy an I_MESSAGE, so the request must show that its sender has the key, and means it for this service.
fn require_proof(received: &Received, has_info: bool) -> Result<(), Fault> {
    if has_info && (received.is_signed() || received.is_encrypted()) {
        return Ok(());
    }
    Err(Fault::Decryption("it uploads a key, and has no info part that is protected with that key".into()))
}

impl Speaker {
    /// A PUBLISH of settings, or a client's own REGISTER, from these identities. None if it is in the clear already.
    /// If it `may_bind`, whether its client has a key is known only once its token has been read.
    pub(crate) fn open_authorisation<'a>(
        &mut self,
        cx: &Context,
        (service, identities): (Service, &[Uri]),
        body: &'a Body<'a>,
        exchange: Exchange,
        may_bind: bool,
    ) -> Refusable<Option<Body<'a>>> {
        let received = Received::new(body);
        let refuse = |fault| refusal(cx, &fault, identities.first());
        // 7.3.3 gives warning 140 for a wrong signature too.
        let undecrypted = |fault: Fault| refuse(Fault::Decryption(fault.to_string()));
        self.subscriber = Subscriber::among(cx, service, identities);
        let mut sender = Sender::subscriber(cx, service, self.subscriber.as_ref(), body);
        let takes_uploads = !cx.site.protection().certificates.is_empty();
        let uploads: Vec<_> = body.0.iter().filter(|part| part.is(mikey::MEDIA_TYPE)).map(|it| &it.bytes).collect();
        let repeat = uploads.first().and_then(|part| upload::repeated(cx, service, identities, part));
        let is_upload = repeat.is_some() || (takes_uploads && !uploads.is_empty());
        let info = body.part(service.names().info_type);
        let has_token = |info: Info| info.text(Field::AccessToken).is_some();
        let is_new_client = may_bind && info.is_some_and(|it| Info::parse(service, &it.bytes).is_ok_and(has_token));
        if is_new_client || is_upload {
            // This is how a client whose stored key is damaged starts again, with a key or without.
            sender.terms = Terms::for_clients(cx, service);
        }
        let has_key = is_upload || (sender.key.is_some() && !is_new_client);
        sender.demand(&received, exchange, has_key).and_then(|()| require_pair(&received)).map_err(refuse)?;
        // Where neither switch is on, a client has no way to prove its key, and mcx no use for it.
        let is_unused = !sender.terms.switches.any() && require_proof(&received, info.is_some()).is_err();
        if !is_upload || is_unused {
            let opened = sender.unseal(cx, &received).map_err(undecrypted)?;
            sender.demand(&received, exchange, opened.is_some()).map_err(refuse)?;
            let clear = sender.introduce(self, opened);
            // A client that is new here may share its identity with one that has a key.
            if is_new_client && clear.is_none() {
                self.reply_protection = None;
            }
            return Ok(clear);
        }
        require_proof(&received, info.is_some()).map_err(refuse)?;
        let [part] = uploads[..] else { return Err(refuse(Fault::Decryption("it uploads several keys".into()))) };
        let (user, csk) = repeat.map_or_else(|| upload::take(cx, service, identities, part), Ok)?;
        let clear = received.open(&csk.key).map_err(undecrypted)?;
        cx.note("TS 33.180 5.4", format_args!("{user} has signed the key upload, and that key opens the body"));
        self.reply_protection =
            Some(ReplyProtection { hop: None, sealing: Sealing::with(Some(csk.key.clone()), sender.terms) });
        self.proof = Some(Proof::Uploaded { user, csk });
        Ok(Some(clear))
    }

    /// A key proves only the body that it has opened.
    pub(crate) fn forget_proof(&mut self) {
        self.proof = None;
    }

    pub(crate) fn has_uploaded(&self) -> bool {
        matches!(self.proof, Some(Proof::Uploaded { .. }))
    }

    /// The key that a client has from now on, whose request has shown it to be this user's. It writes nothing.
    pub(crate) fn authorised_key(
        &self,
        cx: &Context,
        service: Service,
        (user, client): (&Uri, &str),
        identity: &Uri,
    ) -> Refusable<Option<Csk>> {
        let all = bindings::of(cx, service, user);
        let held_by = |client: &str| all.iter().find(|it| it.client == client).and_then(|it| it.csk.clone());
        let refuse = |fault| Err(refusal(cx, &fault, Some(identity)));
        match (&self.proof, held_by(client)) {
            (Some(Proof::Held { user: signer, .. } | Proof::Uploaded { user: signer, .. }), _) if signer != user => {
                refuse(Fault::Decryption(format!("the key is {signer}'s, and the request is {user}'s")))
            }
            (Some(Proof::Uploaded { csk, .. }), Some(held)) if csk.time < held.time => {
                refuse(Fault::Decryption("the upload is older than the client's current key".into()))
            }
            (Some(Proof::Uploaded { csk, .. }), held) => {
                cx.count(Counter::KeysUploaded, held.is_none_or(|held| held.digest != csk.digest).into());
                Ok(Some(csk.clone()))
            }
            (Some(Proof::Held { key, .. }), Some(held)) if held.key != *key => refuse(anothers_key()),
            (Some(Proof::Held { client: signer, .. }), held) => Ok(held.or(held_by(signer))),
            (_, Some(_)) if demands_signatures(cx, service) => refuse(stripped()),
            _ if !self.may_take_over(cx, service, user, identity) => refuse(stripped()),
            _ => Ok(None),
        }
    }
}
