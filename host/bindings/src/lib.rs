//! wasmtime's bindings of `wit/`.

#[allow(missing_docs, unreachable_pub, reason = "generated; `wit/` documents it")]
pub mod bindings {
    wasmtime::component::bindgen!({
        path: "../../wit",
        world: "plugin",
        imports: { default: trappable },
        additional_derives: [PartialEq, serde::Serialize, serde::Deserialize],
    });
}

#[allow(missing_docs, unreachable_pub, reason = "generated; `wit/` documents it")]
pub mod extension {
    wasmtime::component::bindgen!({
        path: ["../../wit", "../../wit/operator"],
        world: "mcx:operator/extension",
        additional_derives: [PartialEq, serde::Serialize, serde::Deserialize],
        with: { "mcx:plugin/types": crate::bindings::mcx::plugin::types },
    });
}

/// The types of the `mcx:plugin` WIT package, whose comments are their reference.
pub mod wit {
    pub use crate::bindings::exports::mcx::plugin::inspect::{
        Affiliation, Alert, AuditEntry, GroupState, Recipient, Step,
    };
    pub use crate::bindings::exports::mcx::plugin::lmr::{
        RadioAction, RadioEvent, RadioEventKind, RadioRefusal, RadioRequest,
    };
    pub use crate::bindings::exports::mcx::plugin::site::{Description, Setting, Table, Value};
    pub use crate::bindings::mcx::plugin::types::*;
}

use extension::exports::mcx::operator::control_room::{Alert, AlertId, AuditEntry, Objection, Recipient};

impl Objection {
    /// In words for the operator.
    pub fn cause(&self) -> &str {
        let (Self::Invalid(cause) | Self::NothingStands(cause) | Self::Ambiguous(cause)) = self;
        cause
    }
}

impl From<&wit::Alert> for Alert {
    fn from(alert: &wit::Alert) -> Self {
        let wit::Alert { service, group, user, raised, organisation, alias, position, recipients } = alert;
        let target = group.as_ref().or(recipients.first().map(|only| &only.user)).cloned().unwrap_or_default();
        Self {
            id: AlertId { service: service.clone(), target, user: user.clone() },
            is_for_group: group.is_some(),
            raised: *raised,
            organisation: organisation.clone(),
            alias: alias.clone(),
            position: *position,
            located: None,
            radius: None,
            ad_hoc: None,
            acknowledged: None,
        }
    }
}

impl From<wit::Recipient> for Recipient {
    fn from(wit::Recipient { user, address, attempts, waiting }: wit::Recipient) -> Self {
        Self { user, address, attempts, waiting }
    }
}

impl From<wit::AuditEntry> for AuditEntry {
    fn from(wit::AuditEntry { time, event, service, target, originator, user }: wit::AuditEntry) -> Self {
        Self {
            time,
            event,
            service,
            target,
            originator,
            user,
            operator: None,
            reason: None,
            cause: None,
            criteria: None,
        }
    }
}
