//! The key of one hop: a client's CSK, or a partner's SPK.

use std::fmt;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::octets::{derivation_input, from_base64, put_base64};
use crate::primitives::{IV_BYTES, Span, TAG_BYTES, aes_gcm_open, aes_gcm_seal, hmac_sha256, whole};

/// Octets that are never shown, and are compared in constant time.
#[derive(Clone, Serialize, Deserialize)]
pub struct Secret<const N: usize>(#[serde(with = "serde_bytes")] pub [u8; N]);

impl<const N: usize> fmt::Debug for Secret<N> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("(secret)")
    }
}

impl<const N: usize> PartialEq for Secret<N> {
    fn eq(&self, other: &Self) -> bool {
        crypto_bigint::CtEq::ct_eq(&self.0, &other.0).to_bool()
    }
}

/// What a key is for, by the top four bits of its ID (annex G).
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    /// Between a client and its server.
    Csk = 2,
    /// Between servers.
    Spk = 3,
}

/// A key's name. It is no secret.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeyId(pub [u8; 4]);

impl KeyId {
    /// One with 28 of these bits.
    pub fn new(purpose: Purpose, random: u32) -> Self {
        Self(((purpose as u32) << 28 | random >> 4).to_be_bytes())
    }

    /// Whether it names a key of this purpose.
    pub fn is_for(self, purpose: Purpose) -> bool {
        self.0[0] >> 4 == purpose as u8
    }
}

/// What is derived from a CSK or an SPK for XML protection (F.1.4). The key itself is not kept.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Key {
    id: KeyId,
    encryption: Secret<16>,
    signing: Secret<16>,
}

impl Key {
    /// `user` is the client's MC service ID; or for an SPK, whatever the two servers have agreed on.
    pub fn derive(secret: &Secret<16>, id: KeyId, user: &str) -> Self {
        let derive = |code| {
            let input = derivation_input(code, &[user.as_bytes(), &id.0]);
            let output = hmac_sha256(&secret.0, &input, &whole(&input));
            Secret(std::array::from_fn(|index| output[16 + index]))
        };
        Self { id, encryption: derive(0x51), signing: derive(0x52) }
    }

    /// Its name.
    pub fn id(&self) -> KeyId {
        self.id
    }

    /// Its name in base64.
    pub(crate) fn name(&self) -> [u8; 8] {
        let mut name = [0; 8];
        put_base64(&mut name, &self.id.0);
        name
    }

    /// The keys for encryption and for signing, for another tool to check a message with.
    pub fn derived(&self) -> [&Secret<16>; 2] {
        [&self.encryption, &self.signing]
    }

    /// A message need not name its key, but must not name another.
    pub(crate) fn require_named(&self, name: Option<&str>) -> Result<()> {
        let named = name.map(|name| from_base64(name.as_bytes())).transpose()?;
        ensure!(named.is_none_or(|named| named == self.id.0), "it names a key that its sender does not have here");
        Ok(())
    }

    /// As the WIT's `hmac-sha256`.
    pub(crate) fn sign(&self, text: &[u8], spans: &[Span]) -> Vec<u8> {
        hmac_sha256(&self.signing.0, text, spans)
    }

    /// As the WIT's `aes-gcm-seal`.
    pub(crate) fn encrypt(&self, messages: &[u8], lengths: &[u32]) -> Vec<u8> {
        aes_gcm_seal(&self.encryption.0, messages, lengths)
    }

    pub(crate) fn decrypt(&self, iv: &[u8], sealed: &[u8]) -> Result<Vec<u8>> {
        ensure!(iv.len() == IV_BYTES, "an IV does not have 12 octets");
        ensure!(sealed.len() >= TAG_BYTES, "a ciphertext is cut short");
        aes_gcm_open(&self.encryption.0, iv, sealed).context("a ciphertext is damaged, or was made with another key")
    }
}

/// IVs that count up from a random start, so that a fan-out asks for chance only once.
pub struct Nonces(u128);

impl Nonces {
    /// `random` must give bits that nobody can predict.
    pub fn new(mut random: impl FnMut() -> u64) -> Self {
        Self(u128::from(random()) << 64 | u128::from(random()))
    }

    pub(crate) fn take(&mut self) -> [u8; IV_BYTES] {
        self.0 = self.0.wrapping_add(1);
        let octets = self.0.to_le_bytes();
        std::array::from_fn(|index| octets[index])
    }
}
