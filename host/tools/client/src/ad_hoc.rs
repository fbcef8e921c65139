//! The client's side of ad hoc alerts, and its location reports.

use anyhow::Result;
use mcx_syntax::{Message, Uri, header};
use mcx_wire::headers::accept_contact;
use mcx_wire::location::Position;
use mcx_wire::{Body, Extension, Field, Info, Part};

use crate::{AlertState, Client};

/// An ad hoc alert that a user asks for.
#[derive(Clone, Debug, Default)]
pub struct AdHocAlert {
    /// Whom it is for, such as `near:500`.
    pub criteria: String,
    /// Why, for people.
    pub reason: Option<String>,
    /// Where the user is.
    pub position: Option<Position>,
    /// The user's functional alias.
    pub alias: Option<Uri>,
}

impl Client {
    /// Raises one. The receipt completes it, and not the 200.
    pub fn raise_ad_hoc(&mut self, alert: &AdHocAlert) -> Message {
        self.in_emergency = true;
        self.ad_hoc_alert = AlertState::ConfirmPending;
        self.ad_hoc_group = None;
        self.notification(&self.ad_hoc_info(true, None, Some(alert)), alert.position)
    }

    /// Replaces the criteria of the user's own. Without a group, the server takes their only one.
    pub fn modify_ad_hoc(&self, group: Option<&Uri>, alert: &AdHocAlert) -> Message {
        let info = self.ad_hoc_info(true, group.or(self.ad_hoc_group.as_ref()), Some(alert));
        self.notification(&info.with_extension(Extension::Asks, Some(Extension::MODIFICATION)), alert.position)
    }

    /// Cancels the user's own, or one that they take part in.
    pub fn cancel_ad_hoc(&mut self, group: Option<&Uri>) -> Message {
        if self.ad_hoc_alert != AlertState::NoAlert && group.is_none_or(|it| Some(it) == self.ad_hoc_group.as_ref()) {
            self.ad_hoc_alert = AlertState::CancelPending;
        }
        self.notification(&self.ad_hoc_info(false, group.or(self.ad_hoc_group.as_ref()), None), None)
    }

    /// Takes the final response to any of the three, and gives the group that it names.
    pub fn on_ad_hoc_response(&mut self, status: u16, body: &Body) -> Result<Option<Uri>> {
        let group = Info::find(body)?.map(|info| info.uri(Field::CallingGroup)).transpose()?.flatten();
        match (self.ad_hoc_alert, status) {
            (AlertState::ConfirmPending, 300..) => self.ad_hoc_alert = AlertState::NoAlert,
            (AlertState::ConfirmPending, _) => self.ad_hoc_group.clone_from(&group),
            (AlertState::CancelPending, 300..) => self.ad_hoc_alert = AlertState::Initiated,
            _ => {}
        }
        Ok(group)
    }

    /// TS 24.379 13.3.4.2: a MESSAGE whose only body is the location.
    pub fn report(&self, position: Position) -> Message {
        let crate::Identity { service, public, server, .. } = &self.identity;
        let report = position.to_report(*service, self.in_emergency);
        let (content_type, body) = Body(vec![Part::new(service.names().location_type, &report)]).write();
        let preferred = header("P-Preferred-Identity", format!("<{public}>"));
        let mut headers = vec![header("P-Preferred-Service", service.names().icsi), preferred, content_type];
        headers.extend(accept_contact(*service));
        Message { headers, body, ..Message::request("MESSAGE", server.as_str()) }
    }

    fn ad_hoc_info(&self, stands: bool, group: Option<&Uri>, alert: Option<&AdHocAlert>) -> Info {
        Info::new(self.identity.service)
            .with_optional(Field::RequestUri, group)
            .with(Field::ClientId, &self.identity.client)
            .with_optional(Field::FunctionalAlias, alert.and_then(|alert| alert.alias.as_ref()))
            .with_extension(Extension::AdHocAlert, Some(stands))
            .with_extension(Extension::Criteria, alert.map(|alert| &alert.criteria))
            .with_extension(Extension::Reason, alert.and_then(|alert| alert.reason.as_ref()))
    }
}
