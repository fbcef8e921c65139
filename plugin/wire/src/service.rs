//! The one table in which the services differ.

use anyhow::Context;
use serde::{Deserialize, Serialize};

/// A mission-critical service. Stored state depends on the order of the variants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Service {
    /// Push-to-talk, TS 24.379.
    Mcptt,
    /// Data, TS 24.282.
    Mcdata,
    /// Video, TS 24.281.
    Mcvideo,
}

/// What a service calls things.
#[derive(Debug)]
pub struct Names {
    /// The lower-case name, which also begins most element names.
    pub name: &'static str,
    /// The name as 3GPP capitalises it, which begins element names in user profiles.
    pub title: &'static str,
    /// The IMS communication service identifier.
    pub icsi: &'static str,
    /// What may follow the ICSI to name a sub-service.
    pub icsi_suffixes: &'static [&'static str],
    /// The media type of the info body.
    pub info_type: &'static str,
    /// The media type of the location body.
    pub location_type: &'static str,
    /// The action of a group document that allows alerts.
    pub group_alert_action: &'static str,
    /// The action of a group document that allows emergency communications.
    pub group_emergency_action: &'static str,
    /// The action of a group document that allows imminent peril communications.
    pub group_peril_action: &'static str,
    /// Whether its profiles have `allow-cancel-emergency-alert-any-user`.
    pub has_cancel_any_user: bool,
}

const MCPTT: Names = Names {
    name: "mcptt",
    title: "MCPTT",
    icsi: "urn:urn-7:3gpp-service.ims.icsi.mcptt",
    icsi_suffixes: &[],
    info_type: "application/vnd.3gpp.mcptt-info+xml",
    location_type: "application/vnd.3gpp.mcptt-location-info+xml",
    group_alert_action: "allow-MCPTT-emergency-alert",
    group_emergency_action: "allow-MCPTT-emergency-call",
    group_peril_action: "allow-imminent-peril-call",
    has_cancel_any_user: false,
};

const MCDATA: Names = Names {
    name: "mcdata",
    title: "MCData",
    icsi: "urn:urn-7:3gpp-service.ims.icsi.mcdata",
    icsi_suffixes: &[".sds", ".fd"],
    info_type: "application/vnd.3gpp.mcdata-info+xml",
    location_type: "application/vnd.3gpp.mcdata-location-info+xml",
    group_alert_action: "mcdata-allow-emergency-alert",
    group_emergency_action: "allow-MCData-emergency-call",
    group_peril_action: "allow-imminent-peril-call",
    has_cancel_any_user: true,
};

const MCVIDEO: Names = Names {
    name: "mcvideo",
    title: "MCVideo",
    icsi: "urn:urn-7:3gpp-service.ims.icsi.mcvideo",
    icsi_suffixes: &[],
    info_type: "application/vnd.3gpp.mcvideo-info+xml",
    location_type: "application/vnd.3gpp.mcvideo-location-info+xml",
    group_alert_action: "mcvideo-allow-emergency-alert",
    group_emergency_action: "mcvideo-allow-emergency-call",
    group_peril_action: "mcvideo-allow-imminent-peril-call",
    has_cancel_any_user: false,
};

impl Service {
    /// Its name, such as `mcptt`.
    pub fn as_str(self) -> &'static str {
        self.names().name
    }

    /// Every service.
    pub const ALL: [Self; 3] = [Self::Mcptt, Self::Mcdata, Self::Mcvideo];

    /// Its row of the table.
    pub fn names(self) -> &'static Names {
        match self {
            Self::Mcptt => &MCPTT,
            Self::Mcdata => &MCDATA,
            Self::Mcvideo => &MCVIDEO,
        }
    }

    /// What an access token's scope has for it (TS 33.180, B.4.2.2).
    pub fn scope(self) -> &'static str {
        ["3gpp:mc:ptt_service", "3gpp:mc:data_service", "3gpp:mc:video_service"][self as usize]
    }

    /// The namespace of one of its bodies: `kind` is "Info", "PresInfo" and so on.
    pub fn namespace(self, kind: &str) -> String {
        ["urn:3gpp:ns:", self.as_str(), kind, ":1.0"].concat()
    }
}

impl std::fmt::Display for Service {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.pad(self.as_str())
    }
}

impl std::str::FromStr for Service {
    type Err = anyhow::Error;

    fn from_str(name: &str) -> anyhow::Result<Self> {
        let found = Self::ALL.into_iter().find(|service| service.names().name.eq_ignore_ascii_case(name));
        found.with_context(|| format!("{name:?} is not a service: use mcptt, mcdata or mcvideo"))
    }
}
