//! Writes the signatures part (9.3.5).
//!
//! Each SignedInfo declares its own namespace, no other is in scope, and every end tag is written out. The octets that
//! are sent are then canonical already.

use bergshamra_c14n::C14nMode;
use mcx_wire::xml::DECLARATION;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::{HMAC_SHA_256, SHA_256, XML_SIGNATURE};
use crate::Key;
use crate::octets::{push_base64, write};

/// RFC 2392.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'@').remove(b'.').remove(b'-').remove(b'_');

/// A part's SignedInfo, as far as its digest.
pub(super) struct Reference(String);

impl Reference {
    pub(super) fn to(content_id: &str) -> Self {
        Self(format!(
            "<SignedInfo xmlns=\"{XML_SIGNATURE}\"><CanonicalizationMethod Algorithm=\"{}\"></CanonicalizationMethod>\
             <SignatureMethod Algorithm=\"{HMAC_SHA_256}\"></SignatureMethod><Reference URI=\"cid:{}\">\
             <DigestMethod Algorithm=\"{SHA_256}\"></DigestMethod><DigestValue>",
            C14nMode::Inclusive.uri(),
            utf8_percent_encode(content_id, ESCAPED)
        ))
    }
}

/// One signature for each part and its digest.
pub(super) fn sign(key: &Key, parts: &[(&Reference, [u8; 32])], out: &mut Vec<u8>) {
    write(out, &[DECLARATION, "<signatures xmlns=\"urn:3gpp:ns:mcpttSignedDoc:1.0\">"]);
    for (Reference(reference), digest) in parts {
        write(out, &["<Signature xmlns=\"", XML_SIGNATURE, "\">"]);
        let signed_info = out.len();
        write(out, &[reference]);
        push_base64(out, digest);
        write(out, &["</DigestValue></Reference></SignedInfo>"]);
        let value = key.sign(&out[signed_info..]);
        write(out, &["<SignatureValue>"]);
        push_base64(out, &value);
        write(out, &["</SignatureValue><KeyInfo><KeyName>"]);
        out.extend_from_slice(&key.name());
        write(out, &["</KeyName></KeyInfo></Signature>"]);
    }
    write(out, &["</signatures>"]);
}
