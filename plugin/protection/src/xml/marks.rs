//! How a document shows that a value is encrypted (9.3.4).

use mcx_wire::xml::{Attribute, Element};

use super::URI_DOMAIN;

pub(super) fn is_encrypted_data(element: &Element) -> bool {
    element.is("EncryptedData")
}

pub(super) fn holds_encrypted_data(element: &Element) -> bool {
    element.children.first().is_some_and(is_encrypted_data)
}

/// An attribute without a prefix: `xsi:type` is no `type`.
pub(super) fn own_attribute<'a>(element: &'a Element, name: &str) -> Option<&'a Attribute> {
    element.attributes.iter().find(|it| it.namespace.is_empty() && it.name.eq_ignore_ascii_case(name))
}

/// An element's `type`, if that says "Encrypted".
pub(super) fn encrypted_mark(element: &Element) -> Option<&Attribute> {
    own_attribute(element, "type").filter(|kind| kind.value.trim().eq_ignore_ascii_case("Encrypted"))
}

pub(super) fn is_encrypted_uri(attribute: &Attribute) -> bool {
    let uri = attribute.value.trim();
    let domain = uri.len().checked_sub(URI_DOMAIN.len()).and_then(|start| uri.get(start..));
    domain.is_some_and(|domain| domain.eq_ignore_ascii_case(URI_DOMAIN))
}

pub(super) fn is_marked(element: &Element) -> bool {
    is_encrypted_data(element) || encrypted_mark(element).is_some() || element.attributes.iter().any(is_encrypted_uri)
}
