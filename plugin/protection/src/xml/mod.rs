//! XML protection (9.3): encrypted elements and URI attributes, and the part that signs the others.

mod decryption;
mod encryption;
mod received;
mod sensitive;
mod signing;
mod tags;
mod template;
mod verification;

use mcx_syntax::header::{Header, bare, is_named};
use mcx_wire::{Attachment, Body, Part};

pub use received::{Fault, Opened, Received};
pub use template::Template;

/// The media type of the signatures, in every service.
pub const SIGNATURES_TYPE: &str = "application/vnd.3gpp.mcptt-signed+xml";

const XML_ENCRYPTION: &str = "http://www.w3.org/2001/04/xmlenc#";
const XML_SIGNATURE: &str = "http://www.w3.org/2000/09/xmldsig#";
const AES_128_GCM: &str = "http://www.w3.org/2009/xmlenc11#aes128-gcm";
const HMAC_SHA_256: &str = "http://www.w3.org/2001/04/xmldsig-more#hmac-sha256";
const SHA_256: &str = "http://www.w3.org/2001/04/xmlenc#sha256";
/// What an encrypted URI ends with, and what it calls its cipher.
const URI_DOMAIN: &str = "@mc1-encryption.3gppnetwork.org";
const URI_CIPHER: &str = "128-aes-gcm";

/// Whether protection concerns a part.
pub fn is_xml(part: &Part) -> bool {
    let kind = bare(&part.content_type).to_ascii_lowercase();
    kind.ends_with("+xml") || kind.ends_with("/xml")
}

/// Makes these parts a message's body.
fn replace_body(headers: &mut Vec<Header>, body: &mut Vec<u8>, parts: &[Attachment]) {
    headers.retain(|(name, _)| !is_named(name, "Content-Type"));
    body.clear();
    if !parts.is_empty() {
        let content_type;
        (content_type, *body) = Body::default().write_with(parts);
        headers.push(content_type);
    }
}

/// Takes the XML parts out of a message, and leaves the others. A body that cannot be read goes whole.
pub fn without_xml(headers: &mut Vec<Header>, body: &mut Vec<u8>) {
    if Body::parse(headers, body).map_or(true, |body| body.0.iter().any(is_xml)) {
        let others = Attachment::all_in(headers, body, |part| !is_xml(part)).unwrap_or_default();
        replace_body(headers, body, &others);
    }
}
