//! What a server asks a client to report (TS 24.379, 13.2.2).

use serde::{Deserialize, Serialize};

use crate::Service;
use crate::xml::{DECLARATION, Element};

/// However fast a client moves, it need not report more often than this.
const SHORTEST_INTERVAL_SECONDS: u64 = 5;

/// When a client is to report its coordinates.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Triggers {
    /// `PeriodicReport`.
    pub seconds: u64,
    /// `PeriodicReport`, for a client in emergency.
    pub emergency_seconds: u64,
    /// `TravelledDistance`; 0 is none.
    pub metres: u64,
}

impl Triggers {
    /// A `Configuration` that replaces any earlier one. With no triggers, it stops the reports.
    pub fn to_xml(triggers: Option<Self>, service: Service) -> String {
        let content = match triggers {
            Some(Self { seconds, emergency_seconds, metres }) => format!(
                "{}{}<TriggeringCriteria>{}</TriggeringCriteria>\
                 <anyExt><EmergencyTriggeringCriteria>{}</EmergencyTriggeringCriteria></anyExt>",
                requested("NonEmergency", seconds),
                requested("Emergency", emergency_seconds),
                criteria(service, "", seconds, metres),
                criteria(service, "emergency-", emergency_seconds, metres),
            ),
            None => "<TriggeringCriteria><GeographicalAreaChange/></TriggeringCriteria>".into(),
        };
        format!(
            "{DECLARATION}<location-info xmlns=\"{}\"><Configuration ConfigScope=\"Full\">{content}</Configuration>\
             </location-info>",
            service.namespace("LocationInfo")
        )
    }

    /// None for a body that is no `Configuration`; and within that, None for one that asks for no periodic report.
    pub fn from_xml(bytes: &[u8]) -> Option<Option<Self>> {
        let root = Element::parse(bytes).ok()?;
        let configuration = root.find(&["Configuration"])?;
        let number = |path: [&str; 2]| configuration.find(&path)?.text.parse().ok().filter(|number| *number > 0);
        Some(number(["TriggeringCriteria", "PeriodicReport"]).map(|seconds| Self {
            seconds,
            emergency_seconds: number(["EmergencyTriggeringCriteria", "PeriodicReport"]).unwrap_or(seconds),
            metres: number(["TriggeringCriteria", "TravelledDistance"]).unwrap_or(0),
        }))
    }
}

fn requested(kind: &str, seconds: u64) -> String {
    format!(
        "<{kind}LocationInformation><GeographicalCoordinate/><minimumIntervalLength>{}</minimumIntervalLength>\
         </{kind}LocationInformation>",
        seconds.min(SHORTEST_INTERVAL_SECONDS)
    )
}

/// A client reports on receipt only if it is asked to.
fn criteria(service: Service, prefix: &str, seconds: u64, metres: u64) -> String {
    let event = format!("M{}SignallingEvent", &service.names().name[1..]);
    let distance = match metres {
        0 => String::new(),
        _ => format!("<TravelledDistance TriggerId=\"{prefix}distance\">{metres}</TravelledDistance>"),
    };
    format!(
        "<PeriodicReport TriggerId=\"{prefix}period\">{seconds}</PeriodicReport>{distance}\
         <{event}><LocationConfigurationReceived TriggerId=\"{prefix}configured\"/></{event}><GeographicalAreaChange/>"
    )
}
