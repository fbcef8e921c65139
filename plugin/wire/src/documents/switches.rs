//! The switches for signalling protection in a service configuration (TS 24.484 8.4, 9.4 and 10.4).

use serde::{Deserialize, Serialize};

use crate::Service;
use crate::xml::{Element, Fault};

/// How what is sent over one hop is protected.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Switches {
    /// Sensitive values are encrypted.
    pub confidentiality: bool,
    /// XML bodies are signed.
    pub integrity: bool,
}

impl Switches {
    /// Both on.
    pub const ON: Self = Self { confidentiality: true, integrity: true };

    /// Whether either is on.
    pub fn any(self) -> bool {
        self.confidentiality || self.integrity
    }
}

/// One service's switches. Each is on unless the document says otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Protection {
    /// Between a client and its server.
    pub clients: Switches,
    /// Between servers.
    pub servers: Switches,
}

impl Default for Protection {
    fn default() -> Self {
        Self { clients: Switches::ON, servers: Switches::ON }
    }
}

impl Protection {
    /// Reads them from a service configuration. One that cannot be read stays on, with a warning.
    pub fn read(root: &Element, service: Service, warnings: &mut Vec<Fault>) -> Self {
        let mut is_on = |group: &str, name: &str| {
            let mut found = ["on-network", "OnNetwork"]
                .into_iter()
                .filter_map(|network| root.find(&["service-configuration-params", network, group, name]));
            found.next().is_none_or(|switch| switch.boolean().map_err(|fault| warnings.push(fault)).unwrap_or(true))
        };
        let [confidentiality, integrity] =
            ["confidentiality-protection", "integrity-protection"].map(|name| is_on("signalling-protection", name));
        let servers = is_on(&format!("protection-between-{service}-servers"), "allow-signalling-protection");
        Self {
            clients: Switches { confidentiality, integrity },
            servers: Switches { confidentiality: servers, integrity: servers },
        }
    }
}
