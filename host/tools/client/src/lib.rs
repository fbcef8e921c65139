//! The client's side of emergency alerts (TS 24.379 12.1.1, and its twins), without I/O.
//!
//! A [`Client`] makes requests and reads what comes back; its user sends and receives them. With the feature `agent`,
//! `agent::Agent` does that over UDP and TCP.

mod ad_hoc;
#[cfg(feature = "agent")]
pub mod agent;
mod news;
mod notification;
mod protection;
mod requests;
mod states;

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use mcx_syntax::{Message, Uri};
use mcx_wire::documents::{Permission, Profile};
use mcx_wire::location::Position;
use mcx_wire::{Body, Field, Info, Service};

pub use ad_hoc::AdHocAlert;
pub use news::{News, Topic};
pub use notification::{Indication, Kind};
pub use protection::Protection;
pub use states::{AlertState, CallState, GroupState, GroupStates};

/// Who a client is.
#[derive(Clone, Debug)]
pub struct Identity {
    /// Its service.
    pub service: Service,
    /// Its user's ID.
    pub user: Uri,
    /// Its public user identity.
    pub public: Uri,
    /// Its client ID.
    pub client: String,
    /// The public service identity of its participating function.
    pub server: Uri,
}

/// One client's emergency states.
#[derive(Clone, Debug)]
pub struct Client {
    /// Who it is.
    pub identity: Identity,
    /// Without one it leaves every check to the server.
    pub profile: Option<Profile>,
    /// The MCPTT emergency state. Only the user, or the end of their alert at their own request, clears it.
    pub in_emergency: bool,
    alert: AlertState,
    groups: BTreeMap<Uri, GroupStates>,
    ad_hoc_alert: AlertState,
    ad_hoc_group: Option<Uri>,
}

/// What a cancellation asks for (TS 24.379, 12.1.1.2).
#[derive(Clone, Debug, Default)]
pub struct Cancellation {
    /// Whose alert, if not the user's own.
    pub originated_by: Option<Uri>,
    /// End the group's in-progress emergency state too.
    pub emergency: bool,
}

impl Client {
    /// A client in no emergency.
    pub fn new(identity: Identity, profile: Option<Profile>) -> Self {
        Self {
            identity,
            profile,
            in_emergency: false,
            alert: AlertState::NoAlert,
            groups: BTreeMap::new(),
            ad_hoc_alert: AlertState::NoAlert,
            ad_hoc_group: None,
        }
    }

    /// MEA.
    pub fn alert_state(&self) -> AlertState {
        self.alert
    }

    /// MEG, MEGC, MIG and MIGC.
    pub fn group(&self, group: &Uri) -> GroupStates {
        self.groups.get(group).copied().unwrap_or_default()
    }

    /// Those states, for the user agent that makes the client's calls.
    pub fn group_mut(&mut self, group: &Uri) -> &mut GroupStates {
        self.groups.entry(group.clone()).or_default()
    }

    /// 12.1.1.1, with the check of 6.2.8.1.6. `target` is a group or a user.
    pub fn raise(&mut self, target: &Uri, position: Option<Position>, alias: Option<&Uri>) -> Result<Message> {
        if let Some(profile) = &self.profile {
            ensure!(profile.allows(Permission::RaiseAlert), "the user profile does not allow alerts");
            let is_allowed = profile.alert_group.includes(target) || profile.alert_user.includes(target);
            ensure!(is_allowed, "the user profile does not allow an alert to {target}");
        }
        self.in_emergency = true;
        self.alert = AlertState::ConfirmPending;
        let info = self.info(target).with(Field::Alert, true).with_optional(Field::FunctionalAlias, alias);
        Ok(self.notification(&info, position))
    }

    /// Takes the final response to [`Client::raise`]. A refusal leaves the emergency state set.
    pub fn on_raise_response(&mut self, status: u16) {
        // Another's cancellation may have overtaken the response.
        if self.alert == AlertState::ConfirmPending {
            self.alert = if (200..300).contains(&status) { AlertState::Initiated } else { AlertState::NoAlert };
        }
    }

    /// 12.1.1.2. The receipt ends the alert state, and not the 200.
    pub fn cancel(&mut self, target: &Uri, cancellation: &Cancellation) -> Result<Message> {
        let other = cancellation.originated_by.as_ref().filter(|originator| **originator != self.identity.user);
        if let Some(profile) = &self.profile {
            ensure!(profile.may_cancel_alert(other.is_none()), "the user profile does not allow cancelling this alert");
            let may_end_emergency = !cancellation.emergency || profile.allows(Permission::CancelGroupEmergency);
            ensure!(may_end_emergency, "the user profile does not allow cancelling a group's emergency");
        }
        if other.is_none() {
            self.alert = AlertState::CancelPending;
        }
        if cancellation.emergency {
            self.group_mut(target).emergency = GroupState::CancelPending;
        }
        let info = self.info(target).with(Field::Alert, false).with_optional(Field::OriginatedBy, other);
        Ok(self.notification(&info.with_optional(Field::Emergency, cancellation.emergency.then_some(false)), None))
    }

    /// Takes the final response to [`Client::cancel`]. After a refusal, what was to end still stands.
    pub fn on_cancel_response(&mut self, target: &Uri, status: u16) {
        if status >= 300 {
            if self.alert == AlertState::CancelPending {
                self.alert = AlertState::Initiated;
            }
            if self.group(target).emergency == GroupState::CancelPending {
                self.group_mut(target).emergency = GroupState::InProgress;
            }
        }
    }

    /// 12.1.1.3: reads a MESSAGE, or an INVITE or INFO of a call, and gives what to show the user.
    /// The caller answers it with 200, or on an error with 400; an error changes no state.
    pub fn receive(&mut self, request: &Message) -> Result<Vec<Indication>> {
        let body = Body::parse(&request.headers, &request.body)?;
        match Info::find(&body)?.filter(|info| info.service == self.identity.service) {
            Some(info) => notification::read(self, &info, &body),
            None => Ok(Vec::new()),
        }
    }

    fn info(&self, target: &Uri) -> Info {
        Info::new(self.identity.service).with(Field::RequestUri, target).with(Field::ClientId, &self.identity.client)
    }
}
