//! A KMS for labs and tests. Whoever has its secret can read and sign as anyone.

use anyhow::Result;
use mcx_wire::xml::{DECLARATION, Element};

use super::response::{fields, name, number, octets};
use super::{Certificate, KeySet, UidForm};
use crate::eccsi::{self, SigningKey};
use crate::octets::hex;
use crate::{Secret, sakke, sha256};

const ROOT: &str = "test-kms";

/// A KMS, with the one secret from which all its keys follow.
pub struct Issuer {
    /// Its public parameters.
    pub certificate: Certificate,
    /// The form of its UIDs. It is not saved.
    pub form: UidForm,
    seed: Secret<32>,
}

fn derive(seed: &Secret<32>, label: &str, context: &[u8]) -> Secret<32> {
    Secret(sha256(&[&seed.0, label.as_bytes(), context]))
}

impl Issuer {
    /// `seed` is random, and `period` is in seconds.
    pub fn new(uri: &str, period: u64, seed: Secret<32>) -> Result<Self> {
        anyhow::ensure!(period > 0, "a key period lasts at least a second");
        let encryption_key = sakke::kms_public_key(&derive(&seed, "z", &[]))?;
        let authentication_key = eccsi::kms_public_key(&derive(&seed, "KSAK", &[]))?;
        let certificate = Certificate { uri: uri.to_owned(), period, offset: 0, encryption_key, authentication_key };
        Ok(Self { certificate, form: UidForm::Raw, seed })
    }

    /// The same keys each time, for this identity and the key period of this number.
    pub fn issue(&self, user: &str, period: u64) -> Result<KeySet> {
        let identifier = self.form.of(&self.certificate.uid(user, period));
        let [master, ksak] = ["z", "KSAK"].map(|label| derive(&self.seed, label, &[]));
        Ok(KeySet {
            kms: self.certificate.uri.clone(),
            user: user.to_owned(),
            period,
            decryption: sakke::issue(&master, &identifier)?,
            signing: Some(SigningKey::issue(&ksak, &identifier, &derive(&self.seed, "v", &identifier))?),
        })
    }

    /// All that [`Issuer::read`] needs, the secret too.
    pub fn to_xml(&self) -> String {
        let Certificate { uri, period, .. } = &self.certificate;
        let values = [("KmsUri", uri.clone()), ("UserKeyPeriod", period.to_string()), ("Secret", hex(&self.seed.0))];
        format!("{DECLARATION}<{ROOT}>\n{}</{ROOT}>\n", fields(&values))
    }

    /// Reads what [`Issuer::to_xml`] wrote.
    pub fn read(bytes: &[u8]) -> Result<Self> {
        let root = Element::parse(bytes)?;
        anyhow::ensure!(root.is(ROOT), "the root element is not <{ROOT}>");
        let seed = Secret(octets(&root, "Secret", |_| true)?);
        Self::new(&name(&root, "KmsUri")?, number(&root, "UserKeyPeriod", 1)?, seed)
    }
}
