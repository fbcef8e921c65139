//! What the reference client prints of what it hears.

use std::io::Write;

use anyhow::Result;
use mcx_client::agent::Heard;
use mcx_client::{Indication, Kind, News, Topic};
use mcx_syntax::Uri;
use mcx_syntax::text::one_line;
use serde_json::{Value, json};

use crate::alerts;

/// Its `event` in JSON.
pub(crate) fn name(heard: &Heard) -> &'static str {
    match heard {
        Heard::Indication(Indication { kind, .. }) => match kind {
            Kind::Alert => "alert",
            Kind::AlertCancelled => "alert-cancelled",
            Kind::Emergency => "emergency",
            Kind::EmergencyCancelled => "emergency-cancelled",
            Kind::ImminentPeril => "imminent-peril",
            Kind::ImminentPerilCancelled => "imminent-peril-cancelled",
            Kind::AlertReceipt => "alert-receipt",
            Kind::CancellationReceipt => "cancellation-receipt",
        },
        Heard::News(News { topic, .. }) => match topic {
            Topic::AdHocAlert(true) => "ad-hoc-alert",
            Topic::AdHocAlert(false) => "ad-hoc-alert-ended",
            Topic::Receipt(true) => "ad-hoc-alert-receipt",
            Topic::Receipt(false) => "ad-hoc-cancellation-receipt",
            Topic::Modified => "ad-hoc-modification-receipt",
            Topic::Participants(..) => "participants",
            Topic::AlertArea(true) => "alert-area-entered",
            Topic::AlertArea(false) => "alert-area-left",
            Topic::GroupArea(true) => "group-area-entered",
            Topic::GroupArea(false) => "group-area-left",
            Topic::Configuration(_) => "location-configuration",
        },
    }
}

pub(crate) fn is_receipt(heard: &Heard) -> bool {
    name(heard).ends_with("-receipt")
}

pub(crate) fn line(heard: &Heard) -> String {
    let (Heard::Indication(Indication { user, group, organisation, alias, position, .. })
    | Heard::News(News { user, group, organisation, alias, position, .. })) = heard;
    let position = position.map(|position| (position.latitude, position.longitude));
    let user = user.as_ref().map(|user| format!(" of {user}")).unwrap_or_default();
    let group = group.as_ref().map(|group| format!(" in {group}")).unwrap_or_default();
    let details = alerts::details(organisation.as_deref(), alias.as_ref().map(Uri::as_str), position);
    let more = if let Heard::News(news) = heard { more_details(news) } else { String::new() };
    format!("{}{user}{group}{details}{}", name(heard).to_uppercase().replace('-', " "), one_line(&more))
}

fn to_json(heard: &Heard) -> Value {
    let (Heard::Indication(Indication { user, group, organisation, alias, position, .. })
    | Heard::News(News { user, group, organisation, alias, position, .. })) = heard;
    let mut object = json!({
        "event": name(heard), "user": user, "group": group, "organisation": organisation, "alias": alias,
        "position": position,
    });
    if let Heard::News(News { topic, criteria, reason, .. }) = heard {
        object["criteria"] = json!(criteria);
        object["reason"] = json!(reason);
        if let Topic::Participants(all, unacknowledged) = topic {
            object["participants"] = json!(all);
            object["unacknowledged"] = json!(unacknowledged);
        }
    }
    object
}

pub(crate) fn show(heard: &Heard, json: bool) -> Result<()> {
    Ok(writeln!(std::io::stdout(), "{}", if json { to_json(heard).to_string() } else { line(heard) })?)
}

fn more_details(News { topic, criteria, reason, .. }: &News) -> String {
    let list = |users: &[Uri]| match users {
        [] => "nobody".into(),
        _ => users.iter().map(Uri::as_str).collect::<Vec<_>>().join(" "),
    };
    let lists = match topic {
        Topic::Participants(all, waiting) => Some(format!(": {}; yet to acknowledge: {}", list(all), list(waiting))),
        _ => None,
    };
    let details =
        [criteria.as_ref().map(|it| format!(", for {it}")), reason.as_ref().map(|it| format!(": {it}")), lists];
    details.into_iter().flatten().collect()
}
