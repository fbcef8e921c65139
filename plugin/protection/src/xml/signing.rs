//! Writes the signatures part (9.3.5).
//!
//! Each SignedInfo declares its own namespace, no other is in scope, and every end tag is written out. The octets that
//! are sent are then canonical already.

use bergshamra_c14n::C14nMode;
use mcx_wire::xml::DECLARATION;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::{HMAC_SHA_256, SHA_256, XML_SIGNATURE};
use crate::octets::{push_blank, put_base64, write};
use crate::primitives::{DIGEST_BYTES, Span, sha256_of_each};
use crate::{Key, KeyId};

/// RFC 2392.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'@').remove(b'.').remove(b'-').remove(b'_');

/// The signatures part, with blanks for what differs between keys.
pub(super) struct Signatures {
    text: Vec<u8>,
    signed_infos: Vec<Span>,
    blanks: Vec<Blanks>,
}

/// Where the values of one signature go.
struct Blanks {
    digest: usize,
    value: usize,
    key_name: usize,
}

/// Leaves room for so many octets in base64, and says where.
fn blank(text: &mut Vec<u8>, octets: usize) -> usize {
    let start = text.len();
    push_blank(text, octets);
    start
}

impl Signatures {
    /// One signature for each of the parts with these Content-IDs.
    pub(super) fn of(content_ids: &[String]) -> Self {
        let mut text = Vec::with_capacity(2000);
        let mut signed_infos = Vec::new();
        let mut blanks = Vec::new();
        write(&mut text, &[DECLARATION, "<signatures xmlns=\"urn:3gpp:ns:mcpttSignedDoc:1.0\">"]);
        for id in content_ids {
            write(&mut text, &["<Signature xmlns=\"", XML_SIGNATURE, "\">"]);
            let start = text.len() as u32;
            write(&mut text, &["<SignedInfo xmlns=\"", XML_SIGNATURE, "\">"]);
            write(&mut text, &["<CanonicalizationMethod Algorithm=\"", C14nMode::Inclusive.uri(), "\">"]);
            write(&mut text, &["</CanonicalizationMethod>"]);
            write(&mut text, &["<SignatureMethod Algorithm=\"", HMAC_SHA_256, "\"></SignatureMethod>"]);
            write(&mut text, &["<Reference URI=\"cid:", &utf8_percent_encode(id, ESCAPED).to_string(), "\">"]);
            write(&mut text, &["<DigestMethod Algorithm=\"", SHA_256, "\"></DigestMethod><DigestValue>"]);
            let digest = blank(&mut text, DIGEST_BYTES);
            write(&mut text, &["</DigestValue></Reference></SignedInfo>"]);
            signed_infos.push((start, text.len() as u32));
            write(&mut text, &["<SignatureValue>"]);
            let value = blank(&mut text, DIGEST_BYTES);
            write(&mut text, &["</SignatureValue><KeyInfo><KeyName>"]);
            let key_name = blank(&mut text, size_of::<KeyId>());
            write(&mut text, &["</KeyName></KeyInfo></Signature>"]);
            blanks.push(Blanks { digest, value, key_name });
        }
        write(&mut text, &["</signatures>"]);
        Self { text, signed_infos, blanks }
    }

    /// Appends it to a `body` in which the signed `parts` lie.
    pub(super) fn append(&self, key: &Key, parts: &[Span], body: &mut Vec<u8>) {
        let digests = sha256_of_each(body, parts);
        let start = body.len();
        body.extend_from_slice(&self.text);
        let text = &mut body[start..];
        for (blanks, digest) in self.blanks.iter().zip(digests.chunks(DIGEST_BYTES)) {
            put_base64(&mut text[blanks.digest..], digest);
        }
        let values = key.sign(text, &self.signed_infos);
        let key_name = key.name();
        for (blanks, value) in self.blanks.iter().zip(values.chunks(DIGEST_BYTES)) {
            put_base64(&mut text[blanks.value..], value);
            text[blanks.key_name..][..key_name.len()].copy_from_slice(&key_name);
        }
    }
}
