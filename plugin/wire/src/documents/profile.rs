//! User profiles: TS 24.484 8.3, 9.3 and 10.3.

use mcx_syntax::Uri;
use mcx_syntax::header::number;
use serde::{Deserialize, Serialize};

use super::any_true;
use crate::Service;
use crate::xml::{Element, Fault};

/// An action of a profile's ruleset. One that is absent is not allowed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "`element` gives each one's meaning")]
pub enum Permission {
    RaiseAlert,
    CancelAlert,
    CancelAnyAlert,
    GroupEmergency,
    CancelGroupEmergency,
    PrivateEmergency,
    CancelPrivateEmergency,
    ImminentPeril,
    CancelImminentPeril,
}

impl Permission {
    /// Every permission.
    pub const ALL: [Self; 9] = [
        Self::RaiseAlert,
        Self::CancelAlert,
        Self::CancelAnyAlert,
        Self::GroupEmergency,
        Self::CancelGroupEmergency,
        Self::PrivateEmergency,
        Self::CancelPrivateEmergency,
        Self::ImminentPeril,
        Self::CancelImminentPeril,
    ];

    /// The name of its element.
    pub fn element(self) -> &'static str {
        match self {
            Self::RaiseAlert => "allow-activate-emergency-alert",
            Self::CancelAlert => "allow-cancel-emergency-alert",
            Self::CancelAnyAlert => "allow-cancel-emergency-alert-any-user",
            Self::GroupEmergency => "allow-emergency-group-call",
            Self::CancelGroupEmergency => "allow-cancel-group-emergency",
            Self::PrivateEmergency => "allow-emergency-private-call",
            Self::CancelPrivateEmergency => "allow-cancel-private-emergency-call",
            Self::ImminentPeril => "allow-imminent-peril-call",
            Self::CancelImminentPeril => "allow-cancel-imminent-peril",
        }
    }
}

/// Whom an entry lets the user aim at.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Target {
    /// There is no entry, or its `entry-info` does not suit it.
    Nobody,
    /// `UseCurrentlySelectedGroup`, or `LocallyDetermined` for a user.
    Any,
    /// `DedicatedGroup`, or `UsePreConfigured` for a user.
    Only(Uri),
}

/// The `entry-info` that means the entry's URI alone, and the one that means any.
pub(super) type Modes = (&'static str, &'static str);
pub(super) const GROUP_MODES: Modes = ("DedicatedGroup", "UseCurrentlySelectedGroup");
pub(super) const USER_MODES: Modes = ("UsePreConfigured", "LocallyDetermined");

impl Target {
    /// Whether the user may aim at this group or user.
    pub fn includes(&self, id: &Uri) -> bool {
        matches!(self, Self::Any) || matches!(self, Self::Only(only) if only == id)
    }

    /// Reads the entry under the first of these paths that has one.
    fn read(root: &Element, paths: &[&[&str]], (only, any): Modes) -> Result<Self, Fault> {
        let entry = paths.iter().find_map(|path| root.find(path)?.find(&["entry"]));
        let Some((entry, mode)) = entry.and_then(|entry| Some((entry, entry.attribute("entry-info")?))) else {
            return Ok(Self::Nobody);
        };
        if mode == only {
            entry_uri(entry).map(Self::Only)
        } else if mode == any {
            Ok(Self::Any)
        } else if [GROUP_MODES, USER_MODES].iter().any(|(only, any)| mode == *only || mode == *any) {
            Ok(Self::Nobody)
        } else {
            Err(entry.fault(&format!("has the unknown entry-info {mode:?}; use {only} or {any}")))
        }
    }
}

/// One of a user's profiles for one service.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    /// The service.
    pub service: Service,
    /// The user's ID.
    pub user: Uri,
    /// `user-profile-index`.
    pub index: u64,
    /// It has `Pre-selected-indication`.
    pub preselected: bool,
    /// Its `Status` is not false.
    pub enabled: bool,
    /// `MissionCriticalOrganization`.
    pub organisation: Option<String>,
    /// N2. None is no limit.
    pub max_affiliations: Option<u64>,
    /// The actions that a rule sets to true.
    pub permissions: Vec<Permission>,
    /// The group of an alert.
    pub alert_group: Target,
    /// The user of a one-to-one alert.
    pub alert_user: Target,
    /// The group of an emergency communication.
    pub emergency_group: Target,
    /// The user of a one-to-one emergency communication.
    pub emergency_user: Target,
    /// The group of an imminent peril communication.
    pub peril_group: Target,
    /// The groups to affiliate to at service authorisation.
    pub implicit_groups: Vec<Uri>,
    /// The functional aliases that the user may activate.
    pub aliases: Vec<Uri>,
    /// It sets `allow-cancel-emergency-alert-any-user` to false. Only MCData's schema has that element, so for the
    /// other services, and for ad hoc alerts, a profile that says nothing of it does not limit the user.
    pub own_alerts_only: bool,
}

impl Profile {
    pub(super) fn read(service: Service, root: &Element) -> Result<Self, Fault> {
        let title = service.names().title;
        let group_call = &format!("{title}-group-call");
        let initiation = &format!("{title}GroupInitiation");
        let recipient = &format!("{title}PrivateRecipient");
        let mut permissions = Vec::new();
        for permission in Permission::ALL {
            if any_true(root.all(&["ruleset", "rule", "actions", permission.element()]))? {
                permissions.push(permission);
            }
        }
        let any_user = root.all(&["ruleset", "rule", "actions", Permission::CancelAnyAlert.element()]);
        let own_alerts_only = !any_user.is_empty() && !permissions.contains(&Permission::CancelAnyAlert);
        let count = |element: &Element, text: &str| {
            number(text).ok_or_else(|| element.fault(&format!("has {text:?} where a whole number belongs")))
        };
        let entries =
            |list| root.all(&["OnNetwork", list, "entry"]).into_iter().chain(root.all(&["Common", list, "entry"]));
        let group_target = |call| Target::read(root, &[&["Common", group_call, call, initiation]], GROUP_MODES);
        Ok(Self {
            service,
            user: match root.find(&["Common", &format!("{title}UserID")]) {
                Some(entry) => entry_uri(entry)?,
                None => root.uri_attribute("XUI-URI")?,
            },
            index: root.attribute("user-profile-index").map_or(Ok(0), |index| count(root, index))?,
            preselected: root.find(&["Pre-selected-indication"]).is_some(),
            enabled: root.find(&["Status"]).map_or(Ok(true), Element::boolean)?,
            organisation: root.find(&["Common", "MissionCriticalOrganization"]).map(|name| name.text.clone()),
            max_affiliations: root
                .find(&["OnNetwork", "MaxAffiliationsN2"])
                .map(|n2| count(n2, &n2.text))
                .transpose()?,
            permissions,
            alert_group: Target::read(
                root,
                &[&["Common", group_call, "EmergencyAlert"], &["Common", "GroupEmergencyAlert"]],
                GROUP_MODES,
            )?,
            alert_user: Target::read(
                root,
                &[&["OnNetwork", "One-To-One-EmergencyAlert"], &["OnNetwork", "PrivateEmergencyAlert"]],
                USER_MODES,
            )?,
            emergency_group: group_target("EmergencyCall")?,
            emergency_user: Target::read(
                root,
                &[
                    &["Common", "One-to-One-Communication", "EmergencyCall", recipient],
                    &["Common", "PrivateCall", "EmergencyCall", recipient],
                ],
                USER_MODES,
            )?,
            peril_group: group_target("ImminentPerilCall")?,
            implicit_groups: entries("ImplicitAffiliations").map(entry_uri).collect::<Result<_, _>>()?,
            aliases: entries("FunctionalAliasList").map(entry_uri).collect::<Result<_, _>>()?,
            own_alerts_only,
        })
    }

    /// Whether it allows an action. A disabled profile allows none.
    pub fn allows(&self, permission: Permission) -> bool {
        self.enabled && self.permissions.contains(&permission)
    }

    /// TS 24.282 6.3.7.2.2: whether the user may cancel their own alert, or another's.
    pub fn may_cancel_alert(&self, own: bool) -> bool {
        let needs_any_user = !own && (self.service.names().has_cancel_any_user || self.own_alerts_only);
        self.allows(Permission::CancelAlert) && (!needs_any_user || self.allows(Permission::CancelAnyAlert))
    }
}

fn entry_uri(entry: &Element) -> Result<Uri, Fault> {
    let element = entry.find(&["uri-entry"]).unwrap_or(entry);
    element.uri(&element.text)
}
