//! The small bodies that other specifications lend to the mission-critical procedures.

use anyhow::{Context, Result};
use mcx_syntax::Uri;
use mcx_syntax::header::number;
use serde::{Deserialize, Serialize};

use crate::Body;
use crate::xml::{self, DECLARATION, Element, escape};

/// RFC 4661.
pub const FILTER_TYPE: &str = "application/simple-filter+xml";
/// RFC 4354.
pub const SETTINGS_TYPE: &str = "application/poc-settings+xml";
/// RFC 4826.
pub const RESOURCE_LISTS_TYPE: &str = "application/resource-lists+xml";

fn root(body: &Body, media_type: &str) -> Result<Option<Element>> {
    let read = |bytes| Element::parse(bytes).with_context(|| format!("unreadable {media_type}"));
    body.part(media_type).map(|part| read(&part.bytes)).transpose()
}

/// The ID of the one tuple that a subscription's filter selects (TS 24.282, 8.4.2).
pub fn filtered_tuple(body: &Body) -> Result<Option<String>> {
    let Some(root) = root(body, FILTER_TYPE)? else { return Ok(None) };
    let id = |include: &&Element| Some(include.text.split_once("@id")?.1.split(['"', '\'']).nth(1)?.to_owned());
    Ok(root.all(&["filter", "what", "include"]).iter().find_map(id))
}

/// A filter that selects one user's tuple of a group's affiliations.
pub fn filter_xml(user: &Uri) -> String {
    format!(
        "{DECLARATION}<filter-set xmlns=\"urn:ietf:params:xml:ns:simple-filter\"><ns-bindings>\
         <ns-binding prefix=\"pidf\" urn=\"urn:ietf:params:xml:ns:pidf\"/></ns-bindings><filter id=\"user\"><what>\
         <include>//pidf:presence/pidf:tuple[@id=\"{}\"]</include></what></filter></filter-set>",
        escape(user.as_str())
    )
}

/// The index of the user profile that a client's settings select (TS 24.282, 7.4).
pub fn selected_profile(body: &Body) -> Result<Option<u64>> {
    let Some(root) = root(body, SETTINGS_TYPE)? else { return Ok(None) };
    let Some(selected) = root.find(&["entity", "selected-user-profile-index"]) else { return Ok(None) };
    let index = selected.find(&["user-profile-index"]).unwrap_or(selected);
    number(&index.text).map(Some).context("<user-profile-index> is not a whole number")
}

/// Whether a client answers calls by itself (RFC 5373).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[allow(missing_docs, reason = "they are named as in the Answer-Mode header")]
pub enum AnswerMode {
    Auto,
    Manual,
}

impl AnswerMode {
    /// Reads the header's word, or that of the settings.
    pub fn named(word: &str) -> Option<Self> {
        match word.to_ascii_lowercase().as_str() {
            "auto" | "automatic" | "auto-answer" => Some(Self::Auto),
            "manual" | "manual-answer" => Some(Self::Manual),
            _ => None,
        }
    }

    /// The header's word.
    pub fn name(self) -> &'static str {
        ["Auto", "Manual"][self as usize]
    }
}

/// The answer mode in a client's settings (RFC 4354, 6.1).
pub fn answer_mode(body: &Body) -> Result<Option<AnswerMode>> {
    let root = root(body, SETTINGS_TYPE)?;
    Ok(root.and_then(|root| AnswerMode::named(&root.find(&["entity", "am-settings", "answer-mode"])?.text)))
}

/// The URI of each entry of the resource lists, as written.
pub fn listed_resources(body: &Body) -> Result<Vec<String>> {
    let Some(root) = root(body, RESOURCE_LISTS_TYPE)? else { return Ok(Vec::new()) };
    let uri = |entry: &Element| entry.attribute("uri").map(str::to_owned).context("<entry> has no uri attribute");
    root.all(&["list", "entry"]).into_iter().map(uri).collect()
}

/// A resource list of one user.
pub fn resource_list_xml(user: &Uri) -> String {
    let entry = format!("<entry uri=\"{}\"/>", escape(user.as_str()));
    format!(
        "{DECLARATION}<resource-lists xmlns=\"urn:ietf:params:xml:ns:resource-lists\"><list>{entry}</list></resource-lists>"
    )
}

/// The user that a resource list of one entry names.
pub fn listed_user(body: &Body) -> Result<Option<Uri>> {
    match &listed_resources(body)?[..] {
        [only] => xml::identity(only.split('?').next().unwrap_or_default()).map(Some),
        _ => Ok(None),
    }
}
