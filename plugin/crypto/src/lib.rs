//! The WIT's `crypto` interface in native code: our hosts serve it to the component, and clients call it directly.
//!
//! As the WIT says, a key or a nonce of the wrong length is a fault of the caller's. Here it panics.

use ring::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use ring::{digest, hmac};

/// The length of a key of AES-GCM.
pub const KEY_BYTES: usize = 16;
/// The length of its nonce.
pub const NONCE_BYTES: usize = 12;

/// `crypto.sha256`.
pub fn sha256(data: &[u8]) -> Vec<u8> {
    digest::digest(&digest::SHA256, data).as_ref().to_vec()
}

/// `crypto.hmac-sha256`.
pub fn hmac_sha256(key: &[u8], data: &[u8]) -> Vec<u8> {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), data).as_ref().to_vec()
}

/// `crypto.aes-gcm-seal`.
pub fn aes_gcm_seal(key: &[u8], nonce: &[u8], plaintext: &[u8]) -> Vec<u8> {
    let (key, nonce) = aes_gcm(key, nonce);
    let mut sealed = Vec::with_capacity(plaintext.len() + AES_128_GCM.tag_len());
    sealed.extend_from_slice(plaintext);
    key.seal_in_place_append_tag(nonce, Aad::empty(), &mut sealed).expect("a body is far below the limit of GCM");
    sealed
}

/// `crypto.aes-gcm-open`.
pub fn aes_gcm_open(key: &[u8], nonce: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
    let (key, nonce) = aes_gcm(key, nonce);
    let mut text = sealed.to_vec();
    let length = key.open_in_place(nonce, Aad::empty(), &mut text).ok()?.len();
    text.truncate(length);
    Some(text)
}

fn aes_gcm(key: &[u8], nonce: &[u8]) -> (LessSafeKey, Nonce) {
    let key = UnboundKey::new(&AES_128_GCM, key).expect("a key has 16 bytes");
    (LessSafeKey::new(key), Nonce::try_assume_unique_for_key(nonce).expect("a nonce has 12 bytes"))
}
