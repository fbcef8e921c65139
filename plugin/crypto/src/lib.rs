//! The WIT's `crypto` interface in native code: our hosts serve it to the component, and clients call it directly.
//!
//! As the WIT says, a wrong length is a fault of the caller's. Here it panics.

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
pub fn aes_gcm_seal(key: &[u8], mut messages: &[u8], lengths: &[u32]) -> Vec<u8> {
    let key = aes_key(key);
    let mut sealed = Vec::with_capacity(messages.len() + lengths.len() * AES_128_GCM.tag_len());
    for length in lengths {
        let message = messages.split_off(..*length as usize).expect("the lengths fit the messages");
        let start = sealed.len() + NONCE_BYTES;
        sealed.extend_from_slice(message);
        let tag = key.seal_in_place_separate_tag(nonce(&message[..NONCE_BYTES]), Aad::empty(), &mut sealed[start..]);
        sealed.extend_from_slice(tag.expect("a body is far below the limit of GCM").as_ref());
    }
    sealed
}

/// `crypto.aes-gcm-open`.
pub fn aes_gcm_open(key: &[u8], iv: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
    let mut text = sealed.to_vec();
    let length = aes_key(key).open_in_place(nonce(iv), Aad::empty(), &mut text).ok()?.len();
    text.truncate(length);
    Some(text)
}

fn aes_key(key: &[u8]) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_128_GCM, key).expect("a key has 16 bytes"))
}

fn nonce(bytes: &[u8]) -> Nonce {
    Nonce::try_assume_unique_for_key(bytes).expect("a nonce has 12 bytes")
}
