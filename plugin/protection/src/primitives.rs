//! SHA-256, HMAC and AES-128-GCM. In a component they are the host's, whose processor does them many times faster.

#[cfg(target_family = "wasm")]
use mcx_contract::crypto;

pub(crate) const IV_BYTES: usize = 12;
pub(crate) const TAG_BYTES: usize = 16;
pub(crate) const DIGEST_BYTES: usize = 32;

/// Some octets of a text: the offset of the first, and of the one after the last.
pub(crate) type Span = (u32, u32);

pub(crate) fn whole(text: &[u8]) -> [Span; 1] {
    [(0, text.len() as u32)]
}

/// The SHA-256 of these pieces, one after another.
pub fn sha256(pieces: &[&[u8]]) -> [u8; DIGEST_BYTES] {
    let text = pieces.concat();
    crypto::sha256(&text, &whole(&text)).try_into().expect("SHA-256 has 32 octets")
}

pub(crate) use crypto::{aes_gcm_open, aes_gcm_seal, hmac_sha256, sha256 as sha256_of_each};

/// The WIT's `crypto`, for clients, tools and tests.
#[cfg(not(target_family = "wasm"))]
use mcx_crypto as crypto;
