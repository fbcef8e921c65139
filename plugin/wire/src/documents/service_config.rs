//! Service configuration: TS 24.484 8.4, 9.4 and 10.4.

use serde::{Deserialize, Serialize};

use crate::Service;
use crate::xml::{Element, Fault};

/// The priority of a communication, lowest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Priority {
    /// Neither of the others.
    Normal,
    /// Imminent peril.
    ImminentPeril,
    /// Emergency.
    Emergency,
}

/// The settings of one service in one domain.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ServiceConfig {
    /// The services that it is for: the one that its namespace names, else all.
    pub services: Vec<Service>,
    /// In lower case; empty if it names none.
    pub domain: String,
    resource_priorities: [Option<String>; 3],
}

impl ServiceConfig {
    pub(super) fn read(root: &Element) -> Result<Self, Fault> {
        let named = Service::ALL.into_iter().find(|service| root.namespace.contains(service.names().name));
        let params = root.find(&["service-configuration-params"]);
        let params = params.ok_or_else(|| root.fault("has no <service-configuration-params>"))?;
        let read = |level: &str| {
            let name = format!("{level}-resource-priority");
            let element = params.find(&["on-network", &name]).or_else(|| params.find(&["OnNetwork", &name]));
            element.map(resource_priority).transpose()
        };
        Ok(Self {
            services: named.map_or(Service::ALL.to_vec(), |service| vec![service]),
            domain: params.attribute("domain").unwrap_or_default().to_ascii_lowercase(),
            resource_priorities: [read("normal")?, read("imminent-peril")?, read("emergency")?],
        })
    }

    /// TS 24.282 6.3.7.1.4: the Resource-Priority value, as `namespace.priority`.
    pub fn resource_priority(&self, priority: Priority) -> Option<&str> {
        self.resource_priorities[priority as usize].as_deref()
    }
}

fn resource_priority(element: &Element) -> Result<String, Fault> {
    let token = |name: &str| {
        let child = element.find(&[name]).ok_or_else(|| element.fault(&format!("has no <{name}>")))?;
        let is_token = child.text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-!%*_+`'~".contains(&byte));
        if is_token && !child.text.is_empty() {
            Ok(&child.text)
        } else {
            Err(child.fault("is not a token of RFC 4412"))
        }
    };
    Ok(format!("{}.{}", token("resource-priority-namespace")?, token("resource-priority-priority")?))
}
