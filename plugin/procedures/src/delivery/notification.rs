//! What a carrier says: 6.3.7.1.2, 6.3.7.1.3 and 6.3.7.1.5.

use mcx_syntax::Uri;
use mcx_wire::{Field, Info};

use crate::event::subject::{Kind, Receipt};
use crate::records::subject::Subject;
use crate::sip::location::Location;

/// It is written from subjects for one sending, and never stored.
pub(crate) struct Notification {
    /// With no request URI.
    pub(crate) info: Info,
    pub(crate) location: Option<Location>,
    /// The controlling function's identity, where it is known.
    pub(super) sender: Option<Uri>,
}

impl Notification {
    /// The start or the end of a subject, written over `base`.
    pub(super) fn of(subject: &Subject, stands: bool, base: Info) -> Self {
        let info = base.with_optional(Field::CallingGroup, subject.group()).with(subject.id.kind.indicator(), stands);
        let Some(statement) = subject.statement(stands) else { return Self { info, location: None, sender: None } };
        let info = info
            .with_optional(Field::CallingUser, statement.by.as_ref())
            .with_optional(Field::OriginatedBy, statement.originated_by.as_ref())
            .with_optional(Field::Organisation, statement.organisation.as_ref())
            .with_optional(Field::FunctionalAlias, statement.alias.as_ref());
        Self { info, location: statement.location.clone(), sender: Some(statement.sender.clone()) }
    }

    /// Its states are for the caller to add, as far as they are still true.
    pub(super) fn receipt(subject: &Subject, receipt: &Receipt) -> Self {
        let received = if receipt.alert.is_some() { Field::AlertReceived } else { Field::EmergencyReceived };
        let info = Info::new(subject.id.service)
            .with_optional(Field::CallingGroup, receipt.names_group.then_some(&subject.id.target))
            .with_optional(Field::ClientId, receipt.client_id.as_ref())
            .with_optional(Field::Alert, receipt.alert)
            .with(received, true);
        Self { info, location: None, sender: Some(receipt.sender.clone()) }
    }

    pub(super) fn with_state(self, state: &Kind, stands: bool) -> Self {
        Self { info: self.info.with(state.indicator(), stands), ..self }
    }
}
