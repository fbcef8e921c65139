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

/// The types of the `mcx:plugin` WIT package, whose comments are their reference.
pub mod wit {
    pub use crate::bindings::exports::mcx::plugin::lmr::{
        RadioAction, RadioEvent, RadioEventKind, RadioRefusal, RadioRequest,
    };
    pub use crate::bindings::exports::mcx::plugin::operator::{
        Affiliation, Area, AreaOrder, AuditEntry, Binding, GroupState, Objection, Order, Recipient, Step, User, Verb,
    };
    pub use crate::bindings::exports::mcx::plugin::site::Description;
    pub use crate::bindings::mcx::plugin::alerts::{
        Acknowledgement, AdHoc, Alert, AlertId, Cancellation, Notice, Refusal,
    };
    pub use crate::bindings::mcx::plugin::types::*;
    pub use crate::bindings::mcx::plugin::units::Position;
}

impl wit::Objection {
    /// In words for the operator.
    pub fn cause(&self) -> &str {
        let (Self::Invalid(cause) | Self::NothingStands(cause) | Self::Ambiguous(cause)) = self;
        cause
    }
}

impl wit::Arrival {
    /// For a request that came by no flow, at a host that is not congested.
    pub fn new(transaction: String, origin: wit::Origin) -> Self {
        Self { transaction, origin, congested: false, local_contact: None, flow: None }
    }
}

impl wit::Reply {
    /// A host's own response to the request of this transaction.
    pub fn to(transaction: String, response: wit::Response) -> Self {
        Self { transaction, response, to_tag: None, cache: false }
    }
}
