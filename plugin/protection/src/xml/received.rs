//! A body on its way in (TS 24.379 6.6.1.4): it is verified, and then decrypted.

use std::cell::OnceCell;

use mcx_wire::xml::{Element, as_utf_8};
use mcx_wire::{Body, Part};

use super::decryption::decrypt;
use super::marks::{holds_encrypted_data, is_marked};
use super::verification::verify;
use super::{SIGNATURES_TYPE, sensitive};
use crate::Key;

/// Why a body cannot be opened. The text quotes no key and nothing that was encrypted.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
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

/// The parts of a body as they came.
pub struct Received<'a> {
    body: &'a Body<'a>,
    /// Read when they are first needed, which on a site without keys is never.
    documents: OnceCell<Vec<Document>>,
}

/// An XML part that can be read.
struct Document {
    index: usize,
    text: String,
    root: Element,
}

impl Document {
    fn is_encrypted(&self) -> bool {
        self.root.search(&is_marked).is_some()
    }

    fn has_sensitive_value(&self) -> bool {
        let is_sensitive = |it: &Element| {
            (sensitive::has_content(it, &self.root) && is_filled(it)) || sensitive::attribute(it).is_some()
        };
        self.root.search(&is_sensitive).is_some()
    }
}

fn is_filled(element: &Element) -> bool {
    element.content.as_ref().is_some_and(|content| !content.is_empty())
}

fn is_signatures(part: &Part) -> bool {
    part.is(SIGNATURES_TYPE)
}

impl<'a> Received<'a> {
    /// What protection makes of these parts.
    pub fn new(body: &'a Body<'a>) -> Self {
        Self { body, documents: OnceCell::new() }
    }

    /// All but the signatures.
    fn parts(&self) -> impl Iterator<Item = &'a Part<'a>> {
        self.body.0.iter().filter(|part| !is_signatures(part))
    }

    fn documents(&self) -> &[Document] {
        let read = |(index, part): (usize, &Part)| {
            let text = as_utf_8(&part.bytes).ok()?.into_owned();
            Some(Document { index, root: Element::parse_text(&text).ok()?, text })
        };
        self.documents.get_or_init(|| self.parts().enumerate().filter(|(_, it)| it.is_xml()).filter_map(read).collect())
    }

    /// Whether it has anything that protection concerns.
    pub fn has_xml(&self) -> bool {
        self.body.0.iter().any(Part::is_xml)
    }

    /// Whether it has a signatures part.
    pub fn is_signed(&self) -> bool {
        self.body.0.iter().any(is_signatures)
    }

    /// Whether anything in it is marked as encrypted.
    pub fn is_encrypted(&self) -> bool {
        self.documents().iter().any(Document::is_encrypted)
    }

    /// Whether a part has sensitive values, and encrypts none. Senders differ too much for each value to be demanded.
    pub fn has_clear_part(&self) -> bool {
        self.documents().iter().any(|document| document.has_sensitive_value() && !document.is_encrypted())
    }

    /// Whether the element whose name ends so is encrypted. None if there is no such element.
    pub fn encrypts(&self, name: &str) -> Option<bool> {
        let is_it = |element: &Element| element.name.ends_with(name) && is_filled(element);
        self.documents().iter().find_map(|document| document.root.search(&is_it)).map(holds_encrypted_data)
    }

    /// Checks the signatures, if it has any, and decrypts all that is marked. Gives the other parts, in the clear.
    pub fn open(&self, key: &Key) -> Result<Body<'a>, Fault> {
        let mut parts: Vec<_> = self.parts().cloned().collect();
        let has_id_of =
            |other: &Part| parts.iter().filter_map(Part::content_id).any(|id| other.content_id() == Some(id));
        match Vec::from_iter(self.body.0.iter().filter(|part| is_signatures(part)))[..] {
            [] => Ok(()),
            [signatures] if !has_id_of(signatures) => verify(&signatures.bytes, &parts, key),
            [_] => Err(anyhow::anyhow!("two parts have one Content-ID")),
            _ => Err(anyhow::anyhow!("there are two signatures parts")),
        }
        .map_err(|error| Fault::Integrity(format!("{error:#}")))?;
        for Document { index, text, root } in self.documents().iter().filter(|document| document.is_encrypted()) {
            let plain = decrypt(text, root, key).map_err(|error| Fault::Decryption(format!("{error:#}")))?;
            parts[*index].bytes = plain.into_bytes().into();
        }
        Ok(Body(parts))
    }
}
