//! Protection at service authorisation (TS 24.379 7.3.1A): the request may bring the very key that protects it.

use mcx_protection::{Fault, Received, mikey};
use mcx_syntax::{Header, Uri};
use mcx_wire::Service;

use super::opening::{Clear, Sender, in_the_clear, refusal, stripped};
use super::{Asker, Sealing, upload};
use crate::counter::Counter;
use crate::event::Context;
use crate::records::bindings::{self, Csk};
use crate::sip::answer::Refusable;
use crate::trust::Speaker;

/// Whose key a request was protected with.
#[derive(Clone)]
pub(crate) enum Proof {
    /// That which this client has.
    Held { user: Uri, client: String },
    /// One that came with it, under this user's signature.
    Uploaded { user: Uri, csk: Csk },
}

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

impl Speaker {
    /// A PUBLISH of settings, or a client's own REGISTER, from these identities. None if it is in the clear already.
    /// If it `may_bind`, whether its client has a key is known only once its token has been read.
    pub(crate) fn open_authorisation(
        &mut self,
        cx: &Context,
        (service, identities): (Service, &[Uri]),
        (headers, body): (&[Header], &[u8]),
        may_bind: bool,
    ) -> Refusable<Option<Clear>> {
        let received = Received::read(headers, body)?;
        let refuse = |fault| refusal(cx, &fault, identities.first());
        // 7.3.3 gives warning 140 for a wrong signature too.
        let undecrypted = |fault: Fault| refuse(Fault::Decryption(fault.to_string()));
        let sender = Sender::subscriber(cx, service, identities, &received);
        let takes_uploads = !cx.site.protection().certificates.is_empty();
        let uploads: Vec<_> = received.parts_of(mikey::MEDIA_TYPE).collect();
        let repeat = uploads.first().and_then(|part| upload::repeated(cx, service, identities, part));
        let is_upload = repeat.is_some() || (takes_uploads && !uploads.is_empty());
        let is_new_client = may_bind && received.encrypts("-access-token") == Some(false);
        let has_key = is_upload || (sender.key.is_some() && !is_new_client);
        sender.demand(&received, has_key).and_then(|()| require_pair(&received)).map_err(refuse)?;
        if !is_upload {
            let opened = sender.unseal(cx, &received).map_err(undecrypted)?;
            sender.demand(&received, opened.is_some()).map_err(refuse)?;
            sender.introduce(self, opened.as_ref());
            // A client that is new here may share its identity with one that has a key.
            self.asker.take_if(|_| is_new_client && opened.is_none());
            return Ok(opened.map(|opened| in_the_clear(&opened.body, headers)));
        }
        let [part] = uploads[..] else { return Err(refuse(Fault::Decryption("it uploads several keys".into()))) };
        let (user, csk) = repeat.map_or_else(|| upload::take(cx, service, identities, part), Ok)?;
        let opened = received.open(&csk.key).map_err(undecrypted)?;
        cx.note("TS 33.180 5.4", format_args!("{user} has signed the key upload, and that key opens the body"));
        self.asker = Some(Asker { hop: None, sealing: Sealing::with(Some(csk.key.clone()), sender.terms) });
        self.proof = Some(Proof::Uploaded { user, csk });
        Ok(Some(in_the_clear(&opened, headers)))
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
            (Some(Proof::Held { client: signer, .. }), held) => Ok(held.or(held_by(signer))),
            (None, Some(_)) if cx.site.protection().switches(service).clients.integrity => refuse(stripped()),
            (None, _) => Ok(None),
        }
    }
}
