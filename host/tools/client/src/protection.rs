//! The client's side of signalling protection: the CSK upload (TS 24.379 7.2.2), and its own hop (6.6).

use anyhow::{Context, Result};
use mcx_protection::kms::{Certificate, KeySet};
use mcx_protection::mikey::{self, Draft};
use mcx_protection::{Fault, Key, KeyId, Nonces, Purpose, Received, Secret, Template, sha256};
use mcx_syntax::Message;
use mcx_syntax::header::is_named;
use mcx_wire::documents::Switches;
use mcx_wire::{Body, Part};

use crate::Identity;

/// A client's key, and the message that carries it to the server.
#[derive(Clone, Debug)]
pub struct Protection {
    /// What it sends, and what it demands of the server.
    pub switches: Switches,
    /// What is derived from its CSK.
    pub key: Key,
    /// The I_MESSAGE, in base64.
    pub upload: String,
}

impl Protection {
    /// `keys` are the user's for the key period of `now`, a Unix time in seconds. The upload hides both identities.
    ///
    /// The CSK follows from them and from the client's ID, so that several processes can act as one client.
    pub fn new(
        identity: &Identity,
        (kms, keys): (&Certificate, &KeySet),
        switches: Switches,
        now: u64,
        random: &Secret<32>,
    ) -> Result<Self> {
        let form = keys.validate(kms).with_context(|| format!("the key set of {} cannot be used", keys.user))?;
        let name = identity.service.names().name;
        let seed = sha256(&[b"CSK", &keys.decryption.0, name.as_bytes(), identity.client.as_bytes()]);
        let csk = Secret(std::array::from_fn(|index| seed[index]));
        let id = KeyId::new(Purpose::Csk, u32::from_be_bytes(std::array::from_fn(|index| seed[16 + index])));
        let draft = Draft { kms, form, sender: keys, receiver: identity.server.as_str(), is_hidden: true, time: now };
        Ok(Self { switches, key: Key::derive(&csk, id, &keys.user), upload: draft.carrying(&csk, id, random)? })
    }

    /// Adds the upload to a request for service authorisation, before that is sealed.
    pub fn add_upload(&self, request: &mut Message) -> Result<()> {
        let mut body = Body::parse(&request.headers, &request.body)?;
        body.0.push(Part::new(mikey::MEDIA_TYPE, &self.upload));
        let content_type;
        (content_type, request.body) = body.write();
        request.headers.retain(|(name, _)| !is_named(name, "Content-Type"));
        request.headers.push(content_type);
        Ok(())
    }

    /// Encrypts and signs a message. `random` must give bits that nobody can predict.
    pub fn seal(&self, message: &mut Message, random: impl FnMut() -> u64) -> Result<()> {
        if let Some(template) = Template::new(&message.headers, &message.body, None, self.switches)? {
            template.describe(&mut message.headers);
            message.body = template.seal(&self.key, &mut Nonces::new(random), &[]);
        }
        Ok(())
    }

    /// Verifies and decrypts a message.
    pub fn open(&self, message: &mut Message) -> Result<(), Fault> {
        let body = Body::parse(&message.headers, &message.body);
        let body = body.map_err(|error| Fault::Integrity(format!("{error:#}")))?;
        let received = Received::new(&body);
        if self.switches.integrity && received.has_xml() && !received.is_signed() {
            return Err(Fault::Integrity("its XML is not signed".into()));
        }
        message.body = received.open(&self.key)?.replace(&mut message.headers);
        Ok(())
    }
}
