//! The WIT's `crypto` interface in native code: our hosts serve it to the component, and clients call it directly.
//!
//! As the WIT says, a wrong length is a fault of the caller's. Here it panics.

use hmac::{Hmac, KeyInit};
use ring::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use sha2::Sha256;
use sha2::digest::{FixedOutput, Update};

/// The length of a key of AES-GCM.
pub const KEY_BYTES: usize = 16;
/// The length of its nonce.
pub const NONCE_BYTES: usize = 12;

/// What SHA-256 takes at a time.
const BLOCK: usize = 64;

/// `crypto.sha256`.
pub fn sha256(data: &[u8], spans: &[(u32, u32)]) -> Vec<u8> {
    digests(data, spans, |_, text| (Sha256::default(), text))
}

/// `crypto.sha256` for a series of calls. Each part of a fan-out's copy begins as it did in the copy before, up to the
/// first name of a key, and that start need not be hashed again.
#[derive(Default)]
pub struct Sha256Series([Start; 2]);

/// The first blocks of the latest text, and the hash of as many bytes as that had in common with the one before.
#[derive(Default)]
struct Start {
    text: Vec<u8>,
    common: usize,
    hasher: Sha256,
}

impl Sha256Series {
    /// As [`sha256`].
    pub fn sha256(&mut self, data: &[u8], spans: &[(u32, u32)]) -> Vec<u8> {
        digests(data, spans, |index, text| {
            let start = &mut self.0[index];
            let blocks = start.text.as_chunks::<BLOCK>().0.iter().zip(text.as_chunks().0);
            let common = BLOCK * blocks.take_while(|(earlier, block)| earlier == block).count();
            if common != start.common {
                start.common = common;
                start.hasher = Sha256::default().chain(&text[..common]);
            }
            text[..text.len().min(16 * BLOCK)].clone_into(&mut start.text);
            (start.hasher.clone(), &text[common..])
        })
    }
}

/// `crypto.hmac-sha256`.
pub fn hmac_sha256(key: &[u8], data: &[u8], spans: &[(u32, u32)]) -> Vec<u8> {
    let keyed = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes any key");
    digests(data, spans, |_, text| (keyed.clone(), text))
}

/// Each step of SHA-256 waits for the one before. So two spans take turns, block by block, and the processor overlaps them.
/// `begin` gives the hasher for the first or the second of such a pair, and what that has yet to take of its text.
fn digests<'a, H: FixedOutput>(
    data: &'a [u8],
    spans: &[(u32, u32)],
    mut begin: impl FnMut(usize, &'a [u8]) -> (H, &'a [u8]),
) -> Vec<u8> {
    let mut digests = Vec::with_capacity(32 * spans.len());
    for pair in spans.chunks(2) {
        let text_of = |&(start, end): &(u32, u32)| &data[start as usize..end as usize];
        let mut both = [0, 1].map(|index| begin(index, pair.get(index).map_or(&[], text_of)));
        while both.iter().all(|(_, rest)| rest.len() >= BLOCK) {
            for (hasher, rest) in &mut both {
                hasher.update(&rest[..BLOCK]);
                *rest = &rest[BLOCK..];
            }
        }
        for (hasher, rest) in both.into_iter().take(pair.len()) {
            digests.extend_from_slice(&hasher.chain(rest).finalize_fixed());
        }
    }
    digests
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

#[cfg(test)]
mod tests {
    use ring::{digest, hmac};

    use super::*;

    #[test]
    fn each_span_has_the_digest_that_it_would_have_alone() {
        let data: Vec<u8> = (0..=255).cycle().take(700).collect();
        let spans = [(0, 700), (3, 200), (64, 128), (10, 650), (700, 700), (1, 300), (5, 69)];
        for count in 0..=spans.len() {
            let texts = spans[..count].iter().map(|&(start, end)| &data[start as usize..end as usize]);
            let hashed = texts.clone().flat_map(|text| digest::digest(&digest::SHA256, text).as_ref().to_vec());
            let key = hmac::Key::new(hmac::HMAC_SHA256, b"key");
            let signed = texts.flat_map(|text| hmac::sign(&key, text).as_ref().to_vec());
            assert_eq!(sha256(&data, &spans[..count]), Vec::from_iter(hashed));
            assert_eq!(hmac_sha256(b"key", &data, &spans[..count]), Vec::from_iter(signed));
        }
    }

    #[test]
    fn a_call_of_a_series_does_not_depend_on_those_before() {
        let mut series = Sha256Series::default();
        for changed in [400, 400, 401, 383, 0, 1999, 1999, 1500, 64, 63, 400] {
            for spans in
                [&[(0, 2000), (1, 700)][..], &[(0, 2000), (1, 700)], &[(0, 384)], &[(0, 10), (1, 600), (0, 900)]]
            {
                let mut data = vec![7; 2000];
                data[changed] = 8;
                assert_eq!(series.sha256(&data, spans), sha256(&data, spans), "{changed} {spans:?}");
            }
        }
    }
}
