//! Cuts a document at its sensitive values once, so that it can be encrypted for many keys.

use std::ops::Range;

use anyhow::{Result, ensure};
use mcx_wire::xml::Element;

use super::marks::{encrypted_mark, is_encrypted_data, is_encrypted_uri, own_attribute};
use super::{AES_128_GCM, URI_CIPHER, URI_DOMAIN, XML_ENCRYPTION, XML_SIGNATURE, sensitive};
use crate::octets::{base64_length, push_base64, push_blank, put_base64, write};
use crate::primitives::{IV_BYTES, TAG_BYTES};
use crate::{Key, KeyId, Nonces};

/// Each grows to some 450 octets, for each member. A location report with everything has about 20.
pub(super) const MAX_ELEMENTS: usize = 64;
const KEY_NAME_BYTES: usize = base64_length(size_of::<KeyId>());
const IV_PARAMETER: &str = ";iv=";

/// What differs between keys, or between copies.
enum Slot {
    KeyName,
    /// The IV, the ciphertext and the tag of this.
    Element(Vec<u8>),
    /// The ciphertext and the tag of this, and the IV as a parameter.
    Uri(Vec<u8>),
    /// What differs between the copies of a request, in clear.
    Insert,
    /// The same as `Element`, with that between these two.
    ElementAround(Vec<u8>, Vec<u8>),
}

/// A text with a blank for each slot, so that it is copied in one piece: in wasm each copy leaves the sandbox.
#[derive(Default)]
pub(super) struct Stencil {
    text: Vec<u8>,
    /// Each with its offset in `text`.
    slots: Vec<(usize, Slot)>,
    /// The offset of the slot that has the insert. Its length varies, so it has no blank.
    gap: Option<usize>,
}

/// What fills the slots of one copy.
pub(super) struct Filling<'a> {
    key_name: [u8; KEY_NAME_BYTES],
    insert: &'a [u8],
    /// The IV, the ciphertext and the tag of each value, in the order of the slots; and how much of that has been used.
    sealed: Vec<u8>,
    used: usize,
}

struct Cutter<'a> {
    text: &'a str,
    root: &'a Element,
    /// If not, it only takes out what is encrypted already.
    encrypts: bool,
    elements: usize,
    /// Where each copy's insert belongs.
    gap: Option<usize>,
    taken: usize,
    stencil: Stencil,
}

impl Stencil {
    /// For a part that stays as it is.
    pub(super) fn plain(bytes: &[u8]) -> Self {
        Self { text: bytes.to_vec(), ..Self::default() }
    }

    /// What is encrypted already, under a key that the next hop does not have, is left out: the whole message would be
    /// refused for it.
    pub(super) fn cut(text: &str, gap: Option<usize>, encrypts: bool) -> Result<Self> {
        let root = &Element::parse_text(text)?;
        ensure!(!is_encrypted_data(root), "it is encrypted already");
        let stencil = Self { text: Vec::with_capacity(4 * text.len()), ..Self::default() };
        let mut cutter = Cutter { text, root, encrypts, elements: 0, gap, taken: 0, stencil };
        cutter.cut(root);
        ensure!(cutter.elements <= MAX_ELEMENTS, "it has more than the limit of {MAX_ELEMENTS} elements to encrypt");
        cutter.copy_until(text.len());
        Ok(cutter.stencil)
    }

    pub(super) fn fill(&self, filling: &mut Filling, out: &mut Vec<u8>) {
        let (before, after) = self.text.split_at(self.gap.unwrap_or(self.text.len()));
        // What the slots' offsets count from.
        let mut origin = out.len();
        out.extend_from_slice(before);
        for (offset, slot) in &self.slots {
            let blank = &mut out[origin + offset..];
            match slot {
                Slot::KeyName => blank[..KEY_NAME_BYTES].copy_from_slice(&filling.key_name),
                Slot::Element(plain) => put_base64(blank, filling.next(plain.len())),
                Slot::Uri(plain) => {
                    let (iv, sealed) = filling.next(plain.len()).split_at(IV_BYTES);
                    put_base64(blank, sealed);
                    put_base64(&mut blank[base64_length(sealed.len()) + IV_PARAMETER.len()..], iv);
                }
                Slot::Insert | Slot::ElementAround(..) => {
                    match slot {
                        Slot::ElementAround(start, end) => {
                            push_base64(out, filling.next(start.len() + filling.insert.len() + end.len()))
                        }
                        _ => out.extend_from_slice(filling.insert),
                    }
                    origin = out.len() - before.len();
                    out.extend_from_slice(after);
                }
            }
        }
    }
}

impl Cutter<'_> {
    fn cut(&mut self, element: &Element) {
        if is_encrypted_data(element) {
            self.skip(&element.place);
        } else if encrypted_mark(element).is_some() {
            self.attributes(element, Some("Normal"));
            if let Some(content) = &element.content {
                self.skip(content);
            }
        } else if self.encrypts && sensitive::has_content(element, self.root) {
            self.encrypt_content(element);
        } else {
            self.attributes(element, None);
            for child in &element.children {
                self.cut(child);
            }
        }
    }

    fn write(&mut self, pieces: &[&str]) {
        write(&mut self.stencil.text, pieces);
    }

    fn slot(&mut self, slot: Slot) {
        let Stencil { text, slots, gap } = &mut self.stencil;
        let offset = text.len();
        match &slot {
            Slot::KeyName => push_blank(text, size_of::<KeyId>()),
            Slot::Element(plain) => push_blank(text, IV_BYTES + plain.len() + TAG_BYTES),
            Slot::Uri(plain) => {
                push_blank(text, plain.len() + TAG_BYTES);
                write(text, &[IV_PARAMETER]);
                push_blank(text, IV_BYTES);
            }
            Slot::Insert | Slot::ElementAround(..) => *gap = Some(offset),
        }
        slots.push((offset, slot));
    }

    fn copy_until(&mut self, end: usize) {
        if let Some(gap) = self.gap.take_if(|gap| (self.taken..=end).contains(gap)) {
            self.copy_until(gap);
            self.slot(Slot::Insert);
        }
        let text = &self.text[std::mem::replace(&mut self.taken, end)..end];
        self.write(&[text]);
    }

    fn skip(&mut self, place: &Range<usize>) {
        self.copy_until(place.start);
        self.taken = place.end;
    }

    /// With a `kind`, that becomes its `type`.
    fn attributes(&mut self, element: &Element, kind: Option<&str>) {
        let uri = sensitive::attribute(element).filter(|_| self.encrypts);
        let mark = own_attribute(element, "type").filter(|_| kind.is_some());
        for attribute in &element.attributes {
            if uri == Some(attribute) {
                self.skip(&attribute.place);
                self.write(&["sip:"]);
                self.slot(Slot::Uri(attribute.value.trim().into()));
                self.write(&[";key-id="]);
                self.slot(Slot::KeyName);
                self.write(&[";alg=", URI_CIPHER, URI_DOMAIN]);
            } else if mark == Some(attribute) {
                self.skip(&attribute.place);
                self.write(kind.as_slice());
            } else if is_encrypted_uri(attribute) {
                self.skip(&attribute.place);
            }
        }
        if let (Some(kind), None, Some(content)) = (kind, mark, &element.content) {
            self.copy_until(content.start - ">".len());
            self.write(&[" type=\"", kind, "\""]);
        }
    }

    fn encrypt_content(&mut self, element: &Element) {
        self.elements += 1;
        let Some(content) = &element.content else { return self.attributes(element, None) };
        self.attributes(element, Some("Encrypted"));
        let gap = self.gap.take_if(|gap| (content.start..=content.end).contains(gap));
        self.skip(content);
        self.write(&["<EncryptedData xmlns=\"", XML_ENCRYPTION, "\" Type=\"", XML_ENCRYPTION, "Content\">"]);
        self.write(&["<EncryptionMethod Algorithm=\"", AES_128_GCM, "\"/>"]);
        self.write(&["<KeyInfo xmlns=\"", XML_SIGNATURE, "\"><KeyName>"]);
        self.slot(Slot::KeyName);
        self.write(&["</KeyName></KeyInfo><CipherData><CipherValue>"]);
        let octets = |range: Range<usize>| self.text.as_bytes()[range].to_vec();
        self.slot(match gap {
            Some(gap) => Slot::ElementAround(octets(content.start..gap), octets(gap..content.end)),
            None => Slot::Element(octets(content.clone())),
        });
        self.write(&["</CipherValue></CipherData></EncryptedData>"]);
    }
}

impl<'a> Filling<'a> {
    /// Encrypts all values of these stencils in one call, since each call of the host costs more than a short value.
    pub(super) fn new<'s>(
        stencils: impl Iterator<Item = &'s Stencil>,
        key: &Key,
        nonces: &mut Nonces,
        insert: &'a [u8],
    ) -> Self {
        let mut messages = Vec::with_capacity(512);
        let mut lengths = Vec::with_capacity(16);
        for (_, slot) in stencils.flat_map(|stencil| &stencil.slots) {
            let start = messages.len();
            match slot {
                Slot::KeyName | Slot::Insert => continue,
                Slot::Element(plain) | Slot::Uri(plain) => {
                    messages.extend_from_slice(&nonces.take());
                    messages.extend_from_slice(plain);
                }
                Slot::ElementAround(before, after) => {
                    for piece in [&nonces.take(), &before[..], insert, after] {
                        messages.extend_from_slice(piece);
                    }
                }
            }
            lengths.push((messages.len() - start) as u32);
        }
        let sealed = if lengths.is_empty() { Vec::new() } else { key.encrypt(&messages, &lengths) };
        Self { key_name: key.name(), insert, sealed, used: 0 }
    }

    /// The IV, the ciphertext and the tag of the next value, which has this length.
    fn next(&mut self, length: usize) -> &[u8] {
        let start = self.used;
        self.used += IV_BYTES + length + TAG_BYTES;
        &self.sealed[start..self.used]
    }
}
