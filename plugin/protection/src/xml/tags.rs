//! Where each element lies in a document, so that one can be changed and every other octet stay.

use std::ops::Range;

use anyhow::{Context, Result};
use mcx_wire::xml::Element;
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use super::URI_DOMAIN;

/// An element. Those of a document are listed in the order of their start tags.
pub(super) struct Tag {
    /// With its prefix.
    pub(super) name: String,
    pub(super) attributes: Vec<Attribute>,
    pub(super) whole: Range<usize>,
    /// Where another attribute could go.
    pub(super) attributes_end: usize,
    /// None for an element that is one tag.
    pub(super) content: Option<Range<usize>>,
    /// The index of its parent.
    pub(super) parent: Option<usize>,
}

pub(super) struct Attribute {
    /// With its prefix.
    pub(super) name: String,
    pub(super) value: String,
    /// What lies between its quotes.
    pub(super) place: Range<usize>,
}

/// The offset of a slice in the one that it was cut from.
pub(super) fn offset_in(whole: &[u8], slice: &[u8]) -> usize {
    slice.as_ptr().addr() - whole.as_ptr().addr()
}

impl Tag {
    pub(super) fn local_name(&self) -> &str {
        self.name.rsplit(':').next().unwrap_or_default()
    }

    pub(super) fn has_content(&self) -> bool {
        self.content.as_ref().is_some_and(|content| !content.is_empty())
    }

    pub(super) fn is_encrypted_data(&self) -> bool {
        self.local_name().eq_ignore_ascii_case("EncryptedData")
    }

    pub(super) fn attribute(&self, name: &str) -> Option<&Attribute> {
        self.attributes.iter().find(|attribute| attribute.name.eq_ignore_ascii_case(name))
    }

    /// Its `type`, if that says "Encrypted".
    pub(super) fn encrypted_mark(&self) -> Option<&Attribute> {
        self.attribute("type").filter(|kind| kind.value.eq_ignore_ascii_case("Encrypted"))
    }
}

impl Attribute {
    pub(super) fn is_encrypted(&self) -> bool {
        let start = self.value.len().checked_sub(URI_DOMAIN.len());
        start.and_then(|start| self.value.get(start..)).is_some_and(|end| end.eq_ignore_ascii_case(URI_DOMAIN))
    }
}

fn read_tag(text: &str, tag: &BytesStart, whole: Range<usize>, parent: Option<usize>) -> Result<Tag> {
    let mut attributes = Vec::new();
    for attribute in tag.attributes() {
        let attribute = attribute?;
        let start = offset_in(text.as_bytes(), attribute.value.as_bytes());
        attributes.push(Attribute {
            name: attribute.key.into_inner().to_owned(),
            value: attribute.normalized_value(XmlVersion::Implicit1_0)?.trim().to_owned(),
            place: start..start + attribute.value.len(),
        });
    }
    let attributes_end = whole.end - if text[..whole.end].ends_with("/>") { 2 } else { 1 };
    Ok(Tag { name: tag.name().into_inner().to_owned(), attributes, whole, attributes_end, content: None, parent })
}

/// It takes only what the procedures' own reader does, within the same limits.
pub(super) fn read(text: &str) -> Result<Vec<Tag>> {
    anyhow::ensure!(!text.starts_with('\u{feff}'), "a second byte-order mark");
    Element::parse(text.as_bytes())?;
    let mut reader = Reader::from_str(text);
    let mut tags = Vec::<Tag>::new();
    let mut open = Vec::new();
    loop {
        let start = reader.buffer_position() as usize;
        let event = reader.read_event()?;
        let end = reader.buffer_position() as usize;
        match event {
            Event::Empty(tag) => tags.push(read_tag(text, &tag, start..end, open.last().copied())?),
            Event::Start(tag) => {
                tags.push(read_tag(text, &tag, start..end, open.last().copied())?);
                open.push(tags.len() - 1);
            }
            Event::End(_) => {
                let tag = &mut tags[open.pop().context("an end tag has no start")?];
                tag.content = Some(tag.whole.end..start);
                tag.whole.end = end;
            }
            Event::Eof => return Ok(tags),
            _ => {}
        }
    }
}
