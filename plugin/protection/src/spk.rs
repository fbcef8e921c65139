//! The file that holds an SPK, the key that two systems' operators have agreed on. No specification gives it a form.

use mcx_syntax::uri::host_and_port;
use mcx_wire::xml::{DECLARATION, Element, Fault, boolean, write_attribute};
use serde::{Deserialize, Serialize};

use crate::octets::{from_hex, hex};
use crate::{Key, KeyId, Purpose, Secret};

const ROOT: &str = "signalling-protection-key";

/// An SPK, and how it is used.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Spk {
    /// The domains of the partners that share it, in lower case.
    pub partners: Vec<String>,
    /// Its name.
    pub id: KeyId,
    /// The key.
    pub secret: Secret<16>,
    /// The identity in the derivation. Without one, that is the sending server's public service identity.
    pub identity: Option<String>,
    /// It is accepted, but nothing is sent under it: it is on its way in or out.
    pub is_receive_only: bool,
}

impl Spk {
    /// The key for what the server of this identity sends.
    pub fn key_of(&self, sender: &str) -> Key {
        Key::derive(&self.secret, self.id, self.identity.as_deref().unwrap_or(sender))
    }

    /// None for another kind of document.
    pub fn read(root: &Element) -> Option<Result<Self, Fault>> {
        root.is(ROOT).then(|| Self::read_root(root))
    }

    fn read_root(root: &Element) -> Result<Self, Fault> {
        const ATTRIBUTES: [&str; 4] = ["partner", "id", "identity", "receive-only"];
        if let Some(name) = root.attributes.iter().map(|it| it.name.as_str()).find(|name| !ATTRIBUTES.contains(name)) {
            return Err(root.fault(&format!("has no attribute {name}; use {}", ATTRIBUTES.join(", "))));
        }
        let partners: Vec<_> =
            root.attribute("partner").unwrap_or_default().split_whitespace().map(str::to_ascii_lowercase).collect();
        if partners.is_empty() || !partners.iter().all(|domain| matches!(host_and_port(domain), Some((_, None)))) {
            return Err(root.fault("needs a partner attribute, with the domain of a [[partner]]"));
        }
        let id = root.attribute("id").and_then(from_hex).map(KeyId).filter(|id| id.is_for(Purpose::Spk));
        let is_receive_only = root.attribute("receive-only").map_or(Some(false), boolean);
        Ok(Self {
            partners,
            id: id.ok_or_else(|| root.fault("needs an id attribute of 8 hexadecimal digits, the first of them 3"))?,
            secret: Secret(from_hex(&root.text).ok_or_else(|| root.fault("does not hold 32 hexadecimal digits"))?),
            identity: root.attribute("identity").map(str::to_owned),
            is_receive_only: is_receive_only
                .ok_or_else(|| root.fault("has a receive-only that is not true or false"))?,
        })
    }

    /// The file.
    pub fn to_xml(&self) -> String {
        let mut out = format!("{DECLARATION}<{ROOT}");
        write_attribute(&mut out, "partner", &self.partners.join(" "));
        write_attribute(&mut out, "id", &hex(&self.id.0));
        if let Some(identity) = &self.identity {
            write_attribute(&mut out, "identity", identity);
        }
        if self.is_receive_only {
            write_attribute(&mut out, "receive-only", "true");
        }
        format!("{out}>{}</{ROOT}>\n", hex(&self.secret.0))
    }
}
