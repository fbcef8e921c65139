//! A body on its way in (TS 24.379 6.6.1.4): it is verified, and then decrypted.

use std::fmt;

use mcx_syntax::Header;
use mcx_wire::Attachment;
use mcx_wire::xml::as_utf_8;

use super::decryption::{decrypt, is_marked};
use super::tags::{self, Tag};
use super::verification::verify;
use super::{SIGNATURES_TYPE, is_xml, replace_body, sensitive};
use crate::Key;

/// Why a body cannot be opened. The text quotes no key and nothing that was encrypted.
#[derive(Debug, PartialEq)]
pub enum Fault {
    /// A signature is wrong or missing.
    Integrity(String),
    /// Something cannot be decrypted.
    Decryption(String),
}

impl Fault {
    /// The text of the Warning in the 403 (TS 24.379 6.6.1.4).
    pub fn warning(&self) -> &'static str {
        match self {
            Self::Integrity(_) => "139 integrity protection check failed",
            Self::Decryption(_) => mcx_wire::headers::CANNOT_DECRYPT,
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let (Self::Integrity(cause) | Self::Decryption(cause)) = self;
        formatter.write_str(cause)
    }
}

impl std::error::Error for Fault {}

/// A body as it came.
pub struct Received {
    /// All but the signatures.
    parts: Vec<Attachment>,
    signatures: Vec<Attachment>,
    documents: Vec<Document>,
}

/// An XML part that can be read.
struct Document {
    index: usize,
    text: String,
    tags: Vec<Tag>,
}

/// A body in the clear, without its signatures.
pub struct Opened(Vec<Attachment>);

impl Document {
    fn is_encrypted(&self) -> bool {
        self.tags.iter().any(is_marked)
    }

    fn has_sensitive_value(&self) -> bool {
        let is_sensitive = |tag: &Tag| {
            (sensitive::has_content(tag, &self.tags[0]) && tag.has_content()) || sensitive::attribute(tag).is_some()
        };
        self.tags.iter().any(is_sensitive)
    }
}

impl Received {
    /// The error is that of a multipart that cannot be read.
    pub fn read(headers: &[Header], body: &[u8]) -> anyhow::Result<Self> {
        let all = Attachment::all_in(headers, body, |_| true)?;
        let (signatures, parts): (Vec<_>, Vec<_>) = all.into_iter().partition(|it| it.part().is(SIGNATURES_TYPE));
        let read = |(index, part): (usize, &Attachment)| {
            let text = as_utf_8(Some(part.part()).filter(is_xml)?.bytes).ok()?.into_owned();
            Some(Document { index, tags: tags::read(&text).ok()?, text })
        };
        let documents = parts.iter().enumerate().filter_map(read).collect();
        Ok(Self { parts, signatures, documents })
    }

    /// The content of each part with this media type.
    pub fn parts_of<'a>(&'a self, media_type: &'a str) -> impl Iterator<Item = &'a [u8]> {
        self.parts.iter().map(Attachment::part).filter(|part| part.is(media_type)).map(|part| part.bytes)
    }

    /// Whether it has anything that protection concerns.
    pub fn has_xml(&self) -> bool {
        self.is_signed() || self.parts.iter().any(|part| is_xml(&part.part()))
    }

    /// Whether it has a signatures part.
    pub fn is_signed(&self) -> bool {
        !self.signatures.is_empty()
    }

    /// Whether anything in it is marked as encrypted.
    pub fn is_encrypted(&self) -> bool {
        self.documents.iter().any(Document::is_encrypted)
    }

    /// Whether a part has sensitive values, and encrypts none. Senders differ too much for each value to be demanded.
    pub fn has_clear_part(&self) -> bool {
        self.documents.iter().any(|document| document.has_sensitive_value() && !document.is_encrypted())
    }

    /// Whether the element whose name ends so is encrypted. None if there is no such element.
    pub fn encrypts(&self, name: &str) -> Option<bool> {
        self.documents.iter().find_map(|Document { tags, .. }| {
            let index = tags.iter().position(|tag| tag.local_name().ends_with(name) && tag.has_content())?;
            Some(tags.get(index + 1).is_some_and(|next| next.parent == Some(index) && next.is_encrypted_data()))
        })
    }

    /// Checks the signatures, if it has any, and decrypts all that is marked.
    pub fn open(&self, key: &Key) -> Result<Opened, Fault> {
        match &self.signatures[..] {
            [] => Ok(()),
            [signatures] if self.parts.iter().all(|it| !it.has_content_id_of(signatures)) => {
                verify(signatures.part().bytes, &self.parts, key)
            }
            [_] => Err(anyhow::anyhow!("two parts have one Content-ID")),
            _ => Err(anyhow::anyhow!("there are two signatures parts")),
        }
        .map_err(|error| Fault::Integrity(format!("{error:#}")))?;
        let mut parts = self.parts.clone();
        for Document { index, text, tags } in self.documents.iter().filter(|document| document.is_encrypted()) {
            let plain = decrypt(text, tags, key).map_err(|error| Fault::Decryption(format!("{error:#}")))?;
            parts[*index].set_content(plain.into());
        }
        Ok(Opened(parts))
    }
}

impl Opened {
    /// Makes it a message's body.
    pub fn put_into(&self, headers: &mut Vec<Header>, body: &mut Vec<u8>) {
        replace_body(headers, body, &self.0);
    }
}
