//! XML protection (9.3): encrypted elements and URI attributes, and the part that signs the others.

mod decryption;
mod encryption;
mod marks;
mod received;
mod sensitive;
mod signing;
mod template;
mod verification;

use mcx_syntax::Header;
use mcx_wire::{Body, Part};

pub use received::{Fault, Received};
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

/// Takes the XML parts out of a message, and leaves the others. A body that cannot be read goes whole.
pub fn without_xml(headers: &mut Vec<Header>, body: &mut Vec<u8>) {
    let mut parts = match Body::parse(headers, body) {
        Ok(parts) if !parts.0.iter().any(Part::is_xml) => return,
        parsed => parsed.unwrap_or_default(),
    };
    parts.0.retain(|part| !part.is_xml());
    *body = parts.replace(headers);
}
