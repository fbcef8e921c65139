//! The info body that tells of a subject, or confirms a request: 6.3.7.1.2, 6.3.7.1.3 and 6.3.7.1.5.

use mcx_syntax::Uri;
use mcx_wire::{Extension, Field, Info};

use crate::event::subject::{Kind, Receipt, is_ad_hoc_group};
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
        let info = with_indicator(subject, stands, base.with_optional(Field::CallingGroup, subject.group()));
        let Some(statement) = subject.statement(stands) else { return Self { info, location: None, sender: None } };
        let info = info
            .with_optional(Field::CallingUser, statement.by.as_ref())
            .with_optional(Field::OriginatedBy, statement.originated_by.as_ref())
            .with_optional(Field::Organisation, statement.organisation.as_ref())
            .with_optional(Field::FunctionalAlias, statement.alias.as_ref());
        let location = statement.location.clone().filter(|_| stands || !is_ad_hoc(subject));
        Self { info, location, sender: Some(statement.sender.clone()) }
    }

    /// Its states are for the caller to add, as far as they are still true.
    pub(super) fn receipt(subject: &Subject, receipt: &Receipt) -> Self {
        let received = if receipt.alert.is_some() { Field::AlertReceived } else { Field::EmergencyReceived };
        let info = Info::new(subject.id.service)
            .with_optional(Field::CallingGroup, receipt.names_group.then_some(&subject.id.target))
            .with_optional(Field::ClientId, receipt.client_id.as_ref());
        let info = if is_ad_hoc(subject) {
            with_criteria(subject, info.with_extension(Extension::AdHocAlert, receipt.alert))
                .with_extension(Extension::AdHocAlertReceived, Some(true))
        } else {
            info.with_optional(Field::Alert, receipt.alert).with(received, true)
        };
        Self { info, location: None, sender: Some(receipt.sender.clone()) }
    }

    pub(super) fn with_state(self, state: &Kind, stands: bool) -> Self {
        Self { info: self.info.with(state.indicator(), stands), ..self }
    }
}

/// A partner's ad hoc alert reaches us only as an ordinary one.
fn is_ad_hoc(subject: &Subject) -> bool {
    subject.id.is_ad_hoc() && !subject.is_partners
}

fn with_criteria(subject: &Subject, info: Info) -> Info {
    info.with_extension(Extension::Criteria, subject.criteria().map(|criteria| &criteria.text))
}

/// An operator's ad hoc alert has both indicators, so that a radio which knows only the ordinary one shows it too.
fn with_indicator(subject: &Subject, stands: bool, info: Info) -> Info {
    if !is_ad_hoc(subject) {
        let is_ad_hoc_emergency = subject.id.kind == Kind::Emergency && is_ad_hoc_group(&subject.id.target);
        let info = info.with_extension(Extension::AdHocEmergency, is_ad_hoc_emergency.then_some(stands));
        return info.with(subject.id.kind.indicator(), stands);
    }
    let reason = subject.selection.as_ref().and_then(|selection| selection.reason.as_ref()).filter(|_| stands);
    with_criteria(subject, info.with_extension(Extension::AdHocAlert, Some(stands)))
        .with_extension(Extension::Reason, reason)
        .with_optional(Field::Alert, subject.operator().map(|_| stands))
}
