//! Planted faults. Each is made outside the component, by dropping or altering effects, outcomes, writes or work.

use mcx_host::store::Changes;

use super::checks::Breach;
use super::history::Fact;
use super::indicators::{Notification, Subject};
use super::network::{Sender, system_of};
use super::script::Feature;
use super::store::Mishap;
use super::world::World;
use crate::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fault {
    SendsBeforeTheCommit,
    ConflictsAreIgnored,
    TimersAreNotStored,
    PacedAlertsAreForgotten,
    /// 408 and 5xx.
    FailuresCountAsSent,
    OutcomesComeBeforeTheCopy,
    /// 3xx, 6xx, and 4xx but for 408 and 480.
    RefusalsAreNotRetried,
    /// A cancellation is not repeated after an alert that was still in flight.
    CancellationsGoOnce,
    PartnersAlertsAreNotStored,
    SecondDevicesAreSkipped,
    NewIdentitiesAreNotStored,
    DeregistrationsAreNotStored,
    DeaffiliationsAreNotStored,
    DeclinedInvitesCountAsTold,
    ReinvitesAreDropped,
    EmergenciesAreLeftOut,
    EndsOfPerilAreLeftOut,
    ReceiptsAreDropped,
    UnreadLmrEventsAreAcknowledged,
    ReloadsAreIgnored,
    RemovedUsersHearNothing,
    SuccessesCountAsFailures,
    DeletionsAreLost,
    FuelRunsOut,
    StopsDropHeldOutcomes,
    ExcessIsNotAnswered,
}

impl Fault {
    /// Each, with the features that it needs and the breach by which it must be caught.
    pub(super) const ALL: [(Self, &[Feature], Breach); 27] = [
        (Self::SendsBeforeTheCommit, &[Feature::Crashes], Breach::AlertNotShown),
        (Self::ConflictsAreIgnored, &[Feature::Crashes], Breach::AlertNotShown),
        (Self::TimersAreNotStored, &[Feature::LossyAccess], Breach::AlertNotShown),
        (Self::PacedAlertsAreForgotten, &[Feature::PileUp], Breach::AlertNotShown),
        (Self::FailuresCountAsSent, &[Feature::LossyAccess], Breach::AlertNotShown),
        (Self::FailuresCountAsSent, &[Feature::LossyTrunk], Breach::DevicesDisagree),
        (Self::OutcomesComeBeforeTheCopy, &[Feature::LossyAccess], Breach::EndedAlertShown),
        (Self::RefusalsAreNotRetried, &[Feature::LossyAccess], Breach::AlertNotShown),
        (Self::CancellationsGoOnce, &[Feature::LossyAccess], Breach::EndedAlertShown),
        (Self::PartnersAlertsAreNotStored, &[Feature::Partner], Breach::AlertNotShown),
        (Self::SecondDevicesAreSkipped, &[Feature::SecondDevices], Breach::AlertNotShown),
        (Self::NewIdentitiesAreNotStored, &[Feature::Registrations], Breach::AlertNotShown),
        (Self::DeregistrationsAreNotStored, &[Feature::N2, Feature::Registrations], Breach::WronglyRefused),
        (Self::DeaffiliationsAreNotStored, &[], Breach::OutsiderTold),
        (Self::DeclinedInvitesCountAsTold, &[Feature::Calls], Breach::AlertNotShown),
        (Self::ReinvitesAreDropped, &[Feature::Calls], Breach::EndedStateShown),
        (Self::EmergenciesAreLeftOut, &[Feature::Calls], Breach::StateNotShown),
        (Self::EndsOfPerilAreLeftOut, &[Feature::Calls], Breach::EndedStateShown),
        (Self::ReceiptsAreDropped, &[], Breach::WrongReceipt),
        (Self::UnreadLmrEventsAreAcknowledged, &[Feature::Lmr], Breach::EndedAlertShown),
        (Self::ReloadsAreIgnored, &[Feature::Reloads], Breach::WronglyAccepted),
        (Self::RemovedUsersHearNothing, &[Feature::Reloads], Breach::EndedAlertShown),
        (Self::SuccessesCountAsFailures, &[], Breach::NeverQuiet),
        (Self::DeletionsAreLost, &[Feature::WindDown], Breach::StoreNotEmptied),
        (Self::FuelRunsOut, &[], Breach::Trap),
        (Self::StopsDropHeldOutcomes, &[Feature::Crashes], Breach::WorkLost),
        (Self::ExcessIsNotAnswered, &[Feature::Overload], Breach::WorkLost),
    ];

    /// What is stored in place of these changes, if anything else.
    pub(super) fn alter_commit(self, changes: &Changes) -> Option<Changes> {
        let alters = matches!(self, Self::TimersAreNotStored | Self::PacedAlertsAreForgotten | Self::DeletionsAreLost);
        let mut changes = alters.then(|| changes.clone())?;
        match self {
            Self::TimersAreNotStored => {
                for due in changes.timers.values_mut() {
                    *due = None;
                }
            }
            Self::PacedAlertsAreForgotten => changes.timers.retain(|key, _| !key.starts_with("arrears ")),
            _ => changes.state.retain(|_, write| write.is_some()),
        }
        Some(changes)
    }
}

/// Renames an element, so that a client passes over it.
fn leave_out(request: &mut Message, element: &str) {
    request.body = String::from_utf8_lossy(&request.body).replace(element, "left-out").into();
}

impl World<'_> {
    /// What befalls the next commit, in place of what the dice chose.
    pub(super) fn planted_mishap(&mut self, mishap: Option<Mishap>) -> Option<Mishap> {
        match (self.fault, mishap) {
            _ if std::mem::take(&mut self.is_forgetful) => Some(Mishap::Forgotten),
            (Some(Fault::SendsBeforeTheCommit), Some(Mishap::Refused))
            | (Some(Fault::ConflictsAreIgnored), Some(Mishap::Conflict)) => Some(Mishap::Forgotten),
            _ => mishap,
        }
    }

    /// Whether a system answers this request and stores nothing of it.
    pub(super) fn forgets(&self, number: usize) -> bool {
        let request = &self.transactions[number].request;
        let sender = &self.transactions[number].sender;
        let removes = || request.header("Expires").as_deref() == Some("0");
        match (self.fault, request.method(), sender) {
            (Some(Fault::PartnersAlertsAreNotStored), Some("MESSAGE"), Sender::Node { .. }) => {
                Notification::read(request).group.is_some()
            }
            (Some(Fault::NewIdentitiesAreNotStored), Some("REGISTER"), Sender::Device(client, _)) => {
                self.handsets[client].identities.len() > 1
            }
            (Some(Fault::DeregistrationsAreNotStored), Some("REGISTER"), _)
            | (Some(Fault::DeaffiliationsAreNotStored), Some("PUBLISH"), Sender::Device(..)) => removes(),
            _ => false,
        }
    }

    /// May alter a request that a system sends. Whether it is dropped, and reported as delivered.
    pub(super) fn tamper(&mut self, request: &mut Message) -> bool {
        let Some(fault) = self.fault.filter(|_| system_of(request).is_none()) else { return false };
        let Some(&client) = self.clients_at(request.uri().expect("a request")).first() else { return false };
        let notification = Notification::read(request);
        let indicators = notification.indicators;
        let is_message = request.method() == Some("MESSAGE");
        match fault {
            Fault::EmergenciesAreLeftOut if is_message && indicators.emergency == Some(true) => {
                leave_out(request, "emergency-ind");
            }
            Fault::EndsOfPerilAreLeftOut if indicators.peril == Some(false) => leave_out(request, "imminentperil-ind"),
            _ => {}
        }
        match (fault, indicators.originated_by.or(notification.caller).zip(indicators.alert)) {
            (Fault::SecondDevicesAreSkipped, _) => is_message && client.is_second,
            (Fault::ReinvitesAreDropped, _) => request.method() == Some("INVITE") && request.tag("To").is_some(),
            (Fault::ReceiptsAreDropped, _) => notification.is_receipt,
            (Fault::RemovedUsersHearNothing, _) => is_message && !self.model.is_in_service(client.user),
            (Fault::CancellationsGoOnce, Some((originator, stands))) if is_message && !notification.is_receipt => {
                // Only once the device has heard it, so that a retry still goes.
                let subject = Subject::Alert(notification.group, originator);
                let raised = self.model.history.of(Fact::Stands(subject)).filter(|write| write.value).last();
                let mut heard = self.model.history.of(Fact::Shows(client, subject));
                !stands && heard.any(|write| !write.value && raised.is_some_and(|raised| write.start > raised.end))
            }
            _ => false,
        }
    }

    /// The outcome that a system is given for this response.
    pub(super) fn misreport(&self, number: usize, response: Message) -> Message {
        let request = &self.transactions[number].request;
        match (self.fault, request.method(), response.code()) {
            (Some(Fault::FailuresCountAsSent), Some("MESSAGE"), 408 | 480 | 500..600) => self.response(number, 200),
            (Some(Fault::RefusalsAreNotRetried), Some("MESSAGE"), status @ (300..500 | 600..))
                if ![408, 480].contains(&status) =>
            {
                self.response(number, 200)
            }
            (Some(Fault::DeclinedInvitesCountAsTold), Some("INVITE"), 486 | 603) if system_of(request).is_none() => {
                answer(request, 2000)
            }
            (Some(Fault::SuccessesCountAsFailures), Some("MESSAGE"), 200) if system_of(request).is_none() => {
                self.response(number, 503)
            }
            _ => response,
        }
    }
}
