//! The info body: TS 24.379 F.1, TS 24.282 D.1 and TS 24.281 F.1.

use std::collections::BTreeMap;
use std::fmt::Write;

use anyhow::{Context, Result, bail, ensure};
use mcx_syntax::Uri;

use crate::xml::{self, Element, escape};
use crate::{Body, Service};

mod extension;
mod layout;

pub use extension::Extension;
pub use layout::Field;
use layout::{Form, Slot};

/// The error for an element of `type="Encrypted"`.
#[derive(Debug, thiserror::Error)]
#[error("an element is encrypted")]
pub struct Encrypted;

/// The content of an info body. Elements that it does not know are kept, so that a copy loses nothing.
#[derive(Clone, Debug, PartialEq)]
pub struct Info {
    /// The service whose names and layout it has.
    pub service: Service,
    values: BTreeMap<Field, String>,
    foreign: Vec<Element>,
    extensions: Vec<Element>,
    outer_extensions: Vec<Element>,
    key_transport: Option<Element>,
}

impl Info {
    /// An empty body.
    pub fn new(service: Service) -> Self {
        Self {
            service,
            values: BTreeMap::new(),
            foreign: Vec::new(),
            extensions: Vec::new(),
            outer_extensions: Vec::new(),
            key_transport: None,
        }
    }

    /// Reads the first info part of a body, whichever its service.
    pub fn find(body: &Body) -> Result<Option<Self>> {
        let mut found =
            Service::ALL.into_iter().filter_map(|service| Some((service, body.part(service.names().info_type)?)));
        found.next().map(|(service, part)| Self::parse(service, &part.bytes)).transpose()
    }

    /// Reads values wrapped or bare, in `anyExt` or out of it, in any order. The error may be [`Encrypted`].
    pub fn parse(service: Service, bytes: &[u8]) -> Result<Self> {
        Self::read(service, bytes).with_context(|| format!("unreadable {service}-info"))
    }

    fn read(service: Service, bytes: &[u8]) -> Result<Self> {
        let root = Element::parse(bytes)?;
        ensure!(!root.is("EncryptedData"), Encrypted);
        ensure!(root.is(&format!("{service}info")), "the root element is not <{service}info>");
        let mut info = Self::new(service);
        for element in root.children {
            info.take(element, &root.namespace, false, false)?;
        }
        Ok(info)
    }

    fn take(&mut self, mut element: Element, namespace: &str, in_params: bool, in_any_ext: bool) -> Result<()> {
        let service = self.service;
        let name = service.names().name;
        let is_own = element.namespace == namespace
            || element.namespace.is_empty()
            || element.namespace == service.namespace("Info");
        if element.is("EncryptedData") || element.attribute("type").is_some_and(|kind| kind == "Encrypted") {
            return Err(Encrypted.into());
        }
        let is_params = layout::has_name(&element.name, name, "-Params");
        if is_own && (is_params || element.is("anyExt")) {
            for child in element.children {
                self.take(child, namespace, in_params || is_params, !is_params)?;
            }
            return Ok(());
        }
        let slot = layout::of(service).iter().find(|slot| is_own && layout::has_name(&element.name, name, slot.name));
        if let Some(slot) = slot.filter(|slot| slot.form != Form::Opaque) {
            return self.take_value(slot, &element);
        }
        if is_own {
            element.namespace.clear();
        }
        match (slot, in_params) {
            (Some(_), _) => self.key_transport = Some(element),
            (None, false) => self.outer_extensions.push(element),
            (None, true) if is_own || in_any_ext => self.extensions.push(element),
            (None, true) => self.foreign.push(element),
        }
        Ok(())
    }

    fn take_value(&mut self, slot: &Slot, element: &Element) -> Result<()> {
        let text = match &element.children[..] {
            [] => &element.text,
            [inner] if inner.is("EncryptedData") => return Err(Encrypted.into()),
            [inner] if element.text.is_empty() && inner.children.is_empty() => &inner.text,
            _ => bail!("<{}> does not hold one value", element.name),
        };
        let value = match slot.form {
            Form::Flag | Form::BareFlag => {
                xml::boolean(text).with_context(|| format!("<{}> is neither true nor false", element.name))?.to_string()
            }
            // Some clients write every element, and leave empty those that they have no value for.
            _ if text.is_empty() => return Ok(()),
            _ => text.clone(),
        };
        let earlier = self.values.insert(slot.field, value);
        ensure!(earlier.is_none_or(|earlier| earlier == self.values[&slot.field]), "<{}> has two values", element.name);
        Ok(())
    }

    /// A value as text.
    pub fn text(&self, field: Field) -> Option<&str> {
        self.values.get(&field).map(String::as_str)
    }

    /// An indicator.
    pub fn flag(&self, field: Field) -> Option<bool> {
        self.text(field).and_then(xml::boolean)
    }

    /// An identity, which may be absent.
    pub fn uri(&self, field: Field) -> Result<Option<Uri>> {
        let read = |text| xml::identity(text).with_context(|| format!("<{}> is unreadable", self.element_name(field)));
        self.text(field).map(read).transpose()
    }

    /// An identity that must be there.
    pub fn required_uri(&self, field: Field) -> Result<Uri> {
        self.uri(field)?.with_context(|| format!("<{}> is missing", self.element_name(field)))
    }

    fn element_name(&self, field: Field) -> String {
        let slot = layout::of(self.service).iter().find(|slot| slot.field == field);
        slot.map_or_else(|| format!("{field:?}"), |slot| format!("{}{}", slot.prefix(self.service), slot.name))
    }

    /// Sets a value.
    #[must_use]
    pub fn with(self, field: Field, value: impl ToString) -> Self {
        self.with_optional(field, Some(value))
    }

    /// Sets or removes a value.
    #[must_use]
    pub fn with_optional(mut self, field: Field, value: Option<impl ToString>) -> Self {
        match value {
            Some(value) => self.values.insert(field, value.to_string()),
            None => self.values.remove(&field),
        };
        self
    }

    /// Removes a value.
    #[must_use]
    pub fn without(self, field: Field) -> Self {
        self.with_optional(field, None::<bool>)
    }

    /// A copy with only these fields. Extensions stay, unless they are deep or could be taken for a field.
    #[must_use]
    pub fn only(&self, fields: &[Field]) -> Self {
        // Far enough below the reader's limit that the copy reads back, wherever its extensions are written.
        const MAX_EXTENSION_DEPTH: usize = 8;
        let harmless =
            |elements: &[Element]| elements.iter().filter(|it| is_harmless(it, MAX_EXTENSION_DEPTH)).cloned().collect();
        let values = self.values.iter().filter(|(field, _)| fields.contains(field));
        let is_wanted =
            |it: &&Element| fields.contains(&Field::KeyTransport) && holds_no_field(it, 2 * MAX_EXTENSION_DEPTH);
        Self {
            service: self.service,
            values: values.map(|(field, value)| (*field, value.clone())).collect(),
            foreign: harmless(&self.foreign),
            extensions: harmless(&self.extensions),
            outer_extensions: harmless(&self.outer_extensions),
            key_transport: self.key_transport.as_ref().filter(is_wanted).cloned(),
        }
    }

    /// The body, in the order and the forms of the service's schema.
    pub fn to_xml(&self) -> String {
        self.write().0
    }

    /// The body with an empty request URI, and the offset at which a URI, escaped, belongs.
    pub fn to_template(&self) -> (String, usize) {
        self.clone().with(Field::RequestUri, "").write()
    }

    fn write(&self) -> (String, usize) {
        let service = self.service;
        let namespace = service.namespace("Info");
        let mut out = String::with_capacity(1024);
        let mut extension = String::new();
        let mut request_uri_at = 0;
        let own = service.as_str();
        out.extend([xml::DECLARATION, "<", own, "info xmlns=\"", &namespace, "\"><", own, "-Params>"]);
        for slot in layout::of(service) {
            let out = if slot.in_any_ext { &mut extension } else { &mut out };
            if let (Form::Opaque, Some(element)) = (slot.form, &self.key_transport) {
                element.write(out, &namespace);
            }
            let Some(value) = self.text(slot.field) else { continue };
            let prefix = slot.prefix(service);
            let name = slot.name;
            let value = escape(value);
            let Some(kind) = slot.form.wrapper() else {
                let _ = write!(out, "<{prefix}{name}>{value}</{prefix}{name}>");
                continue;
            };
            out.extend(["<", prefix, name, " type=\"Normal\"><", own, kind, ">"]);
            if slot.field == Field::RequestUri {
                request_uri_at = out.len();
            }
            let _ = write!(out, "{value}");
            out.extend(["</", own, kind, "></", prefix, name, ">"]);
        }
        for element in &self.foreign {
            element.write(&mut out, &namespace);
        }
        write_any_ext(&mut out, extension, &self.extensions, &namespace);
        out.extend(["</", own, "-Params>"]);
        write_any_ext(&mut out, String::new(), &self.outer_extensions, &namespace);
        out.extend(["</", own, "info>"]);
        (out, request_uri_at)
    }
}

fn is_harmless(element: &Element, depth: usize) -> bool {
    let is_field = |service: Service| {
        layout::of(service).iter().any(|slot| layout::has_name(&element.name, service.names().name, slot.name))
    };
    depth > 0 && !Service::ALL.into_iter().any(is_field) && holds_no_field(element, depth)
}

fn holds_no_field(element: &Element, depth: usize) -> bool {
    element.children.iter().all(|child| is_harmless(child, depth - 1))
}

fn write_any_ext(out: &mut String, mut content: String, elements: &[Element], namespace: &str) {
    for element in elements {
        element.write(&mut content, namespace);
    }
    if !content.is_empty() {
        let _ = write!(out, "<anyExt>{content}</anyExt>");
    }
}
