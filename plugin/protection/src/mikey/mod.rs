//! The MIKEY-SAKKE I_MESSAGE, which carries a key from one identity to another (RFC 6509; TS 33.180, annex E).

mod layout;

use anyhow::{Context, Result, anyhow, ensure};

use crate::kms::{Certificate, KeySet, Uid, UidForm};
use crate::octets::{base64, from_base64};
use crate::{KeyId, Secret, eccsi, sakke, sha256};

/// The media type of its part.
pub const MEDIA_TYPE: &str = "application/mikey";

/// How a message names its sender or its receiver.
#[derive(Clone, Debug, PartialEq)]
pub enum Name {
    /// In clear, spelt as the KMS has it.
    Uri(String),
    /// Hidden.
    Uid(Uid),
}

impl Name {
    /// Its UID in the key period of this number.
    pub fn uid(&self, kms: &Certificate, period: u64) -> Uid {
        match self {
            Self::Uri(uri) => kms.uid(uri, period),
            Self::Uid(uid) => *uid,
        }
    }
}

/// A message that has been read. Nothing in it is authenticated before [`IMessage::verify`].
#[derive(Clone, Debug)]
pub struct IMessage {
    /// The name of the key that it carries.
    pub key_id: KeyId,
    /// When it was made, in seconds since the Unix epoch.
    pub time: u64,
    /// Who signed it.
    pub sender: Name,
    /// Whom the key is for, if it says.
    pub receiver: Option<Name>,
    wrapped: sakke::Encapsulated,
    signed: Vec<u8>,
    signature: eccsi::Signature,
}

/// A message whose signature holds.
pub struct Verified<'a> {
    wrapped: &'a sakke::Encapsulated,
    identifier: Vec<u8>,
}

/// What a sender puts into a message.
pub struct Draft<'a> {
    /// The KMS of both sides.
    pub kms: &'a Certificate,
    /// The form of its UIDs.
    pub form: UidForm,
    /// For the key period of `time`.
    pub sender: &'a KeySet,
    /// The receiver's URI.
    pub receiver: &'a str,
    /// Both are named by their UIDs alone.
    pub is_hidden: bool,
    /// In seconds since the Unix epoch.
    pub time: u64,
}

impl IMessage {
    /// Reads binary, base64, or base64 after "mikey ".
    pub fn parse(body: &[u8]) -> Result<Self> {
        if body.starts_with(&layout::START) {
            return layout::read(body);
        }
        let text = body.trim_ascii();
        layout::read(&from_base64(text.strip_prefix(b"mikey ").unwrap_or(text))?)
    }

    /// The same for each copy of it, in any encoding, and for no other message.
    pub fn digest(&self) -> [u8; 32] {
        sha256(&[&self.signed, &self.signature])
    }

    /// Whether it may be for the holder of this key set.
    pub fn is_for(&self, kms: &Certificate, receiver: &KeySet) -> bool {
        kms.span(receiver.period, self.time).contains(&self.time)
            && self.receiver.as_ref().is_none_or(|name| name.uid(kms, receiver.period) == receiver.uid(kms))
    }

    /// Checks that its sender signed it, with a key from the receiver's own KMS. That takes no pairing.
    ///
    /// A KMS issues keys for one form of UID only, so the signature shows which.
    pub fn verify(&self, kms: &Certificate, receiver: &KeySet) -> Result<Verified<'_>> {
        let signer = self.sender.uid(kms, receiver.period);
        let mut fault = anyhow!("it is not signed");
        for form in UidForm::ALL {
            match eccsi::verify(&kms.authentication_key, &form.of(&signer), &self.signed, &self.signature) {
                Ok(()) => {
                    return Ok(Verified { wrapped: &self.wrapped, identifier: form.of(&receiver.uid(kms)) });
                }
                Err(error) => fault = error,
            }
        }
        Err(fault)
    }
}

impl Verified<'_> {
    /// The key. It costs a pairing.
    pub fn unwrap_key(&self, receiver: &sakke::Receiver) -> Result<Secret<16>> {
        receiver.unwrap(self.wrapped, &self.identifier)
    }
}

impl Draft<'_> {
    /// The message that carries this key, in base64. `random` serves once.
    pub fn carrying(&self, key: &Secret<16>, id: KeyId, random: &Secret<32>) -> Result<String> {
        let identifier = self.form.of(&self.kms.uid(self.receiver, self.sender.period));
        self.carrying_wrapped(&sakke::wrap(key, &self.kms.encryption_key, &identifier)?, id, random)
    }

    /// The same, for a key that is wrapped already.
    pub fn carrying_wrapped(&self, wrapped: &sakke::Encapsulated, id: KeyId, random: &Secret<32>) -> Result<String> {
        let Self { kms, form, sender, .. } = self;
        ensure!(kms.span(sender.period, self.time).contains(&self.time), "the key set is for another key period");
        let signing = sender.signing.as_ref().context("the key set has no signing key")?;
        let name =
            |uri: &str| if self.is_hidden { Name::Uid(kms.uid(uri, sender.period)) } else { Name::Uri(uri.to_owned()) };
        let rand = sha256(&[b"RAND", &random.0]);
        let signed =
            layout::write(id, self.time, &rand[..16], [name(&sender.user), name(self.receiver)], &kms.uri, wrapped);
        // With the key and the message in it, a weak `random` does not give the signing key away.
        let j = Secret(sha256(&[&random.0, &signing.ssk.0, &signed]));
        let signature = signing.sign(&kms.authentication_key, &form.of(&sender.uid(kms)), &signed, &j)?;
        Ok(base64(&[&signed[..], &signature].concat()))
    }
}
