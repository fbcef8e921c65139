//! Which values are encrypted (TS 24.379 4.8): identities, tokens, indicators and locations.

use mcx_wire::xml::{Attribute, Element};

use super::marks::own_attribute;

/// Of the info body, after the service's name.
const OF_SERVICE: [&str; 7] = [
    "-access-token",
    "-request-uri",
    "-calling-user-id",
    "-called-party-id",
    "-calling-group-id",
    "-client-id",
    "-controller-psi",
];
/// Of the info body. Where a service's schema gives one of these no `type`, it stays clear.
const WHERE_TYPED: [&str; 6] = [
    "emergency-ind",
    "imminentperil-ind",
    "associated-group-id",
    "functional-alias-URI",
    "called-functional-alias-URI",
    "multiple-devices-ind",
];
/// Two of the info body, and those of a location report.
const ALWAYS: [&str; 15] = [
    "alert-ind",
    "originated-by",
    "longitude",
    "latitude",
    "altitude",
    "horizontalaccuracy",
    "verticalaccuracy",
    "CurrentServingEcgi",
    "NeighbouringEcgi",
    "MbmsSaId",
    "MbsfnArea",
    "CurrentServingNcgi",
    "CL_NeighbouringNcgi",
    "CL_5GMbsfsaArea",
    "CL_BearingAndSpeed",
];
/// An element, and its attribute that holds a URI.
const ATTRIBUTES: [(&str, &str); 5] = [
    ("entry", "uri"),
    ("presence", "entity"),
    ("affiliation", "group"),
    ("functionalAlias", "functionalAliasID"),
    ("user", "entity"),
];

/// Whether an element's content is sensitive, in the document with this root.
pub(super) fn has_content(element: &Element, root: &Element) -> bool {
    let name = element.name.as_str();
    let is_among = |names: &[&str], name: &str| names.iter().any(|known| known.eq_ignore_ascii_case(name));
    let rest = ["mcptt", "mcdata", "mcvideo"].iter().find_map(|service| name.strip_prefix(service));
    let is_left_clear = name == "multiple-devices-ind" && root.name == "mcdatainfo";
    is_among(&ALWAYS, name)
        || rest.is_some_and(|rest| is_among(&OF_SERVICE, rest))
        || (is_among(&WHERE_TYPED, name) && own_attribute(element, "type").is_some() && !is_left_clear)
}

/// An element's sensitive attribute.
pub(super) fn attribute(element: &Element) -> Option<&Attribute> {
    let (_, name) = ATTRIBUTES.iter().find(|(name, _)| element.is(name))?;
    own_attribute(element, name).filter(|attribute| !attribute.value.trim().is_empty())
}
