//! What a user profile allows with ad hoc alerts (TS 24.484, under `ruleset/rule/actions/anyExt`).

use serde::{Deserialize, Serialize};

use super::any_true;
use crate::Service;
use crate::xml::{Element, Fault};

/// One that is absent is not allowed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum AdHocPermission {
    /// To raise an alert, and to change its criteria.
    Raise,
    /// To cancel one that the user has raised, or takes part in.
    Cancel,
    /// To be sent the lists of participants.
    SeeParticipants,
    /// To call an alert's group.
    Call,
}

impl AdHocPermission {
    /// Every permission.
    pub const ALL: &[Self] = &[Self::Raise, Self::Cancel, Self::SeeParticipants, Self::Call];

    /// The name of its element.
    pub fn element(self, service: Service) -> &'static str {
        match (self, service) {
            (Self::Raise, _) => "allow-activate-adhoc-group-emergency-alert",
            (Self::Cancel, _) => "allow-cancel-adhoc-group-emergency-alert",
            (Self::SeeParticipants, _) => "allow-to-recv-adhoc-group-emergency-alert-participants-info",
            (Self::Call, Service::Mcdata) => "allow-to-setup-data-comn-using-emergency-alert-adhoc-group",
            (Self::Call, _) => "allow-to-setup-adhoc-group-call-using-emergency-alert-adhoc-group",
        }
    }

    /// Those that the profile with this root element grants.
    pub fn read_all(root: &Element, service: Service) -> Result<Vec<Self>, Fault> {
        let mut granted = Vec::new();
        for &permission in Self::ALL {
            let elements = root.all(&["ruleset", "rule", "actions", permission.element(service)]);
            if any_true(elements)? {
                granted.push(permission);
            }
        }
        Ok(granted)
    }
}
