//! The JSON views that the HTTP interfaces and the commands share. `docs/openapi*.json` describe them.

use anyhow::Result;
use mcx_host::Host;
use mcx_host::wit::{Area, AuditEntry, Binding, GroupState, Position, RadioEvent, RadioEventKind, Recipient, User};
pub use mcx_webhooks::json::time;
pub(crate) use mcx_webhooks::json::{alert, refusal};
use serde_json::{Value, json};

/// The alerts that stand, each with its recipients.
pub fn alerts(host: &mut Host) -> Result<Value> {
    let mut views = Vec::new();
    for standing in host.alerts()? {
        let mut view = alert(&standing.alert);
        view["recipients"] = standing.recipients.iter().map(recipient).collect();
        views.push(view);
    }
    Ok(views.into())
}

pub(crate) fn recipient(Recipient { user, address, attempts, waiting }: &Recipient) -> Value {
    json!({ "user": user, "address": address, "told": waiting.is_none(), "attempts": attempts, "waiting": waiting })
}

pub(crate) fn group(GroupState { service, group, emergency, imminent_peril, user, since }: &GroupState) -> Value {
    json!({
        "service": service, "group": group, "emergency": emergency, "imminent_peril": imminent_peril, "user": user,
        "since": time(*since),
    })
}

/// The components, the nodes, and the groups in emergency.
pub fn status(host: &mut Host) -> Result<Value> {
    let mut status = serde_json::to_value(host.status()?)?;
    status["groups"] = host.group_states()?.iter().map(group).collect();
    Ok(status)
}

/// One entry of the audit trail.
pub fn audit_entry(entry: &AuditEntry) -> Value {
    let mut value = json!(entry);
    value["time"] = time(entry.time).into();
    value
}

/// One user, with their bindings, affiliations, aliases and alerts.
pub fn user(user: &User) -> Value {
    let binding = |Binding { kind, service, identity, expires }: &Binding| {
        let expires = expires.map(time);
        json!({ "kind": kind, "service": service, "identity": identity, "expires": expires })
    };
    let affiliation = |(service, group): &(String, String)| json!({ "service": service, "group": group });
    // Only service authorisation shows that a device is there. A `[[binding]]` and a radio are taken on trust.
    let is_registered = user.bindings.iter().any(|binding| binding.kind == "client");
    json!({
        "user": user.id, "organisation": user.organisation, "enabled": user.enabled, "registered": is_registered,
        "bindings": user.bindings.iter().map(binding).collect::<Value>(), "groups": user.groups,
        "affiliations": user.affiliations.iter().map(affiliation).collect::<Value>(), "aliases": user.aliases,
        "alerts": user.alerts.iter().map(alert).collect::<Value>(),
    })
}

/// A GeoJSON Feature. A circle is a point with a radius, as in the documents.
fn feature(Area { name, is_for_alert, groups, polygons, circles }: &Area) -> Value {
    let corner = |it: &Position| json!([it.longitude, it.latitude]);
    let rings = |rings: &Vec<Vec<Position>>| {
        rings.iter().map(|ring| ring.iter().map(corner).collect::<Value>()).collect::<Value>()
    };
    let polygons = polygons.iter().map(|it| json!({ "type": "Polygon", "coordinates": rings(it) }));
    let points = circles.iter().map(|(centre, _)| json!({ "type": "Point", "coordinates": corner(centre) }));
    json!({
        "type": "Feature",
        "properties": { "name": name, "emergency-alert": is_for_alert, "group": groups, "radius": circles.first().map(|it| it.1) },
        "geometry": { "type": "GeometryCollection", "geometries": polygons.chain(points).collect::<Value>() },
    })
}

/// A GeoJSON FeatureCollection.
pub fn areas(areas: &[Area]) -> Value {
    json!({ "type": "FeatureCollection", "features": areas.iter().map(feature).collect::<Value>() })
}

/// The `kind` of a [`radio_event`].
pub fn radio_event_kind(kind: RadioEventKind) -> &'static str {
    match kind {
        RadioEventKind::Alert => "alert",
        RadioEventKind::Cancellation => "cancellation",
        RadioEventKind::AlertReceipt => "alert-receipt",
        RadioEventKind::CancellationReceipt => "cancellation-receipt",
        RadioEventKind::GroupState => "group-state",
        RadioEventKind::Refusal => "refusal",
    }
}

/// Something that an LMR gateway is to pass on.
pub fn radio_event(event: &RadioEvent) -> Value {
    let mut value = json!(event);
    value["kind"] = radio_event_kind(event.kind).into();
    value["queued"] = time(event.queued).into();
    value
}
