//! Reading and changing messages in a test.

use mcx_syntax::header::{Headers, header, is_named, parameter};
use mcx_wire::Body;
use mcx_wire::xml::Element;

use crate::Message;

/// What a test asks of a message.
pub trait Inspect {
    /// A response's status.
    fn code(&self) -> u16;

    /// The first value of a header.
    fn header(&self, name: &str) -> Option<String>;

    /// The tag of From or To.
    fn tag(&self, name: &str) -> Option<String>;

    /// The text of the Warning header; empty if there is none.
    fn warning(&self) -> String;

    /// The first part whose media type holds `kind`.
    fn part(&self, kind: &str) -> Option<String>;

    /// The root of each XML part.
    fn documents(&self) -> Vec<Element>;

    /// Every element of those with this name, with or without a service's prefix.
    fn elements(&self, name: &str) -> Vec<Element>;

    /// The value of the first such element, wrapped or bare.
    fn text(&self, name: &str) -> Option<String>;

    /// The same, for an indicator.
    fn flag(&self, name: &str) -> Option<bool>;
}

fn collect(element: Element, name: &str, found: &mut Vec<Element>) {
    if element.name.strip_suffix(name).is_some_and(|prefix| ["", "mcptt-", "mcdata-", "mcvideo-"].contains(&prefix)) {
        found.push(element);
    } else {
        for child in element.children {
            collect(child, name, found);
        }
    }
}

pub(crate) fn parts(message: &Message) -> Vec<(String, Vec<u8>)> {
    let body = Body::parse(&message.headers, &message.body).expect("a readable body");
    body.0.into_iter().map(|part| (part.content_type, part.bytes.to_vec())).collect()
}

impl Inspect for Message {
    fn code(&self) -> u16 {
        self.status().expect("a response")
    }

    fn header(&self, name: &str) -> Option<String> {
        self.headers.value(name).map(Into::into)
    }

    fn tag(&self, name: &str) -> Option<String> {
        parameter(&self.header(name)?, "tag").map(Into::into)
    }

    fn warning(&self) -> String {
        let Some(value) = self.header("Warning") else { return String::new() };
        let quoted = value.strip_prefix("399 ").and_then(|rest| rest.split_once(" \"")?.1.strip_suffix('"'));
        quoted.unwrap_or_else(|| panic!("{value:?} is not 399, a host and a quoted text")).replace("\\\"", "\"")
    }

    fn part(&self, kind: &str) -> Option<String> {
        parts(self)
            .into_iter()
            .find(|(found, _)| found.contains(kind))
            .map(|(_, bytes)| String::from_utf8_lossy(&bytes).into())
    }

    fn documents(&self) -> Vec<Element> {
        let xml = parts(self).into_iter().filter(|(kind, _)| kind.contains("xml"));
        xml.map(|(_, bytes)| Element::parse(&bytes).expect("well-formed XML")).collect()
    }

    fn elements(&self, name: &str) -> Vec<Element> {
        let mut found = Vec::new();
        for root in self.documents() {
            collect(root, name, &mut found);
        }
        found
    }

    fn text(&self, name: &str) -> Option<String> {
        self.elements(name).first().map(|element| element.children.first().unwrap_or(element).text.clone())
    }

    fn flag(&self, name: &str) -> Option<bool> {
        self.text(name).map(|text| text.parse().expect("true or false"))
    }
}

/// How a test varies a message.
pub trait Edit: Sized {
    /// With this header, in place of any of the same name.
    #[must_use]
    fn with(self, name: &str, value: &str) -> Self;

    /// Without a header.
    #[must_use]
    fn without(self, name: &str) -> Self;

    /// With these media types and contents as its body.
    #[must_use]
    fn with_parts(self, parts: &[(String, String)]) -> Self;

    /// With text replaced that its body must hold.
    #[must_use]
    fn replacing(self, old: &str, new: &str) -> Self;

    /// With another Request-URI.
    #[must_use]
    fn to(self, uri: &str) -> Self;
}

impl Edit for Message {
    fn with(self, name: &str, value: &str) -> Self {
        let mut message = self.without(name);
        message.headers.push(header(name, value));
        message
    }

    fn without(mut self, name: &str) -> Self {
        self.headers.retain(|(found, _)| !is_named(found, name));
        self
    }

    fn with_parts(self, parts: &[(String, String)]) -> Self {
        if parts.is_empty() {
            return Self { body: Vec::new(), ..self.without("Content-Type") };
        }
        let (kind, body) = crate::body(parts);
        Self { body: body.into(), ..self.with("Content-Type", &kind) }
    }

    fn replacing(self, old: &str, new: &str) -> Self {
        let body = String::from_utf8_lossy(&self.body).into_owned();
        assert!(body.contains(old), "the body does not hold {old:?}: {body}");
        Self { body: body.replace(old, new).into(), ..self }
    }

    fn to(self, uri: &str) -> Self {
        Self { start: Self::request(self.method().expect("a request"), uri).start, ..self }
    }
}
