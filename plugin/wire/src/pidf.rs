//! Affiliations and functional aliases in PIDF: TS 24.282 8.4.1, and TS 24.379 9.3.1 and 9A.3.1.

use std::fmt::Write;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use mcx_syntax::Uri;

use crate::Service;
use crate::xml::{DECLARATION, Element, Fault, escape, write_attribute};

/// The media type of a [`Presence`].
pub const MEDIA_TYPE: &str = "application/pidf+xml";
/// The media type that older clients send in place of PIDF; see [`parse_commands`].
pub const COMMAND_MEDIA_TYPE: &str = "application/vnd.3gpp.mcptt-affiliation-command+xml";

/// What a presence document is about.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub enum Topic {
    /// One user's affiliations: a tuple for each client, an item for each group.
    UserAffiliations,
    /// One group's affiliations: a tuple for each user, an item for each client.
    GroupAffiliations,
    /// One user's functional aliases: a tuple for each client, and no items.
    Aliases,
}

impl Topic {
    /// The attribute of `<affiliation>` that holds an item's ID.
    fn attribute(self) -> &'static str {
        if self == Self::GroupAffiliations { "client" } else { "group" }
    }
}

/// A presence document.
#[derive(Clone, Debug, PartialEq)]
pub struct Presence {
    /// What it is about.
    pub topic: Topic,
    /// The user or the group.
    pub entity: Uri,
    /// Its clients or its users.
    pub tuples: Vec<Tuple>,
    /// Ties a NOTIFY to the PUBLISH that caused it.
    pub p_id: Option<String>,
    /// The same for a PUBLISH about aliases.
    pub alias_p_id: Option<String>,
}

/// What one client, or one user, has.
#[derive(Clone, Debug, PartialEq)]
pub struct Tuple {
    /// The client or the user.
    pub id: String,
    /// Its groups or its clients.
    pub items: Vec<Item>,
    /// A client's functional aliases.
    pub aliases: Vec<Item>,
}

/// An affiliation or an alias.
#[derive(Clone, Debug, PartialEq)]
pub struct Item {
    /// The group, the client or the alias.
    pub id: String,
    /// Such as "affiliated"; only servers send it.
    pub status: Option<String>,
    /// An `xs:dateTime`; only servers send it.
    pub expires: Option<String>,
}

impl Item {
    /// An item as a PUBLISH has it.
    pub fn new(id: impl ToString) -> Self {
        Self { id: id.to_string(), status: None, expires: None }
    }

    /// An item as a NOTIFY has it. `expires` is in milliseconds since the Unix epoch.
    pub fn notified(id: impl ToString, status: Option<&str>, expires: u64) -> Self {
        let expires = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(expires));
        Self { id: id.to_string(), status: status.map(str::to_owned), expires: Some(expires.to_string()) }
    }
}

impl Presence {
    /// A document with no tuples.
    pub fn new(topic: Topic, entity: Uri) -> Self {
        Self { topic, entity, tuples: Vec::new(), p_id: None, alias_p_id: None }
    }

    /// Reads a document about affiliations of the `expected` kind, or one about aliases.
    pub fn parse(bytes: &[u8], expected: Topic) -> Result<Self> {
        Self::read(bytes, expected).context("unreadable pidf")
    }

    fn read(bytes: &[u8], expected: Topic) -> Result<Self> {
        let root = Element::parse(bytes)?;
        ensure!(root.is("presence"), "the root element is not <presence>");
        let has = |name| root.find(&["tuple", "status", name]).is_some();
        // A client that gives up its last alias may leave only the namespace to show what it means.
        let declares_aliases = root.find(&["p-id"]).is_none() && memchr::memmem::find(bytes, b"PresInfoFA").is_some();
        let about_aliases = has("functionalAlias") || root.find(&["p-id-fa"]).is_some() || declares_aliases;
        let topic = if about_aliases && !has("affiliation") { Topic::Aliases } else { expected };
        let tuples = root.all(&["tuple"]).into_iter().map(|tuple| read_tuple(tuple, topic));
        Ok(Self {
            topic,
            entity: root.uri_attribute("entity")?,
            tuples: tuples.collect::<Result<_, _>>()?,
            p_id: root.find(&["p-id"]).map(|element| element.text.clone()),
            alias_p_id: root.find(&["p-id-fa"]).map(|element| element.text.clone()),
        })
    }

    /// The document, with the service's namespaces.
    pub fn to_xml(&self, service: Service) -> String {
        let prefix = format!("{service}PI10");
        let alias_prefix = format!("{service}PIFA10");
        let mut out = format!("{DECLARATION}<presence xmlns=\"urn:ietf:params:xml:ns:pidf\"");
        if self.topic != Topic::Aliases {
            write_attribute(&mut out, &format!("xmlns:{prefix}"), &service.namespace("PresInfo"));
        }
        let has_aliases = self.alias_p_id.is_some() || self.tuples.iter().any(|tuple| !tuple.aliases.is_empty());
        if self.topic == Topic::Aliases || has_aliases {
            write_attribute(&mut out, &format!("xmlns:{alias_prefix}"), &service.namespace("PresInfoFA"));
        }
        let _ = write!(out, " entity=\"{}\">", escape(self.entity.as_str()));
        for tuple in &self.tuples {
            let _ = write!(out, "<tuple id=\"{}\"><status>", escape(&tuple.id));
            write_items(&mut out, &format!("{prefix}:affiliation"), self.topic.attribute(), &tuple.items);
            write_items(&mut out, &format!("{alias_prefix}:functionalAlias"), "functionalAliasID", &tuple.aliases);
            out += "</status></tuple>";
        }
        for (prefix, name, id) in [(prefix, "p-id", &self.p_id), (alias_prefix, "p-id-fa", &self.alias_p_id)] {
            if let Some(id) = id {
                let _ = write!(out, "<{prefix}:{name}>{}</{prefix}:{name}>", escape(id));
            }
        }
        out + "</presence>"
    }
}

fn write_items(out: &mut String, element: &str, attribute: &str, items: &[Item]) {
    for item in items {
        let _ = write!(out, "<{element}");
        write_attribute(out, attribute, &item.id);
        if let Some(status) = &item.status {
            write_attribute(out, "status", status);
        }
        if let Some(expires) = &item.expires {
            write_attribute(out, "expires", expires);
        }
        *out += "/>";
    }
}

fn read_tuple(tuple: &Element, topic: Topic) -> Result<Tuple, Fault> {
    let required = |element: &Element, name: &str| {
        let value = element.attribute(name).filter(|value| !value.is_empty());
        value.map(str::to_owned).ok_or_else(|| element.fault(&format!("has no {name} attribute")))
    };
    let items = |element, attribute| {
        let read = |item: &Element| {
            let optional = |name| item.attribute(name).map(str::to_owned);
            Ok(Item { id: required(item, attribute)?, status: optional("status"), expires: optional("expires") })
        };
        tuple.all(&["status", element]).into_iter().map(read).collect::<Result<_, Fault>>()
    };
    Ok(Tuple {
        // A client that has no ID yet leaves it empty.
        id: if tuple.attribute("id") == Some("") { String::new() } else { required(tuple, "id")? },
        items: items("affiliation", topic.attribute())?,
        aliases: items("functionalAlias", "functionalAliasID")?,
    })
}

/// Reads an affiliation command (TS 24.379, F.4): each group, and whether to affiliate to it or to leave it.
pub fn parse_commands(bytes: &[u8]) -> Result<Vec<(Uri, bool)>> {
    fn collect(parent: &Element, commands: &mut Vec<(Uri, bool)>) -> Result<(), Fault> {
        for command in &parent.children {
            if !command.is("affiliate") && !command.is("de-affiliate") {
                collect(command, commands)?;
                continue;
            }
            let elements = command.all(&["group"]).into_iter().chain(parent.all(&["mcptt-group-id"]));
            for group in command.attribute("group").into_iter().chain(elements.map(|group| group.text.as_str())) {
                commands.push((command.uri(group)?, command.is("affiliate")));
            }
        }
        Ok(())
    }
    let mut commands = Vec::new();
    Element::parse(bytes).and_then(|root| collect(&root, &mut commands)).context("unreadable affiliation command")?;
    ensure!(!commands.is_empty(), "the affiliation command names no group");
    Ok(commands)
}
