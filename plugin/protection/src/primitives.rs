//! SHA-256, HMAC and AES-128-GCM. In a component they are the host's, whose processor does them many times faster.

#[cfg(target_family = "wasm")]
use mcx_contract::crypto;

pub(crate) const IV_BYTES: usize = 12;
pub(crate) const TAG_BYTES: usize = 16;

/// The SHA-256 of these pieces, one after another.
pub fn sha256(pieces: &[&[u8]]) -> [u8; 32] {
    let digest = match pieces {
        [whole] => crypto::sha256(whole),
        _ => crypto::sha256(&pieces.concat()),
    };
    digest.try_into().expect("SHA-256 has 32 octets")
}

pub(crate) use crypto::{aes_gcm_open, aes_gcm_seal, hmac_sha256};

/// The WIT's `crypto`, for clients, tools and tests.
#[cfg(not(target_family = "wasm"))]
use mcx_crypto as crypto;
